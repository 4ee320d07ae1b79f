"""Short-lived entries in PETSc's options database."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from petsc4py import PETSc


@contextlib.contextmanager
def temporary_options(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Set PETSc options under `prefix`, and put back what was there."""
    database = PETSc.Options()
    names = {f"{prefix}{name.lstrip('-')}": value for name, value in options.items()}
    before = {name: database.getString(name, "") for name in names if database.hasName(name)}
    for name, value in names.items():
        database.setValue(name, value)
    try:
        yield
    finally:
        for name in names:
            database.delValue(name)
        for name, text in before.items():
            database.setValue(name, text or None)
