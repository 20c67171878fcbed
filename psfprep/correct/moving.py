"""Correction of a run in which the head moves. To first order the field moves with it (In 2012, section 5.2.2)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import groupby
from operator import itemgetter

import numpy as np

from psfprep.correct.resample import resampling_operator
from psfprep.model.diffusion import vector_axes
from psfprep.model.readout import Readout
from psfprep.model.track import Track
from psfprep.numerics.arrays import Array, slope
from psfprep.numerics.columnwise import invert, pull
from psfprep.numerics.sampling import sample

# Realignment reads between voxels along all three axes, by splines: the nearest of those to sinc is the quintic.
REALIGNED_BY = {"sinc": "quintic"}
Correct = Callable[[Array], Array]  # one volume


def interpolation_used(asked: str, realign: bool) -> str:
    return REALIGNED_BY.get(asked, asked) if realign else asked


def _moved_grid(shape: tuple[int, ...], move: Array) -> Array:
    """Every index of a grid, carried through `move`: (3, k, j, i), which is the order of a volume's memory."""
    move = move.astype(np.float32)
    i, j, k = (np.arange(length, dtype=np.float32) for length in shape)
    in_plane = move[:3, 0, None, None] * i + move[:3, 1, None, None] * j[:, None]
    return in_plane[:, None] + (move[:3, 2, None] * k + move[:3, 3:])[..., None, None]


class MovingOperator(ABC):
    """Resamples each real volume by its own pose and field. `shift` (i, j, k) is in voxels, in the reference pose."""

    dense = False

    def __init__(
        self, shift: Array, readout: Readout, affine: Array, track: Track, interpolation: str, scale: bool
    ) -> None:
        self.shift = np.asfortranarray(shift, np.float32)
        self.readout = readout
        self.axis = readout.axis
        self.moves = np.linalg.solve(affine, track.poses @ affine)  # (T, 4, 4), from index to index
        self.changes = track.changes
        self.interpolation = interpolation_used(interpolation, track.realign)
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
        out = np.empty_like(series, order="F")
        numbered = enumerate(range(series.shape[-1]) if indices is None else indices)
        for index, places in groupby(numbered, itemgetter(1)):
            correct = self._for_volume(index)
            for place, _ in places:
                out[..., place] = correct(series[..., place])
        return out

    def noise_gain(self) -> Array:
        """That of the reference pose."""
        return resampling_operator(self.shift, self.axis, scale=self.scale).noise_gain()


class Following(MovingOperator):
    """Moves the field to each volume's pose. The head stays where it is."""

    def _for_volume(self, index: int) -> Correct:
        in_head = _moved_grid(self.shift.shape, np.linalg.inv(self.moves[index]))
        shift = sample(self._shift_in_head(index), in_head, "cubic")
        if self.changes:
            shift += self._shift_in_scanner(index, _moved_grid(self.shift.shape, np.eye(4)))
        operator = resampling_operator(shift.T, self.axis, self.interpolation, self.scale)
        return lambda volume: operator.apply(volume[..., None])[..., 0]


def _gradient(shift: Array) -> Array:
    """(3, k, j, i), a voxel along i, j and k."""
    return np.stack([slope(shift, axis).T for axis in range(3)])


class Realigning(MovingOperator):
    """Also returns the head to the reference pose, in the same interpolation."""

    @cached_property
    def _static_gradient(self) -> Array:
        return _gradient(self.shift)

    def _stretch(self, index: int, shift: Array, points: Array) -> Array:
        """dy/ds (k, j, i): the field turns with the head, and the phase-encoding axis does not."""
        along_in_head = np.linalg.inv(self.moves[index])[:3, self.axis].astype(np.float32)
        stretch = 1 + np.tensordot(along_in_head, _gradient(shift) if self.changes else self._static_gradient, 1)
        if self.changes:
            stretch += self.changes.slope_in_scanner(index, points, self.axis) * self.readout.voxels_per_hz
        return stretch

    def _for_volume(self, index: int) -> Correct:
        shift = self._shift_in_head(index)
        points = _moved_grid(self.shift.shape, self.moves[index])
        gain = np.abs(self._stretch(index, shift, points)) if self.scale else 1
        points[self.axis] += shift.T + self._shift_in_scanner(index, points) if self.changes else shift.T
        return lambda volume: (sample(volume, points, self.interpolation, self.axis) * gain).T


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
        return lambda volume: sample(volume, points, self.interpolation, axis).T * gain


def rotate_vectors(vectors: Array, poses: Array, affine: Array) -> Array:
    """b-vectors (T, 3) as the realigned head saw them, from its poses (T, 4, 4)."""
    to_world = vector_axes(affine)
    in_head = np.einsum("tba,tb->ta", poses[:, :3, :3], vectors @ to_world.T)
    return np.linalg.solve(to_world, in_head.T).T
