"""The 64 taps of a cubic B-spline, summed four at a time.

Numba vectorises only long loops, so this one sum is written in LLVM's vector instructions, which every processor that
numba supports has in some form. It makes realignment three times as fast.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

TAPS = 4
INDEX = ir.IntType(64)
ROW = ir.VectorType(ir.FloatType(), TAPS)
FAST = ("fast",)


@intrinsic
def weighted_cube(typing: Any, values: Any, start: Any, strides: Any, weights: Any) -> Any:
    """The sum over i, j, k of values[start + i + j strides[0] + k strides[1]] x weights[i] weights[4 + j] weights[8 + k].

    `values` is flat float32, and `weights` a tuple of twelve float32. No index is checked.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        steps = [builder.extract_value(arguments[2], axis) for axis in range(2)]
        factors = [builder.extract_value(arguments[3], number) for number in range(3 * TAPS)]

        def as_row(scalars: list[Any]) -> Any:
            row = ir.Constant(ROW, ir.Undefined)
            for lane, scalar in enumerate(scalars):
                row = builder.insert_element(row, scalar, INDEX(lane))
            return row

        def load(j: int, k: int) -> Any:
            offset = builder.add(builder.mul(steps[0], INDEX(j)), builder.mul(steps[1], INDEX(k)))
            address = builder.gep(data, [builder.add(arguments[1], offset)])
            return builder.load(builder.bitcast(address, ROW.as_pointer()), align=4)

        def mix(rows: list[Any], first: int) -> Any:
            total = ir.Constant(ROW, [0.0] * TAPS)
            for row, factor in zip(rows, factors[first:], strict=False):
                total = builder.fadd(total, builder.fmul(row, as_row([factor] * TAPS), flags=FAST), flags=FAST)
            return total

        planes = [mix([load(j, k) for j in range(TAPS)], TAPS) for k in range(TAPS)]
        lanes = builder.fmul(mix(planes, 2 * TAPS), as_row(factors[:TAPS]), flags=FAST)
        total = ir.FloatType()(0)
        for lane in range(TAPS):
            total = builder.fadd(total, builder.extract_element(lanes, INDEX(lane)), flags=FAST)
        return total

    return types.float32(values, types.int64, types.UniTuple(types.int64, 2), weights), emit
