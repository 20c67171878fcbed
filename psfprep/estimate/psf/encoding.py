"""Checking a PSF scan's stated encoding against its data, and finding the encoding's sign."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from psfprep.errors import BadData
from psfprep.model.readout import Readout
from psfprep.model.steps import StepPattern
from psfprep.numerics.arrays import Array, bright_level, phasor

LEAST_COHERENCE = 0.2
SLOPE_RANGE = (0.6, 1.6)  # of the measured to the stated phase ramp; distortion itself moves it from 1
LEAST_FITTING = 0.6  # of the neighbouring steps, by their signal, must have a slope in that range
ENOUGH_VALUES = 500_000  # of one slab, to find the sign from
SKIPPED = 0.8  # of the power at the other end of k-space, under which there is only noise
LEAST_KEPT_STEPS = 6
BRIGHT = 0.4  # of tissue's intensity
# A jump between neighbouring columns, and the share of the object that may have one.
WIDE_JUMP, WIDE_TORN = 1 / 8, 0.05  # of the lines, where the steps are all but unambiguous
REPLICA_JUMP, REPLICA_TORN = 0.7, 0.001  # of the period, where they are not
# The whole object's shift, in voxels and in Hz, beyond which the centre is doubted, or taken to be wrong.
DOUBTFUL_VOXELS, DOUBTFUL_HZ = 0.75, 15
WRONG_SHARE, WRONG_HZ = 1 / 8, 100  # the first as a share of the lines


def nominal_phase_remover(pattern: StepPattern, sign: int, centre: float, factors: Array) -> Callable[[Array], Array]:
    """For a signal (X, N, L): times `factors` (L,), less the phase that each step would give an undistorted image."""
    lines = pattern.lines
    turn = factors * phasor(-2 * np.pi * (np.outer(np.arange(lines) - centre, pattern.distinct) / lines % 1))
    turn = (turn if sign > 0 else turn.conj()).astype(np.complex64)

    def remove(signal: Array) -> Array:
        result = np.array(signal, np.complex64, order="C")
        result *= turn
        return result if sign > 0 else np.conjugate(result, out=result)

    return remove


def find_sign(slabs: Iterable[Array], pattern: StepPattern) -> int:
    """+1 if the phase of a step rises with the index, from slabs (X, N, L) in the order of the distinct steps."""
    gaps = np.diff(pattern.distinct)
    lines = pattern.lines
    pairs = np.flatnonzero(gaps == gaps.min())
    slopes = np.zeros(pairs.size, complex)
    energy = 0.0
    for slab in slabs:
        slab = slab[:: slab.size // ENOUGH_VALUES + 1].astype(np.complex128)
        between_steps = slab[..., pairs + 1] * slab[..., pairs].conj()
        along = between_steps[:, 1:] * between_steps[:, :-1].conj()  # the shots' own phases cancel here
        slopes += np.sum(along / (np.sqrt(np.abs(along)) + 1e-30), (0, 1))
        energy += np.sum(np.abs(slab[..., pairs]) ** 2)
    slope = slopes.sum()
    measured = np.angle(slope) * lines / (2 * np.pi)
    ratios = np.sign(measured) * np.angle(slopes) * lines / (2 * np.pi) / gaps.min()
    fitting = np.abs(slopes[(ratios > SLOPE_RANGE[0]) & (ratios < SLOPE_RANGE[1])]).sum()
    if not energy or abs(slope) < LEAST_COHERENCE * energy or fitting < LEAST_FITTING * np.abs(slopes).sum():
        raise BadData(
            f"the phase does not follow PSFEncodingSteps: steps {gaps.min()} apart differ by {abs(measured):.1f} "
            "turns over "
            f"the field of view, with coherence {abs(slope) / (energy or 1):.2f}",
            "List one step a volume, in the volumes' order and in units of 1/FOV; check the axis of "
            "PhaseEncodingDirection, and that coil combination kept the phase.",
        )
    return 1 if measured > 0 else -1


def frequencies_of(image: Array) -> Array:
    """(N,) in cycles a voxel from the centre of the k-space of `image` (X, N), which may lie half way along."""
    plain = np.fft.fftfreq(image.shape[1])
    alternates = np.vdot(image[:, 1:], image[:, :-1]).real < 0
    return plain % 1 - 0.5 if alternates else plain


def with_echo_range(pattern: StepPattern, plainest: Array, partial_fourier: float) -> StepPattern:
    """A step moves the echo to the line of its number, and the `plainest` image (X, N) shows which were skipped."""
    edge = (partial_fourier - 0.5) * pattern.lines
    numbers = frequencies_of(plainest) * pattern.lines
    power = np.sum(np.abs(np.fft.fft(plainest, axis=1)) ** 2, 0)
    low, high = (power[(side * numbers > edge) & (np.abs(numbers) < pattern.lines / 2)].sum() for side in (-1, 1))
    echo_range = (-edge if low < SKIPPED * high else -np.inf, edge if high < SKIPPED * low else np.inf)
    keeps_enough = np.sum((pattern.distinct > echo_range[0]) & (pattern.distinct < echo_range[1])) >= LEAST_KEPT_STEPS
    return replace(pattern, echo_range=echo_range) if keeps_enough else pattern


def check_resolved(shift: Array, image: Array, pattern: StepPattern) -> None:
    """Refuse a pattern whose ambiguity tears shift(y) (slices, X, N) apart between neighbouring columns."""
    if pattern.period >= pattern.lines / 2:
        limit = WIDE_JUMP * pattern.lines
        allowed = WIDE_TORN
    else:
        limit = REPLICA_JUMP * pattern.period
        allowed = REPLICA_TORN
    bright = image > BRIGHT * bright_level(image)
    torn = (np.abs(np.diff(shift, axis=1)) > limit)[bright[:, 1:] & bright[:, :-1]]
    if torn.size and torn.mean() > allowed:
        raise BadData(
            f"these PSFEncodingSteps ({pattern.name}) cannot resolve the shifts present: they tell shifts apart only "
            "within "
            f"±{pattern.period / 2:.1f} voxels, and {torn.mean():.1%} of the object jumps from one replica to another",
            "Check the steps' order and PSFEncodingCenter, or acquire a few closely spaced central steps as well "
            "(such as ±2 and ±4).",
        )


def check_centre(shifts: Array, readout: Readout) -> list[str]:
    """A wrong centre adds a constant to the object's `shifts` (voxels), whose median the scanner tunes to zero."""
    median = float(np.median(shifts))
    cause = f"the whole object is shifted by {median:+.1f} voxels ({median / readout.voxels_per_hz:+.0f} Hz)"
    if abs(median) > WRONG_SHARE * readout.lines and abs(median / readout.voxels_per_hz) > WRONG_HZ:
        remedy = "Give the index whose phase no step changes, usually N // 2."
        raise BadData(cause + ", so PSFEncodingCenter is wrong", remedy)
    if abs(median) > DOUBTFUL_VOXELS and abs(median / readout.voxels_per_hz) > DOUBTFUL_HZ:
        return [cause + ". Check PSFEncodingCenter: a wrong one moves every corrected image by its error."]
    return []
