"""Volumes whose object is marked with its own position, from which a correction's error can be read back."""

from typing import NamedTuple

import numpy as np

from psfprep.simulate.objects import Tissue, Values
from psfprep.simulate.scanner import Modulation

DEPTH = 0.2
VOLUMES = 7


def markers(lines: int) -> Modulation:
    """A plain volume, then pairs with plus and minus: a cosine and a sine of period N/2, and a grating of 4 voxels."""

    def modulation(position: Values, points: Values, tissue: Tissue) -> Values:
        angle = 4 * np.pi * position / lines
        waves = (np.cos(angle), np.sin(angle), np.cos(np.pi * position / 2))
        return np.stack([np.ones_like(angle), *(1 + sign * DEPTH * wave for wave in waves for sign in (1, -1))], -1)

    return modulation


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
