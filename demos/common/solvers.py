"""The options of the solvers that are compared, and a KSP from a dict of them."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

from dolfinx_accjacobi import Options

PAPER_METHOD = {
    name: value for name, value in vars(Options.paper()).items() if value != getattr(Options, name)
}
_PREFIX = "demo_"


def new_ksp(matrix: PETSc.Mat, options: Mapping[str, Any]) -> PETSc.KSP:
    """A KSP whose preconditioner is set up, since inner solvers read their options only then."""
    database = PETSc.Options(_PREFIX)
    for name, value in options.items():
        database[name] = value
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(_PREFIX)
    ksp.setOperators(matrix)
    ksp.setFromOptions()
    ksp.setUp()
    ksp.setUpOnBlocks()
    for name in options:
        del database[name]
    return ksp


def cg_options(preconditioner: str, norm: str = "unpreconditioned") -> dict[str, Any]:
    options = {"ksp_type": "cg", "ksp_norm_type": norm, "pc_type": preconditioner}
    if preconditioner == "bjacobi":
        options["sub_pc_type"] = "icc"
    return options


def direct_options() -> dict[str, Any]:
    """MUMPS's Cholesky, or where PETSc lacks that, its own LU on every rank."""
    if PETSc.Sys.hasExternalPackage("mumps"):
        return {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    return {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_type": "lu"}
