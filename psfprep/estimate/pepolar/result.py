"""From a solved PEPOLAR field to the undistorted image, the mask and the fit's own figures."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations

import numpy as np

from psfprep.estimate.pepolar.brightness import Brightness, Compared, Corrected
from psfprep.estimate.pepolar.descent import Solution
from psfprep.estimate.pepolar.losses import Losses, kept
from psfprep.estimate.pepolar.members import Member
from psfprep.model.distortion import Distortion, Estimation, Maps
from psfprep.model.readout import PARALLEL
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
    """On the first member's grid."""
    first = members[0].scan
    field = resize(solution.field, first.data.shape)
    field_gradient = np.stack([slope(field, axis) for axis in range(3)], -1)
    corrected = []
    for number, (member, pose) in enumerate(zip(members, solution.poses, strict=True)):
        scan, to_world = member.scan, pose @ first.affine
        steps = (np.linalg.solve(to_world[:3, :3], each) for each in (member.velocity, member.slice_step))
        compression, across = (field_gradient @ step.astype(np.float32) for step in steps)
        points = geometry.grid_points(field.shape, np.linalg.solve(scan.affine, to_world))
        points[2] += scan.readout.shift(field)
        raw, gradient = sample_with_gradient(scan.data, points, scan.readout.wraps)
        gain = solution.brightness.gains[number].on_grid(field.shape)
        share = kept(solution.brightness.losses(number), 1 + compression, across)
        seen = member.sees(points) * scan.readout.shows(points[2])
        corrected.append(Corrected(raw, np.abs(1 + compression), gradient, share, seen).times(gain))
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
    return {
        name.title(): round(each, 2) for name, each in Losses(1, 1, 1, 1).scaled(brightness.scales)._asdict().items()
    }


def pair_distortion(members: Sequence[Member], solution: Solution, unit: float) -> Distortion:
    """On the first member's grid. `unit` is that of the members' intensities."""
    affine, poses = members[0].scan.affine, solution.poses
    corrected = corrected_members(members, solution)
    image, seen = joined_image(corrected), [each.seen for each in corrected]
    field = resize(solution.field, image.shape)
    covered = _covered(members, seen)
    mask = object_mask(image) & covered
    cosines = [members[0].scan.cosine_to(each.scan) for each in members]
    other = int(np.argmin(cosines))  # the pair's agreement is with the scan most nearly opposite to the first
    to_other = np.linalg.solve(members[other].scan.affine, poses[other] @ affine)
    as_acquired = members[0].scan.data + sample_scan(
        members[other].scan.data, geometry.grid_points(image.shape, to_other)
    )
    compared = Compared.of(corrected[0], corrected[other])
    one, another = corrected[0].values * compared.factors[0], corrected[other].values * -compared.factors[1]
    around = (mask | (as_acquired > 0.5)) & (seen[0] * seen[other] > 0.5)
    centre = geometry.grid_centre(field.shape, affine)
    moved, turned = np.max([geometry.pose_size(pose, centre) for pose in poses], axis=0).tolist()
    estimation = Estimation(
        signal_loss=_fitted_losses(solution.brightness),
        pair_opposed=cosines[other] < -PARALLEL,
        pair_agreement_realigned=round(correlation(one[around], another[around]), 4),
        pair_translation=round(moved, 3),
        pair_rotation=round(turned, 3),
    )
    maps = Maps(covered=covered)
    return Distortion(field, affine, image * unit, mask, maps, member_poses=tuple(poses), estimation=estimation)
