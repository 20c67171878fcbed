"""What the scans of a pair say about a head's field at points in its brain.

They must agree with each other. And since a brain is about evenly bright, the field must be steep where all are dark.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psfprep.estimate.pepolar.brightness import Brightness, Compared, Corrected
from psfprep.estimate.pepolar.descent import Solution
from psfprep.estimate.pepolar.head_points import SURELY_BRAIN, HeadPoints
from psfprep.estimate.pepolar.losses import kept
from psfprep.estimate.pepolar.members import Member
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.filters import gaussian
from psfprep.numerics.sampling import sample_with_gradient

# Deviations, in units of the local tissue's intensity.
NOISE, RELATIVE_ERROR = 0.08, 0.05  # of one scan at one point
TISSUE_DEVIATION = 0.25  # of a brain's signal about its smooth level
OUTLIER = 1.5  # deviations
# Neighbours share their errors, so only this many mm^3 count as one measurement.
DIFFERENCE_VOLUME, DARKNESS_VOLUME = 60.0, 40.0
LEAST_STRETCH = 0.05  # where a scan folds, it shows other tissue too, and counts for next to nothing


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


class HeadScans:
    """The members at the points, in units of the local tissue's intensity."""

    def __init__(self, members: Sequence[Member], start: Solution, points: HeadPoints, level: Array) -> None:
        """`level` is a volume of that intensity. The poses and gains stay those of the `start`."""
        self.members, self.points = members, points
        to_own = (np.linalg.solve(each.scan.affine, pose) for each, pose in zip(members, start.poses, strict=True))
        self.places = [geometry.transform(each, points.world) for each in to_own]
        self.seen = [member.sees(places) for member, places in zip(members, self.places, strict=True)]
        self.gains = [points.read(gain.on_grid(level.shape) / level) for gain in start.brightness.gains]
        self.surely_brain = np.clip(2 * (points.read(points.blurred_brain) - SURELY_BRAIN) / (1 - SURELY_BRAIN), 0, 1)

    def blurred(self, millimetres: float) -> list[Array]:
        """The members' volumes, blurred only along phase encoding: each slice has losses of its own."""
        widths = (np.array([0, 0, millimetres]) / geometry.voxel_sizes(each.scan.affine) for each in self.members)
        return [gaussian(each.scan.data, own, each.edges) for each, own in zip(self.members, widths, strict=True)]

    def corrected(self, images: Sequence[Array], coefficients: Array, brightness: Brightness) -> list[Corrected]:
        """Each member at the points, from its `blurred` volume and the terms' `coefficients` (K,)."""
        field, *gradients = self.points.field(coefficients)
        found = []
        for number, (member, image, gain) in enumerate(zip(self.members, images, self.gains, strict=True)):
            places, readout = self.places[number].copy(), member.scan.readout
            places[2] += readout.shift(field)
            raw, gradient = sample_with_gradient(image, places, readout.wraps)
            stretch = np.maximum(1 + self.points.to_stretch[number] @ gradients, LEAST_STRETCH)
            share = kept(brightness.losses(number), stretch, self.points.to_across[number] @ gradients)
            seen = self.seen[number] * readout.shows(places[2])
            found.append(Corrected(raw, stretch, gradient, share, seen).times(gain))
        return found

    def _by_field(
        self, number: int, image: Corrected, by_position: Array, by_stretch: Array, by_across: Array
    ) -> Array:
        """(1 + G, M), from a residual's derivatives (M,) by what the field does to one member."""
        by_gradients = np.outer(self.points.to_stretch[number], by_stretch * (image.stretch > LEAST_STRETCH))
        by_gradients += np.outer(self.points.to_across[number], by_across)
        return np.vstack([by_position * self.members[number].scan.readout.voxels_per_hz, by_gradients])

    def difference(self, images: Sequence[Corrected], numbers: tuple[int, int]) -> Residuals:
        """The difference between the two members with these `numbers`."""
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
        """The signal that all members show, less that which tissue of the usual brightness would keep."""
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
