"""`Options` to and from PETSc's options database, and what a DOLFINx problem adds to that."""

import contextlib
import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

from ..errors import InvalidSystemError
from ..options import Options, parse_option
from ..runtime.database import options_under, private_options

KSP_OPTIONS = {"ksp_type": "python", "ksp_python_type": "dolfinx_accjacobi.KSP"}
PETSC_OWN = ("rtol", "atol", "max_it", "error_if_not_converged")  # spelt -ksp_rtol and so on
# Our KSP and the named one have one prefix. Ours must not read the first kind of option, nor the
# named one the second.
_OF_THE_METHOD = re.compile(r"ksp_(type|python_type|norm_type|pc_side|.*(eigen|singular).*)")
_OF_THE_SOLVE = re.compile(
    r"ksp_(?!.*(eigen|singular))(monitor|view|converged_r|guess|fischer|knoll|diagonal_scale"
    r"|error_if|use_explicit|initial_guess).*"
)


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
            given = (checked.sub_options or {}).items()
            entries |= {f"ksp_accjacobi_sub_{key}": text for key, text in given}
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


class Scope:
    """A problem's `petsc_options`, which PETSc sees only while that problem's solver may read them.

    Nested PCs and factorisations read theirs as they are set up. In the user's database, the
    options would reach every other solver with the same prefix.
    """

    has_operators = False  # so that PETSc would have built the PC by now

    def __init__(self, prefix: str, given: Mapping[str, Any]) -> None:
        self.written: set[str] = set()  # all that the script has set, by options or by calls
        self._given_prefix = prefix
        self._given = {name.lstrip("-").lower(): value for name, value in given.items()}
        self._overridden = options_under(prefix)
        self.read(prefix)

    def read(self, prefix: str) -> None:
        """Look at the database anew. What the script has put there since overrides the given."""
        self._prefix = prefix
        in_database = options_under(prefix)
        later = dict(in_database.items() - self._overridden.items())
        given = self._given if prefix == self._given_prefix else {}
        given = {name: value for name, value in given.items() if name not in later}
        self.entries: dict[str, Any] = in_database | given
        self.written.update(self.entries)
        self.names_ours = all(self.entries.get(k) == value for k, value in KSP_OPTIONS.items())
        self._method = {k: v for k, v in self.entries.items() if _OF_THE_METHOD.fullmatch(k)}
        self._present = given | self._method

    def for_ours(self) -> contextlib.AbstractContextManager[None]:
        return private_options(self._prefix, self._present, hidden=self._method)

    def for_named(self) -> contextlib.AbstractContextManager[None]:
        hidden = [*filter(_OF_THE_SOLVE.fullmatch, self.entries)]
        hidden += [*KSP_OPTIONS, "ksp_norm_type"] * self.names_ours
        return private_options(self._prefix, self._present, hidden)
