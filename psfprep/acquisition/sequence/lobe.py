"""One lobe of the readout gradient with its ADC and its blip, as fast as the scanner's limits allow. Units are SI.

On oblique slices one coil may carry all of the sequence's axes, so it is their vector sum that keeps within the limits.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from psfprep.acquisition.sequence.protocol import Protocol
from psfprep.options.offering import impossible

HZ_PER_TESLA = 42.576e6
MICRO = 1e-6
OVERSAMPLING = 2
SAMPLE_MULTIPLE, EXTRA_SAMPLES = 4, 40  # Siemens takes only such counts; a few more are tried, to fill the window
LONGEST_SPACING = 0.01
BLIP_SLEWS = (0.7, 0.5, 0.35, 0.25)  # shares of the limit that a blip may take; the readout gets what they leave
MARGIN = 0.999  # of each limit, since the files round amplitudes


def ceil_to(value: float, raster: float) -> float:
    return round(math.ceil(value / raster - 1e-6) * raster, 12)


@dataclass(frozen=True)
class Limits:
    gradient: float  # Hz/m
    slew: float  # Hz/m/s
    raster: float

    @classmethod
    def of(cls, protocol: Protocol) -> "Limits":
        per_tesla = HZ_PER_TESLA * MARGIN
        return cls(
            protocol.max_gradient / 1e3 * per_tesla, protocol.max_slew * per_tesla, protocol.gradient_raster * MICRO
        )

    def shared(self, axes: int) -> "Limits":
        """For each of so many axes that play at once."""
        return replace(self, gradient=self.gradient / math.sqrt(axes), slew=self.slew / math.sqrt(axes))

    def shortest(self, area: float) -> tuple[float, float]:
        """The ramp and the flat top of a trapezoid with this area (1/m)."""
        ramp = max(ceil_to(min(math.sqrt(abs(area) / self.slew), self.gradient / self.slew), self.raster), self.raster)
        return ramp, max(ceil_to(abs(area) / min(self.gradient, self.slew * ramp) - ramp, self.raster), 0)


@dataclass(frozen=True)
class Lobe:
    spacing: float  # its whole duration
    ramp: float
    amplitude: float  # Hz/m
    samples: int
    dwell: float
    blip_ramp: float  # half of a blip lies in this lobe, and half in the next

    @property
    def adc_delay(self) -> float:
        return round((self.spacing - self.samples * self.dwell) / 2, 9)

    @property
    def flat(self) -> float:
        return round(self.spacing - 2 * self.ramp, 12)

    @property
    def area(self) -> float:
        return self.amplitude * (self.spacing - self.ramp)


def _adc(protocol: Protocol, spacing: float, window: float) -> tuple[int, float] | None:
    """The samples and dwell that fill most of a `window` in the lobe's very middle."""
    raster, delay_raster = protocol.adc_raster * MICRO, protocol.rf_raster * MICRO
    least = math.ceil(OVERSAMPLING * protocol.matrix / SAMPLE_MULTIPLE) * SAMPLE_MULTIPLE
    fitting = []
    for samples in range(least, least + EXTRA_SAMPLES + 1, SAMPLE_MULTIPLE):
        dwell = math.floor(window / samples / raster + 1e-6) * raster
        delays = (spacing - samples * dwell) / 2 / delay_raster
        if dwell and abs(delays - round(delays)) < 1e-6:
            fitting.append((samples, round(dwell, 12)))
    return max(fitting, key=lambda each: round(each[0] * each[1] / raster), default=None)


def _blip_ramps(blip: float, limits: Limits) -> set[float]:
    """For a `blip` of this area (1/m)."""
    times = (max(math.sqrt(blip / (share * limits.slew)), blip / limits.gradient) for share in BLIP_SLEWS)
    return {ceil_to(seconds, limits.raster) for seconds in times}


def _lobes(protocol: Protocol, spacing: float) -> Iterator[Lobe]:
    """For each length of the blip, the one with the shortest ramps, if there is one."""
    limits = Limits.of(protocol)
    blip = protocol.acceleration / protocol.line_fov * 1e3
    width = protocol.matrix / protocol.fov * 1e3  # of k-space
    for blip_ramp in sorted(_blip_ramps(blip, limits)):
        unsampled = max(blip_ramp, protocol.adc_dead_time * MICRO)
        slew = math.sqrt(limits.slew**2 - (blip / blip_ramp**2) ** 2)
        if width > min(limits.gradient * (spacing - 2 * unsampled), slew * spacing**2 / 4):
            continue
        for ramp in (count * limits.raster for count in range(1, math.floor(spacing / 2 / limits.raster + 1e-6) + 1)):
            window = spacing - 2 * (unsampled if protocol.ramp_sampling else max(unsampled, ramp))
            if window <= 0 or not (adc := _adc(protocol, spacing, window)):
                continue
            cut = (spacing - adc[0] * adc[1]) / 2
            sampled = spacing - ramp - cut**2 / ramp if cut < ramp else spacing - 2 * cut  # the area at unit amplitude
            amplitude = width / sampled
            blip_left = blip / blip_ramp * max(1 - ramp / blip_ramp, 0)  # when the readout has reached its flat top
            if math.hypot(amplitude, blip_left) <= limits.gradient and amplitude <= slew * ramp:
                yield Lobe(spacing, round(ramp, 12), amplitude, *adc, blip_ramp)
                break


def _lobe(protocol: Protocol, spacing: float) -> Lobe | None:
    """The one with the weakest gradient."""
    return min(_lobes(protocol, spacing), key=lambda lobe: lobe.amplitude, default=None)


def design_lobe(protocol: Protocol, forbidden: tuple[tuple[float, float], ...] = ()) -> Lobe:
    """`forbidden` are the bands (Hz) in which the gradient coil resonates."""
    raster = protocol.gradient_raster * MICRO
    wanted = protocol.echo_spacing or 0.0
    spacings = [round(count * raster, 12) for count in range(2, round(LONGEST_SPACING / raster) + 1)]
    spacings.sort(key=lambda spacing: abs(spacing - wanted))

    def resonates(spacing: float) -> bool:
        return any(low <= 1 / (2 * spacing) <= high for low, high in forbidden)

    lobe = next(filter(None, (_lobe(protocol, each) for each in spacings if not resonates(each))), None)
    if lobe is None:
        why = "no readout of under 10 ms reaches that resolution"
        raise impossible("matrix", protocol.matrix, why, protocol.matrix // 4 * 2)
    if wanted and lobe.spacing != spacings[0]:
        why = (
            "the gradient coil resonates at it" if resonates(spacings[0]) else "--max-gradient and --max-slew forbid it"
        )
        raise impossible("echo_spacing", wanted, why, lobe.spacing)
    return lobe
