"""The options of the tools that bring scans in. Kept free of heavy imports, since the command line is built from it."""

from collections.abc import Sequence
from dataclasses import MISSING, dataclass
from pathlib import Path
from typing import Any

from psfprep.acquisition.vendors import NO_FLIP, VENDORS
from psfprep.errors import UsageError
from psfprep.options.offering import AS_STEPS, STEPS_HELP, axis_letters, check_limits, choice, count, option

AXES: dict[str, Any] = {"type": axis_letters, "metavar": "AXES"}
NOT_THE_VENDORS = "in place of the vendor's conventions:"
RAW: dict[str, Any] = {"type": Path, "metavar": "RAW"}
TRIPLE: dict[str, Any] = {"type": float, "nargs": 3, "metavar": ("L", "P", "S")}
RUNS: dict[str, Any] = {"type": Path, "metavar": "RUN", "nargs": "+"}


def _flipped_axes(text: str) -> str:
    return text if text == NO_FLIP else axis_letters(text).translate(str.maketrans("ijk", "xyz"))


FLIP: dict[str, Any] = AXES | {"type": _flipped_axes}


@dataclass(frozen=True, kw_only=True)
class _Filed:
    acq: str | None = option(None, "a label for the scan's name", metavar="LABEL")
    run: int | None = option(None, "a number for the scan's name", type=count, metavar="N")
    overwrite: bool = option(False, "replace a scan of the same name")


@dataclass(frozen=True, kw_only=True)
class Import(_Filed):
    """Of `psfprep-tools import-psf`."""

    files: list[Path]
    epi: Path = option(MISSING, "a BIDS run with the scan's grid and readout, whose dataset gets the scan", type=Path)
    axes: str = option(MISSING, "the array's axes in order, from i,j,k,step,coil; i, j and k are the EPI's")
    steps: list[int] | None = option(None, f"their encoding, {STEPS_HELP} (default: -N/2 to N/2-1)", **AS_STEPS)
    center: float | None = option(None, "the index, before --flip, that no step turns (default: N // 2)", type=float)
    kspace: str | None = option(None, "these hold centred Cartesian k-space (alone: ij)", nargs="?", const="ij", **AXES)
    fourier_sign: int = option(-1, "with --kspace: the samples are sums over exp(SIGN 2 pi i k x)", choices=(-1, 1))
    oversampling: float = option(1.0, "of the readout, as in 2; it is cropped", metavar="FACTOR")
    flip: str = option("", "reverse these axes to match the EPI, as in ij", **AXES)
    parts: str = choice("for real arrays, which come two by two", "complex", "mag-phase", "real-imag")
    stack: str = choice("the axis along which several files follow each other", "step", "k", "coil")
    variable: str | None = option(None, "the array's name in a .mat or .npz file that has several")
    intended_for: list[Path] | None = option(None, "the runs that it corrects (default: the EPI)", **RUNS)


@dataclass(frozen=True, kw_only=True)
class Reconstruction(_Filed):
    """Of `psfprep-tools reconstruct`."""

    raw: Path
    bids_dir: Path
    threads: int = 1
    subject: str = option(MISSING, "whose scan it is", metavar="LABEL")
    session: str | None = option(None, "in which it was taken", metavar="LABEL")
    task: str | None = option(None, "names an EPI run (default: rest)", metavar="LABEL")
    dir: str | None = option(None, "a label for the scan's name, such as AP", metavar="LABEL")
    seq: Path | None = option(None, "the Pulseq file that made it (default: the one of its name beside it)", type=Path)
    ghost_reference: Path | None = option(None, "a scan without blips, in place of navigators", **RAW)
    echo: str | None = option(None, "of a scanner's own EPI, if its header does not say", choices=("gradient", "spin"))
    conjugate: bool = option(False, f"{NOT_THE_VENDORS} the samples have the other sign of phase than their format's")
    flip: str = option("", f"{NOT_THE_VENDORS} these of x, y and z, or none, run against the header's", **FLIP)
    complex: bool = option(False, "write an EPI run's phase too")


@dataclass(frozen=True, kw_only=True)
class Rehearsal:
    """Of `psfprep-tools play`."""

    seq: Path
    output: Path
    threads: int = 1
    vendor: str = choice("whose conventions the raw data have", *VENDORS)
    tesla: float = option(3.0, "field strength", (0.01, 30))
    coils: int = option(16, "in a helmet", (1, 128), metavar="N")
    snr: float = option(80.0, "signal to noise in the images", (0.1, 1e9))
    orientation: str = choice("of the slices", "axial", "coronal", "sagittal")
    rotation: Sequence[float] = option((0, 0, 0), "degrees about left, posterior and superior", (-360, 360), **TRIPLE)
    position: Sequence[float] = option(
        (0, 0, 0), "of the slices' centre, in mm from the brain's", (-500, 500), **TRIPLE
    )
    table: float = option(
        0.0, "how far towards the head the isocentre lies, with --vendor siemens", (-500, 500), metavar="MM"
    )
    drift: float = option(0.0, "of the frequency over the scan", (-1000, 1000), metavar="HZ")
    breathing: float = option(0.0, "by which it changes the frequency", (0, 1000), metavar="HZ")
    seed: int = option(0, "of the head and the noise", (0, 2**32), metavar="N")
    overwrite: bool = option(False, "replace files of the same names")

    def __post_init__(self) -> None:
        check_limits(self)
        if self.table and not VENDORS[self.vendor].moves_with_table:
            raise UsageError("plain ISMRMRD has no convention for a moved table", "Give --vendor siemens too.")
