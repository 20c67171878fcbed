"""Short vectors of float32 for compiled code, with +, - and *.

Numba vectorises only long loops. Interpolation taps and the rows of a band are short, and run several times as fast
when they are written as vectors, which LLVM fits to any processor. No index is checked, and arrays must be contiguous.

These functions are only names for compiled loops to call. Their instructions are in `lanes_llvm`.
"""

from typing import Any

WIDE = 16


def load_four(array: Any, at: int) -> Any:
    """Return four values from a flat index on."""


def load_eight(array: Any, at: int) -> Any:
    """Return eight values from a flat index on."""


def load_wide(array: Any, at: int) -> Any:
    """Return WIDE values from a flat index on."""


def four(a: float, b: float, c: float, d: float) -> Any:
    """Return these four values side by side."""


def zeros() -> Any:
    """Return WIDE zeros."""


def store(array: Any, at: int, lanes: Any) -> None:
    """Write the lanes from a flat index on."""


def leading(lanes: Any, count: int) -> Any:
    """Return the first `count` lanes, and zeros in the rest."""


def summed(lanes: Any) -> Any:
    """Return the sum of the lanes."""


def rising(array: Any, at: int) -> Any:
    """Return how many of eight int32 values, from a flat index on, count up by one."""
