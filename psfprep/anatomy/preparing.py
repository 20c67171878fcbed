"""A T1w or T2w image, made ready to check runs against."""

import numpy as np

from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.gain import without_shading
from psfprep.numerics.grids import coarser_shape, resize, resized_affine
from psfprep.numerics.masks import object_mask

MOST_VOXELS = 1_500_000  # about 2 mm for a human head
SHADING_DEGREE = 4
NOISE_BLOCK = 3  # voxels
NOISY = 0.12  # of the image's range, by which neighbours differ in the corners: 0.3 in a uniform image


def _without_noisy_background(image: Array) -> Array:
    """MP2RAGE's uniform image is a ratio, and so has noise as bright as tissue wherever there is no signal."""
    shape = tuple(max(n // NOISE_BLOCK, 1) for n in image.shape)
    longest = int(np.argmax(image.shape))
    roughness = resize(np.abs(np.diff(image, axis=longest)), shape)
    at_corners = float(np.median(roughness[np.ix_(*[(0, -1)] * 3)]))
    low, high = np.percentile(image[::NOISE_BLOCK, ::NOISE_BLOCK], (1, 99))
    if at_corners < NOISY * (high - low):
        return image
    return np.asarray((image - min(low, 0)) * resize((roughness < at_corners / 2).astype(np.float32), image.shape))


def prepared(image: Array, affine: Array) -> tuple[Array, Array]:
    """Stored as RAS, no finer than EPI needs, and without the coil's shading. Returns it with its affine."""
    orientation = geometry.orientation_to(affine, np.eye(4))
    affine = geometry.reorient_affine(affine, image.shape, orientation)
    image = _without_noisy_background(geometry.reorient(image, orientation))
    sizes = geometry.voxel_sizes(affine)
    shape = coarser_shape(image.shape, sizes, np.cbrt(image.size * sizes.prod() / MOST_VOXELS))
    affine = resized_affine(affine, image.shape, shape)
    image = np.maximum(resize(image, shape), 0)
    return without_shading(image, object_mask(image), SHADING_DEGREE), affine
