"""The factor on the field with which a run fits a witness best, and how sure that is.

A wrong sign, readout time or unit moves it from 1. Each scale gets a rigid pose of its own, or the one found for
scale 1 would favour it.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from psfprep.numerics.arrays import Array
from psfprep.numerics.kernels import through_knots
from psfprep.registration.patches import Patches
from psfprep.registration.search import Fit

# The outer ones are tried only while the fit still improves; rad/s for Hz is a factor of 6.3.
SCALES = (-7, -5, -3, -2, -1.5, -1, -0.5, 0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6.5, 8)
ALWAYS_TRIED = (-1, 2.5)
FINEST = 0.01
LATER_STEPS = 3  # of the pose, from that of the scale before
DRAWS = 300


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
    def top(self) -> float:
        """The best of the scales that were tried."""
        return _top(self.fits)


def _top(fits: dict[float, Fit]) -> float:
    return min(fits, key=lambda scale: fits[scale].score.cost)


def _walk(patches: Patches, fits: dict[float, Fit], start: float) -> None:
    """Outwards from `start`, each pose from the last; a better fit replaces the one in `fits`."""
    place = SCALES.index(start)
    for way in (SCALES[place:], SCALES[place::-1]):
        for count, (last, scale) in enumerate(pairwise(way)):
            if not ALWAYS_TRIED[0] <= scale <= ALWAYS_TRIED[1] and _top(fits) not in (last, way[max(count - 1, 0)]):
                break
            fit = patches.fit(scale, fits[last], LATER_STEPS)
            if scale not in fits or fit.score.cost < fits[scale].score.cost:
                fits[scale] = fit


def scale_curve(patches: Patches, first: Fit) -> Curve:
    """`first` is the fit at scale 1."""
    fits = {1.0: first}
    _walk(patches, fits, 1)
    if (top := _top(fits)) != 1:  # poses that were found on the way up may have lagged behind
        fits[top] = patches.fit(top, fits[top])
        _walk(patches, fits, top)
    fits = dict(sorted(fits.items()))
    fine = np.arange(min(fits), max(fits) + FINEST / 2, FINEST)
    sums = by_region(patches.regions, np.array([fit.score.detail for fit in fits.values()]))
    between = through_knots(np.array(list(fits), float), fine) @ sums
    return Curve(fits, float(fine[between.sum(1).argmax()]), deviation(fine[resampled(between).argmax(0)]))
