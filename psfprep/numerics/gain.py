"""A smooth gain, such as a coil's shading: the exponential of a low polynomial."""

from itertools import product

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


def smooth_gain(ratio: Array, weights: Array, degree: int, shape: Shape) -> Array:
    """A volume of `shape`, fitted to a positive `ratio` that spans the same field of view in its `sample_shape`."""
    total = weights.sum() + TINY
    mean = float(np.sum(weights * np.log(ratio)) / total)
    if degree == 0:
        return np.full(shape, np.exp(mean), np.float32)
    powers = tuple(np.transpose([each for each in product(range(degree + 1), repeat=3) if sum(each) <= degree]))
    factors = (basis[:, own] for basis, own in zip(_legendre(ratio.shape, degree), powers, strict=True))
    design = np.einsum("it,jt,kt->tijk", *factors).reshape(-1, ratio.size).astype(np.float64)
    weighted = design * weights.ravel()
    normal = weighted @ design.T + RIDGE * total * np.eye(len(design))
    coefficients = np.zeros((degree + 1,) * 3, np.float32)
    coefficients[powers] = np.linalg.solve(normal, weighted @ (np.log(ratio) - mean).ravel())
    return np.exp(mean + along_axes(_legendre(shape, degree), coefficients).clip(-WIDEST, WIDEST))


def without_shading(image: Array, tissue: Array, degree: int) -> Array:
    """The image over its smooth level in the mask `tissue`, where it then lies about 1."""
    small = sample_shape(image.shape)
    share = resize(tissue.astype(np.float32), small)
    level = resize(image * tissue, small) / np.maximum(share, TINY)
    return image / smooth_gain(np.where(level > 0, level, 1), share, degree, image.shape)
