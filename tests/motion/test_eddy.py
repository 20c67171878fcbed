"""--dynamic eddy, and combining runs that have a correction for each volume."""

from itertools import product

import nibabel as nib
import numpy as np
import pytest

import psfprep
from benchmarks.wobble import Truth
from psfprep.errors import BadData
from psfprep.model.diffusion import count_directions, shells_of
from psfprep.simulate.course import Course
from psfprep.simulate.objects import Head
from psfprep.simulate.scanner import Grid, Scanner, head_pose
from psfprep.simulate.study import Study
from tests.helpers import (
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
    rewrite,
    truth,
)

SMALL = {"shape": (40, 52, 24), "directions": 12, "half_sphere": True}
EDDIES = SMALL | {"eddy": 40.0, "motion": 1.5}
DYNAMIC = {"motion": "realign", "dynamic": "auto"}
DWI = "sub-01/dwi/sub-01_dwi"
OUTPUT = "*desc-preproc_dwi.nii.gz"


@pytest.mark.parametrize(
    "study",
    [{}, {"directions": 24, "shells": (700.0, 2000.0), "half_sphere": False, "direction": "i", "shape": (52, 52, 24)}],
    ids=["twelve on half a sphere", "two shells on a whole one"],
)
def test_poses_and_eddy_currents_are_undone_and_b_vectors_turn(simulations, out, study):
    bids = simulations(**EDDIES | study)
    correct_in_process(bids, out, **DYNAMIC)
    known = Truth(bids, study.get("direction", "j-"))
    assert known.score_output(out).wobble < 0.3 and known.score(known.positions[:, :1]).wobble > 2
    found = record(out)["Dynamic"]
    assert found["ResidualAfter"] < 0.7 * found["ResidualBefore"] and not record(out)["Warnings"]
    flip = np.array([-1, 1, 1])  # from the grid's axes to RAS
    rows = np.loadtxt(one(bids, "*true_timeseries.tsv"), skiprows=1)
    given = np.loadtxt(bids / f"{DWI}.bvec").T * flip
    in_head = [vector @ head_pose(degrees=np.degrees(row[3:]))[:3, :3] for vector, row in zip(given, rows, strict=True)]
    assert np.abs(np.loadtxt(one(out, "*.bvec")).T * flip - in_head).max() < 0.01 < np.abs(given - in_head).max() / 2


def test_a_still_run_is_not_harmed(simulations, out, tmp_path):
    bids = simulations(**SMALL)
    correct_and_check(bids, out, **DYNAMIC)
    correct_in_process(bids, tmp_path / "static")
    brain = truth(bids, "mask") > 0
    ours, static = (data(one(each, OUTPUT))[brain][:, 1:].std(-1).mean() for each in (out, tmp_path / "static"))
    assert ours == pytest.approx(static, rel=0.02) and Truth(bids).score_output(out).wobble < 0.12
    assert not quality(out)["Flags"]


def test_slices_with_dropout_are_listed_as_stored_and_drive_nothing(simulate, out):
    study = EDDIES | {"dropouts": 4}
    bids = simulate(**study)
    course = Course(Study(**study), Scanner(Head()), Grid.centred(study["shape"], (4, 4, 4)), seed=1)
    correct_in_process(bids, out, **DYNAMIC)
    assert Truth(bids).score_output(out).wobble < 0.3

    def listed():
        return {(int(v), k) for v, slices in record(out)["Dynamic"]["DropoutSlices"].items() for k in slices}

    assert listed() == {(volume, number) for volume, number, _ in course.dropouts}
    assert "slices with signal dropout: 4" in " ".join(record(out)["Warnings"])
    nib.load(bids / f"{DWI}.nii.gz").as_reoriented([[0, 1], [1, 1], [2, -1]]).to_filename(bids / "turned.nii.gz")
    (bids / "turned.nii.gz").replace(bids / f"{DWI}.nii.gz")
    np.savetxt(bids / f"{DWI}.bvec", np.loadtxt(bids / f"{DWI}.bvec") * [[-1], [1], [-1]])
    correct_in_process(bids, out, **DYNAMIC)
    assert listed() == {(volume, 23 - number) for volume, number, _ in course.dropouts}


def test_a_blank_volume_is_passed_over_and_one_with_no_direction_is_measured(simulate, out):
    bids = simulate(**EDDIES)
    rewrite(bids / DWI, lambda values: values * (np.arange(13) != 4))
    np.savetxt(bids / f"{DWI}.bvec", np.loadtxt(bids / f"{DWI}.bvec") * (np.arange(13) != 12))
    correct_in_process(bids, out, **DYNAMIC)
    measured = np.genfromtxt(one(out, "*motion_timeseries.tsv"), names=True, missing_values="n/a")["motion_estimated"]
    assert np.flatnonzero(measured == 0).tolist() == [4] and np.isfinite(data(one(out, OUTPUT))).all()


def test_b_vectors_in_the_wrong_order_are_never_confirmed_and_noise_is_refused(simulate, out):
    bids = simulate(**EDDIES)
    np.savetxt(bids / f"{DWI}.bvec", np.loadtxt(bids / f"{DWI}.bvec")[:, [0, *range(12, 0, -1)]])
    correct_and_check(bids, out, **DYNAMIC)
    assert "b-vectors do not explain" in " ".join(quality(out)["Warnings"])
    assert quality(out)["Steps"][1]["Finding"] != "agrees" and quality(out)["Verdict"] != "confirmed"
    noise = np.random.default_rng(0).rayleigh(30, (*SMALL["shape"], 12))
    rewrite(bids / DWI, lambda values: np.concatenate([values[..., :1], noise], -1))
    with pytest.raises(BadData, match="weighted volumes show the head"):
        correct_and_check(bids, out, dynamic="eddy")
    correct_in_process(bids, out, dynamic="auto")
    assert "weighted volumes show the head" in record(out)["LeftOut"]["eddy"]


def test_a_prediction_from_too_few_directions_gets_a_clear_message(simulations):
    bids = simulations(directions=6)
    options = psfprep.Options(**DYNAMIC, replace_dropouts=True)
    (omission,) = psfprep.plan_dataset(bids, options).omissions
    assert "too few diffusion directions (6)" in omission.message and omission.status == 65
    (run,) = psfprep.plan_dataset(bids, psfprep.Options(**DYNAMIC)).runs
    assert run.dynamic == "eddy" and not run.warnings


def test_repeats_and_opposites_are_one_direction_and_near_b_values_one_shell():
    assert count_directions(np.vstack([np.eye(3), -np.eye(3), np.eye(3)])) == 3
    assert shells_of(np.array([2000, 995, 1010, 1985, 500])).tolist() == [2, 1, 1, 2, 0]


@pytest.mark.slow
def test_both_polarities_are_fitted_together_and_combined_without_smear(simulations, out, tmp_path):
    bids = simulations(**EDDIES | {"both_ways": True})
    ideal = data(simulations(**SMALL | {"tesla": 1e-3, "snr": 1e4}) / f"{DWI}.nii.gz")[..., 1:]
    ways, misses = ("weighted", "joint"), {}
    for dynamic, how in product(("none", "auto"), ways):  # both ways combine the same corrected runs
        steps = "--motion", dynamic, "--dynamic", dynamic
        text = app(bids, out, "--combine", how, *steps, "-w", tmp_path / "work")
        assert ("still disagree" in text) == (dynamic == "none")
        assert dynamic == "none" or read(one(out, "*dwiCombined_quality.json"))["Disagreement"] < 0.5
        misses[dynamic, how] = difference(data(one(out, "*combined_dwi.nii.gz"))[..., 1:], ideal)
    assert all(misses["auto", how] < 0.6 * misses["none", how] for how in ways)
    forward = read(one(out, "*forward_desc-preproc_dwi.json"))
    assert (
        forward["DistortionCorrection"]["Dynamic"]["OtherPolarity"] == forward["Sources"][-1] != forward["Sources"][0]
    )
    assert "Eddy field along each axis" in (out / "sub-01.html").read_text()


@pytest.mark.slow
def test_a_pair_with_no_readout_time_is_corrected_without_figures_in_hertz(simulate, out):
    bids = simulate(**EDDIES | {"both_ways": True, "references": ()})
    for way in ("forward", "reverse"):
        keys = {"TotalReadoutTime": None, "EffectiveEchoSpacing": None, "B0FieldIdentifier": "a", "B0FieldSource": "a"}
        edit(bids / f"sub-01/dwi/sub-01_dir-{way}_dwi", **keys)
    correct_in_process(bids, out, **DYNAMIC)
    assert Truth(bids).score_output(out, "*forward*").wobble < 0.3
    assert "field_mean" not in one(out, "*forward*motion_timeseries.tsv").read_text()
