"""What both kinds of compiled code need of LLVM's vectors."""

from typing import Any

from llvmlite import ir

LANE = ir.IntType(32)


def sum_of_lanes(code: Any, vector: Any) -> Any:
    """Instructions that add up a vector, half onto half. `code` is an IRBuilder."""
    while half := vector.type.count // 2:
        picks = (ir.Constant(ir.VectorType(LANE, half), list(range(at, at + half))) for at in (0, half))
        vector = code.fadd(*(code.shuffle_vector(vector, vector, each) for each in picks))
    return code.extract_element(vector, LANE(0))
