"""The field from EPI scans of two or more phase-encoding directions, solved with the head motion between them.

All are corrected with the current field and Gauss-Newton reduces their differences, coarse to fine.
A constant in the field, a change of centre frequency and a translation along phase encoding all move the images
against each other in the same way. They cannot be told apart, so the field's constant takes all three.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from psfprep.errors import BadData
from psfprep.estimate.pepolar.averaging import column_share
from psfprep.estimate.pepolar.level import OBLIQUE, Corrected, Level, Member
from psfprep.estimate.pepolar.measure import Difference, Measure, compare, misfit
from psfprep.estimate.pepolar.result import pair_distortion
from psfprep.estimate.pepolar.step import MEDIUM_VOXELS, field_step, joint_step
from psfprep.estimate.prior.penalty import field_prior
from psfprep.model.distortion import WRONG_AXIS, Distortion
from psfprep.model.readout import PARALLEL
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, bright_level
from psfprep.numerics.filters import gaussian
from psfprep.numerics.grids import regrid, resize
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
# How many times the Jacobian improves a trial: 2 to 13 for real and simulated spin echoes, 1 for gradient echoes.
SPIN_ECHO_GAIN, SOME_GAIN = 1.8, 1.4
SAME_CONTRAST = 0.75  # the shortest echo time over the longest
SHADING_GAIN = 0.95  # of the misfit without
LEAST_SHADED_SLICES = 4  # fewer show too little to tell shading from stretch
SUSPECT_AXIS = 1.2  # of `column_share`: real pairs gave under 0.5, and over 9 with the wrong axis


@dataclass(frozen=True)
class _Solution:
    measure: Measure
    field: Array  # Hz, on the grid of the last level
    poses: Sequence[Array]
    misfit: float = 0.0
    strength: float | None = None  # of the prior


def _member(scan: Scan) -> Member:
    """Blank planes are filled from their neighbours, so that blurring does not dim those."""
    data = scan.data
    has_data = (np.asarray(data.any((1, 2))), np.asarray(data.any((0, 2))))
    for axis, planes in enumerate(has_data):
        nearest = scipy.ndimage.distance_transform_edt(~planes, return_distances=False, return_indices=True)[0]
        data = data if planes.all() else data.take(nearest, axis)
    return Member(replace(scan, data=np.ascontiguousarray(data)), has_data)


def _shared_signal(member: Member, other: Member) -> float:
    """The total signal where both have data, which does not change with distortion."""
    scan = member.scan
    index = np.indices(scan.data.shape, np.float32)
    seen = member.sees(index) * other.sees(geometry.transform(np.linalg.solve(other.scan.affine, scan.affine), index))
    tissue = scan.data > 0.1 * bright_level(scan.data)
    return float(np.sum(scan.data * seen * tissue, dtype=np.float64) * abs(np.linalg.det(scan.affine)))


def _members(scans: Sequence[Scan]) -> tuple[Sequence[Member], float]:
    """In units of the first's tissue, which is returned too. A second axis of distortion becomes its middle one."""
    if not all(scan.data.any() for scan in scans):
        raise BadData("one image of the opposite-polarity pair has no signal", "Convert the scans again.")
    first, *later = (scan.standard() for scan in scans)
    axes = first.affine[:3, :2] / geometry.voxel_sizes(first.affine)[:2]
    across = np.max([np.abs(scan.readout.world_direction(scan.affine) @ axes) for scan in later], axis=0)
    if across[0] > max(across[1], OBLIQUE):
        first = first.reoriented(np.array([[1, 1], [0, 1], [2, 1]]))
    members = [_member(scan) for scan in (first, *later)]
    brightness = bright_level(first.data)
    scaled = []
    for member in members:
        totals = _shared_signal(members[0], member), _shared_signal(member, members[0])
        if not all(totals):
            raise BadData("the scans of the pair have no signal in the same place", "Link scans of the same slices.")
        gain = totals[0] / totals[1] / brightness
        scaled.append(replace(member, scan=replace(member.scan, data=member.scan.data * gain)))
    return scaled, brightness


def _motions(members: Sequence[Member]) -> Array:
    """(6 x later members, P): all the motions that the grid can show, less the one that a constant field mimics."""
    first = members[0].scan
    basis = np.kron(np.eye(len(members) - 1), geometry.free_motions(first.data.shape, first.affine))
    mimicked = np.concatenate([np.pad(each.velocity - members[0].velocity, (0, 3)) for each in members[1:]])
    mimicked /= np.linalg.norm(mimicked)
    vectors, sizes, _ = np.linalg.svd(basis - np.outer(mimicked, mimicked @ basis), full_matrices=False)
    return np.asarray(vectors[:, sizes > 0.5])


def _levels(members: Sequence[Member]) -> tuple[list[Stage], list[Stage]]:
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


def _solve(members: Sequence[Member], levels: Sequence[Stage], start: _Solution | Measure, threads: int) -> _Solution:
    """From an earlier solution, or from no field by a measure."""
    basis = _motions(members)
    found = start
    if not isinstance(found, _Solution):
        found = _Solution(found, np.zeros((1, 1, 1), np.float32), [np.eye(4)] * len(members))
    for shrink, blur, steps in levels:
        level = Level(members, shrink, blur)
        moving = blur > 0 and np.prod(level.shape) <= LARGE_VOXELS
        still = 0 if found.field.size > 1 else STILL_STEPS
        every = 2 if np.prod(level.shape) > MEDIUM_VOXELS else 1
        bases = [basis if moving and step >= still and step % every == 0 else None for step in range(steps)]
        found = _refine(level, found, bases, threads)
    return found


def _refine(level: Level, start: _Solution, bases: Sequence[Array | None], threads: int) -> _Solution:
    """A step for each of the `bases` of motion."""
    shift, poses, strength = resize(start.field, level.shape) / level.hz_per_unit, start.poses, start.strength
    spacing = level.spacing / level.spacing[2]
    penalty = Penalty(level.shape, spacing, COARSE_STIFFNESS, COARSE_TENSION)
    coarse_strength = STRUCTURE_STRENGTH if start.measure is Measure.STRUCTURE else 1
    for basis in bases:
        jobs = [(m, shift, pose, m > 0 and basis is not None) for m, pose in enumerate(poses)]
        images = list(thread_map(lambda job: level.corrected(*job), jobs, threads))
        images_compared, differences = compare(level, images, start.measure)
        if level.shrink <= PRIOR_SHRINK:
            brain = _brain(images)
            if level.shrink == 1 and strength is None:  # once, before the field has had the chance to fit the noise
                strength = _strength(level, differences, brain)
            inside = resize(brain.astype(np.float32), level.shape)
            least_stiffness = EVEN_STRETCH * (level.shrink == 1)
            penalty = field_prior(shift, inside, spacing, strength or coarse_strength, least_stiffness)
        if basis is None:
            shift = field_step(level, penalty, shift, differences)
        else:
            shift, poses = joint_step(level, penalty, shift, poses, (images_compared, differences), basis, threads)
    return _Solution(start.measure, shift * level.hz_per_unit, poses, misfit(differences), strength)


def _trial(members: Sequence[Member]) -> float:
    """The misfit of a coarse fit, by the measure that suits any contrast."""
    return _solve(members, _levels(members)[0], Measure.STRUCTURE, 1).misfit


def _coarse_fit(members: Sequence[Member], threads: int) -> _Solution:
    """A smooth gain can mimic stretch, so it is allowed only if it explains the scans clearly better."""
    levels = _levels(members)[0]
    if any(each.jacobian_share < 1 for each in members):
        return _solve(members, levels, Measure.STRUCTURE, threads)
    if min(members[0].scan.data.shape) < LEAST_SHADED_SLICES:
        return _solve(members, levels, Measure.SIGNAL, threads)
    even, shaded = thread_map(lambda m: _solve(members, levels, m, 1), (Measure.SIGNAL, Measure.SHADED), threads)
    return shaded if shaded.misfit < SHADING_GAIN * even.misfit else even


def _with_jacobian_shares(members: Sequence[Member], threads: int) -> Sequence[Member]:
    """Sidecars often do not say that a scan is a spin echo, so coarse fits with and without the Jacobian decide."""
    unstated = [not each.scan.readout.spin_echo for each in members]
    if not any(unstated):
        return members

    def given(share: float) -> list[Member]:
        return [each if each.scan.readout.spin_echo else replace(each, jacobian_share=share) for each in members]

    without, whole = thread_map(_trial, (given(0), given(1)), threads)
    gain = (without / (whole or 1)) ** (len(members) / sum(unstated))
    times = [each.scan.readout.echo_time for each in members]
    same_contrast = not all(times) or min(times) > SAME_CONTRAST * max(times)
    if same_contrast and gain > SPIN_ECHO_GAIN:
        return given(1)
    return given(0.5 if gain > SOME_GAIN else 0)


def _along(scan: Scan, direction: Array) -> Scan:
    """The scan, had it been phase-encoded in the same time along the axis nearest to `direction` (3,) in RAS."""
    along = np.linalg.solve(scan.affine[:3, :3], direction) * geometry.voxel_sizes(scan.affine)
    axis = int(np.argmax(np.abs(along)))
    lines = scan.data.shape[axis]
    spacing = scan.readout.echo_spacing * scan.readout.lines / lines
    readout = replace(scan.readout, axis=axis, polarity=int(np.sign(along[axis])), lines=lines, echo_spacing=spacing)
    return replace(scan, readout=readout)


def _opposed_along(members: Sequence[Member], direction: Array) -> list[Member]:
    """Two scans, had they been encoded in opposite directions along this one."""
    turned = _members([_along(each.scan, way) for each, way in zip(members, (direction, -direction), strict=True)])[0]
    return [replace(new, jacobian_share=old.jacobian_share) for new, old in zip(turned, members, strict=True)]


def _rival_axes(first: Member, second: Member) -> list[Array]:
    """The directions (3,) along which two scans could be an opposite pair in spite of their sidecars."""
    one, other = first.scan, second.scan
    cosine = one.cosine_to(other)
    if abs(cosine) < OBLIQUE:
        return [first.velocity, -second.velocity]
    difference = one.data - regrid(other.data, other.affine, one.data.shape, one.affine, "linear")
    if cosine > -PARALLEL or column_share(gaussian(difference, 1), one.readout.axis) < SUSPECT_AXIS:
        return []
    return [one.affine[:3, int(np.argmax(one.data.shape[:2]))]]


def _other_axis_misfit(members: Sequence[Member], threads: int) -> float | None:
    """Of two scans as an opposite pair along another axis, over that as they are stated. None if there is no rival."""
    rivals = [_opposed_along(members, direction) for direction in _rival_axes(*members)]
    if not rivals:
        return None
    stated, *others = thread_map(_trial, [members, *rivals], threads)
    return round(min(others) / stated, 3) if stated else None


def from_scans(scans: Sequence[Scan], threads: int = 1) -> Distortion:
    """The field on the grid of the first scan, with the poses that carry its head onto each one's."""
    members, brightness = _members(scans)
    members = _with_jacobian_shares(members, threads)
    cosines = [scans[0].cosine_to(each) for each in scans]
    other = int(np.argmin(cosines))
    on_one_axis = min(np.abs(cosines)) > PARALLEL
    other_axis = _other_axis_misfit([members[0], members[other]], threads) if on_one_axis or len(scans) == 2 else None
    if not on_one_axis and (other_axis or 1) < WRONG_AXIS:
        cause = "the scans' sidecars give perpendicular phase encoding, but the images are distorted along one axis"
        raise BadData(cause, "Check PhaseEncodingDirection of both against the protocol.")
    solution = _solve(members, _levels(members)[1], _coarse_fit(members, threads), threads)
    distortion = pair_distortion(members, solution.field, solution.poses, solution.measure, brightness)
    return distortion.noting(pair_other_axis_misfit=other_axis).stored_like(scans[0].affine)
