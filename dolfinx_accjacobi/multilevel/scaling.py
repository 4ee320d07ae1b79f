"""The scaling by nodal blocks, for nodes whose stiff direction is none of their axes.

With D = RᴴR the block diagonal of A and T = R⁻¹, the nodal blocks of TᴴAT are the identity. Where
D is nearly diagonal, the scaling by row sums does as well and needs no copy of the matrix.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..runtime.jit import kernel
from ..system.operator import Apply, AssembledOperator
from ..system.rows import CSR, Rows
from .dense import add_adjoint_product, add_product, cholesky, inverses, shape_of
from .level import diagonal_blocks

_SKEW = 0.02  # a pivot below this share of its diagonal entry ties the unknowns of a node


def scaled_by_nodes(operator: AssembledOperator) -> ScaledOperator | None:
    """None unless the matrix needs it. A singular node keeps its axes. Collective."""
    size = operator.node_size
    if size == 1 or not (operator.may_hold_penalty and operator.pattern.has_full_blocks):
        return None
    factors, inverse_pivots = cholesky(diagonal_blocks(operator.pattern.nodes().parts[0], size))
    pivots = np.einsum("nii->ni", factors).real.ravel() ** 2
    if not operator.ranks.any((pivots < _SKEW * operator.diagonal).any()):
        return None
    singular = ~inverse_pivots.all(axis=1)
    factors[singular] = np.eye(size) / operator.scale.reshape(-1, size, 1)[singular]
    return ScaledOperator(operator, factors)


def _times(blocks: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """The product of a block diagonal matrix with a vector."""
    return np.einsum("nij,nj->ni", blocks, entries.reshape(blocks.shape[:2])).ravel()


class ScaledOperator(AssembledOperator):
    """TᴴAT. Collective."""

    def __init__(self, original: AssembledOperator, factors: np.ndarray) -> None:
        self.factors, self._right = factors, inverses(factors)
        size, ranks = original.node_size, original.ranks
        rows, matrix = original.pattern.nodes(), self.own(original.matrix.copy())
        right = rows.nodes.extended(self._right.ravel(), size**2)
        copy, half = Rows(matrix), np.empty(size**2, right.dtype)
        for part, scaled in zip(rows.parts, (copy.owned, copy.ghost), strict=True):
            scaled.values.fill(0)
            _transform(shape_of(size, size)[0], part, right, half, scaled.values)
        matrix.stateIncrease()
        super().__init__(matrix, ranks, original.space, size)
        self.mass_share = original.mass_share  # a constant has other entries here

    def scaled_modes(self, modes: np.ndarray) -> np.ndarray:
        """T⁻¹ times these columns."""
        by_node = modes.reshape(*self.factors.shape[:2], modes.shape[1])
        return np.einsum("nij,njk->nik", self.factors, by_node).reshape(modes.shape)

    def around(self, apply: Apply) -> Apply:
        """From the scaled matrix's J⁻¹ to the original's."""
        right, left = self._right, self._right.conj().transpose(0, 2, 1).copy()
        load = self.own(self.new_vector())

        def solve(r: PETSc.Vec, z: PETSc.Vec) -> None:
            load.array[:] = _times(left, r.array_r)
            apply(load, z)
            z.array[:] = _times(right, z.array_r)

        return solve


@kernel
def _transform(shape: Any, part: CSR, right: np.ndarray, half: np.ndarray, out: np.ndarray) -> None:
    """Each block B becomes TᵢᴴBTⱼ. `half` is room for BTⱼ."""
    (indptr, indices, values), size, sizes = part, len(shape), (shape, shape, shape)
    for node in range(len(indptr) - 1):
        first, length = indptr[node], indptr[node + 1] - indptr[node]
        for k in range(first, first + length):
            at, stride = (first * (size - 1) + k) * size, length * size
            for place in range(size * size):
                half[place] = 0
            own, other = (right, node * size**2, size), (right, indices[k] * size**2, size)
            add_product(sizes, (half, 0, size), (values, at, stride), other)
            add_adjoint_product(sizes, (out, at, stride), own, (half, 0, size))
