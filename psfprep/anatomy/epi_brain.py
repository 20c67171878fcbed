"""Where the brain lies in an EPI volume, from that volume alone.

The skull gives no signal, so a dark line parts the brain from eyes, mucosa and muscle, however bright those are. The
tissue is cut along such lines and at its narrow bridges. The bulkiest pieces are the brain, and they grow back to the
tissue's edge. Nothing here knows a human's shape or size, so a rat's brain and a phantom are found in the same way.
"""

from collections.abc import Callable

import numpy as np
import scipy

from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.filters import blur, neighbourhood
from psfprep.numerics.gain import without_shading
from psfprep.numerics.grids import coarser_shape, resize, resized_affine
from psfprep.numerics.masks import ABOVE_NOISE, central_noise, filled_in, noise_level, object_mask

Near = Callable[[Array, float], Array]  # the share of a mask around each voxel, within a length

ACROSS = 72  # voxels across the field of view, at most: about 3 mm for a human head, which still shows the skull

# Lengths are shares of the head's width, which is about 150 mm in an adult. All but the first are Gaussian deviations.
SKULL = 0.02  # half the thickness of a dark line
INTERIOR = 0.06  # deep enough that only the brain is left, in which the bias field is fitted
BRIDGE = 0.015  # cuts strands under about 10 mm thick, such as an optic nerve with its muscles
BULK = 0.08  # an eye's radius, so that an eye fills under half of this neighbourhood and a lobe most of it
REACH = 0.04  # lets a piece grow back by about 10 mm, into the poles and the cortex that the cuts took
SULCUS = 0.02  # closes the dark clefts that are left in the surface

# Levels at which the masks that are blurred by those lengths are cut.
IN_INTERIOR, IN_CORE, IN_REACH = 0.9, 0.95, 0.04
SWOLLEN, SHRUNK = 0.2, 0.8  # as far outwards as inwards
# A piece is brain if it has this share of the bulkiest one's bulk. Eyes and muscles mostly have under 0.55, and a
# temporal lobe that a slab shows apart from the rest has about 0.7.
AS_BULKY = 0.65
LEAST_CORE = 0.01  # of the largest core's volume: a smaller one cannot be bulky, and is not worth measuring

BIAS_DEGREE = 2  # of the polynomial: a higher one runs away outside the interior
DARKEST = 0.4  # of the brain's local intensity: a voxel under this is mostly bone or air
DARK_LINE = 0.8  # of the intensity on both sides: a thin skull fills only part of a coarse voxel
NOISE_DIP = 2.0  # standard deviations by which noise alone may put a voxel under its neighbours


def head_width(head: Array, affine: Array) -> float:
    """Return the width in mm of a mask (i, j, k): the root of its largest shadow, which a slab hardly alters."""
    sizes = geometry.voxel_sizes(affine)
    return float(np.sqrt(max(head.any(axis).sum() * np.delete(sizes, axis).prod() for axis in range(3))))


def _dark_lines(relative: Array, interior: Array, reach: Array) -> Array:
    """Return where an image, in which the brain is 1, is darker than on both sides within `reach` (3,) voxels."""
    clipped = np.minimum(relative, 1)  # white matter between two bright sulci is no dark line
    steps = np.maximum(reach.round(), 1).astype(int).tolist()
    closed = neighbourhood(np.minimum, neighbourhood(np.maximum, clipped, steps), steps)
    return np.asarray(clipped < np.minimum(DARK_LINE * closed, closed - NOISE_DIP * noise_level(relative, interior)))


def pieces_at(mask: Array, seeds: Array) -> Array:
    """Return the connected pieces of a mask that hold any of the `seeds`."""
    pieces, count = scipy.ndimage.label(mask)
    return np.asarray((np.bincount(pieces[seeds & mask], minlength=count + 1) > 0)[pieces])


def _bulkiest(solid: Array, cores: Array, relative: Array, near: Near) -> Array:
    """Return the part of the `solid` tissue that belongs to the bulkiest of its `cores`."""
    near_any = near(cores, REACH)

    def grown(core: Array) -> Array:
        """Tissue goes to the nearer core, so that the brain does not grow into an eye that lies against it."""
        near_this = near(core, REACH)
        return pieces_at(solid & (near_this > np.maximum(near_any - near_this, IN_REACH)), core)

    def bulk(core: Array) -> float:
        """An eye may be as large as the tip of a lobe, but is fluid and so brighter."""
        return float(near(grown(core), BULK)[core].max() / max(np.median(relative[core]), 1))

    pieces = scipy.ndimage.label(cores)[0]
    sizes = np.bincount(pieces[cores])
    candidates = np.flatnonzero(sizes > LEAST_CORE * sizes.max())
    bulks = np.array([bulk(pieces == number) for number in candidates])
    return grown(np.isin(pieces, candidates[bulks >= AS_BULKY * bulks.max()]))


def _brain_in(image: Array, affine: Array, head: Array, floor: float) -> Array:
    """Return the brain in the `head`, or all of that if no part of it is solid. Values under `floor` are noise."""
    width = head_width(head, affine)

    def near(mask: Array, length: float) -> Array:
        return blur(mask.astype(np.float32), affine, length * width)

    depth = near(head, INTERIOR)
    interior = depth > IN_INTERIOR * depth.max()
    relative = without_shading(image, interior, BIAS_DEGREE)
    tissue = (relative > DARKEST) & (image > floor)
    solid = filled_in(tissue & ~_dark_lines(relative, interior, SKULL * width / geometry.voxel_sizes(affine)))
    cores = solid & (near(solid, BRIDGE) > IN_CORE)
    if not cores.any():
        return head
    brain = _bulkiest(solid, cores, relative, near)
    brain |= tissue & ~solid & neighbourhood(np.maximum, brain, (1, 1, 1))  # cortex that a dark line has grazed
    return np.asarray(brain | (near(filled_in(near(brain, SULCUS) > SWOLLEN), SULCUS) > SHRUNK))


def epi_brain(image: Array, affine: Array) -> Array:
    """Return the brain mask (i, j, k) of a corrected EPI volume. It leaves out brain that has lost its signal."""
    sizes = geometry.voxel_sizes(affine)
    shape = coarser_shape(image.shape, sizes, float(np.max(sizes * image.shape)) / ACROSS)
    magnitude = np.abs(image)
    # Averaging hides the noise's grain but not its mean, so that is measured on the run's own grid.
    coarse, floor = resize(magnitude, shape), ABOVE_NOISE * central_noise(magnitude)
    head = object_mask(coarse) & (coarse > floor)
    if not head.any():
        return np.zeros(image.shape, bool)
    brain = _brain_in(coarse, resized_affine(affine, image.shape, shape), head, floor)
    return resize(brain.astype(np.float32), image.shape) > 0.5
