"""A smooth gain, such as a coil's shading: the exponential of a low polynomial."""

from itertools import product
from typing import NamedTuple

import numpy as np

from psfprep.numerics.arrays import TINY, Array, Shape
from psfprep.numerics.grids import resize
from psfprep.numerics.separable import along_axes

SAMPLES = 20  # along each axis, at which it is fitted
RIDGE = 1e-4
WIDEST = 1.0  # by which its logarithm may differ from the mean: a polynomial runs away where it has no data


def sample_shape(shape: Shape) -> Shape:
    return tuple(min(length, SAMPLES) for length in shape)


def _legendre(shape: Shape, degree: int) -> list[Array]:
    """For each axis, (length, degree + 1)."""
    centres = ((2 * np.arange(length) + 1) / length - 1 for length in shape)
    return [np.polynomial.legendre.legvander(each, degree).astype(np.float32) for each in centres]


def polynomial_powers(degree: int) -> Array:
    """(3, terms): the degree of each term along each axis. The first term is the constant."""
    return np.transpose([each for each in product(range(degree + 1), repeat=3) if sum(each) <= degree])


def polynomial_terms(shape: Shape, degree: int) -> Array:
    """(terms, *shape): the products of Legendre polynomials over a field of view."""
    factors = (basis[:, own] for basis, own in zip(_legendre(shape, degree), polynomial_powers(degree), strict=True))
    return np.asarray(np.einsum("it,jt,kt->tijk", *factors))


class Gain(NamedTuple):
    """A smooth gain over a field of view, on whatever grid. By default it is 1."""

    degree: int = 0
    mean: float = 0.0  # of its logarithm
    coefficients: Array = np.zeros(1)  # of the `polynomial_terms`, in the rest of its logarithm

    @classmethod
    def fitted(cls, ratio: Array, weights: Array, degree: int) -> "Gain":
        """To a positive `ratio` with its `weights`, which span the field of view in its `sample_shape`."""
        total = weights.sum() + TINY
        mean = float(np.sum(weights * np.log(ratio)) / total)
        design = polynomial_terms(ratio.shape, degree).reshape(-1, ratio.size).astype(np.float64)
        weighted = design * weights.ravel()
        normal = weighted @ design.T + RIDGE * total * np.eye(len(design))
        return cls(degree, mean, np.linalg.solve(normal, weighted @ (np.log(ratio) - mean).ravel()))

    def on_grid(self, shape: Shape) -> Array:
        cube = np.zeros((self.degree + 1,) * 3, np.float32)
        cube[tuple(polynomial_powers(self.degree))] = self.coefficients
        return np.exp(self.mean + along_axes(_legendre(shape, self.degree), cube).clip(-WIDEST, WIDEST))


def smooth_level(image: Array, tissue: Array, degree: int) -> Array:
    """A volume: the smooth level of the image in the mask `tissue`."""
    small = sample_shape(image.shape)
    share = resize(tissue.astype(np.float32), small)
    level = resize(image * tissue, small) / np.maximum(share, TINY)
    return Gain.fitted(np.where(level > 0, level, 1), share, degree).on_grid(image.shape)


def without_shading(image: Array, tissue: Array, degree: int) -> Array:
    """The image over its smooth level in the mask `tissue`, where it then lies about 1."""
    return np.asarray(image / smooth_level(image, tissue, degree))
