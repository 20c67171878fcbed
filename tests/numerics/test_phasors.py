"""The compiled sine, cosine and arc tangent against NumPy's."""

import numpy as np
import pytest

from psfprep.numerics.phasors import angle_of, from_polar


@pytest.mark.parametrize("length", [1e-20, 1, 1e20])
@pytest.mark.parametrize("stored", [np.asarray, np.asfortranarray, lambda values: values[::2]])
def test_an_angle_goes_there_and_back(length, stored):
    angles = stored(np.linspace(-3.1415, 3.1415, 4000).reshape(40, 100))
    values = stored(length * np.exp(1j * angles))
    assert np.abs(angle_of(values) - np.angle(values)).max() < 1.5e-6
    assert np.abs(from_polar(1.0, angles) - np.exp(1j * angles)).max() < 1e-5


def test_the_axes_and_the_origin():
    assert angle_of(np.array([0, 1, 1j, -1, -1j])) == pytest.approx(np.pi / 2 * np.array([0, 0, 1, 2, -1]))
