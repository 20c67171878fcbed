"""Coil shading that differs between two images of one contrast. Left in, it pulls an alignment to one side."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from psfprep.numerics.arrays import Array
from psfprep.register.alignment import Registration

HARMFUL = 0.15  # deviation of the gain's logarithm over the object
BRIGHT = 0.3  # of an image's median: dimmer points say little about the gain


def _quadratic(points: Array) -> Array:
    """(M, 10), from points (3, M)."""
    return np.stack([a * b for a, b in combinations_with_replacement([np.ones_like(points[0]), *points], 2)], 1)


def with_shading_of_run(registration: Registration) -> Registration:
    """Anew, with the reference's image shaded as the run is; or unchanged, if they are shaded alike."""
    reference, probe = registration.reference, registration.probe
    own = probe.read(reference.image)
    run = probe.corrected(registration.scan, registration.best, registration.scale)[0]
    bright = (own > BRIGHT * np.median(own)) & (run > BRIGHT * np.median(run)) & (own * run > 0)
    if not bright.any():
        return registration

    def terms(world: Array) -> Array:
        return _quadratic((world - registration.centre[:, None]) / registration.radius)

    measured = terms(probe.world[:, bright])
    coefficients = np.linalg.lstsq(measured, np.log(run[bright] / own[bright]))[0]
    fitted = measured @ coefficients
    if fitted.std() < HARMFUL:
        return registration
    affine, shape = reference.affine, reference.image.shape
    world = affine[:3, :3] @ np.indices(shape).reshape(3, -1) + affine[:3, 3:]
    gain = np.exp(np.clip(terms(world) @ coefficients, fitted.min(), fitted.max())).reshape(shape)
    shaded = replace(reference, image=(reference.image * gain).astype(np.float32))
    return Registration(shaded, registration.scan, registration.start)
