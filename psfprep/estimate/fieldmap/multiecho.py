"""Field, T2* and goodness of fit from a train of gradient echoes (Patzig et al. 2020, section 3.2)."""

from dataclasses import replace

import numpy as np
import scipy

from psfprep.estimate.fieldmap.maps import Fit, fit_field, unwrap_where_reliable
from psfprep.model.distortion import Distortion
from psfprep.numerics.arrays import TURN, Array, phase_ramp, phasor, wrap

T2STAR_RANGE = (0.003, 1.0)  # seconds
BIPOLAR_THRESHOLD = 0.03  # radians of odd-even phase across the object
EVENLY_SPACED = 0.02  # by which the gaps between echoes may differ


def from_echoes(echoes: Array, times: Array, affine: Array, fit: Fit) -> Distortion:
    """`echoes` is complex (E, i, j, k), at rising `times` (E,) in seconds; monopolar or bipolar."""
    magnitudes = np.abs(echoes)
    gap = times[1] - times[0]
    wrapped = np.angle(echoes[1] * echoes[0].conj())
    difference, mask = unwrap_where_reliable(wrapped, magnitudes[0], affine, fit.threads)
    offset = np.zeros_like(difference)
    if len(times) > 2:
        offset = _odd_even_phase(echoes, times, difference, mask)
    bipolar = bool(np.abs(offset[mask]).mean() > BIPOLAR_THRESHOLD)
    offset = offset[mask] * bipolar

    signal = echoes[:, mask]
    weights = magnitudes[:, mask].astype(np.float64) ** 2 + 1e-30
    signal[1::2] *= phasor(-offset)
    elapsed = (times - times[0])[:, None]
    phase = np.angle(signal * signal[0].conj()).astype(np.float64)
    rate = (difference[mask] - offset) / gap
    start = np.zeros(offset.size)
    for echo in range(1, len(times)):
        expected = start + rate * elapsed[echo]
        phase[echo] = expected + wrap(phase[echo] - expected)
        rate, start = _line(elapsed[: echo + 1], phase[: echo + 1], weights[: echo + 1])
    misfit = phase - start - rate * elapsed
    decay = -_line(elapsed, np.log(weights) / 2, weights)[0]

    field, goodness, r2star = np.zeros((3, *mask.shape), np.float32)
    field[mask] = rate / TURN
    r2star[mask] = decay
    goodness[mask] = np.abs(np.sum(weights * np.exp(1j * misfit), 0)) / weights.sum(0)
    distortion = fit_field(field, magnitudes[0], mask, affine, fit, goodness)
    if len(times) > 2:
        r2star = scipy.ndimage.median_filter(np.where(mask, r2star, np.median(decay)), 3)
        t2star = 1 / np.clip(r2star, 1 / T2STAR_RANGE[1], 1 / T2STAR_RANGE[0])
        maps = replace(distortion.maps, t2star=t2star.astype(np.float32), goodness=goodness)
        distortion = replace(distortion, maps=maps)
    even = np.allclose(np.diff(times), gap, rtol=EVENLY_SPACED)
    ambiguity = round(float(1 / gap), 1) if even else None
    return distortion.noting(echo_times=tuple(times.tolist()), bipolar_phase_removed=bipolar, field_ambiguity=ambiguity)


def _line(x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """Slope and intercept (M,) of weighted lines through y (E, M) at x (E, 1)."""
    mean_x, mean_y = (np.sum(weights * values, 0) / weights.sum(0) for values in (x, y))
    gradient = np.sum(weights * (x - mean_x) * (y - mean_y), 0) / np.sum(weights * (x - mean_x) ** 2, 0)
    return gradient, mean_y - gradient * mean_x


def _odd_even_phase(echoes: Array, times: Array, difference: Array, mask: Array) -> Array:
    """The plane of phase (radians) that reversed readout gradients add to every second echo."""
    ratio = (times[2] - times[1]) / (times[1] - times[0])
    # The field cancels here, and -(1 + ratio) times the odd-even phase is left.
    left = (echoes[2] * echoes[1].conj() * phasor(-ratio * difference) * mask).astype(np.complex128)
    plane = phase_ramp(left, 3)
    plane -= plane[mask].mean()
    return np.asarray(-(plane + np.angle(np.sum(left * phasor(-plane)))) / (1 + ratio), np.float32)
