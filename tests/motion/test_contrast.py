"""Series whose contrast changes. Their heads and the right poses are the simulator's."""

import numpy as np
import pytest

from benchmarks.wobble import Truth
from psfprep.motion.contrast_bias import contrast_bias
from psfprep.registration.local_contrast import LocalContrast, into_cells
from tests.helpers import correct_and_check, one, quality

SERIES = {"phantom": "realistic", "shape": (40, 48, 28), "volumes": 6, "snr": 100.0, "references": ("fieldmap",)}


def pose_errors(bids, out):
    correct_and_check(bids, out, motion="realign")
    return Truth(bids).pose_errors(np.load(one(out, "*series_operator.npz"))["poses"])


@pytest.mark.parametrize("contrast", ["asl-2d", "asl-3d", "asl-delays", "settling", "vaso", "bolus"])
def test_a_still_head_is_not_moved(simulations, out, contrast):
    bids = simulations(**SERIES, contrast=contrast, motion=1e-6, seed=510)
    assert pose_errors(bids, out).max() < 0.2
    assert quality(out)["Steps"][0]["Finding"] == "agrees" and not quality(out)["Flags"]


def test_a_nod_between_the_m0_and_the_suppressed_volumes_is_followed(simulations, out):
    bids = simulations(**SERIES | {"volumes": 4}, contrast="asl-3d", nod=1.5, seed=511)
    assert pose_errors(bids, out).max() < 0.7


@pytest.mark.parametrize(("step", "left"), [(0.05, 0.0), (0.6, 0.6)])
def test_a_step_that_comes_with_the_contrast_is_bias_if_small_and_a_move_if_large(step, left):
    random = np.random.default_rng(0)
    is_later = (np.arange(40) >= 2)[:, None]
    contrasts = is_later * random.normal(0, 0.2, 300) + random.normal(0, 0.005, (40, 300))
    course = np.cumsum(random.normal(0, 0.003, (40, 6)), 0)
    parameters = course + is_later * step * np.eye(6)[2]
    assert np.allclose((parameters - contrast_bias(parameters, contrasts) - course)[2:, 2], left, atol=0.01)


def test_each_cell_may_have_any_gain_offset_and_sharpness():
    random = np.random.default_rng(1)
    order, starts = into_cells(random.uniform(0, 15, (3, 9000)), 15**3)
    target, laplacian, nuisance, other = random.normal(size=(4, order.size)).astype(np.float32)
    gain, offset, sharpness = np.repeat(random.normal(size=(3, starts.size - 1)), np.diff(starts), 1)
    rows = np.array([gain * target + offset + sharpness * laplacian + 3 * nuisance, other])
    measure = LocalContrast(starts, target, laplacian, nuisance[None])
    free, fixed = (measure.beyond(rows, np.ones_like(target), freedom).std(1) for freedom in (1, 0))
    assert free[0] < 0.01 and free[1] > 0.95 and fixed[0] > 3


def test_a_comparison_takes_out_the_brightness_and_trusts_neither_outliers_nor_what_is_unseen():
    random = np.random.default_rng(2)
    order, starts = into_cells(random.uniform(0, 15, (3, 9000)), 15**3)
    laplacian, nuisance, noise = random.normal(size=(3, order.size)).astype(np.float32)
    target = random.uniform(0.5, 1.5, order.size).astype(np.float32)
    measure, seen = LocalContrast(starts, target, laplacian, nuisance[None]), np.arange(order.size) > 1000
    values = 500 * (target + 0.01 * noise)
    values[4000] += 100
    left = measure.unexplained(values, seen, 0.0)
    assert left.size == pytest.approx(0.01 * np.sqrt(2 / np.pi), rel=0.05)
    assert np.median(values / target) == pytest.approx(1, abs=1e-3)
    assert not left.weights[~seen].any() and left.weights[4000] < 0.1 * np.median(left.weights)
    assert measure.unexplained(values, np.arange(order.size) < 10, 0.0) is measure.unexplained(-values, seen, 1) is None
