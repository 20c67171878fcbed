"""The factor on the field with which a run fits a witness best, and how sure that is.

A wrong sign, readout time or unit moves it from 1. Each scale gets a rigid pose of its own, or the one found for
scale 1 would favour it.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from psfprep.numerics.arrays import Array
from psfprep.quality.patches import Patches

# The outer ones are tried only while the fit still improves; rad/s for Hz is a factor of 6.3.
SCALES = (-7, -5, -3, -2, -1.5, -1, -0.5, 0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6.5, 8)
ALWAYS_TRIED = (-1, 2.5)
FINEST = 0.01
FIRST_STEPS, LATER_STEPS = 12, 3  # of the pose: from the start, and from the scale before
RIDGE = 0.01  # of the mean curvature
SETTLED = 2e-4  # of the score: a step that promises less is not taken
DRAWS = 300


class Fit(NamedTuple):
    parameters: Array  # of the pose
    scores: Array  # (patches,)
    inverse: Array  # of the curvature, as learnt on the way


def fit_pose(patches: Patches, scale: float, start: Fit | None = None, steps: int = FIRST_STEPS) -> Fit:
    """By BFGS, with no step longer than a voxel."""
    patches.set_scale(scale)
    parameters = start.parameters if start else np.zeros(patches.motions.shape[1])
    identity = np.eye(parameters.size)
    scores, (gradient, curvature) = patches.scores_with_slope(parameters, start is None)
    if start:
        inverse = start.inverse
    else:
        assert curvature is not None
        inverse = np.linalg.inv(curvature + identity * (RIDGE * np.trace(curvature) / parameters.size + 1e-9))
    for _ in range(steps):
        step = inverse @ gradient
        step *= min(1, patches.voxel / (np.linalg.norm(step) + 1e-9))
        if step @ gradient <= SETTLED * scores.sum():
            break
        new_scores, (new_gradient, _) = patches.scores_with_slope(parameters + step)
        change = gradient - new_gradient
        better = new_scores.sum() > scores.sum()
        if change @ step > 0:
            turn = identity - np.outer(step, change) / (change @ step)
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / (change @ step)
        else:
            inverse = inverse * (2 if better else 0.25)
        if better:
            parameters, scores, gradient = parameters + step, new_scores, new_gradient
    return Fit(parameters, scores, inverse)


def by_region(regions: Array, values: Array) -> Array:
    """`values` (..., patches) summed over the patches' `regions` (patches, 3)."""
    region = np.unique(regions, axis=0, return_inverse=True)[1].ravel()
    return np.asarray(values @ np.eye(region.max() + 1)[region])


def resampled(sums: Array) -> Array:
    """The totals (..., DRAWS) of `sums` (..., regions) in a Bayesian bootstrap (Rubin 1981), the same at each call."""
    return np.asarray(sums @ np.random.default_rng(0).exponential(size=(sums.shape[-1], DRAWS)))


def deviation(draws: Array) -> float:
    """From their 95% range, so that a second peak counts."""
    low, high = np.percentile(draws, (2.5, 97.5))
    return float(high - low) / 4


@dataclass(frozen=True)
class Curve:
    fits: dict[float, Fit]  # by rising scale
    best: float
    deviation: float

    @property
    def best_fit(self) -> Fit:
        return self.fits[_top(self.fits)]


def _top(fits: dict[float, Fit]) -> float:
    return max(fits, key=lambda scale: fits[scale].scores.sum())


def _walk(patches: Patches, fits: dict[float, Fit], start: float) -> None:
    """Outwards from `start`, each pose from the last; a better fit replaces the one in `fits`."""
    place = SCALES.index(start)
    for way in (SCALES[place:], SCALES[place::-1]):
        for count, (last, scale) in enumerate(pairwise(way)):
            if not ALWAYS_TRIED[0] <= scale <= ALWAYS_TRIED[1] and _top(fits) not in (last, way[max(count - 1, 0)]):
                break
            fit = fit_pose(patches, scale, fits[last], LATER_STEPS)
            if scale not in fits or fit.scores.sum() > fits[scale].scores.sum():
                fits[scale] = fit


def scale_curve(patches: Patches, first: Fit) -> Curve:
    """`first` is the fit at scale 1."""
    fits = {1.0: first}
    _walk(patches, fits, 1)
    if (top := _top(fits)) != 1:  # poses that were found on the way up may have lagged behind
        fits[top] = fit_pose(patches, top, fits[top])
        _walk(patches, fits, top)
    fits = dict(sorted(fits.items()))
    fine = np.arange(min(fits), max(fits) + FINEST / 2, FINEST)
    sums = by_region(patches.regions, np.array([fit.scores for fit in fits.values()]))
    between = scipy.interpolate.CubicSpline(list(fits), sums)(fine)
    return Curve(fits, float(fine[between.sum(1).argmax()]), deviation(fine[resampled(between).argmax(0)]))
