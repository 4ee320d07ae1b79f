"""Cost estimates for metrics that are not built yet, in the unit of `Operator.work`.

The factors are ratios of times from the benchmark. They need only be right within about two.
"""

import math
from typing import NamedTuple

from ..runtime.machine import Machine
from ..system.operator import CALL_WORK
from ..system.statistics import MatrixStatistics, Shape

MILLISECOND = 2e6  # on the benchmark's machine
_LATENCY = 2e-3 * MILLISECOND  # of a message
_CALLS_OF_AN_EXCHANGE = 3  # Python's share, in messages
NUMBA_START_UP = 150 * MILLISECOND  # with a warm cache
VECMAT_SLOWDOWN = 4  # a step on Vec/Mat against a compiled one in single precision
FEWEST_COLUMNS = 5  # for which a cycle on wide vectors is sooner than one for each
_FURTHER_COLUMN = 1 / 3  # of a solve, where the matrix or the factor is read once for many
USUAL_DECAY = 18  # of log ‖r‖, to the default tolerance

GAUSS_SEIDEL_STEP = 3  # of CG, in compiled sweeps
JACOBI_STEPS = 2.5  # of CG with the diagonal, for one with a Gauss-Seidel sweep
DIAGONAL_STEP = 0.6  # the time of one of Chebyshev's steps in single precision, in sweeps
_DIAGONAL_STEPS = 3.2  # of those, for one of CG with a Gauss-Seidel sweep
_COPY, _PACKING = 20, 2 * MILLISECOND  # their set-up in sweeps, and Python's share of a solve
_EASIEST_STEPS = 0.4  # of CG with Gauss-Seidel on a mass matrix, to lower log ‖r‖ by 1
SWEEPS_IN_A_ROUND = 40  # under bounds
DECAY_OF_A_ROUND = 3

# The hierarchy, in sweeps: building, and lowering log ‖r‖ by 1.
_HIERARCHY, _CYCLES = 40, 5
# Python's share of the same two, which halos double for the first. Then their waits for others.
_HIERARCHY_CALLS, _CYCLES_CALLS = 8 * MILLISECOND, 0.3 * MILLISECOND
_HIERARCHY_WAITS, _CYCLES_EXCHANGES = 100, 15
_USUAL_NEIGHBOURS = 16  # of a rank in a partition of many
_HIERARCHY_NODE = 1000  # the work of aggregating a node, beside its entries'
_HIERARCHY_RENEWAL = 0.5  # of its set-up, for new values
_SOFT_MODES_SLOWDOWN = 50  # of the cycle's rate, as on shells
_AUXILIARY_SPACES = 6  # times as much for H(curl), with a hierarchy for each of its four spaces
_INTERPRETED = 1000  # times as much under NUMBA_DISABLE_JIT

_FEW_SOLVES = 3  # that a choice is made for, if it is never revised
_FIXED_MOMENTUM_PENALTY = 6  # steps of Nesterov's or Chebyshev's for one conjugate step
_DENSE_ENTRY = 0.3  # in a product

BYTES_OF_AN_ENTRY = 16  # with its index and the factorisation's work space
_MEMORY_FOR_A_FACTOR = 0.5  # of what is free, since the estimate is rough


class Cost(NamedTuple):
    setup: float
    renewal: float  # the set-up for new values, once it has been built
    per_solve: float
    per_decay: float  # the work to lower log ‖r‖ by 1, if the metric does well

    def solving(self, decay: float) -> float:
        return self.per_solve + self.per_decay * decay

    def total(self, decay: float, solves: float = 1) -> float:
        return self.setup + solves * self.solving(decay)


NEVER = Cost(math.inf, math.inf, math.inf, 0.0)


class _Package(NamedTuple):
    """What a factorisation and its solves cost with OpenBLAS, for each of these."""

    call: float
    row: float
    entry: float  # of the factor
    operation: float
    solved_row: float
    solved_entry: float


_PACKAGES = {
    "petsc": _Package(0.3 * MILLISECOND, 600, 40, 3.5, 15, 4.5),
    "cholmod": _Package(1.5 * MILLISECOND, 2500, 30, 0.13, 100, 3.5),
    "mumps": _Package(1.5 * MILLISECOND, 1500, 50, 0.15, 300, 5),
}
_PARTITIONED_NODE = 1.5e5  # operations of the factorisation
_GATHERINGS = 4  # in a factorisation's set-up
_MUMPS_SERIAL_SHARE = 0.3  # its analysis and its gathering of vectors run on one rank


def solves_for(columns: int) -> float:
    """What so many columns cost together, in single solves."""
    return 1 + (columns - 1) * _FURTHER_COLUMN


def exchange_work(neighbours: int) -> float:
    return _LATENCY * (neighbours + _CALLS_OF_AN_EXCHANGE) if neighbours else 0.0


def _waits(machine: Machine, exchanges: int = 1) -> float:
    """For so many halos and one reduction, which goes up a binary tree and down again."""
    halo = exchange_work(min(machine.ranks - 1, _USUAL_NEIGHBOURS))
    return exchanges * halo + 2 * _LATENCY * math.log2(machine.ranks)


def _operations(shape: Shape) -> float:
    """Those of a band, or of nested dissection."""
    slenderness = shape.diameter / math.sqrt(shape.front)
    return min(shape.rows * shape.front**2, 8 * shape.front**3 * math.sqrt(slenderness))


def factor_entries(shape: Shape) -> float:
    """The operations are the squares of the columns' lengths."""
    return max(0.7 * math.sqrt(_operations(shape) * shape.rows), shape.entries / 2)


def is_worth_dissecting(shape: Shape, components: int) -> bool:
    """Whether a partitioner's order saves more than it costs, against that of minimum fill."""
    return _operations(shape) > _PARTITIONED_NODE * shape.rows / components


def factorisation(shape: Shape, name: str, machine: Machine) -> Cost:
    """Only MUMPS shares the work. For the others, one rank gathers the matrix and each load."""
    package, entries = _PACKAGES[name], factor_entries(shape)
    numeric = package.entry * entries + package.operation * _operations(shape)
    ordering = package.call + package.row * shape.rows
    solve = package.solved_row * shape.rows + package.solved_entry * entries
    sharers = machine.ranks if name == "mumps" else 1
    share = _MUMPS_SERIAL_SHARE + (1 - _MUMPS_SERIAL_SHARE) / sharers
    messages = 2 * _LATENCY * (machine.ranks - 1)  # MUMPS too has one rank that hears from all
    renewal = share * (numeric + solve) + _GATHERINGS * messages
    return Cost(renewal + share * ordering, renewal, share * solve + messages + CALL_WORK, 0.0)


def entries_on_a_rank(shape: Shape, package: str, machine: Machine) -> float:
    return factor_entries(shape) / (machine.ranks if package == "mumps" else 1)


def best_package(shape: Shape, solves: float, machine: Machine) -> str:
    def rank(name: str) -> tuple[bool, float]:
        has_room = fits(entries_on_a_rank(shape, name, machine), machine)
        return not has_room, factorisation(shape, name, machine).total(0, solves)

    return min(machine.packages, key=rank)


def fits(entries: float, machine: Machine) -> bool:
    """Whether each rank has room for so many entries of a factor."""
    return entries * BYTES_OF_AN_ENTRY < _MEMORY_FOR_A_FACTOR * machine.memory


def trial(matrix: MatrixStatistics, machine: Machine, is_compiled: bool) -> Cost:
    """CG with a J that takes no building, if the matrix is as easy as a mass matrix."""
    step = matrix.work * (GAUSS_SEIDEL_STEP if is_compiled else VECMAT_SLOWDOWN) + _waits(machine)
    return Cost(0.0, 0.0, 0.0, step * _EASIEST_STEPS * (1 if is_compiled else JACOBI_STEPS))


def diagonal(matrix: MatrixStatistics) -> Cost:
    """Accelerated Jacobi in single precision, on the same terms as `trial`."""
    per_decay = _EASIEST_STEPS * _DIAGONAL_STEPS * DIAGONAL_STEP * matrix.work
    return Cost(_COPY * matrix.work, _COPY * matrix.work, _PACKING, per_decay)


def round_work(cost: Cost, matrix: MatrixStatistics, of_cg: float) -> float:
    """Under bounds, a round renews the metric, and adds sweeps to CG's work."""
    return cost.renewal + SWEEPS_IN_A_ROUND * matrix.work + of_cg


def multilevel(matrix: MatrixStatistics, machine: Machine, is_compiled: bool) -> Cost:
    nodes = matrix.whole.rows / matrix.node_size / machine.ranks
    nodes *= 1 if machine.has_jit else _INTERPRETED
    calls = min(machine.ranks, 2)
    setup = calls * _HIERARCHY_CALLS + _HIERARCHY * matrix.work + _HIERARCHY_NODE * nodes
    sweep = matrix.work * (1 if is_compiled else VECMAT_SLOWDOWN)
    slowdown = _SOFT_MODES_SLOWDOWN if matrix.has_soft_modes else 1.0
    setup += _HIERARCHY_WAITS * _waits(machine)
    per_decay = slowdown * (_CYCLES_CALLS + _waits(machine, _CYCLES_EXCHANGES) + _CYCLES * sweep)
    factor = _AUXILIARY_SPACES if matrix.is_additive else 1
    return Cost(factor * setup, factor * _HIERARCHY_RENEWAL * setup, 0.0, factor * per_decay)


def direct(matrix: MatrixStatistics, machine: Machine, solves: float) -> Cost:
    package = best_package(matrix.whole, solves, machine)
    has_room = fits(entries_on_a_rank(matrix.whole, package, machine), machine)
    return factorisation(matrix.whole, package, machine) if has_room else NEVER


def preconditioner(matrix: MatrixStatistics, machine: Machine, mass_share: float) -> str:
    """Diagonal sweeps or a cycle. A PC sees no rate, and an outer method applies it often."""
    sweeps = matrix.work / math.sqrt(mass_share + (2 * matrix.whole.diameter) ** -2)
    cycles = multilevel(matrix, machine, machine.has_fused_kernels).total(USUAL_DECAY, _FEW_SOLVES)
    return "diagonal" if _FEW_SOLVES * USUAL_DECAY * sweeps < cycles else "multilevel"


def local_solver(matrix: MatrixStatistics, machine: Machine, by_cg: bool) -> str:
    """How a rank applies its block: by a factor, unless that outlasts a few solves by the cycle."""
    alone, entries = machine.alone(), factor_entries(matrix.block)
    factor = factorisation(matrix.block, best_package(matrix.block, 1, alone), alone)
    solves = _FEW_SOLVES if by_cg else _FIXED_MOMENTUM_PENALTY * _FEW_SOLVES
    cycles = multilevel(matrix, machine, is_compiled=True).total(USUAL_DECAY, solves)
    if not fits(entries, machine) or factor.setup > cycles + machine.start_up:
        return "multilevel"
    is_thin = 0 < matrix.interface**2 <= entries and fits(3 * entries, machine)
    return "condensed" if is_thin else "cholesky"


def interface_step(interface: float) -> float:
    return _DENSE_ENTRY * interface**2 + 2 * CALL_WORK
