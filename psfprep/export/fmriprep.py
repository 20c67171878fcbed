"""The uncorrected runs with their aligned fields, for fMRIPrep to apply. Its conventions are confined to this file."""

import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from psfprep.dataset.sidecars import Sidecars
from psfprep.derivatives import provenance
from psfprep.derivatives.names import Names
from psfprep.derivatives.records import RunRecord
from psfprep.derivatives.writer import Output
from psfprep.errors import message
from psfprep.export.copy import DatasetCopy, Entry, copying
from psfprep.export.subject import export_subject, flag_keys
from psfprep.files.formats.itk import affine_text
from psfprep.files.formats.operator import load_recipe
from psfprep.files.group import Group
from psfprep.files.nifti import open_image
from psfprep.files.source import folder_of, join_name, sidecar_of
from psfprep.files.writer import header_for, write_image
from psfprep.methods import recipe_types
from psfprep.model.recipe import Recipe
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array

DATASET, DERIVATIVES = Path("export/fmriprep/bids"), Path("export/fmriprep/derivatives")
KNOT_MARGIN = 3  # knots beyond each edge, which a cubic B-spline reaches
PARALLEL_AREA = 1e-3  # square millimetres


def _slightly_turned(shape: tuple[int, ...], affine: Array) -> Array:
    """Stands for the identity, with which fMRIPrep 25.2 mirrors the field of data not stored in RAS order.

    It takes grids as parallel when the cross products of their axes are under PARALLEL_AREA.
    """
    sizes = geometry.voxel_sizes(affine)
    axis = affine[:3, np.argmin(sizes)] / sizes.min()
    angle = 2 * PARALLEL_AREA / sizes.max() ** 2
    return geometry.rigid(np.array([0, 0, 0, *(axis * angle)]), geometry.grid_centre(shape, affine))


def _export_field(
    run: Group, recipe: Recipe, names: Names, identifier: str, copy: DatasetCopy, derivatives: Path
) -> None:
    folder = folder_of(run.lead.entities)
    readout = recipe.readout
    reference = open_image(names.reference_image(run.lead))
    magnitude = reference.first_volume()
    affine = reference.header.get_best_affine()  # in the run's own unit, which fMRIPrep takes no notice of
    # sdcflows multiplies by TotalReadoutTime, which is short by one line.
    field = recipe.shift / (readout.voxels_per_hz * (readout.lines - 1) / readout.lines)
    header = header_for(field.shape, affine)
    prefix = "_".join(folder.parts)
    knots = scipy.ndimage.spline_filter(np.pad(field, KNOT_MARGIN, "edge"), 3, np.float32, "nearest")
    knot_affine = affine @ geometry.translation(np.full(3, -KNOT_MARGIN))
    raw = copy.target / folder / "fmap" / f"{prefix}_acq-{identifier}"
    derived = derivatives / folder / "fmap" / f"{prefix}_fmapid-{identifier}"
    keys: dict[str, Any] = {"Units": "Hz", "B0FieldIdentifier": identifier}
    links = {}
    if run.lead.suffix == "dwi":  # QSIPrep follows IntendedFor alone, and only as a path from the subject's folder
        links["IntendedFor"] = [source.relative.partition("/")[2] for source in run.sources]
    files = copy.own
    for stem, values, own_header, sidecar in (
        (f"{raw}_fieldmap", field, header, keys | links),
        (f"{raw}_magnitude", magnitude, header, {"B0FieldIdentifier": identifier}),
        (f"{derived}_desc-preproc_fieldmap", field, header, keys),
        (f"{derived}_desc-magnitude_fieldmap", magnitude, header, None),
        (f"{derived}_desc-coeff_fieldmap", knots, header_for(knots.shape, knot_affine), None),
    ):
        write_image(files, Path(f"{stem}.nii.gz"), values, own_header)
        if sidecar:
            files.json(sidecar_of(Path(f"{stem}.nii.gz")), sidecar)
    if run.lead.suffix == "bold":
        # One for the run: fMRIPrep asks for all its echoes at once, and fails if several transforms answer.
        stem = join_name(run.echoes()[0].source.entities)
        path = derivatives / folder / "func" / f"{stem}_from-boldref_to-{identifier}_mode-image_xfm.txt"
        files.text(path, affine_text(_slightly_turned(field.shape, affine)))


def export(sidecars: Sidecars, output: Output, subject: str, strict: bool) -> list[str]:
    """The uncorrected runs, each linked to its own aligned field; and those fields as precomputed derivatives."""
    names, derivatives = output.names, output.names.root / DERIVATIVES

    def replacements(run: Group, record: RunRecord) -> dict[str, Entry]:
        if not record.has_field:
            return {source.relative: Entry(source.path, flag_keys(record)) for source in run.sources}
        recipe = load_recipe(names.operator(run.echoes()[0].source), recipe_types())
        readout = recipe.readout
        if readout.centre_out or not readout.timed:
            cause = "it is left out of the export, since fMRIPrep needs a field in Hz and a single shift"
            copy.warnings.append(message(cause, "Use --export raw.", run.lead.path))
            return {}
        if recipe.warp:
            cause = "fMRIPrep takes no gradient warp, so this export is not corrected for that"
            copy.warnings.append(message(cause, "Use --export raw.", run.lead.path))
        if record.dynamic:
            copy.warnings.append(
                f"{run.lead.path}: fMRIPrep takes one field a run, so this export cannot hold the field for each "
                f"volume of --dynamic {record.dynamic.kind}, and has the static one alone. Use --export raw to keep it."
            )
        identifier = "psfprep" + hashlib.sha256(os.fsencode(run.name)).hexdigest()[:8]
        _export_field(run, recipe, names, identifier, copy, derivatives)
        keys = {
            "B0FieldSource": identifier,
            "PhaseEncodingDirection": readout.direction,
            "EffectiveEchoSpacing": readout.echo_spacing,
            "TotalReadoutTime": readout.echo_spacing * (readout.lines - 1),
        }
        return {source.relative: Entry(source.path, keys | flag_keys(record)) for source in run.sources}

    with copying(sidecars, output, "fmriprep", subject, DATASET) as copy:
        provenance.write_description(copy.shared, derivatives, copy.target)
        export_subject(copy, names, subject, replacements, strict, keep_maps=False)
    return copy.warnings
