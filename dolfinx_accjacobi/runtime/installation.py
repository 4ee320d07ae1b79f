"""The error for a dependency that pip does not bring."""

from __future__ import annotations


def missing(package: str, needed_by: str) -> ImportError:
    return ImportError(
        f"{needed_by} needs {package}. Install FEniCSx (https://fenicsproject.org/download/) and "
        "run in its Python, or, on Linux x86-64 with Python 3.12+, install dolfinx_accjacobi with "
        "its extra [wheels]."
    )
