"""From a field map, or an assessed run, to its files under their final names. They appear together or never."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from psfprep.derivatives import provenance
from psfprep.derivatives.fieldmaps import Fieldmap, read_fieldmap
from psfprep.derivatives.records import RunRecord
from psfprep.derivatives.sidecars import Lineage
from psfprep.derivatives.unpublished import Assessed, Draft, Published, Resampled
from psfprep.derivatives.writer import Output
from psfprep.files.nifti import open_image
from psfprep.files.source import Source, shortened
from psfprep.model.distortion import MapName
from psfprep.model.records import to_json
from psfprep.numerics.arrays import Array

UNDISTORTED = "The reference's undistorted image"
FIELD = MapName("desc-preproc_fieldmap", "Hz", "The B0 field, in undistorted coordinates")
MAGNITUDE = MapName("desc-preproc_magnitude", "arbitrary", UNDISTORTED)
IMAGE_WITHOUT_FIELD = MapName("desc-undistorted_reference", "arbitrary", UNDISTORTED)
MISALIGNMENT = (
    "Where the corrected run's signal lies, less where the quality file's Local evidence puts it, along the array's "
    "axis of phase encoding. NaN where that cannot be judged"
)
# The keys of a quality file that each corrected image's sidecar repeats.
SIDECAR_KEYS = (
    "Method", "Reference", "Estimation", "Volumes", "Alignment", "Dynamic", "LeftOut", "Steps", "Gradients",
    "Verdict", "VerdictReason", "Flags", "Warnings",
)  # fmt: skip


def publish_run(source: Source, resampled: Resampled, assessed: Assessed, output: Output, strict: bool) -> Published:
    """Give a run's files their names, with its verdict and its provenance. `source` is its first file.

    If it is `strict`, a flagged run is held back: its images get other names, and replace any under the usual ones.
    """
    names, inputs = output.names, resampled.inputs
    warnings = dict.fromkeys(shortened(text, *(each.root for each in inputs)) for text in assessed.record.warnings)
    is_held_back = strict and bool(assessed.record.flags)
    record = replace(assessed.record, warnings=tuple(warnings), held_back=is_held_back or None)
    renamed = resampled.if_held_back if is_held_back else {}

    def final(path: Path) -> Path:
        return renamed.get(str(path), path)

    with output.transaction(record.run) as files:
        for pending in resampled.pending:
            files.take(pending, final(pending.path))
        files.lasting.update(map(final, resampled.lasting))
        files.dropped.update(map(Path, renamed) if is_held_back else resampled.if_held_back.values())
        for draft in resampled.sidecars:
            files.json(final(draft.path), _completed(draft, record))
        if assessed.misalignment:
            left, header = np.load(assessed.misalignment), open_image(source.path).header
            Lineage(record.run, inputs).write_map(
                files, names.misalignment(source), left, header, MISALIGNMENT, Units="mm"
            )
        files.json(names.record(source), to_json(record))
        provenance.write_records(files, inputs, resampled.started, [record.reference.name] * record.has_field)
    return Published(resampled.files.renamed(final), names.record(source), files.paths)


def _completed(draft: Draft, record: RunRecord) -> dict[str, object]:
    content = to_json(record)
    about = {key: content[key] for key in SIDECAR_KEYS if key in content}
    about |= {"Parameters": draft.parameters, "SuppliedMetadata": draft.supplied}
    return draft.keys | record.distortion_keys | {"DistortionCorrection": about}


def publish_fieldmap(path: Path, output: Output) -> list[Path]:
    """Write the derivatives of the estimated field map at `path`, and return them."""
    started = provenance.now()
    fieldmap = read_fieldmap(path)
    origin = fieldmap.origin
    lineage = Lineage(origin.name, origin.inputs)
    header = open_image(path).header
    about = {"Form": origin.label, **to_json(fieldmap.distortion.estimation)}
    if poses := fieldmap.distortion.member_poses:
        uris = {each.path: each.uri for each in origin.inputs}
        members = zip(origin.scans, poses, strict=True)
        about["MemberPoses"] = {uris[scan]: to_json(pose.round(9)) for scan, pose in members}
    warnings = [shortened(text, *(each.root for each in origin.inputs)) for text in origin.warnings]
    about |= {"SuppliedMetadata": lineage.supplied, "Warnings": warnings}
    with output.transaction(origin.name) as files:
        for name, values in _maps(fieldmap).items():
            image = output.names.of_reference(origin.name, f"{name.tail}.nii.gz")
            lineage.write_map(files, image, values, header, name.description, Units=name.units, Estimation=about)
        provenance.write_records(files, origin.inputs, started)
    return files.paths


def _maps(fieldmap: Fieldmap) -> dict[MapName, Array]:
    distortion = fieldmap.distortion
    maps = distortion.maps.published() | (distortion.psf.shifts.published() if distortion.psf else {})
    if (untimed := fieldmap.origin.untimed) is None:
        return maps | {FIELD: distortion.field, MAGNITUDE: distortion.image}
    about = f"The shift of {fieldmap.origin.path.name}; no readout time is known"
    shift = MapName("desc-undistorted_shiftmap", "voxels", about)
    return maps | {shift: untimed.readout.shift(distortion.field), IMAGE_WITHOUT_FIELD: distortion.image}
