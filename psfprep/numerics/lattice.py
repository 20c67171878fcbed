"""A smooth field on a lattice of B-splines, fitted by penalised least squares (Eilers and Marx 1996).

The weights are fixed, so the equations are factorised once and serve every volume of a run.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

from psfprep.numerics.arrays import Array, Shape
from psfprep.numerics.separable import along_axes

REACH = 3  # knots, within which two cubic B-splines overlap
OFFSETS = range(-REACH, REACH + 1)
RIDGE = 1e-6  # of the mean weight: pins what neither data nor penalty see


class Samples(NamedTuple):
    """Values on a grid that the lattice is to explain."""

    bases: Sequence[Array]  # for each axis (samples, knots)
    weights: Array  # a volume


def _pairs(basis: Array) -> Array:
    """(7 x knots, samples): each knot's function times that of each knot within reach."""
    wide = np.pad(basis.astype(float), ((0, 0), (REACH, REACH)))
    return np.concatenate([(basis * np.roll(wide, -offset, 1)[:, REACH:-REACH]).T for offset in OFFSETS])


def _bending(knots: Shape, weight: float) -> list[Samples]:
    """Second differences of the coefficients, mixed ones too, as samples that should be zero."""
    terms = []
    for orders in (each for each in product(range(3), repeat=3) if sum(each) == 2):
        bases = [np.diff(np.eye(count), order, axis=0) for count, order in zip(knots, orders, strict=True)]
        terms.append(Samples(bases, np.full([len(basis) for basis in bases], weight * (2 if max(orders) == 1 else 1))))
    return terms


def _lower_band(samples: Sequence[Samples], knots: Shape) -> Array:
    """The normal matrix, as LAPACK stores a band."""
    products = sum(along_axes([_pairs(basis) for basis in each.bases], each.weights) for each in samples)
    by_offset = np.reshape(products, [size for count in knots for size in (len(OFFSETS), count)])
    strides = np.array([knots[1] * knots[2], knots[2], 1])
    band = np.zeros((REACH * strides.sum() + 1, np.prod(knots)))
    for offset in product(OFFSETS, repeat=3):
        if (row := strides @ offset) >= 0:
            a, b, c = np.add(offset, REACH)
            band[row] += by_offset[a, :, b, :, c].ravel()
    return band


class LatticeFit:
    def __init__(self, samples: Sequence[Samples], stiffness: float) -> None:
        """`stiffness` is the weight of a squared second difference, in that of the data under one full knot."""
        self.samples = samples
        self.knots = tuple(basis.shape[1] for basis in samples[0].bases)
        self.support = sum(along_axes([basis.T**2 for basis in each.bases], each.weights) for each in samples)
        full = float(np.max(self.support)) or 1
        band = _lower_band([*samples, *_bending(self.knots, stiffness * full)], self.knots)
        band[0] += RIDGE * full
        self.factor = scipy.linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)

    def __call__(self, *values: Array) -> Array:
        """Coefficients (a, b, c), from one volume of values for each set of samples."""
        pairs = zip(self.samples, values, strict=True)
        moments = sum(along_axes([basis.T for basis in each.bases], each.weights * own) for each, own in pairs)
        solution = scipy.linalg.cho_solve_banded((self.factor, True), np.ravel(moments), check_finite=False)
        return np.asarray(solution, np.float32).reshape(self.knots)
