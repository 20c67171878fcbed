"""The options of the tools that bring scans in. Kept free of heavy imports, since the command line is built from it."""

from dataclasses import MISSING, dataclass
from pathlib import Path
from typing import Any

from psfprep.offering import AS_STEPS, STEPS_HELP, axis_letters, choice, count, option

AXES: dict[str, Any] = {"type": axis_letters, "metavar": "AXES"}
RAW: dict[str, Any] = {"type": Path, "metavar": "RAW"}
RUNS: dict[str, Any] = {"type": Path, "metavar": "RUN", "nargs": "+"}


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
    conjugate: bool = option(False, "the samples have the other sign of phase than their format's")
    flip: str = option("", "the scanner played these of x, y and z mirrored", **AXES)
    complex: bool = option(False, "write an EPI run's phase too")
