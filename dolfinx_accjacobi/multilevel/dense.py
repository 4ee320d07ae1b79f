"""Small dense blocks: their factors, and their products in kernels.

A block is a triple: an array, the index of its first entry, and the stride between its rows.
Sizes are passed as the lengths of tuples, which the compiler knows: it then unrolls a product
into vector instructions. Unusual sizes are the lengths of arrays, and share one slower version.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from petsc4py import PETSc

from ..runtime import jit
from ..sweeps.lanes import CONTRACT
from ..system.rows import EPSILON, IS_COMPLEX

# Unknowns of a node, and modes: scalars, vectors, and rigid body motions in 2D and 3D.
_COMPILED_SHAPES = {(1, 1), (2, 2), (2, 3), (3, 3), (3, 6), (6, 6)}
_LEAST_PIVOT = 500 * EPSILON  # of a column's square: a smaller pivot is only rounding


def cholesky(grams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each R with RᴴR = gram, and its inverse diagonal. A dependent column gets a zero row."""
    factors, inverse_pivots = np.zeros_like(grams), np.zeros(grams.shape[:2], PETSc.RealType)
    for k in range(grams.shape[1]):
        above = factors[:, :k]
        row = grams[:, k, k:] - np.einsum("ai,aij->aj", above[:, :, k].conj(), above[:, :, k:])
        is_new = row[:, 0].real > _LEAST_PIVOT * grams[:, k, k].real
        inverse_pivots[is_new, k] = 1 / np.sqrt(row[is_new, 0].real)
        factors[:, k, k:] = row * inverse_pivots[:, k, None]
    return factors, inverse_pivots


def shape_of(height: int, width: int) -> tuple[Any, Any]:
    """Two objects with these lengths, by which a kernel is told the size of its blocks."""
    if (height, width) in _COMPILED_SHAPES and (width == 1 or not IS_COMPLEX):
        return (0,) * height, (0,) * width
    return np.empty(height, np.bool_), np.empty(width, np.bool_)


def _product(adjoint: bool) -> Any:
    """The function out += left·right, or leftᴴ·right, for kernels to call.

    Its `sizes` has the rows of `out`, those of `right`, and their columns.
    """

    def in_loops(sizes: Any, out: Any, left: Any, right: Any) -> None:
        for i in range(len(sizes[0])):
            for k in range(len(sizes[1])):
                if adjoint:
                    factor = left[0][np.uint64(left[1] + k * left[2] + i)].conjugate()
                else:
                    factor = left[0][np.uint64(left[1] + i * left[2] + k)]
                for j in range(len(sizes[2])):
                    term = factor * right[0][np.uint64(right[1] + k * right[2] + j)]
                    out[0][np.uint64(out[1] + i * out[2] + j)] += term

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sizes, dtype = signature.args[0], signature.args[1][0].dtype
        if isinstance(dtype, types.Float) and all(isinstance(s, types.BaseTuple) for s in sizes):
            pairs = zip(signature.args[1:], args[1:], strict=True)
            blocks = [_addresses(context, builder, *pair) for pair in pairs]
            _emit_unrolled(builder, context.get_value_type(dtype), sizes, blocks, adjoint)
        else:
            context.compile_internal(builder, in_loops, signature, args)
        return context.get_dummy_value()

    def product(_typer: Any, sizes: Any, out: Any, left: Any, right: Any) -> Any:
        return types.void(sizes, out, left, right), emit

    return intrinsic(product) if jit.is_enabled() else in_loops  # an intrinsic is only machine code


add_product, add_adjoint_product = _product(adjoint=False), _product(adjoint=True)


def _addresses(context: Any, builder: Any, kind: Any, block: Any) -> Any:
    """A function that gives a pointer, of any type, to a row and column of this block."""
    array, start, stride = cgutils.unpack_tuple(builder, block, 3)
    data = context.make_array(kind[0])(context, builder, array).data
    first = builder.gep(data, [context.cast(builder, start, kind[1], types.intp)])
    stride = context.cast(builder, stride, kind[2], types.intp)

    def address(row: int, column: int, pointee: Any) -> Any:
        offset = builder.add(builder.mul(stride, stride.type(row)), stride.type(column))
        return builder.bitcast(builder.gep(first, [offset]), pointee.as_pointer())

    return address


def _emit_unrolled(builder: Any, element: Any, sizes: Any, blocks: Any, adjoint: bool) -> None:
    height, inner, width = map(len, sizes)
    out, left, right = blocks
    vector, word = ir.VectorType(element, width), ir.IntType(32)
    nothing, everywhere = vector(ir.Undefined), ir.VectorType(word, width)([0] * width)
    rows = [builder.load(right(k, 0, vector), align=4) for k in range(inner)]
    for i in range(height):
        total = builder.load(target := out(i, 0, vector), align=4)
        for k, row in enumerate(rows):
            factor = builder.load(left(*((k, i) if adjoint else (i, k)), element))
            first_lane = builder.insert_element(nothing, factor, word(0))
            factors = builder.shuffle_vector(first_lane, nothing, everywhere)
            term = builder.fmul(factors, row, flags=CONTRACT)
            total = builder.fadd(total, term, flags=CONTRACT)
        builder.store(total, target, align=4)
