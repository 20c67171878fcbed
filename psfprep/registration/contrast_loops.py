"""The compiled loops of `local_contrast`. Points lie cell after cell, and `starts` says where each cell begins."""

import numpy as np

from psfprep.numerics.arrays import TINY, Array
from psfprep.numerics.small_loops import eliminate, median_in_place
from psfprep.runtime.compiled import SCRATCH, compiled, inlined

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
def beyond(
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
    of_cells="scratch float32[c]",
    sampled=f"scratch float32[2, {FOR_MEDIAN + 1}]",
)
def compare(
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
    of_cells: Array = SCRATCH,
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
    # First unweighed, to learn how far to trust each point. Written out twice, the fit would be compiled twice.
    for is_weighed in range(2):
        for m in range(values.size):
            residual[m] = values[m] - target[m]
        if is_weighed or freedom:
            _leave_beyond(starts, terms, nuisances, weights, rows, gains, system, freedom)
        if not is_weighed:
            _set_trust(starts, residual, weights, of_cells, sampled)
    for cell in range(gains.size):
        own, detail = weights[starts[cell] : starts[cell + 1]], max(np.float32(1) + gains[cell], np.float32(0))
        for m in range(own.size):
            own[m] *= detail
    total = np.float32(0)
    for m in range(values.size):
        total += abs(residual[m]) * np.float32(seen[m])
        residual[m] *= weights[m]
    return float(total) / count
