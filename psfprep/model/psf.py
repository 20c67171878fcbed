"""The analytic point-spread function of EPI (Patzig et al. 2020), from each line's weight at its sampling time.

A spin at index s adds weight(k) exp(-2 pi i k s / N) to line k, and a field f turns its phase by -2 pi f t.
Scanners of the other handedness give the complex conjugate of every image.
"""

import numpy as np
import scipy

from psfprep.model.readout import Readout
from psfprep.numerics.arrays import Array
from psfprep.numerics.phasors import cos_and_sin
from psfprep.runtime.compiled import compiled


def line_numbers(lines: int) -> tuple[Array, Array]:
    """The k-space lines (K,) and the share (K,) of each.

    Which end of k-space holds the unpaired line of an even matrix is lost in conversion: both ends count half.
    """
    numbers = np.arange(-(lines // 2), lines // 2 + 1)
    return numbers, np.where(2 * np.abs(numbers) == lines, 0.5, 1.0).astype(np.float32)


@compiled(
    field="float32[c, s]",
    place="float32[s]",
    numbers="float32[k]",
    times="float32[k]",
    weights="float32[k]",
    out="out float32[c, s, 2 * k]",
)
def _precess(field: Array, place: Array, numbers: Array, times: Array, weights: Array, out: Array) -> None:
    """out[c, s] = weights exp(-2 pi i (numbers place[s] + times field[c, s])), real and imaginary parts in turn."""
    for c in range(field.shape[0]):
        for s in range(field.shape[1]):
            for k in range(numbers.size):
                cos, sin = cos_and_sin(-numbers[k] * place[s] - times[k] * field[c, s])
                out[c, s, 2 * k] = weights[k] * cos
                out[c, s, 2 * k + 1] = weights[k] * sin


def decay(times: Array, r2star: Array | float, r2: Array | float, spin_echo: bool) -> Array:
    """The signal at `times` in seconds from the echo, as a share of the echo's. The rates are in 1/s."""
    return np.exp(-r2 * times - np.maximum(r2star - r2, 0) * np.abs(times) if spin_echo else -r2star * times)


def line_signal(
    readout: Readout, position: Array, field: Array, rates: tuple[Array, Array] | None = None, echo_phase: bool = False
) -> Array:
    """What unit spins add to each line: (..., S, K) for positions (S,) in voxels and fields (..., S) in Hz.

    `rates` is (R2*, R2), each (..., S) in 1/s; decay up to the echo time stays part of the object. `echo_phase`
    adds the phase that a gradient echo has gathered by then.
    """
    numbers, share = line_numbers(readout.lines)
    times = readout.line_times(numbers)
    skipped = times < -(readout.partial_fourier - 0.5) * readout.lines * readout.echo_spacing - 1e-9
    mirrored = skipped & (readout.filling == "conjugate")
    times = np.where(mirrored, -times, times)
    precession = times + (readout.echo_time if echo_phase and not readout.spin_echo else 0)
    precession = np.where(mirrored, -precession, precession)
    fields = np.ascontiguousarray(field, np.float32).reshape(-1, position.size)
    signal = np.empty((len(fields), position.size, numbers.size), np.complex64)
    per_line = np.array([numbers, precession, share * (mirrored | ~skipped)], np.float32)
    place = (position / readout.lines).astype(np.float32)
    _precess(fields, place, per_line[0], per_line[1], per_line[2], signal.view(np.float32))
    signal = signal.reshape(*field.shape, -1)
    if rates is not None:
        (r2star, r2) = (rate[..., None].astype(np.float32) for rate in rates)
        signal *= decay(times.astype(np.float32), r2star, r2, readout.spin_echo)
    return signal


def reconstruct(signal: Array, lines: int, axis: int = -1) -> Array:
    """The inverse Fourier transform along `axis`, from the K lines of `line_numbers` to N voxels."""
    negative, positive, unpaired = np.split(signal, [lines // 2, lines], axis)
    spectrum = np.concatenate([positive, negative], axis)
    if unpaired.size:
        np.moveaxis(spectrum, axis, 0)[lines // 2] += unpaired.squeeze(axis)
    return np.asarray(scipy.fft.ifft(spectrum, axis=axis, overwrite_x=True))


def point_spread(readout: Readout, field: Array, rates: tuple[Array, Array] | None = None) -> Array:
    """One spin a voxel: (..., s, y) is the image at y of a unit spin at s, for a field (..., N) in Hz."""
    return reconstruct(line_signal(readout, np.arange(readout.lines), field, rates), readout.lines)
