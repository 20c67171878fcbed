"""A matrix along each axis, and the helpers of compiled loops, against NumPy."""

import numpy as np
import pytest

from psfprep.numerics.arrays import correlation
from psfprep.numerics.separable import along_axes
from psfprep.numerics.small_loops import eliminate, median_in_place


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("seed", range(12))
def test_any_matrices_give_what_their_product_gives(seed, dtype):
    random = np.random.default_rng(seed)
    shape, wanted = random.integers(1, 40, (2, 3)) // (1 + 6 * (seed % 3 == 0)) + 1
    values = random.normal(size=shape).astype(dtype)
    share = random.choice([0.05, 0.3, 1])
    matrices = [random.normal(size=size) * (random.random(size) < share) for size in zip(wanted, shape, strict=True)]
    expected = np.einsum("ai,bj,ck,ijk->abc", *matrices, values, optimize=True)
    found = along_axes([each.astype(np.float32) for each in matrices], values)
    assert found.dtype == dtype
    assert found == pytest.approx(expected, abs=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("count", [1, 2, 7, 100])
def test_the_median_is_found_among_ties(count):
    values = np.random.default_rng(count).integers(0, 9, count).astype(np.float32)
    assert median_in_place(values.copy()) == np.sort(values)[count // 2]


def test_elimination_solves_each_column():
    rows, wanted = np.random.default_rng(0).normal(size=(2, 4, 9))
    system = np.hstack([rows @ rows.T @ wanted, rows @ rows.T])
    eliminate(system)
    assert system[:, :9] == pytest.approx(wanted)


def test_a_correlation_is_numpys_whatever_the_offset_and_none_with_a_constant():
    first, noise = np.random.default_rng(0).normal(size=(2, 30, 20))
    assert correlation(first + 1e7, first + noise) == pytest.approx(np.corrcoef(first.flat, (first + noise).flat)[0, 1])
    assert correlation(first, np.full_like(first, 0.1)) == correlation(first[:0], noise[:0]) == 0
