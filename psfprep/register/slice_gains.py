"""The brightness of each slice against a reference volume's.

After an inversion or a saturation, each slice of a 2D scan has recovered for another time. Blurred as it stands, such a
volume would seem to have moved towards its brighter slices.
"""

import numpy as np

from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.masks import object_mask

SAMPLES_ACROSS = 32  # of a slice
STIFFNESS = 0.01  # which continues the gain over slices that hold little of the object
UNEVEN = (0.02, 0.04)  # RMS of the gains: a move of the head gives less than the first
WIDEST = 3.0  # by which a gain's logarithm may differ from the mean


class SliceGains:
    def __init__(self, reference: Array, axis: int) -> None:
        self.across = tuple(each for each in range(3) if each != axis)
        steps = (1 if each == axis else max(n // SAMPLES_ACROSS, 1) for each, n in enumerate(reference.shape))
        self.sampled = tuple(slice(None, None, step) for step in steps)
        self.mask = object_mask(reference)[self.sampled]
        self.levels = self._levels(reference)
        areas = self.mask.sum(self.across)
        self.weights = (areas / max(areas.max(), 1)) ** 2
        bends = np.diff(np.eye(areas.size), 2, axis=0)
        self.roughness = STIFFNESS * bends.T @ bends + TINY * np.eye(areas.size)

    def _levels(self, volume: Array) -> Array:
        """(slices,): a mean weighted by the signal itself, which hardly changes as the head leaves the mask."""
        values = np.abs(volume[self.sampled], dtype=np.float64) * self.mask
        return np.asarray(np.sum(values**2, self.across) / np.maximum(values.sum(self.across), np.finfo(float).tiny))

    def levelled(self, volume: Array) -> Array:
        """With the reference's course of brightness across the slices."""
        levels = self._levels(volume)
        known = (levels > 0) & (self.levels > 0)
        if not known.any():
            return volume
        ratios = np.log(np.where(known, levels, 1) / np.where(known, self.levels, 1))
        weights = self.weights * known
        ratios -= weights @ ratios / (weights.sum() + TINY)
        ratios *= np.interp(np.sqrt(weights @ ratios**2 / (weights.sum() + TINY)), UNEVEN, (0, 1))
        if not ratios.any():
            return volume
        smooth = np.linalg.solve(np.diag(weights) + self.roughness, weights * ratios).clip(-WIDEST, WIDEST)
        return np.asarray(volume * np.expand_dims(np.exp(-smooth, dtype=np.float32), self.across))
