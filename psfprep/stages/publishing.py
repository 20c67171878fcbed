"""From an estimated field map to its derivatives."""

from pathlib import Path

from psfprep.derivatives import provenance
from psfprep.derivatives.fieldmaps import Fieldmap, read_fieldmap
from psfprep.derivatives.names import Destination
from psfprep.derivatives.sidecars import Lineage
from psfprep.files.atomic import remove, transaction
from psfprep.files.nifti import open_image
from psfprep.files.source import shortened
from psfprep.model.distortion import MapName
from psfprep.model.records import to_json
from psfprep.numerics.arrays import Array

UNDISTORTED = "The reference's undistorted image"
FIELD = MapName("desc-preproc_fieldmap", "Hz", "The B0 field, in undistorted coordinates")
MAGNITUDE = MapName("desc-preproc_magnitude", "arbitrary", UNDISTORTED)
IMAGE_WITHOUT_FIELD = MapName("desc-undistorted_reference", "arbitrary", UNDISTORTED)


def publish_fieldmap(path: Path, destination: Destination) -> list[Path]:
    """Returns the files written."""
    started = provenance.now()
    fieldmap = read_fieldmap(path)
    origin = fieldmap.origin
    lineage = Lineage(origin.name, origin.inputs)
    header = open_image(path).header
    about = {"Form": origin.label, **to_json(fieldmap.distortion.estimation)}
    if poses := fieldmap.distortion.member_poses:
        uris = {file: uri for source in origin.inputs for uri, file in source.files.items()}
        members = zip(origin.scans, poses, strict=True)
        about["MemberPoses"] = {uris[scan]: to_json(pose.round(9)) for scan, pose in members}
    root = origin.inputs[0].root
    about |= {"SuppliedMetadata": lineage.supplied, "Warnings": [shortened(text, root) for text in origin.warnings]}
    earlier = provenance.recorded_outputs(destination.names, origin.name)
    with transaction(destination.names.root) as files:
        for name, values in _maps(fieldmap).items():
            image = destination.names.of_reference(origin.name, f"{name.tail}.nii.gz")
            lineage.write_map(files, image, values, header, name.description, Units=name.units, Estimation=about)
        provenance.write_records(files, destination, origin.name, origin.inputs, started)
    remove(earlier - set(files.paths))
    return files.paths


def _maps(fieldmap: Fieldmap) -> dict[MapName, Array]:
    distortion = fieldmap.distortion
    maps = distortion.maps.published() | (distortion.psf.shifts.published() if distortion.psf else {})
    if (untimed := fieldmap.origin.untimed) is None:
        return maps | {FIELD: distortion.field, MAGNITUDE: distortion.image}
    about = f"The shift of {fieldmap.origin.path.name}; no readout time is known"
    shift = MapName("desc-undistorted_shiftmap", "voxels", about)
    return maps | {shift: untimed.readout.shift(distortion.field), IMAGE_WITHOUT_FIELD: distortion.image}
