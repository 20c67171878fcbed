"""A short dot product as vector instructions, which numba does not find by itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

BLOCK = 8


@intrinsic
def block_dot(_: Any, first: Any, first_start: Any, second: Any, second_start: Any) -> Any:
    """In compiled code: the dot product of BLOCK values of two flat float32 arrays, from the starts given."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def load(position: int) -> Any:
            array = context.make_array(signature.args[position])(context, builder, values[position])
            address = builder.gep(array.data, [values[position + 1]])
            return builder.load(builder.bitcast(address, ir.VectorType(ir.FloatType(), BLOCK).as_pointer()), align=4)

        terms, width, index = builder.fmul(load(0), load(2)), BLOCK, ir.IntType(32)
        while width := width // 2:
            halves = (ir.Constant(ir.VectorType(index, width), list(range(n, n + width))) for n in (0, width))
            terms = builder.fadd(*(builder.shuffle_vector(terms, terms, half) for half in halves))
        return builder.extract_element(terms, index(0))

    return types.float32(first, first_start, second, second_start), generate
