"""How the second of two runs of opposite polarity differs from the first. The field (Hz) is on the runs' grid."""

import numpy as np

from psfprep.model.scan import Scan
from psfprep.numerics.arrays import Array
from psfprep.numerics.columnwise import undistort
from psfprep.numerics.masks import object_mask
from psfprep.registration.tracker import Tracker

LEAST_GAIN = 0.02  # from 1
LEAST_MOVE = 0.25  # voxels at the object's edge: under this, resampling the second run costs more than it gains


def relative_pose(first: Scan, second: Scan, field: Array, least: float) -> Array | None:
    """The move (4, 4) of the head from the first run to the second, unless under `least` voxels."""
    if first.readout.centre_out:
        return None
    tracker = Tracker(first, field)
    pose = tracker.pose(second.data, second.readout)
    return pose if pose is not None and tracker.moves.size(pose) >= least else None


def relative_gain(scans: list[Scan], fields: list[Array]) -> float:
    """What brings the second run to the first's brightness. Receiver gain and scaling can differ between series."""
    shifts = [scan.readout.shift(field) for scan, field in zip(scans, fields, strict=True)]
    first, second = (undistort(scan.data, shift, scan.readout.axis) for scan, shift in zip(scans, shifts, strict=True))
    both = object_mask(first) & object_mask(second) & (second > 0)
    gain = float(np.median(first[both] / second[both])) if both.any() else 1.0
    return gain if abs(gain - 1) > LEAST_GAIN else 1.0
