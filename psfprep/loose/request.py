"""What `psfprep-tools correct` is given. Kept free of heavy imports, since the command line is built from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from psfprep.options.catalogue import DIRECTIONS
from psfprep.options.offering import count, option

FILE: dict[str, Any] = {"type": Path, "metavar": "FILE"}


def _files(help: str, nargs: int | str = "+", metavar: str | tuple[str, ...] = "FILE") -> Any:
    return option((), help, type=Path, nargs=nargs, metavar=metavar)


@dataclass(frozen=True, kw_only=True)
class LooseFiles:
    """Each field but `runs` is the option of the same name."""

    runs: Sequence[Path]
    pepolar: Sequence[Path] = _files("scans of opposite polarity, or topup's --imain; one alone is paired with the run")
    phasediff: Path | None = option(None, "a field map's phase difference", **FILE)
    phases: Sequence[Path] = _files("or its two phases", 2, ("FIRST", "SECOND"))
    fieldmap: Path | None = option(None, "a field map, in Hz unless its JSON has Units", type=Path, metavar="HZ")
    magnitude: Sequence[Path] = _files("the field map's magnitude, of one echo or both")
    echo_times: Sequence[float] = option((), "the field map's, in seconds", type=float, nargs=2, metavar="SECONDS")
    megre: Sequence[Path] = _files("a multi-echo gradient echo, whose names tell its echoes and parts")
    psf: Sequence[Path] = _files("a PSF scan", 2, ("MAG", "PHASE"))
    anatomy: Sequence[Path] = _files("a T1w to check against; or, with T2w in its name, a T2w")
    bval: Sequence[Path] = _files("the b-values, if they do not lie beside the run: for each run, or for all")
    bvec: Sequence[Path] = _files("the b-vectors, likewise")
    acqparams: Path | None = option(None, "topup's --datain: a row for each volume of --pepolar", **FILE)
    index: Path | None = option(None, "eddy's --index: for each volume of the runs, the number of its row", **FILE)
    slspec: Path | None = option(
        None, "eddy's --slspec: a row of slices, counted from 0, for each excitation in turn", **FILE
    )
    multiband: int | None = option(
        None, "slices excited together, if nothing gives their order", type=count, metavar="N"
    )
    pe_dir: str | None = option(None, "overrides the runs' PhaseEncodingDirection", choices=DIRECTIONS)
    readout_time: float | None = option(None, "overrides their TotalReadoutTime", type=float, metavar="SECONDS")
    echo_spacing: float | None = option(None, "overrides their EffectiveEchoSpacing", type=float, metavar="SECONDS")
    metadata: Path | None = option(
        None, "JSON of patterns of file names to sidecar keys, which supply or override", **FILE
    )

    @property
    def images(self) -> list[Path]:
        maps = filter(None, (self.phasediff, self.fieldmap))
        return [*self.runs, *self.pepolar, *maps, *self.phases, *self.magnitude, *self.megre, *self.psf, *self.anatomy]

    @property
    def paths(self) -> list[Path]:
        listed = (each if isinstance(each, Sequence) else [each] for each in vars(self).values())
        return [path for each in listed for path in each if isinstance(path, Path)]
