"""Keeping a magnitude positive.

Splines, sinc and deconvolution ring on the dark side of a sharp edge, and can fall below zero there. No signal is
negative, and a zero in its place would be as wrong: a diffusion model takes its logarithm.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psfprep.model.operator import Operator
from psfprep.numerics.arrays import Array

ROUNDING = 1e-5  # of its neighbours: a voxel that is less negative was a true zero, rounded in single precision


def lift_undershoots(volume: Array) -> None:
    """Replace each negative voxel of a real `volume` (i, j, k) by the harmonic mean of its neighbours' sizes, in place.

    That mean follows the dimmest of the six neighbours, and so the dark side of the edge. Zeros are left out of it.
    """
    values = volume.ravel("F")  # a view, in the order in which volumes are kept
    places = np.flatnonzero(values < 0)
    indices = np.unravel_index(places, volume.shape, "F")
    strides = np.cumprod((1, *volume.shape[:2]))
    count, inverses = np.zeros((2, places.size))
    for index, length, stride in zip(indices, volume.shape, strides, strict=True):
        for step, is_inside in ((-stride, index > 0), (stride, index < length - 1)):
            sizes = np.abs(values.take(places + step, mode="clip")) * is_inside
            count += sizes > 0
            inverses += np.divide(1, sizes, out=np.zeros(places.size), where=sizes > 0, dtype=float)
    depths = -values[places].astype(float)
    lifted = np.divide(count, inverses, out=depths.copy(), where=count > 0)
    volume[indices] = np.where(depths > ROUNDING * lifted, lifted, 0)


def keep_positive(result: Array, *inputs: Array) -> Array:
    """Return a series (i, j, k, T), lifted in place in each volume whose `inputs` have no negative value.

    Differences, statistics and complex values have a sign of their own, and are left as they are.
    """
    for number in () if np.iscomplexobj(result) else range(result.shape[-1]):
        if all(each[..., number].min() >= 0 for each in inputs):
            lift_undershoots(result[..., number])
    return result


@dataclass(frozen=True)
class Positive:
    """An operator that gives no negative voxel for a volume that has none."""

    inner: Operator

    @property
    def dense(self) -> bool:
        return self.inner.dense

    def apply(self, series: Array, indices: Sequence[int] | None = None) -> Array:
        return keep_positive(self.inner.apply(series, indices), series)

    def noise_gain(self) -> Array:
        return self.inner.noise_gain()
