"""The brain, its ventricles and its white matter in a T1w or T2w image: good enough to draw and to mask a run."""

from enum import IntEnum

import numpy as np
import scipy

from psfprep.anatomy.brain import crown
from psfprep.numerics.arrays import Array
from psfprep.numerics.filters import blur
from psfprep.numerics.gain import without_shading
from psfprep.numerics.masks import drop_specks


class Tissue(IntEnum):
    """The order of the maps."""

    BRAIN = 0
    VENTRICLES = 1
    WHITE = 2


# Lengths are in head widths, about 150 mm for an adult.
OUTLINE, DEEP = 0.012, 0.05  # Gaussian widths, for smoothing and for the depth
# Intensities over the brain's local mean, for T1w and for T2w.
FLUID = {True: 0.55, False: 1.6}
WHITE = {True: 1.08, False: 0.88}
EDGE = 0.3  # of intensity, over which a map rises from 0 to 1
LEAST_VENTRICLE = 0.1  # of all deep fluid
SHADING_DEGREE = 1  # of what is left within the brain


def tissue_maps(image: Array, affine: Array, brain: Array, is_t1w: bool) -> Array:
    """(i, j, k, tissues): each from 0 to 1, with its edge at 0.5. `brain` is its mask."""
    width = crown(image, affine)[1]
    maps = np.zeros((*image.shape, len(Tissue)), np.float32)

    def blurred(mask: Array, length: float) -> Array:
        return blur(mask.astype(np.float32), affine, length * width)

    relative = without_shading(image, brain, SHADING_DEGREE)
    way = 1 if is_t1w else -1
    fluid, white = (
        np.clip(0.5 + x / EDGE, 0, 1) for x in (way * (FLUID[is_t1w] - relative), way * (relative - WHITE[is_t1w]))
    )
    deep = drop_specks((fluid > 0.5) & (blurred(brain, DEEP) > 0.97), LEAST_VENTRICLE)
    maps[..., Tissue.BRAIN] = blurred(brain, OUTLINE)
    maps[..., Tissue.VENTRICLES] = fluid * scipy.ndimage.maximum_filter(deep, 3)
    maps[..., Tissue.WHITE] = white * (maps[..., Tissue.BRAIN] > 0.8)
    return maps
