"""Cost estimates for metrics that are not built yet, in the unit of `Operator.work`.

The factors are ratios of times from the benchmark. They need only be right within about two.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..options import Options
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

# In sweeps: building, and lowering log ‖r‖ by 1.
_SLICING = 25
_HIERARCHY, _CYCLES = 40, 5
# Python's share of the same two, which halos double for the first. Then their waits for others.
_HIERARCHY_CALLS, _CYCLES_CALLS = 8 * MILLISECOND, 0.3 * MILLISECOND
_HIERARCHY_WAITS, _CYCLES_EXCHANGES = 100, 15
_USUAL_NEIGHBOURS = 16  # of a rank in a partition of many
_HIERARCHY_NODE = 1000  # the work of aggregating a node, beside its entries'
_SOFT_MODES_SLOWDOWN = 50  # of the cycle's rate, as on shells
_EASY_MASS, _EASY_CYCLES = 0.005, 0.5  # above this share of mass, cycles are lighter and fewer
_INTERPRETED = 1000  # times as much under NUMBA_DISABLE_JIT
_EASIEST_EIGENVALUE = 0.25  # that of a mass matrix over its row sums
_UNSEEN_SOFTNESS = 4  # as of a weak support or stretched cells, which slow sweeps and not a cycle
_BLOCK_STEPS = 0.3  # conjugate steps for a unit of decay, over the root of the block's diameter
_VECTOR_BLOCK_PENALTY = 2.5  # bending crosses an interface more slowly than diffusion does
_FIXED_MOMENTUM_PENALTY = 6  # steps of Nesterov's or Chebyshev's for one conjugate step
_CONJUGATE_SUMS = 6 * CALL_WORK  # Python's time for a step's inner products and their reduction
_INEXACT_BLOCK_PENALTY = 1.3
_DENSE_ENTRY, _DENSE_INVERSE = 0.3, 0.1  # for each entry of a product, and each cube of a side

BYTES_OF_AN_ENTRY = 16  # with its index and the factorisation's work space
_MEMORY_FOR_A_FACTOR = 0.5  # of what is free, since the estimate is rough


class Cost(NamedTuple):
    setup: float
    per_solve: float
    per_decay: float  # the work to lower log ‖r‖ by 1, if the metric does well

    def solving(self, decay: float) -> float:
        return self.per_solve + self.per_decay * decay

    def total(self, decay: float, solves: float = 1) -> float:
        return self.setup + solves * self.solving(decay)

    def for_columns(self, count: int, at_once: bool) -> Cost:
        solves = 1 + (count - 1) * (_FURTHER_COLUMN if at_once else 1)
        return Cost(self.setup, solves * self.per_solve, solves * self.per_decay)


NEVER = Cost(math.inf, math.inf, 0.0)


class _Package(NamedTuple):
    """What a factorisation and its solves cost, for each of these."""

    call: float
    row: float
    entry: float  # of the factor
    operation: float
    solved_row: float
    solved_entry: float


_PACKAGES = {
    "petsc": _Package(0.3 * MILLISECOND, 600, 130, 7, 15, 5.5),
    "cholmod": _Package(1.5 * MILLISECOND, 20_000, 60, 0.3, 700, 5),
    "mumps": _Package(1.5 * MILLISECOND, 4500, 60, 0.22, 1800, 8),
}
_PARTITIONED_NODE = 1.5e5  # operations of the factorisation
_GATHERINGS = 4  # in a factorisation's set-up
_MUMPS_SERIAL_SHARE = 0.3  # its analysis and its gathering of vectors run on one rank


def exchange_work(neighbours: int) -> float:
    return _LATENCY * (neighbours + _CALLS_OF_AN_EXCHANGE) if neighbours else 0.0


def _exchange_on(machine: Machine) -> float:
    return exchange_work(min(machine.ranks - 1, _USUAL_NEIGHBOURS))


def _reduction_work(machine: Machine) -> float:
    """Up a binary tree, and down again."""
    return 2 * _LATENCY * math.log2(machine.ranks)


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
    setup = package.call + package.row * shape.rows + package.entry * entries
    setup += package.operation * _operations(shape)
    solve = package.solved_row * shape.rows + package.solved_entry * entries
    share = _MUMPS_SERIAL_SHARE + (1 - _MUMPS_SERIAL_SHARE) / _sharers(name, machine)
    messages = 2 * _LATENCY * (machine.ranks - 1)  # MUMPS too has one rank that hears from all
    return Cost(
        share * (setup + solve) + _GATHERINGS * messages, share * solve + messages + CALL_WORK, 0.0
    )


def _sharers(package: str, machine: Machine) -> int:
    return machine.ranks if package == "mumps" else 1


def entries_on_a_rank(shape: Shape, package: str, machine: Machine) -> float:
    return factor_entries(shape) / _sharers(package, machine)


def best_package(shape: Shape, solves: float, machine: Machine) -> str:
    def rank(name: str) -> tuple[bool, float]:
        has_room = fits(entries_on_a_rank(shape, name, machine), machine)
        return not has_room, factorisation(shape, name, machine).total(0, solves)

    return min(machine.packages, key=rank)


def fits(entries: float, machine: Machine) -> bool:
    """Whether each rank has room for so many entries of a factor."""
    return entries * BYTES_OF_AN_ENTRY < _MEMORY_FOR_A_FACTOR * machine.memory


def diagonal(matrix: MatrixStatistics, machine: Machine, is_compiled: bool) -> Cost:
    """The least eigenvalue is raised by a mass term, and lowered by length and by contrast."""
    stiffness = matrix.whole.diameter ** (-4 if matrix.has_soft_modes else -2) / matrix.spread
    least = min(matrix.mass_share + stiffness / _UNSEEN_SOFTNESS, _EASIEST_EIGENVALUE)
    sweep = matrix.work * (1 if is_compiled else VECMAT_SLOWDOWN)
    step = sweep + _exchange_on(machine)
    return Cost(_SLICING * sweep * is_compiled, 0.0, step / math.sqrt(least))


def multilevel(matrix: MatrixStatistics, machine: Machine, is_compiled: bool) -> Cost:
    nodes = matrix.whole.rows / matrix.node_size / machine.ranks
    nodes *= 1 if machine.has_jit else _INTERPRETED
    calls = min(machine.ranks, 2)
    setup = calls * _HIERARCHY_CALLS + _HIERARCHY * matrix.work + _HIERARCHY_NODE * nodes
    sweep = matrix.work * (1 if is_compiled else VECMAT_SLOWDOWN)
    slowdown = _SOFT_MODES_SLOWDOWN if matrix.has_soft_modes else 1.0
    slowdown *= _EASY_CYCLES if matrix.mass_share > _EASY_MASS else 1
    waits = _CYCLES_EXCHANGES * _exchange_on(machine) + _reduction_work(machine)
    setup += _HIERARCHY_WAITS * (_exchange_on(machine) + _reduction_work(machine))
    return Cost(setup, 0.0, slowdown * (_CYCLES_CALLS + waits + _CYCLES * sweep))


def direct(matrix: MatrixStatistics, machine: Machine, solves: float) -> Cost:
    package = best_package(matrix.whole, solves, machine)
    has_room = fits(entries_on_a_rank(matrix.whole, package, machine), machine)
    return factorisation(matrix.whole, package, machine) if has_room else NEVER


def interface_step(interface: float, by_cg: bool) -> float:
    return _DENSE_ENTRY * interface**2 + 2 * CALL_WORK + _CONJUGATE_SUMS * by_cg


def _block_steps(matrix: MatrixStatistics, by_cg: bool) -> float:
    """For a unit of decay with exact blocks; none if there is only one."""
    steps = _BLOCK_STEPS * math.sqrt(matrix.whole.diameter) * (matrix.interface > 0)
    steps *= 1 if matrix.node_size == 1 else _VECTOR_BLOCK_PENALTY
    return steps * (1 if by_cg else _FIXED_MOMENTUM_PENALTY)


def block_package(matrix: MatrixStatistics, machine: Machine, options: Options) -> str:
    solves = 1 + _block_steps(matrix, options.allows_cg) * USUAL_DECAY
    return best_package(matrix.block, solves, machine.alone())


def _condensation(matrix: MatrixStatistics, package: str, machine: Machine) -> Cost:
    """Without MUMPS, the dense inverse takes a solve for each row of the interface."""
    factor, side = factorisation(matrix.block, package, machine.alone()), matrix.interface
    inverse = _DENSE_INVERSE * side**3 if package == "mumps" else side * factor.per_solve
    return Cost(factor.setup + inverse, 2 * factor.per_solve, 0.0)


def condensing_package(matrix: MatrixStatistics, machine: Machine) -> str:
    return min(machine.packages, key=lambda name: _condensation(matrix, name, machine).total(0))


def local_solvers(matrix: MatrixStatistics, machine: Machine, options: Options) -> dict[str, Cost]:
    """The block metric's cost with each local solver that `auto` may take."""
    by_cg, entries = options.allows_cg, factor_entries(matrix.block)
    steps, cycle = _block_steps(matrix, by_cg), multilevel(matrix, machine, is_compiled=True)
    per_decay = cycle.per_decay * (1 + _INEXACT_BLOCK_PENALTY * steps)
    costs = {"multilevel": Cost(cycle.setup + machine.start_up, 0.0, per_decay)}
    if fits(entries, machine):
        package = block_package(matrix, machine, options)
        factor = factorisation(matrix.block, package, machine.alone())
        step = factor.per_solve + VECMAT_SLOWDOWN * matrix.work + _CONJUGATE_SUMS * by_cg
        costs["cholesky"] = factor._replace(per_decay=steps * step)
    if matrix.interface and fits(entries + 2 * matrix.interface**2, machine):
        condensed = _condensation(matrix, condensing_package(matrix, machine), machine)
        per_decay = steps * interface_step(matrix.interface, by_cg)
        costs["condensed"] = condensed._replace(per_decay=per_decay)
    return costs
