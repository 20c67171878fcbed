"""Following a Pulseq file through time: where in k-space each ADC block lies, and after which pulses."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pypulseq as pp

from psfprep.acquisition.raw.seqfile import REMEDY, Definitions, read_sequence, refusing_damage
from psfprep.errors import BadData, blame
from psfprep.files import limits
from psfprep.numerics.arrays import Array

LEAST_REFOCUSING = 135  # degrees; format 1.4 does not say what a pulse is for
IN_BAND = 0.4  # of a pulse's spectrum at its peak
SPECTRUM_PADDING = 8
LARGEST = 1e9  # of any k in 1/m, time in seconds or offset in mm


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
class Timeline:
    path: Path
    excitations: list[Excitation]  # those that have readouts
    definitions: Definitions
    duration: float
    signatures: frozenset[str]

    @property
    def readouts(self) -> list[Readout]:
        return [readout for each in self.excitations for readout in each.readouts]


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
        figures = [*self.before, *self.whole, self.event, duration, self.pulse.offset if self.pulse else 0]
        is_sampled = self.sweep is None or (self.dwell > 0 and np.abs(self.sweep).max() < LARGEST)
        if not (np.abs(figures).max() < LARGEST and duration >= 0 and is_sampled):
            raise BadData("one of its blocks has an impossible time or amplitude", REMEDY)


def _excitations(sequence: Any) -> Iterator[Excitation]:
    effects: dict[Hashable, _Effect] = {}
    current = Excitation(None, 0.0, [])
    k = np.zeros(3)
    now = in_phase = 0.0
    samples = 0
    timings = {number: tuple(adc[:3]) for number, adc in sequence.adc_library.data.items()}  # without their phases
    for number, events in sequence.block_events.items():
        duration = sequence.block_durations[number]
        key = events[1:5].tobytes(), timings[events[5]] if events[5] else (), duration  # without its labels
        if (effect := effects.get(key)) is None:
            effect = effects[key] = _Effect(sequence.get_block(number), duration)
            samples += 0 if effect.sweep is None else effect.sweep.shape[1]
            limits.check(samples, limits.SEQUENCE_SAMPLES, "samples in readouts that differ", None)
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


def read_timeline(path: Path) -> Timeline:
    file = read_sequence(path)
    with blame(path), refusing_damage(path):
        excitations = [each for each in _excitations(file.sequence) if each.readouts]
    return Timeline(path, excitations, file.definitions, sum(file.sequence.block_durations.values()), file.signatures)
