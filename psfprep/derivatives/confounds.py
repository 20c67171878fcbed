"""A run's confounds, under the names that fMRIPrep gives them and nilearn looks for."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psfprep.derivatives.motion import DISPLACEMENT, ROTATIONS, TRANSLATIONS, Column, write_table
from psfprep.derivatives.signals import Signals
from psfprep.files.atomic import Transaction
from psfprep.numerics.arrays import Array

HIGH_PASS = 128  # seconds
LARGE_DISPLACEMENT, LARGE_DVARS = 0.5, 1.5  # mm, and standardised


class Timing(NamedTuple):
    repetition_time: float | None  # seconds
    unsettled: int  # volumes at the start


def _after_first(values: Array) -> Array:
    return np.append(np.nan, values)


def _expanded(column: Column) -> Iterator[Column]:
    name, change = column.name, _after_first(np.diff(column.values))
    yield column
    yield Column(f"{name}_derivative1", change, f"The change of {name} from the volume before")
    yield Column(f"{name}_power2", column.values**2, f"The square of {name}")
    yield Column(f"{name}_derivative1_power2", change**2, f"The square of {name}_derivative1")


def _cosines(count: int, timing: Timing) -> Iterator[Column]:
    steady = count - timing.unsettled
    phases = np.pi * (np.arange(steady) + 0.5) / steady
    for number in range(min(int(2 * steady * (timing.repetition_time or 0) / HIGH_PASS), steady - 1)):
        values = np.pad(np.sqrt(2 / steady) * np.cos((number + 1) * phases), (timing.unsettled, 0))
        yield Column(f"cosine{number:02d}", values, f"A drift slower than {HIGH_PASS} s")


def _spikes(name: str, volumes: Iterable[int], count: int, description: str) -> Iterator[Column]:
    for number, volume in enumerate(volumes):
        yield Column(f"{name}{number:02d}", np.arange(count) == volume, description)


def write_confounds(files: Transaction, path: Path, motion: list[Column], signals: Signals, timing: Timing) -> None:
    """`motion` are the columns of the table of motion."""
    count = len(signals.means)
    by_name = {column.name: column.values for column in motion}
    dvars, standardised = map(_after_first, signals.dvars())
    is_outlier = (by_name[DISPLACEMENT] > LARGE_DISPLACEMENT) | (standardised > LARGE_DVARS)
    outlier = f"One volume that moved by over {LARGE_DISPLACEMENT} mm, or whose std_dvars is over {LARGE_DVARS}"
    columns = [
        *_expanded(Column("global_signal", signals.means, "The corrected run's mean over the object")),
        Column("dvars", dvars, "The RMS change from the volume before, where the median signal is 1000"),
        Column("std_dvars", standardised, "dvars over its expected size (Nichols 2017)"),
        *_cosines(count, timing),
        *_spikes("non_steady_state_outlier", range(timing.unsettled), count, "One volume before the steady state"),
    ]
    for column in motion:
        columns += _expanded(column) if column.name in TRANSLATIONS + ROTATIONS else [column]
    columns += _spikes("motion_outlier", np.flatnonzero(is_outlier).tolist(), count, outlier)
    write_table(files, path, columns)
