"""The Pulseq files of a PSF scan and its EPI."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pypulseq as pp

from psfprep.acquisition.sequence import protocol as names
from psfprep.acquisition.sequence.diagram import draw_shot
from psfprep.acquisition.sequence.lobe import OVERSAMPLING, design_lobe
from psfprep.acquisition.sequence.order import balanced, drift_correlation
from psfprep.acquisition.sequence.protocol import Protocol
from psfprep.acquisition.sequence.safety import Coil, read_coil
from psfprep.acquisition.sequence.shot import Block, Shot, Shots
from psfprep.errors import CannotWrite, PsfprepError, UsageError
from psfprep.files.atomic import transaction
from psfprep.options.offering import impossible

FILES = ("psf.seq", "epi.seq", "sequence.png")
NOISE_READOUTS = 32
SLEW_STEP = 0.95  # by which the slew rate is lowered, in search of one that does not stimulate
LEAST_SLEW = 5  # T/m/s
ROUNDED = 0.002  # an echo spacing that the raster changes by more than this share is warned of
LATER_LABELS = ("REF", "NOISE")  # that came after 1.4.1, which is what pypulseq writes for 1.4
DRIFT_PRONE = 0.5  # a correlation of the steps with time
INTERPRETERS = "Written for Siemens' Pulseq interpreter. It will not run on GE's, which needs TRID labels"
UNCHECKED = "Give the scanner's gradient file with --asc. The site answers for safety."


@dataclass(frozen=True)
class Written:
    paths: list[Path]
    summary: list[str]
    warnings: list[str]


class _Builder:
    """A sequence repeats few blocks many times. pypulseq checks and registers each once; its row is then copied."""

    def __init__(self, shots: Shots) -> None:
        self.sequence = pp.Sequence(shots.system)
        self._unknown_labels = LATER_LABELS if shots.protocol.format == "1.4" else ()
        self._known: dict[Hashable, int] = {}

    def add(self, block: Block) -> None:
        sequence = self.sequence
        number = sequence.next_free_block_ID
        first = self._known.setdefault((block.key, block.labels), number)
        if first == number:
            labels = (each for each in block.labels if each[0] not in self._unknown_labels)
            sequence.add_block(*block.events, *(pp.make_label(name, "SET", value) for name, value in labels))
        else:
            sequence.block_events[number] = sequence.block_events[first].copy()
            sequence.block_durations[number] = sequence.block_durations[first]
            sequence.next_free_block_ID += 1


def build(shots: Shots, played: Iterable[Shot]) -> Any:
    builder = _Builder(shots)
    if shots.protocol.noise_scan:
        for _ in range(NOISE_READOUTS):
            builder.add(Block("noise", (shots.adc, pp.make_delay(shots.lobe.spacing)), (("NOISE", 1),)))
        builder.add(Block("no noise", (pp.make_delay(shots.lobe.spacing),), (("NOISE", 0),)))
    for shot in played:
        for block in shots.blocks(shot):
            builder.add(block)
    return builder.sequence


def _in_order(protocol: Protocol, steps: list[int]) -> Iterator[Shot]:
    """Dummy shots, calibration shots, then a volume for each step. The slices are interleaved."""
    volumes = [Shot(0, recorded=False)] * protocol.dummy_shots
    volumes += [Shot(0, calibration=number) for number in range(protocol.acceleration) if protocol.acceleration > 1]
    volumes += [Shot(0, number, step) for number, step in enumerate(steps)]
    slices = [*range(0, protocol.slices, 2), *range(1, protocol.slices, 2)]
    return (volume._replace(slice=number) for volume in volumes for number in slices)


def _scan(shots: Shots, name: str, steps: list[int]) -> Any:
    protocol, lobe = shots.protocol, shots.lobe
    sequence = build(shots, _in_order(protocol, steps))
    depth = protocol.slices * (protocol.thickness + protocol.gap) - protocol.gap
    definitions = {
        "Name": name,
        "FOV": [protocol.fov / 1e3, protocol.line_fov / 1e3, depth / 1e3],
        "SliceThickness": protocol.thickness / 1e3,
        "SliceGap": protocol.gap / 1e3,
        "RepetitionTime": shots.repetition_time,
        # With these and the labels, a Siemens console shows images.
        "SlicePositions": [shots.slice_position(number) for number in range(protocol.slices)],
        "TrapezoidGriddingParameters": [lobe.ramp, lobe.flat, lobe.ramp, lobe.adc_delay, lobe.samples * lobe.dwell],
        "TargetGriddedSamples": OVERSAMPLING * protocol.matrix,
        "ReadoutOversamplingFactor": OVERSAMPLING,
        "kSpaceCenterLine": shots.centre_label,
        names.SCAN_KEY: name,
        names.MATRIX_KEY: [protocol.matrix, protocol.line_count],
        names.CALIBRATION_KEY: protocol.acceleration if protocol.acceleration > 1 else 0,
        **({names.STEPS_KEY: steps} if name == "psf" else {}),
    }
    for key, value in definitions.items():
        sequence.set_definition(key, value)
    return sequence


def hardest_shots(shots: Shots) -> Any:
    """The shots with the outermost steps: they hold every kind of block, and the strongest gradients."""
    steps = shots.protocol.psf_steps
    return build(shots, [Shot(0, 0, min(steps)), Shot(0, 1, max(steps), shots.protocol.acceleration - 1)])


def _check_stimulation(shots: Shots, coil: Coil) -> float | None:
    """The share of the limit that is reached. Refuses 1 or more, with a slew rate that passes."""
    protocol = shots.protocol
    share = coil.stimulation(hardest_shots(shots))
    if share is None or share < 1:
        return share
    slew = protocol.max_slew
    while (slew := int(slew * SLEW_STEP)) >= LEAST_SLEW:
        gentler = replace(protocol, max_slew=slew, echo_spacing=None, echo_time=None, repetition_time=None)
        lobe = design_lobe(gentler, coil.forbidden or ())
        if (coil.stimulation(hardest_shots(Shots(gentler, lobe))) or 0) < 1:
            why = f"it reaches {share:.0%} of the limit of nerve stimulation"
            error = impossible("max_slew", protocol.max_slew, why, slew)
            raise UsageError(error.cause, f"{error.remedy} The echo spacing is then {lobe.spacing:g} or longer.")
    raise UsageError(f"no slew rate keeps nerve stimulation under its limit (it reaches {share:.0%})", "Check --asc.")


def _duration(sequence: Any) -> str:
    seconds = round(sum(sequence.block_durations.values()))
    return f"{seconds // 60}:{seconds % 60:02d}"


def _summary(shots: Shots, psf: Any, epi: Any) -> list[str]:
    protocol = shots.protocol
    effective = shots.lobe.spacing / protocol.acceleration
    contrast = "spin" if protocol.spin_echo else "gradient"
    voxels = effective * protocol.line_count
    return [
        f"{protocol.matrix} x {protocol.line_count} x {protocol.slices}, {contrast} "
        f"echo, TE {1e3 * shots.echo_time:.2f} ms, TR {shots.repetition_time:.4g} s",
        f"Echo spacing {1e3 * shots.lobe.spacing:g} ms (effective {1e3 * effective:.4g} ms), {protocol.direction}",
        f"Shift per Hz: {voxels:.4g} voxel, {effective * protocol.line_fov:.4g} mm",
        f"Scan time (min:s): PSF scan {_duration(psf)} for {len(protocol.psf_steps)} steps; EPI {_duration(epi)} for "
        f"{protocol.volumes} volumes",
    ]


def _warnings(shots: Shots, coil: Coil, stimulation: float | None) -> list[str]:
    protocol = shots.protocol
    checks = {"nerve stimulation": stimulation, "forbidden frequencies": coil.forbidden}
    warnings = [f"unchecked: {name}. {UNCHECKED}" for name, result in checks.items() if result is None]
    if protocol.fat_saturation and not protocol.saturates_fat:
        warnings.append("fat is not saturated, since the field strength is not known. Give --tesla for a head.")
    if protocol.echo_spacing and abs(shots.lobe.spacing / protocol.echo_spacing - 1) > ROUNDED:
        warnings.append(f"the echo spacing of {protocol.echo_spacing:.6g} s was rounded to the gradient raster.")
    if protocol.steps and len(protocol.steps) > 2 and drift_correlation(protocol.steps) > DRIFT_PRONE:
        better = ",".join(map(str, balanced(protocol.steps)))
        warnings.append(f"in this order of the steps, a drifting frequency imitates a shift. Prefer --steps {better}")
    return warnings


def write_sequences(protocol: Protocol, folder: Path, asc: Path | None = None, overwrite: bool = False) -> Written:
    """`asc` is the scanner's description of its gradient coil."""
    paths = [folder / name for name in FILES]
    if not overwrite and (existing := [path for path in paths if path.exists()]):
        raise CannotWrite("this file exists already", "Give another folder, or pass --overwrite.", existing[0])
    coil = read_coil(asc) if asc else Coil()
    shots = Shots(protocol, design_lobe(protocol, coil.forbidden or ()))
    hardest = hardest_shots(shots)
    if errors := hardest.check_timing()[1]:
        raise PsfprepError(f"pypulseq finds a fault in the timing ({errors[0]})", "Check the rasters, or report it.")
    stimulation = _check_stimulation(shots, coil)
    steps = list(protocol.steps or balanced(protocol.psf_steps))
    scans = _scan(shots, "psf", steps), _scan(shots, "epi", [0] * protocol.volumes)
    with transaction(folder) as files:
        for path, scan in zip(paths, scans, strict=False):
            staged = files.stage(path)
            named = staged.with_name(staged.name + ".seq")  # pypulseq insists on the ending
            try:
                scan.write(str(named), check_timing=False, v141_compat=protocol.format == "1.4")
                named.replace(staged)
            finally:
                named.unlink(missing_ok=True)
        draw_shot(build(shots, [Shot(0, step=max(protocol.psf_steps))]), files.stage(paths[-1]))
    summary = _summary(shots, *scans)
    if stimulation is not None:
        summary.append(f"Nerve stimulation: {stimulation:.0%} of the limit, for unrotated axes")
    if coil.forbidden is not None:
        bands = ", ".join(f"{low:g} to {high:g} Hz" for low, high in coil.forbidden) or "no band"
        summary.append(f"Forbidden frequencies: the readout's {1 / (2 * shots.lobe.spacing):.0f} Hz avoids {bands}")
    return Written(paths, [*summary, INTERPRETERS], _warnings(shots, coil, stimulation))
