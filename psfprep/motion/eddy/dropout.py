"""Slices of a diffusion-weighted volume that have lost signal, because the head moved while they were encoded."""

from typing import NamedTuple

import numpy as np

from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.masks import MEDIAN_DEVIATION

LEAST_LOSS = 0.1  # of the predicted signal
DEVIATIONS = 5  # of that slice's losses in the other volumes
SOUND = 0.4  # of the loss that would be a dropout: under this, a slice is spared though its excitation is lost
LEAST_SIGNAL = 0.1  # of the fullest slice's
LOST_VOLUME = 0.6  # of its neighbours' signal, under which a whole volume is left out
NEIGHBOURS = 3  # to each side


class Sums(NamedTuple):
    """(T, slices): the signal in each slice, and what it should be."""

    got: Array
    due: Array

    @classmethod
    def of(cls, observed: Array, expected: Array, numbers: Array, count: int) -> "Sums":
        """From values (T, M), and the number (T, M) of the slice in which each lies."""

        def summed(values: Array) -> Array:
            return np.array([np.bincount(own, row, count) for own, row in zip(numbers, values, strict=True)])

        return cls(summed(observed), summed(expected))


def _severity(sums: Sums) -> np.ma.MaskedArray:
    """Each loss, over the least that is a dropout. Masked where there is too little signal to tell."""
    judged = sums.due > LEAST_SIGNAL * sums.due.max(1, keepdims=True)
    kept = np.ma.masked_array(sums.got / np.maximum(sums.due, TINY), ~judged)
    level = np.ma.median(kept, axis=1)[:, None]  # a whole volume may be brighter or darker
    loss = 1 - kept / np.maximum(level, TINY)
    # Each volume helps to predict the others, which therefore seem too bright where it is dark.
    loss *= 1 - 1 / len(loss)
    # A few volumes may agree in one slice by chance, so no slice counts as steadier than the run's typical one.
    typical = np.ma.median(np.abs(loss))
    loss -= np.ma.median(loss, axis=0)
    spread = np.maximum(np.ma.median(np.abs(loss), axis=0), typical) / MEDIAN_DEVIATION
    return np.ma.asarray(loss / np.maximum(LEAST_LOSS, DEVIATIONS * spread))


def dropped_slices(sums: Sums, excitations: Array) -> Array:
    """Which slices (T, slices) are too dark. Those with one number in `excitations` (T, slices) share their fate."""
    alone = _severity(sums)
    together = _severity(Sums.of(*sums, excitations, excitations.shape[1])).filled(0)
    np.maximum.at(together, (np.arange(len(together))[:, None], excitations), alone.filled(0))
    is_lost = np.take_along_axis(together, excitations, 1) > 1
    return np.asarray(is_lost & (alone.filled(1) > SOUND))


def lost_volumes(means: Array, groups: Array) -> Array:
    """Which volumes (T,) are far darker than those of their group both before and after: a step in gain is no loss."""
    lost = np.zeros(len(means), bool)
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        for place, number in enumerate(members):
            sides = members[max(place - NEIGHBOURS, 0) : place], members[place + 1 : place + 1 + NEIGHBOURS]
            lower = min((np.median(means[side]) for side in sides if side.size), default=0)
            lost[number] = means[number] <= LOST_VOLUME * lower
    return lost
