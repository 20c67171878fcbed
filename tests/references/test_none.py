"""--reference none: motion, eddy currents and spaces, with the static distortion left in."""

import shutil

import numpy as np
import pytest

from benchmarks.wobble import Truth
from tests.helpers import (
    BOLD,
    CORRECTED,
    app,
    correct_and_check,
    correct_in_process,
    data,
    difference,
    edit,
    one,
    quality,
    read,
    record,
    tools,
    validator_errors,
)

MOVING = {"shape": (36, 48, 20), "volumes": 6, "motion": 1.0}
NO_READOUT = dict.fromkeys(("PhaseEncodingDirection", "TotalReadoutTime", "EffectiveEchoSpacing"))


@pytest.fixture
def bare(simulate):
    """A dataset with no reference."""

    def get(**study):
        bids = simulate(**study)
        shutil.rmtree(bids / "sub-01/fmap")
        return bids

    return get


def test_a_run_with_no_reference_is_offered_none_and_the_anatomy(bare, out):
    text = app(bare(), out, status=65)
    assert "--reference none" in text and "anatomy" in text


def test_a_run_with_no_readout_keys_is_realigned_and_says_everywhere_that_it_is_distorted(bare, out):
    bids = bare(**MOVING)
    edit(bids / BOLD, **NO_READOUT, B0FieldSource=None)
    app(bids, out, "--reference", "none", "--motion", "realign", "--export", "raw")
    before, after = data(bids / f"{BOLD}.nii.gz"), data(out / CORRECTED)
    assert Truth(bids).pose_errors(np.load(one(out, "*series_operator.npz"))["poses"]).max() < 0.3
    assert after.var(-1).mean() < before.var(-1).mean()
    assert difference(after[..., 0], before[..., 0]) < 1e-3
    assert quality(out / "sub-01")["Verdict"] == "unconfirmed" and not list(out.glob("sub-01/fmap/*"))
    for sidecar in (one(out / "sub-01", "*preproc_bold.json"), one(out / "export/raw/sub-01", "*_bold.json")):
        assert read(sidecar)["B0DistortionRemains"] is True
    assert "distortion is still in" in (out / "sub-01.html").read_text() and not validator_errors(out)


def test_a_linked_field_map_is_ignored_and_a_t1w_confirms_nothing(simulations, out):
    bids = simulations(phantom="realistic", shape=(44, 54, 28), t1w=True)
    correct_and_check(bids, out, reference="none", output_spaces=("T1w",))
    assert np.allclose(data(out / CORRECTED), data(bids / f"{BOLD}.nii.gz"), atol=0.01)
    assert quality(out)["Verdict"] == "unconfirmed" and one(out, "*space-T1w_desc-preproc_bold.nii.gz")


def test_eddy_currents_are_undone_without_a_static_field(bare, out):
    bids = bare(shape=(40, 52, 24), half_sphere=True, directions=6, eddy=40.0, motion=1.5)
    correct_in_process(bids, out, reference="none", dynamic="auto")
    known = Truth(bids)
    assert record(out)["Parameters"]["dynamic"] == "eddy"
    assert known.score_output(out).wobble < known.score(known.positions[:, :1]).wobble / 3


def test_a_loose_file_needs_no_sidecar(simulations, out, tmp_path):
    shutil.copy(simulations(**MOVING) / f"{BOLD}.nii.gz", tmp_path / "run.nii.gz")
    assert "--reference none" in tools("correct", tmp_path / "run.nii.gz", "-o", out, status=65)
    tools("correct", tmp_path / "run.nii.gz", "-o", out, "--reference", "none")
    assert read(out / "run_desc-preproc.json")["B0DistortionRemains"] and one(out, "*confounds_timeseries.tsv")
