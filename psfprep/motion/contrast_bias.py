"""Poses without the part that follows the contrast.

No measure aligns two contrasts quite without bias, but volumes of like contrast share theirs, and a head moves little
from one volume to the next. So a small step of the pose that comes with a step of the contrast is taken for bias.
"""

import numpy as np
import scipy

from psfprep.numerics.arrays import Array

MOST_PATTERNS = 8
BIAS = 0.15  # voxels in each parameter, for a contrast that differs by the tissue's own brightness
LEAST_STEP = 0.002  # voxels
JUMP = 7  # deviations of one parameter, beyond which all six together show that the head has moved after all
ROUNDS = 4


def _patterns(contrasts: Array) -> Array:
    """(T, K): how much of the strongest patterns each volume's `contrasts` (T, M) hold, as an RMS."""
    count = contrasts.shape[1]
    wanted = max(count - MOST_PATTERNS, 0), count - 1
    rows = contrasts.astype(float)
    return np.asarray(rows @ scipy.linalg.eigh(rows.T @ rows, subset_by_index=wanted)[1] / np.sqrt(count))


def _usual_step(parameters: Array) -> Array:
    """(6,): the deviation of a step. Where the contrast alternates, every second volume shows it."""
    steps = [np.abs(parameters[lag:] - parameters[:-lag]) for lag in (1, 2) if lag < len(parameters)]
    return np.asarray(np.min([np.median(each, 0) for each in steps], 0) / scipy.special.ndtri(0.75) + LEAST_STEP)


def contrast_bias(parameters: Array, contrasts: Array) -> Array:
    """(T, 6) of the `parameters` (T, 6) in voxels. `contrasts` (T, M) are the volumes' differences from the first."""
    bias = np.zeros_like(parameters)
    if len(parameters) < 3 or not contrasts.size:  # two volumes do not show how still the head is
        return bias
    patterns = BIAS * _patterns(contrasts)
    changes, steps = np.diff(patterns, axis=0), np.diff(parameters, axis=0)
    usual = np.full(parameters.shape[1], LEAST_STEP)
    for _ in range(ROUNDS):
        expected = usual**2 + np.sum(changes**2, 1, keepdims=True)
        calm = np.sum(steps**2 / expected, 1) < JUMP**2
        normal = changes[calm].T @ changes[calm] + usual[:, None, None] ** 2 * np.eye(changes.shape[1])
        bias = patterns @ np.linalg.solve(normal, (steps[calm].T @ changes[calm])[..., None])[..., 0].T
        usual = _usual_step(parameters - bias)
    return np.asarray(bias)
