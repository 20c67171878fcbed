"""Where a run lies off a witness along phase encoding, and how much of that follows the field.

Each patch is slid, and says little on its own. A Gaussian process joins them: the misalignment is a share of the
applied shift, plus a shim's terms, plus something smooth. The last two are what a real scan has besides, from a stale
reference or from gradients that only the anatomy was corrected for. Left out, they would pass for a wrong scale.
"""

from typing import NamedTuple

import numpy as np
import scipy

from psfprep.model.diffusion import Quadratics
from psfprep.model.scan import Scan
from psfprep.numerics.arrays import TINY, Array, weighted_median
from psfprep.numerics.grids import regrid, resized_affine
from psfprep.numerics.kernels import through_knots
from psfprep.registration.patches import ENCODING, Patches


class Model(NamedTuple):
    deviation: float  # of the smooth part
    width: float
    independent: float  # samples a voxel, which say how far a patch is believed


# Lengths are shares of the object's radius, which is about 60 mm for a head.
REACH, SLIDES, FINE_SLIDES = 0.14, 13, 61
SHIM, OWN = 0.025, 0.008  # deviations: of each of a shim's terms, and of what a patch shares with no other
FOR_SCALE, FOR_MAP = Model(0.015, 0.35, 0.3), Model(0.04, 0.19, 0.9)
SCALE_DEVIATION = 1.0
POOLING, RELUCTANCE = 0.2, 0.2  # of the first estimate: its width, and the share of its score that the last slide loses
WINDOWS = (0.04, 0.03, 0.025)  # round the last estimate, within which a patch's peak is sought
OUTLIER = 2.5  # deviations, at which a patch's weight is halved
AT_SURFACE = 0.06  # what a patch there shares with no other
KNOWN = 0.022  # the deviation under which a place is judged


class _Fit(NamedTuple):
    misalignment: Array  # (patches,) mm: where the signal lies, less where it belongs
    deviation: Array
    scale_change: float
    scale_deviation: float


class Slides:
    """The `patches` at their present scale and at a `pose`, each slid along phase encoding."""

    def __init__(self, patches: Patches, pose: Array) -> None:
        self.patches, self.scale = patches, patches.scale
        self.radius = radius = patches.moves.radius
        coarse, self.slides = (np.linspace(-REACH, REACH, count) * radius for count in (SLIDES, FINE_SLIDES))
        step = np.eye(3)[ENCODING] / patches.sizes[ENCODING]
        scores = np.array([patches.scores(pose, step * each) for each in coarse])
        voxels = np.prod(patches.cell / np.maximum(patches.sizes, patches.voxel))
        self.likelihoods = voxels * through_knots(coarse, self.slides) @ scores  # as logarithms

        centres = patches.world.mean(2)
        self.distances = sum((each[:, None] - each) ** 2 for each in centres.astype("f4")) / np.float32(radius**2)
        self.terms = Quadratics(patches.moves.centre, radius).at(centres)
        hertz = np.average(patches.field - patches.mean_field, 1, patches.weights + TINY)
        self.applied = hertz * patches.run.readout.voxels_per_hz * patches.sizes[ENCODING]

    def _first_estimate(self) -> Array:
        pooled = self.likelihoods @ np.exp(-self.distances / (2 * POOLING**2))
        return np.asarray(self.slides[np.argmax(pooled.T * (1 - RELUCTANCE * (self.slides / self.slides[-1]) ** 2), 1)])

    def _near(self, centres: Array, width: float, independent: float) -> tuple[Array, Array]:
        """The mean and the variance of the Gaussian that each patch's likelihood is like, near its centre."""
        offsets = self.slides[:, None] - centres
        weights = scipy.special.softmax(independent * self.likelihoods - offsets**2 / (2 * width**2), 0)
        mean = np.sum(weights * offsets, 0)
        variance = np.sum(weights * (offsets - mean) ** 2, 0) + (self.slides[1] - self.slides[0]) ** 2 / 12
        # A likelihood that only slopes has its peak taken two windows off.
        precision = np.maximum(1 / variance - 1 / width**2, np.abs(mean) / variance / (2 * width) + TINY)
        return centres + mean / variance / precision, 1 / precision

    def _fit(self, model: Model, doubt: Array | float = 0.0) -> _Fit:
        nearby = model.deviation**2 * np.exp(-self.distances / (2 * model.width**2))
        prior = self.radius**2 * (SHIM**2 * self.terms.T @ self.terms + nearby)
        with_scale = SCALE_DEVIATION**2 * self.applied
        prior = prior + np.outer(with_scale, self.applied)
        estimate = self._first_estimate()
        for width in WINDOWS:
            seen, noise = self._near(estimate, width * self.radius, model.independent)
            noise += ((OWN + doubt) * self.radius) ** 2 + ((seen - estimate) / OUTLIER) ** 2
            covariance = prior.copy()
            covariance[np.diag_indices_from(prior)] += noise
            factor = scipy.linalg.cho_factor(covariance.T, lower=True, overwrite_a=True, check_finite=False)[0]
            pull = scipy.linalg.cho_solve((factor, True), seen, check_finite=False)
            estimate = prior @ pull
        wanted = np.vstack([prior, with_scale]).T
        explained = scipy.linalg.solve_triangular(factor, wanted, lower=True, overwrite_b=True, check_finite=False)
        deviations = np.sqrt(np.maximum(np.append(np.diag(prior), SCALE_DEVIATION**2) - np.sum(explained**2, 0), 0))
        return _Fit(estimate, deviations[:-1], float(with_scale @ pull), float(deviations[-1]))

    def best_scale(self) -> tuple[float, float]:
        """With its deviation."""
        fit = self._fit(FOR_SCALE)
        return self.scale + fit.scale_change, fit.scale_deviation

    def misalignment(self, grid: Scan) -> Array:
        """Of the run as it was corrected: mm along the `grid`'s own axis of phase encoding. NaN cannot be judged.

        What all places share is left out, since it cannot be told from the witness's pose.
        """
        patches = self.patches
        fit = self._fit(FOR_MAP, AT_SURFACE * (1 - patches.inwardness) ** 2)
        left = fit.misalignment + (self.scale - 1) * self.applied
        left -= weighted_median(left, 1 / (fit.deviation**2 + TINY))
        values, known, absent = np.zeros(patches.lattice), np.zeros(patches.lattice), np.ones(patches.lattice, bool)
        at = tuple(patches.places.T)
        values[at], known[at], absent[at] = left, fit.deviation < KNOWN * self.radius, False
        nearest = scipy.ndimage.distance_transform_edt(absent, return_distances=False, return_indices=True)
        run = patches.run
        onto_grid = resized_affine(run.affine, run.data.shape, patches.lattice), grid.data.shape, grid.affine
        # Lines between the patches' middles would cut a peak off.
        values, known = regrid(values[tuple(nearest)], *onto_grid, "cubic"), regrid(known, *onto_grid, "linear")
        way = np.sign(run.affine[:3, ENCODING] @ grid.affine[:3, grid.readout.axis])
        return np.where(known > 0.5, way * values, np.nan).astype(np.float32)
