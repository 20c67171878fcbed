"""Correction of a run in which the head moves. To first order the field moves with it (In 2012, section 5.2.2)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import groupby
from operator import itemgetter

import numpy as np

from psfprep.model.diffusion import vector_axes
from psfprep.model.readout import Readout
from psfprep.model.space import Space
from psfprep.model.track import Track
from psfprep.model.warp import Warp
from psfprep.numerics.arrays import Array, slope
from psfprep.numerics.columnwise import invert, pull
from psfprep.numerics.geometry import grid_points
from psfprep.numerics.grids import within
from psfprep.numerics.sampling import sample, sampler
from psfprep.operators.resample import resampling_for
from psfprep.operators.slices import TiltedSlices

# Realignment reads between voxels along all three axes, by splines: the nearest of those to sinc is the quintic.
REALIGNED_BY = {"sinc": "quintic"}
BEYOND_FACES = 1.0  # voxels from the run's outermost centres, beyond which another space is left empty
Correct = Callable[[Array], Array]  # one volume


def interpolation_used(asked: str, realign: bool) -> str:
    return REALIGNED_BY.get(asked, asked) if realign else asked


def _moved_grid(shape: tuple[int, ...], move: Array) -> Array:
    """Every index of a grid, carried through `move`: (3, k, j, i), which is the order of a volume's memory."""
    return grid_points(shape[::-1], move[:, [2, 1, 0, 3]])


class MovingOperator(ABC):
    """Resamples each real volume by its own pose and field. `shift` (i, j, k) is in voxels, in the reference pose."""

    dense = False

    def __init__(
        self,
        shift: Array,
        readout: Readout,
        affine: Array,
        track: Track,
        interpolation: str,
        scale: bool,
        warp: Warp | None = None,
    ) -> None:
        self.warp = warp
        self.shift = np.asfortranarray(shift, np.float32)
        self.readout = readout
        self.axis, self.periodic = readout.axis, readout.periodic_axis
        self.moves = np.linalg.solve(affine, track.poses @ affine)  # (T, 4, 4), from index to index
        self.affine = affine
        self.shape = shift.shape  # of the result
        self.changes = track.changes
        self.slices = track.slices
        self.interpolation = interpolation_used(interpolation, track.realign or bool(warp))
        self.scale = scale

    @abstractmethod
    def _for_volume(self, index: int) -> Correct: ...

    def _shift_in_head(self, index: int) -> Array:
        if self.changes is None:
            return self.shift
        return self.shift + self.readout.shift(self.changes.in_head(index, self.shift.shape))

    def _shift_in_scanner(self, index: int, points: Array) -> Array | float:
        return self.changes.in_scanner(index, points) * self.readout.voxels_per_hz if self.changes else 0.0

    def apply(self, series: Array, indices: Sequence[int] | None = None) -> Array:
        out = np.empty((*self.shape, series.shape[-1]), series.dtype, order="F")
        numbered = enumerate(range(series.shape[-1]) if indices is None else indices)
        for index, places in groupby(numbered, itemgetter(1)):
            correct = self._for_volume(index)
            for place, _ in places:
                out[..., place] = correct(series[..., place])
        return out

    def noise_gain(self) -> Array:
        """That of the reference pose."""
        return resampling_for(self.readout, self.shift, scale=self.scale).noise_gain()


class Following(MovingOperator):
    """Moves the field to each volume's pose. The head stays where it is."""

    def _for_volume(self, index: int) -> Correct:
        in_head = _moved_grid(self.shift.shape, np.linalg.inv(self.moves[index]))
        shift = sample(self._shift_in_head(index), in_head, "cubic")
        if self.changes:
            shift += self._shift_in_scanner(index, _moved_grid(self.shift.shape, np.eye(4)))
        if self.warp:
            still = Track.still(1)
            return Unmoving(shift.T, self.readout, self.affine, still, self.interpolation, self.scale, self.warp).read
        operator = resampling_for(self.readout, shift.T, self.interpolation, self.scale)
        return lambda volume: operator.apply(volume[..., None])[..., 0]


class Realigning(MovingOperator):
    """Also returns the head to the reference pose, or takes it to another `space`, in the same interpolation.

    A voxel is carried through the space's pose, the volume's, the gradients' `warp` and the field's shift. Maps on the
    result's grid are (k, j, i).
    """

    def __init__(
        self,
        shift: Array,
        readout: Readout,
        affine: Array,
        track: Track,
        interpolation: str,
        scale: bool,
        warp: Warp | None = None,
        space: Space | None = None,
    ) -> None:
        super().__init__(shift, readout, affine, track, interpolation, scale, warp)
        self.shape = space.shape if space else shift.shape
        self.to_run = space.to_indices_of(affine) if space else np.eye(4)
        self.at_rest = self._apparent(np.eye(4))[0] if space or warp else None
        self.in_view = None if self.at_rest is None else within(self.at_rest, shift.shape, BEYOND_FACES)

    def _apparent(self, move: Array) -> tuple[Array, Array | None]:
        """The indices (3, k, j, i) at which the tissue would appear after a `move` with no field; and any gain."""
        if not self.warp:
            return _moved_grid(self.shape, move @ self.to_run), None
        return self.warp.on_grid(self.shape, self.affine @ move @ self.to_run, np.linalg.inv(self.affine))

    def _placed(self, values: Array, interpolation: str = "linear") -> Array:
        """A map (i, j, k) of the head at rest, on the result's grid."""
        return values.T if self.at_rest is None else sample(values, self.at_rest, interpolation)

    @cached_property
    def _static_shift(self) -> Array:
        return self._placed(self.shift, "cubic")

    @cached_property
    def _static_gradient(self) -> Array:
        """(3, k, j, i), a voxel along the run's i, j and k."""
        return np.stack([self._placed(slope(self.shift, axis)) for axis in range(3)])

    def _geometry(self, index: int) -> tuple[Array, Array, Array]:
        """Where each voxel's tissue would lie with no field (3, k, j, i); its shift from there; and the gain."""
        points, by_warp = self._apparent(self.moves[index])
        # The field turns with the head, and the phase-encoding axis does not.
        along = np.linalg.inv(self.moves[index])[:3, self.axis].astype(np.float32)
        shift = self._static_shift
        stretch: Array = 1 + np.tensordot(along, self._static_gradient, 1) if self.scale else np.ones(1, np.float32)
        if changes := self.changes:
            per_hz = np.float32(self.readout.voxels_per_hz)
            shift = shift + per_hz * self._placed(changes.in_head(index, self.shift.shape))
            shift += self._shift_in_scanner(index, points)
            if self.scale:
                stretch += per_hz * self._placed(changes.slope_in_head(index, self.shift.shape, along))
                stretch += per_hz * changes.slope_in_scanner(index, points, self.axis)
        if self.scale and by_warp is not None:
            stretch *= by_warp
        if not self.readout.wraps:
            stretch = stretch * self.readout.shows(points[self.axis] + shift)
        return points, shift, np.abs(stretch) if self.in_view is None else np.abs(stretch) * self.in_view

    def sources(self, index: int) -> tuple[Array, Array]:
        """The indices (3, k, j, i) at which that volume is read, and the gain."""
        points, shift, gain = self._geometry(index)
        points[self.axis] += shift
        return points, gain

    def in_one_pose(self, index: int) -> Correct:
        """As if the head had not moved during that volume."""
        points, gain = self.sources(index)
        return lambda volume: np.asarray(sample(volume, points, self.interpolation, self.periodic) * gain).T

    def _tilted(self, index: int) -> tuple[TiltedSlices, Array] | None:
        if not self.slices or (moves := self.slices.of(index)) is None:
            return None
        points, shift, gain = self._geometry(index)
        moves = np.linalg.solve(self.affine, moves @ self.affine)
        return TiltedSlices(points, shift, moves, self.slices.axis, self.axis), gain

    def gaps(self, index: int) -> Array:
        """(i, j, k), from 0 to 1: how far that volume's slices leave each voxel unmeasured."""
        tilted = self._tilted(index)
        return tilted[0].gaps().T if tilted else np.zeros(self.shape, np.float32)

    def _for_volume(self, index: int) -> Correct:
        if not (tilted := self._tilted(index)):
            return self.in_one_pose(index)
        slices, gain = tilted
        return lambda volume: np.asarray(slices.read(sampler(volume, self.interpolation, self.periodic)) * gain).T


class Unmoving(Realigning):
    """The same chain for every volume: that of the track's first."""

    @cached_property
    def read(self) -> Correct:
        return self.in_one_pose(0)

    def _for_volume(self, index: int) -> Correct:
        return self.read


class ChangesUndone(MovingOperator):
    """Undoes each volume's pose and change of field, and leaves the static distortion for another operator."""

    @cached_property
    def _at_distorted(self) -> Array:
        return invert(self.shift, self.axis)

    def _for_volume(self, index: int) -> Correct:
        axis = self.axis
        static = self._at_distorted
        move = self.moves[index]
        points = _moved_grid(self.shift.shape, move) - move[:3, axis, None, None, None].astype(np.float32) * static.T
        change = pull(self._shift_in_head(index) - self.shift, -static, axis).T + self._shift_in_scanner(index, points)
        points[axis] += static.T + change
        gain = np.abs(1 + slope(change.T, axis)) if self.scale else 1
        return lambda volume: sample(volume, points, self.interpolation, self.periodic).T * gain


def rotate_vectors(vectors: Array, poses: Array, affine: Array) -> Array:
    """b-vectors (T, 3) as the realigned head saw them, from its poses (T, 4, 4)."""
    to_world = vector_axes(affine)
    in_head = np.einsum("tba,tb->ta", poses[:, :3, :3], vectors @ to_world.T)
    return np.linalg.solve(to_world, in_head.T).T
