"""Whether a run and an anatomy show the same head, by the brain's fine structure (after Glen et al. 2020).

Any two brains agree in the large. The anatomy's mirror image shows how far: it is a stranger of the same size and
contrast. A brain that is all but symmetric has no such stranger, and is known by how sharply it fits.
"""

from typing import NamedTuple

import numpy as np

from psfprep.model.evidence import Head
from psfprep.numerics.arrays import TINY, Array
from psfprep.registration.curve import by_region
from psfprep.registration.patches import ENCODING, Patches
from psfprep.registration.search import Fit

SLIDE = 0.12  # of the object's radius
REGION = 2  # patches along each axis that count as one
CLEARLY, SURE = 1.35, 3.0  # times the other's score, and deviations: real strangers reached 1.2, and own heads 2.2
# The share of its score that a slide takes. Real strangers reached 0.76, and own heads at least 0.87, with voxels up to
# the share of the radius. Less will do for a mirror image that also fits clearly better.
SHARP, SHARP_MIRROR, LARGEST_VOXEL = 0.82, 0.76, 0.075
# A stranger beats a mirror image whose search has stuck. Such a one had 0.5, and own heads with coarse voxels 0.74.
LEAST_SHARP = 0.65


class Identity(NamedTuple):
    head: Head
    likeness: float  # the correlation that would give its score in every patch
    mirror_likeness: float


def _sharpness(patches: Patches, fit: Fit) -> float:
    steps = SLIDE * patches.moves.radius * np.diag(1 / patches.sizes)[[patches.across, ENCODING]]
    slid = np.mean([patches.scores(fit.pose, way * step).sum() for step in steps for way in (-1, 1)])
    return float(1 - slid / (fit.score.detail.sum() + TINY))


def _is_better(first: Array, second: Array, places: Array) -> bool:
    """For two witnesses' scores in the patches at `places`."""
    gains = by_region(places // REGION, first - second)
    return bool(first.sum() > CLEARLY * second.sum() and gains.sum() > SURE * np.sqrt(gains.size) * gains.std())


def identity(own: Patches, fit: Fit, mirrored: Patches | None) -> Identity:
    """`own` are at their best scale, where they have this `fit`. `mirrored` are the same against the mirror image."""
    sharpness = _sharpness(own, fit)
    is_sharp = own.voxel < LARGEST_VOXEL * own.moves.radius and sharpness > SHARP
    if mirrored is None:
        return Identity(Head.SAME if is_sharp else Head.UNKNOWN, own.agreement(fit), 0.0)
    scale, other = min(((each, mirrored.fit(each)) for each in {own.scale, 1.0}), key=lambda pair: pair[1].score.cost)
    mirrored.set_scale(scale)
    # Where only one of the two is in view, neither counts.
    both = np.minimum(own.counts, mirrored.counts)
    scores = [each.score.detail * both / (patches.counts + TINY) for each, patches in ((fit, own), (other, mirrored))]
    if _is_better(scores[1], scores[0], own.places):
        head = Head.MIRRORED if _sharpness(mirrored, other) > SHARP_MIRROR else Head.UNKNOWN
    else:
        beats_mirror = sharpness > LEAST_SHARP and _is_better(scores[0], scores[1], own.places)
        head = Head.SAME if is_sharp or beats_mirror else Head.UNKNOWN
    return Identity(head, own.agreement(fit), mirrored.agreement(other))
