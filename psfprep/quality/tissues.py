"""The brain, its ventricles and its white matter in a T1w or T2w image: good enough to draw, and used for no figure."""

from enum import IntEnum

import numpy as np
import scipy

from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.filters import blur
from psfprep.numerics.gain import without_shading
from psfprep.numerics.masks import drop_specks
from psfprep.quality.anatomy import crown


class Tissue(IntEnum):
    """The order of the maps."""

    BRAIN = 0
    VENTRICLES = 1
    WHITE = 2


# Lengths are in head widths, about 150 mm for an adult.
SEED_RADIUS = 0.25
BRIDGE, CORTEX, SULCUS, DEEP = 0.012, 0.027, 0.025, 0.05  # Gaussian widths for eroding, growing, closing and the depth
ERODED, GROWN = 0.85, 0.04
# Intensities over the brain's local mean, for T1w and for T2w.
CORE = {True: (0.85, 1.5), False: (0.6, 9.0)}
LEAST_BRAIN = 0.5
FLUID = {True: 0.55, False: 1.6}
WHITE = {True: 1.08, False: 0.88}
EDGE = 0.3  # of intensity, over which a map rises from 0 to 1
LEAST_VENTRICLE = 0.1  # of all deep fluid
ROUNDS = 2
SHADING_DEGREE = 1  # of what is left within the brain


def tissue_maps(image: Array, affine: Array, is_t1w: bool) -> Array:
    """(i, j, k, tissues): each from 0 to 1, with its edge at 0.5."""
    centre, width = crown(image, affine)
    offsets = geometry.grid_points(image.shape, geometry.translation(-centre) @ affine)
    seed = brain = (np.sum(offsets**2, 0) < (SEED_RADIUS * width) ** 2) & (image > 0)
    maps = np.zeros((*image.shape, len(Tissue)), np.float32)

    def blurred(mask: Array, length: float) -> Array:
        return blur(mask.astype(np.float32), affine, length * width)

    for _ in range(ROUNDS):
        if not brain.any():
            return maps
        relative = without_shading(image, brain, SHADING_DEGREE)
        low, high = CORE[is_t1w]
        # Eroding cuts the bridges to the scalp and the neck; the piece at the seed then grows back through the cortex.
        pieces, count = scipy.ndimage.label(blurred((relative > low) & (relative < high), BRIDGE) > ERODED)
        at_seed = np.bincount(pieces[seed], minlength=count + 1)
        at_seed[0] = 0
        core = (at_seed > at_seed.max() / 4)[pieces]
        brain = (blurred(core, CORTEX) > GROWN) & (relative > LEAST_BRAIN) & (relative < high)
    swollen = scipy.ndimage.binary_fill_holes(blurred(brain, SULCUS) > 1 - ERODED)
    closed = brain | (blurred(swollen, SULCUS) > ERODED)
    way = 1 if is_t1w else -1
    fluid, white = (
        np.clip(0.5 + x / EDGE, 0, 1) for x in (way * (FLUID[is_t1w] - relative), way * (relative - WHITE[is_t1w]))
    )
    deep = drop_specks((fluid > 0.5) & (blurred(closed, DEEP) > 0.97), LEAST_VENTRICLE)
    maps[..., Tissue.BRAIN] = blurred(closed, BRIDGE)
    maps[..., Tissue.VENTRICLES] = fluid * scipy.ndimage.maximum_filter(deep, 3)
    maps[..., Tissue.WHITE] = white * (maps[..., Tissue.BRAIN] > 0.8)
    return maps
