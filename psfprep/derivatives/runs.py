"""The files of one corrected run, apart from its images."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from psfprep.derivatives.names import ANATOMY, Names
from psfprep.derivatives.provenance import recorded_outputs
from psfprep.derivatives.records import RunRecord, read_record
from psfprep.derivatives.sidecars import Lineage, carried_over, write_companions
from psfprep.errors import MissingInput
from psfprep.files.atomic import Transaction
from psfprep.files.formats.itk import write_displacements
from psfprep.files.formats.operator import save_recipe
from psfprep.files.nifti import Image
from psfprep.files.series import Series
from psfprep.files.source import Source, sidecar_of
from psfprep.files.writer import float_header
from psfprep.methods.shift import by_resampling
from psfprep.model.recipe import Recipe
from psfprep.model.records import to_json
from psfprep.numerics.arrays import Array

SIDECAR_KEYS = (
    "Method",
    "Reference",
    "Estimation",
    "Volumes",
    "Alignment",
    "Dynamic",
    "Steps",
    "Gradients",
    "Verdict",
    "VerdictReason",
    "Flags",
    "Warnings",
    "Parameters",
)
OWN_IMAGE = re.compile(f"(?<!_space-{ANATOMY})_desc-preproc_")
DISPLACEMENTS = (
    "ITK displacement field in LPS: from each corrected position to where it is read in the run. It scales no "
    "intensity."
)


@dataclass(frozen=True)
class RunFiles:
    """What correcting a run, or combining two, has written."""

    images: list[list[Path]]  # for each echo, its parts
    record: Path
    written: list[Path]
    operator: Path | None = None  # repeats the first echo's correction
    further: Mapping[str, Path | list[Path] | None] = field(default_factory=dict)  # by Unwarp's names for them


def write_operators(files: Transaction, names: Names, source: Source, recipe: Recipe) -> None:
    save_recipe(files, names.operator(source), replace(recipe, track=None))
    if recipe.track:
        save_recipe(files, names.series_operator(source), recipe)


def _moves(recipe: Recipe) -> Array:
    """(3, k, j, i) in RAS millimetres: from each voxel of the head at rest to where it is read."""
    to_world = recipe.affine[:3, :3].astype(np.float32)
    if not recipe.warp:
        return np.multiply.outer(to_world[:, recipe.readout.axis], recipe.shift.T)
    sources = by_resampling(recipe).at_rest().sources(0)[0]
    return np.tensordot(to_world, sources - np.indices(recipe.shape[::-1], np.float32)[::-1], 1)


def write_transforms(
    files: Transaction, names: Names, lineage: Lineage, source: Source, image: Image, recipe: Recipe
) -> None:
    """An echo's shift map and displacement field."""
    readout = recipe.readout
    about = f"Where the signal of each true position appeared, in voxels along +{readout.direction[0]}"
    about += "; the positions are those that the gradients have warped" * bool(recipe.warp)
    if readout.centre_out:
        about += "; centre-out signal went both ways"
    else:
        path = names.displacements(source)
        write_displacements(files, path, _moves(recipe), float_header(image.header, recipe.shape))
        files.json(sidecar_of(path), lineage.sidecar(DISPLACEMENTS, Units="mm"))
    lineage.write_map(files, names.shift_map(source), recipe.shift, image.header, about, Units="voxels")


def corrected_for(record: RunRecord) -> str:
    gradients = " and for gradient non-linearity" * bool(record.gradients and record.gradients.displacement)
    return f"Corrected for B0 distortion along phase encoding{gradients}"


def write_sidecars(
    files: Transaction, names: Names, lineage: Lineage, echo: Series, image: Image, recipe: Recipe, record: RunRecord
) -> None:
    """Of each part of an echo, with its companions."""
    content = to_json(record)
    about: dict[str, Any] = {key: content[key] for key in SIDECAR_KEYS if key in content}
    about["SuppliedMetadata"] = lineage.supplied
    keys = lineage.sidecar(corrected_for(record), DistortionCorrection=about)
    anatomy = record.in_anatomy.source if recipe.space and record.in_anatomy else ""
    for part in echo.parts:
        files.json(sidecar_of(names.image(part)), carried_over(part, bool(recipe.warp), anatomy) | keys)
        write_companions(files, names, part, image, recipe.track, space=recipe.space)


def outdated_by_rerun(names: Names, run: str, source: Source) -> set[Path]:
    """What an earlier correction of the run left, and would be taken for the next one's.

    A corrected image stays even so, since it may be all that is left of an echo.
    """
    earlier = {path for path in recorded_outputs(names, run) if not OWN_IMAGE.search(path.name)}
    for path in (names.record(source, combined=True), *names.concatenations_beside(source)):
        with suppress(MissingInput):  # there is no combination, or another run has just removed it
            combination = read_record(path)
            if run in (combination.combines or ()):
                earlier |= recorded_outputs(names, combination.run)
    return earlier
