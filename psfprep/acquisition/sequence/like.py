"""The protocol of an existing run, for a PSF scan that is to match it."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from psfprep.acquisition.sequence.lobe import design_lobe
from psfprep.acquisition.sequence.protocol import Protocol
from psfprep.dataset.sidecars import lone_source
from psfprep.errors import UsageError
from psfprep.files.keys.readouts import no_readout_time, read_readout, read_slice_axis
from psfprep.files.nifti import open_image
from psfprep.files.source import sidecar_of
from psfprep.numerics.geometry import voxel_sizes

MOST_ACCELERATION = 4
LEAST_PARTIAL_FOURIER = 0.625


def _is_possible(options: dict[str, Any]) -> bool:
    with suppress(UsageError):
        return bool(design_lobe(Protocol(**options)))
    return False


def _with_spacing(
    path: Path, options: dict[str, Any], effective: float, acceleration: int, warnings: list[str]
) -> dict[str, Any]:
    """Only the `effective` echo spacing has to be the run's: gradients too slow for it can skip more lines instead."""
    is_free = not options.keys() & {"acceleration", "echo_spacing"}
    factors = range(acceleration, MOST_ACCELERATION + 1) if is_free else [options.get("acceleration", acceleration)]
    choices = [{"acceleration": factor, "echo_spacing": effective * factor} | options for factor in factors]
    chosen = next(filter(_is_possible, choices), choices[0])
    if "echo_spacing" not in options and not _is_possible(chosen) and _is_possible(chosen | {"echo_spacing": None}):
        cause = f"--max-gradient and --max-slew forbid its effective echo spacing of {1e3 * effective:.3g} ms"
        remedy = "Give the scanner's own limits, or a smaller --matrix: a PSF scan may be coarser along the readout."
        raise UsageError(cause, remedy, path)
    if chosen is not choices[0]:
        warnings.append(
            f"--max-gradient and --max-slew forbid the run's own readout, so --acceleration {chosen['acceleration']} "
            "gives its effective echo spacing. That costs signal; give the scanner's own limits if they are higher."
        )
    return chosen


def options_like(path: Path, given: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
    """Return the fields of a `Protocol`: those `given`, and for the rest the run's geometry and readout."""
    source = lone_source(path)
    image = open_image(path)
    readout = read_readout(source, image.shape, warnings)
    if not readout.timed:
        raise no_readout_time(sidecar_of(source.path))
    stated_axis = source.metadata.get("SliceEncodingDirection")
    if stated_axis is not None and str(stated_axis)[:1] not in {"i", "j", "k"} - {"ijk"[readout.axis]}:
        cause = "SliceEncodingDirection names no axis, or the axis of phase encoding"
        remedy = "State the axis across the slices as i, j or k, or give the geometry by options instead of --like."
        raise source.fault("SliceEncodingDirection", cause, remedy)
    through = read_slice_axis(source.metadata, image.shape, image.affine, readout.axis)
    (across,) = {0, 1, 2} - {readout.axis, through}
    sizes = voxel_sizes(image.affine)
    thickness = min(source.number("SliceThickness") or sizes[through], sizes[through])
    stated = round(source.number("ParallelReductionFactorInPlane") or 1)
    copied = {
        "matrix": image.shape[across],
        "fov": round(image.shape[across] * sizes[across], 3),
        "lines": readout.lines,
        "phase_fov": round(readout.lines * sizes[readout.axis], 3),
        "slices": image.shape[through],
        "thickness": round(thickness, 3),
        "gap": round(sizes[through] - thickness, 3),
        "direction": "j" if readout.polarity > 0 else "j-",
        "partial_fourier": max(readout.partial_fourier, LEAST_PARTIAL_FOURIER),
        "spin_echo": readout.spin_echo,
        "tesla": source.number("MagneticFieldStrength"),
    }
    if (bands := source.number("MultibandAccelerationFactor") or 1) > 1:
        warnings.append(
            f"{path}: it is multiband (factor {bands:g}), and both sequences are single-band. The PSF scan serves it, "
            "since it has the same geometry and effective echo spacing; epi.seq does not replace it."
        )
    acceleration = min(max(stated, 1), MOST_ACCELERATION)
    return _with_spacing(path, copied | given, readout.echo_spacing, acceleration, warnings)
