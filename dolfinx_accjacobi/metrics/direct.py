"""J = A, by a factorisation of PETSc's: one step, and then the usual convergence test.

Complex matrices take LU, since PETSc's Cholesky is not Hermitian.
"""

import contextlib
import copy
import math

import numpy as np
from petsc4py import PETSc

from ..choice import costs
from ..runtime import native
from ..runtime.database import private_options
from ..runtime.ranks import Owner, Ranks, release_shared, shared_owner
from ..system.fields import space_of
from ..system.matrices import random_entries
from ..system.operator import Apply, AssembledOperator
from ..system.rows import EPSILON, IS_COMPLEX, NOISE, Rows, as_dense, local_dot, offsets
from ..system.statistics import Shape
from .metric import Metric, MetricInputs, NotSemidefinite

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
# CHOLMOD's simplicial form would accept negative pivots.
_CHOLMOD_OPTIONS = {"mat_cholmod_factor": "supernodal", "mat_cholmod_print": 0}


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
    if Ranks(matrix).any(shift.any()):
        # Where the diagonal has gaps, inserting entries one by one would move the whole matrix.
        numbers = np.arange(len(shift) + 1, dtype=PETSc.IntType)
        csr = numbers, numbers[:-1] + matrix.getOwnershipRange()[0], shift.astype(PETSc.ScalarType)
        diagonal = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.getComm())
        result.axpy(1.0, diagonal, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        diagonal.destroy()
    return result


def warn_unless_it_fits(entries: float, inputs: MetricInputs, option: str) -> None:
    """No error, since the estimate is rough."""
    if not costs.fits(entries, inputs.machine):
        inputs.operator.ranks.warn(
            f"The factor needs about {entries * costs.BYTES_OF_AN_ENTRY / 1e9:.0f} GB on a rank, "
            f"which may exhaust the memory. Take {option}='multilevel', or more machines."
        )


def _no_memory(package: str) -> MemoryError:
    remedy = "Take metric='multilevel', or more ranks."
    return MemoryError(f"{package} has no memory for the factor. {remedy}")


class Factor:
    """A factorisation, which keeps its ordering and its memory for as long as the pattern stays."""

    _held: "_Analysed | None" = None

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
        self._ranks = Ranks(matrix)
        self._package = package
        self._dissects = costs.is_worth_dissecting(shape, operator.space.component_count)
        has_schur = package == "mumps" and last is not None and 0 < len(last) < len(shift)
        self._last = last if has_schur else None
        # An ordering is faster and better on whole nodes and cells, which zeros would break up.
        keeps_zeros = operator.space.component_count > 1 or bool(operator.space.coarse_spaces)
        is_as_it_stands = keeps_zeros and self._last is None and not self._ranks.any(shift.any())
        source = copy.copy(matrix) if is_as_it_stands else shifted(matrix, shift, keeps_zeros)
        self.is_exact = self._factorises(operator, source)
        self._last = self._last if self.is_exact else None
        self.is_definite = self.is_exact or self._factorises(
            operator, shifted(matrix, shift + REGULARISATION * operator.row_sums, keeps_zeros)
        )

    def solve(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        assert self._held is not None
        self._held.factor.solve(r, z)
        z.scale(self._lift)

    def _factorises(self, operator: AssembledOperator, source: PETSc.Mat) -> bool:
        """Take over a matrix and factorise it. Tells whether it is safely positive definite."""
        self._lift = 1.0
        if self._last is not None:
            # MUMPS's Schur complement goes wrong where the entries are tiny in absolute terms.
            self._lift = math.ldexp(1.0, max(-math.frexp(operator.row_sums.min())[1], 0))
            source.scale(self._lift)
        is_alike = self._held and self._held.package == self._package and self._last is None
        held, self._held = self._held, None  # PETSc never runs MUMPS again once it has failed
        try:
            if not (held and is_alike and held.takes(source)):
                held = None
                release_shared(self._ranks)  # frees the memory first
                held = _Analysed(source, self._dissects, self._package, self._last)
            if not held.factorises():
                return False
        except PETSc.Error as error:
            if self._package != "cholmod":  # which fails on a sound matrix only for its size
                raise
            raise _no_memory("CHOLMOD") from error
        self._held = held
        load = random_entries(operator, seed=5) / operator.scale
        held.r.array[:] = load
        self.solve(held.r, held.z)
        z = held.z.array_r  # which the least eigenvalue rules, if it is as small as rounding
        with np.errstate(all="ignore"):
            terms = local_dot(z, load), local_dot(z, z, operator.row_sums)
        in_a, size = self._ranks.sum(*terms)
        self.least_eigenvalue = in_a / size if size else 1.0
        return math.isfinite(size) and in_a >= NOISE * size and held.has_positive_pivots()

    def solve_columns(self, loads: np.ndarray, out: np.ndarray) -> None:
        """For the rows of these tables."""
        assert self._held is not None
        scratch = Owner()
        solved = np.empty(loads.shape, loads.dtype)
        r, z = (scratch.own(as_dense(table, self._held.matrix)) for table in (loads.copy(), solved))
        self._held.factor.matSolve(r, z)
        np.multiply(solved, self._lift, out=out)

    def inverse_on(self, rows: np.ndarray) -> np.ndarray:
        """That part of the inverse of a sequential matrix."""
        if self._held is None:  # as on a rank without rows
            return np.zeros((0, 0), PETSc.ScalarType)
        if self._last is not None:
            inverse = self._lift * native.schur_array(self._held.factor, len(rows))
            return inverse if IS_COMPLEX else np.tril(inverse) + np.tril(inverse, -1).T
        inverse = np.empty((len(rows), len(rows)), PETSc.ScalarType)
        r, z = self._held.r, self._held.z
        for column, row in enumerate(rows):
            r.zeroEntries()
            r.array[row] = 1
            self.solve(r, z)
            inverse[:, column] = z.array_r[rows]
        return inverse


class _Analysed:
    """A reference to a matrix, which it takes over, and a `factor` for that pattern."""

    def __init__(
        self, matrix: PETSc.Mat, dissects: bool, package: str, last: np.ndarray | None
    ) -> None:
        self._own = shared_owner(self, Ranks(matrix)).own
        self.matrix = self._own(matrix)
        self.r, self.z = map(self._own, matrix.createVecs())
        self.package = package
        self._dissects = dissects
        self._last = last
        self._pattern_state = native.nonzero_state(matrix)
        self._analyse(_CHOLMOD_OPTIONS if package == "cholmod" else {})

    def _analyse(self, options: dict[str, object]) -> None:
        self.factor = factor = self._own(native.new_factor(self.matrix, self.package))
        factor.setOptionsPrefix(_PREFIX)  # or it would read the options that have no prefix
        order = None
        if self.package == "petsc":
            order, _ = map(self._own, self.matrix.getOrdering("nd"))
        elif self.package == "mumps":
            wide = _METIS if PETSc.Sys.hasExternalPackage("metis") else _ITS_CHOICE
            factor.setMumpsIcntl(_ORDERING, wide if self._dissects else _MINIMUM_FILL)
            factor.setMumpsIcntl(_SERIAL_ROOT, 1)  # or it would not count the root's pivots
            # A definite matrix needs neither scaling nor pivoting.
            factor.setMumpsIcntl(_SCALING, 0)
            factor.setMumpsIcntl(_MATCHING, 0)
            factor.setMumpsIcntl(_PAIRING, 1)
            factor.setMumpsCntl(_PIVOT_THRESHOLD, 0.0)
        if self._last is not None:
            rows = PETSc.IS().createGeneral(self._last.astype(PETSc.IntType), PETSc.COMM_SELF)
            native.set_schur_rows(factor, self._own(rows))
        with private_options(_PREFIX, options):
            native.analyse(factor, self.matrix, order)

    def factorises(self) -> bool:
        succeeds = native.factorise(self.factor, self.matrix)
        for _ in range(_RETRIES):
            if self._mumps_status() not in _SHORT_OF_WORKSPACE:
                break
            more = 2 * max(self.factor.getMumpsIcntl(_WORKSPACE), 20)
            self.factor.destroy()
            self._analyse({f"mat_mumps_icntl_{_WORKSPACE}": more})
            succeeds = native.factorise(self.factor, self.matrix)
        if self._mumps_status() in _OUT_OF_MEMORY:  # which must not pass for a singular matrix
            raise _no_memory("MUMPS")
        if Ranks(self.matrix).any(not succeeds):
            return False
        return self._last is None or native.invert_schur(self.factor, len(self._last))

    def _mumps_status(self) -> int:
        return self.factor.getMumpsInfog(_STATUS) if self.package == "mumps" else 0

    def has_positive_pivots(self) -> bool:
        if self.package == "cholmod":
            return True  # or it would have failed
        if self.package == "mumps":  # its LU does not count them, so the iteration must find out
            return IS_COMPLEX or not self.factor.getMumpsInfog(_NEGATIVE_PIVOTS)
        if not IS_COMPLEX:
            return not self.factor.getInertia()[0]
        self.factor.getDiagonal(self.z)
        return bool((self.z.array_r.real > 0).all())

    def takes(self, matrix: PETSc.Mat) -> bool:
        """Take over a matrix in the place of the old one, if it has its pattern. Collective."""
        if self._last is not None or self.matrix.getComm().size != matrix.getComm().size:
            return False
        is_alike = native.nonzero_state(self.matrix) == self._pattern_state
        if is_alike and matrix != self.matrix:
            is_alike = all(map(np.array_equal, _pattern_of(matrix), _pattern_of(self.matrix)))
        if Ranks(matrix).any(not is_alike):
            return False
        self.matrix.destroy()
        self.matrix = self._own(matrix)
        self._pattern_state = native.nonzero_state(matrix)
        return True


def _pattern_of(matrix: PETSc.Mat) -> list[np.ndarray]:
    owned, ghost, ghost_numbers = native.aij_arrays(matrix)
    return [*owned[:2], *ghost[:2], ghost_numbers]


class DirectMetric(Metric):
    """By MUMPS, or on the first rank alone by CHOLMOD or PETSc's own Cholesky."""

    name = "direct"

    def __init__(self, inputs: MetricInputs) -> None:
        self._factor = Factor()
        super().__init__(inputs)

    def _set_up(self, inputs: MetricInputs) -> Apply:
        operator, shape = inputs.assembled("metric='direct'"), inputs.statistics.whole
        ranks, machine, factor = operator.ranks, inputs.machine, self._factor
        self._package = package = costs.best_package(shape, inputs.solves, machine)
        warn_unless_it_fits(costs.entries_on_a_rank(shape, package, machine), inputs, "metric")
        self._gathered = None if package == "mumps" or ranks.size == 1 else _Gathered(operator)
        whole, found = self._gathered.operator if self._gathered else operator, (False, False, -1.0)
        shift = operator.empty * operator.row_sums
        if inputs.held is not None:  # such a penalty cuts a row out, and keeps the pattern
            shift += inputs.held * operator.row_sums / EPSILON**2
        shift = self._gathered.gather(shift) if self._gathered else shift
        with ranks.together() if self._gathered else contextlib.nullcontext():
            if whole is not None:
                factor.update(whole, whole.matrix, shift, shape, package)
                least = factor.least_eigenvalue if factor.is_exact else 1.0
                found = not factor.is_definite, not factor.is_exact, least
        is_indefinite, is_shifted, self.least_eigenvalue = ranks.max(*found)
        if is_indefinite:
            raise NotSemidefinite
        self.is_exact = not is_shifted and inputs.held is None
        self.work = costs.factorisation(shape, package, machine).per_solve
        return self._gathered.around(factor) if self._gathered else factor.solve

    def apply_to_columns(self, loads: np.ndarray, out: np.ndarray) -> None:
        if self._gathered is None:
            self._factor.solve_columns(loads, out)
            return
        whole = self._gathered.gather(loads)
        with self.operator.ranks.together():
            if self._gathered.operator is not None:
                self._factor.solve_columns(whole, whole)
        out[:] = self._gathered.scatter(whole)

    def describe(self) -> list[str]:
        return [f"factorised by {self._package}"]


class _Gathered(Owner):
    """The whole `operator` on the first rank, and None on the others. Collective."""

    operator: AssembledOperator | None = None

    def __init__(self, operator: AssembledOperator) -> None:
        self._mpi, self._ends = operator.ranks.mpi, operator.matrix.getOwnershipRanges()[1:-1]
        indptr, *entries = operator.matrix.getValuesCSR()
        lengths, indices, values = map(self.gather, (np.diff(indptr), *entries))
        if self._mpi.rank == 0:
            csr = offsets(lengths), indices, values
            matrix = self.own(PETSc.Mat().createAIJ(len(lengths), csr=csr, comm=PETSc.COMM_SELF))
            self.operator = AssembledOperator(matrix, Ranks(matrix), space_of(matrix), 1)
            if operator.roots is not None:
                self.operator.equilibrate()
            self._r, self._z = map(self.own, matrix.createVecs())

    def gather(self, entries: np.ndarray) -> np.ndarray:
        """A vector, or the rows of a table. The other ranks get an empty one."""
        return np.concatenate(self._mpi.gather(entries) or [entries[..., :0]], axis=-1)

    def scatter(self, whole: np.ndarray) -> np.ndarray:
        return self._mpi.scatter(None if self._mpi.rank else np.split(whole, self._ends, axis=-1))

    def around(self, factor: Factor) -> Apply:
        def solve(r: PETSc.Vec, z: PETSc.Vec) -> None:
            whole = self.gather(r.array_r)
            if self.operator is not None:
                self._r.array[:] = whole
                factor.solve(self._r, self._z)
                whole = self._z.array_r
            z.array[:] = self.scatter(whole)

        return solve
