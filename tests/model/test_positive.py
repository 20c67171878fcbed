"""A corrected magnitude has no negative voxel, and no zero in the place of one."""

import numpy as np
import pytest

from psfprep.model.positive import keep_positive
from tests.helpers import BOLD, CORRECTED, correct_in_process, data, rewrite


def test_an_undershoot_follows_the_dark_side_of_its_edge_and_nothing_else_changes():
    edge = np.asfortranarray(np.broadcast_to(np.float32([1000, 1000, -60, 10, 10])[:, None, None, None], (5, 1, 1, 1)))
    lifted = keep_positive(edge.copy("F"), np.abs(edge)).ravel()
    assert lifted.tolist() == pytest.approx([1000, 1000, 2 / (1 / 1000 + 1 / 10), 10, 10])


def test_a_volume_with_a_sign_of_its_own_is_left_as_it_is():
    series = np.random.default_rng(0).normal(size=(4, 4, 4, 2)).astype(np.float32, order="F")
    inputs = np.stack([series[..., 0], np.abs(series[..., 1])], -1)
    result = keep_positive(series.copy("F"), inputs)
    assert np.array_equal(result[..., 0], series[..., 0]) and result[..., 1].min() > 0


@pytest.mark.parametrize(
    "options", [{}, {"interpolation": "sinc"}, {"method": "deconvolve"}, {"motion": "realign"}], ids=str
)
def test_a_sharp_edge_rings_below_zero_in_no_method(simulate, out, options):
    bids = simulate(motion=1.0)
    rewrite(bids / BOLD, lambda values: np.where(values > 0.3 * values.max(), values, 1.0))
    correct_in_process(bids, out, **{"motion": "none"} | options)
    assert data(out / CORRECTED)[2:-2, :, 2:-2].min() > 0 and data(out / CORRECTED).min() >= 0
