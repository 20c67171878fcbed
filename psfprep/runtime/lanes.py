"""Short vectors of float32 for compiled code, with +, - and *.

Numba vectorises only long loops. Interpolation taps and the rows of a band are short, and run several times as fast
when they are written as vectors, which LLVM fits to any processor. No index is checked, and arrays must be contiguous.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from psfprep.runtime.compiled import Deferred

WIDE = 16


def _instruction(name: str) -> Callable[..., Any]:
    return Deferred(lambda: getattr(import_module("psfprep.runtime.lanes_llvm"), name))


load_four = _instruction("load_four")  # (array, at): four values from a flat index on
load_eight = _instruction("load_eight")
load_wide = _instruction("load_wide")  # the same for WIDE values
four = _instruction("four")  # (a, b, c, d): these side by side
zeros = _instruction("zeros")  # (): WIDE of them
store = _instruction("store")  # (array, at, lanes)
leading = _instruction("leading")  # (lanes, count): that many, and zeros in the rest
summed = _instruction("summed")  # (lanes)
rising = _instruction("rising")  # (int32 array, at): how many of eight values from there count up by one
