"""Measurements on one slice of a PSF scan.

`signal` is complex (X, N, L): columns, distorted position y, and steps. Its sign and centre have been normalised so
that signal from true index s has the phase 2 pi step (s - y) / N. Shifts are y - s, in voxels.
"""

import numpy as np
import scipy

from psfprep.estimate.psf import loops
from psfprep.model.steps import KERNEL_WIDTH, StepPattern
from psfprep.numerics.arrays import TURN, Array, phasor, wrap

CANDIDATES_PER_PEAK, CANDIDATES_PER_CLEAN_PEAK = 3, 1
MANY_STEPS = 64  # from which a Fourier transform is the quicker search
CHUNK = 512  # voxels, whose candidates fit the processor's cache
DISTANCE_PENALTY = 0.2  # of a peak's height, at the far end of the field of view
NEWTON_STEPS = 3
BEYOND_ECHO = 0.13  # weight of the steps whose echo is skipped: where the field is steep, it is read at just those


def taper(steps: Array, pattern: StepPattern) -> Array:
    """A Hann window (L,) over k-space: its ends are cut off unevenly and would bias the peak."""
    reach = max(pattern.lines / 2, np.abs(steps).max())
    lowest, highest = np.clip(pattern.echo_range, -reach, reach)
    way_out = np.minimum(np.where(steps < 0, steps / (lowest - 1), steps / (highest + 1)), 1)
    within, whole = np.cos(np.pi / 2 * np.array([way_out, steps / (reach + 1)])) ** 2
    return np.asarray(within + BEYOND_ECHO * (whole - within), np.float32)


def _as_floats(values: Array) -> Array:
    return np.ascontiguousarray(values, np.complex64).view(np.float32)


def _candidates(signal: Array, steps: Array, weights: Array, pattern: StepPattern, count: int) -> Array:
    """For each row of `signal` (M, L), the best of at least `count` evenly spaced shifts."""
    places = np.rint((steps - steps[0]) * pattern.period / pattern.lines).astype(np.intp)
    count = scipy.fft.next_fast_len(max(count, int(places[-1]) + 1))
    candidates = np.fft.fftfreq(count, 1 / pattern.period)
    # Of peaks that are nearly as high, the nearer is the likelier.
    prior = ((1 - DISTANCE_PENALTY * np.abs(candidates) / pattern.lines) ** 2).astype(np.float32)
    kernel = None
    if steps.size < MANY_STEPS:
        kernel = weights[:, None] * phasor(TURN * np.outer(steps / pattern.lines, candidates))
    spread = np.zeros((CHUNK, count), np.complex64)
    best = np.empty(len(signal), np.intp)
    for start in range(0, len(signal), CHUNK):
        rows = signal[start : start + CHUNK]
        if kernel is None:
            spread[: len(rows), _as_slice(places)] = rows * weights
        sums = scipy.fft.ifft(spread[: len(rows)]) if kernel is None else rows @ kernel
        loops.strongest(prior, _as_floats(sums), best[start : start + CHUNK])
    return candidates[best].astype(np.float32)


def _as_slice(indices: Array) -> Array | slice:
    """Rising indices; as a slice, which is far quicker, if they are consecutive."""
    return slice(indices[0], indices[-1] + 1) if indices[-1] - indices[0] + 1 == indices.size else indices


def locate_peak(signal: Array, steps: Array, pattern: StepPattern) -> tuple[Array, Array, Array]:
    """shift(y), as the source that explains all steps best; its coherence (0 to 1); and the image. All are (X, N).

    This is the weighted line through the phases of Dragonu et al., found without unwrapping.
    """
    weights = taper(steps, pattern)
    width = pattern.lines / np.ptp(steps)  # of the peak, in voxels
    rows = signal.reshape(-1, steps.size)
    # Many steps have no side lobe that could pass for the peak between two candidates.
    density = CANDIDATES_PER_PEAK if steps.size < MANY_STEPS else CANDIDATES_PER_CLEAN_PEAK
    shift = _candidates(rows, steps, weights, pattern, int(np.ceil(density * pattern.period / width)))
    total, power = measures = np.empty((2, shift.size), np.float32)
    cycles = (steps / pattern.lines).astype(np.float32)
    longest = width / density / 2  # no peak lies further from a candidate
    loops.refine_peaks(weights, cycles, _as_floats(rows), shift, measures, NEWTON_STEPS, longest)
    # An echo that leaves k-space at some steps costs no coherence; noise and a second source do.
    coherence = total / np.maximum(np.sqrt(power * weights.sum()), 1e-20)
    shape = signal.shape[:2]
    amplitude = np.sqrt(power / weights.sum())
    return wrap(shift, pattern.period).reshape(shape), coherence.reshape(shape), amplitude.reshape(shape)


def spectra(signal: Array, lattice: Array, lines: int) -> Array:
    """The PSF (X, y, s - y), periodic in its last axis. `signal` holds the lattice's steps only."""
    gap = int(lattice[1] - lattice[0])
    spread = np.zeros((*signal.shape[:2], lines), np.complex64)
    for own in (np.flatnonzero(lattice < 0), np.flatnonzero(lattice >= 0)):
        if own.size:
            spread[..., _as_slice(lattice[own] % lines)] = signal[..., _as_slice(own)] * np.float32(gap / lines)
    return np.asarray(scipy.fft.fft(spread, axis=-1, overwrite_x=True))


def replica_reach(lattice: Array, lines: int) -> float:
    """Voxels from a source within which a reduced PSF-FOV has no replica of it."""
    gap = int(lattice[1] - lattice[0])
    return lines if gap == 1 else lines / gap / 2


def kernel_samples(psf: Array, shift: Array) -> Array:
    """Magnitudes (X, N, KERNEL_WIDTH) of `spectra` at the true positions nearest each y's source (In 2012, eq. 4.8)."""
    offsets = np.floor(-shift).astype(int)[..., None] + np.arange(1 - KERNEL_WIDTH // 2, 1 + KERNEL_WIDTH // 2)
    return np.abs(np.take_along_axis(psf, offsets % psf.shape[-1], -1))


def as_plane(psf: Array, shift: Array, reach: float) -> Array:
    """The magnitude (y, s) of one column's `spectra`, within `reach` voxels of the source that `shift` (N,) names."""
    y = np.arange(len(psf))
    offsets = y - y[:, None]
    is_near = np.abs(wrap(offsets + shift[:, None], y.size)) < reach
    return np.abs(np.take_along_axis(psf, offsets % y.size, -1)) * is_near


def shift_in_true_coordinates(psf: Array, shift: Array, reach: float) -> tuple[Array, Array, Array]:
    """shift(s), its coherence and the undistorted image, each (X, N), from `spectra` within `reach` of shift(y).

    The lag-one autocorrelation along k_y (In 2012, eq. 3.7), under a Hann taper.
    """
    lines = psf.shape[1]
    ramp = phasor(TURN * np.arange(lines) / lines)
    total, real, imag, power = sums = np.zeros((4, *shift.shape), np.float32)
    loops.lag_sums(_as_floats(psf), shift, np.array([ramp.real, ramp.imag]), sums, reach)
    lagged = real + 1j * imag
    return np.angle(lagged * ramp.conj()) * (lines / TURN), np.abs(lagged) / np.maximum(total, 1e-20), np.sqrt(power)
