"""A file that held several readouts was corrected as a run for each. Their concatenation gives it back whole."""

import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from psfprep.files.atomic import Transaction
from psfprep.files.paired import in_order
from psfprep.files.scratch import Scratch
from psfprep.files.series import SeriesReader
from psfprep.files.source import sidecar_of
from psfprep.files.streaming import write_volumes
from psfprep.files.text import number_rows, read_bvals, read_bvecs
from psfprep.files.writer import float_header
from psfprep.loose.scans import LooseScan


class Concatenated:
    """The series at `path`, whose runs are the `scans`. `sidecar` is its text, in the user's words."""

    def __init__(self, path: Path, scans: Sequence[LooseScan], sidecar: str) -> None:
        self.path, self.scans, self.sidecar = path, scans, sidecar
        self.places = [(scan.source.path, index) for scan in scans for index in scan.volumes]

    @property
    def lead(self) -> LooseScan:
        """The run whose grid and pose it has."""
        runs = json.loads(self.sidecar)["DistortionCorrection"]["Runs"]
        return self.scans[int(np.argmin([np.abs(run["Pose"] - np.eye(4)).max() for run in runs]))]

    def holds_all_of(self, scan: LooseScan) -> bool:
        return all((scan.source.path, index) in self.places for index in range(scan.image.count))

    def _keys(self, picks: Sequence[int]) -> dict[str, Any]:
        """With the volumes counted as in the file."""
        keys: dict[str, Any] = json.loads(self.sidecar)
        about = keys["DistortionCorrection"]
        for run, scan in zip(about["Runs"], self.scans, strict=True):
            run["VolumesOfSource"] = list(scan.volumes)
        if dynamic := about.get("Dynamic"):
            dropped = dynamic["DropoutSlices"]
            numbered = ((str(index), str(pick)) for index, pick in enumerate(picks))
            dynamic["DropoutSlices"] = {index: dropped[pick] for index, pick in numbered if pick in dropped}
        return keys

    def write(self, files: Transaction, scan: LooseScan, target: Path, threads: int) -> None:
        """All the volumes of that scan's file, in their own order."""
        picks = [self.places.index((scan.source.path, index)) for index in range(scan.image.count)]
        reader = SeriesReader([self.path])
        volumes = (partial(np.asarray, each) for each in in_order(reader, picks, Scratch(self.path.parent, 0)))
        header = float_header(reader.image.header, (*reader.image.shape, len(picks)))
        write_volumes(files, target, header, volumes, threads)
        files.json(sidecar_of(target), self._keys(picks))
        for ending, read in ((".bval", read_bvals), (".bvec", read_bvecs)):
            table = read(sidecar_of(self.path).with_suffix(ending), len(self.places))
            files.text(sidecar_of(target).with_suffix(ending), number_rows(table[picks].T))
