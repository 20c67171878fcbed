"""Slices of a diffusion-weighted volume that have lost signal, because the head moved while they were encoded."""

import numpy as np

from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.masks import MEDIAN_DEVIATION

LEAST_LOSS = 0.1  # of the predicted signal
DEVIATIONS = 5  # of that slice's losses in the other volumes
LEAST_SIGNAL = 0.1  # of the fullest slice's
LOST_VOLUME = 0.6  # of its predicted signal, under which a whole volume is left out


def dropped_slices(observed: Array, expected: Array, slices: Array, count: int) -> Array:
    """Which slices (T, count) are too dark, from values (T, M) and the slice (T, M) in which each lies."""
    got, due = (
        np.array([np.bincount(own, row, count) for own, row in zip(slices, values, strict=True)])
        for values in (observed, expected)
    )
    judged = due > LEAST_SIGNAL * due.max(1, keepdims=True)
    kept = np.ma.masked_array(got / np.maximum(due, TINY), ~judged)
    level = np.ma.median(kept, axis=1)[:, None]  # a whole volume may be a little brighter or darker
    loss = 1 - kept / np.maximum(level, TINY)
    loss -= np.ma.median(loss, axis=0)
    spread = np.ma.median(np.abs(loss), axis=0) / MEDIAN_DEVIATION
    is_dark = np.ma.filled(loss > np.maximum(LEAST_LOSS, DEVIATIONS * spread), False)
    in_lost_volume = np.ma.filled(level < LOST_VOLUME, True)
    return np.asarray(is_dark | in_lost_volume)
