"""Rigid alignment of a reference to a distorted run, by mutual information: their contrasts need not match."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from psfprep.model.assessment import Outcome
from psfprep.model.distortion import Distortion, Maps
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, Shape
from psfprep.numerics.filters import blur
from psfprep.numerics.grids import regrid, within
from psfprep.numerics.masks import object_mask
from psfprep.register.probe import Probe

BINS = 32
BLURS = (1.5, 0.5)  # voxels, coarse to fine
LARGEST_MOVE = 0.3  # of the object's radius for each parameter, in one search: 20 mm and 17 degrees for a human head
FAR_BLURS = (4.0, 2.0)
FAR_SEARCHES = 2  # in a row, each from where the last ended
FURTHEST, WIDEST_TURN = 0.8, 25  # of the radius, and degrees: beyond these, a fit is more likely wrong than the headers
NEAR = 0.12  # of the radius: a search that ends further from its start may have stuck on the way
GOOD_AGREEMENT, CLEARLY_BETTER = 0.7, 0.005
LEAST_MOVE = 0.2  # voxels: a smaller move is within the method's own error
LEAST_GAIN = 0.005  # share of the mutual information
LEAST_POINTS = 200


def _binned(values: Array, top: float) -> tuple[Array, Array]:
    position = np.clip(values * ((BINS - 1) / top), 0, BINS - 1.001)
    below = position.astype(np.intp)
    return below, position - below


class _Comparison:
    """Reference and run at one blur."""

    def __init__(self, probe: Probe, reference: Distortion, scan: Scan, millimetres: float, start: Array) -> None:
        self.probe = probe
        self.scan = replace(scan, data=blur(scan.data, scan.affine, millimetres))
        fixed = probe.read(blur(reference.image, reference.affine, millimetres))
        self.rows = np.rint(sum(_binned(fixed, float(np.percentile(fixed, 99.5)) or 1))).astype(np.intp) * BINS
        self.top = float(np.percentile(probe.corrected(self.scan, start, 0)[0], 99.5)) or 1

    def information(self, pose: Array, scale: float) -> tuple[float, Array]:
        """Mutual information in nats, and its derivative (3, M) by the position of each point."""
        values, gradient = self.probe.corrected(self.scan, pose, scale)
        below, share = _binned(values, self.top)
        cell = self.rows + below
        counts = np.bincount(cell, 1 - share, BINS**2) + np.bincount(cell + 1, share, BINS**2)
        joint = scipy.ndimage.gaussian_filter(counts.reshape(BINS, BINS), 0.7) / values.size + 1e-12
        ratio = np.log(joint / joint.sum(0) / joint.sum(1, keepdims=True))
        pull = np.diff(scipy.ndimage.gaussian_filter(ratio, 0.7).ravel())[cell] * ((values > 0) & (values < self.top))
        return float(np.sum(joint * ratio)), gradient * (pull * (BINS - 1) / self.top / values.size).astype(np.float32)


class Registration:
    """One reference and one run. Poses are given by parameters in millimetres at the object's radius."""

    def __init__(
        self, reference: Distortion, run: Scan, start: Array | None = None, blurs: Sequence[float] = BLURS
    ) -> None:
        """`start` (4, 4) is the pose at parameters of zero; by default the headers'."""
        self.start = np.eye(4) if start is None else start
        self.reference = reference.stored_like(np.eye(4))
        self.scan = run.standard()
        reference = self.reference
        probe = Probe.around(reference.mask | object_mask(reference.image), reference.field, reference.affine)
        self.probe = probe.subset(probe.seen_by(self.scan, self.start))
        self.voxel = max(float(np.median(geometry.voxel_sizes(affine))) for affine in (reference.affine, run.affine))
        self._searched: dict[float, Array] = {}
        self.possible = self.probe.field.size >= LEAST_POINTS
        if self.possible:
            thinner = min(
                (self.scan.data.shape, self.scan.affine),
                (reference.field.shape, reference.affine),
                key=lambda g: min(g[0]),
            )
            self.centre = self.probe.centre
            self.radius = self.probe.radius
            self.basis = geometry.free_motions(*thinner) / np.repeat([1, self.radius], 3)[:, None]
            self.levels = [
                _Comparison(self.probe, reference, self.scan, width * self.voxel, self.start) for width in blurs
            ]

    def pose(self, parameters: Array) -> Array:
        return np.asarray(self.start @ geometry.rigid(self.basis @ parameters, self.centre))

    @property
    def scale(self) -> float:
        """Of the field, in alignment. Centre-out signal goes both ways, and on average nowhere."""
        return 0.0 if self.scan.readout.centre_out else 1.0

    @property
    def at_bounds(self) -> bool:
        return bool(np.abs(self.search(self.scale)).max() > 0.99 * LARGEST_MOVE * self.radius)

    @property
    def best(self) -> Array:
        return self.pose(self.search(self.scale))

    def agreement(self, pose: Array, scale: float) -> float:
        """sqrt(1 - exp(-2 MI)), which is |r| for linearly related images."""
        information = self.levels[-1].information(pose, scale)[0]
        return float(np.sqrt(1 - np.exp(-2 * max(information, 0))))

    def _cost(self, voxels: Array, level: _Comparison, scale: float) -> tuple[float, Array]:
        """Minus the mutual information, and its gradient, for parameters in voxels."""
        now = voxels * self.voxel
        information, force = level.information(self.pose(now), scale)
        moments = np.column_stack([force @ self.probe.world.T, force.sum(1)]).astype(np.float64)
        changes = [(self.pose(now + step) - self.pose(now - step))[:3] / 2e-3 for step in 1e-3 * np.eye(now.size)]
        return -information, -self.voxel * np.array([np.sum(change * moments) for change in changes])

    def search(self, scale: float, start: Array | None = None) -> Array:
        """The best parameters with the field times `scale`; from a `start`, at the finest blur only."""
        if start is None and scale in self._searched:  # alignment and the quality figures both ask for this
            return self._searched[scale]
        voxels = np.zeros(self.basis.shape[1]) if start is None else start / self.voxel
        limit = LARGEST_MOVE * self.radius / self.voxel
        bounds = [(-limit, limit)] * voxels.size
        settings = {"maxfun": 40, "ftol": 1e-6, "gtol": 1e-4}
        for level in self.levels if start is None else self.levels[-1:]:
            voxels = scipy.optimize.minimize(
                self._cost, voxels, (level, scale), "L-BFGS-B", True, bounds=bounds, options=settings
            ).x
        if start is None:
            self._searched[scale] = voxels * self.voxel
        return voxels * self.voxel

    def _settle(self, parameters: Array, scale: float) -> Array:
        """Newton's steps to where the gradient vanishes. A line search stops wherever rounding trips it first."""

        def gradient(voxels: Array) -> Array:
            return self._cost(voxels, self.levels[-1], scale)[1]

        voxels = start = parameters / self.voxel
        hessian = np.array([gradient(start + step) - gradient(start - step) for step in 0.1 * np.eye(start.size)]) / 0.2
        if np.linalg.eigvalsh(hessian + hessian.T).min() <= 0:
            return parameters
        for _ in range(16):
            voxels = voxels - 0.6 * np.linalg.solve(hessian, gradient(voxels))
        return voxels * self.voxel if np.linalg.norm(voxels - start) < 0.3 else parameters

    def align(self) -> tuple[Array, Outcome]:
        """Search from the headers, and keep the headers unless the result is clearly better.

        The pose (4, 4) leads from the reference's world coordinates to the run's.
        """
        header = np.eye(4)
        if not self.possible:
            return header, Outcome.NO_OVERLAP
        scale = self.scale
        from_headers = np.array_equal(self.start, header)
        if from_headers and np.linalg.norm(self.search(scale)) < LEAST_MOVE * self.voxel / 2:  # not worth settling
            return header, Outcome.NO_BETTER
        parameters = self._settle(self.search(scale), scale)
        pose = self.pose(parameters)
        before, after = (self.levels[-1].information(candidate, scale)[0] for candidate in (header, pose))
        if self.at_bounds:
            return header, Outcome.OUT_OF_BOUNDS
        at_headers = from_headers and np.linalg.norm(parameters) < LEAST_MOVE * self.voxel
        if at_headers or after < before * (1 + LEAST_GAIN):
            return header, Outcome.NO_BETTER
        return pose, Outcome.MOVED


def _centre_of(image: Array, affine: Array) -> Array:
    mask = object_mask(image)
    return np.asarray(affine[:3, :3] @ np.argwhere(mask).mean(0) + affine[:3, 3]) if mask.any() else affine[:3, 3]


def register(reference: Distortion, run: Scan) -> Registration:
    """From the headers; or, if that fits badly, from wherever a wide search finds the head."""
    near = Registration(reference, run)
    if not near.possible:
        return near
    agreement = near.agreement(near.best, near.scale)
    if agreement > GOOD_AGREEMENT and np.linalg.norm(near.search(near.scale)) < NEAR * near.radius:
        return near
    best = near
    centred = geometry.translation(_centre_of(run.data, run.affine) - _centre_of(reference.image, reference.affine))
    for start in (np.eye(4), centred):
        for blurs in (FAR_BLURS,) * FAR_SEARCHES + (BLURS,):
            far = Registration(reference, run, start, blurs)
            if not far.possible:
                break
            start = far.best
        else:
            moved, turned = geometry.pose_size(start, near.centre)
            # Both on the same points: a search sees only those that were in view at its start.
            gain = far.agreement(start, far.scale) - far.agreement(best.best, far.scale)
            plausible = moved < FURTHEST * near.radius and turned < WIDEST_TURN and not far.at_bounds
            if plausible and (gain > CLEARLY_BETTER or best.at_bounds):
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
