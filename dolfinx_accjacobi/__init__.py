"""Accelerated Jacobi solvers for symmetric positive semidefinite systems in FEniCSx."""

import importlib
from typing import TYPE_CHECKING, Any

from mpi4py import MPI  # noqa: F401  (the wheels need MPI loaded before PETSc)

if TYPE_CHECKING:
    from .errors import ConvergenceError as ConvergenceError
    from .errors import InvalidSystemError as InvalidSystemError
    from .fenicsx.assembly import reassemble_matrix as reassemble_matrix
    from .fenicsx.problem import LinearProblem as LinearProblem
    from .fenicsx.problem import NonlinearProblem as NonlinearProblem
    from .fenicsx.spaces import attach_space as attach_space
    from .fenicsx.spaces import rigid_body_modes as rigid_body_modes
    from .options import Options as Options
    from .petsc.database import petsc_options as petsc_options
    from .petsc.ksp import KSP as KSP
    from .petsc.pc import PC as PC
    from .report import Reason as Reason
    from .report import Report as Report
    from .solver import Solver as Solver

__version__ = "0.1.0"

# A name's module is imported when the name is first used, so a script pays only for what it uses.
_MODULE_OF = {
    "KSP": "petsc.ksp",
    "PC": "petsc.pc",
    "ConvergenceError": "errors",
    "InvalidSystemError": "errors",
    "LinearProblem": "fenicsx.problem",
    "NonlinearProblem": "fenicsx.problem",
    "Options": "options",
    "Reason": "report",
    "Report": "report",
    "Solver": "solver",
    "attach_space": "fenicsx.spaces",
    "petsc_options": "petsc.database",
    "reassemble_matrix": "fenicsx.assembly",
    "rigid_body_modes": "fenicsx.spaces",
}
__all__ = list(_MODULE_OF)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _MODULE_OF[name].startswith("fenicsx."):
        _require("DOLFINx", needed_by=name)
    globals()[name] = getattr(importlib.import_module(f".{_MODULE_OF[name]}", __name__), name)
    return globals()[name]


def _require(package: str, needed_by: str) -> None:
    """Imports a dependency that pip does not bring, or says where to get it."""
    try:
        importlib.import_module(package.lower())
    except ImportError as error:
        raise ImportError(
            f"{needed_by} needs {package}. Install FEniCSx (https://fenicsproject.org/download/) "
            "and run in its Python, or, on Linux x86-64 with Python 3.12+, install "
            "dolfinx_accjacobi with its extra [wheels]."
        ) from error


_require("petsc4py", needed_by=__name__)
