"""From sidecar keys to a Readout."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from psfprep.errors import BadData, message
from psfprep.files import limits
from psfprep.files.keys.echo import NAME_KEYS, read_echo
from psfprep.files.source import Source, as_number
from psfprep.model.echo import Echo, EchoKind
from psfprep.model.readout import PLACEHOLDER_DURATION, Readout
from psfprep.numerics.arrays import Array, Shape
from psfprep.numerics.geometry import likeliest_slice_axis
from psfprep.options.catalogue import DIRECTIONS

SPACING_RANGE, TOTAL_RANGE = (1e-6, 0.01), (1e-4, 0.5)
LEAST_LINES = 8
PLACEHOLDER_LINES = 64
LINES_TOLERANCE = (1.5, 0.02)  # lines, and share of them, by which the two timing keys may disagree
ALONG_LABEL = 0.7  # cosine
WATER_FAT_PPM, MHZ_PER_TESLA = 3.39941, 42.5775
TESLA_RANGE = (0.01, 30)
LABELS = {"AP": (1, -1), "PA": (1, 1)}  # left and right are labelled both ways in practice
LEAST_FRACTION = 0.5
UNDISTORTED_KEY = "Undistorted"  # ours: true for a scan of a pair that no field moves, such as a synthetic b = 0
# Every key that a readout is made from.
READOUT_KEYS = (
    "PhaseEncodingDirection", "PhaseEncodingAxis", "TotalReadoutTime", "EffectiveEchoSpacing", "ReconMatrixPE",
    "BandwidthPerPixelPhaseEncode", "EstimatedTotalReadoutTime", "EstimatedEffectiveEchoSpacing", "WaterFatShift",
    "ImagingFrequency", "MagneticFieldStrength", "EchoTrainLength", "EPIFactor", "DerivedVendorReportedEchoSpacing",
    "VendorReportedEchoSpacing", "EchoSpacing", "AcquisitionMatrixPE", "ParallelReductionFactorInPlane", "EchoTime",
    "EPITrajectory", "PartialFourier", "PartialFourierDirection", "PartialFourierFilling", "ScanningSequence",
    "PhaseOversampling", UNDISTORTED_KEY, *NAME_KEYS,
)  # fmt: skip
Value = TypeVar("Value")
SUPPLY = "in the sidecar or with --metadata"


def read_direction(source: Source) -> str:
    direction = source.text("PhaseEncodingDirection")
    axis = str(source.metadata.get("PhaseEncodingAxis", "")).strip()
    key = "PhaseEncodingDirection"
    if direction is None:
        only_axis = "PhaseEncodingAxis gives the axis but no polarity, and " if axis else ""
        cause = f"{only_axis}{key} is missing"
        remedy = f"Take it from the protocol and give it {SUPPLY}; psfprep does not guess a polarity."
        raise source.fault(key, cause, remedy)
    if direction not in DIRECTIONS:
        raise source.fault(key, f"{key} is {direction!r}", f"Give one of {', '.join(DIRECTIONS)}.")
    if axis in DIRECTIONS and axis[0] != direction[0]:
        cause = f"{key} ({direction}) contradicts PhaseEncodingAxis ({axis})"
        raise source.fault(key, cause, "Mend or remove the wrong one.")
    return direction


def _duration(source: Source, lines: int, warnings: list[str]) -> float | None:
    """Echo spacing times lines, in seconds: the voxels of shift per Hz."""
    matrix = round(as_number(source.metadata.get("ReconMatrixPE")) or lines)
    spacing = source.seconds("EffectiveEchoSpacing", *SPACING_RANGE)
    total = source.seconds("TotalReadoutTime", *TOTAL_RANGE)
    if spacing and total:
        for count in (lines, matrix):
            if abs(total / spacing - (count - 1)) <= max(LINES_TOLERANCE[0], LINES_TOLERANCE[1] * count):
                if count != lines:
                    warnings.append(
                        f"{source.path}: it has {lines} lines but ReconMatrixPE is {count}; it was taken as cropped "
                        "or padded."
                    )
                return spacing * count
        implied = f"which over {lines} lines gives {spacing * (lines - 1):g}"
        cause = f"TotalReadoutTime ({total:g}) contradicts EffectiveEchoSpacing ({spacing:g}), {implied}"
        remedy = f"Give the right one {SUPPLY}, and check the axis of PhaseEncodingDirection."
        raise source.fault("TotalReadoutTime", cause, remedy)
    if spacing or total:
        return spacing * lines if spacing else (total or 0) * lines / (lines - 1)
    if (bandwidth := source.number("BandwidthPerPixelPhaseEncode")) and bandwidth > 0:
        return _plausible(source, "BandwidthPerPixelPhaseEncode", 1 / bandwidth)
    for keys, duration in _estimates(source, lines):
        cause = f"the readout time ({duration * 1000:.1f} ms) is estimated from {keys}"
        warnings.append(message(cause, "Check the best scale in the report.", source.path))
        return _plausible(source, keys, duration)
    return None


def _plausible(source: Source, key: str, duration: float) -> float:
    if not TOTAL_RANGE[0] <= duration <= TOTAL_RANGE[1]:
        raise source.fault(key, f"{key} gives a readout time of {duration:g} s", f"Give TotalReadoutTime {SUPPLY}.")
    return duration


def _estimates(source: Source, lines: int) -> list[tuple[str, float]]:
    """At most one: the best way to a duration that the vendor's own keys allow."""
    if total := source.seconds("EstimatedTotalReadoutTime", *TOTAL_RANGE):
        return [("EstimatedTotalReadoutTime", total * lines / (lines - 1))]
    if spacing := source.seconds("EstimatedEffectiveEchoSpacing", *SPACING_RANGE):
        return [("EstimatedEffectiveEchoSpacing", spacing * lines)]
    megahertz = source.number("ImagingFrequency") or MHZ_PER_TESLA * (source.number("MagneticFieldStrength") or 0)
    if (pixels := source.number("WaterFatShift")) and pixels > 0 and megahertz > 0:
        train = source.number("EchoTrainLength") or source.number("EPIFactor")
        share = train / (train + 1) * lines / (lines - 1) if train and train > 1 else 1
        return [("WaterFatShift", pixels / (WATER_FAT_PPM * megahertz) * share)]
    for key in ("DerivedVendorReportedEchoSpacing", "VendorReportedEchoSpacing", "EchoSpacing"):
        if spacing := source.seconds(key, *SPACING_RANGE):
            acquired = source.number("AcquisitionMatrixPE") or lines
            return [(key, spacing * acquired / max(source.number("ParallelReductionFactorInPlane") or 1, 1))]
    return []


def _choice(source: Source, key: str, allowed: tuple[str, ...]) -> str:
    value = (source.text(key) or allowed[0]).lower().replace("centre", "center")
    if value not in allowed:
        raise source.fault(key, f"{key} is {value!r}", f"Give {' or '.join(allowed)}.")
    return value


def known_echo(source: Source) -> Echo | None:
    """The kind of echo and how it is known; None if only the images can tell."""
    if is_undistorted(source):
        return Echo(EchoKind.SPIN, "it is undistorted, and so has lost no signal")
    return read_echo(source, _if_valid(read_echo_time, source, Readout.echo_time), read_tesla(source))


def is_undistorted(source: Source) -> bool:
    return source.suffix == "epi" and source.metadata.get(UNDISTORTED_KEY) is True


def _wraps(source: Source, lines: int) -> bool:
    """Signal that leaves one end comes back at the other, unless more lines were encoded than the image holds."""
    oversampling, matrix = (as_number(source.metadata.get(key)) or 0 for key in ("PhaseOversampling", "ReconMatrixPE"))
    return oversampling * lines < 1 and matrix < lines + 1


def no_readout_time(sidecar: Path) -> BadData:
    cause = "no readout time: TotalReadoutTime and EffectiveEchoSpacing are missing"
    return BadData(cause, f"Give one, in seconds, {SUPPLY}.", sidecar)


def read_readout(source: Source, shape: Shape | None, warnings: list[str]) -> Readout:
    """`shape` is None for an empty placeholder image. A missing time gives a Readout that is not `timed`."""
    direction = read_direction(source)
    axis = "ijk".index(direction[0])
    if shape is None:
        spacing = source.seconds("EffectiveEchoSpacing", *SPACING_RANGE)
        total = source.seconds("TotalReadoutTime", *TOTAL_RANGE)
        lines = round(total / spacing) + 1 if spacing and total else PLACEHOLDER_LINES
        lines = min(max(lines, LEAST_LINES), limits.LINES)
    elif (lines := shape[axis]) < LEAST_LINES:
        cause = f"the image has only {lines} voxels along {direction[0]}"
        raise source.fault("PhaseEncodingDirection", cause, "Check PhaseEncodingDirection.")
    limits.check(lines, limits.LINES, "lines along phase encoding", source.path)
    duration = 0.0 if is_undistorted(source) else _duration(source, lines, warnings)
    echo = known_echo(source)
    return replace(
        Readout.from_direction(direction, lines, (PLACEHOLDER_DURATION if duration is None else duration) / lines),
        trajectory=_choice(source, "EPITrajectory", ("linear", "center-out")),
        partial_fourier=_if_valid(read_partial_fourier, source, Readout.partial_fourier),
        filling=_if_valid(read_filling, source, Readout.filling),
        spin_echo=echo is not None and echo.kind is EchoKind.SPIN,
        echo_time=_if_valid(read_echo_time, source, Readout.echo_time),
        timed=duration is not None,
        wraps=_wraps(source, lines),
    )


def read_any_readout(source: Source, shape: Shape | None, affine: Array, warnings: list[str]) -> Readout:
    """Return the readout of a run that is given no field, and so may lack its PhaseEncodingDirection."""
    if source.metadata.get("PhaseEncodingDirection") is not None:
        return read_readout(source, shape, warnings)
    axis = str(source.metadata.get("PhaseEncodingAxis", "")).strip()[:1]
    if axis not in DIRECTIONS:
        axis = "i" if shape and read_slice_axis(source.metadata, shape, affine) == 1 else "j"
    supplied = replace(source, metadata={**source.metadata, "PhaseEncodingDirection": axis})
    return replace(read_readout(supplied, shape, []).without_time(), wraps=False, is_directed=False)


def _if_valid(read: Callable[[Source], Value], source: Source, default: Value) -> Value:
    """For a key that few methods use. Those read it again, and are told what is wrong with it."""
    try:
        return read(source)
    except BadData:
        return default


def read_partial_fourier(source: Source) -> float:
    """The fraction of the lines that was acquired."""
    axis = source.metadata.get("PartialFourierDirection", "PHASE")
    if "PHASE" not in str(axis).upper() and axis not in (read_direction(source)[0], "COMBINATION"):
        return 1.0
    fraction = source.number("PartialFourier")
    if fraction is not None and not LEAST_FRACTION <= fraction <= 1:
        remedy = f"Give the fraction acquired, from {LEAST_FRACTION} to 1, {SUPPLY}."
        raise source.fault("PartialFourier", f"PartialFourier is {fraction:g}", remedy)
    return fraction or 1.0


def read_filling(source: Source) -> str:
    return _choice(source, "PartialFourierFilling", ("zero", "conjugate"))


def read_echo_time(source: Source) -> float:
    """Seconds; 0 if there is none, or one for each volume."""
    return 0.0 if isinstance(source.metadata.get("EchoTime"), list) else source.seconds("EchoTime", 0, 1) or 0.0


def read_slice_axis(keys: Mapping[str, Any], shape: Shape, affine: Array, encoding: int | None = None) -> int:
    """The slices' axis: as stated, else one that fits SliceTiming, else the likeliest. Never `encoding`."""
    axes = [axis for axis in range(3) if axis != encoding]
    timing = keys.get("SliceTiming")
    stated = [axis for axis in axes if "ijk"[axis] == str(keys.get("SliceEncodingDirection"))[:1]]
    timed = [axis for axis in axes if isinstance(timing, list) and shape[axis] == len(timing)]
    return likeliest_slice_axis(shape, affine, stated or timed or axes)


def label_warnings(source: Source, readout: Readout, affine: Array) -> list[str]:
    """A `dir` label is free text and the sidecar wins, but a label that says the opposite is worth a word."""
    label = source.entities.get("dir", "").upper()
    if label in LABELS and np.dot(readout.world_direction(affine)[LABELS[label][0]], LABELS[label][1]) < -ALONG_LABEL:
        cause = f"PhaseEncodingDirection ({readout.direction}) runs against the label dir-{label}"
        return [message(cause, "The sidecar was followed; check it.", source.path)]
    return []


def read_tesla(source: Source) -> float | None:
    """The field strength, if a plausible one is stated. Only a prior rests on it, so a fault is passed over."""
    stated, megahertz = (as_number(source.metadata.get(key)) for key in ("MagneticFieldStrength", "ImagingFrequency"))
    found = (stated or 0, (megahertz or 0) / MHZ_PER_TESLA)
    return next((each for each in found if TESLA_RANGE[0] <= each <= TESLA_RANGE[1]), None)
