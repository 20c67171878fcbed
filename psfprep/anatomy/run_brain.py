"""A run's brain by the outline in its anatomy, which also knows the brain that has lost its signal in EPI."""

import numpy as np

from psfprep.anatomy.epi_brain import AS_BULKY, BULK, head_width, pieces_at
from psfprep.numerics.arrays import Array
from psfprep.numerics.filters import blur
from psfprep.numerics.geometry import grid_points
from psfprep.numerics.grids import within
from psfprep.numerics.sampling import sample

# The Dice overlap with the run's own mask under which an outline has failed. Whole heads have over 0.9, and slabs
# through the dropouts at the base of the brain about 0.8.
LEAST_DICE = 0.75
# The outline follows the cortex closely and its pose is good to 2 or 3 mm, so the run's own mask counts a little beyond
# it: to where a Gaussian of this share of the head's width falls to this level, which is 4 mm in an adult.
RIM, IN_RIM = 0.02, 0.1


def with_outline(own: Array, affine: Array, outline: Array, outline_affine: Array) -> Array:
    """Return a run's brain mask (i, j, k), given the one that it has by itself, `own`, on the grid of `affine`.

    `outline` is the anatomy's brain from 0 to 1, and `outline_affine` leads from its voxels to the run's world. The run
    keeps its own mask where the anatomy does not reach or has missed a whole lobe, and everywhere if the two disagree.
    """
    index = grid_points(own.shape, np.linalg.solve(outline_affine, affine))
    covered = within(index, outline.shape)
    brain = covered & (sample(outline, index) > 0.5)
    if 2 * np.sum(brain & own) <= LEAST_DICE * (brain.sum() + np.sum(own & covered)):
        return own
    width = head_width(own, affine)
    beyond = own & covered & (blur(brain.astype(np.float32), affine, RIM * width) < IN_RIM)
    missed = pieces_at(beyond, blur(beyond.astype(np.float32), affine, BULK * width) > AS_BULKY)
    return np.asarray(brain | (own & ~beyond) | missed)
