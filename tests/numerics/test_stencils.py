"""The compiled penalty against its definition, on rows of any length."""

import numpy as np
import pytest

from psfprep.numerics import conjugate
from psfprep.numerics.smoothing import Penalty


def second_differences(x, axis):
    widths = [(1, 1) if each == axis else (0, 0) for each in range(3)]
    return np.pad(np.diff(x, 2, axis), widths) if x.shape[axis] > 2 else np.zeros_like(x)


@pytest.mark.parametrize("shape", [(5, 6, 16), (4, 3, 37), (1, 7, 3), (6, 1, 1), (2, 2, 17)])
def test_the_penalty_is_the_sum_that_it_claims_and_the_solver_inverts_it(shape):
    random = np.random.default_rng(0)
    x, y, bending, harmonic, weights, upper = random.random((6, *shape), np.float32)
    spacing = np.array([2.0, 1.5, 1.0])
    penalty = Penalty(shape, spacing, 0.3, 0.1).with_local(bending, harmonic)
    inner = np.pad(np.ones([max(n - 2, 0) for n in shape]), 1)[: shape[0], : shape[1], : shape[2]]
    bends = [np.array([second_differences(v, a) / spacing[a] ** 2 for a in range(3)]) for v in (x, y)]
    expected = np.sum((0.3 + bending) * bends[0] * bends[1]) + np.sum(
        inner * harmonic * bends[0].sum(0) * bends[1].sum(0)
    )
    expected += 0.1 * sum(np.sum(np.diff(x, 1, a) * np.diff(y, 1, a)) / spacing[a] ** 2 for a in range(3))
    assert np.sum(y * penalty.gradient(x)) == pytest.approx(expected, rel=1e-3, abs=1e-4)

    upper[..., -1] = 0
    data = (weights + 2) * x + upper * np.roll(x, -1, 2) + np.roll(upper * x, 1, 2)
    assert np.allclose(penalty.solve(weights + 2, upper, data + penalty.gradient(x), 200), x, atol=1e-3)


@pytest.mark.parametrize("shape", [(4, 3, 5), (9, 6, 17), (12, 1, 2)])
def test_a_grid_in_two_slabs_takes_the_same_steps_whatever_the_threads(shape, monkeypatch):
    random = np.random.default_rng(1)
    rhs, bending, harmonic, weights, upper, *crossed = random.random((8, *shape), np.float32)
    upper[..., -1] = 0
    penalty = Penalty(shape, np.array([1.0, 1.5, 2.0]), 3, 0.1).with_local(bending, harmonic)
    problem = weights + 3, upper, rhs, 5, np.array(crossed) / 4
    whole = penalty.solve(*problem)
    monkeypatch.setattr(conjugate, "SPLIT_VOXELS", 0)
    in_turn, abreast = (penalty.solve(*problem, threads) for threads in (1, 2))
    assert np.array_equal(in_turn, abreast) and np.allclose(in_turn, whole, atol=1e-6)
