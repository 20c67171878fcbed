"""Corrections that work in k-space without inverting anything. Each gives matrices (C, N, N) for C columns."""

from dataclasses import replace

import numpy as np

from psfprep.model import psf
from psfprep.model.readout import Readout
from psfprep.numerics.arrays import Array, phasor
from psfprep.numerics.kernels import interpolation_matrix, linear, sinc_matrix

OVERSAMPLING = 3
FREQUENCIES_PER_VOXEL = 8


def nonuniform_fourier(shift: Array) -> Array:
    """The k-space of signal placed at its sources y - shift(y), transformed back (In 2012, section 4.3.5).

    `shift` is (C, N) in voxels. The image is oversampled first, or compressed regions would alias.
    """
    lines = shift.shape[-1]
    position = (np.arange(lines * OVERSAMPLING) - OVERSAMPLING // 2) / OVERSAMPLING
    source = position.astype(np.float32) - shift @ interpolation_matrix(position, lines, linear).T
    numbers, share = psf.line_numbers(lines)
    signal = phasor(source[..., None] * (-2 * np.pi * numbers / lines).astype(np.float32)) * share
    placed = np.ascontiguousarray(psf.reconstruct(signal, lines).real.swapaxes(1, 2))
    return placed @ (sinc_matrix(position, lines) / OVERSAMPLING)


def multifrequency(readout: Readout, field: Array, phase_sign: int, is_complex: bool) -> Array:
    """Demodulate at a ladder of frequencies; each voxel takes the rung nearest its `field` (C, N) in Hz."""
    rung = 1 / abs(readout.voxels_per_hz) / FREQUENCIES_PER_VOXEL
    spread = psf.point_spread(replace(readout, partial_fourier=1.0), np.round(field / rung) * rung)
    if not is_complex:
        return np.ascontiguousarray(spread.real)
    return spread.conj() if phase_sign > 0 else spread
