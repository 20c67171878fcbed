"""The analytic point-spread function of EPI (Patzig et al. 2020), from each line's weight at its sampling time.

A spin at index s adds weight(k) exp(-2 pi i k s / N) to line k, and a field f turns its phase by -2 pi f t.
Scanners of the other handedness give the complex conjugate of every image.
"""

import numpy as np
import scipy  # loads its subpackages on first use, which keeps the start of `apply` quick

from psfprep.model.arrays import Array, phasor
from psfprep.model.readout import Readout


def line_numbers(lines: int) -> tuple[Array, Array]:
    """The k-space lines (K,) and the share (K,) of each.

    Which end of k-space holds the unpaired line of an even matrix is lost in conversion: both ends count half.
    """
    numbers = np.arange(-(lines // 2), lines // 2 + 1)
    return numbers, np.where(2 * np.abs(numbers) == lines, 0.5, 1.0).astype(np.float32)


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
    angle = field[..., None].astype(np.float32) * (-2 * np.pi * precession).astype(np.float32)
    angle -= (2 * np.pi * (np.outer(position, numbers) / readout.lines % 1)).astype(np.float32)
    signal = phasor(angle)
    weight = share * (mirrored | ~skipped)
    if rates is not None:
        t, (r2star, r2) = times.astype(np.float32), (rate[..., None].astype(np.float32) for rate in rates)
        weight = weight * np.exp(-r2 * t - np.maximum(r2star - r2, 0) * np.abs(t) if readout.spin_echo else -r2star * t)
    signal *= weight
    return signal


def reconstruct(signal: Array, lines: int) -> Array:
    """The inverse Fourier transform from the lines of `line_numbers` (..., K) to voxels (..., N)."""
    spectrum = np.concatenate([signal[..., lines // 2 : lines], signal[..., : lines // 2]], axis=-1)
    if lines % 2 == 0:
        spectrum[..., lines // 2] += signal[..., -1]
    return np.asarray(scipy.fft.ifft(spectrum, overwrite_x=True))


def point_spread(readout: Readout, field: Array, rates: tuple[Array, Array] | None = None) -> Array:
    """One spin a voxel: (..., s, y) is the image at y of a unit spin at s, for a field (..., N) in Hz."""
    return reconstruct(line_signal(readout, np.arange(readout.lines), field, rates), readout.lines)
