"""A measured field, adjusted to a run. A nod or a new shim changes it by little else than a shim's eight terms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from psfprep.estimate.matching import Match, Target, match
from psfprep.estimate.prior.head import ShimTerms
from psfprep.estimate.prior.volumes import extended
from psfprep.model.evidence import Witness
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.grids import regrid
from psfprep.numerics.masks import filled_in, object_mask
from psfprep.registration.patches import Layout

LAYOUTS = (Layout(4, 1500, 64, 1, 0),) * 2  # the second pass starts with the curvature anew
BELIEF = 0.2
RIM = (0.11, 0.16)  # depths, as shares of the object's radius. The outline differs between contrasts, and misleads
# Voxels, as an RMS over a ball. Fresh references gave up to 0.07 in whole heads and 0.13 in slabs, where a shear across
# the slices is much like a turn. So the limit grows as the object gets flatter.
LEAST_CHANGE = 0.08
LEAST_VOXELS = 500


class Adjustment(NamedTuple):
    terms: ShimTerms
    found: Match
    change: Array  # Hz on the run's grid
    voxels: float  # its RMS in the object
    is_settled: bool
    is_needed: bool  # whether it exceeds the method's own error


def inner_target(run: Scan, corrected: Array, witness: Witness) -> Target:
    """For an undistorted image of any contrast, within the object of the `corrected` run."""
    inside = filled_in(object_mask(corrected))
    sizes = geometry.voxel_sizes(run.affine)
    radius = np.sqrt(np.sum(np.var(np.argwhere(inside) * sizes, 0))) if inside.any() else 1
    depth = scipy.ndimage.distance_transform_edt(inside, sizes) / radius
    trust = np.interp(depth, RIM, (0, 1)).astype(np.float32)
    on_witness = regrid(trust, run.affine, witness.image.shape, witness.pose @ witness.affine, "linear")
    return Target(replace(witness, trust=on_witness), trust > 0, LAYOUTS, BELIEF)


def adjustment(run: Scan, field: Array, targets: Sequence[Target], tesla: float, threads: int) -> Adjustment | None:
    """To the `field` (Hz) of a standard `run`. None if too little is in view."""
    inside = targets[0].region
    if inside.sum() < LEAST_VOXELS:
        return None
    world = geometry.grid_points(field.shape, run.affine)
    terms = ShimTerms(world[:, inside], tesla)
    found = match(run, field, targets, terms, terms.usual, inside, threads)
    change = extended(terms, found.coefficients, found.pose, inside, run.affine)
    voxels = float(run.readout.shift(change[inside]).std())
    uncertainty = found.uncertainty / geometry.voxel_sizes(run.affine)[run.readout.axis]
    spreads = np.linalg.eigvalsh(np.cov(world[:, inside]) + np.eye(3)) ** 0.5
    least = LEAST_CHANGE * np.sqrt(spreads[-1] / spreads[0])
    is_settled = bool(uncertainty < max(least, voxels / 2))
    return Adjustment(terms, found, change, voxels, is_settled, is_settled and voxels >= least)
