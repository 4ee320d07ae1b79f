"""Accelerated Jacobi solvers for symmetric positive semidefinite systems in FEniCSx."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from mpi4py import MPI  # noqa: F401  (the wheels need MPI loaded before PETSc)

from .runtime.installation import missing

try:
    import petsc4py  # noqa: F401
except ImportError as error:
    raise missing("petsc4py", "dolfinx_accjacobi") from error

from .errors import ConvergenceError, InvalidSystemError
from .options import Options
from .petsc.database import petsc_options
from .petsc.ksp import KSP
from .petsc.pc import PC
from .report import Reason, Report
from .solver import Solver

if TYPE_CHECKING:
    from .fenicsx.modes import rigid_body_modes
    from .fenicsx.nonlinear import NonlinearProblem
    from .fenicsx.problem import LinearProblem
    from .fenicsx.spaces import attach_space

__version__ = "0.1.0"
__all__ = [
    "KSP",
    "PC",
    "ConvergenceError",
    "InvalidSystemError",
    "LinearProblem",
    "NonlinearProblem",
    "Options",
    "Reason",
    "Report",
    "Solver",
    "attach_space",
    "petsc_options",
    "rigid_body_modes",
]

_NEEDS_DOLFINX = {
    "LinearProblem": ".fenicsx.problem",
    "NonlinearProblem": ".fenicsx.nonlinear",
    "rigid_body_modes": ".fenicsx.modes",
    "attach_space": ".fenicsx.spaces",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *_NEEDS_DOLFINX})


def __getattr__(name: str) -> Any:
    if name not in _NEEDS_DOLFINX:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        import dolfinx  # noqa: F401
    except ImportError as error:
        raise missing("DOLFINx", name) from error
    return getattr(importlib.import_module(_NEEDS_DOLFINX[name], __name__), name)
