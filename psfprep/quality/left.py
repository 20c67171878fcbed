"""What is left of a run's distortion, by one comparison: over the whole brain, and in its worst region."""

from dataclasses import replace

import numpy as np

from psfprep.model.evidence import Evidence, Region
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.sampling import sample
from psfprep.quality import limits
from psfprep.quality.local import LocalFit
from psfprep.registration.patches import ENCODING, Patches

POINTS = 20_000  # of the brain, over which the figures are taken
# The share of the applied shift's detail, finer than a patch, that is taken to be wrong. No image shows that detail,
# which lies where the field is steepest, and so is measured worst.
UNSEEN = 0.5


def _rms(values: Array | float) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def misalignment_across(patches: Patches, pose: Array) -> float:
    """Return the RMS mm by which two images differ at right angles to phase encoding, which no field causes.

    The `patches` and their `pose` have been through `with_shim`.
    """
    return round(_rms(LocalFit(patches, pose, np.zeros(len(patches.places)), across=True).whole.rest.mean), 2)


class Left:
    """A `fit`'s findings at points of the `brain`, a mask on the grid of its run, whose `field` is in Hz."""

    def __init__(self, fit: LocalFit, field: Array, brain: Array) -> None:
        self.fit, run = fit, fit.patches.run
        self.world = geometry.points_in(brain, run.affine, POINTS)
        self.millilitres = float(brain.sum() * abs(np.linalg.det(run.affine)) / 1000)
        hertz = sample(field, geometry.transform(np.linalg.inv(run.affine), self.world)) - fit.patches.mean_field
        self.applied = hertz * run.readout.voxels_per_hz * fit.patches.sizes[ENCODING]

    def _judged(self, world: Array) -> Array:
        is_known = self.fit.map.deviation < limits.KNOWN_RADII * self.fit.patches.moves.radius
        return np.asarray(self.fit.at(is_known, world, beyond=0) > 0.5)

    def _worst_region(self, judged: Array) -> Region | None:
        if not judged.any():
            return None
        patches, world = self.fit.patches, self.world[:, judged]
        sizes, deviations = (np.abs(self.fit.at(each, world)) for each in self.fit.map)
        surely = sizes - limits.TO_AGREE * deviations
        far = max(limits.FAR_VOXELS * patches.voxel, limits.FAR_RADII * patches.moves.radius)
        share, worst = np.sum(surely > far) / judged.size, int(np.argmax(surely))
        return Region(
            misalignment=round(float(sizes[worst]), 2),
            uncertainty=round(float(deviations[worst]), 2),
            place=tuple(world[:, worst].astype(float).round(1).tolist()),
            limit=round(far, 2),
            share=round(float(share), 4),
            volume=float(f"{share * self.millilitres:.3g}"),
        )

    def noted_in(self, evidence: Evidence) -> Evidence:
        """Return the evidence with its misalignments, in mm RMS over the brain and apart from a uniform shift."""
        fit, whole, judged = self.fit, self.fit.whole, self._judged(self.world)
        rest = fit.at(whole.rest.mean, self.world)
        left = (whole.scale - 1) * self.applied + rest
        unseen = UNSEEN * np.std(self.applied - fit.at(fit.applied, self.world))
        doubt = np.linalg.norm([_rms(whole.rest.deviation), whole.scale_deviation * np.std(self.applied), unseen])
        broad = (whole.scale - 1) * fit.applied + whole.shim
        return replace(
            evidence,
            misalignment_before=round(float(np.std(self.applied + left)), 2),
            misalignment_after=round(float(np.hypot(np.std(left), doubt)), 2),
            misalignment_uncertainty=round(float(doubt), 2),
            misalignment_broad=round(float(np.std(broad)), 2),
            misalignment_at_best_scale=round(float(np.std(rest)), 2),
            judged_share=round(float(judged.mean()), 2),
            worst_region=self._worst_region(judged),
        )

    def map(self, grid: Scan, mask: Array) -> Array:
        """Return the mm (i, j, k) that are left in a `mask`, along the `grid`'s own axis. NaN cannot be judged.

        A value is shrunk the more, the less it stands out from its uncertainty, so that noise does not look like error.
        """
        world = geometry.transform(grid.affine, np.argwhere(mask).T)
        way = np.sign(self.fit.patches.run.affine[:3, ENCODING] @ grid.affine[:3, grid.readout.axis])
        found = np.full(mask.shape, np.nan, np.float32)
        mean, deviation = self.fit.map
        shrunk = mean**3 / (mean**2 + (limits.TO_AGREE * deviation) ** 2 + TINY)
        found[mask] = np.where(self._judged(world), way * self.fit.at(shrunk, world), np.nan)
        return found
