"""The kernels of interpolation, each a weight for a `distance` (positive, in voxels) from the place that is read."""

from collections.abc import Callable

import numpy as np

from psfprep.numerics.arrays import TURN, Array

Kernel = Callable[[Array], Array]
POLE = np.sqrt(3) - 2  # of the filter that makes cubic B-splines interpolate
SPLINE_REACH = 8  # voxels, over which that filter dies away
SINC_REACH = 4
# Cubic convolution (Keys 1981): a column for each of four taps, and a row for each power of the fraction.
KEYS = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]], np.float32) / 2


def linear(distance: Array) -> Array:
    return np.maximum(1 - distance, 0)


def keys(distance: Array) -> Array:
    second_tap, first_tap = np.polynomial.polynomial.polyval(distance % 1, KEYS[:, [1, 0]])
    return np.where(distance < 1, second_tap, first_tap) * (distance < 2)


def b_spline(distance: Array) -> Array:
    """Cubic. It smooths, unless the values are filtered first."""
    outer, inner = np.maximum(2 - distance, 0), linear(distance)
    return (outer * outer * outer - 4 * inner * inner * inner) / 6


def cubic_spline(distance: Array) -> Array:
    """The B-spline with that filter in it, up to a constant factor."""
    knots = np.arange(-SPLINE_REACH, SPLINE_REACH + 1)
    return b_spline(np.abs(distance[..., None] - knots)) @ POLE ** np.abs(knots)


def lanczos(distance: Array) -> Array:
    return np.sinc(distance) * np.sinc(distance / SINC_REACH)


def interpolation_matrix(position: Array, lines: int, kernel: Kernel = keys) -> Array:
    """(P, N): reads N voxels at `position` (P,), level beyond the ends. The kernel reaches two voxels at most."""
    taps = np.arange(-2, lines + 2)
    weights = kernel(np.abs(position[:, None] - taps))
    return (weights @ np.eye(lines)[taps.clip(0, lines - 1)]).astype(np.float32)


def sinc_matrix(position: Array, lines: int) -> Array:
    """(P, N): the periodic band-limited interpolation of N voxels at `position` (P,)."""
    waves = np.exp(1j * TURN * np.outer(position, np.fft.fftfreq(lines)))
    return np.fft.fft(waves, axis=1).real.astype(np.float32) / lines


def through_knots(knots: Array, position: Array) -> Array:
    """(P, K): reads the not-a-knot cubic spline through values at rising `knots` (K,), at `position` (P,).

    SciPy's CubicSpline gives the same, but takes longer to import than a run takes to check.
    """
    degree = min(3, knots.size - 1)

    def terms(x: Array) -> Array:
        return np.hstack([np.vander(x, degree + 1), np.maximum(x[:, None] - knots[2:-2], 0) ** 3])

    return np.asarray(terms(position) @ np.linalg.inv(terms(knots)))
