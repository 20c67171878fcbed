"""Sines, cosines and angles in bulk. NumPy's, and calls to the C library, are several times slower."""

from typing import Literal

import numpy as np

from psfprep.numerics.arrays import TURN, Array
from psfprep.runtime.compiled import compiled, inlined

TAN_SIXTEENTH = 2**0.5 - 1  # of a turn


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


@compiled(out="out float32[m]", values="float32[2 * m]")
def _angles(out: Array, values: Array) -> None:
    """Folded into the first sixteenth of a turn either way, where six terms of the arc tangent's series will do."""
    f = np.float32
    for m in range(out.size):
        x, y = values[2 * m], values[2 * m + 1]
        small, large = min(abs(x), abs(y)), max(abs(x), abs(y))
        is_near_diagonal = small > f(TAN_SIXTEENTH) * large
        above, below = (small - large, small + large) if is_near_diagonal else (small, large)
        t = above / below if below > 0 else f(0)
        q = t * t
        angle = t * (f(1) - q * (f(1 / 3) - q * (f(1 / 5) - q * (f(1 / 7) - q * (f(1 / 9) - q * f(1 / 11))))))
        angle += f(TURN / 8) if is_near_diagonal else f(0)
        angle = f(TURN / 4) - angle if abs(y) > abs(x) else angle
        angle = f(TURN / 2) - angle if x < 0 else angle
        out[m] = -angle if y < 0 else angle


def angle_of(values: Array) -> Array:
    """As `np.angle`, to a microradian. Float32, stored in the order of the values."""
    order: Literal["C", "F"] = "F" if values.flags.f_contiguous else "C"
    out = np.empty(values.shape, np.float32, order)
    _angles(out.ravel(order), np.asarray(values, np.complex64).ravel(order).view(np.float32))
    return out
