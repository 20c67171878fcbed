"""The sidecars and companion files of derivatives."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from psfprep.correct.moving import rotate_vectors
from psfprep.dataset.links import link_target
from psfprep.dataset.sidecars import LINK_KEYS
from psfprep.derivatives.names import Names
from psfprep.derivatives.provenance import activity_id
from psfprep.files.atomic import Transaction
from psfprep.files.nifti import Image
from psfprep.files.source import RAW_URI, Citation, Source, sidecar_of, subject_of
from psfprep.files.text import Twice, number_rows, read_bvals, read_bvecs, read_text
from psfprep.files.writer import write_image
from psfprep.model.recipe import Recipe, Setting
from psfprep.model.track import Track
from psfprep.numerics.arrays import Array
from psfprep.options import UnwarpOptions


@dataclass(frozen=True)
class Lineage:
    """The run or reference that some derivatives belong to, and what they were made from."""

    name: str
    sources: Sequence[Citation]

    def sidecar(self, description: str, **keys: Any) -> dict[str, Any]:
        """What every derived image's sidecar says."""
        return {
            "Description": description,
            "Sources": list(dict.fromkeys(source.uri for source in self.sources)),
            "SkullStripped": False,
            "GeneratedBy": [activity_id(self.name)],
            **keys,
        }

    @property
    def supplied(self) -> dict[str, Any]:
        return {source.uri: source.supplied for source in self.sources if source.supplied}

    def write_map(self, files: Transaction, path: Path, values: Array, header: Any, about: str, **keys: Any) -> None:
        write_image(files, path, values, header)
        files.json(sidecar_of(path), self.sidecar(about, **keys))


def carried_over(source: Source) -> dict[str, Any]:
    """The source's keys that are still true of its corrected form."""
    outdated = (*LINK_KEYS, "Checksum", "SidecarGeneratedBy")
    keys = {
        key: value for key, value in source.metadata.items() if key not in outdated and not isinstance(value, Twice)
    }
    if source.part == "phase":
        keys["Units"] = "rad"
    if source.suffix == "m0scan" and source.datatype == "perf":
        targets = (link_target(link, subject_of(source.path.name)) for link in source.strings("IntendedFor"))
        keys["IntendedFor"] = [
            RAW_URI + target + (".nii" if (source.root / f"{target}.nii").exists() else ".nii.gz") for target in targets
        ]
    return keys


def parameters(recipe: Recipe, options: UnwarpOptions, planned: Mapping[str, Setting]) -> dict[str, Any]:
    """The options of the earlier stages, this one's own, and over them what was really used."""
    given = {**planned, **asdict(options)}
    spelt = {
        key: str(value) if isinstance(value, float) and math.isinf(value) else value for key, value in given.items()
    }
    readout = asdict(recipe.readout) | ({} if recipe.readout.timed else {"echo_spacing": None})
    return spelt | recipe.parameters() | {"readout": readout}


def write_companions(
    files: Transaction, names: Names, source: Source, image: Image, track: Track | None = None, combined: bool = False
) -> None:
    """bval, bvec and aslcontext beside a corrected image. The b-vectors turn with a head that is realigned."""

    def beside(ending: str, suffix: str | None = None) -> Path:
        return names.image(source, ending, combined=combined, suffix=suffix)

    if path := source.companions.bval:
        files.text(beside(".bval"), number_rows(read_bvals(path, image.count)))
    elif source.suffix == "dwi":  # a lone b = 0, whose files the validator would miss
        files.text(beside(".bval"), "0\n")
        files.text(beside(".bvec"), "0\n" * 3)
    if path := source.companions.bvec:
        vectors = read_bvecs(path, image.count)
        if track and track.realign:
            vectors = rotate_vectors(vectors, track.poses, image.affine)
        files.text(beside(".bvec"), number_rows(vectors.T))
    if path := source.companions.aslcontext:
        files.text(beside(".tsv", "aslcontext"), "\n".join(read_text(path).splitlines()) + "\n")
