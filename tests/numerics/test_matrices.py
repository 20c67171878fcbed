"""The matrices that stand in for SciPy's slower routines."""

import numpy as np
import pytest
from scipy import interpolate, ndimage

from psfprep.numerics.filters import gaussian
from psfprep.numerics.kernels import through_knots


@pytest.mark.parametrize("count", [2, 3, 4, 13])
def test_the_spline_through_knots_is_scipys(count):
    knots = np.cumsum(np.random.default_rng(count).uniform(0.2, 1.5, count))
    between = np.linspace(knots[0], knots[-1], 50)
    assert through_knots(knots, between) == pytest.approx(
        interpolate.CubicSpline(knots, np.eye(count))(between), abs=1e-8
    )


def test_a_large_volume_is_blurred_in_blocks_as_scipy_blurs_it():
    volume = np.random.default_rng(0).random((70, 61, 53), np.float32)
    assert np.allclose(gaussian(volume, np.array([1.5, 0, 4])), ndimage.gaussian_filter(volume, (1.5, 0, 4)), atol=1e-5)
