"""The field of a human head, fitted to the scans of a pair as a sum of the prior's terms.

A gradient echo has no signal just where the field peaks, above the sinuses and the ear canals. But a peak's sources
reach further than its dropout. On its flanks, the scans' shapes and losses show the field and its gradient, and the
terms carry that into the dark. The dropout itself is evidence too: the brain is about evenly bright, so where it is
dark the field must be steep.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from psfprep.estimate.pepolar.brightness import Brightness, Compared, Corrected
from psfprep.estimate.pepolar.descent import Expected, Solution
from psfprep.estimate.pepolar.head_points import OFFSET, HeadPoints
from psfprep.estimate.pepolar.losses import kept
from psfprep.estimate.pepolar.members import Member
from psfprep.estimate.prior.head import HeadTerms
from psfprep.estimate.prior.volumes import extended
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.filters import blur, gaussian
from psfprep.numerics.gain import smooth_level
from psfprep.numerics.grids import resize
from psfprep.numerics.sampling import sample_with_gradient
from psfprep.runtime.threads import thread_map

LEAST_POINTS = 1000  # fewer cannot settle some 350 terms
STAGES = ((3.0, 6), (1.5, 5), (0.0, 5))  # the blur along phase encoding in mm, and the steps with it
# Robust weights overstate the curvature, and a peak's flank is climbed a little at a time. So each step is lengthened,
# and a share of the last one is added.
OVERSTEP, MOMENTUM = 1.5, 0.5
# Deviations. Intensities are in units of the local tissue's.
NOISE, RELATIVE_ERROR = 0.08, 0.05  # of one scan at one point
TISSUE_DEVIATION = 0.25  # of a brain's signal about its smooth level
TERM_DEVIATION, LOSS_DEVIATION = 1.6, 0.3  # in the prior's units; and of the logarithm of each loss's parameter
START_DEVIATION, START_OUTLIER, START_ROUNDS = 0.5, 1.0, 3  # mm, of the field with which the fit starts
START_TRUST = 4  # the power of the signal that is left, by which that field is believed
OUTLIER = 1.5  # deviations
# Neighbours share their errors, so only this many mm^3 count as one measurement.
DIFFERENCE_VOLUME, DARKNESS_VOLUME, START_VOLUME = 60.0, 40.0, 200.0
# Values of the template's blurred brain: where tissue surely lies, and up to where the terms hold.
SURELY_BRAIN, NEAR_BRAIN = 0.8, 0.2
LIT, SHADING_DEGREE = 0.5, 3  # of the brain's median: what gives its smooth level, and that level's degree
LEAST_STRETCH = 0.05  # where a scan folds, it shows other tissue too, and counts for next to nothing
LARGEST_LOSS_STEP = 0.2
HANDOVER = 4.0  # mm beyond the brain, over which the terms' field gives way to the one that was found before


class Residuals(NamedTuple):
    """One kind of residual at the M points, with its derivatives."""

    values: Array  # (M,)
    weights: Array  # (M,)
    by_field: Array  # (1 + G, M): by the field, and by each of its gradients
    by_losses: Array  # (4, M)

    def system(self, points: HeadPoints) -> tuple[Array, Array]:
        """Its normal matrix (K + 4, K + 4) and slope (K + 4,), for the terms and then the losses."""
        root, count = np.sqrt(self.weights, dtype=np.float32), points.rows.shape[1]
        rows = np.empty((count + len(self.by_losses), root.size), np.float32)
        np.einsum("gkm,gm->km", points.rows, (self.by_field * root).astype(np.float32), out=rows[:count])
        rows[count:] = self.by_losses * root
        return rows @ rows.T, rows @ (root * self.values).astype(np.float32)


class _Scans:
    """The members at the points, in units of the local tissue's intensity."""

    def __init__(self, members: Sequence[Member], start: Solution, points: HeadPoints, level: Array) -> None:
        self.members, self.points = members, points
        to_own = (np.linalg.solve(each.scan.affine, pose) for each, pose in zip(members, start.poses, strict=True))
        self.places = [geometry.transform(each, points.world) for each in to_own]
        self.seen = [member.sees(places) for member, places in zip(members, self.places, strict=True)]
        self.gains = [points.read(gain.on_grid(level.shape) / level) for gain in start.brightness.gains]
        self.surely_brain = np.clip(2 * (points.read(points.blurred_brain) - SURELY_BRAIN) / (1 - SURELY_BRAIN), 0, 1)

    def blurred(self, millimetres: float) -> list[Array]:
        """Only along phase encoding, which leaves the losses of neighbouring slices apart."""
        widths = (np.array([0, 0, millimetres]) / geometry.voxel_sizes(each.scan.affine) for each in self.members)
        return [gaussian(each.scan.data, own, each.edges) for each, own in zip(self.members, widths, strict=True)]

    def corrected(self, images: Sequence[Array], coefficients: Array, brightness: Brightness) -> list[Corrected]:
        field, *gradients = self.points.field(coefficients)
        found = []
        for number, (member, image, gain) in enumerate(zip(self.members, images, self.gains, strict=True)):
            places, readout = self.places[number].copy(), member.scan.readout
            places[2] += readout.shift(field)
            raw, gradient = sample_with_gradient(image, places, readout.wraps)
            stretch = np.maximum(1 + self.points.to_stretch[number] @ gradients, LEAST_STRETCH)
            share = kept(brightness.losses(number), stretch, self.points.to_across[number] @ gradients)
            found.append(
                Corrected(raw * gain, stretch, gradient * gain, share, self.seen[number] * readout.shows(places[2]))
            )
        return found

    def _by_field(
        self, number: int, image: Corrected, by_position: Array, by_stretch: Array, by_across: Array
    ) -> Array:
        """(1 + G, M), from a residual's derivatives (M,) by what the field does to one member."""
        by_gradients = np.outer(self.points.to_stretch[number], by_stretch * (image.stretch > LEAST_STRETCH))
        by_gradients += np.outer(self.points.to_across[number], by_across)
        return np.vstack([by_position * self.members[number].scan.readout.voxels_per_hz, by_gradients])

    def difference(self, images: Sequence[Corrected], numbers: tuple[int, int]) -> Residuals:
        """Between two members."""
        first, second = (images[number] for number in numbers)
        compared = Compared.of(first, second)
        variance = (NOISE * np.hypot(*compared.factors)) ** 2 + 2 * (RELATIVE_ERROR * compared.common) ** 2
        samples = first.seen * second.seen * self.points.volumes / DIFFERENCE_VOLUME * (2 / len(images))
        derivatives = compared.by_position, compared.by_stretch, compared.by_across
        by_field = sum(
            self._by_field(number, images[number], *(by(side, images[number]) for by in derivatives))
            for side, number in enumerate(numbers)
        )
        weights = samples / (variance + (compared.residual / OUTLIER) ** 2)
        return Residuals(compared.residual, weights, np.asarray(by_field), compared.by_losses(first, second))

    def darkness(self, images: Sequence[Corrected]) -> Residuals:
        """Of the signal that all members show, less that which tissue of the usual brightness would keep."""
        usual = np.sqrt(sum(each.kept.share**2 for each in images))
        shown = sum(each.values * each.kept.share for each in images) / usual
        by_field, by_losses = np.zeros_like(self.points.rows[:, 0]), np.zeros(())
        for number, each in enumerate(images):
            part = each.kept.share / usual
            by_loss = -part * each.kept.share
            by_stretch = part * each.raw + by_loss * each.kept.by_stretch
            # Tissue has a structure of its own, so the scans' gradients say nothing here.
            by_field += self._by_field(number, each, np.zeros_like(part), by_stretch, by_loss * each.kept.by_across)
            by_losses = by_losses + by_loss * each.kept.by_losses
        variance = NOISE**2 + (TISSUE_DEVIATION * np.maximum(usual, shown)) ** 2
        samples = np.prod([each.seen for each in images], 0) * self.surely_brain * self.points.volumes / DARKNESS_VOLUME
        return Residuals(shown - usual, samples / (variance + ((shown - usual) / OUTLIER) ** 2), by_field, by_losses)


def _starting_terms(points: HeadPoints, shift: Array, per_hz: float, believed: Array) -> Array:
    """(K,) coefficients of the head whose `shift` (M,) in mm is nearest this one, as far as it is `believed` (M,)."""
    rows = points.rows[0] * np.float32(per_hz)
    known = shift - points.usual.astype(np.float32) @ rows
    weights = precision = believed * points.volumes / np.float32(START_VOLUME * START_DEVIATION**2)
    for _ in range(START_ROUNDS):
        weighted = rows * np.sqrt(weights)
        found = np.linalg.solve(weighted @ weighted.T + np.eye(len(rows)), rows @ (weights * known)).astype(np.float32)
        weights = precision / (1 + ((known - found @ rows) / START_OUTLIER) ** 2)
    return np.asarray(points.usual + found)


def _fitted(scans: _Scans, coefficients: Array, brightness: Brightness, threads: int) -> tuple[Array, Brightness]:
    """The terms' coefficients (K,) and the losses after robust Gauss-Newton steps."""
    points = scans.points
    change = np.zeros_like(coefficients)
    precision = np.repeat([TERM_DEVIATION**-2, LOSS_DEVIATION**-2], [coefficients.size, brightness.scales.size])
    for millimetres, steps in STAGES:
        free = coefficients.size if millimetres else precision.size  # blur, or a peak not yet reached, mimics a loss
        volumes = scans.blurred(millimetres)
        for _ in range(steps):
            images = scans.corrected(volumes, coefficients, brightness)
            differences = [scans.difference(images, numbers) for numbers in combinations(range(len(images)), 2)]
            systems = list(
                thread_map(lambda each: each.system(points), [*differences, scans.darkness(images)], threads)
            )
            normal = np.diag(precision) + sum(each[0] for each in systems)
            slope = precision * np.append(coefficients - points.usual, brightness.scales) + sum(
                each[1] for each in systems
            )
            step = np.pad(-np.linalg.solve(normal[:free, :free], slope[:free]), (0, precision.size - free))
            of_terms, of_losses = np.split(step, [coefficients.size])
            change = OVERSTEP * of_terms + MOMENTUM * change
            coefficients = coefficients + change
            brightness = replace(
                brightness, scales=brightness.scales + of_losses.clip(-LARGEST_LOSS_STEP, LARGEST_LOSS_STEP)
            )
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
    coefficients = _starting_terms(
        points, points.read(field) * per_hz, per_hz, points.read(is_brain * intact**START_TRUST)
    )
    coefficients, brightness = _fitted(
        _Scans(members, start, points, level + TINY), coefficients, start.brightness, threads
    )

    expected = extended(terms, coefficients[:-1], np.eye(4), points.blurred_brain > NEAR_BRAIN, affine)
    expected += np.float32(OFFSET * coefficients[-1])
    share = np.minimum(3 * blur(points.brain, affine, HANDOVER), 1)  # 1 up to the brain's surface, and a little beyond
    field = field + share * (expected - field)
    return replace(start, brightness=brightness, field=field, expected=Expected(expected, points.brain))
