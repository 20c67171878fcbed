"""The grid on which a run is written in the subject's T1w."""

import numpy as np

from psfprep.derivatives.records import InAnatomy
from psfprep.files.nifti import open_image
from psfprep.files.notes import Registered, WitnessNote
from psfprep.model.evidence import Head
from psfprep.model.space import Space
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, Shape
from psfprep.numerics.grids import within

MARGIN = 0.08  # of the brain's length, on each side
LEAST_HELD = 0.98  # of the run's brain: a box that holds less comes from an outline that has failed


def _box(inside: Array, affine: Array, sizes: Array) -> tuple[Shape, Array]:
    """A grid with the axes of `affine` and voxels of these `sizes`, around a mask."""
    own = geometry.voxel_sizes(affine)
    places = np.argwhere(inside)
    low, high = places.min(0), places.max(0)
    margin = MARGIN * np.max((high - low) * own) / own
    low, high = np.maximum(low - margin, 0), np.minimum(high + margin, np.subtract(inside.shape, 1))
    steps = sizes / own
    shape = np.ceil((high - low) / steps).astype(int) + 1
    return tuple(shape.tolist()), affine @ geometry.translation(low) @ np.diag([*steps, 1])


def _space(note: WitnessNote, pose: Array, mask: Array, affine: Array) -> Space:
    """It depends only on the anatomy and the voxel size, so that a subject's runs share it."""
    assert note.tissues
    tissues = open_image(note.tissues)
    order = geometry.orientation_to(affine, pose @ tissues.affine)[:, 0]
    sizes = geometry.voxel_sizes(affine)[np.argsort(order)].round(3)
    brain = tissues.first_volume() > 0.5
    if brain.any():
        shape, grid = _box(brain, tissues.affine, sizes)
        points = geometry.points_in(mask, np.linalg.solve(pose @ grid, affine))
        if within(points, shape).mean() >= LEAST_HELD:
            return Space(shape, grid, pose)
    return Space(*_box(np.ones_like(brain), tissues.affine, sizes), pose)


def in_anatomy(registered: Registered, mask: Array, affine: Array, is_wanted: bool) -> InAnatomy:
    """Return where a run lies in its T1w, or why that is unknown. `mask` is its brain, on a grid with this `affine`."""
    placed = next((each for each in registered.anatomies if each.note.is_t1w), None)
    if placed is None:
        return InAnatomy(reason="there is no T1w image")
    note, name = placed.note, placed.note.source.rpartition("/")[2]
    if placed.identity is None or placed.pose is None:
        return InAnatomy(reason=f"it was not compared with {name}, since {placed.reason}")
    if placed.identity.head is not Head.SAME:
        doubt = "is its mirror image" if placed.identity.head is Head.MIRRORED else "was not shown to be the same head"
        return InAnatomy(reason=f"{name} {doubt}")
    space = _space(note, placed.pose.round(6), mask, affine)
    return InAnatomy(source=note.straightened or note.source, space=space, is_written=is_wanted)
