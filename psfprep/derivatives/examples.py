"""What the first stage learns of a run by opening it, kept so that the later stages need not look again."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from psfprep.files.atomic import Transaction
from psfprep.files.phase import PhaseScale
from psfprep.files.series import EpiSeries
from psfprep.files.source import stamp_of, stem_of
from psfprep.files.stored import DAMAGE
from psfprep.files.volumes import Opened, Volumes
from psfprep.model.records import from_json, to_json


@dataclass(frozen=True)
class _Seen:
    of: str  # see `_identity`
    volumes: Volumes
    scale: PhaseScale


def _identity(series: EpiSeries) -> str:
    """All that decides what opening a series finds. A user's graph may give each stage other parts or keys."""
    paths = [path for part in series.parts for path in (part.path, *part.companions.paths)]
    units = [part.metadata.get("Units") for part in series.parts]
    return ascii(([(str(path), stamp_of(path)) for path in paths], units))


def _beside(aligned: Path) -> Path:
    return aligned.with_name(f"{stem_of(aligned.name)}_example.npz")


def keep_example(files: Transaction, aligned: Path, run: Opened) -> None:
    """Beside the field map that was `aligned` to the run."""
    seen = _Seen(_identity(run.series), run.volumes, run.reader.scale)
    with files.stage(_beside(aligned)).open("wb") as stream:
        np.savez(stream, seen=np.array(json.dumps(to_json(seen))), volume=run.volume, allow_pickle=False)


def reopen(series: EpiSeries, aligned: Path) -> Opened:
    """From what was kept beside the `aligned` field map, if that is of this very series; else from its files."""
    with suppress(OSError, *DAMAGE), np.load(_beside(aligned)) as kept:
        seen = from_json(_Seen, json.loads(str(kept["seen"])))
        if seen.of == _identity(series):
            return Opened(series, series.open(seen.scale), seen.volumes, kept["volume"])
    return Opened.of(series)
