"""A corrected run's signal over time, at a sample of the object's voxels."""

import numpy as np

from psfprep.numerics.arrays import TINY, Array

VOXELS = 3000
MODE = 1000  # the median signal, to which DVARS is scaled
IQR_PER_DEVIATION, MAD_PER_DEVIATION = 1.349, 0.6745
EARLY = 50  # volumes, whose median is the steady state
UNSETTLED, LEAST_UNSETTLED = 3.5, 0.01  # robust deviations, and a share of the signal


class Signals:
    def __init__(self, mask: Array, count: int) -> None:
        voxels = np.argwhere(mask if mask.any() else ~mask)
        self.voxels = tuple(voxels[:: len(voxels) // VOXELS + 1].T)
        self.mask = np.asfortranarray(mask if mask.any() else ~mask, np.float32).ravel("F")
        self.mask /= self.mask.sum()
        self.values = np.zeros((count, self.voxels[0].size), np.float32)
        self.means = np.zeros(count)

    def add(self, index: int, volume: Array) -> None:
        volume = np.abs(volume) if np.iscomplexobj(volume) else volume
        self.values[index] = np.nan_to_num(volume[self.voxels])
        self.means[index] = np.nan_to_num(volume.ravel("F") @ self.mask)

    @property
    def unsettled(self) -> int:
        """How many volumes at the start have not reached the steady state."""
        early = self.means[:EARLY]
        distance = np.abs(early - np.median(early))
        least = max(UNSETTLED * np.median(distance) / MAD_PER_DEVIATION, LEAST_UNSETTLED * abs(np.median(early)))
        return int(np.argmin(distance > least))

    def dvars(self) -> tuple[Array, Array]:
        """Each (T - 1,): the RMS change from one volume to the next, and that over its expected size (Nichols 2017)."""
        values = self.values * np.float32(MODE / (abs(np.median(self.values)) or MODE))
        changes = np.sqrt(np.mean(np.diff(values, axis=0) ** 2, 1))
        deviations = np.subtract(*np.percentile(values, (75, 25), 0)) / IQR_PER_DEVIATION
        values -= values.mean(0)
        likeness = np.sum(values[1:] * values[:-1], 0) / (np.sum(values**2, 0) + TINY)
        return changes, changes / (np.mean(deviations * np.sqrt(2 * (1 - likeness))) + TINY)
