"""Figures of a run's object and of the shift within it."""

from dataclasses import replace

import numpy as np

from psfprep.model.assessment import Figures
from psfprep.model.distortion import Distortion
from psfprep.model.recipe import Recipe
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.columnwise import jacobian
from psfprep.numerics.filters import neighbourhood
from psfprep.numerics.grids import within
from psfprep.numerics.masks import object_mask
from psfprep.numerics.sampling import sample
from psfprep.registration.alignment import BLURS, Registration

PILED_UP = 0.5  # dy/ds under which two voxels or more share one
PERCENTILES = (50, 95, 99, 100)


def coverage(image: Array, affine: Array, run: Scan, covered: Array | None = None) -> float:
    """The share of the run's object that lies in the slices of `image` that have data, and where that is `covered`."""
    index = np.argwhere(object_mask(run.data)).T
    if not index.size:
        return 0.0
    points = geometry.transform(np.linalg.solve(affine, run.affine), index)
    known = np.broadcast_to(image.any((0, 1)), image.shape) & (True if covered is None else covered > 0.5)
    # A field is good for a little beyond its last slice.
    near_data = sample(neighbourhood(np.maximum, known, (1, 1, 1)), points) >= 0.5
    return float(np.mean(within(points, image.shape, 1.0) & near_data))


def imaged_object(corrected: Array, measured: Array) -> Array:
    """Where the field was measured and the corrected run has signal. In a head, EPI shows little but the brain."""
    for mask in (measured & neighbourhood(np.maximum, object_mask(corrected), (1, 1, 1)), measured):
        if mask.any():
            return mask
    return ~measured


def with_shift_figures(figures: Figures, recipe: Recipe, mask: Array, run: Scan) -> Figures:
    """Return the figures with those of the shift within the object's `mask` (i, j, k)."""
    shift, axis = recipe.shift, run.readout.axis
    millimetres = np.abs(shift[mask]) * geometry.voxel_sizes(run.affine)[axis]
    return replace(
        figures,
        shift_percentiles={str(p): round(float(np.percentile(millimetres, p)), 3) for p in PERCENTILES},
        piled_up_fraction=round(float(np.mean(jacobian(shift, axis)[mask] < PILED_UP)), 4),
    )


def with_agreement_after(figures: Figures, reference: Distortion, corrected: Scan) -> Figures:
    """Return the figures with the corrected run's agreement with its reference, if they have that from before."""
    if figures.agreement_before is None or figures.stand_in:
        return figures
    pose = figures.alignment.reference_to_run
    return replace(
        figures, agreement_after=round(Registration(reference, corrected, pose, BLURS[-1:]).agreement(pose, 0), 4)
    )
