"""Smooth surfaces through weighted data, and the linear solver that the pair estimator shares."""

import copy

import numpy as np

from psfprep.numerics import conjugate
from psfprep.numerics.arrays import Array, Shape
from psfprep.numerics.grids import coarser_shape, resize
from psfprep.numerics.stencils import NEIGHBOURS, add_local, multiply, with_margins, zeros_with_margins
from psfprep.runtime.lanes import WIDE

COARSEST_SIZE = 8  # voxels
ITERATIONS = 80  # of conjugate gradients, on each grid
LARGE_VOXELS, LARGE_ITERATIONS = 500_000, 40  # such a grid starts from a surface that lacks only fine detail


class Penalty:
    """`stiffness` x squared second differences + `tension` x squared first differences, with free edges.

    `spacing` (3,) is the voxel size in the unit of length for which the weights are meant. `stiffness` may be
    given for each axis.
    """

    def __init__(self, shape: Shape, spacing: Array, stiffness: float | Array, tension: float) -> None:
        self.bands = np.zeros((3, len(NEIGHBOURS), sum(shape) + WIDE), np.float32)
        self.diagonal = np.zeros(shape, np.float32)
        for axis, (n, h) in enumerate(zip(shape, spacing, strict=True)):
            first = np.diff(np.eye(n), 1, axis=0)
            second = np.diff(np.eye(n), 2, axis=0)
            matrix = np.broadcast_to(stiffness, 3)[axis] / h**4 * second.T @ second + tension / h**2 * first.T @ first
            for number, step in enumerate(NEIGHBOURS):
                band = np.diagonal(matrix, step)
                self.bands[axis, number, max(-step, 0) :][: band.size] = band
            self.diagonal += np.diagonal(matrix).reshape([-1 if a == axis else 1 for a in range(3)])
        self.scales = (1 / np.asarray(spacing) ** 2).astype(np.float32)
        self.local: tuple[Array, Array] | None = None
        self.local_diagonal: Array | float = 0.0

    def with_local(self, bending: Array, harmonic: Array) -> "Penalty":
        """Plus a stiffness for each voxel, and a weight on the squared Laplacian. Both are volumes."""
        inner = np.zeros_like(self.diagonal)
        inner[1:-1, 1:-1, 1:-1] = harmonic[1:-1, 1:-1, 1:-1]
        bending = np.ascontiguousarray(bending, np.float32)
        squares = np.sum(self.scales**2)
        other = copy.copy(self)
        other.local = bending, inner
        # As if each voxel's neighbours had its weights, which is near enough to precondition with.
        other.local_diagonal = 6 * squares * bending + (4 * self.scales.sum() ** 2 + 2 * squares) * inner
        return other

    def gradient(self, values: Array) -> Array:
        """Half the derivative of the penalty at `values`."""
        values, out = with_margins(values), zeros_with_margins(values.shape)
        multiply(values, with_margins(self.diagonal), zeros_with_margins(out.shape), self.bands, out, 0, len(out))
        if self.local:
            bending, harmonic = map(with_margins, self.local)
            add_local(values, bending, harmonic, self.scales, out, 0, len(out))
        return out

    def solve(
        self, diagonal: Array, upper: Array, rhs: Array, iterations: int, crossed: Array | None = None, threads: int = 1
    ) -> Array:
        """Approach x in (T + penalty) x = rhs, where T is tridiagonal along the last axis. All are volumes.

        With `crossed` (3, ...), T also couples voxel (j, k) with (j + 1, k - 1), (j + 1, k) and (j + 1, k + 1).
        """
        diagonal = diagonal + self.diagonal + np.float32(1e-12)
        rough = diagonal + self.local_diagonal
        system = conjugate.System(diagonal, upper, self.bands, crossed, self.local, self.scales, rough)
        return conjugate.solve(system, rhs, iterations, threads)


def fit_surface(
    values: Array,
    weights: Array,
    spacing: Array,
    stiffness: float,
    reach: float = 2.0,
    start: Array | None = None,
    threads: int = 1,
) -> Array:
    """The volume that minimises sum(weights (x - values)^2) plus a bending penalty, lengths in finest voxels.

    Where the weights are zero, slopes carry on for about `reach` voxels and then level off, so the result is bounded.
    """
    return _fit(values, weights, spacing / spacing.min(), stiffness, stiffness / reach**2, start, threads)


def _fit(
    values: Array, weights: Array, spacing: Array, stiffness: float, tension: float, start: Array | None, threads: int
) -> Array:
    weights = weights.astype(np.float32)
    if start is None:
        # Iterations carry information a few voxels only: wide gaps are filled on coarser grids.
        shape = coarser_shape(values.shape, spacing, 2 * spacing[np.array(values.shape) > 4].min(initial=np.inf))
        if max(values.shape) > COARSEST_SIZE:
            coarse_weights = resize(weights, shape)
            coarse = resize(weights * values, shape) / np.maximum(coarse_weights, 1e-20)
            coarse_spacing = spacing * values.shape / shape
            fitted = _fit(coarse, coarse_weights, coarse_spacing, stiffness, tension, None, threads)
            start = resize(fitted, values.shape)
        else:
            start = np.full(values.shape, np.sum(weights * values) / (weights.sum() or 1), np.float32)
    penalty = Penalty(values.shape, spacing, stiffness, tension)
    rhs = weights * (values - start) - penalty.gradient(start)
    iterations = LARGE_ITERATIONS if rhs.size > LARGE_VOXELS else ITERATIONS
    return start + penalty.solve(weights, np.zeros_like(weights), rhs, iterations, threads=threads)
