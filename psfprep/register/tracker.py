"""The pose of a volume against another of its run. The field moves with the head; phase encoding does not."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psfprep.model.readout import Readout
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array, bright_level, correlation
from psfprep.numerics.filters import blur_matrix
from psfprep.numerics.grids import resized_affine
from psfprep.numerics.masks import object_mask
from psfprep.numerics.splines import along_axes
from psfprep.register.probe import Probe
from psfprep.register.search import Effort, Moves, Score, search


class Resolution(NamedTuple):
    blur: float  # voxels
    every: int  # n-th point is compared
    effort: Effort


COARSE, FINE = Resolution(2.0, 16, Effort(12, 0.02, 3.0)), Resolution(0.8, 1, Effort(10, 0.004))
LEAST_CORRELATION = 0.6  # under this a volume is noise, or of another contrast
LARGEST_STRETCH = 0.5  # from 1, of the points that are compared
THIN_SLAB = 8  # slices, under which points at the faces cannot be spared
LEAST_POINTS = 20
OUTLIER = 6  # median residuals, at which a point's weight is halved
FOR_MEDIAN = 2000  # points are enough
SAME_VIEW = 0.1  # voxels: after a smaller move, the same points are taken to be in view


def blurred(scan: Scan, millimetres: float) -> Scan:
    """With half as many voxels along each axis on which the blur is wide enough for that."""
    shape = scan.data.shape
    widths = millimetres / geometry.voxel_sizes(scan.affine)
    counts = tuple(n // 2 if width > 1.5 and n > 2 * THIN_SLAB else n for n, width in zip(shape, widths, strict=True))
    data = along_axes([blur_matrix(*each) for each in zip(shape, widths, counts, strict=True)], scan.data)
    readout = replace(scan.readout, lines=counts[scan.readout.axis])
    return Scan(data, resized_affine(scan.affine, shape, counts), readout)


class Match(NamedTuple):
    """A volume as it fits the reference."""

    pose: Array  # (4, 4): the move of the head from the reference
    values: Array  # (M,): the corrected volume at the points, at the reference's brightness
    seen: Array  # (M,): which of them are in view


@dataclass(frozen=True)
class Level:
    """The reference at one blur. Its own gradients serve every volume (Baker and Matthews 2004)."""

    resolution: Resolution
    probe: Probe
    target: Array  # (M,)
    derivatives: Array  # (P, M), by a step

    def score(self, values: Array, seen: Array) -> Score:
        """The measure: robust differences from the target, up to a gain. Its detail is `values` and `seen`."""
        target = self.target * seen
        if seen.sum() < LEAST_POINTS or not (overlap := float(values @ target)) > 0:
            return Score(np.inf, np.zeros(len(self.derivatives)), lambda: np.eye(len(self.derivatives)))
        values = values * (float(target @ target) / overlap)
        residual = (values - self.target) * seen
        tolerance = OUTLIER * np.median(np.abs(residual[seen][:: seen.size // FOR_MEDIAN + 1])) + TINY * target.max()
        weights = seen / (1 + (residual / tolerance) ** 2)
        # The gain again, now that outliers count less.
        weighted_target = weights * target
        shape_alone = residual - target * (weighted_target @ residual / (weighted_target @ target))
        cost = float(np.abs(residual).sum() / seen.sum())
        by_move = self.derivatives @ (weights * shape_alone)
        return Score(cost, by_move, lambda: (self.derivatives * weights) @ self.derivatives.T, (values, seen))


class Tracker:
    """Finds the pose of a run's volumes against one of them. `field` (Hz) is on that volume's grid."""

    def __init__(self, reference: Scan, field: Array) -> None:
        self.reference = reference
        self.standard = scan = reference.standard()
        field = replace(reference, data=field).standard().data
        probe = Probe.around(object_mask(scan.data), field, scan.affine)
        self.moves = Moves.of(probe.world, geometry.typical_voxel(scan.affine), scan.data.shape, scan.affine)
        self.margin = -0.5 if min(scan.data.shape) > THIN_SLAB else 0.5
        self.unit = bright_level(scan.data) or 1
        # Pile-up changes with every small turn, and says little about the pose.
        calm = np.abs(probe.stretch(scan, np.eye(4)) - 1) < LARGEST_STRETCH
        probe = probe.subset(calm & probe.seen_by(scan, np.eye(4), self.margin))
        self.coarse, self.fine = (self._level(probe, resolution) for resolution in (COARSE, FINE))

    def _level(self, probe: Probe, resolution: Resolution) -> Level:
        probe = probe.subset(np.arange(0, probe.field.size, resolution.every))
        target, gradient = probe.corrected(self.at(resolution, self.standard), np.eye(4))
        derivatives = self.moves.derivatives(np.eye(4), probe.world, gradient)
        return Level(resolution, probe, target / self.unit, derivatives / self.unit)

    def at(self, resolution: Resolution, scan: Scan) -> Scan:
        return blurred(scan, resolution.blur * self.moves.voxel)

    def scan_of(self, volume: Array, readout: Readout | None = None) -> Scan:
        """`readout` is the volume's, if it is not the reference's."""
        return Scan(volume, self.reference.affine, readout or self.reference.readout).standard()

    def fit(self, level: Level, scan: Scan, start: Array, probe: Probe | None = None) -> Match | None:
        """On a `scan` at the level's blur. `probe` is the level's with another field."""
        points = probe or level.probe
        viewed_from, seen = start, points.seen_by(self.standard, start, self.margin)

        def measure(pose: Array) -> Score:
            nonlocal viewed_from, seen
            if self.moves.size(np.linalg.solve(viewed_from, pose)) > SAME_VIEW:
                viewed_from, seen = pose, points.seen_by(self.standard, pose, self.margin)
            return level.score(points.values(scan, pose), seen)

        found = search(measure, self.moves, start, level.resolution.effort)
        return Match(found.pose, *found.score.detail) if found.score.detail else None

    def find(self, scan: Scan) -> tuple[Match, Scan] | None:
        """With the scan at the fine level's blur; None if it does not show the head."""
        sharp = self.at(FINE, scan)
        starts = [np.eye(4)]
        if rough := self.fit(self.coarse, self.at(COARSE, scan), np.eye(4)):
            starts.append(rough.pose)
        sparse_target = self.fine.target[:: COARSE.every]
        start = max(starts, key=lambda pose: correlation(self.coarse.probe.values(sharp, pose), sparse_target))
        found = self.fit(self.fine, sharp, start)
        if found is None or correlation(found.values[found.seen], self.fine.target[found.seen]) < LEAST_CORRELATION:
            return None
        return found, sharp

    def pose(self, volume: Array, readout: Readout | None = None) -> Array | None:
        """The (4, 4) move of the head from the reference to `volume`; None if the volume does not show it."""
        found = self.find(self.scan_of(volume, readout))
        return found[0].pose if found else None
