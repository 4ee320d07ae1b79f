"""Steps whose coefficients need no inner product, for a spectrum of J⁻¹A in [0, 1]."""

import itertools
import math
from collections.abc import Iterator

from .sweep import Step

TOP = 1.002  # rounding may lift an eigenvalue just above 1, where the polynomials grow
# The two lower ends of the polynomial's interval minimise the benchmark's times.
_FEW_STEPS = 4
_SMOOTHING_END = 0.22  # over the count: a few steps do best if they only smooth
_RESOLVED_END = 0.4  # over its square: many serve CG best on the widest interval that they resolve


def chebyshev_steps(lower: float) -> Iterator[Step]:
    """Steps whose residual polynomials are the smallest on [lower, 1]."""
    centre, radius = (TOP + lower) / 2, (TOP - lower) / 2
    ratio, alpha = radius / centre, 1 / centre
    yield Step(0.0, 0.0, alpha)
    while True:
        beta = ratio * alpha * radius / 2
        ratio = 1 / (2 * centre / radius - ratio)
        alpha = 2 * ratio / radius
        yield Step(beta, 0.0, alpha)


def smoothing_steps(count: int, over_cycle: bool = False) -> list[Step]:
    """Steps that together are a positive definite operator.

    With `over_cycle`, J⁻¹ is a multigrid cycle, which leaves a narrow spectrum.
    """
    few = _SMOOTHING_END / (1 if over_cycle else count)
    lower = few if count <= _FEW_STEPS else _RESOLVED_END / count**2
    return list(itertools.islice(chebyshev_steps(lower), count))


def relaxation_weights(count: int, lower: float, upper: float) -> list[float]:
    """The ω of plain steps y += ω·(b − Ay) that make Chebyshev's polynomial for [lower, upper].

    It lies between −1 and 1 as far as lower + upper. Short steps alternate with long ones, which
    keeps rounding errors from growing.
    """
    angles = (math.pi * (k + 0.5) / count for k in range(count))
    weights = [2 / (upper + lower + (upper - lower) * math.cos(angle)) for angle in angles]
    return [weights[-1 - k // 2] if k % 2 else weights[k // 2] for k in range(count)]
