"""Aligning a reference to a distorted run. Poses lead from the reference's world coordinates to the run's."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from psfprep.model.assessment import Outcome
from psfprep.model.distortion import Distortion, Maps
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, Shape
from psfprep.numerics.grids import regrid, within
from psfprep.numerics.masks import object_mask
from psfprep.registration.information import Information, blurred, evenly_lit
from psfprep.registration.probe import Probe
from psfprep.registration.search import Effort, Moves, search

HEADERS = np.eye(4)
BLURS, FAR_BLURS = (1.5, 0.5), (4.0, 2.0)  # voxels, coarse to fine
MOST_STEPS = 30
TOLERANCE = 0.004  # of the blur
FURTHEST, WIDEST_TURN = 0.8, 25  # of the radius, and degrees: beyond these, a fit is more likely wrong than the headers
NEAR = 0.12  # of the radius: a search that ends further from its start may have stuck on the way
GOOD_AGREEMENT = 0.7
LEAST_MOVE = 0.2  # voxels: a smaller move is within the method's own error
LEAST_GAIN = 0.005  # share of the mutual information
LEAST_POINTS, LEAST_IN_VIEW = 200, 0.5


class Registration:
    """One reference and one run, compared at the points that are in view at the pose `start`."""

    def __init__(
        self, reference: Distortion, run: Scan, start: Array = HEADERS, blurs: Sequence[float] = BLURS
    ) -> None:
        self.start = start
        self.blurs = blurs
        self.run = run
        self.reference = reference
        reference = reference.stored_like(np.eye(4))
        scan = run.standard()
        # Centre-out signal goes both ways, and on average nowhere.
        self.scale = 0.0 if scan.readout.centre_out else 1.0
        mask = object_mask(reference.image)
        probe = Probe.around(reference.mask | mask, reference.field, reference.affine)
        self.probe = probe = probe.subset(probe.seen_by(scan, start))
        self.possible = probe.field.size >= LEAST_POINTS
        if not self.possible:
            return
        grids = (scan.data.shape, scan.affine), (reference.field.shape, reference.affine)
        voxel = max(geometry.typical_voxel(affine) for _, affine in grids)
        self.moves = Moves.of(probe.world, voxel, *min(grids, key=lambda grid: min(grid[0])))
        image = evenly_lit(reference.image, mask)
        scan = replace(scan, data=evenly_lit(scan.data, object_mask(scan.data)))
        self.levels = []
        for millimetres in np.multiply(blurs, voxel):
            fixed = probe.read(blurred(image, reference.affine, millimetres))
            self.levels.append(Information(probe, self.moves, fixed, scan, millimetres, start))

    def improved(self, pose: Array, scale: float, level: int = -1) -> Array:
        """The best pose near this one, with the field times `scale`."""
        width = self.blurs[level]
        effort = Effort(MOST_STEPS, TOLERANCE * width, max(width, 1))
        return search(partial(self.levels[level].score, scale=scale), self.moves, pose, effort).pose

    @cached_property
    def best(self) -> Array:
        pose = self.start
        for level in range(len(self.levels) if self.possible else 0):
            pose = self.improved(pose, self.scale, level)
        return pose

    @property
    def has_lost_sight(self) -> bool:
        """A slab can slide off the points, and is then compared by its outermost slice alone."""
        return not self.possible or self.probe.seen_by(self.run, self.best).mean() < LEAST_IN_VIEW

    @property
    def is_plausible(self) -> bool:
        if self.has_lost_sight:
            return False
        moved, turned = geometry.pose_size(self.best, self.moves.centre)
        return moved < FURTHEST * self.moves.radius and turned < WIDEST_TURN

    def agreement(self, pose: Array, scale: float) -> float:
        """sqrt(1 - exp(-2 MI)), which is |r| for linearly related images."""
        return float(np.sqrt(1 - np.exp(2 * min(self.levels[-1].score(pose, scale).cost, 0))))

    def beats(self, pose: Array) -> bool:
        """Whether the best pose is clearly better than this one."""
        own, other = (-self.levels[-1].score(each, self.scale).cost for each in (self.best, pose))
        return own > other * (1 + LEAST_GAIN)

    def _voxels_moved(self) -> float:
        """The RMS over the object, in the run's voxels: across thick slices the method errs further."""
        moves = geometry.transform(self.best - HEADERS, self.probe.world)
        in_voxels = np.linalg.inv(self.run.affine[:3, :3]) @ moves
        return float(np.sqrt(np.mean(np.sum(in_voxels**2, 0))))

    def align(self) -> tuple[Array, Outcome]:
        """The best pose, or the headers' unless that is clearly better."""
        if not self.possible:
            return HEADERS, Outcome.NO_OVERLAP
        if not self.is_plausible:
            return HEADERS, Outcome.OUT_OF_BOUNDS
        if self._voxels_moved() < LEAST_MOVE or not self.beats(HEADERS):
            return HEADERS, Outcome.NO_BETTER
        return self.best, Outcome.MOVED


def undistorted(image: Array, affine: Array) -> Distortion:
    """An image that needs no correction, as a reference."""
    return Distortion(np.zeros_like(image), affine, image, object_mask(image))


def from_afar(reference: Distortion, run: Scan, start: Array) -> Registration:
    """For a `start` that may be centimetres off."""
    coarse = Registration(reference, run, start, FAR_BLURS)
    return coarse if coarse.has_lost_sight else Registration(reference, run, coarse.best)


def _centre_of(image: Array, affine: Array) -> Array:
    mask = object_mask(image)
    return np.asarray(affine[:3, :3] @ np.argwhere(mask).mean(0) + affine[:3, 3]) if mask.any() else affine[:3, 3]


def register(reference: Distortion, run: Scan) -> Registration:
    """From the headers; or, if that fits badly, from wherever a wide search finds the head."""
    best = Registration(reference, run)
    if not best.possible:
        return best
    is_near = best.moves.size(best.best) * best.moves.voxel < NEAR * best.moves.radius
    if is_near and best.agreement(best.best, best.scale) > GOOD_AGREEMENT:
        return best
    centred = geometry.translation(_centre_of(run.data, run.affine) - _centre_of(reference.image, reference.affine))
    for start in (HEADERS, centred):
        far = from_afar(reference, run, start)
        if far.is_plausible and (far.beats(best.best) or not best.is_plausible):
            best = far
    return best


def onto_grid(distortion: Distortion, pose: Array, shape: Shape, target: Array) -> Distortion:
    """Moved by `pose` (4, 4), on another grid. A PSF scan's own maps are kept only if that takes no resampling."""
    affine = pose @ distortion.affine
    distortion = replace(distortion, affine=affine, member_poses=())
    turned = distortion.stored_like(target)
    if geometry.same_grid(turned.field.shape, turned.affine, shape, target):
        return replace(turned, affine=target, maps=Maps(t2star=turned.maps.t2star))
    points = geometry.grid_points(shape, np.linalg.solve(affine, target))
    inside = within(points, distortion.field.shape, 1.0)

    def carry(volume: Array, interpolation: str = "linear") -> Array:
        return regrid(volume.astype(np.float32), affine, shape, target, interpolation)

    return replace(
        distortion,
        field=carry(distortion.field, "cubic"),
        affine=target,
        image=carry(distortion.image) * inside,
        mask=(carry(distortion.mask) > 0.5) & inside,
        maps=Maps(t2star=distortion.maps.t2star).transformed(carry),
        psf=None,
    )
