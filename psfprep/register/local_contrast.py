"""A measure for two images of one head whose contrast may differ from place to place.

In each small cell, one image is taken for a mixture of the other, a constant and its Laplacian, which a change of
contrast adds at a blurred edge. What these do not explain is left to the pose.
"""

from typing import NamedTuple

import numpy as np

from psfprep.numerics.arrays import TINY, Array, middle
from psfprep.runtime.compiled import compiled

LEAST_SIDE, LEAST_POINTS = 4, 100  # of a cell: voxels, and points
RIDGE = 0.01
OUTLIER = 6  # median residuals, at which a point's weight is halved
FOR_MEDIAN = 2000  # points are enough


@compiled(
    starts="int64[c + 1]",
    terms="float32[2, m]",
    weights="float32[m]",
    rows="out float32[r, m]",
    gains="out float32[r, c]",
)
def _take_off(starts: Array, terms: Array, weights: Array, rows: Array, gains: Array, share: float) -> None:
    """A `share` of each row's fit, cell by cell, by a constant and the `terms`. `gains` are the first term's."""
    f = np.float32  # single precision vectorises twice as wide
    for cell in range(starts.size - 1):
        start, end = starts[cell], starts[cell + 1]
        own, a, b = weights[start:end], terms[0, start:end], terms[1, start:end]
        total, mean_a, mean_b = f(TINY), f(0), f(0)
        for m in range(own.size):
            total, mean_a, mean_b = total + own[m], mean_a + own[m] * a[m], mean_b + own[m] * b[m]
        mean_a, mean_b = mean_a / total, mean_b / total
        aa, ab, bb = f(RIDGE), f(0), f(RIDGE)
        for m in range(own.size):
            x, y = a[m] - mean_a, b[m] - mean_b
            aa, ab, bb = aa + own[m] * x * x, ab + own[m] * x * y, bb + own[m] * y * y
        determinant = aa * bb - ab * ab
        for number in range(len(rows)):
            row = rows[number, start:end]
            mean, by_a, by_b = f(0), f(0), f(0)
            for m in range(own.size):
                value = own[m] * row[m]
                mean, by_a, by_b = mean + value, by_a + value * (a[m] - mean_a), by_b + value * (b[m] - mean_b)
            of_a, of_b = (bb * by_a - ab * by_b) / determinant, (aa * by_b - ab * by_a) / determinant
            gains[number, cell] = of_a
            constant = mean / total - of_a * mean_a - of_b * mean_b
            for m in range(own.size):
                row[m] -= f(share) * (constant + of_a * a[m] + of_b * b[m])


def into_cells(index: Array, voxels: float) -> tuple[Array, Array]:
    """An order for points (3, M) that fill so many `voxels`, cell after cell; and where each cell starts."""
    side = max(LEAST_SIDE, np.cbrt(LEAST_POINTS * voxels / max(index.shape[1], 1)))
    corners = ((index + 0.5) // side).astype(np.int64)
    cells = np.asarray(np.ravel_multi_index(corners, corners.max(1, initial=0) + 1))
    order = np.argsort(cells, kind="stable")
    return order, np.append(np.unique(cells[order], return_index=True)[1], order.size)


class Unexplained(NamedTuple):
    residual: Array  # (M,)
    weights: Array  # (M,), of the residual in a step: its trust, times how well the target's detail shows there


class LocalContrast:
    """For a `target` (M,) of about 1 in tissue, in cells. Multiples of the `nuisances` (K, M) are passed over too.

    Such freedom costs precision, so each comparison takes only a share of it, from 0 to 1. With none, a gain is left,
    and the nuisances after the first.
    """

    def __init__(self, starts: Array, target: Array, laplacian: Array, nuisances: Array) -> None:
        self.starts = starts
        self.counts = np.diff(starts)
        self.target = target
        self.terms = np.array([target, laplacian], np.float32)
        self.nuisances = np.vstack([nuisances, target], dtype=np.float32)

    def beyond(self, rows: Array, weights: Array, freedom: float) -> tuple[Array, Array]:
        """What no contrast explains of the `rows` (R, M); and by how much (cells,) the first holds the target."""
        count = len(rows)
        rows = np.concatenate([rows, self.nuisances], dtype=np.float32)
        gains = np.zeros((len(rows), self.counts.size), np.float32)
        if freedom:
            _take_off(self.starts, self.terms, weights, rows, gains, freedom)
        products = (self.nuisances * weights) @ rows.T
        normal = products[:, count:] + RIDGE * np.eye(len(products), dtype=np.float32)
        normal[0, 0] /= max(freedom, TINY)
        shares = np.linalg.solve(normal, products[:, :count])
        return rows[:count] - shares.T @ rows[count:], freedom * gains[0]

    def _trust(self, residual: Array, seen: Array) -> Array:
        """Less for a point that fits badly, and for a cell that does: it is noisy, or its contrast is too intricate."""
        squares = residual**2 * seen
        sums, counts = (np.add.reduceat(each, self.starts[:-1]) for each in (squares, seen))
        of_cells = np.repeat(sums / np.maximum(counts, 1), self.counts)
        sampled = np.flatnonzero(seen[:: (step := seen.size // FOR_MEDIAN + 1)]) * step
        usual_cell, usual_point = (middle(each[sampled]) + TINY**2 for each in (of_cells, squares))
        return np.asarray(seen / (1 + of_cells / usual_cell + squares / (OUTLIER**2 * usual_point)))

    def unexplained(self, values: Array, seen: Array, freedom: float) -> Unexplained:
        """Of `values` (M,) at the target's brightness, where they are `seen`."""
        difference = (values - self.target)[None]
        seen = seen.astype(np.float32)
        trust = self._trust(self.beyond(difference, seen, freedom)[0][0] if freedom else difference[0], seen)
        (residual,), gains = self.beyond(difference, trust, freedom)
        return Unexplained(residual * seen, trust * np.repeat(np.maximum(1 + gains, 0), self.counts))
