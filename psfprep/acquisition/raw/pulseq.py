"""The schedule that a Pulseq file describes. Its x is the readout, y phase encoding and z the slice."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice

import numpy as np

from psfprep.acquisition.raw.schedule import Schedule, Shot, Slice, check_counts, check_lines, unsupported
from psfprep.acquisition.raw.seqfile import Definitions
from psfprep.acquisition.raw.table import Description
from psfprep.acquisition.raw.timeline import Excitation, Timeline
from psfprep.errors import BadData, blame
from psfprep.numerics.arrays import Array

SAME_LINE = 0.1  # of a line
LEAST_LINES = 4
SAME_SLICE = 3  # decimals of a millimetre
SAME_GAP = 0.01
SQUARE = 0.1  # voxels that are this nearly square are taken to be


def _fov(definitions: Definitions, header: Description) -> Array:
    """(3,) in mm."""
    if definitions.fov is not None:
        return definitions.fov
    if header.fov:
        return np.array([*header.fov, header.thickness or 0])
    raise BadData("it does not state the field of view, and no raw header does", "Add the definition FOV to it.")


def _shot(excitation: Excitation, indices: Array, fov: Array) -> Shot:
    """Its lines still include any PSF step."""
    readouts = excitation.readouts
    ky = np.array([readout.k[1] for readout in readouts]) * fov[1] / 1e3
    blips = np.diff(ky)
    gaps = np.diff([readout.time for readout in readouts])
    if len(ky) < LEAST_LINES or gaps.min() <= 0:
        raise unsupported("it is no EPI")
    # A step may happen to lead from the last navigator to the next line; its pause still parts them.
    uneven = np.flatnonzero((np.abs(blips - blips[-1]) > SAME_LINE) | (np.abs(gaps / gaps[-1] - 1) > SAME_GAP))
    navigators = int(uneven[-1]) + 1 if uneven.size else 0
    is_even = len(ky) - navigators >= LEAST_LINES and abs(blips[-1] - round(blips[-1])) <= SAME_LINE
    if not is_even or np.any(np.abs(ky[:navigators]) > SAME_LINE):
        raise unsupported("its shots have several echo trains, or lines that are not evenly spaced")
    return Shot(
        indices,
        navigators,
        np.array([readout.sweep[0, -1] < readout.sweep[0, 0] for readout in readouts]),
        np.round(ky[navigators] + 1e-3).astype(int) + round(blips[-1]) * np.arange(len(ky) - navigators),
        np.array([readout.dephased for readout in readouts]),
        excitation.time,
    )


def _check_2d(excitations: list[Excitation], fov: Array) -> None:
    if any(each.pulse and each.pulse.bands > 1 for each in excitations):
        raise unsupported("it is a multiband scan")
    kz = np.array([readout.k[2] for each in excitations for readout in each.readouts])
    if np.ptp(kz) * (fov[2] or fov[0]) / 1e3 > 0.5:
        raise unsupported("it is a 3D or multiband scan, with encoding along the slices")
    sweeps = {id(readout.sweep): readout.sweep for each in excitations for readout in each.readouts}.values()
    if any(np.ptp(sweep[1]) * fov[1] / 1e3 > 2 * SAME_LINE or not np.ptp(sweep[0]) for sweep in sweeps):
        raise unsupported("its readouts do not run straight along x")
    if len({sweep.shape for sweep in sweeps}) > 1:
        raise unsupported("its readouts differ in length")


def _steps(definitions: Definitions, shots: list[Shot]) -> tuple[int, ...] | None:
    """Of one slice's shots. In another's sequence, they are counted from the shot that is most nearly centred."""
    if steps := definitions.steps:
        if len(steps) != len(shots):
            raise BadData(f"it lists {len(steps)} steps for {len(shots)} shots", "Write the sequence again.")
        return steps
    starts = np.array([shot.lines[0] for shot in shots])
    if not np.ptp(starts):
        return None
    if abs(shots[0].lines[1] - shots[0].lines[0]) != 1:
        raise unsupported("it is a segmented scan")
    centred = np.argmin([abs(shot.lines.mean() + 0.25) for shot in shots])
    return tuple((starts - starts[centred]).tolist())


def _matrix(train: Array, kx: Array, fov: Array) -> tuple[int, int]:
    lines = 2 * int(max(-train.min(), train.max(), (np.ptp(train) + 2) // 2))
    columns, square = float(np.ptp(kx)), lines * fov[0] / fov[1]
    return 2 * round((square if lines and abs(columns / square - 1) < SQUARE else columns) / 2), lines


def _slices(shots: list[Shot], offsets: list[float], calibration: int) -> Iterator[Slice]:
    for offset in sorted(set(offsets)):
        own = [shot for shot, each in zip(shots, offsets, strict=True) if each == offset]
        yield Slice(own[calibration:], own[:calibration], offset)


def _kx(excitation: Excitation, shot: Shot, fov: Array) -> tuple[Array, Array]:
    if shot.is_reversed.all() or not shot.is_reversed.any():
        raise unsupported("its readouts all run one way")
    forward, backward = (excitation.readouts[int(np.flatnonzero(shot.is_reversed == way)[-1])] for way in (False, True))
    return (forward.k[0] + forward.sweep[0]) * fov[0] / 1e3, (backward.k[0] + backward.sweep[0]) * fov[0] / 1e3


def _schedule(timeline: Timeline, indices: Array, header: Description) -> Schedule:
    definitions = timeline.definitions
    fov = _fov(definitions, header)
    numbers = count()
    owned = [(each, indices[list(islice(numbers, len(each.readouts)))]) for each in timeline.excitations]
    excited = [(each, own) for each, own in owned if each.pulse]
    if not excited:
        raise unsupported("it excites nothing")
    _check_2d([each for each, _ in excited], fov)
    shots = [_shot(each, own, fov) for each, own in excited]
    offsets = [round(each.pulse.offset, SAME_SLICE) + 0.0 for each, _ in excited if each.pulse]
    slices = list(_slices(shots, offsets, definitions.calibration_shots))
    check_counts(slices)
    if steps := _steps(definitions, list(slices[0].shots)):
        slices = [
            replace(
                each,
                shots=[replace(shot, lines=shot.lines - step) for shot, step in zip(each.shots, steps, strict=False)],
            )
            for each in slices
        ]
    check_lines(slices)

    first = slices[0].shots[0]
    excitation = next(each for each, _ in excited if each.time == first.start)
    times = np.array([readout.time for readout in excitation.readouts[first.navigators :]]) - excitation.time
    kx = _kx(excitation, first, fov)
    starts = [shot.start or 0 for shot in slices[0].shots]
    repetition = definitions.repetition_time or timeline.duration
    return Schedule(
        slices=slices,
        kx=kx,
        matrix=definitions.matrix or _matrix(first.lines, kx[0], fov),
        fov=(float(fov[0]), float(fov[1])),
        thickness=definitions.thickness or float(fov[2]) / len(slices) or 1.0,
        echo_spacing=round(float(np.mean(np.diff(times))), 9),
        echo_time=round(float(times[np.argmin(np.abs(first.lines))]), 6),
        repetition_time=round(float(np.median(np.diff(starts))) if len(starts) > 1 else float(repetition), 6),
        spin_echo=excitation.is_refocused,
        steps=steps,
        noise=next((own for each, own in owned if not each.pulse), None),
    )


def schedule_from_sequence(timeline: Timeline, indices: Array, header: Description) -> Schedule:
    """`indices` are those of the raw readouts that stand for its ADC blocks. The raw `header` may fill its gaps."""
    with blame(timeline.path):
        return _schedule(timeline, indices, header).checked()
