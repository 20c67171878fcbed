"""A loose file with all that is known of it, from beside it and from the command line."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from psfprep.dataset.sidecars import FAMILIES, LINK_KEYS, Patterns, lone_source
from psfprep.errors import BadData, UsageError
from psfprep.files.keys.gradients import LOW_B
from psfprep.files.keys.readouts import UNDISTORTED_KEY, read_readout
from psfprep.files.nifti import Image, open_image
from psfprep.files.source import RUN_SUFFIXES, Source, stem_of
from psfprep.files.text import read_bvals, read_bvecs
from psfprep.loose.fsl import Row
from psfprep.numerics.arrays import Array
from psfprep.numerics.geometry import same_grid

# As BIDS and dcm2niix write them.
ECHO = re.compile(r"_(?:echo-|e)(\d+)(?=_|$)")
PART = re.compile(r"_(?:part-(mag|phase|real|imag)(?=_|$)|(ph|real|imaginary)$)")
PART_NAMES = {"ph": "phase", "imaginary": "imag"}
SAME_TIME = 0.01  # relative, for rounding; and one line more, which many count
MOST_COMPARED = 20  # volumes
SAME_VALUES = 1e-3  # RMS difference over the RMS: what rounding leaves of a copy


@dataclass(frozen=True, eq=False)
class LooseScan:
    source: Source
    given: Path  # as the user wrote it
    image: Image
    keys: dict[str, Any]
    volumes: tuple[int, ...]  # those of the file that belong to it
    values: Array | None = None  # b, of those volumes
    vectors: Array | None = None

    @classmethod
    def of(cls, path: Path, patterns: Patterns) -> "LooseScan":
        source = lone_source(path, patterns)
        image = open_image(path)
        image.check_whole()
        keys = {key: value for key, value in source.metadata.items() if key not in LINK_KEYS}
        return cls(source, path, image, keys, tuple(range(image.count)))

    @property
    def stem(self) -> str:
        return stem_of(self.given.name)

    @property
    def acquisition(self) -> tuple[Path, str]:
        """What its echoes and parts share."""
        return self.source.path.parent, ECHO.sub("", PART.sub("", self.stem))

    @property
    def entities(self) -> dict[str, str]:
        """Its echo and part, where its name tells them."""
        echo, part = ECHO.search(self.stem), PART.search(self.stem)
        named = part and (part[1] or PART_NAMES.get(part[2], part[2]))
        return {key: value for key, value in (("echo", echo and echo[1]), ("part", named)) if value}

    @property
    def suffix(self) -> str:
        """As a run."""
        named = self.source.suffix
        return named if named in RUN_SUFFIXES else "bold" if self.values is None else "dwi"

    @property
    def is_whole(self) -> bool:
        return len(self.volumes) == self.image.count

    def _beside(self, ending: str) -> Path | None:
        """Also as FSL's own folders have them: data.nii.gz, bvals and bvecs."""
        names = [f"{self.stem}.{ending}", f"{self.stem}.{ending}s", *[f"{ending}s"] * (self.stem == "data")]
        inherited = getattr(self.source.companions, ending) if self.stem.startswith("sub-") else None
        return next(filter(Path.exists, map(self.given.with_name, names)), inherited)

    def tables_beside(self) -> list[Path]:
        """The files beside it that may say what its volumes are."""
        found = (self._beside("bval"), self._beside("bvec"), self.source.companions.aslcontext)
        return [path.absolute() for path in found if path]

    def with_gradients(self, values: Array | None = None, vectors: Array | None = None) -> "LooseScan":
        """Those that are not given are looked for beside it."""
        if values is None and (path := self._beside("bval")):
            values = read_bvals(path, self.image.count)
        if vectors is None and (path := self._beside("bvec")):
            vectors = read_bvecs(path, self.image.count)
        if values is None and vectors is not None:
            raise UsageError("it has b-vectors but no b-values", "Give --bval.", self.given)
        return replace(self, values=values, vectors=vectors)

    def overridden(self, keys: dict[str, Any]) -> "LooseScan":
        gone = {key for family in FAMILIES if family & set(keys) for key in family}
        kept = {key: value for key, value in self.keys.items() if key not in gone}
        return replace(self, keys=kept | keys)

    def _with_row(self, row: Row, acqparams: Path) -> "LooseScan":
        direction = row.direction(self.image.affine)

        def contradiction(key: str, what: str) -> BadData:
            is_own = self.keys.get(key) == self.source.metadata.get(key)
            other = self.source.origins.get(key, self.given) if is_own else "the command line"
            cause = f"for {self.given} it gives {what} by {other}"
            return BadData(cause, "Mend the wrong one. Rows are read as FSL reads them: see docs/fsl.md.", acqparams)

        if row.is_undistorted:  # any JSON beside it was copied from the scan that it was made from
            return self.overridden({"PhaseEncodingDirection": direction, UNDISTORTED_KEY: True})
        if (stated := self.keys.get("PhaseEncodingDirection")) not in (None, direction):
            raise contradiction("PhaseEncodingDirection", f"the direction {direction}, which is {stated}")
        keys = self.keys | {"PhaseEncodingDirection": direction}
        if row.seconds is None:
            return replace(self, keys=keys)
        estimated: list[str] = []
        own = read_readout(replace(self.source, metadata=keys), self.image.shape, estimated)
        if not own.timed or estimated:
            return replace(self, keys=keys).overridden({"TotalReadoutTime": row.seconds})
        seconds = own.echo_spacing * (own.lines - 1)
        if abs(row.seconds / seconds - 1) > SAME_TIME + 1 / own.lines:
            key = "TotalReadoutTime" if "TotalReadoutTime" in keys else "EffectiveEchoSpacing"
            raise contradiction(key, f"a readout time of {row.seconds:g} s, which is {seconds:.4g} s")
        return replace(self, keys=keys)

    def split_by(self, rows: Sequence[Row], acqparams: Path) -> list["LooseScan"]:
        """One scan for each readout among its volumes' `rows`."""
        parts = []
        for row in dict.fromkeys(rows):
            own = [index for index, each in enumerate(rows) if each == row]
            values, vectors = (None if each is None else each[own] for each in (self.values, self.vectors))
            parts.append(replace(self._with_row(row, acqparams), volumes=tuple(own), values=values, vectors=vectors))
        return parts

    def _unweighted(self) -> list[Array]:
        values = np.zeros(len(self.volumes)) if self.values is None else self.values
        wanted = set(
            [index for index, value in zip(self.volumes, values, strict=True) if value < LOW_B][:MOST_COMPARED]
        )
        raws = zip(range(max(wanted, default=-1) + 1), self.image.raw_volumes(), strict=False)
        return [self.image.decode(raw) for index, raw in raws if index in wanted]

    def was_taken_from(self, run: "LooseScan") -> bool:
        """Whether it is the run, or begins with one of the run's b = 0 volumes or their mean, as topup's input does."""
        if self.source.path == run.source.path:
            return not set(self.volumes).isdisjoint(run.volumes)
        if not same_grid(self.image.shape, self.image.affine, run.image.shape, run.image.affine):
            return False
        own, theirs = self._unweighted()[:1], run._unweighted()
        if not own or not theirs:
            return False
        limit = SAME_VALUES * np.linalg.norm(own[0])
        return any(np.linalg.norm(own[0] - each) <= limit for each in (*theirs, sum(theirs) / len(theirs)))
