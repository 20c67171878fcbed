"""Gauss-Newton on the field and the poses of a pair, coarse to fine."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psfprep.estimate.pepolar.expected import Expected, expected_field
from psfprep.estimate.pepolar.level import Corrected, Level, Member
from psfprep.estimate.pepolar.measure import Difference, Measure, compare, misfit
from psfprep.estimate.pepolar.step import MEDIUM_VOXELS, field_step, joint_step, smooth_curvature
from psfprep.estimate.prior.head import HeadTerms
from psfprep.estimate.prior.penalty import field_prior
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
STRUCTURE_STRENGTH = 0.3  # on coarser levels, where only structure is compared, whose residuals are smaller
EVEN_STRETCH = np.array([0, 0, 0.1])  # a stiffness along phase encoding: a kink there would be a line in the image
HARMONIC_IN_TEMPLATE = 2.0  # times the usual weight: there the brain is known, dark or not
BRAIN_LEVEL, BRAIN_BLUR = 0.5, 0.7
COARSEST_LINES = 10
EXPECTING_STEPS = 3  # after which the expected field is found anew
# A LARGE_VOXELS grid keeps the motion found on the one before, and takes the QUICK_LEVELS.
# A MEDIUM_VOXELS grid refines the motion in every second step only, since such a step costs seven others.
STILL_STEPS = 3  # at first, until the field is roughly there
Stage = tuple[int, float, int]  # shrink, blur in voxels, steps
# Motion is solved on blurred levels only, where interpolation cannot bias it.
LEVELS = ((8, 0.7, 8), (4, 0.5, 8), (2, 0.4, 8), (1, 0.0, 2), (1, 0.6, 3), (1, 0.0, 4))
QUICK_LEVELS = (*LEVELS[:3], (1, 0.0, 1), (1, 0.6, 1), (1, 0.0, 3))
TRIAL_LINES = 40  # a trial goes down to these, or to half the resolution: coarser grids show little but the outline


@dataclass(frozen=True)
class Solution:
    measure: Measure
    field: Array  # Hz, on the grid of the last level
    poses: Sequence[Array]
    misfit: float = 0.0
    strength: float | None = None  # of the prior
    terms: HeadTerms | None = None
    curvature: Array | None = None  # of the misfit at each node, where scans lose their signal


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


def descend(members: Sequence[Member], levels: Sequence[Stage], start: Solution | Measure, threads: int) -> Solution:
    """From an earlier solution, or from no field by a measure."""
    basis = _motions(members)
    found = start
    if not isinstance(found, Solution):
        found = Solution(found, np.zeros((1, 1, 1), np.float32), [np.eye(4)] * len(members))
    for shrink, blur, steps in levels:
        level = Level(members, shrink, blur)
        moving = blur > 0 and np.prod(level.shape) <= LARGE_VOXELS
        still = 0 if found.field.size > 1 else STILL_STEPS
        every = 2 if np.prod(level.shape) > MEDIUM_VOXELS else 1
        bases = [basis if moving and step >= still and step % every == 0 else None for step in range(steps)]
        found = _refine(level, found, bases, threads)
    return found


def _refine(level: Level, start: Solution, bases: Sequence[Array | None], threads: int) -> Solution:
    """A step for each of the `bases` of motion."""
    shift, poses, strength = resize(start.field, level.shape) / level.hz_per_unit, start.poses, start.strength
    spacing = level.spacing / level.spacing[2]
    penalty = Penalty(level.shape, spacing, COARSE_STIFFNESS, COARSE_TENSION)
    coarse_strength = STRUCTURE_STRENGTH if start.measure is Measure.STRUCTURE else 1
    expected = Expected(*np.zeros((3, *level.shape), np.float32))
    curvature = start.curvature
    for number, basis in enumerate(bases):
        if start.terms and curvature is not None and number % EXPECTING_STEPS == 0:
            expected = expected_field(level, start.terms, shift, resize(curvature, level.shape))
            shift = shift + expected.unseen * (expected.shift - shift)
        jobs = [(m, shift, pose, m > 0 and basis is not None) for m, pose in enumerate(poses)]
        images = list(thread_map(lambda job: level.corrected(*job), jobs, threads))
        images_compared, differences = compare(level, images, start.measure)
        if start.measure is Measure.STRUCTURE and (number + 1 == len(bases) or (number + 1) % EXPECTING_STEPS == 0):
            curvature = smooth_curvature(level, differences)
        rest = shift - expected.shift  # only this is penalised
        if level.shrink <= PRIOR_SHRINK:
            brain = _brain(images)
            if level.shrink == 1 and strength is None:  # once, before the field has had the chance to fit the noise
                strength = _strength(level, differences, brain)
            inside = np.maximum(resize(brain.astype(np.float32), level.shape), HARMONIC_IN_TEMPLATE * expected.brain)
            least_stiffness = EVEN_STRETCH * (level.shrink == 1)
            penalty = field_prior(rest, inside, spacing, strength or coarse_strength, least_stiffness)
        if basis is None:
            rest = field_step(level, penalty, rest, differences, threads)
        else:
            rest, poses = joint_step(level, penalty, rest, poses, (images_compared, differences), basis, threads)
        shift = rest + expected.shift
    field = shift * level.hz_per_unit
    return Solution(start.measure, field, poses, misfit(differences), strength, start.terms, curvature)
