"""Short-lived entries in PETSc's options database."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from petsc4py import PETSc


def options_under(prefix: str) -> dict[str, str | None]:
    """The entries that start with `prefix`, by the rest of their names."""
    entries = PETSc.Options().getAll().items()
    start = prefix.lower()
    return {k[len(start) :].lower(): v or None for k, v in entries if k.lower().startswith(start)}


@contextlib.contextmanager
def temporary_options(
    prefix: str, options: Mapping[str, Any], hidden: Iterable[str] = ()
) -> Iterator[None]:
    """Set PETSc options under `prefix`, take out the `hidden` ones, and put back what was there."""
    database = PETSc.Options()
    values = {f"{prefix}{name.lstrip('-')}": value for name, value in options.items()}
    absent = {f"{prefix}{name}" for name in hidden}
    names = [*values, *absent]
    before = {name: database.getString(name, "") for name in names if database.hasName(name)}
    for name in absent:
        database.delValue(name)
    for name in values:
        if name not in absent:
            database.setValue(name, values[name])
    try:
        yield
    finally:
        for name in names:
            database.delValue(name)
        for name, text in before.items():
            database.setValue(name, text or None)
