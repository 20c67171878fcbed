"""What the first stage learns by opening a run and the scans that check it, kept so that no later stage looks again."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from psfprep.errors import BadData
from psfprep.files.atomic import Transaction
from psfprep.files.formats.operator import DAMAGE
from psfprep.files.headers import Headers
from psfprep.files.keys.phase import PhaseScale
from psfprep.files.series import EpiSeries, Series
from psfprep.files.source import stamp_of, stem_of
from psfprep.files.volumes import Opened, Volumes
from psfprep.model.content import Role
from psfprep.model.records import from_json, to_json


@dataclass(frozen=True)
class _Seen:
    of: str  # see `_identity`
    volumes: Volumes
    averaged: tuple[int, ...]
    scale: PhaseScale


def _identity(series: EpiSeries) -> str:
    """All that decides what opening a series finds. A user's graph may give each stage other parts or keys."""
    paths = [path for part in series.parts for path in (part.path, *part.companions.paths)]
    units = [part.metadata.get("Units") for part in series.parts]
    return ascii(([(str(path), stamp_of(path)) for path in paths], units))


def _beside(aligned: Path) -> Path:
    return aligned.with_name(f"{stem_of(aligned.name)}_example.npz")


def keep_examples(files: Transaction, aligned: Path, runs: Sequence[Opened]) -> None:
    """Beside the field map that was `aligned` to the run."""
    seen = [to_json(_Seen(_identity(run.series), run.volumes, run.averaged, run.reader.scale)) for run in runs]
    volumes = {f"volume{number}": run.volume for number, run in enumerate(runs)}
    volumes |= {f"reference{number}": run.reference for number, run in enumerate(runs)}
    with files.stage(_beside(aligned)).open("wb") as stream:
        np.savez(stream, seen=np.array(json.dumps(seen)), allow_pickle=False, **volumes)


def reopen(series: EpiSeries, aligned: Path) -> Opened:
    """From what was kept beside the `aligned` field map, if this very series is among it; else from its files."""
    with suppress(OSError, *DAMAGE), np.load(_beside(aligned)) as kept:
        identity = _identity(series)
        for number, entry in enumerate(json.loads(str(kept["seen"]))):
            seen = from_json(_Seen, entry)
            if seen.of == identity:
                volume, reference = kept[f"volume{number}"], kept[f"reference{number}"]
                return Opened(series, series.open(seen.scale), seen.volumes, volume, seen.averaged, reference)
    return Opened.of(series)


def open_opposite(series: Series, aligned: Path) -> Opened:
    """Open a scan of the other polarity, which has a readout of its own. Refuses one that has no signal."""
    opened = reopen(Headers().with_readout(series, []), aligned)
    if opened.role is not Role.SIGNAL:
        raise BadData("it has no volume with signal")
    return opened
