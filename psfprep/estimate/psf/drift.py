"""The frequency of each of a PSF scan's shots, from how far its image has moved along y.

A frequency that displaces the image by d voxels also turns it by 2 pi d TE / (N echo spacing). With the steps in order,
a drift thus gives a phase that rises with the step, as a shift of the whole object does. `signal` is as in `columns`.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

from psfprep.estimate.psf.columns import locate_peak, taper
from psfprep.estimate.psf.encoding import frequencies_of
from psfprep.estimate.psf.shots import CENTRAL, find_shots, median_slope
from psfprep.model.readout import Readout
from psfprep.model.steps import StepPattern
from psfprep.numerics.arrays import TINY, TURN, Array, bright_level, phasor

MOST_COMPARED = 20  # steps
ROUNDS = 3
SHIFT_BLUR, FINE, COARSE, MISFIT_BLUR = 1.5, 0.7, 2.0, 3.0  # voxels
TISSUE, DIM = 0.3, 0.15  # of the bright level: what is compared, and under which a logarithm would magnify noise
COHERENCE_POWER, MARGIN = 8, 5  # voxels along y that must all be coherent tissue
STEEP = 0.1  # voxels of shift per voxel, beyond which the steps change the contrast
# Voxels. A displacement's error is the first, and the second over the ratio of the detail to the misfit.
LEAST_ERROR, MISFIT_ERROR = 0.004, 0.04
CORRELATED_VOXELS = 3  # whose misfits count as one
EDGE_ERROR = 0.2  # voxels, for a step that moves the echo to the edge of k-space
BIAS = 0.02  # voxels from the first step of k-space to the last, by which a changing contrast seems to move the image
DRIFTS, JITTERS = (0, 0.03, 0.1, 0.3, 1), (0, 0.01, 0.03, 0.1, 0.3)  # voxels: the deviations that are tried
BEND = 0.25  # of a drift's steady part
EVIDENCE = 1.5  # in log likelihood, which a drift or a jitter must add to be believed
T2_STAR = (0.005, 0.2)  # seconds: a decay outside these does not show which way time runs
USUAL_ECHO_TIME = 0.03  # seconds, for the uncertainty alone where none is stated


class Drift(NamedTuple):
    undoing: Array | None = (
        None  # (N, L) complex factors of the steps' spectra along y; None if there is nothing to undo
    )
    hertz: float | None = None  # from the first shot to the last
    shift_error: float = 0.0  # voxels: the deviation of the uniform shift that is left


def _blurred(values: Array, deviation: float, order: int = 0) -> Array:
    return np.asarray(scipy.ndimage.gaussian_filter1d(values, deviation, 1, order, mode="wrap"))


def _detail(values: Array, order: int = 0) -> Array:
    return _blurred(values, FINE, order) - _blurred(values, COARSE, order)


def _plain_tissue(shift: Array, coherence: Array, image: Array) -> tuple[Array, Array]:
    """A smooth shift (X, N), and weights for where one source is seen in an even field."""
    trust = coherence**COHERENCE_POWER
    smooth = _blurred(shift * trust * image**2, SHIFT_BLUR) / (_blurred(trust * image**2, SHIFT_BLUR) + TINY)
    inner = scipy.ndimage.minimum_filter1d(trust * (image > TISSUE * bright_level(image)), MARGIN, 1)
    steepness = scipy.ndimage.maximum_filter1d(np.abs(_blurred(smooth, 1, 1)), MARGIN, 1)
    return smooth, inner / (1 + (steepness / STEEP) ** 4)


def _displacements(spectra: Array, frequencies: Array, plainest: int, weights: Array) -> tuple[Array, Array]:
    """Of each of the `spectra` (X, N, L) along y against the `plainest`, and its error; both (L,) in voxels."""
    # Each step reads another part of the object's k-space, so both are cut down to what they share.
    amplitudes = np.sqrt(np.mean(np.abs(spectra) ** 2, 0)) + TINY
    shared = np.minimum(amplitudes, amplitudes[:, [plainest]])
    own = spectra * (shared / amplitudes)
    plain = spectra[..., [plainest]] * (shared / amplitudes[:, [plainest]])
    dim = DIM * np.percentile(np.abs(scipy.fft.ifft(plain, axis=1)), 90, (0, 1)).astype(np.float32) + TINY
    weights = weights[..., None].astype(np.float32)
    moves = np.zeros(spectra.shape[-1])
    for _ in range(ROUNDS):
        halfway = phasor(np.pi * np.outer(frequencies, moves))
        first, second = (np.log(np.abs(scipy.fft.ifft(k, axis=1)) + dim) for k in (own * halfway, plain / halfway))
        difference, first_slope, second_slope = _detail(first - second), _detail(first, 1), _detail(second, 1)
        misfit = np.sum(weights * difference**2, (0, 1)) + TINY
        robust = weights / (_blurred(difference**2, MISFIT_BLUR) * weights.sum() / misfit + 0.5)
        common = first_slope * second_slope  # in which, unlike in a square, their noise cancels
        pull = np.sum(robust * difference * (first_slope + second_slope) / 2, (0, 1))
        moves -= np.clip(pull / np.maximum(np.sum(robust * common, (0, 1)), TINY), -1, 1)
    clarity = np.maximum(np.sum(weights * common, (0, 1)) / misfit, MISFIT_ERROR / spectra.shape[1])
    clarity[plainest] = np.delete(clarity, plainest).max()
    by_chance = CORRELATED_VOXELS / (clarity * weights.sum())
    return moves, np.sqrt(LEAST_ERROR**2 + (MISFIT_ERROR / clarity) ** 2 + by_chance)


def _course(moves: Array, errors: Array, compared: Array, times: Array, places: Array) -> tuple[Array, Array]:
    """Every shot's displacement (L,) about their mean, and its covariance (L, L), from the `compared` ones' `moves`.

    A Gaussian process: a drift in `times` (-1 to 1) and a jitter, each of the likeliest size, against a bias that
    follows the steps' `places` in k-space (-0.5 to 0.5).
    """
    drifting = np.outer(times, times) + BEND**2 * np.outer(times**2, times**2)
    own = places[compared]
    noise = np.diag(errors**2 + (EDGE_ERROR * (2 * own) ** 4) ** 2) + BIAS**2 * np.outer(own, own) + 1  # any constant
    centring = np.eye(times.size) - 1 / times.size

    def prior(sizes: tuple[float, float]) -> Array:
        return np.asarray(sizes[0] ** 2 * drifting + sizes[1] ** 2 * np.eye(times.size))

    def surprise(sizes: tuple[float, float]) -> float:
        total = prior(sizes)[np.ix_(compared, compared)] + noise
        misfit = moves @ np.linalg.solve(total, moves) + np.linalg.slogdet(total)[1]
        return float(misfit / 2 + EVIDENCE * np.count_nonzero(sizes))

    def posterior(covariance: Array) -> tuple[Array, Array]:
        gain = np.linalg.solve(covariance[np.ix_(compared, compared)] + noise, covariance[compared]).T
        return centring @ gain @ moves, centring @ (covariance - gain @ covariance[compared]) @ centring

    drift, jitter = min(product(DRIFTS, JITTERS), key=surprise)
    # A drift that is too small to be believed may still be there.
    return posterior(prior((drift, jitter)))[0], posterior(prior((DRIFTS[-1], jitter)))[1]


def _time_direction(strengths: Array, pattern: StepPattern, readout: Readout) -> int:
    """+1 if a higher step reads the echo later, and 0 if that cannot be told. A later echo has decayed further."""
    central = np.abs(pattern.distinct) <= CENTRAL * pattern.lines
    if central.sum() < 3:
        return 0
    slope = median_slope(pattern.distinct[central], np.log(strengths[central] + TINY))
    is_decay = T2_STAR[0] * abs(slope) < readout.echo_spacing < T2_STAR[1] * abs(slope)
    return -int(np.sign(slope)) * bool(is_decay)


def find_drift(samples: list[Array], pattern: StepPattern, readout: Readout) -> Drift:
    """From some columns (X, N, L) of each of some slices."""
    steps, lines = pattern.distinct, pattern.lines
    rate = TURN * steps / lines
    strengths = np.sqrt(sum(np.sum(np.abs(sample) ** 2, (0, 1)) for sample in samples))
    signal = np.concatenate([sample * find_shots(sample, pattern).factors for sample in samples])
    shift, weights = _plain_tissue(*locate_peak(signal, steps, pattern))
    if not weights.any():
        return Drift()

    plainest = int(np.argmin(np.abs(steps)))
    compared = np.flatnonzero((np.arange(steps.size) - plainest) % -(-steps.size // MOST_COMPARED) == 0)
    used = weights.any(1)
    unwound = signal[used][..., compared] * phasor(shift[used, :, None] * rate[compared])
    frequencies = frequencies_of(signal[..., plainest])
    moves, errors = _displacements(
        scipy.fft.fft(unwound, axis=1), frequencies, compared.tolist().index(plainest), weights[used]
    )
    times = np.linspace(-1, 1, len(pattern.steps))[np.unique(pattern.steps, return_index=True)[1]]
    moves, covariance = _course(moves, errors, compared, times, steps / lines)

    # A spin echo refocuses what a frequency has added by TE.
    delay = 0.0 if readout.spin_echo else TURN * (readout.echo_time or USUAL_ECHO_TIME) / abs(readout.voxels_per_hz)
    direction = _time_direction(strengths, pattern, readout) if readout.echo_time else 0
    emphasis = taper(steps, pattern) * strengths
    lever = emphasis * (rate - emphasis @ rate / emphasis.sum())
    to_shift = delay * lever / (lever @ rate)  # from the shots' displacements to the uniform shift that they imitate
    unremoved = 0.0 if direction else to_shift @ moves
    return Drift(
        phasor(np.outer(TURN * frequencies + direction * delay, moves)) if moves.any() else None,
        2 * float(np.polyfit(times, moves, 1)[0]) / readout.voxels_per_hz,
        float(np.sqrt(max(to_shift @ covariance @ to_shift, 0) + unremoved**2)),
    )
