"""What differs from slice to slice, because each is excited at another moment of the breath."""

import numpy as np
import scipy

from psfprep.model.changes import PLANE_TERMS, in_plane_axes
from psfprep.numerics.arrays import Array, Shape
from psfprep.runtime.compiled import SCRATCH, compiled

RIDGE = np.array([0.01, 0.001, 0.001])  # on each term, in the weight of the fullest slice
SMOOTH_OVER = 5  # slices


@compiled(
    slices="positions float32[m]",
    across="float32[2, m]",
    weights="float32[m]",
    values="float32[m]",
    normal="out float64[6, n + 6]",
    moments="out float64[n + 6]",
    row="scratch float64[6]",
)
def _accumulate(
    slices: Array, across: Array, weights: Array, values: Array, normal: Array, moments: Array, row: Array = SCRATCH
) -> None:
    """`across` (2, M) is the position within the slice. A point counts for the two slices that it lies between."""
    last = len(moments) // PLANE_TERMS - 2
    for m in range(values.size):
        position = min(max(slices[m], 0.0), last)
        below = int(position)
        for side, share in enumerate((1 + below - position, position - below)):
            row[PLANE_TERMS * side] = share
            row[PLANE_TERMS * side + 1] = share * across[0, m]
            row[PLANE_TERMS * side + 2] = share * across[1, m]
        first = PLANE_TERMS * below
        for a in range(2 * PLANE_TERMS):
            moments[first + a] += weights[m] * row[a] * values[m]
            for b in range(a + 1):
                normal[a - b, first + b] += weights[m] * row[a] * row[b]


def fit_planes(points: Array, values: Array, weights: Array, shape: Shape, slice_axis: int) -> Array:
    """The terms (slices, 3) for `planes_at` that fit `values` (M,) at index `points` (3, M)."""
    axes = in_plane_axes(slice_axis)
    half = np.array(shape, np.float32)[axes] / 2
    size = PLANE_TERMS * (shape[slice_axis] + 1)
    band, moments = np.zeros((2 * PLANE_TERMS, size)), np.zeros(size)
    samples = points[slice_axis], points[axes] / half[:, None] - 1, weights, values
    _accumulate(*(np.ascontiguousarray(each, np.float32) for each in samples), band, moments)  # type: ignore[call-arg]
    band[0] += np.resize(RIDGE, size) * (band[0].max() or 1)
    terms = scipy.linalg.solveh_banded(band, moments, lower=True).reshape(-1, PLANE_TERMS)[:-1]
    return np.column_stack([terms[:, 0] - terms[:, 1:].sum(1), terms[:, 1:] / half]).astype(np.float32)


def own_phases(volume: Array, slice_axis: int) -> Array:
    """Radians (slices,) by which each slice of a complex volume lies off a smooth course through them all."""
    slices = np.moveaxis(volume, slice_axis, 0)
    if len(slices) < SMOOTH_OVER:
        return np.zeros(len(slices))
    course = np.cumsum(np.append(0, np.angle(np.sum(slices[1:] * slices[:-1].conj(), (1, 2)))))
    roughness = np.diff(np.eye(len(slices)), 3, axis=0)
    return np.asarray(course - np.linalg.solve(np.eye(len(slices)) + roughness.T @ roughness, course))
