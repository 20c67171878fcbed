"""A head's mirror image: a stranger that every dataset has, with the same size, contrast and shading."""

import numpy as np

from psfprep.anatomy.brain import crown
from psfprep.model.readout import Readout
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.grids import coarser_shape, resize, resized_affine
from psfprep.registration.alignment import Registration, undistorted

SEARCH_VOXEL = 0.04  # of the head's width
BLURS = (2.0, 0.7)  # of those voxels


def reflection_of(image: Array, affine: Array) -> Array:
    """(4, 4) in the anatomy's world: left and right exchanged, about the plane that fits the head best."""
    centre, width = crown(image, affine)
    shape = coarser_shape(image.shape, geometry.voxel_sizes(affine), SEARCH_VOXEL * width)
    small, affine = resize(image, shape), resized_affine(affine, image.shape, shape)
    plain = geometry.translation(centre) @ np.diag([-1.0, 1, 1, 1]) @ geometry.translation(-centre)
    reflected = Scan(small, plain @ affine, Readout.from_direction("j", shape[1], 1.0))  # with no field, any will do
    return np.asarray(plain @ Registration(undistorted(small, affine), reflected, blurs=BLURS).best)
