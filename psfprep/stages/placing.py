"""Finding where a witness lies in a run."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from psfprep.model.distortion import Distortion
from psfprep.model.evidence import Against, Witness
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.masks import object_mask
from psfprep.quality.anatomy import crown
from psfprep.quality.curve import fit_pose
from psfprep.quality.evidence import Correction
from psfprep.quality.misalignment import match
from psfprep.register.alignment import BLURS, FAR_BLURS, Registration

GOOD_MATCH, GOOD_ANATOMY_MATCH = 0.6, 0.87  # the anatomy is compared inside the brain alone, where matches are sharper


def _searched(correction: Correction, witness: Witness, start: Array, blurs: tuple[tuple[float, ...], ...]) -> Array:
    """By mutual information within the corrected run's object, so that the neck and the face do not count."""
    run = correction.standard
    fixed = Distortion(np.zeros_like(run.field), run.run.affine, run.corrected, object_mask(run.corrected))
    moving = Scan(witness.image, witness.affine, run.run.readout)  # with no field, any readout will do
    to_witness = np.linalg.inv(start)
    for widths in blurs:
        registration = Registration(fixed, moving, to_witness, widths)
        if registration.possible:
            to_witness = registration.best
    return np.linalg.inv(to_witness)


def _starts(correction: Correction, witness: Witness) -> Iterator[Array]:
    """The cheapest first. The last is for a scan from another day, whose header says nothing of this one."""
    yield witness.pose
    yield _searched(correction, witness, witness.pose, (BLURS,))
    offset = crown(correction.corrected, correction.run.affine)[0] - crown(witness.image, witness.affine)[0]
    yield _searched(correction, witness, geometry.translation(offset), (FAR_BLURS, FAR_BLURS, BLURS))


def place(correction: Correction, witness: Witness) -> Witness:
    """At the rigid pose at which it fits the corrected run best."""
    good = GOOD_ANATOMY_MATCH if witness.against is Against.ANATOMY else GOOD_MATCH
    best, top = witness, 0.0
    for pose in _starts(correction, witness):
        if patches := correction.patches(replace(witness, pose=pose)):
            fit = fit_pose(patches, 1.0)
            if (agreement := patches.agreement(fit.scores)) > top:
                best, top = replace(witness, pose=patches.pose(fit.parameters) @ pose), agreement
                if match(patches, fit.parameters) > good:
                    break
    return best
