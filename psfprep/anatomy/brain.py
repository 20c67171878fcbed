"""Where the brain lies in a structural image, by thresholds: good to a millimetre or two."""

import numpy as np
import scipy

from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.filters import blur
from psfprep.numerics.gain import without_shading
from psfprep.numerics.masks import filled_in, object_mask, solid_part

CROWN_DEPTH = 0.75  # of the head's width: the part of it that holds the brain
SURELY, POSSIBLY = 0.95, 0.12  # values of the guess
SHADING_DEGREE = 2
# Intensities over the brain's local mean. In a T1w image, fat is brighter.
DARKEST, BRIGHTEST_T1W = 0.55, 1.45
# Gaussian widths as shares of the head's, each with the level that it is cut at.
ERODING, GROWING, SWELLING, SHRINKING = (0.013, 0.85), (0.016, 0.08), (0.02, 0.2), (0.02, 0.8)


def crown(image: Array, affine: Array) -> tuple[Array, float]:
    """The middle of the upper head (3,) in RAS, and its width. Both stay the same however much neck an image shows."""
    head = solid_part(object_mask(image))
    if not head.any():
        return geometry.grid_centre(image.shape, affine), float(np.max(geometry.voxel_sizes(affine) * image.shape))
    points = geometry.transform(affine, np.argwhere(head).T)
    top = np.percentile(points[2], 99.5)
    for _ in range(2):  # at first the shoulders may count
        width = float(np.ptp(np.percentile(points[0], (0.5, 99.5))))
        points = points[:, points[2] >= top - CROWN_DEPTH * width]
    return np.asarray(points.mean(1, dtype=np.float64)), width


def brain_mask(image: Array, affine: Array, guess: Array, width: float, is_t1w: bool) -> Array:
    """Of a structural image, with the sulci closed. `guess` is from 0 to 1, and `width` the head's in mm."""
    sure = guess > SURELY
    if not sure.any():
        return sure

    def changed(mask: Array, how: tuple[float, float]) -> Array:
        return np.asarray(blur(mask.astype(np.float32), affine, how[0] * width) > how[1])

    relative = without_shading(image, sure, SHADING_DEGREE)
    tissue = sure | ((relative > DARKEST) & (guess > POSSIBLY) & ((relative < BRIGHTEST_T1W) | (not is_t1w)))
    # Eroding cuts the bridges to the scalp and the neck; the sure piece then grows back through the cortex.
    pieces, count = scipy.ndimage.label(changed(tissue, ERODING))
    sizes = np.bincount(pieces[sure], minlength=count + 1)
    sizes[0] = 0
    brain = changed((sizes > sizes.max() / 2)[pieces], GROWING) & tissue
    return np.asarray(brain | changed(filled_in(changed(brain, SWELLING)), SHRINKING))
