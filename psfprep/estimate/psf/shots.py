"""Each step of a PSF scan is a shot of its own, with its own phase and brightness. These are found from the scan.

`signal` is as in `psf_columns`. A phase that rises evenly with the step cannot be told from a shift of the whole
slice, so the shots' phases are taken to scatter about none, and the slices then to continue each other.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from psfprep.estimate.psf.columns import locate_peak
from psfprep.model.steps import StepPattern
from psfprep.numerics.arrays import TINY, Array, phasor, wrap
from psfprep.numerics.phasors import from_polar

LEAST_STEPS = 6  # with fewer, any phase is a shift
SAMPLED_COLUMNS = 24
ROUNDS, OFFSET_ROUNDS, SQUARINGS = 3, 8, 7
FAINT, WEAK_ERROR = 0.003, 0.6  # of the strongest, under which a phase is noise; and radians of its bias above that
FAR_OFF = 2  # deviations
WEAK = 0.125  # of the strongest step: a weaker one's phase counts less
COHERENCE_POWER = 4
BACKGROUND = 0.05  # of the slice's mean power: dimmer voxels would cost time and count for nothing
STEADY_PHASE, STEADY_BRIGHTNESS = 0.08, 0.03  # radians RMS, and a share: less is the method's own error
CENTRAL = 0.11  # of the lines: further out, a step moves the echo towards the edge of k-space and dims it
LEAST_CENTRAL_STEPS = 5
CANDIDATES_PER_VOXEL = 8
LIKELY_SHIFT = 4.0  # voxels: the deviation of a slice's typical shift, which decides between replicas
LAPLACIAN_ERROR = 0.004  # voxels per squared voxel, by which a slice's median Laplacian differs from none
LEAST_SLICE_VOXELS = 30
NOTABLE_ERROR = 0.15  # voxels
UNSEEN_PHASE = 0.15  # radians, where too few steps show none: 1 Hz of breathing at a TE of 25 ms


class Shots(NamedTuple):
    factors: Array  # (L,) complex, by which the signal is to be multiplied
    weights: Array  # (L,) of each shot's phase
    phase_rms: float = 0.0  # radians
    shift_error: float = 0.0  # voxels: the deviation of the slice's shift that the phases leave


def _strongest_pattern(rows: Array) -> Array:
    """The leading eigenvector (L,) of the steps' covariance, by squaring that until no other is left."""
    matrix = rows.T @ rows.conj()
    for _ in range(SQUARINGS):
        matrix /= np.trace(matrix).real
        matrix = matrix @ matrix
    return np.asarray(matrix[:, np.argmax(np.diag(matrix).real)])


def _fit_phases(signal: Array, pattern: StepPattern) -> tuple[Array, Array]:
    """Each shot's phase against the slice's typical voxel, and its strength; both (L,)."""
    steps = pattern.distinct
    rate = (2 * np.pi * steps / pattern.lines).astype(np.float32)
    rows = signal.reshape(-1, steps.size)
    power = np.vecdot(rows, rows).real
    rows = rows[power >= BACKGROUND * power.mean()]
    # Most of a slice has nearly one shift, so the strongest pattern across the steps is a fair start.
    found = _strongest_pattern(rows)
    for _ in range(ROUNDS):
        even = rows[None] * phasor(-np.angle(found))
        shift, coherence, _ = locate_peak(even, steps, pattern)
        unwound = from_polar(1.0, shift.reshape(-1, 1) * rate) * rows
        source = unwound @ phasor(-np.angle(found)) / steps.size * coherence.ravel() ** COHERENCE_POWER
        found = source.conj() @ unwound
    return np.angle(found), np.abs(found)


def _scatter(phases: Array, weights: Array, pattern: StepPattern) -> Array:
    """What is left of `phases` (L,) without the line through them, which is the slice's shift."""
    rate = 2 * np.pi * pattern.distinct / pattern.lines
    candidates = np.arange(-pattern.period / 2, pattern.period / 2, 1 / CANDIDATES_PER_VOXEL)
    sums = phasor(np.outer(candidates, rate)) @ (weights * np.exp(1j * phases)).astype(np.complex64)
    best = np.argmax(np.abs(sums) - (candidates / LIKELY_SHIFT) ** 2 / 2)
    left = wrap(phases + candidates[best] * rate - np.angle(sums[best]))
    return np.asarray(left - np.polyval(np.polyfit(rate, left, 1, w=np.sqrt(weights)), rate))


def median_slope(steps: Array, values: Array) -> float:
    """Of all pairs of points (Theil 1950)."""
    first, second = np.triu_indices(steps.size, 1)
    return float(np.median((values[second] - values[first]) / (steps[second] - steps[first])))


def _brightness(strengths: Array, pattern: StepPattern) -> Array:
    """(L,): against the trend of the central steps, which relaxation gives since a step moves the echo in time."""
    central = np.abs(pattern.distinct) <= CENTRAL * pattern.lines
    result = np.ones(strengths.size)
    if central.sum() >= LEAST_CENTRAL_STEPS:
        steps, level = pattern.distinct[central], np.log(strengths[central] + TINY)
        left = level - steps * median_slope(steps, level)
        left -= np.median(left)
        result[central] = np.exp(np.clip(left, -1, 1) * (np.abs(left) > STEADY_BRIGHTNESS))
    return result


def _leverage(weights: Array, pattern: StepPattern) -> float:
    """The radians of scatter that leave the line through the phases uncertain by a voxel."""
    rate = 2 * np.pi * pattern.distinct / pattern.lines
    return float(np.sqrt(weights @ (rate - weights @ rate / weights.sum()) ** 2))


def sampled_columns(count: int, wanted: int = SAMPLED_COLUMNS) -> slice:
    return slice(None, None, max(count // wanted, 1))


def find_shots(sample: Array, pattern: StepPattern) -> Shots:
    """From the `sampled_columns` of one slice (X, N, L)."""
    if sample.shape[-1] < LEAST_STEPS or not sample.any():
        return Shots(np.ones(sample.shape[-1], np.complex64), np.ones(sample.shape[-1]))
    phases, strengths = _fit_phases(sample, pattern)
    weights = np.minimum(strengths / strengths.max() / WEAK, 1) ** 2 + TINY
    scatter = _scatter(phases, weights, pattern)
    rms = float(np.sqrt(weights @ scatter**2 / weights.sum()))
    factors = (1 / _brightness(strengths, pattern)).astype(np.complex64)
    if rms < STEADY_PHASE:
        return Shots(factors, weights, rms)
    # Against a large scatter even a weak step's phase is exact enough, and the outermost say most about the shift.
    weights = np.maximum(weights, (strengths > FAINT * strengths.max()) * rms**2 / (rms**2 + WEAK_ERROR**2))
    scatter = _scatter(phases, weights, pattern)
    return Shots(factors * phasor(-scatter), weights, rms, rms / _leverage(weights, pattern))


def _slice_offsets(shift: Array, mask: Array, spacing: Array, errors: Array) -> Array:
    """The shift (slices,) that the shots' phases have added to each slice of `shift` (slices, X, N), in voxels.

    A field is harmonic, so a slice that lies off its neighbours shows in the Laplacian. `errors` (slices,) are the
    deviations that are expected of the offsets.
    """
    count = len(shift)
    if count < 3 or not errors.any():
        return np.zeros(count)
    scales = (spacing[2] / spacing) ** 2
    laplacian = np.sum([scale * scipy.ndimage.correlate1d(shift, [1, -2, 1], a) for a, scale in enumerate(scales)], 0)
    inner = scipy.ndimage.binary_erosion(mask)
    rows = [k for k in range(1, count - 1) if inner[k].sum() >= LEAST_SLICE_VOXELS]
    seen = np.array([np.median(laplacian[k][inner[k]]) for k in rows])
    effect = scales[0] * np.diff(np.eye(count), 2, axis=0)[np.array(rows, int) - 1]
    offsets = np.zeros(count)
    for _ in range(OFFSET_ROUNDS):  # a slice on the wrong replica lies far off, and must not drag the others
        prior = np.maximum(errors, np.abs(offsets) / FAR_OFF * (errors > 0)) ** 2
        covariance = (effect * prior) @ effect.T + LAPLACIAN_ERROR**2 * np.eye(len(rows))
        offsets = prior * (effect.T @ np.linalg.solve(covariance, seen))
    return offsets


def _common_slopes(factors: Array, weights: Array, rate: Array) -> Array:
    """The line (slices,) through the slopes of the phases of `factors` (slices, L), which ought to have none."""
    slices = np.arange(len(factors))
    line = np.zeros(slices.size)
    for _ in range(ROUNDS):  # a phase near half a turn may change sides
        turned = factors * phasor(-np.outer(line, rate))
        phases = np.angle(turned * np.conj(turned @ weights)[:, None])
        slopes = np.polyfit(rate, phases.T, 1, w=np.sqrt(weights))[0]
        line += np.polyval(np.polyfit(slices, slopes, 1), slices)
    return line


def in_line(shots: Sequence[Shots], shift: Array, mask: Array, spacing: Array, pattern: StepPattern) -> list[Shots]:
    """The slices' `shots`, such that the slices of the `shift` that they gave (slices, X, N) continue each other."""
    rate = 2 * np.pi * pattern.distinct / pattern.lines
    errors = np.array([each.shift_error for each in shots])
    offsets = _slice_offsets(shift, mask, spacing, errors)
    # The Laplacian says nothing of a constant or a slope across the slices: those come from all their phases.
    if len(shots) > 2 and errors.all():
        turned = np.array([each.factors for each in shots]) * phasor(np.outer(offsets, rate))
        offsets -= _common_slopes(turned, np.mean([each.weights for each in shots], 0), rate)
    ramps = (phasor(offset * rate) for offset in offsets)
    return [each._replace(factors=each.factors * ramp) for each, ramp in zip(shots, ramps, strict=True)]


def uniform_error(shots: Sequence[Shots], pattern: StepPattern) -> float:
    """Voxels: the deviation of the shift that the phases leave in all slices alike, by the scatter that they share."""
    weights = np.mean([each.weights for each in shots], 0)
    if pattern.distinct.size < LEAST_STEPS:
        return UNSEEN_PHASE / _leverage(weights, pattern)
    shared = np.angle(np.sum([each.weights * phasor(np.angle(each.factors)) for each in shots], 0))
    return float(np.sqrt(weights @ shared**2 / weights.sum())) / _leverage(weights, pattern)


def shot_warnings(rms: float | None, error: float) -> list[str]:
    """For phases that scatter by `rms` radians, and a uniform shift that is uncertain by `error` voxels."""
    if rms is None or error < NOTABLE_ERROR:
        return []
    return [
        f"its shots' own phases, which scatter by {rms:.1f} radians or drift, may have left the whole image about "
        f"{error:.1f} voxel off along phase encoding, which a later registration undoes. More steps would lessen that."
    ]
