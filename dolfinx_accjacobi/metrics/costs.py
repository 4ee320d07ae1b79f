"""Forecasts for metrics that are not built yet, in the unit of `Operator.work`.

The factors are ratios of times from the benchmark. They need only be right within about two.
"""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

from petsc4py import PETSc

from ..runtime import jit
from ..runtime.memory import bytes_for_a_rank
from ..runtime.ranks import Ranks
from ..system.operator import CALL_WORK, AssembledOperator
from ..system.shape import Shape, Survey

HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")
MILLISECOND = 2e6  # on the benchmark's machine
START_UP = 150 * MILLISECOND  # of Numba, with a warm cache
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

_SURELY_FITS = 1e7  # entries of a factor
_BYTES_OF_AN_ENTRY = 16  # with its index and the factorisation's work space
_MEMORY_FOR_A_FACTOR = 0.5  # the rest is for the mesh, the matrix and the script


class Forecast(NamedTuple):
    setup: float
    per_solve: float
    per_decay: float  # the work to lower log ‖r‖ by 1, if the metric does well

    def solving(self, decay: float) -> float:
        return self.per_solve + self.per_decay * decay

    def total(self, decay: float) -> float:
        return self.setup + self.solving(decay)


NEVER = Forecast(math.inf, math.inf, 0.0)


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


def _factorisation(shape: Shape, package: _Package) -> Forecast:
    entries, slenderness = factor_entries(shape), shape.diameter / math.sqrt(shape.front)
    operations = min(shape.rows * shape.front**2, 3 * shape.front**3 * math.sqrt(slenderness))
    setup = package.row * shape.rows + package.entry * entries + package.operation * operations
    solve = package.solved_row * shape.rows + package.solved_entry * entries
    return Forecast(package.call + setup + solve, solve + CALL_WORK, 0.0)


def factorisation(shape: Shape, by_mumps: bool, ranks: int = 1) -> Forecast:
    """PETSc's own is repeated on every rank."""
    if not by_mumps:
        return _factorisation(shape, _PETSC)
    share = _MUMPS_SERIAL_SHARE + (1 - _MUMPS_SERIAL_SHARE) / ranks
    return Forecast(*(share * work for work in _factorisation(shape, _MUMPS)))


def suits_mumps(shape: Shape, solves: float, ranks: int = 1) -> bool:
    """It factorises faster unless the matrix is tiny or a narrow band, but solves more slowly."""
    own, mumps = (factorisation(shape, by_mumps, ranks) for by_mumps in (False, True))
    return HAS_MUMPS and mumps.setup + solves * mumps.per_solve < own.setup + solves * own.per_solve


def fits(entries: float, ranks: Ranks) -> bool:
    """Whether each rank has room for so many entries of a factor. Collective."""
    if entries < _SURELY_FITS:
        return True
    return entries * _BYTES_OF_AN_ENTRY < _MEMORY_FOR_A_FACTOR * bytes_for_a_rank(ranks)


def warn_unless_it_fits(entries: float, ranks: Ranks, option: str) -> None:
    """No error, since the forecast is rough."""
    if not fits(entries, ranks):
        warnings.warn(
            f"The factor needs about {entries * _BYTES_OF_AN_ENTRY / 1e9:.0f} GB on a rank, which "
            f"may exhaust the memory. Take {option}='multilevel', or more machines.",
            RuntimeWarning,
            stacklevel=1,
        )


def diagonal(operator: AssembledOperator, seen: Survey, is_compiled: bool) -> Forecast:
    """A mass term bounds the least eigenvalue from below, and so does a short way across."""
    least = min(seen.mass_share + seen.whole.diameter**-2, _EASIEST_EIGENVALUE)
    sweep = operator.work * (1 if is_compiled else VECMAT_SLOWDOWN)
    return Forecast(_SLICING * sweep * is_compiled, 0.0, sweep / math.sqrt(least))


def multilevel(operator: AssembledOperator, is_compiled: bool) -> Forecast:
    nodes = operator.matrix.getSize()[0] / operator.node_size / operator.ranks.size
    nodes *= 1 if jit.is_enabled() else _INTERPRETED
    calls = min(operator.ranks.size, 2)
    setup = calls * _HIERARCHY_CALLS + _HIERARCHY * operator.work + _HIERARCHY_NODE * nodes
    sweep = operator.work * (1 if is_compiled else VECMAT_SLOWDOWN)
    return Forecast(setup, 0.0, calls * _CYCLES_CALLS + _CYCLES * sweep)


def direct(operator: AssembledOperator, seen: Survey, solves: float) -> Forecast:
    ranks = operator.ranks
    by_mumps = suits_mumps(seen.whole, solves, ranks.size)
    if not fits(factor_entries(seen.whole) / (ranks.size if by_mumps else 1), ranks):
        return NEVER
    return factorisation(seen.whole, by_mumps, ranks.size)


def interface_step(interface: float, is_conjugate: bool) -> float:
    return _DENSE_ENTRY * interface**2 + 2 * CALL_WORK + _CONJUGATE_SUMS * is_conjugate


def block_steps(operator: AssembledOperator, seen: Survey, is_conjugate: bool) -> float:
    """For a unit of decay with exact blocks; none if there is only one."""
    steps = _BLOCK_STEPS * math.sqrt(seen.whole.diameter) * (seen.interface > 0)
    steps *= 1 if operator.node_size == 1 else _VECTOR_BLOCK_PENALTY
    return steps * (1 if is_conjugate else _FIXED_MOMENTUM_PENALTY)


def condensation(seen: Survey, by_mumps: bool) -> Forecast:
    """Without MUMPS, the dense inverse takes a solve for each row of the interface."""
    factor = factorisation(seen.block, by_mumps)
    inverse = _DENSE_INVERSE * seen.interface**3 if by_mumps else seen.interface * factor.per_solve
    return Forecast(factor.setup + inverse, 2 * factor.per_solve, 0.0)


def condenses_by_mumps(seen: Survey) -> bool:
    return HAS_MUMPS and condensation(seen, True).total(0) < condensation(seen, False).total(0)


def local_solvers(
    operator: AssembledOperator, seen: Survey, is_conjugate: bool
) -> dict[str, Forecast]:
    """The block metric's forecast with each local solver that `auto` may take."""
    steps, entries = block_steps(operator, seen, is_conjugate), factor_entries(seen.block)
    cycle = multilevel(operator, is_compiled=True)
    per_decay = cycle.per_decay * (1 + _INEXACT_BLOCK_PENALTY * steps)
    forecasts = {"multilevel": cycle._replace(per_decay=per_decay)}
    if fits(entries, operator.ranks):
        factor = factorisation(seen.block, suits_mumps(seen.block, 1 + steps * USUAL_DECAY))
        step = factor.per_solve + VECMAT_SLOWDOWN * operator.work + _CONJUGATE_SUMS * is_conjugate
        forecasts["cholesky"] = factor._replace(per_decay=steps * step)
    if seen.interface and fits(entries + 2 * seen.interface**2, operator.ranks):
        condensed = condensation(seen, condenses_by_mumps(seen))
        forecasts["condensed"] = condensed._replace(
            per_decay=steps * interface_step(seen.interface, is_conjugate)
        )
    return forecasts
