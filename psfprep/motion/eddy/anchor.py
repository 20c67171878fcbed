"""Where the weighted volumes lie against b = 0, which they cannot tell from each other.

Their mean can be aligned to b = 0 across the contrasts, though never quite without bias. The
head also moves little between a b = 0 and the volumes next to it. Each of the two counts by its precision.
"""

from dataclasses import replace

import numpy as np

from psfprep.model.scan import Scan
from psfprep.motion.eddy.volumes import Estimates
from psfprep.numerics.arrays import Array
from psfprep.registration.alignment import Registration, undistorted
from psfprep.registration.edges import align_edges
from psfprep.registration.probe import Probe

MOST_AVERAGED = 16
CONTRAST_ERROR = 0.004  # of the object's radius, or radians: 0.25 mm and 0.25 degrees
LEAST_STEP = 0.001  # the same
JUMP = 3  # deviations, beyond which the head has moved between neighbours after all


def _images(estimates: Estimates, b0: Scan, field: Array) -> tuple[Array, Array]:
    """The corrected b = 0, and the mean of the least weighted volumes. `b0` is standard."""
    grid = Probe.everywhere(field, b0.affine)
    is_spoilt = estimates.dropped.any(1) | estimates.moves.any((1, 2))
    order = np.lexsort(np.array([[volume.value for volume in estimates.volumes], is_spoilt]))[:MOST_AVERAGED]
    tilted = estimates.tilting.at(grid)
    mean = sum(estimates.read_one(number, estimates.scans[number](), grid, tilted).values for number in order)
    return grid.values(b0, np.eye(4)).reshape(field.shape), np.reshape(mean, field.shape)


def roughly(estimates: Estimates, b0: Scan, field: Array) -> Array:
    """The move (4, 4) from the reference to the head that the poses start from, by mutual information."""
    fixed, mean = _images(estimates, b0, field)
    registration = Registration(undistorted(fixed, b0.affine), replace(b0, data=mean))
    return registration.best if registration.is_plausible else np.eye(4)


def by_edges(estimates: Estimates, b0: Scan, field: Array, probe: Probe) -> Array:
    """The move (4, 4) that `roughly` has left, found from the directions of the edges."""
    return align_edges(*_images(estimates, b0, field), b0.affine, probe)


def by_neighbours(estimates: Estimates, b0_poses: dict[int, Array]) -> Array:
    """A further move (4, 4), once the poses are anchored `by_edges`. `b0_poses` are by their index in the run."""
    rows = zip(estimates.volumes, estimates.parameters, strict=True)
    own = {volume.index: row for volume, row in rows if volume.run == 0}
    steps = [own[index + 1] - row for index, row in own.items() if index + 1 in own]
    gaps = [
        row - own[neighbour]
        for index, row in zip(b0_poses, estimates.rigid.steps_to(b0_poses.values()), strict=True)
        for neighbour in (index - 1, index + 1)
        if neighbour in own
    ]
    if not steps or not gaps:
        return np.eye(4)
    variance = np.mean(np.square(steps), 0) + LEAST_STEP**2
    calm = [gap for gap in gaps if np.all(gap**2 < JUMP**2 * (variance + CONTRAST_ERROR**2))]
    shift = np.sum(calm, 0) / (len(calm) + variance / CONTRAST_ERROR**2)
    return estimates.rigid.pose(shift)
