"""What compiled loops need of NumPy and should not call, since it allocates."""

from psfprep.numerics.arrays import Array
from psfprep.runtime.compiled import inlined


@inlined
def eliminate(system: Array) -> None:
    """Solves (K, R + K), whose last K columns are positive definite. Its first R columns become the solutions."""
    rows, columns = system.shape
    for k in range(rows):
        pivot = columns - rows + k
        scale = 1 / system[k, pivot]
        for column in range(columns):
            system[k, column] *= scale
        for other in range(rows):
            amount = system[other, pivot] * (other != k)
            for column in range(columns):
                system[other, column] -= amount * system[k, column]


@inlined
def median_in_place(values: Array) -> float:
    """The upper median of `values` (M,), which are reordered; 0 if there are none. By selection (Hoare 1961)."""
    low, high, wanted = 0, values.size - 1, values.size // 2
    while low < high:
        pivot, left, right = values[wanted], low, high
        while left <= right:
            while left < high and values[left] < pivot:
                left += 1
            while right > low and pivot < values[right]:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        low = left if right < wanted else low
        high = right if wanted < left else high
    return float(values[wanted]) if values.size else 0.0
