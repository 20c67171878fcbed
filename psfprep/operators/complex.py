"""Complex runs, without the holes that interpolating them leaves.

Where a coil combination's phase winds round a point, neighbouring voxels cancel though their magnitude is even.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psfprep.model.operator import Operator
from psfprep.model.positive import keep_positive
from psfprep.numerics.arrays import TINY, Array, bright_level
from psfprep.numerics.columnwise import jacobian, pull, push
from psfprep.numerics.filters import neighbourhood
from psfprep.numerics.masks import phase_curvature
from psfprep.runtime.threads import thread_map

CALM = 0.3  # dy/ds within this of 1: elsewhere signal really is out of phase with its neighbours
# Shares of the resampled magnitude, between which mending goes from none to whole.
CANCELLED, CHANGED = (0.97, 0.93), (0.95, 0.88)
KINK, KINK_SHARE = 0.8, 0.2  # radians of second difference; and the share of such a voxel that counts, once resampled
EVEN = 0.6  # the dimmest of three neighbours over the brightest
RINGING = 3  # voxels over which an inversion spreads a kink


def _with_magnitude(values: Array, magnitude: Array) -> Array:
    return np.asarray(values * (np.maximum(magnitude, 0) / np.maximum(np.abs(values), TINY)))


@dataclass(frozen=True)
class MagnitudeApart:
    """An interpolation whose magnitude is that of the magnitudes. Only the phase comes from the complex values."""

    inner: Operator
    stays_positive: bool = True  # otherwise a magnitude that rings below zero becomes zero
    dense: bool = False

    def apply(self, series: Array, indices: Sequence[int] | None = None) -> Array:
        if not np.iscomplexobj(series):
            return self.inner.apply(series, indices)
        # Side by side, so that an operator that changes with the volume is worked out once for all three.
        parts = np.empty((*series.shape[:3], 3 * series.shape[3]), np.float32, order="F")
        parts[..., 0::3], parts[..., 1::3], parts[..., 2::3] = series.real, series.imag, np.abs(series)
        parts = self.inner.apply(parts, np.repeat(range(series.shape[3]) if indices is None else indices, 3).tolist())
        magnitudes = keep_positive(parts[..., 2::3]) if self.stays_positive else parts[..., 2::3]
        return _with_magnitude(parts[..., 0::3] + 1j * parts[..., 1::3], magnitudes)

    def noise_gain(self) -> Array:
        return self.inner.noise_gain()


def _below(values: Array, of: Array, shares: tuple[float, float]) -> Array:
    return np.asarray(np.clip((shares[0] - values / np.maximum(of, TINY)) / (shares[0] - shares[1]), 0, 1))


def calm_voxels(shift: Array, axis: int) -> Array:
    """True positions that are hardly stretched, and on whose place in the image no other signal lands."""
    crowding = pull(push(np.ones_like(shift), shift, axis), shift, axis)
    calm = (np.abs(jacobian(shift, axis) - 1) < CALM) & (crowding < 1 + CALM)
    return neighbourhood(np.minimum, calm, RINGING * np.eye(3, dtype=int)[axis])


def _is_even(magnitude: Array, axis: int) -> Array:
    """Where bright tissue is about as bright as its neighbours along `axis`."""
    least = EVEN * bright_level(magnitude)
    reach = np.eye(3, dtype=int)[axis]
    dimmest, brightest = (neighbourhood(pick, magnitude, reach) for pick in (np.minimum, np.maximum))
    return np.asarray(dimmest > EVEN * np.maximum(brightest, least))


def _kinks(values: Array, axis: int) -> Array:
    """1 where the phase of bright, even tissue bends more sharply along `axis` than any field could bend it."""
    even = _is_even(np.abs(values), axis)
    return np.asarray(even & (np.abs(phase_curvature(np.angle(values), axis)) > KINK), np.float32)


@dataclass(frozen=True)
class MagnitudeGuarded:
    """A complex inversion, with the resampled magnitude where the phase cancels and the field gives it no cause."""

    inner: Operator
    resampling: Operator
    calm: Array  # see `calm_voxels`
    axis: int
    threads: int = 1
    dense: bool = True

    def apply(self, series: Array, indices: Sequence[int] | None = None) -> Array:
        result = self.inner.apply(series, indices)
        pairs = ((series[..., number], result[..., number]) for number in range(series.shape[-1]))
        for _ in thread_map(lambda pair: self._guard(*pair), pairs, self.threads):
            pass
        return result

    def _resampled(self, volume: Array) -> Array:
        return self.resampling.apply(volume[..., None])[..., 0]

    def _suspect(self, volume: Array, even: Array) -> Array:
        """From 0 to 1: near where resampling the complex values cancels signal, or where the phase has a kink."""
        reach = [RINGING if each == self.axis else 1 for each in range(3)]
        kinked = neighbourhood(np.maximum, self._resampled(_kinks(volume, self.axis)) > KINK_SHARE, reach)
        cancelled = _below(np.abs(self._resampled(volume)), even, CANCELLED)
        return np.maximum(neighbourhood(np.maximum, cancelled, (1, 1, 1)), kinked)

    def _guard(self, volume: Array, result: Array) -> None:
        even = self._resampled(np.abs(volume))
        suspect = self._suspect(volume, even)
        own = np.abs(result)
        share = self.calm * suspect * _below(even - np.abs(own - even), even, CHANGED)
        result *= np.maximum(own + share * (even - own), 0) / np.maximum(own, TINY)

    def noise_gain(self) -> Array:
        return self.inner.noise_gain()
