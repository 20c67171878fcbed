"""The brightness of each slice against a reference volume's.

After an inversion or a saturation, each slice of a 2D scan has recovered for another time. Blurred as it stands, such a
volume would seem to have moved towards its brighter slices. A move across the slices changes their brightness too, by
up to 3% a millimetre in real heads. So the gains are found again once the move is roughly known.
"""

from typing import NamedTuple

import numpy as np

from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.geometry import grid_points
from psfprep.numerics.grids import within
from psfprep.numerics.masks import object_mask
from psfprep.numerics.sampling import sample

SAMPLES_ACROSS = 32  # of a slice
STIFFNESS = 0.01  # which continues the gain over slices that hold little of the object
UNEVEN = (0.02, 0.04)  # RMS of the gains, between which they come to be believed
WIDEST = 3.0  # by which a gain's logarithm may differ from the mean


class Gains(NamedTuple):
    """Of one volume. Arrays are (slices,)."""

    logarithms: Array  # with a mean of zero
    weights: Array

    @property
    def unevenness(self) -> float:
        return float(np.sqrt(self.weights @ self.logarithms**2 / (self.weights.sum() + TINY)))

    @property
    def share(self) -> float:
        """Of them that is believed."""
        return float(np.interp(self.unevenness, UNEVEN, (0, 1)))


class SliceGains:
    def __init__(self, reference: Array, axis: int) -> None:
        self.across = tuple(each for each in range(3) if each != axis)
        self.steps = [1 if each == axis else max(n // SAMPLES_ACROSS, 1) for each, n in enumerate(reference.shape)]
        self.sampled = tuple(slice(None, None, step) for step in self.steps)
        self.reference, self.mask = reference, object_mask(reference).astype(np.float32)
        self.at_rest = self._profile(reference[self.sampled], self.mask[self.sampled])
        bends = np.diff(np.eye(reference.shape[axis]), 2, axis=0)
        self.roughness = STIFFNESS * bends.T @ bends + TINY * np.eye(reference.shape[axis])

    def _levels(self, values: Array, mask: Array) -> Array:
        """(slices,): a mean weighted by the signal itself, which hardly changes as the head leaves the mask."""
        values = np.abs(values, dtype=np.float64) * mask
        return np.asarray(np.sum(values**2, self.across) / np.maximum(values.sum(self.across), np.finfo(float).tiny))

    def _profile(self, reference: Array, mask: Array) -> tuple[Array, Array, Array]:
        """The `mask` of the samples, and each slice's level and weight."""
        areas = mask.sum(self.across, dtype=np.float64)
        return mask, self._levels(reference, mask), (areas / max(areas.max(), 1)) ** 2

    def _moved(self, move: Array) -> tuple[Array, Array, Array]:
        points = grid_points(self.at_rest[0].shape, np.linalg.inv(move) * [*self.steps, 1])
        mask = (sample(self.mask, points) > 0.5) & within(points, self.mask.shape)
        return self._profile(sample(self.reference, points), mask)

    def of(self, volume: Array, move: Array | None = None) -> Gains:
        """`move` (4, 4) carries the reference's indices to the volume's."""
        mask, expected, weights = self.at_rest if move is None else self._moved(move)
        levels = self._levels(volume[self.sampled], mask)
        known = (levels > 0) & (expected > 0)
        logarithms, weights = np.log(np.where(known, levels, 1) / np.where(known, expected, 1)), weights * known
        return Gains(logarithms - weights @ logarithms / (weights.sum() + TINY), weights)

    def levelled(self, volume: Array, gains: Gains) -> Array:
        """With the reference's course of brightness across the slices."""
        if not gains.share:
            return volume
        believed = gains.weights * gains.logarithms * gains.share
        smooth = np.linalg.solve(np.diag(gains.weights) + self.roughness, believed).clip(-WIDEST, WIDEST)
        return np.asarray(volume * np.expand_dims(np.exp(-smooth, dtype=np.float32), self.across))
