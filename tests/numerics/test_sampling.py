"""Values and gradients between voxels, against closed forms."""

import numpy as np
import pytest

from psfprep.numerics.sampling import sample_with_gradient


def test_a_product_of_two_lines_and_a_parabola_is_read_exactly():
    i, j, k = np.indices((5, 6, 12))
    x, y, z = points = np.random.default_rng(0).uniform([0, 0, 1], [4, 5, 10], (200, 3)).T
    values, gradient = sample_with_gradient((1 + i) * (2 - j) * k**2, points)
    assert np.allclose(values, (1 + x) * (2 - y) * z**2, atol=2e-3)
    assert np.allclose(gradient, [(2 - y) * z**2, -(1 + x) * z**2, (1 + x) * (2 - y) * 2 * z], atol=2e-3)


@pytest.mark.parametrize("shape", [(4, 3, 9), (1, 1, 4), (2, 1, 2), (1, 2, 1)])
def test_the_last_axis_wraps_round_and_the_others_stay_level(shape):
    random = np.random.default_rng(1)
    volume, lines = random.normal(size=shape), shape[2]
    points = random.uniform(-2 * lines, 3 * lines, (3, 300))
    padded = np.pad(np.tile(volume, 11), ((30, 30), (30, 30), (0, 0)), "edge")
    expected = sample_with_gradient(padded, points + np.array([[30], [30], [5 * lines]]))
    for found, wanted in zip(sample_with_gradient(volume, points), expected, strict=True):
        assert np.allclose(found, wanted, atol=1e-4)
