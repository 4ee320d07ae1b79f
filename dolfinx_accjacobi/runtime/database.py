"""Options that PETSc is to read, while the user's options database stays as it is."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from petsc4py import PETSc

from . import native


def options_under(prefix: str | None) -> dict[str, str | None]:
    """The entries that start with `prefix`, by the rest of their names."""
    start, entries = (prefix or "").lower(), native.database_entries()
    return {name[len(start) :]: text for name, text in entries.items() if name.startswith(start)}


@contextlib.contextmanager
def private_options(
    prefix: str, options: Mapping[str, Any], hidden: Iterable[str] = ()
) -> Iterator[None]:
    """PETSc sees a copy of the database, with `options` and without `hidden` under `prefix`."""
    database, users = PETSc.Options(), native.database_entries()
    absent = {f"{prefix}{name}".lower() for name in hidden}
    added = {f"{prefix}{name.lstrip('-')}".lower(): value for name, value in options.items()}
    private = native.push_database()
    before = None
    try:
        for name, value in (users | added).items():
            if name not in absent:
                database.setValue(name, value)
        before = native.database_entries()
        yield
    finally:
        after = native.database_entries()
        read = [name for name in users if name in absent or native.is_used(name)]
        native.pop_database(private)
        for name in read:
            database.hasName(name)  # or PETSc would warn at exit that nobody has used it
        # What the script's own callbacks have changed meanwhile was meant for its database.
        if before is not None:
            for name in before.keys() - after.keys():
                database.delValue(name)
            for name, text in after.items() - before.items():
                database.setValue(name, text)
