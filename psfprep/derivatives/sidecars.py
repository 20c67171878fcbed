"""The sidecars and companion files of derivatives."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from psfprep.dataset.exempt import REMAINS
from psfprep.dataset.links import link_target
from psfprep.dataset.sidecars import LINK_KEYS
from psfprep.derivatives.names import Names
from psfprep.derivatives.provenance import activity_id
from psfprep.files.atomic import Transaction
from psfprep.files.keys.gradients import coded_values, read_gradients
from psfprep.files.keys.image_type import straightened_keys
from psfprep.files.keys.slices import ORDER_KEY
from psfprep.files.nifti import Image
from psfprep.files.source import RAW_URI, Citation, Source, cited, sidecar_of, subject_of
from psfprep.files.text import Twice, number_rows, read_bvals, read_bvecs, read_text
from psfprep.files.writer import write_image
from psfprep.model.diffusion import vector_axes
from psfprep.model.recipe import Recipe, Setting
from psfprep.model.space import Space
from psfprep.model.track import Track
from psfprep.numerics.arrays import Array
from psfprep.operators.moving import rotate_vectors
from psfprep.options import UnwarpOptions

OF_THE_GRID = (
    "PhaseEncodingDirection", "PhaseEncodingAxis", "SliceEncodingDirection", "SliceTiming", ORDER_KEY,
    "ImageOrientationPatientDICOM", "InPlanePhaseEncodingDirectionDICOM",
)  # fmt: skip


@dataclass(frozen=True)
class Lineage:
    """The run or reference that some derivatives belong to, and what they were made from."""

    name: str
    sources: Sequence[Citation]

    def sidecar(self, description: str, **keys: Any) -> dict[str, Any]:
        """What every derived image's sidecar says."""
        return {
            "Description": description,
            "Sources": list(cited(self.sources)),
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


def carried_over(source: Source, is_straightened: bool = False, space: str = "") -> dict[str, Any]:
    """The source's keys that are still true of its corrected form. `space` is the URI of an anatomy that it is in."""
    outdated = (*LINK_KEYS, REMAINS, "Checksum", "SidecarGeneratedBy", *(OF_THE_GRID if space else ()))
    keys = {
        key: value for key, value in source.metadata.items() if key not in outdated and not isinstance(value, Twice)
    }
    keys |= straightened_keys(source) if is_straightened else {}
    keys |= {"SpatialReference": space} if space else {}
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
    return spelt | recipe.parameters() | ({"readout": readout} if readout.pop("is_directed") else {})


def gradient_table(
    source: Source, image: Image, track: Track | None, space: Space | None = None
) -> tuple[Array | None, Array | None]:
    """The b-values (T,) and b-vectors (T, 3) of a corrected image. The vectors turn with a head that is realigned."""
    bval, bvec = source.companions.bval, source.companions.bvec
    if source.suffix == "dwi" and not bval:  # a lone b = 0, whose files the validator would miss
        return np.zeros(1), np.zeros((1, 3))
    values = read_bvals(bval, image.count) if bval else None
    vectors = read_bvecs(bvec, image.count) if bvec else None
    if coded_values(source, image.count) is not None:
        values, vectors = read_gradients(source, image.count)
    if vectors is not None and track and track.realign:
        vectors = rotate_vectors(vectors, track.poses, image.affine)
    if vectors is not None and space:
        vectors = np.linalg.solve(
            space.pose[:3, :3] @ vector_axes(space.affine), vector_axes(image.affine) @ vectors.T
        ).T
    return values, vectors


def write_companions(
    files: Transaction,
    names: Names,
    source: Source,
    image: Image,
    track: Track | None = None,
    combined: bool = False,
    space: Space | None = None,
) -> None:
    """bval, bvec and aslcontext beside a corrected image."""

    def beside(ending: str, suffix: str | None = None) -> Path:
        return names.image(source, ending, combined=combined, suffix=suffix)

    values, vectors = gradient_table(source, image, track, space)
    if values is not None:
        files.text(beside(".bval"), number_rows(values))
    if vectors is not None:
        files.text(beside(".bvec"), number_rows(vectors.T))
    if path := source.companions.aslcontext:
        files.text(beside(".tsv", "aslcontext"), "\n".join(read_text(path).splitlines()) + "\n")
