"""The pose of a volume against another of its run. The field moves with the head; phase encoding does not."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psfprep.model.readout import Readout
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array, correlation
from psfprep.numerics.filters import blur_matrix
from psfprep.numerics.grids import resized_affine
from psfprep.numerics.masks import object_mask
from psfprep.numerics.splines import along_axes
from psfprep.register.probe import Probe


class Resolution(NamedTuple):
    blur: float  # voxels
    every: int  # n-th point is compared
    most_steps: int
    converged: float  # voxels


COARSE, FINE = Resolution(2.0, 16, 12, 0.02), Resolution(0.8, 1, 10, 0.004)
LEAST_CORRELATION = 0.6  # under this a volume is noise, or of another contrast
LARGEST_STRETCH = 0.5  # from 1, of the points that are compared
THIN_SLAB = 8  # slices, under which points at the faces cannot be spared
LEAST_POINTS = 20
OUTLIER = 6  # median residuals, at which a point's weight is halved
SETBACK = 1.01  # times the last misfit, at which a step is taken back
SAME_VIEW = 0.1  # voxels: after a smaller move, the same points are taken to be in view
FOR_MEDIAN = 2000  # points are enough


def blurred(scan: Scan, millimetres: float) -> Scan:
    """With half as many voxels along each axis on which the blur is wide enough for that."""
    shape = scan.data.shape
    widths = millimetres / geometry.voxel_sizes(scan.affine)
    counts = tuple(n // 2 if width > 1.5 and n > 2 * THIN_SLAB else n for n, width in zip(shape, widths, strict=True))
    data = along_axes([blur_matrix(*each) for each in zip(shape, widths, counts, strict=True)], scan.data)
    readout = replace(scan.readout, lines=counts[scan.readout.axis])
    return Scan(data, resized_affine(scan.affine, shape, counts), readout)


class Fit(NamedTuple):
    pose: Array  # (4, 4): the move of the head from the reference
    values: Array  # (M,): the corrected volume at the points, at the reference's brightness
    seen: Array  # (M,): which of them are in view


@dataclass(frozen=True)
class Level:
    """The reference at one blur. Its own gradients serve every volume (Baker and Matthews 2004)."""

    resolution: Resolution
    probe: Probe
    target: Array  # (M,)
    design: Array  # (P + 1, M): the change with each free motion, and with brightness


def _is_setback(level: Level, values: Array, earlier: Array, seen: Array) -> bool:
    return bool(np.abs(values - level.target) @ seen > SETBACK * (np.abs(earlier - level.target) @ seen))


class Tracker:
    """Finds the pose of a run's volumes against one of them. `field` (Hz) is on that volume's grid."""

    def __init__(self, reference: Scan, field: Array) -> None:
        self.reference = reference
        self.standard = scan = reference.standard()
        field = replace(reference, data=field).standard().data
        probe = Probe.around(object_mask(scan.data), field, scan.affine)
        self.voxel = float(np.median(geometry.voxel_sizes(scan.affine)))
        self.centre = probe.centre
        self.radius = probe.radius
        self.basis = geometry.free_motions(scan.data.shape, scan.affine)
        self.margin = -0.5 if min(scan.data.shape) > THIN_SLAB else 0.5
        # Pile-up changes with every small turn, and says little about the pose.
        calm = np.abs(probe.stretch(scan, np.eye(4)) - 1) < LARGEST_STRETCH
        probe = probe.subset(calm & probe.seen_by(scan, np.eye(4), self.margin))
        self.coarse, self.fine = (self._level(probe, resolution) for resolution in (COARSE, FINE))
        self.sparse = self.coarse.probe  # to judge the coarse level's result on the fine image
        self.sparse_target = self.fine.target[:: COARSE.every]

    def _level(self, probe: Probe, resolution: Resolution) -> Level:
        probe = probe.subset(np.arange(0, probe.field.size, resolution.every))
        target, gradient = probe.corrected(self.at(resolution, self.standard), np.eye(4))
        motions = self.basis.T @ geometry.rigid_derivatives(probe.world - self.centre[:, None], gradient)
        return Level(resolution, probe, target, np.vstack([motions, target]).astype(np.float32))

    def at(self, resolution: Resolution, scan: Scan) -> Scan:
        return blurred(scan, resolution.blur * self.voxel)

    def scan_of(self, volume: Array, readout: Readout | None = None) -> Scan:
        """`readout` is the volume's, if it is not the reference's."""
        return Scan(volume, self.reference.affine, readout or self.reference.readout).standard()

    def fit(self, level: Level, scan: Scan, pose: Array, probe: Probe | None = None) -> Fit | None:
        """From a start, on a `scan` at the level's blur. `probe` is the level's with another field."""
        probe = probe or level.probe
        best: Fit | None = None
        since_seen = np.inf  # mm moved
        for _ in range(level.resolution.most_steps):
            values = probe.values(scan, pose)
            if since_seen > SAME_VIEW * self.voxel:
                seen, since_seen = probe.seen_by(self.standard, pose, self.margin), 0.0
                target = level.target * seen
            if seen.sum() < LEAST_POINTS or not (match := float(values @ target)) > 0:
                return None
            values *= float(target @ target) / match
            residual = (values - level.target) * seen
            # Borrowed gradients promise no descent where the images differ, as those of two polarities do.
            if best and _is_setback(level, values, best.values, seen & best.seen):
                return best
            best = Fit(pose, values, seen)
            tolerance = OUTLIER * np.median(np.abs(residual[seen][:: seen.size // FOR_MEDIAN + 1]))
            weighted = level.design * (seen / (1 + (residual / (tolerance + TINY * target.max())) ** 2))
            normal = (weighted @ level.design.T).astype(float)
            scale = np.sqrt(np.diag(normal)) + TINY
            solution = np.linalg.lstsq(normal / np.outer(scale, scale), -(weighted @ residual) / scale, 1e-6)[0]
            update = self.basis @ (solution / scale)[:-1]
            pose = pose @ geometry.rigid(update, self.centre)
            moved = np.linalg.norm(update[:3]) + self.radius * np.linalg.norm(update[3:])
            since_seen += float(moved)
            if moved < level.resolution.converged * self.voxel:
                break
        return Fit(pose, values, seen)

    def find(self, scan: Scan) -> tuple[Fit, Scan] | None:
        """With the scan at the fine level's blur; None if it does not show the head."""
        sharp = self.at(FINE, scan)
        rough = self.fit(self.coarse, self.at(COARSE, scan), np.eye(4))
        starts = [np.eye(4), *([rough.pose] if rough else [])]
        start = max(starts, key=lambda pose: correlation(self.sparse.values(sharp, pose), self.sparse_target))
        found = self.fit(self.fine, sharp, start)
        if found is None:
            return None
        seen, target = found.seen, self.fine.target[found.seen]
        agreement = correlation(found.values[seen], target)
        if agreement < LEAST_CORRELATION:
            return None
        if scan.readout.direction != self.standard.readout.direction:
            # Where two polarities pile up differently, the search can end at a pose that fits worse than no move.
            unmoved = self.fine.probe.values(sharp, np.eye(4))
            if correlation(unmoved[seen], target) >= agreement:
                found = Fit(np.eye(4), unmoved * float(target @ target) / float(unmoved[seen] @ target), seen)
        return found, sharp

    def pose(self, volume: Array, readout: Readout | None = None) -> Array | None:
        """The (4, 4) move of the head from the reference to `volume`; None if the volume does not show it."""
        found = self.find(self.scan_of(volume, readout))
        return found[0].pose if found else None
