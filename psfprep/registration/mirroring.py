"""Noticing a reference that was reconstructed as its mirror image. No pose mends that, and a head hides it well."""

from itertools import product

import numpy as np

from psfprep.model.distortion import Distortion
from psfprep.numerics.arrays import Array
from psfprep.registration.alignment import Registration

# As shares of the unmirrored reference's misfit: under which a mirror image is aligned too, and is then believed.
WORTH_A_SEARCH, CLEARLY_BETTER = 2.5, 0.8


def _mirror(reference: Distortion, axes: tuple[int, ...]) -> Array:
    """(4, 4) in world coordinates: about the middle of the reference's grid."""
    signs = np.where(np.isin(range(3), axes), -1.0, 1.0)
    in_voxels = np.diag([*signs, 1])
    in_voxels[:3, 3] = (signs < 0) * (np.array(reference.field.shape) - 1)
    return np.asarray(reference.affine @ in_voxels @ np.linalg.inv(reference.affine))


def _misfit(registration: Registration, pose: Array, scale: float) -> float:
    return 1 - registration.agreement(pose, scale) ** 2


def mirrored_axes(registration: Registration, pose: Array) -> tuple[int, ...]:
    """Those of its own along which the reference fits the run clearly better if mirrored; none if it fits at `pose`.

    Conjugate samples mirror the image and reverse the field, so both signs of that are tried.
    """
    reference = registration.reference
    own = min(_misfit(registration, each, scale) for each in (pose, registration.best) for scale in (1, 0, -1))
    choices = product(*([(), (axis,)] if length > 1 else [()] for axis, length in enumerate(reference.field.shape)))
    trials = [(axes, scale) for choice in choices if (axes := sum(choice, ())) for scale in (1, -1)]
    misfit, axes, scale = min((_misfit(registration, _mirror(reference, each[0]), each[1]), *each) for each in trials)
    if misfit > WORTH_A_SEARCH * own:
        return ()
    mirrored = Registration(reference, registration.run, _mirror(reference, axes))
    if not mirrored.possible:
        return ()
    best = _misfit(mirrored, mirrored.improved(mirrored.improved(mirrored.start, scale, 0), scale), scale)
    return axes if best < CLEARLY_BETTER * own else ()
