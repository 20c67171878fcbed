"""How far apart two corrected images of one contrast lie, as eddy currents or a move of the head would leave them."""

import numpy as np

from psfprep.model.diffusion import ORDERS, Quadratics
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.filters import blur
from psfprep.numerics.masks import object_mask
from psfprep.numerics.sampling import sample_scan, sample_with_gradient
from psfprep.registration.probe import Probe

BLUR = 1.2  # voxels
EVERY = 8  # n-th point is compared
STEPS = 6
OUTLIER = 3  # median residuals: where one polarity piles up, the two differ however well they lie


def displacement(first: Array, second: Array, affine: Array, axis: int) -> float:
    """The RMS in mm of a fitted warp: of second order along `axis`, and of first across it."""
    mask = object_mask(first + second)
    if not mask.any():
        return 0.0
    sizes = geometry.voxel_sizes(affine)
    first, second = (blur(each, affine, BLUR * float(np.median(sizes))) for each in (first, second))
    probe = Probe.around(mask, first, affine)
    probe = probe.subset(np.arange(0, probe.field.size, EVERY))
    terms = Quadratics(probe.centre, probe.radius).at(probe.world)
    bases = [terms if each == axis else terms[ORDERS < 2] for each in range(3)]
    target = sample_scan(first, probe.index)
    warp = np.zeros_like(probe.index)
    for _ in range(STEPS):
        values, gradient = sample_with_gradient(
            second, np.clip((probe.index + warp).T, 0, np.subtract(mask.shape, 1)).T
        )
        design = np.vstack([*(basis * own for basis, own in zip(bases, gradient, strict=True)), terms * values])
        residual = target - values
        trust = 1 / np.hypot(1, residual / (OUTLIER * np.median(np.abs(residual)) + TINY))
        solution = np.linalg.lstsq((design * trust).T, residual * trust, 1e-4)[0]
        steps = np.split(solution, np.cumsum([len(basis) for basis in bases]))
        warp += [step @ basis for step, basis in zip(steps, bases, strict=False)]
    # Only where it shows: on edges, and across them.
    seen = np.sum(np.sum(warp * gradient, 0) ** 2) / max(np.sum(gradient[axis] ** 2), TINY)
    return float(np.sqrt(seen) * sizes[axis])
