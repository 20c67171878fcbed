"""From a solved PEPOLAR field to the undistorted image, the mask and the fit's own figures."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from psfprep.estimate.pepolar.level import Member
from psfprep.estimate.pepolar.measure import Measure, smooth_gains
from psfprep.model.distortion import Distortion, Estimation, Maps
from psfprep.model.readout import PARALLEL
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, correlation, slope
from psfprep.numerics.masks import object_mask
from psfprep.numerics.sampling import sample_scan


def _covered(members: Sequence[Member], seen: Sequence[Array]) -> Array:
    """Where two scans that are distorted in different directions both have data."""
    pairs = combinations(zip(members, seen, strict=True), 2)
    return np.any([one * other > 0.5 for (a, one), (b, other) in pairs if a.scan.cosine_to(b.scan) < PARALLEL], 0)


def pair_distortion(
    members: Sequence[Member], field: Array, poses: Sequence[Array], measure: Measure, brightness: float
) -> Distortion:
    """`field` is in Hz on the first member's grid, and `brightness` the unit of the members' intensities."""
    affine = members[0].scan.affine
    gradient = np.stack([slope(field, axis) for axis in range(3)], -1)
    raw, stretches, images, seen = [], [], [], []
    for member, pose in zip(members, poses, strict=True):
        scan = member.scan
        points = geometry.grid_points(field.shape, np.linalg.solve(scan.affine, pose @ affine))
        step = np.linalg.solve((pose @ affine)[:3, :3], member.velocity).astype(np.float32)
        stretches.append(np.abs(1 + gradient @ step))
        seen.append(member.sees(points))
        raw.append(sample_scan(scan.data, points))
        points[2] += scan.readout.shift(field)
        images.append(sample_scan(scan.data, points) * np.abs(1 + member.jacobian_share * (stretches[-1] - 1)))
    # Each member counts most where it was stretched, which is where it resolves most.
    shares = np.multiply(stretches, seen)
    image = np.sum(shares * smooth_gains(images, seen, measure) * images, 0) / np.maximum(shares.sum(0), 1e-6)
    image = image.clip(0)
    covered = _covered(members, seen)
    mask = object_mask(image) & covered
    cosines = [members[0].scan.cosine_to(each.scan) for each in members]
    other = int(np.argmin(cosines))  # the pair's agreement is with the scan most nearly opposite to the first
    around = (mask | (raw[0] + raw[other] > 0.5)) & (seen[0] * seen[other] > 0.5)
    centre = geometry.grid_centre(field.shape, affine)
    moved, turned = np.max([geometry.pose_size(pose, centre) for pose in poses], axis=0).tolist()
    estimation = Estimation(
        pair_measure=measure.value,
        pair_opposed=cosines[other] < -PARALLEL,
        pair_agreement_realigned=round(correlation(images[0][around], images[other][around]), 4),
        pair_translation=round(moved, 3),
        pair_rotation=round(turned, 3),
    )
    maps = Maps(covered=covered)
    return Distortion(field, affine, image * brightness, mask, maps, member_poses=tuple(poses), estimation=estimation)
