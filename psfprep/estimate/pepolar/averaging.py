"""One image from the repeated volumes of a pair's member, once they have been checked against each other."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np
import scipy

from psfprep.errors import BadData
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.filters import gaussian
from psfprep.numerics.grids import regrid
from psfprep.numerics.masks import noise_level, object_mask
from psfprep.numerics.sampling import sample
from psfprep.registration.tracker import Tracker

# Moving a distorted image is right only for small moves, and blurs it for no gain below a third of a voxel.
LEAST_MOVE, LARGEST_MOVE = 0.3, 2.0  # voxels
BLUR = 1.0  # voxels, before two volumes are compared
NOISE_LEFT = 0.3  # of white noise's deviation, at most, after that blur
ALIKE = 0.03  # RMS difference beyond the noise, as a share of the image: repeats of a still head stay under it
UNLIKE = 0.18  # and beyond this a volume is not averaged
FAR_MORE, DISPLACED = 0.4, 0.1  # see `_displaced_share`
# Of a volume's difference from its own file's first, over either's from another member. Nods of up to 5 degrees gave at
# most 0.52, and a volume of the other polarity at least 1.9.
NODDED, REVERSED = 0.75, 1.3
DARK = 0.8  # of the signal that another volume has in that slice, and in each that a move could have brought there
SLICES_MOVED = 2
FULL_SLICE = 0.2  # of the fullest one's signal
LEAST_NOD = 0.7  # degrees
MOVED_ALONG = 0.45  # `column_share` is 0.01-0.33 for real Siemens pairs, and 0.56 or more for real repeats


def column_share(difference: Array, scan: Scan) -> float:
    """How much of a difference on a scan's grid survives summing along phase encoding, over how much survives across.

    Near 0 if signal has only moved along that axis; near 1 for noise or another contrast.
    """
    along, other = (float(np.sum(difference.sum(each) ** 2)) for each in (scan.readout.axis, scan.frequency_axis))
    return along / other if other else 1.0


def _displaced_share(first: Array, second: Array) -> float:
    """How much of the difference lies where one volume has far more signal: much if edges moved, none for shading."""
    second = second * (first.sum() / second.sum())
    first, second = (gaussian(each, BLUR / 2) for each in (first, second))
    brighter = np.maximum(first, second)
    energy = (first - second) ** 2 * object_mask(brighter)
    return float(energy[np.abs(first - second) > FAR_MORE * brighter].sum() / (energy.sum() or 1))


def _distorted_otherwise(scan: Scan, volume: Array) -> bool:
    along = column_share(_difference(scan.data, volume)[0], scan) < MOVED_ALONG
    return along and _displaced_share(scan.data, volume) > DISPLACED


def _difference(first: Array, second: Array) -> tuple[Array, float]:
    """Blurred and at equal brightness; and its RMS in the object beyond the noise, as a share of the image's."""
    second = second * (first.sum() / second.sum())
    mask = object_mask(first)
    difference = gaussian(first - second, BLUR)
    noise = NOISE_LEFT * noise_level(first - second, mask)
    excess = max(float(np.mean(difference[mask] ** 2)) - noise**2, 0)
    return difference, float(np.sqrt(excess / np.mean(first[mask] ** 2)))


class _Aligned(NamedTuple):
    volume: Array
    difference: float  # see `_difference`
    distance: float  # voxels; infinite if it shows no head
    degrees: float


def _aligned(tracker: Tracker, volume: Array) -> _Aligned:
    scan = tracker.reference
    found = tracker.pose(volume)
    pose = np.eye(4) if found is None else found
    move = np.linalg.solve(scan.affine, pose @ scan.affine)
    distance = geometry.largest_move(move, volume.shape)
    moved = volume if distance < LEAST_MOVE else sample(volume, geometry.grid_points(volume.shape, move), "cubic")
    degrees = geometry.pose_size(pose, tracker.moves.centre)[1]
    return _Aligned(moved, _difference(scan.data, moved)[1], np.inf if found is None else distance, degrees)


def _tracker(scan: Scan, volume: Array) -> Tracker:
    return Tracker(replace(scan, data=volume), np.zeros_like(volume))


def _difference_from(others: Sequence[Scan], scan: Scan, volume: Array) -> float:
    """Of a `volume` on the grid of `scan`, from the likest of the pair's `others`."""
    on_grid = (regrid(each.data, each.affine, volume.shape, scan.affine, "linear") for each in others)
    return min((_aligned(_tracker(scan, each), volume).difference for each in on_grid if each.any()), default=np.inf)


class Average(NamedTuple):
    scan: Scan
    used: tuple[int, ...]
    is_doubtful: bool  # whether another volume may have another polarity
    dark: tuple[int, ...] = ()  # those that were left out for their dark slices


def _agreeing(scan: Scan, volumes: dict[int, Array], lead: int, others: Sequence[Scan]) -> Average:
    """Of the volumes that match the one at `lead`, in its pose."""
    scan = replace(scan, data=volumes[lead])
    kept = {lead: scan.data}
    tracker = _tracker(scan, scan.data)
    is_doubtful = False
    for index, volume in volumes.items():
        if index == lead:
            continue
        own = _aligned(tracker, volume)
        if own.difference > ALIKE and _distorted_otherwise(scan, volume):
            # A nod changes the field, and so the distortion too: but far less than a reversal does.
            ratio = own.difference / (min(_difference_from(others, scan, each) for each in (volume, scan.data)) + TINY)
            if ratio > REVERSED:
                raise BadData(
                    f"its volumes {lead + 1} and {index + 1} are distorted differently along phase encoding: the file "
                    "seems to hold both polarities",
                    "Split it into one file for each PhaseEncodingDirection.",
                )
            is_unexplained = own.degrees < LEAST_NOD and _distorted_otherwise(scan, own.volume)
            is_doubtful |= ratio > NODDED or is_unexplained
        elif own.distance < LARGEST_MOVE and own.difference < UNLIKE:
            kept[index] = own.volume
    return Average(replace(scan, data=np.mean(list(kept.values()), axis=0)), tuple(sorted(kept)), is_doubtful)


def _losses(volumes: dict[int, Array], slice_axis: int) -> dict[int, Array]:
    """By volume, the share (slices,) of its signal that each slice has kept: 1 unless another volume shows a loss."""
    across = tuple(axis for axis in range(3) if axis != slice_axis)
    sums = {index: volume.sum(across, dtype=float) for index, volume in volumes.items()}
    kept = {index: np.ones(len(own)) for index, own in sums.items()}
    for index, other in permutations(volumes, 2):
        least = scipy.ndimage.minimum_filter1d(sums[other], 2 * SLICES_MOVED + 1, mode="nearest")
        judged = least > FULL_SLICE * least.max()
        if judged.any() and (gain := np.median(sums[index][judged] / sums[other][judged])) > 0:
            is_dark = judged & (sums[index] < DARK * gain * least)
            kept[index][is_dark] = sums[index][is_dark] / (gain * sums[other][is_dark])
    return kept


def _of_alike(scan: Scan, volumes: dict[int, Array], others: Sequence[Scan]) -> Average:
    first, *later = volumes
    if not later:
        return Average(replace(scan, data=volumes[first]), (first,), False)
    found = _agreeing(scan, volumes, first, others)
    if len(found.used) == 1 and len(later) > 1:  # the first may be the odd one out
        found = max(found, _agreeing(scan, volumes, later[0], others), key=lambda each: len(each.used))
    return found


def average(scan: Scan, volumes: dict[int, Array], others: Sequence[Scan]) -> Average:
    """Of those `volumes` (magnitudes like `scan`, by index) that agree. `others` are the pair's other members."""
    kept = _losses(volumes, scan.slice_axis)
    fewest = min(np.sum(each < 1) for each in kept.values())
    dark = tuple(index for index, each in kept.items() if np.sum(each < 1) > fewest)
    found = _of_alike(scan, {index: each for index, each in volumes.items() if index not in dark}, others)
    if not dark:
        return found
    across = tuple(axis for axis in range(3) if axis != scan.slice_axis)
    shares = {index: np.maximum(each, FULL_SLICE).astype(np.float32) for index, each in kept.items()}
    levelled = {index: each / np.expand_dims(shares[index], across) for index, each in volumes.items()}
    # The other polarity can darken a slice too, and must not pass for a dropout.
    is_doubtful = found.is_doubtful or _of_alike(scan, levelled, others).is_doubtful
    if (first := next(iter(volumes))) in dark:  # a run is corrected in the pose of its first volume all the same
        moved = _aligned(_tracker(scan, levelled[first]), found.scan.data)
        found = found._replace(scan=replace(scan, data=moved.volume))
    return found._replace(dark=dark, is_doubtful=is_doubtful)
