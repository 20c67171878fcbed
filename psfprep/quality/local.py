"""How far each part of a corrected run lies off an independent image, and how sure that is.

A single patch says little. A Gaussian process (Rasmussen and Williams 2006) joins their slides:

    misalignment(x) = (scale - 1) * applied shift(x) + a shim's terms(x) + something smooth(x)

The map allows for a large smooth part, so that an error in one region keeps its height. The figures for the whole
brain take the size of that part from the data, by the marginal likelihood, so that noise does not pass for error.
"""

from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from psfprep.model.diffusion import Quadratics
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.grids import resized_affine
from psfprep.numerics.sampling import sample
from psfprep.quality.slides import SAMPLES, Slides
from psfprep.registration.field_terms import Fitted, fit_terms
from psfprep.registration.patches import ENCODING, Patches

# Lengths are shares of the object's radius, which is about 65 mm for a brain. These are standard deviations:
UNIFORM = 0.1  # of a shift of the whole image, which cannot be told from the other image's pose
SHIM = 0.025  # of each of a shim's terms
FOR_MAP = 0.035  # of the smooth part
FOR_BRAIN = (0.003, 0.007, 0.016, 0.035)  # the same, of which the likeliest is taken
OWN = 0.006  # of what a patch shares with no other
SCALE = 1.0  # of the scale, which has no unit

SMOOTHNESS = 0.22  # the width of the smooth part's Gaussian kernel
WINDOWS = (0.04, 0.03, 0.025)  # round the last estimate, within which a patch's peak is sought
OUTLIER = 2.5  # deviations from that estimate, at which a patch's weight is halved


class Posterior(NamedTuple):
    """In mm, at each patch or point: where the signal lies, less where it belongs."""

    mean: Array
    deviation: Array


class Whole(NamedTuple):
    """The fit for the whole brain."""

    scale: float
    scale_deviation: float
    rest: Posterior  # what the scale does not explain
    shim: Array  # (patches,): the part of that rest which a shim's terms explain


class _Solved:
    """A Gaussian process with the covariance `prior` (P, P), given values that were `seen` (P,) under `noise` (P,)."""

    def __init__(self, prior: Array, seen: Array, noise: Array) -> None:
        self.factor = scipy.linalg.cholesky(prior + np.diag(noise), lower=True, overwrite_a=True, check_finite=False)
        self.pull = scipy.linalg.cho_solve((self.factor, True), seen, check_finite=False)
        self.log_likelihood = float(-seen @ self.pull / 2 - np.log(np.diag(self.factor)).sum())

    def of(self, covariance: Array, variance: Array | float) -> Posterior:
        """Return what is then known of N quantities with this `covariance` (N, P) with the values, and `variance`."""
        explained = scipy.linalg.solve_triangular(self.factor, covariance.T, lower=True, check_finite=False)
        return Posterior(covariance @ self.pull, np.sqrt(np.maximum(variance - np.sum(explained**2, 0), 0)))


class LocalFit:
    """The slides of a comparison's `patches` along phase encoding, or `across` it, and the process that joins them.

    `patches` and `pose` are at the scale of the field that fits best, and have been through `with_shim`, which gave
    the mm (patches,) by which they are `displaced` already.
    """

    def __init__(self, patches: Patches, pose: Array, displaced: Array, across: bool = False) -> None:
        self.patches, radius = patches, patches.moves.radius
        centres = patches.mean_of(patches.world)
        distances = np.sum([(each[:, None] - each) ** 2 for each in centres / radius], 0)
        terms = radius * Quadratics(patches.moves.centre, radius).at(centres)[1:]
        self.applied = _millimetres(patches, patches.field - patches.mean_field) * (not across)
        self._of_shim = terms.T @ terms
        self._of_smooth = radius**2 * np.exp(-distances / (2 * SMOOTHNESS**2))
        self._of_others = (UNIFORM * radius) ** 2 + SCALE**2 * np.outer(self.applied, self.applied)

        slides = Slides(patches, pose, patches.across if across else ENCODING)
        self._for_map = FOR_MAP**2 * self._of_smooth + SHIM**2 * self._of_shim + self._of_others
        # Against the other polarity both images are displaced, and an error of the field shows more than once.
        gain = 1.0 if across else patches.sensitivity
        estimate = (slides.voted(distances) + displaced) / gain
        for width in WINDOWS:
            slid, variance = slides.near(gain * estimate - displaced, width * radius)
            self._seen = (slid + displaced) / gain
            self._noise = (variance + (OWN * radius) ** 2) / gain**2 + ((self._seen - estimate) / OUTLIER) ** 2
            self._solved = _Solved(self._for_map, self._seen, self._noise)
            estimate = self._for_map @ self._solved.pull

    @cached_property
    def map(self) -> Posterior:
        """Of the run as it was corrected. What all places share is left out."""
        weights = 1 / self._noise / np.sum(1 / self._noise)
        found = self._solved.of(self._for_map, np.diag(self._for_map))
        mean = found.mean + (self.patches.scale - 1) * self.applied
        return Posterior(mean - weights @ mean, found.deviation)

    @cached_property
    def whole(self) -> Whole:
        shape = self._of_smooth + self._of_shim / 4  # a smooth part of size 1, with a shim of half that size
        fits = {size: _Solved(size**2 * shape + self._of_others, self._seen, self._noise) for size in FOR_BRAIN}
        size, fit = max(fits.items(), key=lambda item: item[1].log_likelihood)
        change, deviation = (float(each[0]) for each in fit.of(SCALE**2 * self.applied[None], SCALE**2))
        centred = size**2 * (shape - shape.mean(0))
        rest = fit.of(centred, np.diag(centred) - centred.mean(1))
        terms = Quadratics(self.patches.moves.centre, self.patches.moves.radius).at(self.patches.world.mean(2)).T
        return Whole(self.patches.scale + change, deviation, rest, terms @ np.linalg.lstsq(terms, rest.mean)[0])

    def at(self, values: Array, world: Array, beyond: float | None = None) -> Array:
        """Return `values` (patches,) at points (3, M). Where no patch lies, they are `beyond`, or the nearest's."""
        patches, run = self.patches, self.patches.run
        lattice = np.full(patches.lattice, np.nan, np.float32)
        lattice[tuple(patches.places.T)] = values
        index = geometry.transform(np.linalg.inv(resized_affine(run.affine, run.data.shape, patches.lattice)), world)
        if beyond is not None:
            return sample(np.nan_to_num(lattice, nan=beyond), index)
        nearest = scipy.ndimage.distance_transform_edt(np.isnan(lattice), return_distances=False, return_indices=True)
        return sample(lattice[tuple(nearest)], index, "cubic")  # lines between the patches would cut a peak off


def _millimetres(patches: Patches, hertz: Array) -> Array:
    """Return each patch's mean shift (patches,) by a field (patches, points)."""
    return np.asarray(patches.mean_of(hertz) * patches.run.readout.voxels_per_hz * patches.sizes[ENCODING])


def with_shim(patches: Patches, pose: Array) -> tuple[Patches, Array, Array]:
    """Return the patches displaced by the shim that fits best, their pose (4, 4), and those mm (patches,).

    A rigid pose alone would take half of a shear for a rotation, and so hide it.
    """
    radius, shimmed = patches.moves.radius, copy(patches)
    if not patches.run.readout.voxels_per_hz:  # no shim distorts such an image
        return shimmed, pose, np.zeros(len(patches.places))
    hertz = np.float32(SHIM * radius / patches.sizes[ENCODING] / patches.run.readout.voxels_per_hz)
    quadratics = Quadratics(patches.moves.centre, radius)
    belief = min(SAMPLES / patches.voxels_per_patch, 1)
    start = Fitted(np.zeros(len(quadratics.at(patches.world[:, 0])) - 1), [pose])
    (pose,) = fit_terms([shimmed], [belief], lambda world: hertz * quadratics.at(world)[1:], start).poses
    shimmed.hold_contrast(pose)
    shimmed.judge_flatness_locally(pose)
    return shimmed, pose, patches.mean_of(shimmed.shift - patches.shift) * patches.sizes[ENCODING]
