"""How well each patch of a run fits an independent image that is slid along one of the run's axes.

The image is slid, and not the run. The run's points thus stay inside its brain, and its bright rim of fluid is
seldom taken for the scalp or the marrow that a T1w image shows a few millimetres further out.
"""

import numpy as np
import scipy

from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.kernels import through_knots
from psfprep.registration.patches import Patches

# Lengths are shares of the object's radius: the RMS distance from its centre, which is about 65 mm for a brain.
REACH = 0.2  # of the furthest slide
TRIED, INTERPOLATED = 17, 81  # slides
# The independent samples in a patch: a cube of three voxels has no more. A larger patch of finer voxels has no more
# either, since two contrasts share only their coarser structure.
SAMPLES = 27
CHANCE = 0.15  # nats in a sample, which is a correlation of 0.5. A weaker fit is often chance, and counts for less
POOLING = 0.2  # the width over which neighbours vote on a patch's first slide
RELUCTANCE, RELUCTANT_FROM = 0.4, 0.05  # the share of their votes that a slide loses, from about this length on


class Slides:
    """The log-likelihood of each slide of each of the `patches`, which lie at a `pose`, along the run's `axis`.

    A slide is where the run's signal lies, less where the other image has it, in mm.
    """

    def __init__(self, patches: Patches, pose: Array, axis: int) -> None:
        self.radius = patches.moves.radius
        tried, self.lengths = (np.linspace(-REACH, REACH, count) * self.radius for count in (TRIED, INTERPOLATED))
        scores = patches.slid_scores(pose, axis, tried) / (patches.counts + TINY)
        scores *= scores / (scores + CHANCE)
        samples = min(patches.voxels_per_patch, SAMPLES) * patches.counts
        self.likelihoods = samples * (through_knots(tried, self.lengths) @ scores)  # (slides, patches)

    def voted(self, squared_distances: Array) -> Array:
        """Return each patch's best slide (patches,), by its own and its neighbours' likelihoods.

        The `squared_distances` (patches, patches) between them are in radii.
        """
        votes = self.likelihoods @ np.exp(-squared_distances / (2 * POOLING**2))
        lost = RELUCTANCE * (1 - np.exp(-((self.lengths / (RELUCTANT_FROM * self.radius)) ** 2) / 2))
        return np.asarray(self.lengths[np.argmax(votes.T * (1 - lost), 1)])

    def near(self, centres: Array, width: float) -> tuple[Array, Array]:
        """Return the mean and the variance (patches,) of the Gaussian that each likelihood resembles.

        It is looked at in a window of this `width` in mm, round the slides `centres` (patches,).
        """
        offsets = self.lengths[:, None] - centres
        weights = scipy.special.softmax(self.likelihoods - offsets**2 / (2 * width**2), 0)
        mean = np.sum(weights * offsets, 0)
        variance = np.sum(weights * (offsets - mean) ** 2, 0) + (self.lengths[1] - self.lengths[0]) ** 2 / 12
        # A likelihood that only slopes has its peak taken two windows off.
        precision = np.maximum(1 / variance - 1 / width**2, np.abs(mean) / variance / (2 * width) + TINY)
        return centres + mean / variance / precision, 1 / precision
