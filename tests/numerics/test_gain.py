"""The smooth gain, against a known shading."""

import numpy as np
import pytest

from psfprep.numerics.gain import without_shading


@pytest.mark.parametrize("shape", [(40, 50, 24), (30, 30, 1)])
def test_a_quadratic_shading_is_taken_out_and_the_detail_stays(shape):
    x, y, z = np.indices(shape) / np.reshape(shape, (3, 1, 1, 1)) - 0.5
    tissue = x**2 + y**2 < 0.2
    detail = tissue * (1 + 0.2 * (np.indices(shape).sum(0) % 2 - 0.5))
    found = without_shading(700 * detail * np.exp(0.8 * x - 1.5 * y * y + x * z), tissue, 2)
    assert np.abs(found - detail).max() < 0.03


def test_with_no_tissue_the_image_stays_as_it_is():
    image = np.random.default_rng(0).random((5, 6, 7))
    assert np.allclose(without_shading(image, image > 2, 4), image)
