"""Which way up a head lies in a structural image, whatever its header says by up to about 50 degrees.

The plane of symmetry gives two of the three angles, in any species. The template gives the third in a human.
"""

from typing import NamedTuple

import numpy as np

from psfprep.anatomy.brain import crown
from psfprep.anatomy.template import likeliest_pitch
from psfprep.model.readout import Readout
from psfprep.model.scan import Scan
from psfprep.model.template import Template
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array, bright_level
from psfprep.numerics.filters import blur
from psfprep.numerics.grids import coarser_shape, resize, resized_affine, within
from psfprep.numerics.masks import filled_in, object_mask
from psfprep.numerics.sampling import sample
from psfprep.registration.alignment import Registration, undistorted

SEARCH_VOXEL = 0.04  # of the head's width
BLURS = (2.0, 0.7)  # of those voxels
ANGLES = np.radians(np.arange(-48, 49, 8))  # of yaw and of roll, that are tried


class Upright(NamedTuple):
    """Both are (4, 4), and lead from the image's world."""

    pose: Array  # to a world in which the head is upright
    reflection: Array  # to its mirror image's: a stranger with the same size, contrast and shading


def _mirror(normal: Array, point: Array) -> Array:
    """Return the reflection (4, 4) in the plane with this unit `normal` (3,) through a `point` (3,)."""
    matrix = np.eye(4)
    matrix[:3, :3] -= 2 * np.outer(normal, normal)
    matrix[:3, 3] = 2 * (normal @ point) * normal
    return matrix


def _roughly_symmetric(image: Array, affine: Array, voxel: float) -> Array:
    """Return the reflection (4, 4) through the head's centre that maps it best onto itself, of those that are tried."""
    smooth = blur(np.minimum(image, bright_level(image)), affine, voxel)
    points = geometry.points_in(filled_in(object_mask(image)), affine)
    to_index = np.linalg.inv(affine)
    own = sample(smooth, geometry.transform(to_index, points))

    def difference(reflection: Array) -> float:
        index = geometry.transform(to_index @ reflection, points)
        return float(np.average(np.abs(sample(smooth, index) - own), weights=within(index, image.shape) + TINY))

    normals = (
        [np.cos(yaw) * np.cos(roll), np.sin(yaw) * np.cos(roll), np.sin(roll)] for yaw in ANGLES for roll in ANGLES
    )
    return min((_mirror(np.array(normal), points.mean(1)) for normal in normals), key=difference)


def reflection_of(image: Array, affine: Array) -> Array:
    """Return the reflection (4, 4) that exchanges left and right, about the plane that fits the head best."""
    voxel = SEARCH_VOXEL * crown(image, affine)[1]
    shape = coarser_shape(image.shape, geometry.voxel_sizes(affine), voxel)
    small, affine = resize(image, shape), resized_affine(affine, image.shape, shape)
    plain = _roughly_symmetric(small, affine, voxel)
    reflected = Scan(small, plain @ affine, Readout.from_direction("j", shape[1], 1.0))  # with no field, any will do
    return np.asarray(plain @ Registration(undistorted(small, affine), reflected, blurs=BLURS).best)


def upright(template: Template, image: Array, affine: Array) -> Upright:
    """Return how the head in a T1w or T2w `image` is set upright, and how it is mirrored."""
    reflection = reflection_of(image, affine)
    normal = np.linalg.eigh(reflection[:3, :3] + reflection[:3, :3].T)[1][:, 0]
    level = np.eye(4)
    level[:3, :3] = _turn_onto_x(normal * np.sign(normal[0] + TINY))
    return Upright(likeliest_pitch(template, image, level @ affine) @ level, reflection)


def _turn_onto_x(normal: Array) -> Array:
    """Return the smallest rotation (3, 3) that turns a unit `normal` (3,) onto the x axis, as two reflections."""
    halfway = normal + np.eye(3)[0]
    return np.asarray((_mirror(halfway / np.linalg.norm(halfway), np.zeros(3)) @ _mirror(normal, np.zeros(3)))[:3, :3])
