"""Phase that moves no signal."""

import numpy as np
import pytest

from benchmarks.wobble import Truth
from psfprep.motion.phase.false_phase import false_part
from tests.helpers import correct_and_check, one, quality

SERIES = {"phantom": "realistic", "shape": (36, 46, 18), "volumes": 9, "complex": True, "motion": 0.5, "seed": 520}


def corrected(simulations, out, **choices):
    """The poses' errors, the wobble, and the record."""
    bids = simulations(**SERIES, references=("fieldmap",), breathing=1.0, **choices)
    correct_and_check(bids, out, motion="follow", dynamic="phase")
    truth = Truth(bids)
    errors = truth.pose_errors(np.load(one(out, "*series_operator.npz"))["poses"])
    return errors.max(), truth.score_output(out).wobble, quality(out)["Dynamic"]


@pytest.mark.parametrize("kind", ["undone-drift", "receiver", "bands"])
def test_it_becomes_neither_pose_nor_field(simulations, out, kind):
    error, wobble, record = corrected(simulations, out, false_phase=kind)
    assert error < 0.7 and wobble < 0.35
    assert record["FalseSlicePhases"] > 5 if kind == "bands" else record["FalseDrift"] > 10


def test_a_real_drift_is_still_a_field(simulations, out):
    error, wobble, record = corrected(simulations, out, drift=30.0)
    assert error < 0.3 and wobble < 0.2 and record["FalseDrift"] == record["FalseSlicePhases"] == 0


def test_a_false_drift_is_told_from_real_breathing_and_from_a_nods_field():
    random = np.random.default_rng(0)
    head = np.cumsum(random.normal(0, 0.005, (200, 6)), 0)
    head[120:, 3] += 0.8
    time = np.arange(200)
    real, false = 0.05 * np.sin(2.2 * time) + 0.15 * head[:, 3], 1.2 * (1 - np.exp(-time / 90))
    found = false_part(real + false, head[:, 1] + real, head[:, [0, 2]], head[:, 3:])
    assert np.abs(found - false)[5:-5].std() < 0.03
    assert not false_part(real + false, head[:, 1] + real + false, head[:, [0, 2]], head[:, 3:]).any()
