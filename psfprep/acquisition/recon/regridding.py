"""From the samples of a readout to its profile, and from the coils' noise to its whitening."""

import numpy as np

from psfprep.numerics.arrays import TURN, Array

MOST_OVERSAMPLING = 2
RIDGE = 1e-3
NOISE_FLOOR = 1e-4  # of the strongest mode of the noise: a dead channel must not be amplified without limit


def regridding(kx: Array, columns: int) -> Array:
    """(samples, columns): by least squares, for samples at `kx` in cycles per field of view, evenly spaced or not.

    The fit spans the wider field of view that the samples resolve, so that nothing beyond the image folds into it.
    """
    gaps = np.abs(np.gradient(kx))
    width = int(np.clip(columns / gaps.max() + 0.01, columns, MOST_OVERSAMPLING * columns)) // 2 * 2
    width += columns % 2
    position = (np.arange(width) - width // 2) / columns
    encoding = np.exp(-1j * TURN * np.outer(kx, position))
    weighted = encoding.conj().T * (gaps * (np.abs(kx) <= (columns + 1) / 2))
    inverse = np.linalg.solve(weighted @ encoding + RIDGE * columns * np.eye(width), weighted)
    first = width // 2 - columns // 2
    return np.ascontiguousarray(inverse[first : first + columns].T, np.complex64)


def whitening(noise: Array) -> Array | None:
    """(coils, coils), from noise (coils, samples): makes it equal and independent. None if it is blank."""
    noise = noise.astype(np.complex128)
    powers, modes = np.linalg.eigh(noise @ noise.conj().T)
    if not powers.max() > 0 or noise.shape[1] < 2 * len(noise):
        return None
    gains = (np.maximum(powers, NOISE_FLOOR * powers.max()) / powers.mean()) ** -0.5
    return np.asarray((modes * gains) @ modes.conj().T, np.complex64)
