"""A predicted volume, distorted again as the scanner would have recorded it, to stand among measured slices."""

import numpy as np

from psfprep.model.predictions import Predicted
from psfprep.model.readout import Readout
from psfprep.motion.eddy.prediction import Grid
from psfprep.motion.eddy.volumes import Estimates
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, Shape
from psfprep.numerics.columnwise import push
from psfprep.numerics.sampling import sample, sampler

SPINS = 3  # a voxel, along phase encoding


def _binned(spins: Array) -> Array:
    """Each voxel's share of its own spins (..., lines x SPINS)."""
    return np.asarray(spins.reshape(*spins.shape[:-1], -1, SPINS).mean(-1))


def as_acquired(
    estimates: Estimates, number: int, prediction: Array, grid: Grid, readout: Readout, replace_dropouts: bool
) -> Predicted:
    """Of the volume at `number`, which was acquired on the `grid` that its `prediction` lies on."""
    volume, pose = estimates.volumes[number], estimates.poses[number]
    axis, shape = volume.slice_axis, prediction.shape
    predict, field = sampler(prediction, "cubic"), estimates.field_of(number, grid.field)
    terms = estimates.terms[number].astype(np.float32)
    plane = _spins_of_slice(shape, axis)

    def acquire(place: int, pose: Array) -> Array:
        index = plane + place * np.eye(3, dtype=np.float32)[axis, :, None, None, None]
        world = geometry.transform(grid.affine, index)
        at_rest = geometry.transform(np.linalg.inv(pose @ grid.affine), world)
        eddy = terms @ estimates.quadratics.at(world.reshape(3, -1))
        shift = readout.shift(sample(field, at_rest) + eddy.reshape(world.shape[1:]))
        return _binned(push(predict(at_rest), SPINS * shift, 2))

    moves = estimates.slice_moves(number).of(0)
    lost = np.flatnonzero(estimates.dropped[number, : volume.slices] & replace_dropouts).tolist()
    values = [acquire(place, pose if moves is None else moves[place] @ pose) for place in lost]
    whole = None if moves is None else np.concatenate([acquire(place, pose) for place in range(shape[axis])], axis)
    return Predicted(tuple(lost), np.concatenate(values, axis) if lost else None, whole)


def _spins_of_slice(shape: Shape, axis: int) -> Array:
    """Indices (3, i, j, lines x SPINS) in the first slice."""
    index = np.indices((*(1 if each == axis else shape[each] for each in range(2)), SPINS * shape[2]), np.float32)
    index[2] = (index[2] + 0.5) / SPINS - 0.5
    return index
