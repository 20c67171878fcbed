"""A measure for two images of one head whose contrast may differ from place to place.

In each small cell, one image is taken for a mixture of the other, a constant and its Laplacian, which a change of
contrast adds at a blurred edge. What these do not explain is left to the pose.
"""

from typing import NamedTuple

import numpy as np

from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.small_loops import eliminate, median_in_place
from psfprep.runtime.compiled import SCRATCH, compiled, inlined

LEAST_SIDE, LEAST_POINTS = 4, 100  # of a cell: voxels, and points
RIDGE = 0.01
OUTLIER = 6  # median residuals, at which a point's weight is halved
FOR_MEDIAN = 2000  # points are enough
LEAST_SEEN = 20  # points
_GIVEN = {"starts": "int64[c + 1]", "terms": "float32[2, m]", "nuisances": "float32[k, m]"}


@inlined
def _take_off(starts: Array, terms: Array, weights: Array, rows: Array, gains: Array, share: float) -> None:
    """A `share` of each row's fit, cell by cell, by a constant and the `terms`.

    `gains` are how much of the first term is taken off the first row.
    """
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
            gains[cell] = gains[cell] if number else share * of_a
            constant = mean / total - of_a * mean_a - of_b * mean_b
            for m in range(own.size):
                row[m] -= f(share) * (constant + of_a * a[m] + of_b * b[m])


@inlined
def _leave_beyond(
    starts: Array,
    terms: Array,
    nuisances: Array,
    weights: Array,
    rows: Array,
    gains: Array,
    system: Array,
    share: float,
) -> None:
    """Takes off the `rows` what a contrast explains. The last rows are room for the `nuisances`."""
    count = len(rows) - len(nuisances)
    for k in range(len(nuisances)):
        for m in range(weights.size):
            rows[count + k, m] = nuisances[k, m]
    gains[:] = 0
    if share:
        _take_off(starts, terms, weights, rows, gains, share)
    for k in range(len(nuisances)):
        for number in range(len(rows)):
            total = np.float32(0)
            for m in range(weights.size):
                total += nuisances[k, m] * weights[m] * rows[number, m]
            system[k, number] = total
        system[k, count + k] += RIDGE
    system[0, count] /= max(share, TINY)
    eliminate(system)
    for number in range(count):
        for k in range(len(nuisances)):
            amount, row, nuisance = np.float32(system[k, number]), rows[number], rows[count + k]
            for m in range(weights.size):
                row[m] -= amount * nuisance[m]


@compiled(
    **_GIVEN,
    weights="float32[m]",
    rows="out float32[r + k, m]",
    gains="scratch float32[c]",
    system="scratch float64[k, r + k]",
)
def _beyond(
    starts: Array,
    terms: Array,
    nuisances: Array,
    weights: Array,
    rows: Array,
    freedom: float,
    gains: Array = SCRATCH,
    system: Array = SCRATCH,
) -> None:
    _leave_beyond(starts, terms, nuisances, weights, rows, gains, system, freedom)


@inlined
def _match_brightness(values: Array, target: Array, seen: Array) -> float:
    """Scales the `values` to the target. Returns how many are seen, or 0 if they have nothing in common with it."""
    count, overlap, power = np.float32(0), np.float32(0), np.float32(0)
    for m in range(values.size):
        count += seen[m]
        overlap += seen[m] * target[m] * values[m]
        power += seen[m] * target[m] * target[m]
    if count < LEAST_SEEN or overlap <= 0:
        return 0.0
    for m in range(values.size):
        values[m] *= power / overlap
    return float(count)


@inlined
def _set_trust(starts: Array, residual: Array, trust: Array, of_cells: Array, sampled: Array) -> None:
    """Less for a point that fits badly, and for a cell that does: it is noisy, or its contrast is too intricate.

    At first, `trust` is 1 where a point is seen and else 0.
    """
    step, count = trust.size // FOR_MEDIAN + 1, 0
    for cell in range(of_cells.size):
        own, seen = residual[starts[cell] : starts[cell + 1]], trust[starts[cell] : starts[cell + 1]]
        squares, points = np.float32(0), np.float32(0)
        for m in range(own.size):
            squares, points = squares + seen[m] * own[m] * own[m], points + seen[m]
        of_cells[cell] = squares / max(points, np.float32(1))
        for m in range(-starts[cell] % step, own.size, step):
            sampled[0, count], sampled[1, count] = of_cells[cell], own[m] * own[m]
            count += int(seen[m])
    by_cell = np.float32(1 / (median_in_place(sampled[0, :count]) + TINY**2))
    by_point = np.float32(1 / (OUTLIER**2 * (median_in_place(sampled[1, :count]) + TINY**2)))
    for cell in range(of_cells.size):
        own, seen = residual[starts[cell] : starts[cell + 1]], trust[starts[cell] : starts[cell + 1]]
        least = np.float32(1) + of_cells[cell] * by_cell
        for m in range(own.size):
            seen[m] /= least + own[m] * own[m] * by_point


@compiled(
    **_GIVEN,
    seen="uint8[m]",
    values="out float32[m]",
    weights="out float32[m]",
    rows="out float32[k + 1, m]",
    gains="scratch float32[c]",
    system="scratch float64[k, k + 1]",
    sampled=f"scratch float32[2, {FOR_MEDIAN + 1}]",
)
def _compare(
    starts: Array,
    terms: Array,
    nuisances: Array,
    seen: Array,
    values: Array,
    weights: Array,
    rows: Array,
    freedom: float,
    gains: Array = SCRATCH,
    system: Array = SCRATCH,
    sampled: Array = SCRATCH,
) -> float:
    """Leaves the weighted residual in the first row, and returns the residual's mean size; -1 if too little is seen.

    All in one loop, because threads that take turns at many short NumPy calls mostly wait for each other.
    """
    target, residual = terms[0], rows[0]
    for m in range(values.size):
        weights[m] = seen[m]
    count = _match_brightness(values, target, weights)
    if not count:
        return -1.0
    for is_weighed in range(2):
        for m in range(values.size):
            residual[m] = values[m] - target[m]
        if is_weighed or freedom:
            _leave_beyond(starts, terms, nuisances, weights, rows, gains, system, freedom)
        if not is_weighed:
            _set_trust(starts, residual, weights, gains, sampled)  # the gains are room here, and are found anew
    for cell in range(gains.size):
        own, detail = weights[starts[cell] : starts[cell + 1]], max(np.float32(1) + gains[cell], np.float32(0))
        for m in range(own.size):
            own[m] *= detail
    total = np.float32(0)
    for m in range(values.size):
        total += abs(residual[m]) * np.float32(seen[m])
        residual[m] *= weights[m]
    return float(total) / count


def into_cells(index: Array, voxels: float) -> tuple[Array, Array]:
    """An order for points (3, M) that fill so many `voxels`, cell after cell; and where each cell starts."""
    side = max(LEAST_SIDE, np.cbrt(LEAST_POINTS * voxels / max(index.shape[1], 1)))
    corners = ((index + 0.5) // side).astype(np.int64)
    cells = np.asarray(np.ravel_multi_index(corners, corners.max(1, initial=0) + 1))
    order = np.argsort(cells, kind="stable")
    return order, np.append(np.unique(cells[order], return_index=True)[1], order.size)


class Unexplained(NamedTuple):
    size: float  # the mean of the absolute residual
    weighted: Array  # (M,): the residual times its weights
    weights: Array  # (M,), of the residual in a step: its trust, times how well the target's detail shows there


class LocalContrast:
    """For a `target` (M,) of about 1 in tissue, in cells. Multiples of the `nuisances` (K, M) are passed over too.

    Such freedom costs precision, so each comparison takes only a share of it, from 0 to 1. With none, a gain is left,
    and the nuisances after the first.
    """

    def __init__(self, starts: Array, target: Array, laplacian: Array, nuisances: Array) -> None:
        self.target = target
        self.nuisances = np.vstack([nuisances, target], dtype=np.float32)
        self._given = starts, np.array([target, laplacian], np.float32), self.nuisances

    def beyond(self, rows: Array, weights: Array, freedom: float) -> Array:
        """What no contrast explains of the `rows` (R, M)."""
        with_room = np.concatenate([rows, self.nuisances], dtype=np.float32)
        _beyond(*self._given, weights, with_room, freedom)
        return with_room[: len(rows)]

    def unexplained(self, values: Array, seen: Array, freedom: float) -> Unexplained | None:
        """Of `values` (M,), which are scaled in place to the target's brightness. None if too few are `seen`."""
        weights = np.empty_like(values)
        rows = np.empty((1 + len(self.nuisances), values.size), np.float32)
        size = _compare(*self._given, seen.view(np.uint8), values, weights, rows, freedom)
        return Unexplained(size, rows[0], weights) if size >= 0 else None
