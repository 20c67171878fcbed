"""Array conventions. A volume is indexed [i, j, k] and a series [i, j, k, volume], as in the file."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from psfprep.runtime.compiled import compiled

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
TURN = 2 * np.pi
TINY = 1e-9  # stands in for a weight of zero that is divided by
DROPPED_BITS = 17  # of a float32, which leaves bins under 2% wide
BINS = 2 ** (31 - DROPPED_BITS)
RAMP_LAGS = (1, 8)  # voxels: the short one cannot wrap, and the long one is precise
SPIKE_QUANTILE = 0.999  # brighter voxels than this say nothing of tissue


def columns(array: Array, axis: int) -> Array:
    """A view ([volume,] slow, fast, N) of a volume or series, with the columns along `axis` last."""
    return np.moveaxis(array.T, -1 - axis, -1)


def from_columns(array: Array, axis: int) -> Array:
    """Undo `columns`."""
    return np.moveaxis(array, -1, -1 - axis).T


def wrap(values: Array, period: float = TURN) -> Array:
    """The equivalent of each value that lies within half a period of zero."""
    return values - period * np.round(values / period)


def modulo(values: Array, period: int) -> Array:
    """As `%`, which takes ten times as long on floats."""
    return values - period * np.floor(values / period)


def phasor(angle: Array) -> Array:
    """exp(i angle) as complex64; several times quicker than numpy's complex exponential."""
    angle = np.asarray(angle, np.float32)
    result = np.empty_like(angle, np.complex64)
    result.real = np.cos(angle)
    result.imag = np.sin(angle)
    return result


def phase_ramp(values: Array, axes: int) -> Array:
    """Radians: the plane in the phase of complex `values` over their first `axes`, however steep. Zero at index 0."""
    over = tuple(range(axes))
    ramp = np.zeros(values.shape, np.float32)
    for lag in RAMP_LAGS:
        for axis in over:
            index: Array = np.indices(values.shape, np.float32, sparse=True)[axis]
            rest = np.moveaxis(values * phasor(-ramp), axis, 0)
            ramp += np.angle(np.sum(rest[lag:] * rest[:-lag].conj(), over)) / lag * index
    return ramp


def slope(values: Array, axis: int) -> Array:
    """Central differences per voxel; zero along an axis of one voxel."""
    return np.gradient(values, axis=axis) if values.shape[axis] > 1 else np.zeros_like(values)


def steepness(volume: Array) -> Array:
    """The length of a volume's gradient, per voxel."""
    return np.sqrt(sum(slope(volume, axis) ** 2 for axis in range(3)))


@compiled(values="float32[m]", counts=f"out int64[{BINS}]", sums=f"out float64[{BINS}]")
def _into_bins(values: Array, counts: Array, sums: Array) -> None:
    for m in range(values.size):
        number = np.float32(values[m]).view(np.uint32) >> DROPPED_BITS & BINS - 1
        counts[number] += 1
        sums[number] += values[m]


def bright_level(image: Array) -> float:
    """The intensity of typical tissue, however much of the image is background."""
    # The median by signal, without sorting all: the leading bits of positive floats order them into narrow bins.
    values = np.abs(image).astype(np.float32, copy=False).ravel("K")
    counts, sums = np.zeros(BINS, np.int64), np.zeros(BINS)
    _into_bins(values, counts, sums)
    bins = np.flatnonzero(counts)
    counts = counts[bins]
    means = sums[bins] / counts
    ceiling = means[np.searchsorted(np.cumsum(counts), int(SPIKE_QUANTILE * (values.size - 1)) + 1)] or means[-1]
    totals = np.cumsum(counts * np.minimum(means, ceiling))
    half = int(np.searchsorted(totals, totals[-1] / 2))
    own = np.sort(values[values.view(np.uint32) >> DROPPED_BITS == int(bins[half])]).astype(np.float64)
    running = (totals[half - 1] if half else 0) + np.cumsum(np.minimum(own, ceiling))
    return float(own[min(int(np.searchsorted(running, totals[-1] / 2)), own.size - 1)]) if own.size else 0.0


def weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values, axis=None)
    total = np.cumsum(weights.ravel()[order], dtype=np.float64)
    return float(values.ravel()[order[np.searchsorted(total, total[-1] / 2)]])


@compiled(first="float64[m + 1]", second="float64[m + 1]")
def _correlation(first: Array, second: Array) -> float:
    a, b, aa, ab, bb = 0.0, 0.0, 0.0, 0.0, 0.0
    for m in range(first.size):
        x, y = first[m] - first[0], second[m] - second[0]  # so that a constant gives exactly zero
        a, b, aa, ab, bb = a + x, b + y, aa + x * x, ab + x * y, bb + y * y
    spread = (aa - a * a / first.size) * (bb - b * b / first.size)
    return float((ab - a * b / first.size) / np.sqrt(spread)) if spread > 0 else 0.0


def correlation(first: Array, second: Array) -> float:
    """Pearson's r; zero when either side is constant or empty."""
    return _correlation(*(np.ascontiguousarray(each, float).ravel() for each in (first, second))) if first.size else 0.0
