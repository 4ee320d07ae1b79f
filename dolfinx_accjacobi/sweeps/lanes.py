"""Explicit vectors for Numba: 16 numbers that are loaded, gathered and combined as one.

LLVM does not vectorise a sparse product well by itself. It does map these generic vector
types onto whatever the processor has (AVX-512, AVX2, NEON). Lanes support +, - and *.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .storage import CACHE_LINE, LANES

CONTRACT = ("contract",)  # allows fused multiply-add, and no other reordering


class Lanes(types.Type):
    """The Numba type of LANES numbers."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


def _pack(builder: Any, numbers: list[Any]) -> Any:
    lanes = ir.Constant(ir.VectorType(numbers[0].type, LANES), ir.Undefined)
    for lane, number in enumerate(numbers):
        lanes = builder.insert_element(lanes, number, ir.IntType(32)(lane))
    return lanes


@intrinsic
def load(_typer: Any, array: Any, start: Any) -> Any:
    """array[start : start + LANES]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = context.get_value_type(signature.return_type).as_pointer()
        address = _address(context, builder, array, *args)
        return builder.load(builder.bitcast(address, pointer), align=2)

    return Lanes(array.dtype)(array, types.intp), emit


@intrinsic
def store(_typer: Any, array: Any, start: Any, lanes: Any) -> Any:
    """array[start : start + LANES] = lanes."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1])
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=4)

    return types.void(array, types.intp, Lanes(array.dtype)), emit


@intrinsic
def splat(_typer: Any, like: Any, number: Any) -> Any:
    """`number` in every lane, in the precision of the array `like`."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return _pack(builder, [args[1]] * LANES)

    return Lanes(like.dtype)(like, like.dtype), emit


@intrinsic
def gather(_typer: Any, array: Any, base: Any, offsets: Any, start: Any) -> Any:
    """array[base + offsets[start : start + LANES]], for unsigned offsets.

    Single loads are faster here than the gather instructions, and exist everywhere.
    """

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        origin = _address(context, builder, array, args[0], args[1])
        first = _address(context, builder, offsets, args[2], args[3])
        word = ir.IntType(64)
        shifts = [builder.load(builder.gep(first, [word(lane)])) for lane in range(LANES)]
        addresses = [builder.gep(origin, [builder.zext(shift, word)]) for shift in shifts]
        return _pack(builder, [builder.load(address) for address in addresses])

    return Lanes(array.dtype)(array, types.intp, offsets, types.intp), emit


@intrinsic
def prefetch(_typer: Any, array: Any, start: Any) -> Any:
    """Start moving array[start : start + LANES] into cache. It may lie outside the array."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(_address(context, builder, array, *args), pointer)
        for offset in range(0, LANES * array.dtype.bitwidth // 8, CACHE_LINE):
            line = builder.gep(address, [word(offset)])
            builder.call(hint, [line, word(0), word(3), word(1)])  # read, keep close, data

    return types.void(array, types.intp), emit


@intrinsic
def convert(_typer: Any, like: Any, lanes: Any) -> Any:
    """`lanes` in the precision of the array `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if lanes.dtype == like.dtype:
            return args[1]
        cast = builder.fpext if like.dtype.bitwidth > lanes.dtype.bitwidth else builder.fptrunc
        cast = builder.sitofp if isinstance(lanes.dtype, types.Integer) else cast
        return cast(args[1], context.get_value_type(signature.return_type))

    return Lanes(like.dtype)(like, lanes), emit


@intrinsic
def flush_within(_typer: Any, lanes: Any, bounds: Any) -> Any:
    """Zero the lanes that are no larger than their bounds."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        below = builder.fcmp_ordered("<=", args[0], args[1])
        above = builder.fcmp_ordered(">=", args[0], builder.fneg(args[1]))
        return builder.select(builder.and_(below, above), args[0].type([0.0] * LANES), args[0])

    return lanes(lanes, lanes), emit


@intrinsic
def clip(_typer: Any, lanes: Any, lower: Any, upper: Any) -> Any:
    """The nearest numbers between the bounds."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        raised = builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[1], args[0])
        return builder.select(builder.fcmp_ordered(">", raised, args[2]), args[2], raised)

    return lanes(lanes, lanes, lanes), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def infer(_context: Any) -> Any:
        return lambda left, right: left if isinstance(left, Lanes) and left == right else None

    @lower_builtin(operation, Lanes, Lanes)
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=CONTRACT)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
