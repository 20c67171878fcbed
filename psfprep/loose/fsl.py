"""The text files of FSL's topup and eddy.

FSL holds every image left-handed: of one that is stored right-handed, such as RAS, it reverses the first axis. A row's
first number is along that axis, as in a bvec file. Its other signs are those of the stored array.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from psfprep.errors import BadData
from psfprep.files.keys.readouts import TOTAL_RANGE
from psfprep.files.text import read_numbers
from psfprep.numerics.arrays import Array

COLUMNS = 4
LEAST_MILLISECONDS = 5  # a number from here on is a true time in the wrong unit, and worth mending
UNDISTORTED = 0.01  # of the longest readout time: a row with less stands for an undistorted image
ROW_FORM = "Give rows such as 0 -1 0 0.05: the direction along one axis, and the total readout time in seconds."


class Row(NamedTuple):
    axis: int
    sign: int
    # TotalReadoutTime. It is 0 for an undistorted image, such as Synb0-DisCo's. It is None if all rows share a time
    # that no scanner has, such as 1, which topup's users write because it cancels.
    seconds: float | None

    @property
    def is_undistorted(self) -> bool:
        return self.seconds == 0

    def direction(self, affine: Array) -> str:
        """The PhaseEncodingDirection of an image with this affine."""
        is_reversed = self.axis == 0 and np.linalg.det(affine) > 0
        return "ijk"[self.axis] + "-" * ((self.sign < 0) != bool(is_reversed))


def _is_direction(table: Array) -> Array:
    return np.asarray(np.all(np.sort(np.abs(table[:, :3]), 1) == (0, 0, 1), 1))


def read_acqparams(path: Path) -> list[Row]:
    """From rows, or from columns."""
    rows = read_numbers(path)
    lengths = {len(row) for row in rows}
    if len(lengths) != 1 or COLUMNS not in (len(rows), *lengths):
        raise BadData(f"its rows do not all have {COLUMNS} numbers", ROW_FORM, path)
    table = np.array(rows)
    if len(table) == COLUMNS and (lengths != {COLUMNS} or _is_direction(table.T).all() > _is_direction(table).all()):
        table = table.T
    for number, is_direction in enumerate(_is_direction(table), 1):
        if not is_direction:
            raise BadData(f"row {number} gives no direction along one axis", ROW_FORM, path)
    times = _readout_times(table[:, 3], path)
    read = [
        Row(int(np.abs(row[:3]).argmax()), int(row[:3].sum()), time) for row, time in zip(table, times, strict=True)
    ]
    # An undistorted image has no direction of its own, and pairs with the first that has one.
    lead = next(row for row in read if not row.is_undistorted)
    return [Row(lead.axis, -lead.sign, 0) if row.is_undistorted else row for row in read]


def _readout_times(stated: Array, path: Path) -> list[float | None]:
    """The `seconds` of each row, from the numbers (rows,) of the last column."""
    is_undistorted = (stated >= 0) & (stated < UNDISTORTED * stated.max())
    is_made_up = 0 < stated.max() < LEAST_MILLISECONDS and np.ptp(stated[~is_undistorted]) == 0
    times: list[float | None] = []
    for number, (seconds, is_zero) in enumerate(zip(stated.tolist(), is_undistorted, strict=True), 1):
        if is_zero or TOTAL_RANGE[0] <= seconds <= TOTAL_RANGE[1]:
            times.append(0 if is_zero else seconds)
        elif is_made_up:
            times.append(None)
        else:
            cause = f"the readout time in row {number} is {seconds:g}, outside {TOTAL_RANGE[0]:g} to {TOTAL_RANGE[1]:g}"
            raise BadData(cause, "Give it in seconds.", path)
    return times


def read_index(path: Path, rows: list[Row], acqparams: Path, volumes: int, of_what: str) -> list[Row]:
    """The row of each of so many `volumes`."""
    numbers = [number for row in read_numbers(path) for number in row]
    if len(numbers) != volumes:
        cause = f"it has {len(numbers)} numbers for the {volumes} volumes of {of_what}"
        raise BadData(cause, "Give one for each volume.", path)
    if wrong := [number for number in numbers if number not in range(1, len(rows) + 1)]:
        cause = f"it names row {wrong[0]:g}, and {acqparams} has the rows 1 to {len(rows)}"
        raise BadData(cause, "Count the rows from 1.", path)
    if undistorted := [number for number in numbers if rows[int(number) - 1].is_undistorted]:
        cause = f"it names row {undistorted[0]:g} of {acqparams}, whose readout time is that of an undistorted image"
        raise BadData(cause, "Name the row of the run's own readout.", path)
    return [rows[int(number) - 1] for number in numbers]


def read_slspec(path: Path, slices: int, image: Path) -> list[int]:
    """For each slice, the number of its excitation."""
    rows = read_numbers(path)
    if sorted(number for row in rows for number in row) != list(range(slices)):
        cause = f"it does not name each of the {slices} slices of {image} once"
        raise BadData(cause, "Give a row of slices, counted from 0, for each excitation.", path)
    rows = [[number] for number in rows[0]] if len(rows) == 1 else rows
    excitation_of = {int(number): excitation for excitation, row in enumerate(rows) for number in row}
    return [excitation_of[number] for number in range(slices)]
