"""What each readout of a raw file is: the plan of a reconstruction, from a .seq file or from the file's own header."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psfprep.errors import BadData
from psfprep.files import limits
from psfprep.numerics.arrays import Array

MOST_UNREAD = 2.5  # a matrix over the k-space that is read for it, or the reverse; partial Fourier gives under 2
LEAST_MM, MOST_MM = 1e-3, 1e4
ONLY_2D = "psfprep reconstructs single-shot 2D EPI, one slice at a time. Use the scanner's images, or import-psf."


@dataclass(frozen=True)
class Shot:
    """The readouts after one excitation: its navigators, then its echo train."""

    readouts: Array  # (L,) indices into the raw data
    navigators: int
    is_reversed: Array  # (L,)
    lines: Array  # (L - navigators,) of k-space, without any PSF step; 0 is the centre
    times: Array | None = None  # (L,) seconds for which the spins have dephased; None if not known
    start: float | None = None  # seconds from the start of the scan


@dataclass(frozen=True)
class Slice:
    shots: Sequence[Shot]  # one a volume
    calibration: Sequence[Shot] = ()
    offset: float = 0.0  # mm along the slice direction that the sequence itself adds


@dataclass(frozen=True, kw_only=True)
class Schedule:
    slices: Sequence[Slice]
    kx: tuple[Array, Array]  # (samples,) in cycles per field of view: of a forward readout, and of a reversed one
    matrix: tuple[int, int]
    fov: tuple[float, float]  # mm
    thickness: float  # mm
    echo_spacing: float  # seconds between readouts
    echo_time: float | None
    repetition_time: float | None
    spin_echo: bool | None  # None: the header does not say
    steps: tuple[int, ...] | None = None  # of a PSF scan, one a volume
    noise: Array | None = None  # indices of readouts that hold only noise

    @property
    def train(self) -> Array:
        return self.slices[0].shots[0].lines

    @property
    def blip(self) -> int:
        """Lines from one readout to the next: its sign is the polarity, and its size the acceleration."""
        return int(self.train[1] - self.train[0])

    @property
    def volumes(self) -> int:
        return len(self.slices[0].shots)

    @property
    def plainest(self) -> int:
        """The volume with the least extra encoding."""
        return int(np.argmin(np.abs(self.steps))) if self.steps else 0

    def checked(self) -> "Schedule":
        """Images are allocated by the matrix that a file declares, so its readouts must bear that out."""
        remedy = "It is probably damaged. Export or write it again."
        limits.check(max(self.matrix), limits.LINES, "lines or columns", None)
        spans = [float(np.ptp(kx)) for kx in self.kx] + [float(np.ptp(self.train))] * bool(self.blip)
        sizes = self.matrix[0], *self.matrix
        fits = all(size / MOST_UNREAD < span < size * MOST_UNREAD for size, span in zip(sizes, spans, strict=False))
        has_centre = not self.blip or self.train.min() <= 0 <= self.train.max()
        if not (fits and has_centre and self.matrix[0] < MOST_UNREAD * self.kx[0].size):
            raise BadData(f"its readouts do not cover a matrix of {self.matrix[0]} x {self.matrix[1]}", remedy)
        if not all(LEAST_MM < length < MOST_MM for length in (*self.fov, self.thickness)):
            raise BadData("its field of view or its slices' thickness is impossible", remedy)
        if not 0 < self.echo_spacing < 1 or min(self.echo_time or 0, self.repetition_time or 0) < 0:
            raise BadData("its echo spacing, echo time or repetition time is impossible", remedy)
        return self


def unsupported(what: str) -> BadData:
    return BadData(f"{what}, which is not supported", ONLY_2D)


def check_counts(slices: Sequence[Slice]) -> None:
    counts = [len(each.shots) for each in slices] or [0]
    if min(counts) != max(counts) or not min(counts):
        cause = f"its slices have from {min(counts)} to {max(counts)} whole shots, so it is cut off or incomplete"
        raise BadData(cause, "Export it again, or repeat the scan.")


def check_lines(slices: Sequence[Slice]) -> None:
    train = slices[0].shots[0].lines
    if any(not np.array_equal(shot.lines, train) for each in slices for shot in each.shots):
        raise BadData("its shots do not all read the same lines: it is cut off, or segmented", ONLY_2D)
