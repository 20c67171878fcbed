"""Combining receive channels without losing the phase of the PSF encoding."""

import numpy as np
import scipy

from psfprep.numerics.arrays import Array

WIDTH = 2  # voxels
ROUNDS = 3


def coil_weights(channels: Array) -> Array:
    """(i, j, k, coils), from complex (i, j, k, steps, coils): the leading eigenvector of the local covariance.

    They hold for every step, and their phase is smooth because the iteration starts from one virtual coil.
    """
    flat = channels.reshape(-1, channels.shape[-1])
    weights = np.linalg.eigh(flat.T @ flat.conj())[1][:, -1]
    widths = (*(WIDTH * (length > 1) for length in channels.shape[:3]), 0)
    for _ in range(ROUNDS):
        combined = channels @ weights.conj()[..., None]
        weights = scipy.ndimage.gaussian_filter(np.sum(channels * combined.conj(), -2), widths)
        weights /= np.maximum(np.linalg.norm(weights, axis=-1, keepdims=True), 1e-30)
    return np.asarray(weights)


def combine_coils(channels: Array) -> Array:
    """From complex (i, j, k, steps, coils) to (i, j, k, steps)."""
    if channels.shape[-1] == 1:
        return channels[..., 0]
    return np.asarray(channels @ coil_weights(channels).conj()[..., None])[..., 0]
