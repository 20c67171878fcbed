"""The instructions of `lanes`, in LLVM's terms.

Each function gets a signature by numba's `type_callable`, and its instructions by `lower_builtin`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from psfprep.runtime import lanes
from psfprep.runtime.vectors import LANE, sum_of_lanes

FAST = ("fast",)
Emit = Callable[[Any, Any, Any, Any], Any]  # It takes the context, the builder, the signature and the arguments.


class Lanes(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(f"Lanes{width}")
        self.width = width
        self.vector = ir.VectorType(ir.FloatType(), width)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, kind.vector)


def _defines(function: Any, signature_for: Callable[..., Any], *kinds: Any) -> Callable[[Emit], Emit]:
    """The decorated function emits `function` for arguments of these `kinds`, once they are cast to its signature."""
    type_callable(function)(lambda context: signature_for)
    return lower_builtin(function, *kinds)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, vector: Any) -> Any:
    """Return a pointer to a vector in the array that is the first argument, at the index that is the second."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())


def _spread(builder: Any, value: Any, width: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, width), ir.Undefined)
    first = builder.insert_element(empty, value, LANE(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(LANE, width), [0] * width))


@_defines(lanes.load_four, lambda array, at: Lanes(4)(array, types.int64), types.Array, types.int64)
@_defines(lanes.load_eight, lambda array, at: Lanes(8)(array, types.int64), types.Array, types.int64)
@_defines(lanes.load_wide, lambda array, at: Lanes(lanes.WIDE)(array, types.int64), types.Array, types.int64)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments, signature.return_type.vector), align=4)


@_defines(lanes.four, lambda a, b, c, d: Lanes(4)(*[types.float32] * 4), *[types.float32] * 4)
def _four(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = ir.Constant(signature.return_type.vector, ir.Undefined)
    for place, value in enumerate(arguments):
        vector = builder.insert_element(vector, value, LANE(place))
    return vector


@_defines(lanes.rising, lambda array, at: types.int64(array, types.int64), types.Array, types.int64)
def _rising(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    eight = ir.VectorType(LANE, 8)
    values = builder.load(_address(context, builder, signature, arguments, eight), align=4)
    first = builder.load(_address(context, builder, signature, arguments, LANE))
    counting = builder.add(_spread(builder, first, 8), ir.Constant(eight, list(range(8))))
    astray = builder.bitcast(builder.icmp_signed("!=", values, counting), ir.IntType(8))
    return builder.zext(builder.cttz(astray, ir.IntType(1)(0)), ir.IntType(64))


@_defines(lanes.zeros, lambda: Lanes(lanes.WIDE)())
def _zeros(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return ir.Constant(signature.return_type.vector, [0.0] * lanes.WIDE)


@_defines(lanes.store, lambda array, at, kind: types.none(array, types.int64, kind), types.Array, types.int64, Lanes)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _address(context, builder, signature, arguments, arguments[2].type), align=4)
    return context.get_dummy_value()


@_defines(lanes.leading, lambda kind, count: kind(kind, types.int32), Lanes, types.int32)
def _leading(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.return_type
    numbers = ir.Constant(ir.VectorType(LANE, kind.width), list(range(kind.width)))
    kept = builder.icmp_signed("<", numbers, _spread(builder, arguments[1], kind.width))
    return builder.select(kept, arguments[0], ir.Constant(kind.vector, [0.0] * kind.width))


@_defines(lanes.summed, lambda kind: types.float32(kind), Lanes)
def _summed(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return sum_of_lanes(builder, arguments[0])


def _of_arithmetic(left: Any, right: Any) -> Any:
    """Return the signature for lanes on the left, and lanes or a number on the right."""
    return left(left, right if isinstance(right, Lanes) else types.float32) if isinstance(left, Lanes) else None


def _define_arithmetic(symbol: Callable[..., Any], instruction: str) -> None:
    @_defines(symbol, _of_arithmetic, Lanes, types.Any)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = signature.args
        other = arguments[1] if isinstance(right, Lanes) else _spread(builder, arguments[1], left.width)
        return getattr(builder, instruction)(arguments[0], other, flags=FAST)


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
