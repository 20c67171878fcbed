"""Finding where a witness lies in a run."""

from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from psfprep.anatomy.brain import crown
from psfprep.anatomy.epi_brain import epi_brain
from psfprep.anatomy.upright import Upright
from psfprep.model.evidence import Witness
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.geometry import points_in
from psfprep.registration.alignment import Registration, from_afar, undistorted
from psfprep.registration.correction import Correction
from psfprep.registration.match import match

GOOD_ANATOMY_MATCH = 0.87  # the anatomy is compared inside the brain alone, where matches are sharper
MOST_FITS = 3
BY_AGREEMENT = attrgetter("agreement")


def anatomy_witness(image: Array, affine: Array, upright: Upright | None = None, brain: Array | None = None) -> Witness:
    """Return a T1w or T2w image, where its header puts it, as a registration to EPI is to see it.

    With its `upright` pose and its `brain` mask, it can be found however wrong that header is.
    """
    return Witness(
        image,
        affine,
        np.eye(4),
        reflection=upright.reflection if upright else None,
        upright=upright.pose if upright else None,
        brain=brain,
        has_one_contrast=True,
        differs_at_surface=True,
        good_match=GOOD_ANATOMY_MATCH,
    )


def _starts(correction: Correction, witness: Witness) -> Iterator[Array]:
    """Yield poses, the cheapest first. The later ones take nothing from the header, which may be of another day."""
    yield witness.pose
    # By mutual information within the corrected run's object, so that the neck and the face do not count.
    run = correction.standard
    fixed = undistorted(run.corrected, run.run.affine)
    whole = Scan(witness.image, witness.affine, run.run.readout)  # with no field, any readout will do
    upright = np.eye(4) if witness.upright is None else witness.upright
    if witness.brain is not None and witness.brain.any():
        brain = epi_brain(run.corrected, run.run.affine)
        fixed_brain, moving = undistorted(run.corrected * brain, run.run.affine), whole.data * witness.brain
        middles = points_in(brain, run.run.affine).mean(1), points_in(witness.brain, upright @ witness.affine).mean(1)
        start = geometry.translation(middles[0] - middles[1]) @ upright
        yield np.linalg.inv(from_afar(fixed_brain, replace(whole, data=moving), np.linalg.inv(start)).best)
    yield np.linalg.inv(Registration(fixed, whole, np.linalg.inv(witness.pose)).best)
    offset = crown(correction.corrected, correction.run.affine)[0] - crown(witness.image, upright @ witness.affine)[0]
    yield np.linalg.inv(from_afar(fixed, whole, np.linalg.inv(geometry.translation(offset) @ upright)).best)


class _Placed(NamedTuple):
    pose: Array
    agreement: float = 0.0
    is_good: bool = False


def _settled(correction: Correction, witness: Witness, pose: Array) -> _Placed:
    """Patches reach only a few voxels, so they are laid again where each fit ends, while that helps."""
    best = _Placed(pose)
    for _ in range(MOST_FITS):
        if best.is_good or not (patches := correction.patches(replace(witness, pose=best.pose))):
            break
        fit = patches.fit(1.0)
        if (agreement := patches.agreement(fit)) <= best.agreement:
            break
        best = _Placed(fit.pose @ best.pose, agreement, match(patches, fit.pose) > witness.good_match)
    return best


def _search(correction: Correction, witness: Witness) -> _Placed:
    best = _Placed(witness.pose)
    for pose in _starts(correction, witness):
        best = max(best, _settled(correction, witness, pose), key=BY_AGREEMENT)
        if best.is_good:
            break
    return best


def place(correction: Correction, witness: Witness) -> Witness:
    """At the rigid pose at which it fits the corrected run best, or at which its mirror image does."""
    best = _search(correction, witness)
    if not best.is_good and witness.reflection is not None:
        mirrored = _search(correction, replace(witness, affine=witness.reflection @ witness.affine))
        if mirrored.agreement > best.agreement:  # perhaps only because that search found the head
            best = max(mirrored, _settled(correction, witness, mirrored.pose), key=BY_AGREEMENT)
    return replace(witness, pose=best.pose)
