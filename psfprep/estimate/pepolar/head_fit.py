"""The field of a human head, fitted to the scans of a pair as a sum of the prior's terms.

A gradient echo has no signal just where the field peaks, above the sinuses and the ear canals. But a peak's sources
reach further than its dropout. On its flanks, the scans' shapes and losses show the field and its gradient, and the
terms carry that into the dark.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from psfprep.estimate.pepolar.brightness import Brightness, Corrected
from psfprep.estimate.pepolar.descent import Expected, Solution
from psfprep.estimate.pepolar.head_points import OFFSET, SURELY_BRAIN, HeadPoints
from psfprep.estimate.pepolar.head_scans import HeadScans
from psfprep.estimate.pepolar.losses import FLOOR
from psfprep.estimate.pepolar.members import Member
from psfprep.estimate.prior.head import HeadTerms
from psfprep.estimate.prior.volumes import extended
from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.filters import blur
from psfprep.numerics.gain import smooth_level
from psfprep.numerics.grids import resize
from psfprep.runtime.threads import thread_map

LEAST_POINTS = 1000  # fewer cannot settle some 350 terms
STAGES = ((3.0, 6), (1.0, 7), (0.0, 5))  # the blur along phase encoding in mm, and the steps with it
# Robust weights overstate the curvature, and a peak's flank is climbed a little at a time. So each step with a blur is
# lengthened, and a share of the last one is added. The steps without are plain, so that the fit comes to rest.
OVERSTEP, MOMENTUM = 1.5, 0.5
TERM_DEVIATION = 1.6  # of each coefficient, in the prior's units
LOSS_DEVIATION, LARGEST_LOSS_STEP = 0.3, 0.2  # of the logarithm of each parameter of the losses
# The terms start nearest the field that was found before. So many mm^3 of it count as one measurement, with this
# deviation and outliers from this size in mm. It is believed by this power of the signal that was left.
START_VOLUME, START_DEVIATION, START_OUTLIER, START_TRUST = 200.0, 0.5, 1.0, 4
START_ROUNDS = 3
LIT, SHADING_DEGREE = 0.5, 3  # of the brain's median: what gives its smooth level, and that level's degree
NEAR_BRAIN = 0.04  # the value of the template's blurred brain up to which the terms hold
TRUST_NEAR_AIR = 3  # the power of that value by which they are trusted beside the sinuses and the ear canals
# Beyond the brain, their field gives way to the one that was found before: in the brain blurred by so many mm, from
# this value down.
HANDOVER_BLUR, HANDOVER = 4.0, 1 / 3


def _starting_terms(points: HeadPoints, shift: Array, per_hz: float, believed: Array) -> Array:
    """(K,) coefficients of the head whose `shift` (M,) in mm is nearest this one, as far as it is `believed` (M,).

    `per_hz` is the shift in mm that one Hz gives.
    """
    rows = points.rows[0] * np.float32(per_hz)
    known = shift - points.usual.astype(np.float32) @ rows
    weights = precision = believed * points.volumes / np.float32(START_VOLUME * START_DEVIATION**2)
    for _ in range(START_ROUNDS):
        weighted = rows * np.sqrt(weights)
        found = np.linalg.solve(weighted @ weighted.T + np.eye(len(rows)), rows @ (weights * known)).astype(np.float32)
        weights = precision / (1 + ((known - found @ rows) / START_OUTLIER) ** 2)
    return np.asarray(points.usual + found)


def _step(scans: HeadScans, images: Sequence[Corrected], unusual: Array, free: int, threads: int) -> Array:
    """A Gauss-Newton step (K + 4,) on the first `free` of the terms and the losses, which are so `unusual` now."""
    differences = [scans.difference(images, numbers) for numbers in combinations(range(len(images)), 2)]
    systems = thread_map(lambda each: each.system(scans.points), [*differences, scans.darkness(images)], threads)
    normals, slopes = zip(*systems, strict=True)
    precision = np.full(unusual.size, LOSS_DEVIATION**-2)
    precision[: scans.points.usual.size] = TERM_DEVIATION**-2
    normal, slope = np.diag(precision) + sum(normals), precision * unusual + sum(slopes)
    return np.pad(-np.linalg.solve(normal[:free, :free], slope[:free]), (0, unusual.size - free))


def _fitted(scans: HeadScans, coefficients: Array, brightness: Brightness, threads: int) -> tuple[Array, Brightness]:
    """The terms' coefficients (K,) and the model of brightness that explain the scans best."""
    change = np.zeros_like(coefficients)
    for millimetres, steps in STAGES:
        volumes = scans.blurred(millimetres)
        for _ in range(steps):
            images = scans.corrected(volumes, coefficients, brightness)
            unusual = np.append(coefficients - scans.points.usual, brightness.scales)
            # Blur would mimic a loss, as would a peak that is not yet reached, so the losses are fitted last.
            free = coefficients.size if millimetres else unusual.size
            of_terms, of_losses = np.split(_step(scans, images, unusual, free, threads), [coefficients.size])
            change = OVERSTEP * of_terms + MOMENTUM * change if millimetres else of_terms
            coefficients = coefficients + change
            scales = brightness.scales + of_losses.clip(-LARGEST_LOSS_STEP, LARGEST_LOSS_STEP)
            brightness = replace(brightness, scales=scales)
    return coefficients, brightness


def with_head(
    members: Sequence[Member], start: Solution, terms: HeadTerms, image: Array, intact: Array, threads: int
) -> Solution | None:
    """The solution with the head's field in the brain, which it then also expects. None if too little is in view.

    `image` is the pair's undistorted image by the field at the `start`, and `intact` the share of each voxel's
    surroundings that has kept its signal in all scans. Both lie on the first member's grid.
    """
    affine = members[0].scan.affine
    points = HeadPoints(terms, members)
    is_brain = points.blurred_brain > SURELY_BRAIN
    if points.volumes.size < LEAST_POINTS or not (is_brain & (image > 0)).any():
        return None
    level = smooth_level(image, is_brain & (image > LIT * np.median(image[is_brain])), SHADING_DEGREE)
    field = resize(start.field, image.shape)
    per_hz = float(np.mean([np.linalg.norm(each.velocity) for each in members]))
    believed = points.read(is_brain * intact**START_TRUST)
    coefficients = _starting_terms(points, points.read(field) * per_hz, per_hz, believed)
    scans = HeadScans(members, start, points, level + TINY)
    coefficients, brightness = _fitted(scans, coefficients, replace(start.brightness, floor=FLOOR), threads)

    # Near the air, each source would show as a spot just outside the brain, so the terms are smoothed there.
    trust = points.blurred_brain ** (TRUST_NEAR_AIR * points.near_air)
    expected = extended(terms, coefficients[:-1], np.eye(4), points.blurred_brain > NEAR_BRAIN, affine, trust)
    expected += np.float32(OFFSET * coefficients[-1])
    share = np.minimum(blur(points.brain, affine, HANDOVER_BLUR) / HANDOVER, 1)
    field = field + share * (expected - field)
    return replace(start, brightness=brightness, field=field, expected=Expected(expected, points.brain))
