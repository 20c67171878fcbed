"""The field that the head's prior expects, given a pair's field where its scans show it.

A gradient echo has no signal just where the field peaks, above the ear canals and the sinuses. But the peaks' sources
reach further, and from their flanks the prior finds the rest.
"""

from typing import NamedTuple

import numpy as np

from psfprep.estimate.pepolar.level import Level
from psfprep.estimate.prior.head import HeadTerms
from psfprep.estimate.prior.volumes import extended
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.filters import blur

INSIDE = 0.7  # of the template's brain
MARGIN_BLUR, MARGIN = 2.0, 0.25  # mm, and the value of the brain so blurred, up to which the terms hold
POINTS = 8000
BELIEF = 10  # the precision of a node's shift, over the data's curvature there
OFFSET = 10  # voxels: the deviation of the field's constant
OUTLIER, ROUNDS = 0.3, 2  # voxels
UNSEEN = 0.3  # of the brain's median curvature, at which a node goes half way to what is expected


class Expected(NamedTuple):
    """Volumes of a level's nodes."""

    shift: Array
    brain: Array  # from 0 to 1
    unseen: Array  # from 0 to 1: how far the scans leave the field open


def expected_field(level: Level, terms: HeadTerms, shift: Array, curvature: Array) -> Expected:
    """`curvature` is that of the scans' misfit, for a smooth change of the `shift` at each node."""
    world = geometry.grid_points(level.shape, level.affine)
    brain = terms.brain(world)
    inside = np.flatnonzero(brain > INSIDE)
    if not inside.size:
        return Expected(np.zeros_like(shift), brain, np.zeros_like(shift))
    stride = inside.size // POINTS + 1
    chosen = inside[::stride]
    rows = terms.at(world.reshape(3, -1)[:, chosen]) / np.float32(level.hz_per_unit)
    rows = np.vstack([rows, np.full(chosen.size, OFFSET, np.float32)])
    known = shift.ravel()[chosen]
    weights = precision = curvature.ravel()[chosen] * (stride * BELIEF)
    for _ in range(ROUNDS):
        weighted = rows * np.sqrt(weights, dtype=np.float32)
        normal = weighted @ weighted.T + np.eye(len(rows))
        coefficients = np.linalg.solve(normal, rows @ (weights * known)).astype(np.float32)
        weights = precision / (1 + ((known - coefficients @ rows) / OUTLIER) ** 2)
    near = blur(brain, level.affine, MARGIN_BLUR) > MARGIN
    field = extended(terms, coefficients[:-1], np.eye(4), near, level.affine)
    typical = UNSEEN * np.median(curvature.ravel()[chosen]) + np.float32(TINY)
    unseen = brain / (1 + (curvature / typical) ** 2)
    return Expected(field / np.float32(level.hz_per_unit) + OFFSET * coefficients[-1], brain, unseen)
