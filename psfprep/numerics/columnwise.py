"""Linear resampling of maps along a periodic axis. Shifts are volumes in voxels."""

import math

import numpy as np

from psfprep.numerics.arrays import Array, slope


def _targets(shift: Array, axis: int) -> tuple[Array, Array, Array]:
    """The flat indices of the voxels below and above each one's arrival, and the share of the latter."""
    lines = shift.shape[axis]
    own: Array = np.indices(shift.shape, np.int32, sparse=True)[axis]
    position = np.add(shift, own.astype(np.float32), order="C")
    whole = np.floor(position)
    below = whole.astype(np.int32) % lines
    stride = math.prod(shift.shape[axis + 1 :])
    flat = np.arange(shift.size).reshape(shift.shape) + (below - own) * stride
    return flat, flat + np.where(below == lines - 1, (1 - lines) * stride, stride), position - whole


def pull(volume: Array, shift: Array, axis: int) -> Array:
    """The value of `volume` at each index plus its shift."""
    below, above, share = _targets(shift, axis)
    flat = volume.ravel()
    return np.asarray(flat[below] * (1 - share) + flat[above] * share)


def push(volume: Array, shift: Array, axis: int) -> Array:
    """Each value of `volume` moved by its shift and summed where it lands: the transpose of `pull`."""
    below, above, share = _targets(shift, axis)
    pairs = ((below, 1 - share), (above, share))
    total = sum(np.bincount(index.ravel(), (volume * weight).ravel(), shift.size) for index, weight in pairs)
    return np.reshape(total, shift.shape).astype(np.float32)


def jacobian(shift: Array, axis: int) -> Array:
    """dy/ds: above 1 where the image is stretched, under 1 where compressed, negative where folded."""
    return 1 + slope(shift, axis)


def invert(shift: Array, axis: int) -> Array:
    """shift(y) from shift(s), both meaning y - s. Where the image folds, the sources are put in order."""
    lines = shift.shape[axis]
    index = np.arange(lines, dtype=np.float32)
    arrivals = np.sort(np.moveaxis(shift, axis, -1) + index, axis=-1)
    result = [np.interp(index, row, row - index) for row in arrivals.reshape(-1, lines)]
    return np.moveaxis(np.array(result, np.float32).reshape(arrivals.shape), -1, axis)


def sinc_matrix(position: Array, lines: int) -> Array:
    """(P, N): the periodic band-limited interpolation of N voxels at `position` (P,)."""
    numbers = np.fft.fftfreq(lines)
    return np.fft.fft(np.exp(2j * np.pi * np.outer(position, numbers)), axis=1).real.astype(np.float32) / lines


def spline_matrix(position: Array, lines: int, linear: bool = False) -> Array:
    """(P, N): cubic or linear interpolation of N voxels at `position` (P,), level beyond the ends."""
    x = np.abs(position[:, None] - np.arange(-2, lines + 2))
    cubic = np.where(x < 1, (1.5 * x - 2.5) * x**2 + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2) * (x < 2)
    weights = np.maximum(1 - x, 0) if linear else cubic
    return (weights @ np.eye(lines)[np.clip(np.arange(-2, lines + 2), 0, lines - 1)]).astype(np.float32)
