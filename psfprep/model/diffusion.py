"""A diffusion run's weighted volumes, and the second-order field that each one's eddy currents add."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from psfprep.numerics.arrays import Array
from psfprep.numerics.geometry import voxel_sizes

# Pairs of 1, x, y and z whose products are the ten terms.
FACTORS = np.array(list(combinations_with_replacement(range(4), 2)))
ORDERS = np.count_nonzero(FACTORS, axis=1)
SHELL_WIDTH = 0.1  # relative, between neighbouring b-values of one shell
SAME_DIRECTION = np.cos(np.radians(5))
# To predict a volume's contrast from the others: a tensor has six terms, and each must be measured with some to spare.
LEAST_DIRECTIONS = 10


def shells_of(values: Array) -> Array:
    """A number (T,) for each b-value (T,), from the lowest shell up."""
    known = np.unique(values)
    starts_shell = np.diff(np.log(known), prepend=np.log(known[0])) > SHELL_WIDTH
    return np.cumsum(starts_shell)[np.searchsorted(known, values)]


def vector_axes(affine: Array) -> Array:
    """(3, 3), from a bvec file's axes to RAS. FSL's are the array's, with the first reversed on a right-handed grid."""
    return np.asarray(affine[:3, :3] / voxel_sizes(affine) * [-1 if np.linalg.det(affine) > 0 else 1, 1, 1])


def count_directions(vectors: Array) -> int:
    """Of unit vectors (T, 3): those that repeat no earlier one, either way round."""
    repeats = np.tril(np.abs(vectors @ vectors.T) > SAME_DIRECTION, -1).any(1)
    return int(np.sum(~repeats))


@dataclass(frozen=True)
class Quadratics:
    """The terms of an eddy field, as functions of the position in the scanner."""

    centre: Array  # (3,) mm
    radius: float  # mm, at which a term is 1

    def _factors(self, world: Array) -> Array:
        scaled = (world - self.centre[:, None]) / self.radius
        return np.vstack([np.ones_like(scaled[:1]), scaled]).astype(np.float32)

    def at(self, world: Array) -> Array:
        """(10, M) at points (3, M)."""
        factors = self._factors(world)
        return np.asarray(factors[FACTORS[:, 0]] * factors[FACTORS[:, 1]])

    def slope(self, world: Array, step: Array) -> Array:
        """(10, M): their change over a `step` (3,) in mm."""
        factors = self._factors(world)
        rise = np.append(0, step / self.radius).astype(np.float32)[:, None]
        first, second = FACTORS.T
        return np.asarray(rise[first] * factors[second] + factors[first] * rise[second])


@dataclass(frozen=True)
class Excitations:
    """Which slices of a volume were excited together."""

    numbers: Array  # (slices,), from 0 with none left out
    are_timed: bool  # whether they are numbered in the order of time

    @property
    def count(self) -> int:
        return int(self.numbers.max()) + 1
