"""The quick filters, against SciPy's."""

import numpy as np
import pytest
from scipy import ndimage

from psfprep.numerics.arrays import bright_level
from psfprep.numerics.filters import gaussian, median_in_plane, neighbourhood


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", [(7, 12, 9), (1, 5, 2)])
def test_they_give_scipys_results(shape, order):
    volume = np.random.default_rng(0).random(shape, np.float32).copy(order)
    for mode in ("reflect", "nearest"):
        expected = ndimage.gaussian_filter(volume, (0, 1.5, 0.7), mode=mode)
        assert np.allclose(gaussian(volume, np.array([0, 1.5, 0.7]), mode), expected, atol=1e-6)
    assert np.array_equal(median_in_plane(volume), ndimage.median_filter(volume, (1, 3, 3)))
    assert np.array_equal(neighbourhood(np.maximum, volume, (1, 3, 0)), ndimage.maximum_filter(volume, (3, 7, 1)))


def test_the_bright_level_halves_the_signal_and_passes_over_spikes():
    values = np.random.default_rng(0).gamma(2, 100, 50_000).astype(np.float32)
    values[:10] = 1e12
    level = bright_level(values)
    assert values[values < level].sum() / values[10:].sum() == pytest.approx(0.5, abs=0.002)
    assert bright_level(0 * values) == 0
