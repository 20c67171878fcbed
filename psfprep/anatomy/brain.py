"""Where the brain lies in a head, by thresholds: good to a millimetre or two."""

import numpy as np
import scipy

from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.filters import blur
from psfprep.numerics.gain import without_shading
from psfprep.numerics.grids import coarser_shape, resize, resized_affine
from psfprep.numerics.masks import filled_in, object_mask, solid_part

CROWN_DEPTH = 0.75  # of the head's width: the part of it that holds the brain
SURELY, POSSIBLY = 0.95, 0.12  # values of the guess
SHADING_DEGREE = 2
# Intensities over the brain's local mean. In a T1w image, fat is brighter.
DARKEST, BRIGHTEST_T1W = 0.55, 1.45
# Gaussian widths as shares of the head's, each with the level that it is cut at.
ERODING, GROWING, SWELLING, SHRINKING = (0.013, 0.85), (0.016, 0.08), (0.02, 0.2), (0.02, 0.8)
ACROSS = 72  # voxels of EPI that are looked at
DEPTH = 0.06  # of the head's width
DARKEST_EPI = 0.45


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


def brain_mask(
    image: Array, affine: Array, guess: Array, width: float, is_t1w: bool, darkest: float = DARKEST
) -> Array:
    """Of a structural image, with the sulci closed. `guess` is from 0 to 1, and `width` the head's in mm."""
    sure = guess > SURELY
    if not sure.any():
        return sure

    def changed(mask: Array, how: tuple[float, float]) -> Array:
        return np.asarray(blur(mask.astype(np.float32), affine, how[0] * width) > how[1])

    relative = without_shading(image, sure, SHADING_DEGREE)
    tissue = sure | ((relative > darkest) & (guess > POSSIBLY) & ((relative < BRIGHTEST_T1W) | (not is_t1w)))
    # Eroding cuts the bridges to the scalp and the neck; the sure piece then grows back through the cortex.
    pieces, count = scipy.ndimage.label(changed(tissue, ERODING))
    sizes = np.bincount(pieces[sure], minlength=count + 1)
    sizes[0] = 0
    brain = changed((sizes > sizes.max() / 2)[pieces], GROWING) & tissue
    return np.asarray(brain | changed(filled_in(changed(brain, SWELLING)), SHRINKING))


def epi_brain(image: Array, affine: Array) -> Array:
    """Of a corrected EPI volume, with no anatomy: so it leaves out what has lost its signal."""
    sizes = geometry.voxel_sizes(affine)
    shape = coarser_shape(image.shape, sizes, float(np.max(sizes * image.shape)) / ACROSS)
    coarse, grid = resize(np.abs(image), shape), resized_affine(affine, image.shape, shape)
    head = object_mask(coarse)
    if not head.any():
        return np.zeros(image.shape, bool)
    width = float(
        np.sqrt(
            max(head.sum(axis, bool).sum() * np.prod(np.delete(geometry.voxel_sizes(grid), axis)) for axis in range(3))
        )
    )
    inside = blur(head.astype(np.float32), grid, DEPTH * width)
    brain = brain_mask(coarse, grid, inside / inside.max(), width, is_t1w=False, darkest=DARKEST_EPI)
    return resize(brain.astype(np.float32), image.shape) > 0.5
