"""The instructions of `lanes`, in LLVM's terms."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from psfprep.runtime.lanes import WIDE
from psfprep.runtime.vectors import LANE, sum_of_lanes

FAST = ("fast",)


class Lanes(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(f"Lanes{width}")
        self.width = width
        self.vector = ir.VectorType(ir.FloatType(), width)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, kind.vector)


def _address(context: Any, builder: Any, kind: Any, arguments: Any, lanes: Lanes) -> Any:
    data = context.make_array(kind)(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), lanes.vector.as_pointer())


def _spread(builder: Any, value: Any, width: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, width), ir.Undefined)
    first = builder.insert_element(empty, value, LANE(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(LANE, width), [0] * width))


def _loader(lanes: Lanes) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, at: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_address(context, builder, array, arguments, lanes), align=4)

        return lanes(array, types.int64), emit

    return load


load_four, load_eight, load_wide = (_loader(Lanes(width)) for width in (4, 8, WIDE))


@intrinsic
def four(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    lanes = Lanes(4)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(lanes.vector, ir.Undefined)
        for place, value in enumerate(arguments):
            vector = builder.insert_element(vector, value, LANE(place))
        return vector

    return lanes(*[types.float32] * 4), emit


@intrinsic
def rising(typing: Any, array: Any, at: Any) -> Any:
    eight, bits = ir.VectorType(LANE, 8), ir.IntType(8)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
        values = builder.load(builder.bitcast(first, eight.as_pointer()), align=4)
        counting = builder.add(_spread(builder, builder.load(first), 8), ir.Constant(eight, list(range(8))))
        astray = builder.bitcast(builder.icmp_signed("!=", values, counting), bits)
        return builder.zext(builder.cttz(astray, ir.IntType(1)(0)), ir.IntType(64))

    return types.int64(array, types.int64), emit


@intrinsic
def zeros(typing: Any) -> Any:
    lanes = Lanes(WIDE)
    return lanes(), lambda *_: ir.Constant(lanes.vector, [0.0] * WIDE)


@intrinsic
def store(typing: Any, array: Any, at: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, arguments, lanes), align=4)
        return context.get_dummy_value()

    return types.none(array, types.int64, lanes), emit


@intrinsic
def leading(typing: Any, lanes: Any, count: Any) -> Any:
    """The first `count` lanes, and zeros in the rest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers = ir.Constant(ir.VectorType(LANE, lanes.width), list(range(lanes.width)))
        kept = builder.icmp_signed("<", numbers, _spread(builder, arguments[1], lanes.width))
        return builder.select(kept, arguments[0], ir.Constant(lanes.vector, [0.0] * lanes.width))

    return lanes(lanes, types.int32), emit


@intrinsic
def summed(typing: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return sum_of_lanes(builder, arguments[0])

    return types.float32(lanes), emit


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    """For lanes on the left, and lanes or a number on the right."""

    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            other = arguments[1] if isinstance(right, Lanes) else _spread(builder, arguments[1], left.width)
            return getattr(builder, instruction)(arguments[0], other, flags=FAST)

        return left(left, right if isinstance(right, Lanes) else types.float32), emit

    @overload(symbol)
    def for_lanes(left, right):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        return (lambda left, right: apply(left, right)) if isinstance(left, Lanes) else None  # type: ignore[call-arg]


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
