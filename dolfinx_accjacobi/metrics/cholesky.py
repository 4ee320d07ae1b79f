"""An exact factorisation by PETSc. Complex matrices take LU, since its Cholesky does not fit."""

from __future__ import annotations

import copy
import math

import numpy as np
from petsc4py import PETSc

from ..choice import costs
from ..runtime import native
from ..runtime.machine import Machine
from ..runtime.owner import Owner, release_shared, shared_owner
from ..runtime.ranks import Ranks
from ..runtime.scoped_options import temporary_options
from ..runtime.warn import warn
from ..sweeps.sweep import Apply
from ..system.operator import AssembledOperator
from ..system.rows import Rows
from ..system.statistics import Shape
from ..system.validation import random_entries
from ..system.vectors import EPSILON, IS_COMPLEX, NOISE, as_dense, local_dot

# Makes a singular matrix definite. Any shift keeps J − A semidefinite; a smaller one would
# blow up the rounding errors in the null space.
REGULARISATION = EPSILON**0.36
# MUMPS's own numbers.
_ORDERING, _SCALING, _SERIAL_ROOT, _PIVOT_THRESHOLD = 7, 8, 13, 1
_MATCHING, _PAIRING = 6, 12  # which prepare pivots of two rows
_MINIMUM_FILL, _ITS_CHOICE, _METIS = 2, 7, 5
_STATUS, _NEGATIVE_PIVOTS = 1, 12
_WORKSPACE = 14  # the per cent that it adds to its estimate
_SHORT_OF_WORKSPACE = -8, -9, -11, -12, -14, -15, -17, -20
_OUT_OF_MEMORY = -5, -7, -13, -19, *_SHORT_OF_WORKSPACE
_RETRIES = 6
_PREFIX = "accjacobi_factor_"


def _without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Stored zeros, half the entries on a structured mesh, would cause fill."""
    is_sequential = matrix.getType() == "seqaij"
    indptr, indices, values = Rows(matrix).owned if is_sequential else matrix.getValuesCSR()
    kept = np.flatnonzero(values != 0)
    csr = np.searchsorted(kept, indptr).astype(PETSc.IntType), indices[kept], values[kept]
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.getComm())


def shifted(matrix: PETSc.Mat, shift: np.ndarray, keeps_zeros: bool = False) -> PETSc.Mat:
    """A copy of an AIJ matrix with `shift` added to its diagonal."""
    result = matrix.copy() if keeps_zeros else _without_zeros(matrix)
    sizes, comm, ranks = matrix.getSizes(), matrix.getComm(), Ranks(matrix)
    if ranks.any(shift.any()):
        diagonal = result.getDiagonal()
        if ranks.any((diagonal.array_r == 0).any()):
            # Inserting entries one by one would move the whole matrix each time.
            numbers = np.arange(len(shift) + 1, dtype=PETSc.IntType)
            zeros = np.zeros(len(shift), PETSc.ScalarType)
            arrays = numbers, numbers[:-1] + matrix.getOwnershipRange()[0], zeros
            places = PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)
            result.axpy(1.0, places, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            places.destroy()
        diagonal.array[:] += shift
        result.setDiagonal(diagonal)
        diagonal.destroy()
    return result


def warn_unless_it_fits(entries: float, machine: Machine, option: str) -> None:
    """No error, since the estimate is rough."""
    if not costs.fits(entries, machine):
        warn(
            f"The factor needs about {entries * costs.BYTES_OF_AN_ENTRY / 1e9:.0f} GB on a rank, "
            f"which may exhaust the memory. Take {option}='multilevel', or more machines."
        )


def _times(factor: float, solve: Apply) -> Apply:
    def scaled(r: PETSc.Vec, z: PETSc.Vec) -> None:
        solve(r, z)
        z.scale(factor)

    return solve if factor == 1 else scaled


class Factor:
    """It keeps its ordering and its memory for as long as the pattern stays."""

    _held: _Factorised | None = None

    def update(
        self,
        operator: AssembledOperator,
        matrix: PETSc.Mat,
        shift: np.ndarray,
        shape: Shape,
        package: str,
        last: np.ndarray | None = None,
    ) -> None:
        """Factorise `matrix` + diag(`shift`): the operator's matrix, or this rank's block of it.

        It is collective on the matrix. A singular one is shifted further, and then not `is_exact`.
        MUMPS eliminates the rows in `last` last, and so has their part of the inverse at hand.
        """
        self._ranks, self._package = Ranks(matrix), package
        self._dissects = costs.is_worth_dissecting(shape, operator.space.component_count)
        has_schur = package == "mumps" and last is not None and 0 < len(last) < len(shift)
        self._last = last if has_schur else None
        # An ordering is faster and better on whole nodes and cells, which zeros would break up.
        keeps_zeros = operator.space.component_count > 1 or bool(operator.space.coarse_spaces)
        is_as_it_stands = keeps_zeros and self._last is None and not self._ranks.any(shift.any())
        source = copy.copy(matrix) if is_as_it_stands else shifted(matrix, shift, keeps_zeros)
        self.is_exact = self._factorises(operator, source, is_as_it_stands)
        self._last = self._last if self.is_exact else None
        self.is_definite = self.is_exact or self._factorises(
            operator, shifted(matrix, shift + REGULARISATION * operator.row_sums, keeps_zeros)
        )

    def _factorises(
        self, operator: AssembledOperator, source: PETSc.Mat, is_borrowed: bool = False
    ) -> bool:
        """Factorise, and tell whether the matrix is safely positive definite."""
        self._lift = 1.0
        if self._last is not None:
            # MUMPS's Schur complement goes wrong where the entries are tiny in absolute terms.
            self._lift = math.ldexp(1.0, max(-math.frexp(operator.row_sums.min())[1], 0))
            source.scale(self._lift)
        is_alike = self._held and self._held.package == self._package and self._last is None
        if not (self._held and is_alike and self._held.takes(source, is_borrowed)):
            self._held = None
            release_shared(self._ranks)  # frees the memory first
            self._held = _Factorised(source, self._dissects, self._package, self._last)
            self._held.is_borrowed = is_borrowed
        held = self._held
        held.pc.setReusePreconditioner(False)
        if not held.succeeds():
            self._held = None
            return False
        held.pc.setReusePreconditioner(True)  # or new values of a borrowed matrix would reach it
        self.solve = _times(self._lift, held.pc.apply)
        scratch = Owner()
        r, z = map(scratch.own, held.matrix.createVecs())
        r.array[:] = random_entries(operator, seed=5) / operator.scale
        self.solve(r, z)
        # The least eigenvalue rules z, if it is as small as rounding.
        with np.errstate(all="ignore"):
            terms = (
                local_dot(z.array_r, r.array_r),
                local_dot(z.array_r, z.array_r, operator.row_sums),
            )
        in_a, size = self._ranks.sum(*terms)
        self.least_eigenvalue = in_a / size if size else 1.0
        return math.isfinite(size) and in_a >= NOISE * size and held.has_positive_pivots()

    def solve_columns(self, loads: np.ndarray, out: np.ndarray) -> None:
        """For the rows of these tables."""
        assert self._held is not None
        scratch, solved = Owner(), np.empty(loads.shape, loads.dtype)
        r, z = (scratch.own(as_dense(table, self._held.matrix)) for table in (loads.copy(), solved))
        self._held.pc.matApply(r, z)
        np.multiply(solved, self._lift, out=out)

    def inverse_on(self, rows: np.ndarray) -> np.ndarray:
        """That part of the inverse of a sequential matrix."""
        assert self._held is not None
        if self._last is not None:
            return self._lift * self._held.inverse_of_schur(len(rows))
        scratch, inverse = Owner(), np.empty((len(rows), len(rows)), PETSc.ScalarType)
        r, z = map(scratch.own, self._held.matrix.createVecs())
        for column, row in enumerate(rows):
            r.zeroEntries()
            r.array[row] = 1
            self.solve(r, z)
            inverse[:, column] = z.array_r[rows]
        return inverse


class _Factorised:
    """A reference to a matrix, which it takes over, and the PC that factorises it."""

    is_borrowed = False  # the matrix is the user's, and must not change

    def __init__(
        self, matrix: PETSc.Mat, dissects: bool, package: str, last: np.ndarray | None
    ) -> None:
        self._own = shared_owner(self, Ranks(matrix)).own
        self.matrix, self.package, self._by_mumps = self._own(matrix), package, package == "mumps"
        self._dissects, self._last = dissects, last
        self._states = matrix.stateGet(), native.nonzero_state(matrix)
        self._create_pc()

    def _create_pc(self) -> None:
        own, matrix, last = self._own, self.matrix, self._last
        self.pc = pc = own(PETSc.PC().create(matrix.getComm()))
        pc.setOptionsPrefix(_PREFIX)
        pc.setOperators(matrix)
        pc.setType("lu" if IS_COMPLEX else "cholesky")
        pc.setFactorSolverType(self.package)
        if self.package == "petsc":
            pc.setFactorOrdering("nd")
            pc.setFactorShift(PETSc.Mat.FactorShiftType.NONE)
            pc.setFactorPivot(zeropivot=0.0)  # an absolute threshold would depend on units
            return
        pc.setFactorSetUpSolverType()
        self._factor = factor = own(pc.getFactorMatrix())
        factor.setOptionsPrefix(_PREFIX)  # or it would read the options that have no prefix
        if self.package == "cholmod":
            return
        wide = _METIS if PETSc.Sys.hasExternalPackage("metis") else _ITS_CHOICE
        factor.setMumpsIcntl(_ORDERING, wide if self._dissects else _MINIMUM_FILL)
        factor.setMumpsIcntl(_SERIAL_ROOT, 1)  # or it would not count the root's negative pivots
        # A definite matrix needs neither scaling nor pivoting.
        factor.setMumpsIcntl(_SCALING, 0)
        factor.setMumpsIcntl(_MATCHING, 0)
        factor.setMumpsIcntl(_PAIRING, 1)
        factor.setMumpsCntl(_PIVOT_THRESHOLD, 0.0)
        if last is not None:
            rows = PETSc.IS().createGeneral(last.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            native.set_schur_rows(factor, own(rows))

    def succeeds(self) -> bool:
        if self.package == "cholmod":
            # Its simplicial form would accept negative pivots.
            settings = {"mat_cholmod_factor": "supernodal", "mat_cholmod_print": 0}
            with temporary_options(_PREFIX, settings):
                return native.meets_no_zero_pivot(self.pc)
        self.pc.setUp()
        for _ in range(_RETRIES * self._by_mumps):
            if self._factor.getMumpsInfog(_STATUS) not in _SHORT_OF_WORKSPACE:
                break
            more = 2 * max(self._factor.getMumpsIcntl(_WORKSPACE), 20)
            # PETSc never runs MUMPS again on a factor that has failed.
            self._factor.destroy()
            self.pc.destroy()
            self._create_pc()
            with temporary_options(_PREFIX, {f"mat_mumps_icntl_{_WORKSPACE}": more}):
                self.pc.setUp()
        factor = self._factor if self._by_mumps else self.pc.getFactorMatrix()
        # A lack of memory must not pass for a singular matrix.
        if self._by_mumps and factor.getMumpsInfog(_STATUS) in _OUT_OF_MEMORY:
            raise MemoryError(
                f"MUMPS has no memory for the factor of {self.matrix.getSize()[0]:,} unknowns. "
                "Take metric='multilevel', or more ranks."
            )
        if Ranks(self.matrix).any(native.has_failed(factor)):
            return False
        return self._last is None or native.invert_schur(factor, len(self._last))

    def has_positive_pivots(self) -> bool:
        factor = self.pc.getFactorMatrix()
        if self.package == "cholmod":
            return True  # or it would have failed
        if self._by_mumps:  # its LU does not count them, so the iteration must find out
            return IS_COMPLEX or not factor.getMumpsInfog(_NEGATIVE_PIVOTS)
        if not IS_COMPLEX:
            return not factor.getInertia()[0]
        pivots = self._own(self.matrix.createVecLeft())
        factor.getDiagonal(pivots)
        return bool((pivots.array_r.real > 0).all())

    def inverse_of_schur(self, size: int) -> np.ndarray:
        inverse = native.schur_array(self.pc.getFactorMatrix(), size)
        return inverse.copy() if IS_COMPLEX else np.tril(inverse) + np.tril(inverse, -1).T

    def takes(self, matrix: PETSc.Mat, is_borrowed: bool) -> bool:
        """Take the values of a matrix and destroy it, if it has the same pattern. Collective."""
        if self._last is not None or self.matrix.getComm().size != matrix.getComm().size:
            return False
        if is_borrowed or self.is_borrowed:
            before, self._states = self._states, (matrix.stateGet(), native.nonzero_state(matrix))
            # PETSc factorises again only if it knows of the change.
            is_known = before[0] != self._states[0] and before[1] == self._states[1]
            if is_same := not Ranks(matrix).any(not (is_known and matrix == self.matrix)):
                matrix.destroy()
            return is_same
        old, new = Rows(self.matrix), Rows(matrix)
        pairs = zip(
            (*old.owned[:2], *old.ghost[:2], old.ghosts),
            (*new.owned[:2], *new.ghost[:2], new.ghosts),
            strict=True,
        )
        if Ranks(matrix).any(not all(np.array_equal(*pair) for pair in pairs)):
            return False
        matrix.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        matrix.destroy()
        return True
