"""The pose of a volume against another of its run. The field moves with the head; phase encoding does not."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from psfprep.model.readout import Readout
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, bright_level, correlation
from psfprep.numerics.filters import blur_matrix
from psfprep.numerics.masks import object_mask
from psfprep.numerics.separable import along_axes
from psfprep.registration.local_contrast import LocalContrast, into_cells
from psfprep.registration.probe import Probe
from psfprep.registration.search import Effort, Moves, Score, search
from psfprep.registration.slice_gains import Gains, SliceGains


class Resolution(NamedTuple):
    blur: float  # voxels
    every: int  # n-th point is compared
    effort: Effort


COARSE, FINE = Resolution(2.0, 16, Effort(12, 0.02, 3.0)), Resolution(0.8, 1, Effort(10, 0.004))
LEAST_CORRELATION = 0.6  # under this a volume does not show the head as the reference does
LARGEST_STRETCH = 0.5  # from 1, of the points that are compared
THIN_SLAB = 8  # slices, under which points at the faces cannot be spared
# The mean difference at the coarse level that a move alone leaves: at none, and from so many voxels on. At twice that,
# a volume has a contrast of its own.
ALIKE, FAR = (0.004, 0.019), 0.4
SPARSE = 16  # every n-th point is enough to compare two starts
CONTRAST_POINTS = 600
SAME_VIEW = 0.1  # voxels: after a smaller move, the same points are taken to be in view


def blurred_scan(scan: Scan, millimetres: float) -> Scan:
    widths = millimetres / geometry.voxel_sizes(scan.affine)
    matrices = [blur_matrix(*each) for each in zip(scan.data.shape, widths, strict=True)]
    return replace(scan, data=along_axes(matrices, scan.data))


def _thinned(scan: Scan, millimetres: float) -> Scan:
    """Every second voxel of a blurred scan, along each axis on which a blur of `millimetres` will make up for that."""
    widths = millimetres / geometry.voxel_sizes(scan.affine)
    steps = np.where((widths > 1.5) & (np.array(scan.data.shape) > 2 * THIN_SLAB), 2, 1)
    data = np.ascontiguousarray(scan.data[tuple(slice(None, None, step) for step in steps)])
    lines, axis = data.shape[scan.readout.axis], scan.readout.axis
    spacing = scan.readout.echo_spacing * scan.readout.lines / (steps[axis] * lines)
    readout = replace(scan.readout, lines=lines, echo_spacing=spacing)
    return Scan(data, scan.affine * np.append(steps, 1), readout, scan.slice_axis)


class Match(NamedTuple):
    """A volume as it fits the reference."""

    pose: Array  # (4, 4): the move of the head from the reference
    values: Array  # (M,): the corrected volume at the points, at the reference's brightness
    seen: Array  # (M,): which of them are in view
    freedom: float  # of its contrast


@dataclass(frozen=True)
class Level:
    """The reference at one blur. Its own gradients serve every volume (Baker and Matthews 2004)."""

    resolution: Resolution
    probe: Probe
    contrast: LocalContrast
    derivatives: Array  # (P, M), by a step

    @property
    def target(self) -> Array:
        return self.contrast.target

    def score(self, values: Array, seen: Array, freedom: float = 0.0) -> Score:
        """The measure: differences from the target, up to a local contrast. Its detail is `values` and `seen`.

        The `values` are scaled in place to the target's brightness.
        """
        left = self.contrast.unexplained(values, seen, freedom)
        if left is None:
            return Score(np.inf, np.zeros(len(self.derivatives)), lambda: np.eye(len(self.derivatives)))

        def curvature() -> Array:
            visible = self.contrast.beyond(self.derivatives, left.weights, freedom)
            return np.asarray((visible * left.weights) @ self.derivatives.T)

        return Score(left.size, self.derivatives @ left.weighted, curvature, (values, seen))


class Tracker:
    """Finds the pose of a run's volumes against one of them. `field` (Hz) is on that volume's grid.

    With a `slice_axis`, each slice may have a brightness of its own. `knows_changes` says that the caller will give
    each volume's field.
    """

    def __init__(
        self, reference: Scan, field: Array, slice_axis: int | None = None, knows_changes: bool = False
    ) -> None:
        self.reference = reference
        self.knows_changes = knows_changes
        self.gains = None if slice_axis is None else SliceGains(reference.data, slice_axis)
        self.standard = scan = reference.standard()
        field = replace(reference, data=field).standard().data
        probe = Probe.around(mask := object_mask(scan.data), field, scan.affine)
        self.voxels = int(mask.sum())
        self.moves = Moves.of(probe.world, geometry.typical_voxel(scan.affine), scan.data.shape, scan.affine)
        self.margin = -0.5 if min(scan.data.shape) > THIN_SLAB else 0.5
        self.unit = bright_level(scan.data) or 1
        # Pile-up changes with every small turn, and says little about the pose.
        calm = np.abs(probe.stretch(scan, np.eye(4)) - 1) < LARGEST_STRETCH
        probe = probe.subset(calm & probe.seen_by(scan, np.eye(4), self.margin))
        sharp = self.sharp(replace(scan, data=scan.data / self.unit))
        self.coarse, self.fine = self._level(probe, COARSE, self._soft(sharp)), self._level(probe, FINE, sharp)
        self.sparse = self.fine.probe.subset(np.arange(0, self.fine.target.size, SPARSE))

    def _level(self, probe: Probe, resolution: Resolution, scan: Scan) -> Level:
        probe = probe.subset(np.arange(0, probe.field.size, resolution.every))
        order, starts = into_cells(probe.index, self.voxels)
        probe = probe.subset(order)
        target, gradient = probe.corrected(scan, np.eye(4))
        laplacian = probe.values(replace(scan, data=scipy.ndimage.laplace(scan.data)), np.eye(4))
        contrast = LocalContrast(starts, target, laplacian, self._no_moves(probe.world, gradient))
        return Level(resolution, probe, contrast, self.moves.jacobian(probe.world, gradient))

    def _no_moves(self, world: Array, gradient: Array) -> Array:
        """(K, M): changes that would pass for a move towards the side that the field of view cuts off.

        A rim that grows brighter, such as the fluid round the brain, seems to push every edge outwards. And a nod
        changes the field, which stretches the image along phase encoding, the more so the lower the slice.
        """
        encoding = self.standard.readout.world_direction(self.standard.affine)
        offsets = (world - self.moves.centre[:, None]) / self.moves.radius
        stretch = (encoding @ gradient) * (encoding @ offsets)
        changes = [np.linalg.norm(gradient, axis=0), *([] if self.knows_changes else [stretch, stretch * offsets[2]])]
        return self.moves.voxel * np.array(changes, np.float32)

    def sharp(self, scan: Scan) -> Scan:
        """The scan, blurred for the fine level."""
        return blurred_scan(scan, FINE.blur * self.moves.voxel)

    def _soft(self, sharp: Scan) -> Scan:
        """A `sharp` scan, blurred further for the coarse level."""
        further = np.sqrt(COARSE.blur**2 - FINE.blur**2) * self.moves.voxel
        return blurred_scan(_thinned(sharp, further), further)

    def scan_of(self, volume: Array, readout: Readout | None = None) -> Scan:
        """`readout` is the volume's, if it is not the reference's."""
        return Scan(volume, self.reference.affine, readout or self.reference.readout)

    def fit(self, level: Level, scan: Scan, start: Array, freedom: float, probe: Probe | None = None) -> Match | None:
        """Registers a `scan` that has the level's blur. A `probe` gives the level's points another field."""
        points = probe or level.probe
        viewed_from, seen = start, points.seen_by(self.standard, start, self.margin)

        def measure(pose: Array) -> Score:
            nonlocal viewed_from, seen
            if self.moves.size(np.linalg.solve(viewed_from, pose)) > SAME_VIEW:
                viewed_from, seen = pose, points.seen_by(self.standard, pose, self.margin)
            return level.score(points.values(scan, pose), seen, freedom)

        found = search(measure, self.moves, start, level.resolution.effort)
        if not found.score.detail:
            return None
        values, seen = found.score.detail
        return Match(found.pose, values, seen, freedom)

    def _coarse_fit(self, scan: Scan, start: Array) -> tuple[Match | None, Scan]:
        """The coarse level's match, which allows any contrast, and the scan blurred for the fine level."""
        sharp = self.sharp(scan.standard())
        return self.fit(self.coarse, self._soft(sharp), start, freedom=1.0), sharp

    def _roughly(self, scan: Scan) -> tuple[Match | None, Scan]:
        """Like `_coarse_fit`, with the slices brought to one brightness if no motion explains their differences."""
        rough, sharp = self._coarse_fit(scan, np.eye(4))
        if not (slices := self.gains) or not (at_rest := slices.of(scan.data)).share:
            return rough, sharp

        def gains_after(match: Match) -> Gains:
            return slices.of(scan.data, np.linalg.solve(scan.affine, match.pose @ scan.affine))

        def levelled_fit(gains: Gains, start: Array) -> tuple[Match | None, Scan]:
            return self._coarse_fit(replace(scan, data=slices.levelled(scan.data, gains)), start)

        if rough and not gains_after(rough).share:
            return rough, sharp
        rough, sharp = levelled_fit(at_rest, np.eye(4))  # the gains have misled the first fit
        if rough and (gains := gains_after(rough)).unevenness < at_rest.unevenness:
            return levelled_fit(gains, rough.pose)
        return rough, sharp

    def find(self, scan: Scan) -> tuple[Match, Scan] | None:
        """The scan's match, and the scan blurred for the fine level; None if it does not show the head.

        If the slices have gains, the scan must be on the reference's grid.
        """
        rough, sharp = self._roughly(scan)
        starts, freedom = [np.eye(4)], 1.0
        if rough:
            starts.append(rough.pose)
            difference = np.abs(rough.values - self.coarse.target)[rough.seen].mean()
            freedom = float(np.clip(difference / np.interp(self.moves.size(rough.pose), (0, FAR), ALIKE) - 1, 0, 1))
        start = max(starts, key=lambda pose: correlation(self.sparse.values(sharp, pose), self.fine.target[::SPARSE]))
        found = self.fit(self.fine, sharp, start, freedom)
        if found is None or correlation(found.values[found.seen], self.fine.target[found.seen]) < LEAST_CORRELATION:
            return None
        return found, sharp

    def contrast_of(self, match: Match) -> Array:
        """By how much a volume differs from the reference, at a few points."""
        few = slice(None, None, match.values.size // CONTRAST_POINTS + 1)
        return np.asarray((match.values[few] - self.fine.target[few]) * match.seen[few])

    def pose(self, volume: Array, readout: Readout | None = None) -> Array | None:
        """The (4, 4) move of the head from the reference to `volume`; None if the volume does not show it."""
        found = self.find(self.scan_of(volume, readout))
        return found[0].pose if found else None
