"""Handing over to fMRIPrep and QSIPrep: the corrected runs as a raw dataset, or the field for fMRIPrep to apply."""

import hashlib
from pathlib import Path

import numpy as np
from scipy import ndimage

from psfprep.dataset import provenance
from psfprep.dataset.index import RUN_SUFFIXES
from psfprep.dataset.names import Names, sidecar_of
from psfprep.dataset.plan import Omission, Run, folder_of
from psfprep.dataset.sidecars import Sidecars
from psfprep.dataset.source import Source, join_name
from psfprep.files.atomic import transaction
from psfprep.files.itk import affine_text
from psfprep.files.nifti import open_image
from psfprep.files.stored import load_recipe
from psfprep.files.writer import header_for, write_image
from psfprep.model import geometry
from psfprep.model.arrays import Array
from psfprep.stages.export_copy import DatasetCopy, Entry

KNOT_MARGIN = 3  # knots beyond each edge, which a cubic B-spline reaches


def _run_name(source: Source) -> str:
    return f"{join_name(source.entities, 'echo', 'part')}_{source.suffix}"


def _is_run(source: Source) -> bool:
    return source.suffix in RUN_SUFFIXES and source.datatype != "fmap"


def export_raw(sidecars: Sidecars, names: Names, subject: str, omissions: list[Omission]) -> list[str]:
    """Corrected runs replace their sources. A run that should have been corrected and was not is left out."""
    copy, status = (
        DatasetCopy(sidecars, names.root / "export" / "raw"),
        {omission.name: omission.status for omission in omissions},
    )

    def choose(source: Source) -> Entry | None:
        if not _is_run(source):
            return Entry(source.path)
        if status.get(_run_name(source)) == 0:
            copy.warnings.append(f"{source.path}: it is in the export as it came, without correction.")
            return Entry(source.path)
        if _run_name(source) in status or not names.image(source).exists():
            return None
        keys = {"B0DistortionCorrectedBy": "psfprep"} | (
            {"Units": "rad"} if source.entities.get("part") == "phase" else {}
        )
        return Entry(names.image(source), keys, {kind: names.image(source, f".{kind}") for kind in source.companions})

    copy.subject(subject, choose)
    copy.prune(subject)
    return copy.warnings


def _slightly_turned(shape: tuple[int, ...], affine: Array) -> Array:
    """Stands for the identity, with which fMRIPrep 25.2 mirrors the field of data not stored in RAS order.

    It takes grids as parallel when the cross products of their axes are under 1e-3 square millimetres.
    """
    sizes = geometry.voxel_sizes(affine)
    axis = affine[:3, np.argmin(sizes)] / sizes.min()
    return geometry.rigid(np.array([0, 0, 0, *(axis * 2e-3 / sizes.max() ** 2)]), geometry.grid_centre(shape, affine))


def _export_field(run: Run, names: Names, identifier: str, copy: DatasetCopy, derivatives: Path) -> None:
    recipe, folder = load_recipe(names.of_echo(run.source, "operator.npz")), folder_of(run.source.entities)
    readout, magnitude = recipe.readout, open_image(names.of_run(run, "reference.nii.gz")).first_volume()
    # sdcflows multiplies by TotalReadoutTime, which is short by one line.
    field = recipe.arrays["shift"] / (readout.voxels_per_hz * (readout.lines - 1) / readout.lines)
    header, prefix = header_for(field.shape, recipe.affine), "_".join(folder.parts)
    knots = ndimage.spline_filter(np.pad(field, KNOT_MARGIN, "edge"), 3, np.float32, "nearest")
    knot_affine = recipe.affine @ geometry.rigid(np.array([-KNOT_MARGIN] * 3 + [0] * 3), np.zeros(3))
    raw, derived = (
        copy.target / folder / "fmap" / f"{prefix}_acq-{identifier}",
        derivatives / folder / "fmap" / f"{prefix}_fmapid-{identifier}",
    )
    keys = {"Units": "Hz", "B0FieldIdentifier": identifier}
    with transaction(copy.target) as files:
        for stem, values, own_header, sidecar in (
            (f"{raw}_fieldmap", field, header, keys),
            (f"{raw}_magnitude", magnitude, header, {"B0FieldIdentifier": identifier}),
            (f"{derived}_desc-preproc_fieldmap", field, header, keys),
            (f"{derived}_desc-magnitude_fieldmap", magnitude, header, None),
            (f"{derived}_desc-coeff_fieldmap", knots, header_for(knots.shape, knot_affine), None),
        ):
            write_image(files, Path(f"{stem}.nii.gz"), values, own_header)
            if sidecar:
                files.json(sidecar_of(Path(f"{stem}.nii.gz")), sidecar)
        # fMRIPrep 25.2 looks for the transform under a series' echo and part; 26 without them.
        stems = {join_name(source.entities, *without) for source in run.sources for without in ((), ("echo", "part"))}
        for stem in sorted(stems) if run.source.suffix == "bold" else ():
            path = derivatives / folder / "func" / f"{stem}_from-boldref_to-{identifier}_mode-image_xfm.txt"
            files.text(path, affine_text(_slightly_turned(field.shape, recipe.affine)))
    copy.written.update(files.paths)


def export_fmriprep(sidecars: Sidecars, names: Names, subject: str, runs: list[Run]) -> list[str]:
    """The uncorrected runs, each linked to its own aligned field; and those fields as precomputed derivatives."""
    top = names.root / "export" / "fmriprep"
    copy = DatasetCopy(sidecars, top / "bids")
    keys: dict[str, dict[str, object]] = {}
    provenance.write_description(top / "derivatives", top / "bids")
    for run in runs:
        readout = run.echoes[0].epi
        if readout.centre_out or not readout.timed:
            copy.warnings.append(
                f"{run.source.path}: fMRIPrep cannot apply its correction, which has no field in Hz or no single "
                "shift. Use --export raw."
            )
            continue
        identifier = "psfprep" + hashlib.sha256(run.name.encode()).hexdigest()[:8]
        _export_field(run, names, identifier, copy, top / "derivatives")
        for echo in run.echoes:
            timing = {
                "EffectiveEchoSpacing": echo.epi.echo_spacing,
                "TotalReadoutTime": echo.epi.echo_spacing * (echo.epi.lines - 1),
            }
            keys |= {
                part.relative: timing | {"B0FieldSource": identifier, "PhaseEncodingDirection": readout.direction}
                for part in echo.parts
            }

    def choose(source: Source) -> Entry | None:
        if source.datatype == "fmap" and source.suffix[:3] not in ("TB1", "RB1"):
            return None
        if _is_run(source) and source.relative not in keys:
            copy.warnings.append(f"{source.path}: it is in the export with no field, so fMRIPrep will not correct it.")
        return Entry(source.path, keys.get(source.relative, {}))

    copy.subject(subject, choose)
    copy.prune(subject)
    return copy.warnings
