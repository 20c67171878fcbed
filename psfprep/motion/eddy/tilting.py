"""The field that a head gains by tilting against B0 (Andersson et al. 2018).

It is two smooth maps, one for a nod and one for a sideways tilt, times each volume's angles. Each volume's own
quadratic holds most of it, but after a turn of 12 degrees the rest still moves signal by half a millimetre. The
coils stay behind too, so each angle also has a smooth gain, which would otherwise be taken for a stretch.
"""

from typing import Any

import numpy as np
import scipy

from psfprep.model.diffusion import ORDERS, Quadratics
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array, Shape
from psfprep.numerics.knots import grid_bases, knot_basis, knot_counts
from psfprep.numerics.separable import along_axes
from psfprep.registration.probe import Probe

KNOT_SPACING = 0.25  # of the object's radius: about 16 mm, as beside the ear canals it must be
DEVIATION = 2.0  # Hz a degree, of each knot
GAIN_DEVIATION = 0.02  # a degree, of each quadratic term of the gain's logarithm
TAPS = 4  # knots along each axis that reach a point
SLOPE = 0.05  # voxels to each side, of the differences that give a slope
ITERATIONS = 40  # of conjugate gradients
LEAST_SPREAD = 2.0  # degrees RMS between the volumes, under which the maps cannot be told and do not matter


def tilts_of(poses: Array) -> Array:
    """(T, 2) in degrees: where B0 points along the head's x and y."""
    return np.degrees(poses[:, 2, :2]).astype(np.float32)


class Tilting:
    """`coefficients` (2, a, b, c) are in Hz a degree, on a lattice that spans the head's standard grid."""

    def __init__(self, shape: Shape, affine: Array, quadratics: Quadratics) -> None:
        self.shape, self.affine, self.quadratics = shape, affine, quadratics
        self.knots = knot_counts(shape, geometry.voxel_sizes(affine), KNOT_SPACING * quadratics.radius)
        self.coefficients = np.zeros((2, *self.knots), np.float32)
        self.gains = np.zeros((2, ORDERS.size), np.float32)

    def on_grid(self, pose: Array, shape: Shape) -> Array:
        """The field in Hz (i, j, k) for one pose, on any grid that has the head's field of view."""
        own = np.tensordot(tilts_of(pose[None])[0], self.coefficients, 1)
        return along_axes(grid_bases(shape, self.knots), own)

    def _bases(self, probe: Probe) -> list[Any]:
        """Three sparse matrices (M, knots + 10), from one tilt's coefficients and gains to what `at` gives."""
        a, b, c = (knot_basis(*each) for each in zip(probe.index, self.shape, self.knots, strict=True))
        ahead, behind = (knot_basis(probe.index[2] + step, self.shape[2], self.knots[2]) for step in (SLOPE, -SLOPE))
        firsts = [np.minimum(np.argmax(each > 0, 1), each.shape[1] - TAPS) for each in (a, b, c)]
        taps = [first[:, None] + np.arange(TAPS) for first in firsts]
        knots = np.ravel_multi_index(
            (taps[0][:, :, None, None], taps[1][:, None, :, None], taps[2][:, None, None]), self.knots
        )
        count = self.coefficients[0].size

        def sparse(values: Array, columns: Array) -> Any:
            starts = np.arange(0, values.size + 1, values[0].size, dtype=np.int32)
            rows = values.astype(np.float32).ravel(), columns.astype(np.int32).ravel(), starts
            return scipy.sparse.csr_array(rows, (len(values), count + ORDERS.size))

        def products(along: Array) -> Array:
            return np.einsum(
                "ma,mb,mc->mabc", *(np.take_along_axis(*each, 1) for each in zip((a, b, along), taps, strict=True))
            )

        gains = self.quadratics.at(probe.world).T
        of_gains = sparse(gains, np.broadcast_to(count + np.arange(ORDERS.size), gains.shape))
        return [sparse(products(c), knots), sparse(products((ahead - behind) / (2 * SLOPE)), knots), of_gains]

    @property
    def _unknowns(self) -> Array:
        """(2, knots + 10)."""
        return np.hstack([self.coefficients.reshape(2, -1), self.gains])

    def at(self, probe: Probe) -> Array:
        """(3, 2, M): the two maps; their slopes a voxel along phase encoding; and the logarithms of the gains."""
        if not self.coefficients.any():
            return np.zeros((3, 2, 1), np.float32)
        return np.array([(basis @ self._unknowns.T).T for basis in self._bases(probe)], np.float32)

    def improve(self, probe: Probe, changes: Array, residual: Array, precision: Array) -> None:
        """One Gauss-Newton step. `changes` (3, 2, T, M) are those of the corrected values with what `at` gives.

        They and the `residual` (T, M), which is the `precision` (T, T) times the values, are weighted already.
        """
        count = self.coefficients[0].size
        design = scipy.sparse.vstack(self._bases(probe), "csr")
        products = np.einsum("prtm,qstm->prqsm", changes, precision.astype(np.float32) @ changes)
        prior = np.repeat([DEVIATION, GAIN_DEVIATION], (count, ORDERS.size)) ** -2

        def to_points(unknowns: Array) -> Array:
            return np.stack([(design @ own).reshape(3, -1) for own in unknowns.astype(np.float32).reshape(2, -1)], 1)

        def to_unknowns(values: Array, matrix: Any = design) -> Array:
            return np.array([matrix.T @ values[:, tilt].astype(np.float32).ravel() for tilt in range(2)])

        def curvature(step: Array) -> Array:
            mixed = np.einsum("prqsm,qsm->prm", products, to_points(step))
            return np.ravel(to_unknowns(mixed) + prior * step.reshape(2, -1))

        slope = to_unknowns(np.einsum("prtm,tm->prm", changes, residual)) + prior * self._unknowns
        diagonal = to_unknowns(np.einsum("prprm->prm", products), design.power(2)) + prior
        system = scipy.sparse.linalg.LinearOperator((slope.size,) * 2, curvature, dtype=np.float32)
        scaling = scipy.sparse.diags_array(1 / diagonal.ravel())
        step = scipy.sparse.linalg.cg(system, slope.ravel(), maxiter=ITERATIONS, M=scaling)[0]
        found = (self._unknowns - step.reshape(2, -1)).astype(np.float32)
        self.coefficients, self.gains = found[:, :count].reshape(self.coefficients.shape), found[:, count:]
