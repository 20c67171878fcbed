import numpy as np
import pytest
from scipy import ndimage

from psfprep.numerics import masks
from psfprep.numerics.masks import is_noisy, object_mask

BALL = np.linalg.norm(np.indices((36, 36, 30)).T - (18, 18, 15), axis=-1).T < 14


@pytest.mark.parametrize("snr", [3, 6, 50])
def test_the_magnitude_of_noise_is_no_object(snr):
    noise = np.random.default_rng(0).normal(size=(2, *BALL.shape))
    image = np.hypot(snr * BALL + noise[0], noise[1]).astype("f4")
    mask = object_mask(image)
    assert 2 * np.sum(mask & BALL) / (mask.sum() + BALL.sum()) > 0.9 and is_noisy(image) == (snr < 10)


def test_a_view_that_holds_only_tissue_is_all_object():
    assert object_mask(np.random.default_rng(0).normal(100, 15, (20, 20, 8))).all()


@pytest.mark.parametrize("order", "CF")
def test_holes_and_specks_are_those_that_scipy_finds(order):
    mask = np.asarray(np.random.default_rng(0).random((9, 12, 7)) > 0.3, order=order)
    assert (masks.filled_in(mask) == ndimage.binary_fill_holes(mask)).all() and (masks.filled_in(mask) != mask).any()
    labels = ndimage.label(~mask)[0]
    assert (
        masks.drop_specks(~mask, 0.05) == ~mask & (np.bincount(labels.ravel())[labels] >= 0.05 * np.sum(~mask))
    ).all()
