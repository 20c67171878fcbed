"""Figures of a run's object and of the shift within it."""

from dataclasses import replace

import numpy as np

from psfprep.model.assessment import Assessment
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.columnwise import jacobian
from psfprep.numerics.filters import neighbourhood
from psfprep.numerics.grids import within
from psfprep.numerics.masks import object_mask
from psfprep.numerics.sampling import sample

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


def with_shift_figures(assessment: Assessment, shift: Array, mask: Array, run: Scan) -> Assessment:
    """From shift(s) in voxels and the object's mask, on the run's grid."""
    axis = run.readout.axis
    millimetres = np.abs(shift[mask]) * geometry.voxel_sizes(run.affine)[axis]
    return replace(
        assessment,
        shift_percentiles={str(p): round(float(np.percentile(millimetres, p)), 3) for p in PERCENTILES},
        piled_up_fraction=round(float(np.mean(jacobian(shift, axis)[mask] < PILED_UP)), 4),
    )
