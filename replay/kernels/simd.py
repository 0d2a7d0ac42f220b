"""Eight doubles as one value in compiled code.

Left to itself, LLVM keeps a kernel's state in memory and uses half of an AVX-512 register. With
this type the state stays in whole registers. On a narrower processor, LLVM splits each operation.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
TAGS = 64
Vector = Any
"""Takes + − × / and comparisons, with another vector or a float on the right."""

_DOUBLES, _BITS, _FLAGS = (
    ir.VectorType(kind, WIDTH) for kind in (ir.DoubleType(), ir.IntType(64), ir.IntType(1))
)
_LANE = ir.IntType(32)


class _Packed(types.Type):  # type: ignore[misc]
    pass


_VECTOR, _MASK = _Packed("replay.vector"), _Packed("replay.mask")


@register_model(_Packed)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES if kind == _VECTOR else _FLAGS)


def _spread(builder: Any, value: Any) -> Any:
    if value.type != ir.DoubleType():
        return value
    one = builder.insert_element(_DOUBLES(None), value, _LANE(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_LANE, WIDTH)(None))


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Generate the code for an operation whose float arguments stand for vectors of them."""
    return lambda context, builder, signature, arguments: emit(
        builder, *(_spread(builder, argument) for argument in arguments)
    )


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        shape = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, vectors, fastmath=("nnan", "nsz"))

    return _lanewise(emit)


def _define(operation: Any, result: Any, emit: Callable[..., Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        return result if left == _VECTOR and right in (_VECTOR, types.float64) else None

    type_callable(operation)(lambda context: typer)
    for right in (_VECTOR, types.float64):
        lower_builtin(operation, _VECTOR, right)(_lanewise(emit))


_define(operator.add, _VECTOR, lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))
_define(operator.sub, _VECTOR, lambda builder, a, b: builder.fsub(a, b, flags=["contract"]))
_define(operator.mul, _VECTOR, lambda builder, a, b: builder.fmul(a, b, flags=["contract"]))
_define(operator.truediv, _VECTOR, lambda builder, a, b: builder.fdiv(a, b))
_define(operator.gt, _MASK, lambda builder, a, b: builder.fcmp_ordered(">", a, b))
_define(operator.ge, _MASK, lambda builder, a, b: builder.fcmp_ordered(">=", a, b))
_define(operator.eq, _MASK, lambda builder, a, b: builder.fcmp_ordered("==", a, b))


def _function(typed: Callable[..., Any]) -> Callable[..., Any]:
    compiled: Callable[..., Any] = intrinsic(typed)
    return compiled


@_function
def spread(context: Any, number: Any) -> Any:
    return _VECTOR(types.float64), _lanewise(lambda builder, vector: vector)


@_function
def larger(context: Any, a: Any, b: Any) -> Any:
    return _VECTOR(a, b), _llvm("maxnum")


@_function
def smaller(context: Any, a: Any, b: Any) -> Any:
    return _VECTOR(a, b), _llvm("minnum")


@_function
def floor(context: Any, a: Any) -> Any:
    return _VECTOR(a), _llvm("floor")


@_function
def where(context: Any, mask: Any, yes: Any, no: Any) -> Any:
    return _VECTOR(mask, yes, no), _lanewise(lambda builder, *parts: builder.select(*parts))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


@_function
def load(context: Any, array: Any, start: Any) -> Any:
    """Load a vector from a contiguous array of any shape. Nothing checks the index."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments)
        return builder.load(builder.bitcast(address, _DOUBLES.as_pointer()), align=8)

    return _VECTOR(array, types.int64), emit


@_function
def store(context: Any, array: Any, start: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments[:2])
        builder.store(arguments[2], builder.bitcast(address, _DOUBLES.as_pointer()), align=8)

    return types.none(array, types.int64, _VECTOR), emit


@_function
def gather(context: Any, array: Any, start: Any, step: Any) -> Any:
    """Load a vector from entries that are `step` apart."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, vector = _address(context, builder, array, *arguments[:2]), _DOUBLES(None)
        for lane in range(WIDTH):
            vector = builder.insert_element(vector, builder.load(address), _LANE(lane))
            address = builder.gep(address, [arguments[2]])
        return vector

    return _VECTOR(array, types.int64, types.int64), emit


@_function
def take(context: Any, array: Any, indices: Any, start: Any) -> Any:
    """Load a vector from the entries that `indices` names, from its entry `start` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, vector = _address(context, builder, indices, *arguments[1:]), _DOUBLES(None)
        for lane in range(WIDTH):
            index = builder.load(builder.gep(first, [_LANE(lane)]))
            entry = builder.load(_address(context, builder, array, arguments[0], index))
            vector = builder.insert_element(vector, entry, _LANE(lane))
        return vector

    return _VECTOR(array, indices, types.int64), emit


@_function
def bits(context: Any, mask: Any) -> Any:
    """A whole number with a bit for each lane of a mask."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.bitcast(arguments[0], ir.IntType(WIDTH)), _BITS.element)

    return types.int64(mask), emit


@_function
def lowest_bit(context: Any, number: Any) -> Any:
    """The place of the lowest bit that is set in a number, which must not be 0."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.int64), emit


@_function
def registers(context: Any) -> Any:
    """Make room for 16 vectors. If loops over them unroll, they never leave the processor."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, _DOUBLES, 16)

    return types.CPointer(_VECTOR)(), emit


@_function
def tagged(context: Any, vector: Any, tag: Any, tags: Any) -> Any:
    """Put a number under `tags`, a power of 2, in each lane's lowest bits.

    With `TAGS` of them, that changes the lane by 1 in 10¹⁴.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tag, kept = (
            builder.bitcast(_spread(builder, builder.bitcast(number, ir.DoubleType())), _BITS)
            for number in (arguments[1], builder.neg(arguments[2]))
        )
        leading = builder.and_(builder.bitcast(arguments[0], _BITS), kept)
        return builder.bitcast(builder.or_(leading, tag), _DOUBLES)

    return _VECTOR(_VECTOR, types.int64, types.int64), emit


@_function
def by_tag(context: Any, table: Any, start: Any, step: Any, vector: Any) -> Any:
    """For each lane, load the entry at `start + step × tag + lane`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, gathered = _address(context, builder, table, *arguments[:2]), _DOUBLES(None)
        bits = builder.bitcast(arguments[3], _BITS)
        for lane in range(WIDTH):
            tag = builder.and_(builder.extract_element(bits, _LANE(lane)), _BITS.element(TAGS - 1))
            index = builder.add(builder.mul(tag, arguments[2]), _BITS.element(lane))
            gathered = builder.insert_element(
                gathered, builder.load(builder.gep(first, [index])), _LANE(lane)
            )
        return gathered

    return _VECTOR(table, types.int64, types.int64, _VECTOR), emit
