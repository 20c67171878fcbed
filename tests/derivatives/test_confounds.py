import numpy as np
import pandas as pd
import pytest
from nilearn.interfaces.fmriprep import load_confounds

from tests.helpers import BOLD, app, correct_in_process, data, one, read, rewrite, validator_errors

VOLUMES = 80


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
    correct_in_process(unsettled, out, motion="realign")
    strategy = ("motion", "high_pass", "global_signal", "scrub")
    limits = {"fd_threshold": 0.5, "std_dvars_threshold": 1.5}  # nilearn's defaults differ between its releases
    confounds, kept = load_confounds(str(one(out, "*preproc_bold.nii.gz")), strategy, motion="full", scrub=0, **limits)
    assert confounds.shape == (VOLUMES, 24 + 2 + 1) and np.isfinite(confounds.to_numpy()).all()
    assert sorted(set(range(VOLUMES)) - set(kept)) == [0, 1, 2, 3, 50, 51]


def test_they_hold_the_released_table_and_mark_the_unsettled_volumes(unsettled, out):
    correct_in_process(unsettled, out, motion="follow")
    table, motion = (pd.read_csv(one(out, f"*{name}_timeseries.tsv"), sep="\t") for name in ("confounds", "motion"))
    assert table[motion.columns].equals(motion) and list(read(one(out, "*confounds_timeseries.json"))) == list(table)
    assert np.array_equal(table.filter(like="non_steady_state_outlier"), np.eye(VOLUMES, 3))
    assert table["std_dvars"][5:45].mean() == pytest.approx(1, abs=0.15) and not table["cosine00"][:3].any()
    assert np.corrcoef(table["global_signal"], data(one(out, "*preproc_bold.nii.gz")).mean((0, 1, 2)))[0, 1] > 0.95


def test_the_raw_export_carries_the_true_motion_while_the_run_is_realigned(simulate, out):
    bids = simulate(shape=(24, 32, 10), motion=1.0)
    text = app(bids, out, "--motion", "realign", "--export", "raw")
    export = out / "export/raw"
    table = export / read(export / f"{BOLD}.json")["MotionParameters"]
    assert "almost no motion" in text and "--motion follow" in text and not validator_errors(export)
    assert table.read_text() == next(out.glob("sub-01/func/*confounds*.tsv")).read_text()
    assert "almost no motion" not in app(bids, out, "--motion", "follow") and not table.exists()
