"""The verdict on what was done to each volume."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.series_alarms import WRONG_FIELDS, WRONG_POSES
from benchmarks.wobble import Truth
from psfprep.motion.residual_moves import residual_moves
from psfprep.simulate.scanner import head_pose
from psfprep.stages import resample
from tests.helpers import app, correct_and_check, quality

SERIES = {"phantom": "realistic", "shape": (40, 48, 28), "volumes": 6, "references": ("fieldmap",), "seed": 530}
NODDING = SERIES | {"complex": True, "nod": 4.0, "motion": 0.5}


@pytest.fixture
def spoil(monkeypatch):
    """Puts a change of the track between the fit and the correction."""

    def install(change):
        fitted = resample.read_tracked

        def spoilt(*arguments):
            found = fitted(*arguments)
            return replace(found, track=change(found.track, np.random.default_rng(0)))

        monkeypatch.setattr(resample, "read_tracked", spoilt)

    return install


def findings(out):
    return {check["Step"]: check["Finding"] for check in quality(out)["Steps"]}


def test_a_sound_series_is_confirmed_and_says_what_was_checked(simulations, out):
    text = app(simulations(**NODDING), out, "--motion", "realign", "--dynamic", "auto")
    assert findings(out) == {"motion": "agrees", "phase": "agrees"} and quality(out)["Verdict"] == "confirmed"
    assert "Checked for head motion and the field from the phase" in text
    assert "the field from the phase</td>" in (out / "sub-01.html").read_text()


def test_what_was_not_done_is_named(simulations, out):
    text = app(simulations(**NODDING), out, "--motion", "none", "--dynamic", "none")
    assert "Not corrected for head motion: --motion none was given." in text
    assert findings(out) == {"motion": "not checked", "phase": "not checked"}


@pytest.mark.parametrize(
    ("fault", "motion", "flag"),
    [
        ("a jump", "follow", "motion-failed"),
        ("one volume far off", "realign", "motion-failed"),
        ("inverted poses", "realign", "motion-worse"),
        ("reversed fields", "realign", "dynamic-worse"),
    ],
)
def test_a_wrong_step_is_flagged_by_name(simulations, out, spoil, fault, motion, flag):
    spoil((WRONG_POSES | WRONG_FIELDS)[fault])
    correct_and_check(simulations(**NODDING), out, motion=motion, dynamic="phase")
    assert list(quality(out)["Flags"]) == [flag]


def test_one_wrong_volume_is_found_in_a_long_run(simulations, out, spoil):
    def one_off(track, _):
        track.poses[23] = head_pose((4, 0, 5))
        return track

    spoil(one_off)
    correct_and_check(simulations(**SERIES | {"volumes": 40}), out, motion="realign")
    assert list(quality(out)["Flags"]) == ["motion-worse"] and quality(out)["Steps"][0]["VolumesCompared"] <= 16


def test_control_and_label_may_not_differ_in_pose_even_by_a_little(simulations, out, spoil):
    spoil(lambda track, _: replace(track, poses=np.array([head_pose((0, 0, n % 2 * 0.3)) for n in range(12)])))
    series = SERIES | {"volumes": 12, "shape": (28, 36, 14), "snr": 300.0}
    correct_and_check(simulations(**series, contrast="asl-3d"), out, motion="realign")
    assert "control and label differ in pose by 0.30 mm" in quality(out)["VerdictReason"]


def test_a_field_that_changed_with_a_nod_and_was_left_is_not_confirmed(simulations, out):
    bids = simulations(**NODDING, tesla=7.0)
    correct_and_check(bids, out, motion="realign", dynamic="none")
    check = quality(out)["Steps"][0]
    assert quality(out)["Verdict"] != "confirmed" and "as the head turned" in quality(out)["VerdictReason"]
    stretch = float(re.search(r"warps the volumes by ([\d.]+)", check["Reason"])[1])
    assert np.hypot(stretch, check["MisalignmentAfter"]) == pytest.approx(
        Truth(bids).score_output(out).wobble, rel=0.35
    )


@pytest.mark.parametrize("voxels", [0.2, 3.0])
def test_a_jump_is_measured_in_full_however_far_it_goes(voxels):
    head = ndimage.gaussian_filter(np.random.default_rng(0).random((30, 30, 30)), 2.5).astype("f4")
    volumes = [ndimage.shift(head, (0, voxels * (number > 2), 0), mode="nearest") for number in range(6)]
    points = np.indices((16, 16, 16)).reshape(3, -1) + 7
    moves = np.broadcast_to(np.eye(3, dtype="f4")[..., None], (3, 3, points.shape[1]))
    found = residual_moves(volumes, np.eye(4), points, [moves] * 6).amounts
    assert found[3:].mean(0) - found[:3].mean(0) == pytest.approx((0, voxels, 0), abs=0.15 * voxels)
