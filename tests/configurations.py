"""Every way to run the solver. A new option joins `CONFIGURATIONS`, and so meets every system."""

import contextlib
import itertools
import warnings

import pytest
from petsc4py import PETSc

import dolfinx_accjacobi as aj

PAPER = {"metric": "diagonal", "momentum": "nesterov", "precision": "double", "check_every": 1}
CONFIGURATIONS = {
    "default": {},
    "paper": PAPER,
    "diagonal": {"metric": "diagonal"},
    "diagonal-nesterov": {"metric": "diagonal", "momentum": "nesterov"},
    "diagonal-chebyshev-petsc": {"metric": "diagonal", "momentum": "chebyshev", "kernels": "petsc"},
    "diagonal-conjugate": {"metric": "diagonal", "momentum": "conjugate"},
    "block": {"metric": "block"},
    "block-chebyshev": {"metric": "block", "local_solver": "cholesky", "momentum": "chebyshev"},
    "block-condensed": {"metric": "block", "local_solver": "condensed", "momentum": "nesterov"},
    "block-multilevel": {"metric": "block", "local_solver": "multilevel"},
    "block-sgs": {"metric": "block", "local_solver": "sgs", "momentum": "nesterov"},
    "block-pc": {"metric": "block", "local_solver": "pc"},
    "block_norm": {"metric": "block_norm"},
    "direct": {"metric": "direct"},
    "jacobi": {"metric": "jacobi"},
    "pc": {"metric": "pc"},
    "multilevel": {"metric": "multilevel"},
    "multilevel-nesterov": {"metric": "multilevel", "momentum": "nesterov", "precision": "double"},
    "multilevel-petsc": {"metric": "multilevel", "kernels": "petsc"},
}
every_configuration = pytest.mark.parametrize(
    "options", CONFIGURATIONS.values(), ids=CONFIGURATIONS.keys()
)
_numbers = itertools.count()


def new_ksp(A, petsc_options, P=None):
    ksp = PETSc.KSP().create(A.getComm())
    ksp.setOptionsPrefix(prefix := f"ksp{next(_numbers)}_")
    ksp.setOperators(A, P)
    database = PETSc.Options(prefix)
    for name, value in petsc_options.items():
        database[name] = value
    ksp.setFromOptions()
    return ksp


def with_pc(options):
    """PETSc options for a configuration; metric="pc" gets PETSc's Jacobi."""
    named = {"pc_type": "jacobi"} if options.get("metric") == "pc" else {}
    return aj.petsc_options(**options) | named


def preconditioned_cg(**options):
    entries = {"ksp_type": "cg", "pc_type": "python", "pc_python_type": "dolfinx_accjacobi.PC"}
    return entries | {f"pc_accjacobi_{name}": value for name, value in options.items()}


def viewed(solver, folder):
    """What its `view` prints, on all ranks."""
    comm = solver.getComm().tompi4py()
    path = comm.bcast(folder / "view.txt")
    solver.view(viewer := PETSc.Viewer().createASCII(str(path), comm=comm))
    viewer.destroy()
    return comm.bcast(path.read_text() if comm.rank == 0 else None)


@contextlib.contextmanager
def unwrapped():
    """PETSc 3.25 wraps an exception from a Python KSP or PC, where 3.18 passes it on."""
    try:
        yield
    except PETSc.Error as error:
        raise error.__cause__ or error from None


class ThroughSolver:
    def __init__(self, A, **options):
        if options.get("metric") == "pc":
            options["metric"] = PETSc.PC().create(A.getComm())
            options["metric"].setType("jacobi")
        self.solve = aj.Solver(A, **options).solve


class ThroughKSP:
    """Raises as `Solver` does, so that one test serves both."""

    def __init__(self, A, **options):
        settings = {"ksp_rtol": 1e-8, "ksp_max_it": 100_000, "ksp_initial_guess_nonzero": True}
        self.ksp = new_ksp(A, settings | with_pc(options))

    def solve(self, b, x):
        with warnings.catch_warnings(), unwrapped():
            warnings.filterwarnings("ignore", "Not converged|.*(The matrix|NaN or Inf)")
            self.ksp.solve(b, x)
        report = self.ksp.getPythonContext().report
        expected = getattr(PETSc.KSP.ConvergedReason, report.reason.petsc_name)
        assert self.ksp.getConvergedReason() == expected
        if report.metric == "none":
            raise aj.InvalidSystemError(report.why)
        if not report.converged:
            raise aj.ConvergenceError(report)
        return report


every_entry = pytest.mark.parametrize("entry", [ThroughSolver, ThroughKSP], ids=["Solver", "KSP"])
