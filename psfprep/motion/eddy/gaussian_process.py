"""How alike diffusion-weighted volumes are when they are in place: a Gaussian process over b-value and direction.

The idea is that of Andersson and Sotiropoulos (2016). The covariance here is a series of even Legendre polynomials.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from psfprep.numerics.arrays import TINY, Array

DEGREES = (0, 2, 4, 6)
# Logarithms: the variance of each degree, of what a run shares, and of noise; the reach in log b; the power of b.
START = np.log([1, 1e-2, 1e-3, 1e-4, 1e-3, 1e-2, 3, 0.5])
BOUNDS = [(-14, 3)] * 5 + [(-11, 2), (-1, 4), (-3, 0.5)]
MOST_STEPS = 25


class GaussianProcess:
    def __init__(self, values: Array, vectors: Array, runs: Array, brightness: Array) -> None:
        """For T volumes: b-values, unit vectors (T, 3), their run's number, and what each was divided by."""
        self.turn_to(vectors)
        self.log_b = np.log(values / values.max())
        self.same_run = runs[:, None] == runs
        self.noise = np.diag((brightness.min() / brightness) ** 2)
        self.parameters = START

    def turn_to(self, vectors: Array) -> None:
        """The directions (T, 3) as the head saw them. A volume whose vector is zero shares no anisotropy."""
        cosines = np.clip(vectors @ vectors.T, -1, 1)
        are_known = np.outer(vectors.any(1), vectors.any(1))
        self.legendre = [scipy.special.eval_legendre(degree, cosines) * are_known for degree in DEGREES]

    def covariance(self, parameters: Array) -> Array:
        """(T, T), between the volumes at one voxel."""
        level, *angular, own, noise, reach, power = np.exp(parameters)
        near = np.exp(-(((self.log_b[:, None] - self.log_b) / reach) ** 2) / 2)
        anisotropy = np.exp(power * (self.log_b[:, None] + self.log_b))
        by_direction = sum(variance * term for variance, term in zip(angular, self.legendre[1:], strict=True))
        return np.asarray(near * (level + own * self.same_run + anisotropy * by_direction) + noise * self.noise)

    def precision(self, samples: Array) -> Array:
        """The inverse (T, T) of the covariance that is likeliest for `samples` (T, M)."""
        samples = samples.astype(float)
        moments = samples @ samples.T / samples.shape[1]

        def surprise(parameters: Array) -> tuple[float, Array]:
            covariance = self.covariance(parameters)
            inverse = np.linalg.inv(covariance)
            slope = inverse - inverse @ moments @ inverse
            steps = 1e-5 * np.eye(parameters.size)
            gradient = [np.sum(slope * (self.covariance(parameters + step) - covariance)) / 1e-5 for step in steps]
            return np.linalg.slogdet(covariance)[1] + np.sum(inverse * moments), np.array(gradient)

        settings = {"maxiter": MOST_STEPS}
        found = scipy.optimize.minimize(
            surprise, self.parameters, (), "L-BFGS-B", True, bounds=BOUNDS, options=settings
        )
        self.parameters = found.x
        return np.linalg.inv(self.covariance(found.x))


def levelled(values: Array, known: Array) -> tuple[Array, Array]:
    """The mean (M,) over the volumes of `values` (T, M), and each volume's gain (T, 1) against it."""
    values = values * known
    typical = values.sum(0) / np.maximum(known.sum(0, np.float32), 1)
    gains = values @ typical / np.maximum(known @ typical**2, np.float32(TINY))
    return typical, np.where(gains > 0, gains, 1)[:, None]


def predicted(samples: Array, precision: Array, wanted: Sequence[int] | None = None) -> Array:
    """Each volume's `samples` (T, ...), or only the `wanted` ones', as all the other volumes predict them."""
    others = np.eye(len(precision)) - precision / np.diag(precision)[:, None]
    others = others if wanted is None else others[list(wanted)]
    return np.tensordot(others.astype(np.float32), samples, 1)


def completed(samples: Array, missing: Array, precision: Array) -> Array:
    """`samples` (T, M), with those that are `missing` (T, M) predicted from the rest."""
    samples = samples.copy()
    columns = np.flatnonzero(missing.any(0))
    if not columns.size:
        return samples
    packed = np.ascontiguousarray(np.packbits(missing[:, columns], axis=0).T)
    members = np.unique(packed.view(f"V{packed.shape[1]}"), return_inverse=True)[1]
    by_pattern = columns[np.argsort(members.ravel(), kind="stable")]
    for own in np.split(by_pattern, np.cumsum(np.bincount(members.ravel()))[:-1]):
        gaps = missing[:, own[0]]
        rows = precision[gaps]
        samples[np.ix_(gaps, own)] = -np.linalg.solve(rows[:, gaps], rows[:, ~gaps] @ samples[np.ix_(~gaps, own)])
    return samples
