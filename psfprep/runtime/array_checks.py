"""The checks of the arrays that are given to a compiled loop, which itself checks no index.

A loop declares each array, as in "out float32[4, m]". An axis is a sum of products of numbers and names. A name stands
for one length in all of a call's arrays, and the first axis that holds it sets it: "i + 1" is any length but zero.
Before the type may stand:

    out        the loop writes it
    scratch    the loop's own room, which is made for each call and holds anything at first
    positions  the loop makes indices of its values, which must fit an integer
    indices    its values lie from 0 to the length of its own last axis
    padded     it lies in a block of memory that is PADDING values longer
"""

import math
import re
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from psfprep.errors import BadData

FURTHEST = 2.0**30  # voxels
PADDING = 48
Shapes = tuple[tuple[int, ...], ...]


class Declared(NamedTuple):
    marks: tuple[str, ...]
    dtype: str
    axes: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Declared":
        words, _, axes = text.removesuffix("]").partition("[")
        *marks, dtype = words.split()
        return cls(tuple(marks), dtype, tuple(axes.split(", ")))

    @property
    def is_scratch(self) -> bool:
        return "scratch" in self.marks

    @property
    def is_written(self) -> bool:
        return self.is_scratch or "out" in self.marks


def _length(axis: str, lengths: dict[str, int]) -> int:
    products = (term.split(" * ") for term in axis.split(" + "))
    return sum(math.prod(lengths.get(word, 0) if word.isalpha() else int(word) for word in each) for each in products)


@lru_cache(1024)
def _lengths(declared: tuple[Declared, ...], shapes: Shapes) -> dict[str, int] | None:
    """What each name stands for; None if the shapes do not fit."""
    lengths: dict[str, int] = {}
    for array, shape in zip(declared, shapes, strict=True):
        if len(array.axes) != len(shape):
            return None
        for axis, length in zip(array.axes, shape, strict=True):
            for name in set(re.findall("[a-z]+", axis)) - set(lengths):
                lengths[name] = max(length - _length(axis, lengths), 0)
            if _length(axis, lengths) != length:
                return None
    return lengths


@lru_cache(1024)
def _scratch_shapes(declared: tuple[Declared, ...], shapes: Shapes, scratch: tuple[Declared, ...]) -> Shapes:
    lengths = _lengths(declared, shapes) or {}
    return tuple(tuple(_length(axis, lengths) for axis in each.axes) for each in scratch)


def scratch_for(declared: tuple[Declared, ...], arrays: list[Any], scratch: tuple[Declared, ...]) -> list[Any]:
    """The `scratch` of a loop whose `arrays` have been checked."""
    shapes = _scratch_shapes(declared, tuple(array.shape for array in arrays), scratch) if scratch else ()
    return [np.empty(shape, each.dtype) for shape, each in zip(shapes, scratch, strict=True)]


def check_positions(positions: Any) -> None:
    """In one pass: a sum of squares is small only if each value is."""
    flat = positions.ravel("K")
    with np.errstate(over="ignore", invalid="ignore"):
        is_near = flat @ flat < FURTHEST**2
    if not is_near:
        raise BadData("a shift is not finite, or far beyond any image", "Check the field's values and units.")


def check_arrays(loop: str, declared: tuple[Declared, ...], arrays: list[Any]) -> None:
    shapes = tuple(array.shape for array in arrays)
    if _lengths(declared, shapes) is None:
        raise ValueError(f"arrays of the shapes {shapes} do not fit {loop}")
    for wanted, array in zip(declared, arrays, strict=True):
        if array.dtype != wanted.dtype or not array.flags.c_contiguous:
            raise TypeError(f"{loop} takes contiguous {wanted.dtype}, and was given {array.dtype} at {array.strides}")
        if wanted.is_written and not array.flags.writeable:
            raise TypeError(f"{loop} would write a read-only array")
        if "positions" in wanted.marks:
            check_positions(array)
        if "indices" in wanted.marks and not 0 <= array.min() <= array.max() <= array.shape[-1]:
            raise ValueError(f"an index for {loop} is out of range")
        if "padded" in wanted.marks and getattr(array.base, "size", 0) != array.size + PADDING:
            raise ValueError(f"an array for {loop} lacks its margins")
