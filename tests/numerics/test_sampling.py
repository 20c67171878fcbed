"""Values and gradients between voxels, against closed forms."""

import numpy as np
import pytest
from scipy import ndimage

from psfprep.numerics import kernels
from psfprep.numerics.columnwise import pull, push
from psfprep.numerics.sampling import sample, sample_with_gradient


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


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("interpolation", "degree"), [("linear", 1), ("cubic", 3), ("quintic", 5)])
def test_each_interpolation_wraps_round_as_scipys_does(interpolation, degree, order):
    random = np.random.default_rng(degree)
    volume = random.random((9, 14, 7), np.float32).copy(order)
    points = random.uniform([0, -14, 0], [8, 28, 6], (400, 3)).T
    wide = np.pad(np.tile(volume, (1, 5, 1)), ((20, 20), (0, 0), (20, 20)), "edge")
    expected = ndimage.map_coordinates(wide, points + np.array([[20], [28], [20]]), order=degree)
    assert np.abs(sample(volume, points, interpolation, periodic=1) - expected).max() < 0.01


@pytest.mark.parametrize(("kernel", "degree"), [(kernels.linear, 1), (kernels.keys, 2)])
def test_a_kernel_reproduces_the_polynomials_of_its_degree(kernel, degree):
    position = np.linspace(1, 8, 30)
    found = kernels.interpolation_matrix(position, 10, kernel) @ np.arange(10.0) ** degree
    assert np.allclose(found, position**degree, atol=1e-4)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_pushing_is_the_transpose_of_pulling(axis):
    a, b, shift = np.random.default_rng(axis).normal(size=(3, 5, 8, 6)).astype(np.float32)
    assert np.sum(pull(a, 9 * shift, axis) * b) == pytest.approx(np.sum(a * push(b, 9 * shift, axis)), rel=1e-4)
