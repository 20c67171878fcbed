"""Figures of a PEPOLAR fit that the fit does not itself make look good."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from psfprep.model.distortion import Distortion
from psfprep.model.evidence import Witness
from psfprep.model.scan import Scan, most_opposite
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, correlation
from psfprep.numerics.grids import regrid, within
from psfprep.quality import limits
from psfprep.quality.left import misalignment_across
from psfprep.quality.local import with_shim
from psfprep.registration.correction import Correction
from psfprep.registration.patches import NARROW, Patches

WHITE_PERCENTILE = 98
EITHER_SHOWS = 0.2  # of the sum of two images, each over its white


def agreement(first: Scan, second: Scan) -> float:
    """The correlation of two images as their headers place them, wherever either shows the object."""
    shape = first.data.shape
    seen = within(geometry.grid_points(shape, np.linalg.solve(second.affine, first.affine)), second.data.shape, 0.01)
    if not seen.any():
        return 0.0
    images = first.data[seen], regrid(second.data, second.affine, shape, first.affine, "linear")[seen]
    inside = np.sum([image / (np.percentile(image, WHITE_PERCENTILE) or 1) for image in images], 0) > EITHER_SHOWS
    return round(correlation(images[0][inside], images[1][inside]), 4)


def _shape_difference(patches: Patches, pose: Array) -> float:
    """Return the misalignment across phase encoding, as a multiple of what two contrasts of one head may have."""
    patches.set_scale(1.0)
    return misalignment_across(*with_shim(patches, pose)[:2]) / limits.other_shape(patches.voxel, patches.moves.radius)


def with_pair_figures(distortion: Distortion, scans: Sequence[Scan]) -> Distortion:
    """With what its fit leaves between the first of `scans`, on whose grid it lies, and the one most opposite."""
    first, number = scans[0], most_opposite(scans)
    other = scans[number].standard()
    pose = np.linalg.inv(distortion.member_poses[number])
    witness = Witness(other.data, other.affine, pose, other.readout)
    correction = Correction(first, distortion.field, distortion.image * distortion.mask)
    patches = correction.patches(witness)
    if patches is None:
        return distortion
    with_field = patches.fit(1.0, steps=2)
    before, after = (1 - patches.agreement(fit) ** 2 for fit in (patches.fit(0.0, with_field), with_field))
    # Two heads differ in outline and inside alike. A swallow or a breath changes the one, and noise hides the other.
    difference = _shape_difference(patches, with_field.pose)
    if difference > limits.TWO_HEADS and (
        inner := correction.patches(replace(witness, differs_at_surface=True), NARROW)
    ):
        difference = min(difference, _shape_difference(inner, with_field.pose))
    return distortion.noting(
        pair_unexplained_before=round(before, 4),
        pair_unexplained_after=round(after, 4),
        pair_shape_difference=round(difference, 2),
    )
