"""Where reconstructed slices lie in the scanner."""

import numpy as np

from psfprep.acquisition.raw.schedule import Schedule, unsupported
from psfprep.acquisition.raw.table import RawData
from psfprep.errors import BadData
from psfprep.numerics.arrays import Array

LPS_TO_RAS = np.array([-1, -1, 1])
UNIT = 0.01  # by which directions may differ from an orthonormal set
SAME_PLACE, FURTHEST = 0.05, 1e4  # mm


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


def _positions(own: Array, schedule: Schedule, normal: Array, warnings: list[str]) -> Array:
    """(slices, 3) in LPS. If the header gives all slices one position, the sequence's offsets along `normal` count."""
    positions = own["position"].astype(float)
    offsets = np.array([each.offset for each in schedule.slices])
    if np.ptp(positions, axis=0).max() < SAME_PLACE:
        return np.asarray(positions + np.outer(offsets, normal))
    if (offsets - offsets.mean()) @ positions @ normal < -SAME_PLACE:
        warnings.append(
            "its header lists the slices in the opposite order to the one in which its sequence would excite them. "
            "The header was followed. Check head and foot with a marker."
        )
    return np.asarray(positions)


def place_slices(raw: RawData, schedule: Schedule, mirrored: str, warnings: list[str]) -> tuple[list[int], Array]:
    """The order in which to store the schedule's slices, and the affine. Index N // 2 lies at a slice's position.

    `mirrored` names the axes, of xyz, that run against the header's directions.
    """
    own = raw.readouts[[each.shots[0].readouts[-1] for each in schedule.slices]]
    table = np.array(raw.table_position) * raw.vendor.moves_with_table
    if not all((np.abs(each) < FURTHEST).all() for each in (own["position"], own["directions"], table)):
        raise BadData("its slices' position or directions are impossible", "Export or convert it again.")
    directions = _directions(own, warnings) * np.array([[-1 if axis in mirrored else 1] for axis in "xyz"])
    positions = table + _positions(own, schedule, directions[2], warnings)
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
