"""From a solved PEPOLAR field to the undistorted image, the mask and the fit's own figures."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations

import numpy as np

from psfprep.estimate.pepolar.brightness import Brightness, Compared, Corrected
from psfprep.estimate.pepolar.descent import Solution
from psfprep.estimate.pepolar.losses import FLOOR, Losses, kept
from psfprep.estimate.pepolar.members import Member
from psfprep.model.distortion import Distortion, Estimation, Maps
from psfprep.model.readout import PARALLEL
from psfprep.model.scan import most_opposite
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array, correlation, slope
from psfprep.numerics.grids import resize
from psfprep.numerics.masks import object_mask
from psfprep.numerics.sampling import sample_scan, sample_with_gradient


def _covered(members: Sequence[Member], seen: Sequence[Array]) -> Array:
    """Where two scans that are distorted in different directions both have data."""
    pairs = combinations(zip(members, seen, strict=True), 2)
    return np.any([one * other > 0.5 for (a, one), (b, other) in pairs if a.scan.cosine_to(b.scan) < PARALLEL], 0)


def corrected_members(members: Sequence[Member], solution: Solution) -> list[Corrected]:
    """Each member on the first one's grid, with its gain."""
    first = members[0].scan
    field = resize(solution.field, first.data.shape)
    field_gradient = np.stack([slope(field, axis) for axis in range(3)], -1)
    corrected = []
    for number, (member, pose) in enumerate(zip(members, solution.poses, strict=True)):
        scan, to_world = member.scan, pose @ first.affine
        steps = (np.linalg.solve(to_world[:3, :3], each) for each in (member.velocity, member.slice_step))
        along, across = (field_gradient @ step.astype(np.float32) for step in steps)
        points = geometry.grid_points(field.shape, np.linalg.solve(scan.affine, to_world))
        points[2] += scan.readout.shift(field)
        raw, gradient = sample_with_gradient(scan.data, points, scan.readout.wraps)
        gain = solution.brightness.gains[number].on_grid(field.shape)
        share = kept(solution.brightness.losses(number)._replace(floor=FLOOR), 1 + along, across)
        seen = member.sees(points) * scan.readout.shows(points[2])
        corrected.append(Corrected(raw, np.abs(1 + along), gradient, share, seen).times(gain))
    return corrected


def joined_image(corrected: Sequence[Corrected]) -> Array:
    """The undistorted image, in units of tissue's intensity. It stays dark where every member has lost its signal."""
    # Each member counts most where it was stretched, which is where it resolves most, and where it kept its signal.
    weights = [each.stretch * each.seen * each.kept.share for each in corrected]
    total = sum(weight * each.values for weight, each in zip(weights, corrected, strict=True))
    scale = sum(weight * each.kept.share for weight, each in zip(weights, corrected, strict=True))
    most_kept = reduce(np.maximum, (each.kept.share for each in corrected))
    return np.asarray(total / (scale + TINY) * np.minimum(most_kept, 1)).clip(0)


def _fitted_losses(brightness: Brightness) -> dict[str, float] | None:
    """By name, each fitted parameter of the losses over what the protocol implies. None if they were not fitted."""
    if not brightness.scales.any():
        return None
    factors = Losses(1, 1, 1, 1).scaled(brightness.scales).parameters
    return {name.title(): round(factor, 2) for name, factor in zip(Losses._fields, factors, strict=False)}


def _agreement(first: Corrected, second: Corrected, inside: Array) -> float:
    """The correlation of two members in a mask, each given the other's losses."""
    own, others = Compared.of(first, second).factors
    inside = inside & (first.seen * second.seen > 0.5)
    return round(correlation((first.values * own)[inside], (second.values * -others)[inside]), 4)


def pair_distortion(members: Sequence[Member], solution: Solution, unit: float) -> Distortion:
    """The result on the first member's grid. `unit` is that of the members' intensities."""
    scans, poses = [member.scan for member in members], solution.poses
    affine = scans[0].affine
    corrected = corrected_members(members, solution)
    image = joined_image(corrected)
    covered = _covered(members, [each.seen for each in corrected])
    mask = object_mask(image) & covered

    other = most_opposite(scans)
    in_other = geometry.grid_points(image.shape, np.linalg.solve(scans[other].affine, poses[other] @ affine))
    either_shows = scans[0].data + sample_scan(scans[other].data, in_other) > 0.5  # before the correction
    centre = geometry.grid_centre(image.shape, affine)
    moved, turned = np.max([geometry.pose_size(pose, centre) for pose in poses], axis=0).tolist()
    estimation = Estimation(
        signal_loss=_fitted_losses(solution.brightness),
        pair_opposed=scans[0].cosine_to(scans[other]) < -PARALLEL,
        pair_agreement_realigned=_agreement(corrected[0], corrected[other], mask | either_shows),
        pair_translation=round(moved, 3),
        pair_rotation=round(turned, 3),
    )
    field, maps = resize(solution.field, image.shape), Maps(covered=covered)
    return Distortion(field, affine, image * unit, mask, maps, member_poses=tuple(poses), estimation=estimation)
