"""The protocol of an existing run, for a PSF scan that is to match it."""

from pathlib import Path
from typing import Any

from psfprep.dataset.sidecars import lone_source
from psfprep.errors import BadData
from psfprep.files.keys.readouts import no_readout_time, read_readout
from psfprep.files.nifti import open_image
from psfprep.files.source import sidecar_of
from psfprep.numerics.geometry import voxel_sizes

MOST_ACCELERATION = 3
LEAST_PARTIAL_FOURIER = 0.625


def options_like(path: Path, given: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
    """The fields of a `Protocol`: those `given`, and for the rest the run's geometry and readout."""
    source = lone_source(path)
    image = open_image(path)
    readout = read_readout(source, image.shape, warnings)
    if not readout.timed:
        raise no_readout_time(sidecar_of(source.path))
    through = "ijk".find(str(source.metadata.get("SliceEncodingDirection", "k"))[:1])
    if through in (-1, readout.axis):
        cause = "its slices do not seem to hold the phase-encoding axis"
        raise BadData(cause, "State SliceEncodingDirection, or give the geometry by options.", path)
    (across,) = {0, 1, 2} - {readout.axis, through}
    sizes = voxel_sizes(image.affine)
    thickness = min(source.number("SliceThickness") or sizes[through], sizes[through])
    stated = round(source.number("ParallelReductionFactorInPlane") or 1)
    acceleration = given.get("acceleration", min(max(stated, 1), MOST_ACCELERATION))
    copied = {
        "matrix": image.shape[across],
        "fov": round(image.shape[across] * sizes[across], 3),
        "lines": readout.lines,
        "phase_fov": round(readout.lines * sizes[readout.axis], 3),
        "slices": image.shape[through],
        "thickness": round(thickness, 3),
        "gap": round(sizes[through] - thickness, 3),
        "direction": "j" if readout.polarity > 0 else "j-",
        "acceleration": acceleration,
        "echo_spacing": readout.echo_spacing * acceleration,
        "partial_fourier": max(readout.partial_fourier, LEAST_PARTIAL_FOURIER),
        "spin_echo": readout.spin_echo,
        "tesla": source.number("MagneticFieldStrength"),
    }
    return copied | given
