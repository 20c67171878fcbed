"""The order in which a PSF scan takes its steps.

A drifting frequency gives each shot a phase that grows with time, and a phase that grows with the step is a shift. So
the steps are ordered to have no trend in time.
"""

from collections.abc import Sequence

import numpy as np

from psfprep.numerics.arrays import TINY, Array

NEGLIGIBLE = 0.01  # a correlation of the steps with time
MOST_SWAPS, STARTS = 200, 16
GOLDEN_RATIO = (1 + 5**0.5) / 2
BEND_WEIGHT = 0.25  # against the steady part of a drift


def _unit(rows: Array) -> Array:
    centred = rows - rows.mean(1, keepdims=True)
    return np.asarray(centred / (np.linalg.norm(centred, axis=1, keepdims=True) + TINY))


def _leverages(steps: Array) -> Array:
    """(2, L): what each step's phase adds to the shift, if all count alike, and if the outer ones are weak."""
    tapered = np.cos(np.pi / 2 * steps / (np.abs(steps).max() + 1)) ** 2
    return _unit(np.array([weights * (steps - weights @ steps / weights.sum()) for weights in (tapered**0, tapered)]))


def _drifts(count: int) -> Array:
    """(2, L): a steady drift, and the bend of one that levels off."""
    time = np.linspace(-1, 1, count)
    return _unit(np.array([time, time**2]))


def drift_correlation(steps: Sequence[int]) -> float:
    """From 0, where a steady drift moves nothing, to 1, where all of it reads as a shift."""
    return float(np.abs(_leverages(np.array(steps, float)) @ _drifts(len(steps))[0]).max())


def _improved(order: Array) -> tuple[float, list[int]]:
    """By swapping two steps at a time, but for the middle one. Returns the largest correlation that is left too."""
    middle = len(order) // 2
    drifts = _drifts(len(order)) * [[1], [BEND_WEIGHT]]
    for _ in range(MOST_SWAPS):
        leverages = _leverages(order.astype(float))
        correlations = leverages @ drifts.T
        by_step, by_time = (each[:, :, None] - each[:, None, :] for each in (leverages, drifts))
        swapped = np.sum((correlations[..., None, None] - by_step[:, None] * by_time) ** 2, (0, 1))
        swapped[middle] = swapped[:, middle] = np.inf
        first, second = np.unravel_index(np.argmin(swapped), swapped.shape)
        if np.abs(correlations).max() < NEGLIGIBLE or swapped[first, second] >= np.sum(correlations**2) - TINY:
            break
        order[[first, second]] = order[[second, first]]
    return float(np.abs(correlations).max()), order.tolist()


def balanced(steps: Sequence[int]) -> list[int]:
    """The same steps, without a trend in time. The plainest comes in the middle, where the frequency is the mean."""
    found = []
    for start in range(1, STARTS + 1):
        # Multiples of the golden ratio spread neighbouring steps over the scan, with no rhythm for a breath to follow.
        order = np.sort(steps)[np.argsort(np.arange(len(steps)) * start * GOLDEN_RATIO % 1)]
        found.append(_improved(np.roll(order, len(order) // 2 - np.argmin(np.abs(order)))))
        if found[-1][0] < NEGLIGIBLE:
            break
    return min(found)[1]
