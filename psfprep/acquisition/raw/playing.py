"""Following a Pulseq file through time: where in k-space each ADC block lies, and after which pulses."""

import hashlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pypulseq as pp

from psfprep.errors import BadData
from psfprep.files import limits
from psfprep.files.text import read_bytes
from psfprep.numerics.arrays import Array

DAMAGE = (ValueError, RuntimeError, KeyError, IndexError, TypeError, AttributeError, UnboundLocalError, AssertionError)
LEAST_REFOCUSING = 135  # degrees; format 1.4 does not say what a pulse is for
IN_BAND = 0.4  # of a pulse's spectrum at its peak
SPECTRUM_PADDING = 8


class Pulse(NamedTuple):
    refocuses: bool
    offset: float  # mm along z
    bands: int  # the slices that it excites at once


class Readout(NamedTuple):
    k: Array  # (3,) in 1/m, at the middle of the ADC
    sweep: Array  # (3, samples): each sample's k, from there
    dwell: float
    time: float  # seconds from the start of the scan, at the middle of the ADC
    dephased: float  # seconds since the excitation, or since the spin echo; negative before that


@dataclass
class Excitation:
    """A pulse with the readouts that follow it. Those before any pulse have one of None."""

    pulse: Pulse | None
    time: float
    readouts: list[Readout]
    is_refocused: bool = False


@dataclass(frozen=True)
class Played:
    excitations: list[Excitation]  # those that have readouts
    definitions: dict[str, Any]
    duration: float
    signature: str


def _corners(gradient: Any) -> tuple[Array, Array]:
    """Times and amplitudes, between which a gradient is linear."""
    if gradient.type == "trap":
        times = np.cumsum([gradient.delay, gradient.rise_time, gradient.flat_time, gradient.fall_time])
        return times, gradient.amplitude * np.array([0, 1, 1, 0])
    times, values = gradient.delay + gradient.tt, gradient.waveform
    if gradient.tt[0] > 0:  # sampled at the middles of the raster
        times = np.concatenate([[gradient.delay], times, [times[-1] + gradient.tt[0]]])
        values = np.concatenate([[gradient.first], values, [gradient.last]])
    return times, values


def _moments(block: Any, at: Array) -> Array:
    """(3, T) in 1/m: the gradients' integrals from the block's start."""
    result = np.zeros((3, at.size))
    for axis, gradient in enumerate((block.gx, block.gy, block.gz)):
        if gradient is not None:
            times, values = _corners(gradient)
            areas = np.append(0, np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2))
            within = np.clip(at, times[0], times[-1])
            last = np.searchsorted(times, within, "right") - 1
            result[axis] = areas[last] + (within - times[last]) * (values[last] + np.interp(within, times, values)) / 2
    return result


def _pulse(block: Any, centre: float) -> Pulse:
    rf = block.rf
    degrees = 360 * abs(np.trapezoid(rf.signal, rf.t))
    refocuses = rf.use == "refocusing" or (rf.use == "undefined" and degrees > LEAST_REFOCUSING)
    selection = float(np.interp(centre, *_corners(block.gz), left=0, right=0)) if block.gz is not None else 0.0
    spectrum = np.fft.fftshift(np.abs(np.fft.fft(rf.signal, SPECTRUM_PADDING * rf.signal.size)))
    bands = int(np.sum(np.diff((spectrum > IN_BAND * spectrum.max()).astype(int)) > 0))
    return Pulse(refocuses, 1e3 * rf.freq_offset / selection if selection else 0.0, bands if selection else 1)


class _Effect:
    """What one kind of block does, worked out once. Its event is the middle of its pulse or of its ADC."""

    def __init__(self, block: Any, duration: float) -> None:
        self.pulse = self.sweep = None
        self.event = self.dwell = 0.0
        if block.rf is not None:
            self.event = block.rf.delay + pp.calc_rf_center(block.rf)[0]
            self.pulse = _pulse(block, self.event)
        elif block.adc is not None:
            count, self.dwell = int(block.adc.num_samples), block.adc.dwell
            self.event = block.adc.delay + count * self.dwell / 2
            self.sweep = _moments(block, block.adc.delay + (np.arange(count) + 0.5) * self.dwell)
        self.before, self.whole = _moments(block, np.array([self.event, duration])).T
        if self.sweep is not None:
            self.sweep -= self.before[:, None]


def _excitations(sequence: Any) -> Iterator[Excitation]:
    effects: dict[tuple[bytes, float], _Effect] = {}
    current = Excitation(None, 0.0, [])
    k = np.zeros(3)
    now = in_phase = 0.0
    for number, events in sequence.block_events.items():
        duration = sequence.block_durations[number]
        key = events[1:6].tobytes(), duration  # without its labels
        if (effect := effects.get(key)) is None:
            effect = effects[key] = _Effect(sequence.get_block(number), duration)
        time = now + effect.event
        if effect.pulse and effect.pulse.refocuses and current.pulse and not current.readouts:
            k = -k - 2 * effect.before
            in_phase = 2 * time - in_phase
            current.is_refocused = True
        elif effect.pulse:
            yield current
            current = Excitation(effect.pulse, time, [])
            k, in_phase = -effect.before, time
        elif effect.sweep is not None:
            current.readouts.append(Readout(k + effect.before, effect.sweep, effect.dwell, time, time - in_phase))
        k = k + effect.whole
        now += duration
    yield current


def play(path: Path) -> Played:
    content = read_bytes(path, limits.SEQUENCE_BYTES)
    remedy = "Give the .seq file that the scanner played, whole."
    if b"[BLOCKS]" not in content or b"[ADC]" not in content or b"[SHAPES]" not in content:
        raise BadData("it is cut off, or no Pulseq file", remedy, path)
    sequence = pp.Sequence(use_block_cache=False)
    try:
        with warnings.catch_warnings(action="ignore"):
            sequence.read(str(path), remove_duplicates=False)
            excitations = [each for each in _excitations(sequence) if each.readouts]
    except DAMAGE as error:
        raise BadData(f"it cannot be read as a Pulseq file ({str(error)[:200]})", remedy, path) from error
    signature = hashlib.md5(content.partition(b"\n[SIGNATURE]")[0], usedforsecurity=False).hexdigest()
    return Played(excitations, sequence.definitions, sum(sequence.block_durations.values()), signature)
