"""Reading a correction's error back from the simulator's marked volumes."""

from typing import NamedTuple

import numpy as np

from psfprep.simulate.markers import DEPTH
from psfprep.simulate.objects import Values

PEAK, PEAK_PERCENTILE = 4.0, 98  # mm


class Accuracy(NamedTuple):
    error: float  # mean voxels between a position and where its signal came from
    nrmse: float  # of the plain volume against the true image
    detail: float  # share of the grating's contrast that is left


def misplacement(run: Values, axis: int) -> Values:
    """Voxels (i, j, k) by which each voxel of a marked run (i, j, k, 7) is out of place."""
    lines = run.shape[axis]
    index = np.indices(run.shape[:3])[axis]
    seen = (run[..., 1] - run[..., 2]) + 1j * (run[..., 3] - run[..., 4])
    return np.angle(seen * np.exp(-4j * np.pi * index / lines)) * lines / (4 * np.pi)


def accuracy(run: Values, truth: Values, mask: Values, axis: int) -> Accuracy:
    """Of a marked run of magnitudes, against the true image (i, j, k), inside `mask`."""
    ideal = (DEPTH * (run[..., 5] + run[..., 6]) * np.cos(np.pi / 2 * np.indices(mask.shape)[axis]))[mask]
    return Accuracy(
        float(np.abs(misplacement(run, axis))[mask].mean()),
        float(np.sqrt(np.sum((run[..., 0] - truth)[mask] ** 2) / np.sum(truth[mask] ** 2))),
        float(np.sum((run[..., 5] - run[..., 6])[mask] * ideal) / np.sum(ideal**2)),
    )


def share_left(shift: Values, true: Values, brain: Values) -> float:
    """Of the distortion, by a shift map: 1 is no better than none. A uniform shift is a move, and is left out."""
    missed, whole = (np.abs(each[brain] - np.median(each[brain])).mean() for each in (shift - true, true))
    return float(missed / whole)


class Left(NamedTuple):
    """The distortion that a shift map leaves, as an RMS. A uniform shift is a move, and is left out."""

    brain: float  # mm
    peaks: float  # mm
    share: float  # of the distortion at the peaks


def left_at_peaks(shift: Values, true: Values, brain: Values, voxel: float) -> Left:
    """Of a `shift` in voxels of `voxel` mm. The peaks are shifts over 4 mm, or the largest 2% in a weak field."""
    missed, whole = (voxel * (each[brain] - np.median(each[brain])) for each in (shift - true, true))
    peaks = np.abs(whole) > min(PEAK, np.percentile(np.abs(whole), PEAK_PERCENTILE))
    in_brain, at_peaks, before = (float(np.sqrt(np.mean(each**2))) for each in (missed, missed[peaks], whole[peaks]))
    return Left(in_brain, at_peaks, at_peaks / before)
