"""Phase that has moved no signal, and so is no field. The magnitude tells it from that which has.

A scanner may have undone the shift of a drift and left its phase, a receiver may wander, and each band of a multiband
scan may have a phase of its own.
"""

from typing import NamedTuple

import numpy as np
import scipy

from psfprep.numerics.arrays import TINY, Array

CLEARLY = 2.0  # times as much motion of the head, which one reading of the phase must need for the other to be taken
LEAST_MOTION = 0.01  # voxels, that any head has in each band of frequencies
BY_TURN = 0.2  # of the arc of a turn: the uniform shift that it adds by changing the field
ROUNDS = 3
LEAST_SLICES = 6
FAINT = 0.05  # of the clearest slice's information
LEAST_SHIFT = 0.01  # voxels RMS over the slices, under which nothing is at stake
MOST_MISSED, LIKE = 0.5, 0.6  # of the slices' shifts: the share that the magnitude misses, and their correlation


def _detrended(series: Array) -> Array:
    line = np.linalg.qr(np.vander(np.arange(len(series), dtype=float), 2))[0]
    return np.asarray(series - line @ (line.T @ series))


def _bands(series: Array) -> Array:
    """(bands, T, ...), which add up to `series` (T, ...) less its mean: a trend, and the rest octave by octave."""
    rest = _detrended(series)
    spectrum = scipy.fft.dct(rest, axis=0, norm="ortho")
    octaves = np.log2(np.maximum(np.arange(len(series)), 2)).astype(int)
    parts = (scipy.fft.idct((spectrum.T * (octaves == each)).T, axis=0, norm="ortho") for each in np.unique(octaves))
    return np.array([series - series.mean(0) - rest, *parts])


def _by_turning(shifts: Array, turns: Array) -> Array:
    """The part of the `shifts` (T,) that follows the head's `turns` (T, 3), even where both have a trend as well."""
    own, by = (_detrended(each) for each in (shifts, turns))
    slopes, noise = np.zeros(3), float(np.mean(own**2))
    for _ in range(ROUNDS):
        slopes = np.linalg.solve(by.T @ by + (noise / BY_TURN**2 + TINY) * np.eye(3), by.T @ own)
        noise = float(np.sum((own - by @ slopes) ** 2)) / max(len(own) - by.shape[1] - 2, 1)
    return np.asarray(turns @ slopes.clip(-BY_TURN, BY_TURN))


def false_part(shifts: Array, along: Array, across: Array, turns: Array) -> Array:
    """(T,): the part of the `shifts` (T,) that a uniform phase implies and that never happened. All are in voxels.

    `along` (T,) is how far the image has moved along phase encoding, and `across` (T, 2) how far in the other
    directions; `turns` (T, 3) are arcs. Taken for a field, a false phase needs a head that moves against it in step.
    """
    if len(shifts) < 3:
        return np.zeros_like(shifts)
    real = _by_turning(shifts, turns)
    implied, seen = _bands(shifts - real), _bands(along - real)
    usual = np.mean(_bands(across) ** 2, (1, 2)) + LEAST_MOTION**2
    if_real, if_false = (np.mean(head**2, 1) + usual for head in (seen - implied, seen))
    false = implied[if_real > CLEARLY * if_false].sum(0)
    return np.asarray(false - false[0])


class SliceShifts(NamedTuple):
    """Along phase encoding, in voxels: each is (slices,)."""

    implied: Array  # by the phase
    excess: Array  # of that, by the magnitude
    weights: Array

    @classmethod
    def of(
        cls, slices: Array, count: int, weights: Array, implied: Array, reference: Array, values: Array
    ) -> "SliceShifts":
        """From points (M,) in `slices`. `reference` (2, M) is what their `values` should be, and its slope."""

        def total(first: Array, second: Array) -> Array:
            return np.bincount(slices, weights * first * second, count)

        level, slope = reference
        power = total(level, level) + TINY
        slope = slope - level * (total(slope, level) / power)[slices]
        information = total(slope, slope)
        gains = total(values, level) / power
        excess = total(values, slope) / np.maximum(information * gains, TINY)
        return cls(total(implied, level**2) / power, excess, information * (gains > 0))

    @property
    def likely_excess(self) -> Array:
        """Less of it for a slice that shows little."""
        return np.asarray(self.excess * self.weights / (self.weights + FAINT * self.weights.max() + TINY))

    def _uneven(self, shifts: Array) -> Array:
        """Without the line through them, which a pose takes up."""
        numbers = np.arange(shifts.size)
        line = np.polyfit(numbers, shifts, 1, w=np.sqrt(self.weights))
        return np.asarray((shifts - np.polyval(line, numbers)) * np.sqrt(self.weights / self.weights.sum()))

    @property
    def are_false(self) -> bool:
        if np.count_nonzero(self.weights) < LEAST_SLICES:
            return False
        implied, excess = self._uneven(self.implied), self._uneven(self.excess)
        size = np.linalg.norm(implied)
        least = max(MOST_MISSED * size, LIKE * np.linalg.norm(excess))
        return bool(size > LEAST_SHIFT and implied @ excess > size * least)
