"""The field from the anatomy alone: the one, of those that heads have, with which the run matches it best.

Inside the brain, the two images' fine structure is compared. The outline is compared apart, and believed less: EPI
shows the fluid round the brain and a T1w image does not, so how much further out it lies is measured first.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from psfprep.estimate.matching import Match, Target, match
from psfprep.estimate.prior.head import HeadTerms, Terms
from psfprep.estimate.prior.volumes import extended
from psfprep.model.evidence import Witness
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.filters import blur
from psfprep.numerics.gain import without_shading
from psfprep.numerics.grids import regrid
from psfprep.registration.patches import Layout

# Lengths are millimetres in a human head, and scale with a smaller one.
HUMAN_RADIUS, SMALL = 60.0, 0.6
RIM, RIM_FADE = 3.0, 2.0  # of the brain, which is left out of its structure
SMOOTHING, EDGE_WIDTH, EDGE_REACH = 2.0, 3.0, 7.0  # of the outline
DEPTHS = np.arange(-7.0, 4)  # at which the run's edge is sought
BEYOND = 2.0  # the brain, up to which the terms hold
STRUCTURE = (
    Layout(3, 2000, 20, 1, 0, blur=0.5, unexplained=0.3),
    Layout(2.2, 4000, 24, 1, 0, blur=0.15, unexplained=0.3),
)
OUTLINE = tuple(each._replace(width=4, most=1000, points=32) for each in STRUCTURE)
STRUCTURE_BELIEF, OUTLINE_BELIEF = 1.5, 0.2
START = 0.5  # of the typical field
SHADING_DEGREE = 3


@dataclass(frozen=True)
class Anatomy:
    """A structural image at its pose in the run."""

    witness: Witness
    brain: Array  # a mask on its grid

    def on_grid(self, volume: Array, run: Scan) -> Array:
        return regrid(volume, self.witness.pose @ self.witness.affine, run.data.shape, run.affine, "linear")

    @property
    def points(self) -> Array:
        """(3, M): some of the brain's, in the run's world."""
        index = 2 * np.argwhere(self.brain[::2, ::2, ::2]).T
        return geometry.transform(self.witness.pose @ self.witness.affine, index)

    @cached_property
    def depth(self) -> Array:
        """Below the brain's surface, and negative outside."""
        size = min(float(np.sqrt(self.points.var(1).sum())) / HUMAN_RADIUS / SMALL, 1)
        sizes = geometry.voxel_sizes(self.witness.affine) / size
        inwards, outwards = (scipy.ndimage.distance_transform_edt(each, sizes) for each in (self.brain, ~self.brain))
        return np.asarray(inwards - outwards, np.float32)


def _structure(run: Scan, anatomy: Anatomy) -> Target:
    depth = anatomy.depth
    trust = np.clip((depth - RIM) / RIM_FADE, 0, 1)
    return Target(replace(anatomy.witness, trust=trust), anatomy.on_grid(depth, run) > RIM, STRUCTURE, STRUCTURE_BELIEF)


def _edge_depth(run: Scan, depth: Array) -> float | None:
    """At which the run's signal has half fallen away, over all of the surface. `depth` is on its grid."""
    shells = [np.abs(depth - each) < 0.5 for each in DEPTHS]
    if not all(shell.any() for shell in shells):
        return None
    even = without_shading(run.data, depth > RIM, SHADING_DEGREE)
    profile = np.array([np.median(even[shell]) for shell in shells])
    skull = int(np.argmin(profile[DEPTHS <= 0]))
    rising = np.maximum.accumulate(profile[skull:])
    return float(np.interp((rising[0] + rising[-1]) / 2, rising, DEPTHS[skull:]))


def _outline(run: Scan, anatomy: Anatomy) -> list[Target]:
    depth = blur(anatomy.depth, anatomy.witness.affine, SMOOTHING)
    in_run = anatomy.on_grid(depth, run)
    if (edge := _edge_depth(run, in_run)) is None:
        return []
    image = np.clip(0.5 + (depth - edge) / EDGE_WIDTH, 0, 1)
    trust = np.clip((EDGE_REACH - np.abs(depth - edge)) / RIM_FADE, 0, 1)
    witness = replace(anatomy.witness, image=image, trust=trust)
    return [Target(witness, np.abs(in_run - edge) < EDGE_WIDTH, OUTLINE, OUTLINE_BELIEF, contrast=1)]


def targets_of(run: Scan, anatomies: Sequence[Anatomy], with_outline: bool) -> tuple[list[Target], Array]:
    """For a standard `run`. Also returns the depth in the first one's brain, on the run's grid."""
    targets = [_structure(run, each) for each in anatomies]
    if with_outline:
        targets += _outline(run, anatomies[0])
    return targets, anatomies[0].on_grid(anatomies[0].depth, run)


def from_anatomy(run: Scan, anatomies: Sequence[Anatomy], terms: Terms, threads: int) -> tuple[Array, Array, Match]:
    """For a standard `run`: the field in Hz, and the mask in which it was fitted."""
    targets, depth = targets_of(run, anatomies, isinstance(terms, HeadTerms))
    inside = depth > -BEYOND
    found = match(run, np.zeros_like(run.data), targets, terms, START * terms.usual, depth > 0, threads)
    return extended(terms, found.coefficients, found.pose, inside, run.affine), inside, found
