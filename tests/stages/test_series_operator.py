"""The saved operator of a run that moves."""

import json

import nibabel as nib
import numpy as np
import pytest

import psfprep
from psfprep.errors import BadData
from psfprep.simulate.scanner import head_pose
from tests.helpers import (
    BOLD,
    CORRECTED,
    STORED,
    correct_in_process,
    data,
    difference,
    one,
    record,
    truth,
)

MOVING = {"shape": (40, 52, 24), "motion": 2.0, "volumes": 4}
SERIES, STATIC = "*_desc-boldseries_operator.npz", "*_desc-bold_operator.npz"


def description(path):
    return json.loads(str(np.load(path)["description"]))


@pytest.mark.parametrize("motion", ["follow", "realign"])
def test_it_repeats_the_runs_correction_and_the_static_one_stays_as_it_was(simulations, out, tmp_path, motion):
    bids = simulations(**MOVING)
    correct_in_process(bids, out, motion=motion)
    assert psfprep.apply_operator(bids / f"{BOLD}.nii.gz", one(out, SERIES), tmp_path / "a.nii.gz") == []
    assert difference(data(tmp_path / "a.nii.gz"), data(out / CORRECTED)) < 1e-6
    static, released = one(out, STATIC), STORED / "operator-1/shift.npz"
    assert (description(one(out, SERIES))["version"], description(static)["version"]) == (8, 8)
    assert set(np.load(static)) == set(np.load(released)) and set(description(static)) == set(description(released))
    assert set(description(static)["settings"]) == set(description(released)["settings"])
    correct_in_process(bids, out)
    assert not list(out.rglob(SERIES))


def test_it_reads_each_voxel_where_its_tissue_appeared(simulations, out, tmp_path):
    bids = simulations(**MOVING)
    correct_in_process(bids, out, motion="realign")
    run = nib.load(bids / f"{BOLD}.nii.gz")
    nib.Nifti1Image(np.indices(run.shape, "f4")[1], run.affine).to_filename(tmp_path / "j.nii")
    psfprep.apply_operator(tmp_path / "j.nii", one(out, SERIES), tmp_path / "read.nii", jacobian=False)
    brain = truth(bids, "mask") > 0
    for volume, row in enumerate(np.loadtxt(one(bids, "*true_timeseries.tsv"), skiprows=1)):
        move = np.linalg.solve(run.affine, head_pose(row[:3], np.degrees(row[3:])) @ run.affine)
        expected = nib.affines.apply_affine(move, np.argwhere(brain))[:, 1]
        expected -= truth(bids, "fieldmap")[brain] * 0.04 * 52 / 51
        assert np.median(np.abs(data(tmp_path / "read.nii")[brain, volume] - expected)) < 0.05


def test_it_refuses_a_series_of_another_length(simulations, out, tmp_path):
    bids = simulations(**MOVING)
    correct_in_process(bids, out, motion="follow")
    nib.load(bids / f"{BOLD}.nii.gz").slicer[..., :2].to_filename(tmp_path / "short.nii")
    with pytest.raises(BadData, match="2 volumes, and the series operator is for 4"):
        psfprep.apply_operator(tmp_path / "short.nii", one(out, SERIES), tmp_path / "a.nii")


@pytest.mark.parametrize(("motion", "used"), [("follow", "sinc"), ("realign", "quintic")])
def test_the_interpolation_that_ran_is_the_one_recorded(bids, out, motion, used):
    correct_in_process(bids, out, motion=motion, interpolation="sinc")
    assert record(out)["Parameters"]["interpolation"] == used
