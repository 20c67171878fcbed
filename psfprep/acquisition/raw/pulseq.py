"""The schedule of raw data that a Pulseq file describes. Its x is the readout, y phase encoding and z the slice."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice

import numpy as np

from psfprep.acquisition.raw.playing import Excitation, Played
from psfprep.acquisition.raw.schedule import Schedule, Shot, Slice, check_even, unsupported
from psfprep.acquisition.raw.table import RawData
from psfprep.acquisition.sequence import protocol as names
from psfprep.errors import BadData
from psfprep.numerics.arrays import Array

SAME_LINE = 0.1  # of a line
LEAST_LINES = 4
SAME_SLICE = 3  # decimals of a millimetre
SAME_DWELL = SAME_GAP = 0.01
SQUARE = 0.1  # voxels that are this nearly square are taken to be
WRONG_FILE = "Give the .seq file that the scanner played with --seq; if that is it, the raw data are cut off."


def _matched(raw: RawData, played: Played, name: str) -> Array:
    """The indices of the raw readouts that stand for the ADC blocks. The scanner's own noise scans do not."""
    if raw.sequence_hash and raw.sequence_hash != played.signature:
        raise BadData(f"it was made by another sequence than {name}: their signatures differ", WRONG_FILE)
    blocks = [readout for each in played.excitations for readout in each.readouts]
    indices = np.arange(len(raw.readouts))
    if indices.size != len(blocks):
        indices = np.flatnonzero(~raw.readouts["is_noise"])
    if indices.size != len(blocks):
        raise BadData(f"it has {indices.size:,} readouts, and {name} has {len(blocks):,} ADC blocks", WRONG_FILE)
    own = raw.readouts[indices]
    dwells = np.array([readout.dwell for readout in blocks])
    if not np.array_equal(own["samples"], [readout.sweep.shape[1] for readout in blocks]):
        raise BadData(f"its readouts have other numbers of samples than those of {name}", WRONG_FILE)
    if np.any((own["dwell"] > 0) & (np.abs(own["dwell"] / dwells - 1) > SAME_DWELL)):
        raise BadData(f"its readouts have another dwell time than those of {name}", WRONG_FILE)
    return indices


def _fov(played: Played, raw: RawData) -> Array:
    """(3,) in mm."""
    stated = np.atleast_1d(played.definitions.get("FOV", ()))
    if stated.dtype.kind == "f" and stated.size == 3 and stated[:2].all():
        return np.asarray(1e3 * stated)
    if raw.description.fov:
        return np.array([*raw.description.fov, raw.description.thickness or 0])
    raise BadData("neither it nor its sequence states the field of view", "Add the definition FOV to the .seq file.")


def _shot(excitation: Excitation, indices: Array, fov: Array) -> Shot:
    """Its lines still include any PSF step."""
    readouts = excitation.readouts
    ky = np.array([readout.k[1] for readout in readouts]) * fov[1] / 1e3
    if len(ky) < LEAST_LINES:
        raise unsupported("its sequence is no EPI")
    blips = np.diff(ky)
    gaps = np.diff([readout.time for readout in readouts])
    # A step may happen to lead from the last navigator to the next line; its pause still parts them.
    uneven = np.flatnonzero((np.abs(blips - blips[-1]) > SAME_LINE) | (np.abs(gaps / gaps[-1] - 1) > SAME_GAP))
    navigators = int(uneven[-1]) + 1 if uneven.size else 0
    if np.any(np.abs(ky[:navigators]) > SAME_LINE) or abs(blips[-1] - round(blips[-1])) > SAME_LINE:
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


def _steps(played: Played, shots: list[Shot]) -> tuple[int, ...] | None:
    """Of one slice's shots. In another's sequence, they are counted from the shot that is most nearly centred."""
    if names.STEPS_KEY in played.definitions:
        steps = np.atleast_1d(played.definitions[names.STEPS_KEY]).astype(int)
        if steps.size != len(shots):
            raise BadData(f"its sequence lists {steps.size} steps for {len(shots)} shots", "Write the sequence again.")
        return tuple(steps.tolist())
    starts = np.array([shot.lines[0] for shot in shots])
    if not np.ptp(starts):
        return None
    if abs(shots[0].lines[1] - shots[0].lines[0]) != 1:
        raise unsupported("it is a segmented scan")
    centred = np.argmin([abs(shot.lines.mean() + 0.25) for shot in shots])
    return tuple((starts - starts[centred]).tolist())


def _matrix(played: Played, train: Array, kx: Array, fov: Array) -> tuple[int, int]:
    if names.SCAN_KEY in played.definitions:
        columns, lines = played.definitions[names.MATRIX_KEY]
        return int(columns), int(lines)
    lines = 2 * int(max(-train.min(), train.max(), (np.ptp(train) + 2) // 2))
    columns, square = float(np.ptp(kx)), lines * fov[0] / fov[1]
    return 2 * round((square if lines and abs(columns / square - 1) < SQUARE else columns) / 2), lines


def _slices(played: Played, shots: list[Shot], offsets: list[float]) -> Iterator[Slice]:
    calibration = int(played.definitions.get(names.CALIBRATION_KEY, 0))
    for offset in sorted(set(offsets)):
        own = [shot for shot, each in zip(shots, offsets, strict=True) if each == offset]
        yield Slice(own[calibration:], own[:calibration], offset)


def _kx(excitation: Excitation, shot: Shot, fov: Array) -> tuple[Array, Array]:
    if shot.is_reversed.all() or not shot.is_reversed.any():
        raise unsupported("its readouts all run one way")
    forward, backward = (excitation.readouts[int(np.flatnonzero(shot.is_reversed == way)[-1])] for way in (False, True))
    return (forward.k[0] + forward.sweep[0]) * fov[0] / 1e3, (backward.k[0] + backward.sweep[0]) * fov[0] / 1e3


def schedule_from_sequence(raw: RawData, played: Played, name: str) -> Schedule:
    """`name` is the .seq file's."""
    indices = _matched(raw, played, name)
    fov = _fov(played, raw)
    numbers = count()
    owned = [(each, indices[list(islice(numbers, len(each.readouts)))]) for each in played.excitations]
    excited = [(each, own) for each, own in owned if each.pulse]
    if not excited:
        raise unsupported("its sequence excites nothing")
    _check_2d([each for each, _ in excited], fov)
    shots = [_shot(each, own, fov) for each, own in excited]
    offsets = [round(each.pulse.offset, SAME_SLICE) + 0.0 for each, _ in excited if each.pulse]
    slices = list(_slices(played, shots, offsets))
    if steps := _steps(played, list(slices[0].shots)):
        slices = [
            replace(
                each,
                shots=[replace(shot, lines=shot.lines - step) for shot, step in zip(each.shots, steps, strict=False)],
            )
            for each in slices
        ]
    check_even(slices)

    first = slices[0].shots[0]
    excitation = next(each for each, _ in excited if each.time == first.start)
    times = np.array([readout.time for readout in excitation.readouts[first.navigators :]]) - excitation.time
    kx = _kx(excitation, first, fov)
    starts = [shot.start or 0 for shot in slices[0].shots]
    repetition = played.definitions.get("RepetitionTime") or played.duration
    return Schedule(
        slices=slices,
        kx=kx,
        matrix=_matrix(played, first.lines, kx[0], fov),
        fov=(float(fov[0]), float(fov[1])),
        thickness=1e3 * float(played.definitions.get("SliceThickness", 0)) or float(fov[2]) / len(slices) or 1.0,
        echo_spacing=round(float(np.mean(np.diff(times))), 9),
        echo_time=round(float(times[np.argmin(np.abs(first.lines))]), 6),
        repetition_time=round(float(np.median(np.diff(starts))) if len(starts) > 1 else float(repetition), 6),
        spin_echo=excitation.is_refocused,
        steps=steps,
        noise=next((own for each, own in owned if not each.pulse), None),
    )
