"""Gauss-Newton on the field and the poses of a pair, coarse to fine."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psfprep.estimate.pepolar.brightness import Brightness, Corrected, with_gains_fitted
from psfprep.estimate.pepolar.level import Level
from psfprep.estimate.pepolar.measure import Difference, compare, misfit
from psfprep.estimate.pepolar.members import Member
from psfprep.estimate.pepolar.step import MEDIUM_VOXELS, field_step, joint_step
from psfprep.estimate.prior.penalty import depth_in, field_prior
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.filters import gaussian
from psfprep.numerics.grids import resize
from psfprep.numerics.masks import noise_level
from psfprep.numerics.smoothing import LARGE_VOXELS, Penalty
from psfprep.runtime.threads import thread_map

# Intensities are in units of tissue's and lengths in voxels, so these hold at any scale. They were chosen on
# simulated fields: a softer penalty raises the pair's own agreement, and the error with it.
COARSE_STIFFNESS, COARSE_TENSION = 0.05, 0.002
PRIOR_SHRINK = 2  # on this level and finer ones, the field's own prior takes their place
LEAST_STRENGTH, UNIT_NOISE = 0.15, 0.075  # of the prior at full resolution, and the noise that adds 1 to that
CROSSED_STRENGTH = 1.0  # the least across two axes: shading and ghosts then differ more between the scans
STRUCTURE_STRENGTH = 0.3  # on coarser levels, where a local gain is allowed, which leaves smaller residuals
EVEN_STRETCH = np.array([0, 0, 0.1])  # a stiffness along phase encoding: a kink there would be a line in the image
BRAIN_LEVEL, BRAIN_BLUR = 0.5, 0.7
COARSEST_LINES = 10
# A LARGE_VOXELS grid keeps the motion found on the one before, and takes the QUICK_LEVELS.
# A MEDIUM_VOXELS grid refines the motion in every second step only, since such a step costs seven others.
STILL_STEPS = 3  # at first, until the field is roughly there
Stage = tuple[int, float, int]  # shrink, blur in voxels, steps
# Motion is solved on blurred levels only, where interpolation cannot bias it.
LEVELS = ((8, 0.7, 8), (4, 0.5, 8), (2, 0.4, 8), (1, 0.0, 2), (1, 0.6, 3), (1, 0.0, 4))
QUICK_LEVELS = (*LEVELS[:3], (1, 0.0, 1), (1, 0.6, 1), (1, 0.0, 3))
TRIAL_LINES = 40  # a trial goes down to these, or to half the resolution: coarser grids show little but the outline
NOTHING = np.zeros((1, 1, 1), np.float32)


class Expected(NamedTuple):
    """What is known of a head beforehand, as volumes that span the first member's field of view."""

    field: Array  # Hz
    brain: Array  # from 0 to 1


NO_HEAD = Expected(NOTHING, NOTHING)


@dataclass(frozen=True)
class Solution:
    brightness: Brightness
    field: Array  # Hz, on the grid of the last level
    poses: Sequence[Array]
    misfit: float = 0.0
    strength: float | None = None  # of the prior
    expected: Expected = NO_HEAD


def _motions(members: Sequence[Member]) -> Array:
    """(6 x later members, P): all the motions that the grid can show, less the one that a constant field mimics."""
    first = members[0].scan
    basis = np.kron(np.eye(len(members) - 1), geometry.free_motions(first.data.shape, first.affine))
    mimicked = np.concatenate([np.pad(each.velocity - members[0].velocity, (0, 3)) for each in members[1:]])
    mimicked /= np.linalg.norm(mimicked)
    vectors, sizes, _ = np.linalg.svd(basis - np.outer(mimicked, mimicked @ basis), full_matrices=False)
    return np.asarray(vectors[:, sizes > 0.5])


def levels_of(members: Sequence[Member]) -> tuple[list[Stage], list[Stage]]:
    """Those of a trial, and the rest."""
    lines = members[0].scan.data.shape[2]
    every = LEVELS if members[0].scan.data.size <= LARGE_VOXELS else QUICK_LEVELS
    levels = [level for level in every if level[0] == 1 or lines / level[0] >= COARSEST_LINES]
    count = 1 + sum(lines / shrink < TRIAL_LINES and shrink > 2 for shrink, _, _ in levels)
    return levels[:count], levels[count:]


def _brain(images: Sequence[Corrected]) -> Array:
    """In the cells: what is bright enough to be brain, where the field is harmonic."""
    mean = np.mean([image.values for image in images], axis=0)
    return np.asarray(gaussian(mean, BRAIN_BLUR, truncate=2) > BRAIN_LEVEL)


def _strength(level: Level, differences: Sequence[Difference], brain: Array) -> float:
    """Of the prior, from the noise between the scans. In one scan alone, anatomy would count as noise too."""
    variance = np.mean([noise_level(each.residual, brain & (each.weights > 0)) ** 2 for each in differences])
    return float((CROSSED_STRENGTH if level.crossed else LEAST_STRENGTH) + variance / UNIT_NOISE**2)


def descend(members: Sequence[Member], levels: Sequence[Stage], start: Solution | Brightness, threads: int) -> Solution:
    """The solution on the last of the `levels`, from an earlier solution or from no field."""
    basis = _motions(members)
    found = start
    if not isinstance(found, Solution):
        found = Solution(found, NOTHING, [np.eye(4)] * len(members))
    for shrink, blur, steps in levels:
        level = Level(members, shrink, blur)
        moving = blur > 0 and np.prod(level.shape) <= LARGE_VOXELS
        still = 0 if found.field.size > 1 else STILL_STEPS
        every = 2 if np.prod(level.shape) > MEDIUM_VOXELS else 1
        bases = [basis if moving and step >= still and step % every == 0 else None for step in range(steps)]
        found = _refine(level, found, bases, threads)
    return found


def _refine(level: Level, start: Solution, bases: Sequence[Array | None], threads: int) -> Solution:
    """The solution after a step for each of the `bases` of motion. A step with None keeps the poses."""
    poses, strength, brightness = start.poses, start.strength, start.brightness
    spacing = level.spacing / level.spacing[2]
    penalty = Penalty(level.shape, spacing, COARSE_STIFFNESS, COARSE_TENSION)
    shift = resize(start.field, level.shape) / level.hz_per_unit
    expected = resize(start.expected.field, level.shape) / level.hz_per_unit
    known_brain = resize(start.expected.brain, level.shape)  # dark or not
    for basis in bases:
        jobs = [(m, shift, pose, brightness.losses(m), m > 0 and basis is not None) for m, pose in enumerate(poses)]
        images = list(thread_map(lambda job: level.corrected(*job), jobs, threads))
        brightness = with_gains_fitted(brightness, images)
        images = [image.times(gain.on_grid(level.cells)) for image, gain in zip(images, brightness.gains, strict=True)]
        differences = compare(level, images, poses, brightness.is_exact)
        rest = shift - expected  # only this is penalised
        if level.shrink <= PRIOR_SHRINK:
            brain = _brain(images)
            if level.shrink == 1 and strength is None:  # once, before the field has had the chance to fit the noise
                strength = _strength(level, differences, brain)
            inside = np.maximum(resize(brain.astype(np.float32), level.shape), known_brain)
            weight = strength or (1 if brightness.is_exact else STRUCTURE_STRENGTH)
            least_stiffness = EVEN_STRETCH * (level.shrink == 1)
            penalty = field_prior(rest, inside, spacing, weight, least_stiffness, depth_in(inside, spacing))
        if basis is None:
            rest = field_step(level, penalty, rest, differences, threads)
        else:
            rest, poses = joint_step(level, penalty, rest, poses, (images, differences), basis, threads)
        shift = rest + expected
    return Solution(brightness, shift * level.hz_per_unit, poses, misfit(differences), strength, start.expected)
