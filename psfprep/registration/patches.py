"""How alike a run and a witness are, patch by patch, with the field at any scale.

In each small cube, both images lose their linear trend and the run is regressed on the witness. So neither a coil's
shading nor another contrast matters. A patch's score is the information that they share, -log(1 - R^2) / 2.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from psfprep.model.evidence import Witness
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array, bright_level, slope
from psfprep.numerics.filters import blur, gaussian, neighbourhood
from psfprep.numerics.grids import resize, within
from psfprep.numerics.masks import filled_in
from psfprep.numerics.sampling import sample, sample_scan, sample_with_gradient
from psfprep.registration.information import LEAST_BLUR
from psfprep.registration.probe import JITTER
from psfprep.registration.search import Effort, Fit, Moves, Score, search

ENCODING = 2  # the run's phase-encoding axis
LEAST_FILLED = 0.1  # of a patch, by the object
BLUR = 0.3  # voxels. More would bias the scale, since blur and distortion do not commute
UNEXPLAINED = 0.05  # of any patch's variance, so that no single edge outweighs the rest
# Variances, as shares of tissue's squared intensity, under which a patch is flat.
FLAT_RUN, FLAT_WITNESS = 1e-4, 1e-5
MASK_RIM = (2, 2, 2)  # voxels by which a masked image's cut edge is left out
DIMMEST = 0.25  # of tissue's intensity: a darker patch has lost its signal, and is not merely far from the coil
MOST_STEPS, TOLERANCE = 12, 0.01  # of the search for a pose; voxels


class Layout(NamedTuple):
    width: float  # voxels, or more if the object would take over `most` patches
    most: int
    points: int  # in each
    region: int  # patches along each axis that count as one in the statistics, since neighbours share their faults
    inner: float  # of the object's mask, blurred by a voxel: from here inwards the anatomy counts
    blur: float = BLUR
    unexplained: float = UNEXPLAINED
    half: int | None = None  # 0 or 1: only the patches of that colour on a chessboard


WIDE = Layout(5, 400, 96, 2, 0.6)
# For fine structure, and for the scale: a reference's outline and weak inner contrast bias a wide patch's by a quarter.
NARROW = Layout(3, 850, 56, 3, 0.85)


class Linearised(NamedTuple):
    """The comparison at one pose. Its cost is minus the sum of the `scores`."""

    scores: Array  # (patches,)
    values: Array  # (patches, points), of the corrected run
    gradient: Array  # (3, patches, points) of those, per voxel
    by_value: Array  # (patches, points): the cost's slope
    sureness: Array  # (patches,): the root of its curvature


class Patches:
    """Points fixed in the undistorted head. Arrays are (patches, points); the run has phase encoding last."""

    def __init__(self, run: Scan, field: Array, inside: Array, witness: Witness, layout: Layout = WIDE) -> None:
        """`field` (Hz) and the mask of the corrected object, `inside`, are on the run's grid."""
        self.run = run
        self.witness = witness
        self.across = run.frequency_axis
        self.sizes = geometry.voxel_sizes(run.affine)
        self.voxel = max(map(geometry.typical_voxel, (run.affine, witness.affine)))
        self.layout = layout
        within_patch = self._lay_out(neighbourhood(np.maximum, inside, (1, 1, 1)) | (not inside.any()))
        self.world = geometry.transform(run.affine, self.index)
        self.in_witness = geometry.transform(np.linalg.solve(witness.pose @ witness.affine, run.affine), self.index)
        self.weights = self._weights(inside)
        self.counts = np.mean(self.weights**2, 1)
        if not self.counts.any():
            return
        trends = np.stack([np.ones_like(self.weights), *within_patch], 1) * self.weights[:, None]
        self.trends = _orthonormal(trends, FLAT_WITNESS)
        self.moves = Moves.of(self.world.reshape(3, -1), self.voxel, run.data.shape, run.affine)
        self._flat: Array | float = FLAT_RUN
        self.field = sample(field, self.index)
        self.mean_field = float(np.average(self.field, weights=self.weights))
        self.field_slopes = np.array([sample(slope(field, axis), self.index) for axis in range(3)])
        self.data = self._blurred(run.data)
        self.contrast: Array | None = None  # (patches, features): the only way in which the two may be related
        self._witness_data = self._blurred_witness()
        self.scale = np.nan
        self.set_scale(1.0)
        if witness.has_one_contrast:
            # Inside the brain the contrast is everywhere the same, or the reverse. That halves the chance fits.
            fitted, total = self._regress(self._values(np.eye(4)))[1:]
            self.contrast = np.ones_like(fitted) * float(np.sign(self.counts @ (fitted[:, 0] / np.sqrt(total)) ** 3))
        elif witness.readout:
            self.contrast = np.ones((len(self.places), 1), np.float32)

    def hold_contrast(self, pose: Array) -> None:
        """Keep each patch's contrast as it is at this pose, so that a slide cannot gain by reversing it."""
        if self.contrast is None:
            fitted = self._regress(self._values(pose))[1]
            self.contrast = fitted / (np.linalg.norm(fitted, axis=1, keepdims=True) + np.float32(TINY))

    def judge_flatness_locally(self, pose: Array) -> None:
        """Let a patch that is far from the coil count as much as a bright one with the same contrast."""
        levels = self.mean_of(self._values(pose))
        self._flat = FLAT_RUN * np.maximum(levels, DIMMEST * np.median(levels)) ** 2

    def mean_of(self, values: Array) -> Array:
        """Return each patch's mean (..., patches) of `values` (..., patches, points), where its points count."""
        weights = self.weights**2 + TINY
        return np.asarray(np.sum(values * weights, -1) / weights.sum(-1))

    @property
    def voxels_per_patch(self) -> float:
        """How many voxels of the coarser of the two images a patch holds."""
        return float(np.prod(self.cell / np.maximum(self.sizes, self.voxel)))

    @property
    def sensitivity(self) -> float:
        """By how many mm the two images part for each mm by which the run's shift is wrong."""
        if not (readout := self.witness.readout):
            return 1.0
        own = self.run.affine[:3, ENCODING] * self.run.readout.voxels_per_hz
        theirs = (self.witness.pose @ self.witness.affine)[:3, ENCODING] * readout.voxels_per_hz
        return float(1 - theirs @ own / (own @ own))

    def _lay_out(self, region: Array) -> Array:
        """Choose the patches and their points. Returns each point's place (3, ...) in its patch, from -0.5 to 0.5."""
        shape = np.array(region.shape)
        width = max(self.layout.width * self.voxel, np.cbrt(region.sum() * self.sizes.prod() / self.layout.most))
        self.lattice = tuple(np.maximum(np.round(shape * self.sizes / width), 1).astype(int))
        self.cell = shape * self.sizes / self.lattice  # mm
        self.places = np.argwhere(resize(region.astype(np.float32), self.lattice) > LEAST_FILLED)
        if self.layout.half is not None:
            self.places = self.places[self.places.sum(1) % 2 == self.layout.half]
        self.regions = self.places // self.layout.region
        points = self.layout.points
        spread = (JITTER * np.arange(len(self.places) * points) % 1).reshape(3, -1, points)
        index = (self.places.T[..., None] + spread) * (shape / self.lattice)[:, None, None] - 0.5
        self.index = np.clip(index, 0, (shape - 1)[:, None, None]).astype(np.float32)
        return np.asarray(spread - 0.5, np.float32)

    def _weights(self, inside: Array) -> Array:
        image = self.witness.image
        weights = within(self.in_witness, image.shape, 0.25).astype(np.float32)
        if self.witness.trust is not None:
            return weights * sample(self.witness.trust, self.in_witness)
        masked = neighbourhood(np.minimum, image == 0, (1, 1, 1))
        if masked.any():
            weights *= sample(neighbourhood(np.maximum, masked, MASK_RIM), self.in_witness) == 0
        if self.witness.differs_at_surface:
            # At the brain's surface EPI shows the fluid and a T1w does not, which would look like a shift.
            filled = blur(filled_in(inside).astype(np.float32), self.run.affine, self.voxel)
            weights *= np.maximum(sample(filled, self.index) - self.layout.inner, 0) / (1 - self.layout.inner)
        return weights

    def _smoothed(self, volume: Array, affine: Array, millimetres: float) -> Array:
        """Further across the run's slices, or the search would tilt them to lie parallel to the witness's."""
        sizes = geometry.voxel_sizes(affine)
        normal = self.run.affine[:3, self.run.slice_axis]
        through = np.argmax(np.abs(normal @ affine[:3, :3]) / sizes)
        widths = millimetres / sizes
        if self.moves.can_tilt:
            widths[through] = max(widths[through], LEAST_BLUR)
        return np.ascontiguousarray(gaussian(volume, widths, "nearest", truncate=3))

    def _blurred(self, volume: Array) -> Array:
        return self._smoothed(volume, self.run.affine, self.layout.blur * self.voxel) / (bright_level(volume) or 1)

    def _blurred_witness(self) -> Array:
        """A finer one is also brought to the run's resolution: a triangle one voxel wide has a variance of 1/6."""
        own = geometry.typical_voxel(self.witness.affine)
        width = np.sqrt((self.layout.blur * self.voxel) ** 2 + (self.voxel**2 - own**2) / 6)
        image = self.witness.image
        return self._smoothed(image, self.witness.affine, width) / (bright_level(image[::2, ::2, ::2]) or 1)

    def _distorted(self, index: Array, scan: Scan, scale: float) -> tuple[Array, Array]:
        """Where the points' signal lies in a scan, and the factor that undoes its piling up.

        The mean shift is not scaled: it cannot be told from a move of the head.
        """
        index = index.copy()
        index[ENCODING] += scan.readout.shift(scale * (self.field - self.mean_field) + self.mean_field)
        step = np.linalg.solve(self.run.affine[:3, :3], scan.affine[:3, ENCODING]) * scan.readout.voxels_per_hz * scale
        stretch = np.abs(1 + np.tensordot(step.astype(np.float32), self.field_slopes, 1))
        return index, stretch**scan.readout.stretch_power

    def _features(self, index: Array, scale: float) -> Array:
        """Return the basis (patches, features, points) of the witness, as it is read at its voxels `index`."""
        witness = self.witness
        if witness.readout:
            scan = Scan(self._witness_data, witness.pose @ witness.affine, witness.readout)
            index, factor = self._distorted(index, scan, scale)
            return self._basis([sample_scan(scan.data, index, scan.readout.wraps) * factor])
        values = sample(self._witness_data, index)
        # The square lets an outline and an inner contrast of the other sign share a patch.
        return self._basis([values] if witness.has_one_contrast else [values, values**2])

    def set_scale(self, scale: float) -> None:
        if scale == self.scale:
            return
        if self.witness.readout or np.isnan(self.scale):
            self.features = self._features(self.in_witness, scale)
        index, self.factor = self._distorted(self.index, self.run, scale)
        self.shift = index[ENCODING] - self.index[ENCODING]
        self.scale = scale

    def as_written(self, corrected: Array) -> "Patches":
        """The same comparison for the run as it was corrected."""
        self.set_scale(1.0)
        other = copy(self)
        other.data = self._blurred(corrected)
        other.shift = np.zeros_like(self.shift)
        other.factor = np.ones_like(self.factor)
        return other

    def _detrended(self, values: Array) -> Array:
        """Of (patches, any, points), weighted."""
        values = values * self.weights[:, None]
        return np.asarray(values - values @ self.trends.swapaxes(1, 2) @ self.trends)

    def _basis(self, features: list[Array]) -> Array:
        return _orthonormal(self._detrended(np.stack(features, 1)), FLAT_WITNESS)

    @property
    def shift_spread(self) -> float:
        """The standard deviation of the shift at scale 1, in voxels."""
        hertz = np.sqrt(np.average((self.field - self.mean_field) ** 2, weights=self.weights))
        return float(hertz * abs(self.run.readout.voxels_per_hz))

    def _in_run(self, pose: Array, offset: Array | float = 0.0) -> Array:
        to_run = np.linalg.solve(self.run.affine, pose)
        to_run[:3, 3] += offset
        index = geometry.transform(to_run, self.world)
        index[ENCODING] += self.shift
        return index

    def _values(self, pose: Array, offset: Array | float = 0.0) -> Array:
        return sample_scan(self.data, self._in_run(pose, offset), self.run.readout.wraps) * self.factor

    def _regress(self, values: Array) -> tuple[Array, Array, Array]:
        """The run without its trends, its coefficients (patches, features), and its sum of squares."""
        values = self._detrended(values[:, None])[:, 0]
        fitted = np.einsum("bfp,bp->bf", self.features, values)
        if self.contrast is not None:
            fitted = self.contrast * np.sum(fitted * self.contrast, 1, keepdims=True).clip(0)
        return values, fitted, np.einsum("bp,bp->b", values, values) + self.layout.points * self._flat

    def scores(self, pose: Array, offset: Array | float = 0.0) -> Array:
        """(patches,), with the run moved by a `pose`, and by an `offset` (3,) in its voxels."""
        return self._scores_of(self._values(pose, offset))

    def slid_scores(self, pose: Array, axis: int, millimetres: Array) -> Array:
        """(slides, patches), with the witness slid forwards by each of the `millimetres` along the run's `axis`."""
        values, slid, scores = self._values(pose), copy(self), []
        way = pose[:3, :3].T @ self.run.affine[:3, axis] / self.sizes[axis]
        step = np.linalg.solve((self.witness.pose @ self.witness.affine)[:3, :3], way)
        for each in millimetres:
            slid.features = self._features(self.in_witness - (each * step).astype("f4")[:, None, None], self.scale)
            scores.append(slid._scores_of(values))
        return np.array(scores)

    def _scores_of(self, values: Array) -> Array:
        _, fitted, total = self._regress(values)
        return np.asarray(-self.counts * np.log1p(-(1 - self.layout.unexplained) * np.sum(fitted**2, 1) / total) / 2)

    def linearised(self, pose: Array) -> Linearised:
        raw, gradient = sample_with_gradient(self.data, self._in_run(pose), self.run.readout.wraps)
        raw *= self.factor
        values, fitted, total = self._regress(raw)
        explained = (1 - self.layout.unexplained) * np.sum(fitted**2, 1)
        left = total - explained
        residual = values - (1 - self.layout.unexplained) * np.einsum("bfp,bf->bp", self.features, fitted)
        by_value = (residual / left[:, None] - values / total[:, None]) * self.counts[:, None] * self.weights
        sureness = np.sqrt(self.counts * explained / total / left)
        return Linearised(self.counts * np.log(total / left) / 2, raw, gradient * self.factor, by_value, sureness)

    def curvatures(self, found: Linearised, changes: Array) -> Array:
        """(patches, P, P) of the cost, given how the values change (P, patches, points) with each of P parameters."""
        changes = self._detrended(changes.swapaxes(0, 1)) * found.sureness[:, None, None]
        return np.asarray(changes @ changes.swapaxes(1, 2))

    def in_world(self, gradient: Array) -> Array:
        """(3, M) per mm, of a `gradient` (3, ...) per voxel of the run."""
        return np.asarray(np.linalg.inv(self.run.affine[:3, :3]).T.astype(np.float32) @ gradient.reshape(3, -1))

    def score(self, pose: Array) -> Score:
        """The measure of a search. Its detail is the `scores`."""
        found = self.linearised(pose)
        gradient, world = self.in_world(found.gradient), self.world.reshape(3, -1)

        def curvature() -> Array:
            changes = self.moves.derivatives(pose, world, gradient).reshape(-1, *found.values.shape)
            return np.asarray(self.curvatures(found, changes).sum(0))

        by_move = self.moves.slope(pose, world, gradient * found.by_value.ravel())
        return Score(-float(found.scores.sum()), by_move, curvature, found.scores)

    def fit(self, scale: float, start: Fit | None = None, steps: int = MOST_STEPS) -> Fit:
        """The best pose with the field at this scale."""
        self.set_scale(scale)
        return search(self.score, self.moves, start or np.eye(4), Effort(steps, TOLERANCE))

    def agreement(self, fit: Fit) -> float:
        """The correlation that would give its scores in every patch."""
        return float(np.sqrt(1 - np.exp(2 * min(fit.score.cost, 0) / self.counts.sum())))


def _orthonormal(rows: Array, flat: float) -> Array:
    """A basis of each patch's rows (patches, rows, points), which fades where they vary by less than `flat`."""
    products = (rows @ rows.swapaxes(1, 2)).astype(np.float64) + rows.shape[2] * flat * np.eye(rows.shape[1])
    return np.asarray(np.linalg.inv(np.linalg.cholesky(products)).astype(np.float32) @ rows)
