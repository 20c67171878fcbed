"""The compiled loops over a PSF scan's steps. Complex arrays come as float32: real and imaginary parts in turn."""

import numpy as np

from psfprep.numerics.arrays import TURN, Array
from psfprep.numerics.phasors import cos_and_sin
from psfprep.runtime.compiled import SCRATCH, compiled


@compiled(prior="float32[k + 1]", spectra="float32[m, 2 * k + 2]", out="out intp[m]", bits="scratch int32[k + 1]")
def strongest(prior: Array, spectra: Array, out: Array, bits: Array = SCRATCH) -> None:
    """For each row of complex `spectra` (M, K), the index at which its power times the `prior` (K,) is largest."""
    for m in range(out.size):
        row = spectra[m]
        for k in range(prior.size):
            power = np.float32((row[2 * k] * row[2 * k] + row[2 * k + 1] * row[2 * k + 1]) * prior[k])
            bits[k] = power.view(np.int32)  # ordered as the floats are, and only a maximum of integers vectorises
        top = np.int32(0)
        for k in range(prior.size):
            top = max(top, bits[k])
        first = np.int32(prior.size)
        for k in range(prior.size):
            first = min(first, np.int32(k) if bits[k] == top else np.int32(prior.size))
        out[m] = first % prior.size


@compiled(
    weights="float32[n]",
    cycles="float32[n]",
    signal="float32[m, 2 * n]",
    shift="out float32[m]",
    measures="out float32[2, m]",
)
def refine_peaks(
    weights: Array, cycles: Array, signal: Array, shift: Array, measures: Array, rounds: int, longest: float
) -> None:
    """Newton's steps on each `shift` (M,) towards the peak of |sum of weights x signal x exp(2 pi i cycles shift)|.

    `signal` is complex (M, L). `measures` (2, M) get that sum's length, and the weighted sum of the signal's power.
    """
    f = np.float32
    for m in range(shift.size):
        row = signal[m]
        for _ in range(rounds):
            x0 = y0 = x1 = y1 = x2 = y2 = power = f(0)
            now = shift[m]
            for n in range(weights.size):
                cos, sin = cos_and_sin(now * cycles[n])
                a, b = row[2 * n], row[2 * n + 1]
                x, y = weights[n] * (a * cos - b * sin), weights[n] * (a * sin + b * cos)
                x0, y0 = x0 + x, y0 + y
                x1, y1 = x1 + cycles[n] * x, y1 + cycles[n] * y
                x2, y2 = x2 + cycles[n] * cycles[n] * x, y2 + cycles[n] * cycles[n] * y
                power += weights[n] * (a * a + b * b)
            curvature = x0 * x2 + y0 * y2 - x1 * x1 - y1 * y1
            step = (y0 * x1 - x0 * y1) / max(float(curvature) * TURN, 1e-20)
            shift[m] += min(max(step, -longest), longest)
            measures[0, m], measures[1, m] = np.sqrt(x0 * x0 + y0 * y0), power


@compiled(
    spectra="float32[x, n, 2 * n]",
    shift="float32[x, n]",
    ramp="float32[2, n]",
    sums="out float32[4, x, n]",
    psf="scratch float32[n, 2, n]",
)
def lag_sums(spectra: Array, shift: Array, ramp: Array, sums: Array, reach: float, psf: Array = SCRATCH) -> None:
    """For each true position s, sums over y of the PSF's power, as `sums` (4, X, N).

    They are its power under a Hann taper along k_y, that times the two rows of `ramp` (2, N), and its plain power.
    `spectra` is the complex PSF (X, y, s - y). What lies over `reach` voxels from the source that `shift` (X, N)
    names is left out.
    """
    count, lines = shift.shape
    f = np.float32
    for x in range(count):
        for y in range(lines):
            row = spectra[x, y]
            for part in range(2):  # s - y wraps round at s = y
                first, offset = (0, lines - y) if part == 0 else (y, 0)
                real, imag, own = psf[y, 0, first:], psf[y, 1, first:], row[2 * offset :]
                for n in range(y if part == 0 else lines - y):
                    away = f(offset + n) + shift[x, y]
                    near = f(abs(away - f(lines) * np.rint(away / f(lines))) < f(reach))
                    real[n], imag[n] = near * own[2 * n], near * own[2 * n + 1]
        for y in range(lines):
            before, here, after = psf[y - 1], psf[y], psf[(y + 1) % lines]
            cos, sin = ramp[0, y], ramp[1, y]
            total, real_sum, imag_sum, plain = sums[0, x], sums[1, x], sums[2, x], sums[3, x]
            for s in range(lines):
                a = f(0.5) * here[0, s] + f(0.25) * (before[0, s] + after[0, s])
                b = f(0.5) * here[1, s] + f(0.25) * (before[1, s] + after[1, s])
                total[s] += a * a + b * b
                real_sum[s] += cos * (a * a + b * b)
                imag_sum[s] += sin * (a * a + b * b)
            for s in range(lines):
                plain[s] += here[0, s] * here[0, s] + here[1, s] * here[1, s]
