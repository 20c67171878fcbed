"""One image from the repeated volumes of a pair's member, once they have been checked against each other."""

from dataclasses import replace

import numpy as np

from psfprep.errors import BadData
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.filters import gaussian
from psfprep.numerics.masks import noise_level, object_mask
from psfprep.numerics.sampling import sample
from psfprep.register.tracker import Tracker

# Moving a distorted image is right only for small moves, and blurs it for no gain below a third of a voxel.
LEAST_MOVE, LARGEST_MOVE = 0.3, 2.0  # voxels
BLUR = 1.0  # voxels, before two volumes are compared
NOISE_LEFT = 0.3  # of white noise's deviation, at most, after that blur
ALIKE = 0.03  # RMS difference beyond the noise, as a share of the image: repeats of a still head stay under it
UNLIKE = 0.18  # and beyond this a volume is not averaged
FAR_MORE, DISPLACED = 0.4, 0.1  # see `_displaced_share`
MOVED_ALONG = 0.45  # `column_share` is 0.01-0.33 for real Siemens pairs, and 0.56 or more for real repeats


def column_share(difference: Array, axis: int) -> float:
    """How much of a difference survives summing along `axis`, over how much survives across it.

    Near 0 if signal has only moved along that axis; near 1 for noise or another contrast.
    """
    across = max((each for each in range(3) if each != axis), key=lambda each: difference.shape[each])
    along, other = (float(np.sum(difference.sum(each) ** 2)) for each in (axis, across))
    return along / other if other else 1.0


def _displaced_share(first: Array, second: Array) -> float:
    """How much of the difference lies where one volume has far more signal: much if edges moved, none for shading."""
    second = second * (first.sum() / second.sum())
    first, second = (gaussian(each, BLUR / 2) for each in (first, second))
    brighter = np.maximum(first, second)
    energy = (first - second) ** 2 * object_mask(brighter)
    return float(energy[np.abs(first - second) > FAR_MORE * brighter].sum() / (energy.sum() or 1))


def _distorted_otherwise(scan: Scan, volume: Array) -> bool:
    along = column_share(_difference(scan.data, volume)[0], scan.readout.axis) < MOVED_ALONG
    return along and _displaced_share(scan.data, volume) > DISPLACED


def _difference(first: Array, second: Array) -> tuple[Array, float]:
    """Blurred and at equal brightness; and its RMS in the object beyond the noise, as a share of the image's."""
    second = second * (first.sum() / second.sum())
    mask = object_mask(first)
    difference = gaussian(first - second, BLUR)
    noise = NOISE_LEFT * noise_level(first - second, mask)
    excess = max(float(np.mean(difference[mask] ** 2)) - noise**2, 0)
    return difference, float(np.sqrt(excess / np.mean(first[mask] ** 2)))


def _agreeing(scan: Scan, volumes: dict[int, Array], lead: int) -> dict[int, Array]:
    """The volumes that match the one at `lead`, in its pose."""
    scan = replace(scan, data=volumes[lead])
    kept = {lead: scan.data}
    tracker = Tracker(scan, np.zeros_like(scan.data))
    for index, volume in volumes.items():
        if index == lead:
            continue
        pose = tracker.pose(volume)
        move = np.eye(4) if pose is None else np.linalg.solve(scan.affine, pose @ scan.affine)
        distance = geometry.largest_move(move, volume.shape)
        moved = volume if distance < LEAST_MOVE else sample(volume, geometry.grid_points(volume.shape, move), "cubic")
        size = _difference(scan.data, moved)[1]
        if size > ALIKE and _distorted_otherwise(scan, volume):
            raise BadData(
                f"its volumes {lead + 1} and {index + 1} are distorted differently along phase encoding: the file "
                "seems to hold both polarities",
                "Split it into one file for each PhaseEncodingDirection.",
            )
        if pose is not None and distance < LARGEST_MOVE and size < UNLIKE:
            kept[index] = moved
    return kept


def average(scan: Scan, volumes: dict[int, Array]) -> tuple[Scan, tuple[int, ...]]:
    """The mean of those `volumes` (magnitudes, by index) that agree, as a scan like `scan`; and their indices."""
    first, *others = volumes
    kept = _agreeing(scan, volumes, first) if others else volumes
    if len(kept) == 1 and len(others) > 1:  # the first may be the odd one out
        kept = max(kept, _agreeing(scan, volumes, others[0]), key=len)
    return replace(scan, data=np.mean(list(kept.values()), axis=0)), tuple(sorted(kept))
