"""The terms of a prior with which a run matches undistorted images, as far as the images settle them.

A fit cannot judge itself, so it is made twice, to alternate patches. What the two fields share is kept, and the
more they differ, the more their mean is shrunk towards none.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psfprep.estimate.prior.head import Terms
from psfprep.model.distortion import LEAST_KEPT
from psfprep.model.evidence import Witness
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.masks import object_mask
from psfprep.registration.field_terms import Fitted, fit_terms
from psfprep.registration.patches import ENCODING, Layout, Patches
from psfprep.runtime.threads import thread_map

LEAST_PATCHES = 10  # of a half, counted by their weights
POINTS = 5000  # at which the halves are compared


class Target(NamedTuple):
    """An undistorted image, and how the run is compared with it."""

    witness: Witness
    region: Array  # on the run's grid: a mask or an image, whose object the patches cover
    layouts: Sequence[Layout]  # coarse to fine
    belief: float  # independent samples a voxel
    contrast: int | None = None  # 1 or -1, if it is known to be the run's or the reverse


class Match(NamedTuple):
    coefficients: Array  # (K,)
    pose: Array  # (4, 4): from the terms' world to the run's
    kept: float = 0.0  # the share of the halves' mean
    uncertainty: float = np.inf  # mm: half their RMS difference


def _patches(run: Scan, field: Array, target: Target, layout: Layout) -> Patches:
    patches = Patches(run, field, object_mask(target.region), target.witness, layout)
    if target.contrast:
        patches.contrast = np.full((len(patches.places), 1), target.contrast, np.float32)
    return patches


def _fit_half(
    run: Scan, field: Array, targets: Sequence[Target], terms: Terms, start: Array, half: int
) -> Fitted | None:
    found = Fitted(start, [np.eye(4)] * len(targets))
    for layouts in zip(*(each.layouts for each in targets), strict=True):
        each_one = zip(targets, layouts, strict=True)
        compared = [_patches(run, field, target, layout._replace(half=half)) for target, layout in each_one]
        if min(each.counts.sum() for each in compared) < LEAST_PATCHES:
            return None
        found = fit_terms(compared, [2 * each.belief for each in targets], terms.at, found)
    return found


def match(
    run: Scan, field: Array, targets: Sequence[Target], terms: Terms, start: Array, inside: Array, threads: int
) -> Match:
    """For a standard `run`, whose `field` (Hz) the terms add to. The halves are compared in the mask `inside`."""
    first, second = thread_map(lambda half: _fit_half(run, field, targets, terms, start, half), (0, 1), threads)
    if not (first and second):
        return Match(np.zeros(terms.count), np.eye(4))
    index = np.argwhere(inside).T
    world = geometry.transform(run.affine, index[:, :: index.shape[1] // POINTS + 1])
    one, other = np.array([first.coefficients, second.coefficients]) @ terms.at(world)
    shared, differing = np.var(one + other) / 4, np.var(one - other) / 4
    kept = float(1 - differing / (shared + TINY)) if shared else 0.0
    kept = kept if kept >= LEAST_KEPT else 0.0
    millimetres_per_hz = abs(run.readout.voxels_per_hz) * geometry.voxel_sizes(run.affine)[ENCODING]
    pose = (first.poses[0] + second.poses[0]) / 2  # they are so near that this is rigid too
    mean = (first.coefficients + second.coefficients) / 2
    return Match(kept * mean, pose, kept, float(np.sqrt(differing) * millimetres_per_hz))
