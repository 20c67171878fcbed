"""Sines and cosines in bulk. NumPy's, and calls to the C library, are several times slower."""

from typing import Literal

import numpy as np

from psfprep.numerics.arrays import TURN, Array
from psfprep.runtime.compiled import compiled, inlined


@inlined
def cos_and_sin(turns: float) -> tuple[float, float]:
    """Of a float32 angle in turns, to 4e-6. A Taylor series of the half angle, so that loops over it vectorise."""
    f = np.float32
    x = (turns - np.rint(turns)) * f(np.pi)
    q = x * x
    sin = x * (f(1) + q * (f(-1 / 6) + q * (f(1 / 120) + q * (f(-1 / 5040) + q * f(1 / 362880)))))
    cos = f(1) + q * (f(-1 / 2) + q * (f(1 / 24) + q * (f(-1 / 720) + q * (f(1 / 40320) - q * f(1 / 3628800)))))
    return cos * cos - sin * sin, f(2) * sin * cos


@compiled(magnitude="float32[m]", radians="float32[m]", out="out float32[2 * m]")
def _from_polar(magnitude: Array, radians: Array, out: Array) -> None:
    for m in range(magnitude.size):
        cos, sin = cos_and_sin(radians[m] * np.float32(1 / TURN))
        out[2 * m], out[2 * m + 1] = magnitude[m] * cos, magnitude[m] * sin


def from_polar(magnitude: Array | float, radians: Array) -> Array:
    """Complex64, stored in the order of the angles. For many values: `arrays.phasor` needs no compiler."""
    order: Literal["C", "F"] = "F" if radians.flags.f_contiguous else "C"
    out = np.empty(radians.shape, np.complex64, order)
    lengths, angles = (np.asarray(each, np.float32).ravel(order) for each in np.broadcast_arrays(magnitude, radians))
    _from_polar(lengths, angles, out.ravel(order).view(np.float32))
    return out
