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
NUMBA_START_UP = 150 * MILLISECOND  # with a warm cache
VECMAT_SLOWDOWN = 4  # a step on Vec/Mat against a compiled one in single precision
USUAL_DECAY = 18  # of log ‖r‖, to the default tolerance

# In sweeps: building, and lowering log ‖r‖ by 1.
_SLICING = 25
_HIERARCHY, _CYCLES = 40, 5
# Python's share of the same two. Halos double it.
_HIERARCHY_CALLS, _CYCLES_CALLS = 8 * MILLISECOND, 0.3 * MILLISECOND
_HIERARCHY_NODE = 1000  # the work of aggregating a node, beside its entries'
_INTERPRETED = 1000  # times as much under NUMBA_DISABLE_JIT
_EASIEST_EIGENVALUE = 0.25  # that of a mass matrix over its row sums
_BLOCK_STEPS = 0.3  # conjugate steps for a unit of decay, over the root of the block's diameter
_VECTOR_BLOCK_PENALTY = 2.5  # bending crosses an interface more slowly than diffusion does
_FIXED_MOMENTUM_PENALTY = 6  # steps of Nesterov's or Chebyshev's for one conjugate step
_CONJUGATE_SUMS = 6 * CALL_WORK  # Python's time for a step's inner products and their reduction
_INEXACT_BLOCK_PENALTY = 1.3
_DENSE_ENTRY, _DENSE_INVERSE = 0.3, 0.1  # for each entry of a product, and each cube of a side

BYTES_OF_AN_ENTRY = 16  # with its index and the factorisation's work space
_MEMORY_FOR_A_FACTOR = 0.5  # the rest is for the mesh, the matrix and the script


class Cost(NamedTuple):
    setup: float
    per_solve: float
    per_decay: float  # the work to lower log ‖r‖ by 1, if the metric does well

    def solving(self, decay: float) -> float:
        return self.per_solve + self.per_decay * decay

    def total(self, decay: float, solves: float = 1) -> float:
        return self.setup + solves * self.solving(decay)


NEVER = Cost(math.inf, math.inf, 0.0)


class _Package(NamedTuple):
    """What a factorisation and its solves cost, for each of these."""

    call: float
    row: float
    entry: float  # of the factor
    operation: float
    solved_row: float
    solved_entry: float


_PETSC = _Package(0.3 * MILLISECOND, 600, 130, 5.0, 15, 5.5)
_MUMPS = _Package(1.5 * MILLISECOND, 2400, 75, 0.3, 330, 4.5)
_MUMPS_SERIAL_SHARE = 0.6  # its analysis and its gathering of vectors run on one rank


def factor_entries(shape: Shape) -> float:
    """Those of a band, or of nested dissection."""
    dissected = 5 * shape.front**2 + shape.entries * math.log2(shape.front + 2) / 2
    return min(shape.rows * (shape.front + 1), dissected)


def _factorisation(shape: Shape, package: _Package) -> Cost:
    entries, slenderness = factor_entries(shape), shape.diameter / math.sqrt(shape.front)
    operations = min(shape.rows * shape.front**2, 3 * shape.front**3 * math.sqrt(slenderness))
    setup = package.row * shape.rows + package.entry * entries + package.operation * operations
    solve = package.solved_row * shape.rows + package.solved_entry * entries
    return Cost(package.call + setup + solve, solve + CALL_WORK, 0.0)


def factorisation(shape: Shape, by_mumps: bool, machine: Machine) -> Cost:
    """PETSc's own is repeated on every rank."""
    if not by_mumps:
        return _factorisation(shape, _PETSC)
    share = _MUMPS_SERIAL_SHARE + (1 - _MUMPS_SERIAL_SHARE) / machine.ranks
    return Cost(*(share * work for work in _factorisation(shape, _MUMPS)))


def suits_mumps(shape: Shape, solves: float, machine: Machine) -> bool:
    """It factorises faster unless the matrix is tiny or a narrow band, but solves more slowly."""
    own, mumps = (factorisation(shape, by, machine).total(0, solves) for by in (False, True))
    return machine.has_mumps and mumps < own


def fits(entries: float, machine: Machine) -> bool:
    """Whether each rank has room for so many entries of a factor."""
    return entries * BYTES_OF_AN_ENTRY < _MEMORY_FOR_A_FACTOR * machine.memory


def diagonal(matrix: MatrixStatistics, is_compiled: bool) -> Cost:
    """A mass term bounds the least eigenvalue from below, and so does a short way across."""
    least = min(matrix.mass_share + matrix.whole.diameter**-2, _EASIEST_EIGENVALUE)
    sweep = matrix.work * (1 if is_compiled else VECMAT_SLOWDOWN)
    return Cost(_SLICING * sweep * is_compiled, 0.0, sweep / math.sqrt(least))


def multilevel(matrix: MatrixStatistics, machine: Machine, is_compiled: bool) -> Cost:
    nodes = matrix.whole.rows / matrix.node_size / machine.ranks
    nodes *= 1 if machine.has_jit else _INTERPRETED
    calls = min(machine.ranks, 2)
    setup = calls * _HIERARCHY_CALLS + _HIERARCHY * matrix.work + _HIERARCHY_NODE * nodes
    sweep = matrix.work * (1 if is_compiled else VECMAT_SLOWDOWN)
    return Cost(setup, 0.0, calls * _CYCLES_CALLS + _CYCLES * sweep)


def direct(matrix: MatrixStatistics, machine: Machine, solves: float) -> Cost:
    by_mumps = suits_mumps(matrix.whole, solves, machine)
    if not fits(factor_entries(matrix.whole) / (machine.ranks if by_mumps else 1), machine):
        return NEVER
    return factorisation(matrix.whole, by_mumps, machine)


def interface_step(interface: float, by_cg: bool) -> float:
    return _DENSE_ENTRY * interface**2 + 2 * CALL_WORK + _CONJUGATE_SUMS * by_cg


def _block_steps(matrix: MatrixStatistics, by_cg: bool) -> float:
    """For a unit of decay with exact blocks; none if there is only one."""
    steps = _BLOCK_STEPS * math.sqrt(matrix.whole.diameter) * (matrix.interface > 0)
    steps *= 1 if matrix.node_size == 1 else _VECTOR_BLOCK_PENALTY
    return steps * (1 if by_cg else _FIXED_MOMENTUM_PENALTY)


def block_suits_mumps(matrix: MatrixStatistics, machine: Machine, options: Options) -> bool:
    solves = 1 + _block_steps(matrix, options.allows_cg) * USUAL_DECAY
    return suits_mumps(matrix.block, solves, machine.alone())


def _condensation(matrix: MatrixStatistics, machine: Machine, by_mumps: bool) -> Cost:
    """Without MUMPS, the dense inverse takes a solve for each row of the interface."""
    factor, side = factorisation(matrix.block, by_mumps, machine.alone()), matrix.interface
    inverse = _DENSE_INVERSE * side**3 if by_mumps else side * factor.per_solve
    return Cost(factor.setup + inverse, 2 * factor.per_solve, 0.0)


def condenses_by_mumps(matrix: MatrixStatistics, machine: Machine) -> bool:
    own, mumps = (_condensation(matrix, machine, by).total(0) for by in (False, True))
    return machine.has_mumps and mumps < own


def local_solvers(matrix: MatrixStatistics, machine: Machine, options: Options) -> dict[str, Cost]:
    """The block metric's cost with each local solver that `auto` may take."""
    by_cg, entries = options.allows_cg, factor_entries(matrix.block)
    steps, cycle = _block_steps(matrix, by_cg), multilevel(matrix, machine, is_compiled=True)
    per_decay = cycle.per_decay * (1 + _INEXACT_BLOCK_PENALTY * steps)
    costs = {"multilevel": cycle._replace(per_decay=per_decay)}
    if fits(entries, machine):
        by_mumps = block_suits_mumps(matrix, machine, options)
        factor = factorisation(matrix.block, by_mumps, machine.alone())
        step = factor.per_solve + VECMAT_SLOWDOWN * matrix.work + _CONJUGATE_SUMS * by_cg
        costs["cholesky"] = factor._replace(per_decay=steps * step)
    if matrix.interface and fits(entries + 2 * matrix.interface**2, machine):
        condensed = _condensation(matrix, machine, condenses_by_mumps(matrix, machine))
        per_decay = steps * interface_step(matrix.interface, by_cg)
        costs["condensed"] = condensed._replace(per_decay=per_decay)
    return costs
