"""The events of one shot, and its timing. The sequence's x is the readout, y phase encoding and z the slice.

    [fat saturation]  excitation  [refocusing]  navigators  step  wait  echo train  spoiler

The navigators come before the step, so that all shots' are alike. The step's block is as long in the EPI as in the PSF
scan, so that both have one timing.
"""

import math
from collections.abc import Hashable, Iterator
from copy import copy
from typing import Any, NamedTuple

import pypulseq as pp

from psfprep.acquisition.sequence.lobe import HZ_PER_TESLA, MICRO, Limits, Lobe, ceil_to
from psfprep.acquisition.sequence.protocol import Protocol
from psfprep.errors import UsageError
from psfprep.options.offering import impossible

FAT_PPM = -3.45
FAT_FLIP, FAT_CYCLES, LONGEST_FAT_PULSE = 110, 3.4, 0.03  # degrees; of fat against water during the pulse; seconds
EXCITATION, REFOCUSING = 0.003, 0.006  # seconds, unless a thin slice takes longer
TIME_BANDWIDTH = 4
SPOILING, CRUSHING = 4, 2  # turns across a slice
USUAL_REPETITION_TIME = 2.0


class Block(NamedTuple):
    key: Hashable  # blocks with one key are the same
    events: tuple[Any, ...]
    labels: tuple[tuple[str, int], ...] = ()


class Shot(NamedTuple):
    slice: int
    repetition: int = 0
    step: int = 0
    calibration: int | None = None  # which of the interleaved calibration shots it is
    recorded: bool = True


def system_of(protocol: Protocol) -> Any:
    return pp.Opts(
        max_grad=protocol.max_gradient,
        grad_unit="mT/m",
        max_slew=protocol.max_slew,
        slew_unit="T/m/s",
        grad_raster_time=protocol.gradient_raster * MICRO,
        block_duration_raster=protocol.gradient_raster * MICRO,
        rf_raster_time=protocol.rf_raster * MICRO,
        adc_raster_time=protocol.adc_raster * MICRO,
        rf_dead_time=protocol.rf_dead_time * MICRO,
        rf_ringdown_time=protocol.rf_ringdown * MICRO,
        adc_dead_time=protocol.adc_dead_time * MICRO,
        B0=protocol.tesla,
    )


class _Pulse(NamedTuple):
    rf: Any
    gradient: Any
    duration: float  # of its block
    centre: float


class Shots:
    """Makes the blocks of any shot of a protocol."""

    def __init__(self, protocol: Protocol, lobe: Lobe) -> None:
        self.protocol = protocol
        self.lobe = lobe
        self.system = system_of(protocol)
        self.limits = Limits.of(protocol)
        self.centre_label = protocol.line_count // 2 - 1
        self.per_line = 1e3 / protocol.line_fov  # 1/m
        per_slice = 1e3 / protocol.thickness
        self.excitation = self._selective(protocol.flip_angle, EXCITATION, "excitation")
        self.refocusing = self._selective(180, REFOCUSING, "refocusing")
        self.spoiler = self._trapezoid("z", SPOILING * per_slice)
        self.crusher = CRUSHING * per_slice
        selection = self.excitation.gradient
        self.rephaser = -selection.amplitude * (selection.flat_time + selection.fall_time) / 2
        self.fat = self._fat_saturation() if protocol.saturates_fat else None
        steps = (0, *protocol.psf_steps)
        offsets = (0, protocol.acceleration - 1)
        widest = max(abs(protocol.train(offset)[0] + step) for step in steps for offset in offsets)
        self.step_shape = self.limits.shortest(widest * self.per_line)
        self.lobes = {
            sign: pp.make_trapezoid(
                "x",
                amplitude=sign * lobe.amplitude,
                rise_time=lobe.ramp,
                flat_time=lobe.flat,
                system=self.system,
            )
            for sign in (1, -1)
        }
        self.adc = pp.make_adc(lobe.samples, delay=lobe.adc_delay, dwell=lobe.dwell, system=self.system)
        self.blips = {each: self._blips(*each) for each in ((0, 1), (1, 0), (1, 1))}
        together = self.limits.shared(2)
        across = self.crusher if protocol.spin_echo else self.rephaser
        self.prephaser = self._trapezoid("x", -lobe.area / 2, together.shortest(lobe.area / 2))
        self.before_navigators = self._trapezoid("z", across, together.shortest(across))
        self.before_refocusing = self._trapezoid("z", self.rephaser + self.crusher)
        self._set_times()

    def _trapezoid(self, channel: str, area: float, shape: tuple[float, float] | None = None) -> Any:
        ramp, flat = shape or self.limits.shortest(area)
        amplitude = area / (ramp + flat)
        return pp.make_trapezoid(channel, amplitude=amplitude, rise_time=ramp, flat_time=flat, system=self.system)

    def _selective(self, degrees: float, seconds: float, use: str) -> _Pulse:
        raster = self.limits.raster
        area = TIME_BANDWIDTH * 1e3 / self.protocol.thickness
        seconds = ceil_to(max(seconds, area / self.limits.gradient), 2 * raster)
        ramp = ceil_to(area / seconds / self.limits.slew, raster)
        delay = max(ceil_to(self.system.rf_dead_time, raster), ramp)
        rf = pp.make_sinc_pulse(
            math.radians(degrees),
            apodization=0.5,
            delay=delay,
            duration=seconds,
            time_bw_product=TIME_BANDWIDTH,
            phase_offset=math.pi / 2 * (use == "refocusing"),
            system=self.system,
            use=use,
        )
        gradient = pp.make_trapezoid(
            "z",
            amplitude=area / seconds,
            rise_time=ramp,
            flat_time=seconds,
            delay=round(delay - ramp, 12),
            system=self.system,
        )
        tail = max(ceil_to(self.system.rf_ringdown_time, raster), ramp)
        return _Pulse(rf, gradient, delay + seconds + tail, delay + seconds / 2)

    def _fat_saturation(self) -> _Pulse:
        assert self.protocol.tesla
        hertz = FAT_PPM * MICRO * HZ_PER_TESLA * self.protocol.tesla
        seconds = ceil_to(FAT_CYCLES / abs(hertz), 2 * self.limits.raster)
        if seconds > LONGEST_FAT_PULSE:
            cause = f"fat saturation would take {1000.0 * seconds:.0f} ms at this field"
            raise UsageError(cause, "Give --no-fat-saturation.")
        delay = ceil_to(self.system.rf_dead_time, self.limits.raster)
        rf = pp.make_gauss_pulse(
            math.radians(FAT_FLIP),
            bandwidth=abs(hertz),
            delay=delay,
            duration=seconds,
            freq_offset=hertz,
            system=self.system,
            use="saturation",
        )
        return _Pulse(rf, None, delay + seconds + ceil_to(self.system.rf_ringdown_time, self.limits.raster), 0)

    def _blips(self, ends_one: int, starts_one: int) -> Any:
        """The y gradient under a lobe: the second half of one blip, and the first half of the next."""
        spacing, ramp = self.lobe.spacing, self.lobe.blip_ramp
        peak = self.protocol.polarity * self.protocol.acceleration * self.per_line / ramp
        times = [0, ramp, round(spacing - ramp, 12), spacing]
        amplitudes = [peak * ends_one, 0, 0, peak * starts_one]
        return pp.make_extended_trapezoid("y", amplitudes=amplitudes, times=times, system=self.system)

    def _set_times(self) -> None:
        """The echo time is that of the middle of line 0."""
        protocol, spacing, raster = self.protocol, self.lobe.spacing, self.limits.raster
        train = protocol.train()
        to_centre = (
            pp.calc_duration(self.prephaser, self.before_navigators)
            + protocol.navigators * spacing
            + 2 * self.step_shape[0]
            + self.step_shape[1]
            + (train.index(0) + 0.5) * spacing
        )
        after_excitation = self.excitation.duration - self.excitation.centre
        halves = [after_excitation + to_centre]
        if protocol.spin_echo:
            first = after_excitation + pp.calc_duration(self.before_refocusing) + self.refocusing.centre
            halves = [first, self.refocusing.duration - self.refocusing.centre + to_centre]
        shortest = len(halves) * max(halves)
        if protocol.echo_time and protocol.echo_time < shortest - raster / 2:
            cause = "echo_time"
            raise impossible(cause, protocol.echo_time, "the readout does not fit before it", ceil_to(shortest, 1e-05))
        each = (protocol.echo_time or shortest) / len(halves)
        self.waits = [round(max(round((each - half) / raster), 0) * raster, 12) for half in halves]
        self.echo_time = sum(halves) + sum(self.waits)

        busy = self.excitation.centre + self.echo_time + (len(train) - train.index(0) - 0.5) * spacing
        busy += pp.calc_duration(self.spoiler) + (self.fat.duration + pp.calc_duration(self.spoiler) if self.fat else 0)
        slot = ceil_to(busy + spacing, raster)  # with room for the calibration shots' delay
        wanted = protocol.repetition_time
        if wanted and wanted < protocol.slices * slot - 1e-9:
            why = f"{protocol.slices} slices do not fit into it"
            raise impossible("repetition_time", wanted, why, ceil_to(protocol.slices * slot, 1e-3))
        slot = max(slot, round((wanted or USUAL_REPETITION_TIME) / protocol.slices / raster) * raster)
        self.rest = slot - busy
        self.repetition_time = round(protocol.slices * slot, 9)

    def _delay(self, seconds: float) -> Any:
        return pp.make_delay(round(round(seconds / self.limits.raster) * self.limits.raster, 12))

    def _wait(self, seconds: float) -> Iterator[Block]:
        if seconds > self.limits.raster / 2:
            delay = self._delay(seconds)
            yield Block(("wait", delay.delay), (delay,))

    def slice_position(self, number: int) -> float:
        """Metres along z."""
        protocol = self.protocol
        return (number - (protocol.slices - 1) / 2) * (protocol.thickness + protocol.gap) / 1e3

    def _at_slice(self, pulse: _Pulse, number: int) -> Block:
        rf = copy(pulse.rf)
        rf.freq_offset = pulse.gradient.amplitude * self.slice_position(number)
        # The offset runs from the pulse's start, and must add no phase at its centre.
        rf.phase_offset = (rf.phase_offset - math.tau * rf.freq_offset * (pulse.centre - rf.delay)) % math.tau
        return Block((rf.use, number), (rf, pulse.gradient, self._delay(pulse.duration)))

    def _line(self, sign: int, line: int, recorded: bool, blips: tuple[int, int] | None = None) -> Block:
        events = (self.lobes[sign], *([self.blips[blips]] if blips else []), *([self.adc] if recorded else []))
        # For images on a Siemens console, whose read and phase directions run against the sequence's x and y.
        counted = min(max(self.centre_label - line, 0), self.protocol.line_count - 1)
        labels = (("LIN", counted), ("NAV", int(blips is None)), ("REV", int(sign > 0)), ("SEG", int(sign < 0)))
        return Block(("line", sign, blips, recorded), events, labels if recorded else ())

    def blocks(self, shot: Shot) -> Iterator[Block]:
        protocol = self.protocol
        if self.fat:
            yield Block("fat", (self.fat.rf, self._delay(self.fat.duration)))
            yield Block("spoiler", (self.spoiler,))
        labels = (("SLC", shot.slice), ("REP", shot.repetition), ("REF", int(shot.calibration is not None)))
        yield self._at_slice(self.excitation, shot.slice)._replace(labels=labels)
        if protocol.spin_echo:
            yield Block("crusher", (self.before_refocusing,))
            yield from self._wait(self.waits[0])
            yield self._at_slice(self.refocusing, shot.slice)
        yield Block("prephaser", (self.prephaser, self.before_navigators))
        for number in range(protocol.navigators):
            yield self._line((-1) ** number, 0, shot.recorded)

        train = protocol.train(shot.calibration or 0)
        area = (train[0] + shot.step) * self.per_line
        step = [self._trapezoid("y", area, self.step_shape)] if area else []
        yield Block(("step", area), (*step, self._delay(2 * self.step_shape[0] + self.step_shape[1])))
        # Each calibration shot starts a little later, so that time runs evenly through their interleaved lines.
        later = self._delay(self.lobe.spacing * (shot.calibration or 0) / protocol.acceleration).delay
        yield from self._wait(self.waits[-1] + later)
        for number, line in enumerate(train):
            sign = (-1) ** (protocol.navigators + number)
            yield self._line(sign, line, shot.recorded, (int(number > 0), int(number < len(train) - 1)))
        yield Block("spoiler", (self.spoiler,))
        yield from self._wait(self.rest - later)
