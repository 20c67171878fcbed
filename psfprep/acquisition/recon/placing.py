"""Where reconstructed slices lie in the scanner."""

import numpy as np

from psfprep.acquisition.raw.schedule import Schedule, unsupported
from psfprep.numerics.arrays import Array

LPS_TO_RAS = np.array([-1, -1, 1])
UNIT = 0.01  # by which directions may differ from an orthonormal set
SAME_PLACE = 0.05  # mm


def _directions(readouts: Array, warnings: list[str]) -> Array:
    """(3, 3): rows are read, phase and slice in LPS."""
    directions = readouts["directions"][0].astype(float)
    if np.abs(readouts["directions"] - directions).max() > UNIT:
        raise unsupported("its slices are not parallel")
    if not directions[2].any():
        directions[2] = np.cross(directions[0], directions[1])
    if np.abs(directions @ directions.T - np.eye(3)).max() > UNIT:
        warnings.append("it states no directions; x, y and z were taken as left, posterior and superior. Check that.")
        return np.eye(3)
    return np.asarray(directions)


def place_slices(readouts: Array, schedule: Schedule, flip: str, warnings: list[str]) -> tuple[list[int], Array]:
    """The order in which to store the schedule's slices, and the affine. `flip` names the axes to mirror, of xyz.

    Index N // 2 lies at the slice's position. If all slices have one position, the sequence's offsets count.
    """
    own = readouts[[each.shots[0].readouts[-1] for each in schedule.slices]]
    directions = _directions(own, warnings) * np.array([[-1 if axis in flip else 1] for axis in "xyz"])
    positions = own["position"].astype(float)
    if np.ptp(positions, axis=0).max() < SAME_PLACE:
        positions = positions + np.outer([each.offset for each in schedule.slices], directions[2])
    order = np.argsort(positions @ directions[2]).tolist()
    steps = np.diff(positions[order], axis=0)
    step = steps.mean(0) if steps.size else directions[2] * schedule.thickness
    if steps.size and (np.abs(steps - step).max() > SAME_PLACE or np.linalg.norm(step) < SAME_PLACE):
        raise unsupported("its slices are not evenly spaced")
    sizes = np.divide(schedule.fov, schedule.matrix)
    axes = np.array([directions[0] * sizes[0], directions[1] * sizes[1], step])
    affine = np.eye(4)
    affine[:3, :3] = (axes * LPS_TO_RAS).T
    affine[:3, 3] = (positions[order[0]] - np.array(schedule.matrix) // 2 @ axes[:2]) * LPS_TO_RAS
    return order, affine
