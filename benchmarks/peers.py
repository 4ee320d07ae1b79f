"""The solvers that ours is compared with. Each gives up once its meter passes `limit` seconds."""

from __future__ import annotations

import ctypes
import importlib.util
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import discrete_gradient
from petsc4py import PETSc

from meter import WORLD, Meter, flop_rate, kernel_bytes
from systems import System
from tables import FENICS_GAMG, FENICS_HYPRE, boomeramg

_MEMORY_SHARE = 0.5  # of what is available, that a factorisation may take
_AMS = {"pc_hypre_ams_cycle_type": 14}  # the fastest of 1, 7, 13 and 14
_REASON = PETSc.KSP.ConvergedReason
_flop_rate = cache(flop_rate)


class CG:
    """Stops at the first iterate that is as accurate as ours. It is told that for free."""

    def __init__(self, system: System, limit: float, **pc_options: Any) -> None:
        self._system, self._limit, self._options = system, limit, pc_options
        self._ksp = ksp = PETSc.KSP().create(system.A.getComm())
        ksp.setOperators(system.A)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)  # which CG has anyway
        ksp.setTolerances(max_it=100_000)
        for name, value in pc_options.items():
            PETSc.Options().setValue(name, value)
        ksp.setFromOptions()

    def solve(self, x: PETSc.Vec, meter: Meter, is_new_matrix: bool) -> dict[str, Any]:
        ksp, system = self._ksp, self._system
        ksp.setUp()
        ksp.setUpOnBlocks()
        prepared, exact, target = meter.seconds(), system.exact(), system.target()

        def verdict(_ksp: PETSc.KSP, _iteration: int, _norm: float) -> int:
            is_late = meter.seconds() > self._limit
            with meter.paused(allocates=False):
                if exact.error_of(x) <= target:
                    return _REASON.CONVERGED_RTOL
            return _REASON.DIVERGED_MAX_IT if is_late else _REASON.ITERATING

        ksp.setConvergenceTest(verdict)
        ksp.solve(system.b, x)
        iterations, reason = ksp.getIterationNumber(), ksp.getConvergedReason()
        ksp.setConvergenceTest(None)
        outcome = {"solve": meter.seconds() - prepared, "iterations": iterations}
        if reason == _REASON.DIVERGED_MAX_IT:
            outcome["status"] = "abandoned"
        elif reason < 0:
            outcome |= {"status": "failed", "note": f"KSPConvergedReason {reason}"}
        return outcome

    def destroy(self) -> None:
        self._ksp.destroy()
        for name in self._options:
            PETSc.Options().delValue(name)


def hypre(system: System, limit: float, nodal: bool = False) -> CG:
    """BoomerAMG. PETSc tells it the block size, so it coarsens each displacement by itself.

    With `nodal` it coarsens whole nodes, and interpolates the rigid body modes.
    """
    settings: dict[str, Any] = {}
    if nodal:
        settings |= {"agg_nl": 0, "nodal_coarsen": 4, "nodal_coarsen_diag": 1}
        settings |= {"vec_interp_variant": 2, "vec_interp_qmax": 4}
        settings["relax_type_coarse"] = "l1scaled-SOR/Jacobi"  # the coarsest matrix is singular
    if system.is_elastic and system.dim == 3:
        settings["strong_threshold"] = 0.5
    return CG(system, limit, **boomeramg(**settings))


class AMS(CG):
    """hypre's auxiliary spaces. Building the gradient that it needs is part of its set-up."""

    def __init__(self, system: System, limit: float) -> None:
        super().__init__(system, limit, pc_type="hypre", pc_hypre_type="ams", **_AMS)
        self._gradient: PETSc.Mat | None = None

    def solve(self, x: PETSc.Vec, meter: Meter, is_new_matrix: bool) -> dict[str, Any]:
        if self._gradient is None:
            V, pc = self._system.problem.space, self._ksp.getPC()
            W = fem.functionspace(V.mesh, ("Lagrange", 1))
            self._gradient = discrete_gradient(W, V)
            self._gradient.assemble()
            pc.setHYPREDiscreteGradient(self._gradient)
            pc.setCoordinates(W.tabulate_dof_coordinates()[: W.dofmap.index_map.size_local])
        return super().solve(x, meter, is_new_matrix)


class _SmoothedAggregation:
    """PyAMG's V-cycle as a Python PC, so that it runs under the same CG as the other peers."""

    def __init__(self) -> None:
        import pyamg

        self._build = partial(pyamg.smoothed_aggregation_solver, max_coarse=300)

    def setUp(self, pc: PETSc.PC) -> None:
        import scipy.sparse

        A = pc.getOperators()[1]
        matrix, size = scipy.sparse.csr_matrix(A.getValuesCSR()[::-1]), A.getBlockSize()
        matrix.eliminate_zeros()
        modes = None
        if size > 1:
            matrix = matrix.tobsr((size, size))
            modes = np.column_stack([mode.array_r for mode in A.getNearNullSpace().getVecs()])
        self._cycle = self._build(matrix, modes).aspreconditioner()

    def apply(self, _pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        correction.array[:] = self._cycle @ residual.array_r.copy()


class Mumps:
    """Cholesky. petsc4py cannot stop between analysis and factorisation, so PETSc's C does."""

    def __init__(self, system: System, limit: float) -> None:
        self._system, self._limit, self._is_analysed = system, limit, False
        self._flop_rate = _flop_rate()
        self._pc = pc = PETSc.PC().create(system.A.getComm())
        pc.setOperators(system.A)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        self._factor = pc.getFactorMatrix()

    def _call(self, function: str, *between: None) -> None:
        matrices = (ctypes.c_void_p(matrix.handle) for matrix in (self._factor, self._system.A))
        default_info = ctypes.create_string_buffer(256)  # a MatFactorInfo of zeros
        code = getattr(ctypes.CDLL(PETSc.__file__), function)(*matrices, *between, default_info)
        if code:
            raise PETSc.Error(code)

    def analyse(self, meter: Meter) -> dict[str, Any] | None:
        """The outcome if the factorisation cannot end within the limit or fit, and else None."""
        self._call("MatCholeskyFactorSymbolic", None)
        self._is_analysed = True
        flops, needed = self._factor.getMumpsRinfog(1), 1e6 * self._factor.getMumpsInfog(17)
        least = meter.seconds() + flops / self._flop_rate
        available = WORLD.allreduce(kernel_bytes("meminfo", "MemAvailable"), MPI.MIN)
        if least <= self._limit and needed <= _MEMORY_SHARE * available:
            return None
        note = f"MUMPS's analysis predicts {flops / 1e9:.3g} Gflop and {needed / 1e9:.2g} GB"
        return {"status": "skipped", "total": least, "note": note}

    def solve(self, x: PETSc.Vec, meter: Meter, is_new_matrix: bool) -> dict[str, Any]:
        if not self._is_analysed and (refusal := self.analyse(meter)):
            return refusal
        if is_new_matrix:
            self._call("MatCholeskyFactorNumeric")
        prepared = meter.seconds()
        self._factor.solve(self._system.b, x)
        return {"solve": meter.seconds() - prepared, "iterations": 1}

    def destroy(self) -> None:
        self._factor.destroy()
        self._pc.destroy()


PEERS: dict[str, Callable[[System, float], CG | Mumps]] = {
    "cg+ams": AMS,
    "cg+hypre": hypre,
    "cg+gamg": partial(CG, pc_type="gamg"),
    "cg+hypre-fenics": partial(CG, **FENICS_HYPRE),
    "cg+gamg-fenics": partial(CG, **FENICS_GAMG),
    "cg+icc": partial(CG, pc_type="bjacobi", sub_pc_type="icc"),
    "cg+hypre-nodal": partial(hypre, nodal=True),
    "mumps": Mumps,
    "cg+jacobi": partial(CG, pc_type="jacobi"),
    "cg+pyamg": partial(CG, pc_type="python", pc_python_type="peers._SmoothedAggregation"),
    "cg+ours": partial(
        CG, pc_type="python", pc_python_type="dolfinx_accjacobi.PC", pc_accjacobi_metric="diagonal"
    ),
}


def can_run(name: str, system: System) -> bool:
    if name == "cg+pyamg":
        return WORLD.size == 1 and importlib.util.find_spec("pyamg") is not None
    if name.startswith("cg+gamg"):  # dense rows make its set-up take over a minute
        return not system.problem.other_spaces
    if name == "cg+ams":
        return PETSc.Sys.hasExternalPackage("hypre") and system.has_edges
    if name.startswith("cg+hypre"):
        return PETSc.Sys.hasExternalPackage("hypre") and (system.is_elastic or "nodal" not in name)
    return name != "mumps" or PETSc.Sys.hasExternalPackage("mumps")
