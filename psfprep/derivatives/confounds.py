"""A run's confounds, as fMRIPrep names and defines them, and as nilearn reads them."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psfprep.derivatives.fsl_motion import FslMotion
from psfprep.derivatives.motion import DISPLACEMENT, ROTATIONS, TRANSLATIONS, Column, write_table
from psfprep.derivatives.outliers import Outliers
from psfprep.files.atomic import Transaction
from psfprep.numerics.arrays import Array

HIGH_PASS = 128  # seconds: the shortest period of a drift, as in fMRIPrep
GLOBAL_SIGNAL = "The mean of the corrected and realigned run within its brain mask"
DVARS = (
    "The RMS change from the volume before within the brain mask, after realignment, where the median signal is 1000"
)
MOVE = (
    "The move that returns the head to the reference volume, in the convention of fMRIPrep and FSL's MCFLIRT: along "
    "the array's axes, with the first reversed if they are right-handed; rotations clockwise, through the reference "
    "volume's centre of gravity. The desc-motion table has the same motion in RAS"
)
STEP = "The sum of the six motion columns' absolute changes, with rotations at a radius of 50 mm (Power et al. 2012)"
RMSD = "The RMS displacement from the volume before, over a ball of 80 mm radius at the grid's centre (Jenkinson 1999)"


class Timing(NamedTuple):
    repetition_time: float | None  # seconds
    unsettled: int  # volumes at the start


class Confounds(NamedTuple):
    """What was measured in a run of T volumes."""

    global_signal: Array  # (T,)
    dvars: Array  # (T - 1,)
    std_dvars: Array  # (T - 1,)
    motion: FslMotion
    outliers: Outliers
    timing: Timing


def _after_first(values: Array) -> Array:
    return np.append(np.nan, values)


def _expanded(column: Column) -> Iterator[Column]:
    name, change = column.name, _after_first(np.diff(column.values))
    yield column
    yield Column(f"{name}_derivative1", change, f"The change of {name} from the volume before")
    yield Column(f"{name}_power2", column.values**2, f"The square of {name}")
    yield Column(f"{name}_derivative1_power2", change**2, f"The square of {name}_derivative1")


def _cosines(count: int, timing: Timing) -> Iterator[Column]:
    """Yield the discrete cosine basis over the steady volumes. As in Nipype, the constant counts towards its order."""
    steady = count - timing.unsettled
    phases = np.pi * (np.arange(steady) + 0.5) / steady
    order = min(int(2 * steady * (timing.repetition_time or 0) / HIGH_PASS), steady)
    for number in range(order - 1):
        values = np.pad(np.sqrt(2 / steady) * np.cos((number + 1) * phases), (timing.unsettled, 0))
        yield Column(f"cosine{number:02d}", values, f"A drift slower than {HIGH_PASS} s")


def _spikes(name: str, volumes: Iterable[int], count: int, description: str) -> Iterator[Column]:
    for number, volume in enumerate(volumes):
        yield Column(f"{name}{number:02d}", np.arange(count) == volume, description)


def _motion_columns(motion: FslMotion) -> Iterator[Column]:
    for name, values in zip(TRANSLATIONS + ROTATIONS, motion.parameters.T, strict=True):
        yield from _expanded(Column(name, values, MOVE, "mm" if name in TRANSLATIONS else "rad", ".8f"))
    yield Column(DISPLACEMENT, _after_first(motion.displacement), STEP, "mm", ".6f")
    yield Column("rmsd", _after_first(motion.rmsd), RMSD, "mm", ".6f")


def write_confounds(files: Transaction, path: Path, found: Confounds, others: Iterable[Column]) -> None:
    """Write the table and its sidecar. Of the `others`, those are added that fMRIPrep has no name for."""
    count, timing = len(found.global_signal), found.timing
    columns = [
        *_expanded(Column("global_signal", found.global_signal, GLOBAL_SIGNAL)),
        Column("dvars", _after_first(found.dvars), DVARS),
        Column("std_dvars", _after_first(found.std_dvars), "dvars over its expected size (Nichols 2017)"),
        *_cosines(count, timing),
        *_spikes("non_steady_state_outlier", range(timing.unsettled), count, "One volume before the steady state"),
        *_motion_columns(found.motion),
    ]
    taken = {column.name for column in columns}
    columns += [column for column in others if column.name not in taken]
    columns += _spikes("motion_outlier", found.outliers.volumes, count, found.outliers.rule)
    write_table(files, path, columns)
