"""`Options` to and from PETSc's options database."""

from __future__ import annotations

import dataclasses
from typing import Any

from petsc4py import PETSc

from ..errors import InvalidSystemError
from ..options import Options, parse_option
from ..runtime.scoped_options import options_under

KSP_OPTIONS = {"ksp_type": "python", "ksp_python_type": "dolfinx_accjacobi.KSP"}
PETSC_OWN = ("rtol", "atol", "max_it", "error_if_not_converged")  # spelt -ksp_rtol and so on


def petsc_options(**options: object) -> dict[str, object]:
    """PETSc options that select this solver, for DOLFINx's problems, SNES or a fieldsplit.

    >>> petsc_options(metric="block", rtol=1e-10)["ksp_accjacobi_metric"]
    'block'
    """
    checked = Options().replace(**options)
    if checked.callback is not None or not isinstance(checked.metric, str):
        raise InvalidSystemError(
            "PETSc options hold only text, not a callback or a PC. Use Solver or LinearProblem, "
            "or ksp.setMonitor, or metric='pc' with a pc_type."
        )
    entries: dict[str, Any] = dict(KSP_OPTIONS)
    for name, value in options.items():
        if name == "sub_options":
            entries |= {
                f"ksp_accjacobi_sub_{key}": text
                for key, text in (checked.sub_options or {}).items()
            }
        elif name != "callback":
            entries[f"ksp_{name}" if name in PETSC_OWN else f"ksp_accjacobi_{name}"] = value
    return entries


def read_options(owner: PETSc.KSP | PETSc.PC, stem: str, defaults: Options) -> Options:
    """`defaults`, overridden by every entry -<prefix><stem>_accjacobi_<name>."""
    start = f"{owner.getOptionsPrefix() or ''}{stem}_accjacobi_"
    changes: dict[str, Any] = {}
    sub_options = dict(defaults.sub_options or {})
    for name in options_under(start):
        text = PETSc.Options().getString(key := start + name, "")  # which marks it as used
        if name.startswith("sub_"):
            sub_options[name.removeprefix("sub_")] = text or None
        elif name in PETSC_OWN:
            raise InvalidSystemError(f"There is no option -{key}. Use PETSc's own -ksp_{name}.")
        else:
            changes[name] = parse_option(name, text)
    return defaults.replace(**changes, sub_options=sub_options or None)


def view_options(options: Options, viewer: PETSc.Viewer, *lines: str) -> None:
    """Print the options that differ from their defaults, then `lines`."""
    if viewer.getType() != PETSc.Viewer.Type.ASCII:
        return
    shown = [f"metric: {options.metric_name}", f"momentum: {options.momentum}"]
    for field in dataclasses.fields(options):
        value = getattr(options, field.name)
        if field.name not in ("metric", "momentum", *PETSC_OWN) and value != field.default:
            shown.append(f"{field.name}: {value}")
    for line in (*shown, *lines):
        viewer.printfASCII(f"  {line}\n")
