"""A step that was chosen automatically is kept only if it helps."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.wobble import Truth
from psfprep.stages import motion
from tests.helpers import CORRECTED, correct_and_check, correct_in_process, data, one, quality, record

HEAD = {"shape": (36, 48, 20), "volumes": 6}
AUTO, STATIC = (dict.fromkeys(("motion", "dynamic"), each) for each in ("auto", "none"))


def done(out):
    return tuple(record(out)["Parameters"][option] for option in ("motion", "dynamic"))


@pytest.mark.parametrize("study", [{}, {"complex": True}, {"phantom": "rods"}], ids=["head", "complex", "phantom"])
def test_a_still_series_gets_exactly_the_static_correction_and_keeps_its_confounds(simulations, out, tmp_path, study):
    bids = simulations(**HEAD | study)
    correct_in_process(bids, out, **AUTO)
    correct_in_process(bids, tmp_path / "static", **STATIC)
    ours, static = (data(min(each.glob("**/*desc-preproc_bold.nii.gz"))) for each in (out, tmp_path / "static"))
    assert np.array_equal(ours, static) and done(out) == ("none", "none")
    assert "motion" in record(out)["LeftOut"] and one(out, "*confounds_timeseries.tsv")


def test_a_moving_head_is_realigned_just_as_if_that_had_been_asked_for(simulations, out, tmp_path):
    bids = simulations(**HEAD, motion=1.0)
    correct_in_process(bids, out, **AUTO)
    correct_in_process(bids, tmp_path / "named", motion="realign", dynamic="none")
    assert np.array_equal(data(out / CORRECTED), data(tmp_path / "named" / CORRECTED))
    assert done(out) == ("realign", "none") and "LeftOut" not in record(out)


def test_a_diffusion_run_loses_its_eddy_currents_with_no_option(simulations, out):
    bids = simulations(shape=(40, 52, 24), half_sphere=True, directions=6, eddy=40.0, motion=1.5)
    correct_in_process(bids, out, **AUTO)
    known = Truth(bids)
    assert done(out) == ("realign", "eddy")
    assert known.score_output(out).wobble < known.score(known.positions[:, :1]).wobble / 4


def test_wrong_poses_are_left_out_and_the_run_that_still_moves_is_not_confirmed(simulations, out, monkeypatch):
    rigid = motion._rigid

    def backwards(*arguments):
        found = rigid(*arguments)
        return replace(found, track=replace(found.track, poses=np.linalg.inv(found.track.poses)))

    monkeypatch.setattr(motion, "_rigid", backwards)
    correct_and_check(simulations(**HEAD, motion=3.0), out)
    assert done(out) == ("none", "none") and "did not bring the volumes closer" in record(out)["LeftOut"]["motion"]
    assert quality(out)["Verdict"] == "unconfirmed"
