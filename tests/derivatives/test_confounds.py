import numpy as np
import pandas as pd
import pytest
from nilearn.interfaces.fmriprep import load_confounds
from nipype.algorithms.confounds import cosine_filter

from tests.dataset.test_asl import as_asl
from tests.derivatives.test_confound_definitions import nipypes_dvars
from tests.helpers import (
    BOLD,
    PHASEDIFF,
    app,
    as_dwi,
    correct_in_process,
    data,
    edit,
    one,
    read,
    remove,
    rewrite,
    validator_errors,
)

VOLUMES = 80


def _rms_change(out):
    series = data(one(out, "*preproc_bold.nii.gz"))[data(one(out, "*brain_mask.nii.gz")) > 0]
    return np.sqrt(np.mean(np.diff(series) ** 2, 0))


@pytest.fixture
def unsettled(simulate):
    """A long run whose first three volumes are brighter, and whose head jerks in volume 50."""

    def change(values):
        values[..., :3] *= [1.5, 1.2, 1.05]
        values[..., 50] = np.roll(values[..., 50], 1, 0)
        return values

    rewrite((bids := simulate(shape=(24, 32, 10), volumes=VOLUMES)) / BOLD, change)
    return bids


def test_nilearn_finds_and_reads_them(unsettled, out):
    correct_in_process(unsettled, out, motion="realign", dynamic="none")
    strategy = ("motion", "high_pass", "global_signal", "scrub")
    limits = {"fd_threshold": 0.5, "std_dvars_threshold": 1.5}  # nilearn's defaults differ between its releases
    confounds, kept = load_confounds(str(one(out, "*preproc_bold.nii.gz")), strategy, motion="full", scrub=0, **limits)
    assert confounds.shape == (VOLUMES, 24 + 1 + 1) and np.isfinite(confounds.to_numpy()).all()
    assert sorted(set(range(VOLUMES)) - set(kept)) == [0, 1, 2, 3, 50, 51]


def test_they_restate_the_table_of_motion_and_mark_the_unsettled_volumes(unsettled, out):
    correct_in_process(unsettled, out, motion="follow", dynamic="none")
    table, motion = (pd.read_csv(one(out, f"*{name}_timeseries.tsv"), sep="\t") for name in ("confounds", "motion"))
    about, about_motion = (read(one(out, f"*{name}_timeseries.json")) for name in ("confounds", "motion"))
    assert set(motion) < set(table) and list(about) == list(table)
    assert "MCFLIRT" in about["trans_x"]["Description"] and "in RAS" in about_motion["trans_x"]["Description"]
    signs = [1, -1, -1, 1, -1, -1]  # from RAS to MCFLIRT's
    assert (
        np.allclose(table[motion.columns[:6]], signs * motion.iloc[:, :6], atol=0.01)
        and motion["trans_x"].abs()[50] > 3
    )
    mean = read(one(out, "*_quality.json"))["MeanFramewiseDisplacement"]
    assert mean == pytest.approx(table["framewise_displacement"].mean(), abs=1e-4)
    cosines = cosine_filter(np.ones((1, VOLUMES - 3)), read(unsettled / f"{BOLD}.json")["RepetitionTime"], 128)[1]
    assert table.filter(like="cosine")[3:].to_numpy() == pytest.approx(cosines, abs=1e-7)
    # The head is back in place for DVARS, although it has jerked by a voxel in the images.
    assert table["std_dvars"][50] < 0.5 * _rms_change(out)[49] / np.median(_rms_change(out))
    assert np.array_equal(table.filter(like="non_steady_state_outlier"), np.eye(VOLUMES, 3))
    assert not table["cosine00"][:3].any()
    correct_in_process(unsettled, realigned := out.with_name("realigned"), motion="realign", dynamic="none")
    expected = nipypes_dvars(one(realigned, "*preproc_bold.nii.gz"), one(realigned, "*brain_mask.nii.gz"))[1]
    assert table["std_dvars"][5:45].to_numpy() == pytest.approx(expected[4:44], rel=0.05)
    assert np.corrcoef(table["global_signal"], data(one(out, "*preproc_bold.nii.gz")).mean((0, 1, 2)))[0, 1] > 0.95


def test_the_raw_export_carries_the_true_motion_while_the_run_is_realigned(simulate, out):
    bids = simulate(shape=(24, 32, 10), motion=1.0)
    text = app(bids, out, "--motion", "realign", "--export", "raw")
    export = out / "export/raw"
    table = export / read(export / f"{BOLD}.json")["MotionParameters"]
    assert "almost no motion" in text and "without --motion" in text and not validator_errors(export)
    assert table.read_text() == next(out.glob("sub-01/func/*confounds*.tsv")).read_text()
    assert "almost no motion" not in app(bids, out, "--motion", "follow") and not table.exists()


def test_a_change_of_contrast_is_no_outlier_in_diffusion_or_perfusion_but_a_jerk_is(simulate, out):
    bids, count = simulate(shape=(24, 32, 10), volumes=12), 12
    asl = "sub-01/perf/sub-01_asl"
    dwi = as_dwi(bids, BOLD, "dwi", [0] * 5 + [1000] + [0] * 6, np.outer(np.arange(count) == 5, [1, 0, 0]))
    as_asl(bids, ["m0scan", "m0scan"] + ["control", "label"] * 5, target=asl)
    series = data(bids / f"{BOLD}.nii.gz")
    series[..., 9:] = np.roll(series[..., 9:], 1, 0)
    rewrite(bids / dwi, lambda _: series * np.where(np.arange(count) == 5, 0.4, 1))
    rewrite(bids / asl, lambda _: series * np.where(np.arange(count) < 2, 1, 0.5))
    remove(bids, BOLD)
    edit(bids / PHASEDIFF, IntendedFor=[f"bids::{stem}.nii.gz" for stem in (dwi, asl)])
    correct_in_process(bids, out, motion="realign", dynamic="none")
    for folder in ("dwi", "perf"):
        table = pd.read_csv(one(out / "sub-01" / folder, "*confounds_timeseries.tsv"), sep="\t")
        assert table["std_dvars"][:9].max() > 1.5
        assert np.flatnonzero(table.filter(like="motion_outlier").any(axis=1)).tolist() == [9]
