"""Whether a run and an anatomy show the same head, by the brain's fine structure (after Glen et al. 2020).

Any two brains agree in the large. The anatomy's mirror image shows how far: it is a stranger of the same size and
contrast. A brain that is all but symmetric has no such stranger, and is known by how sharply it fits.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psfprep.model.evidence import Head, Identity, Witness
from psfprep.numerics.arrays import TINY, Array
from psfprep.registration.correction import Correction
from psfprep.registration.curve import by_region, scale_curve
from psfprep.registration.patches import ENCODING, NARROW, Patches
from psfprep.registration.search import Fit

SLIDE = 0.12  # of the object's radius
REGION = 2  # patches along each axis that count as one
CLEARLY, SURE = 1.35, 3.0  # times the other's score, and deviations: real strangers reached 1.2, and own heads 2.2
# The share of its score that a slide takes. Real strangers reached 0.76, and own heads at least 0.87, with voxels up to
# the share of the radius. Less will do for a mirror image that also fits clearly better.
SHARP, SHARP_MIRROR, LARGEST_VOXEL = 0.82, 0.76, 0.075
# A stranger beats a mirror image whose search has stuck. Such a one had 0.5, and own heads with coarse voxels 0.74.
LEAST_SHARP = 0.65


class Identified(NamedTuple):
    pose: Array  # (4, 4), from the anatomy's world to that of the run as its field corrects it
    identity: Identity


def _sharpness(patches: Patches, fit: Fit) -> float:
    steps = SLIDE * patches.moves.radius * np.diag(1 / patches.sizes)[[patches.across, ENCODING]]
    slid = np.mean([patches.scores(fit.pose, way * step).sum() for step in steps for way in (-1, 1)])
    return float(1 - slid / (fit.score.detail.sum() + TINY))


def _is_better(first: Array, second: Array, places: Array) -> bool:
    """For two witnesses' scores in the patches at `places`."""
    gains = by_region(places // REGION, first - second)
    return bool(first.sum() > CLEARLY * second.sum() and gains.sum() > SURE * np.sqrt(gains.size) * gains.std())


def _identity(correction: Correction, own: Patches, fit: Fit) -> Identity:
    """`own` are the patches against the anatomy, which have this `fit` at their present scale."""
    witness, mirrored = own.witness, None
    if witness.reflection is not None:
        mirrored = correction.patches(replace(witness, pose=fit.pose @ witness.pose @ witness.reflection), NARROW)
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


def identified(correction: Correction, witness: Witness, at_any_scale: bool = False) -> Identified | None:
    """Return the exact pose of an anatomy that is roughly in place, and whose head it is; None if they hardly overlap.

    A field of the wrong sign or size hides the likeness. With `at_any_scale`, it is then sought at the scale of the
    field that fits best.
    """
    if (patches := correction.patches(witness, NARROW) or correction.patches(witness)) is None:
        return None
    fit = patches.fit(1.0)
    identity = _identity(correction, patches, fit)
    if at_any_scale and identity.head is not Head.SAME and not correction.run.readout.centre_out:
        curve = scale_curve(patches, fit)
        patches.set_scale(curve.top)
        fit, identity = curve.fits[1], _identity(correction, patches, curve.fits[curve.top])
    return Identified(fit.pose @ witness.pose, identity)


def whose_head(correction: Correction, witness: Witness) -> Head:
    """Return whose head an anatomy shows, with the field as it is."""
    found = identified(correction, witness)
    return found.identity.head if found else Head.UNKNOWN
