"""The units in which vendors store phase."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psfprep.errors import BadData, message
from psfprep.model.distortion import LEAST_PHASE_FILLED
from psfprep.numerics.arrays import TURN, Array, phasor

SIEMENS = 4096  # half a turn in its signed integers, and a whole one in the unsigned
RADIANS = ("rad", "radian", "radians")
DEGREES = ("deg", "degree", "degrees")
ARBITRARY = ("arbitrary", "a.u.")
TURNS_PER_SECOND = {"hz": 1, "rad/s": 1 / TURN}  # units that a phase difference may be in already
# As shares of a range: how far values may pass its ends, and how far short of them they may stop.
OVERSHOOT, SHORTFALL = 0.002, 0.02
WRAP, WRAPPING = 0.7, 0.01  # a jump as a share of the range, and the share of neighbours with one: 9% in noise
MOST_UNWRAPPED = 150  # radians
MOST_HERTZ = 1024  # whole numbers that stay under this could as well be a field in Hz
OFF_CENTRE = 0.375 * TURN  # an object's mean phase difference that no scanner's tuning leaves
UNDECIDED = 0.3  # coherence of the object's phase along the real axis, under which its zero is in doubt
NEGATIVE_SHARE = 0.05  # of a magnitude's voxels, and of its range
EVEN_MEDIAN = 0.3  # of the maximum
TO_RADIANS = 'Convert it to radians and set Units to "rad".'
Scaling = tuple[float, float]  # a NIfTI header's slope and intercept


class Turn(NamedTuple):
    """A range of stored values that is one whole turn."""

    low: float
    high: float
    zero: float = 0.0


TURNS = (
    Turn(-np.pi, np.pi),
    Turn(0, TURN),
    Turn(-180, 180),
    Turn(0, 360),
    Turn(-SIEMENS / 2, SIEMENS / 2),
    Turn(-1000 * np.pi, 1000 * np.pi),
    Turn(-SIEMENS, SIEMENS),
    Turn(0, SIEMENS, SIEMENS / 2),
    Turn(-(2**15), 2**15),
    Turn(0, 2**16, 2**15),
)


def _wraps(values: Array) -> bool:
    first, second = values[:-1], values[1:]
    unmasked = (first != 0) & (second != 0) & (first != values.flat[0]) & (second != values.flat[0])
    jumps = np.abs(first - second) > WRAP * (float(values.max()) - float(values.min()))
    return bool(np.sum(jumps & unmasked) > WRAPPING * np.sum(unmasked))


class Extent(NamedTuple):
    """What stored phase values show of their unit. Noise and wraps fill the whole range."""

    low: float
    high: float
    step: int  # 2 if all are even, 1 if all are whole, else 0
    typical: float  # of those above zero
    wraps: bool = False  # whether neighbours jump from one end of the range to the other

    @classmethod
    def of(cls, values: Array, earlier: "Extent | None" = None) -> "Extent":
        step = next((step for step in (2, 1) if np.array_equal(values, step * np.round(values / step))), 0)
        sample = values.ravel("K")[::7]
        own = cls(
            float(values.min()),
            float(values.max()),
            step,
            float(np.median(sample[sample > 0])) if sample.max() > 0 else 0,
            _wraps(values),
        )
        if earlier is None:
            return own
        ends = min(own.low, earlier.low), max(own.high, earlier.high)
        return cls(*ends, min(step, earlier.step), earlier.typical, own.wraps or earlier.wraps)

    @property
    def reach(self) -> float:
        return max(-self.low, self.high)

    def filled(self, turns: tuple[Turn, ...] = TURNS) -> Turn | None:
        for turn in turns:
            gaps = np.array([self.low - turn.low, turn.high - self.high]) / (turn.high - turn.low)
            if np.all((gaps > -OVERSHOOT) & (gaps < SHORTFALL)):
                return turn
        return None

    @property
    def within_a_turn(self) -> bool:
        return self.reach <= TURN * (1 + SHORTFALL)

    @property
    def is_decisive(self) -> bool:
        return self.filled() is not None or (self.within_a_turn and not self.step)


@dataclass(frozen=True)
class PhaseScale:
    zero: float = 0.0
    radians: float = 1.0  # per stored unit
    warning: str = ""
    unsigned: bool = False  # the range starts at 0, and conventions differ on where its zero lies
    filled: float | None = None  # the share of a turn within which the values wrap, if they do

    def __call__(self, stored: Array) -> Array:
        return (stored - self.zero) * self.radians


def phase_scale(
    extent: Extent, units: str | None, path: Path, interval: float | None = None, scaling: Scaling = (1, 0)
) -> PhaseScale:
    """How an image's values turn into radians.

    `interval` is the seconds between the echoes of a phase difference, which a converter may have turned into Hz.
    `scaling` is the header's, which the values of the `extent` include.
    """
    scale = _unit(extent, units, path, interval, scaling)
    if not extent.wraps:
        return scale
    filled = min(round((extent.high - extent.low) * scale.radians / TURN, 3), 1)
    warning = (
        f"{path}: the phase wraps between {extent.low:g} and {extent.high:g}, which was read as only {filled:.0%} of a "
        f"turn. {TO_RADIANS}"
    )
    return replace(scale, filled=filled, warning=warning if filled < LEAST_PHASE_FILLED else scale.warning)


def least_filled(scales: Iterable[PhaseScale]) -> float | None:
    return min((scale.filled for scale in scales if scale.filled is not None), default=None)


def _unit(extent: Extent, units: str | None, path: Path, interval: float | None, scaling: Scaling) -> PhaseScale:
    named = (units or "").lower()
    if interval and named in TURNS_PER_SECOND:
        return PhaseScale(0, TURN * TURNS_PER_SECOND[named] * interval)
    if named and named not in (*RADIANS, *DEGREES, *ARBITRARY):
        remedy = 'Give "rad", or "arbitrary" for the scanner\'s integers.'
        raise BadData(f"Units is {units!r}, which is no unit of phase", remedy, path)
    turn = extent.filled()
    unsigned = extent.low >= 0
    if named in DEGREES:
        return PhaseScale(0, TURN / 360, unsigned=unsigned)
    if extent.within_a_turn:
        return PhaseScale(unsigned=unsigned)
    found = f"{path}: the phase runs from {extent.low:g} to {extent.high:g}"
    if interval and (scale := _as_frequency(extent, interval, turn)):
        return replace(scale, warning=f"{found}, {scale.warning}")
    if turn:
        warning = f"{found}, not in radians as Units says; it was read as one turn. Set Units to arbitrary."
        return PhaseScale(turn.zero, TURN / (turn.high - turn.low), warning if named in RADIANS else "", unsigned)
    if named in RADIANS and extent.reach < MOST_UNWRAPPED:
        return PhaseScale()
    if scale := _as_stored(extent, scaling):
        return replace(scale, warning=f"{found}, which fits no unit; {scale.warning}")
    could_be_hertz = interval and not named and extent.step < 2 and extent.reach < MOST_HERTZ
    if named not in RADIANS and extent.step and extent.reach <= SIEMENS and not could_be_hertz:
        zero, half = (SIEMENS // 2, SIEMENS // 2) if unsigned and extent.typical > SIEMENS / 4 else (0, SIEMENS)
        cause = f"{found}, which fills no known range; {zero - half} to {zero + half} was taken as one turn"
        return PhaseScale(zero, np.pi / half, f"{cause}. If that is wrong: {TO_RADIANS}")
    if_hertz = ' If it is a field already, set Units to "Hz".' if interval else ""
    cause = f"the phase runs from {extent.low:g} to {extent.high:g}, in unknown units"
    raise BadData(cause, TO_RADIANS + if_hertz, path)


def _as_stored(extent: Extent, scaling: Scaling) -> PhaseScale | None:
    """For values that fill a vendor's range as they are stored, to which a converter has added a meaningless scale."""
    slope, intercept = scaling
    stored = extent._replace(low=(extent.low - intercept) / slope, high=(extent.high - intercept) / slope)
    if slope < 0 or not (turn := stored.filled()):
        return None
    warning = f"as stored it runs from {stored.low:.0f} to {stored.high:.0f}, which was read as one turn."
    return PhaseScale(turn.zero * slope + intercept, TURN / (turn.high - turn.low) / slope, warning, turn.low >= 0)


def _as_frequency(extent: Extent, interval: float, known: Turn | None) -> PhaseScale | None:
    """For values that fill the very range in which this echo interval measures Hz or rad/s, and no vendor's range."""
    for units, turns in () if known else TURNS_PER_SECOND.items():
        period = 1 / (turns * interval)
        if extent.filled((Turn(-period / 2, period / 2), Turn(0, period))):
            name = units.replace("hz", "Hz")
            warning = f'which is one turn in {name} at these echo times; it was read as that. Set Units to "{name}".'
            return PhaseScale(0, TURN / period, warning, extent.low >= 0)
    return None


def settle_zero(scale: PhaseScale, stored: Array, weights: Array, path: Path, keep: bool = False) -> PhaseScale:
    """Of a phase difference, by the object's phase: the scanner tunes it to about zero, and not to half a turn.

    `weights` is large in the object. With `keep`, the vendor's convention is known, and only a doubt is raised.
    """
    mean = complex(np.sum(weights * phasor(scale(stored))) / max(float(weights.sum()), np.finfo(np.float32).tiny))
    warnings = [scale.warning] if scale.warning else []
    if scale.unsigned and not keep:
        if mean.real < 0:
            zero = (scale.zero + np.pi / scale.radians) % (TURN / scale.radians)
            scale = replace(scale, zero=round(zero, 6))
        if mean.real < UNDECIDED:
            cause = f"its zero was taken to lie at {scale.zero:g}, which brings the object nearest resonance"
            remedy = "If that is wrong, the run is displaced as a whole: store the phase from -pi to pi."
            warnings.append(message(cause, remedy, path))
    elif abs(mean) > UNDECIDED and abs(np.angle(mean)) > OFF_CENTRE:
        cause = "the object lies about half a turn off resonance, which displaces the run as a whole"
        warnings.append(message(cause, "Check that a phase of zero is stored as zero.", path))
    return replace(scale, warning=" ".join(warnings))


def check_not_swapped(magnitude: Array, phase: Array, magnitude_path: Path, phase_path: Path) -> None:
    """A magnitude is never broadly negative, and does not fill a phase's range evenly while the phase fails to."""
    negative = np.mean(magnitude < -NEGATIVE_SHARE * np.abs(magnitude).max()) > NEGATIVE_SHARE
    is_even = np.median(magnitude) > EVEN_MEDIAN * magnitude.max()
    even = phase.min() >= 0 and Extent.of(magnitude).filled() and is_even and not Extent.of(phase).filled()
    if negative or even:
        cause = f"this magnitude holds phase values: it seems swapped with {phase_path.name}"
        raise BadData(cause, "Exchange the two files' names.", magnitude_path)
