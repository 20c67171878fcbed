"""--dynamic phase, against the simulator's own poses and fields."""

import shutil

import nibabel as nib
import numpy as np
import pytest

import psfprep
from benchmarks.wobble import Truth
from psfprep.errors import BadData, UsageError
from psfprep.interfaces import EstimateMotion, Unwarp
from psfprep.motion.phase.series import principal_modes
from psfprep.simulate.course import ACTIVE_CENTRE, ACTIVE_RADIUS, BLOCK
from tests.helpers import (
    app,
    correct_and_check,
    correct_in_process,
    data,
    difference,
    edit,
    one,
    quality,
    record,
    rewrite,
    truth,
)

RESTLESS = {
    "phantom": "realistic",
    "shape": (44, 56, 26),
    "complex": True,
    "motion": 2.0,
    "breathing": 2.0,
    "volumes": 6,
}
BREATHING = {"complex": True, "breathing": 4.0, "volumes": 6}
DYNAMIC = {"motion": "realign", "dynamic": "auto"}
MAGNITUDE, PHASE = (f"sub-01/func/sub-01_task-rest_part-{part}_bold" for part in ("mag", "phase"))
OUTPUT = "*part-mag_desc-preproc_bold.nii.gz"


def deviation(bids, output):
    return data(one(output, OUTPUT))[truth(bids, "mask") > 0].std(-1).mean()


def confounds(output):
    return np.genfromtxt(one(output, "*motion_timeseries.tsv"), names=True, missing_values="n/a")


def test_it_follows_a_nodding_head_and_the_app_reports_it(simulations, out, tmp_path):
    bids = simulations(**RESTLESS)
    assert "phase, if it helps: a field for each volume" in app(bids, out, "--dry-run")
    text = app(bids, out, "--motion", "realign", "--dynamic", "auto", "--export", "fmriprep", "raw")
    assert "cannot hold the field for each volume" in text
    correct_in_process(bids, tmp_path / "static", motion="realign", dynamic="none")
    ours, static = (Truth(bids).score_output(each) for each in (out, tmp_path / "static"))
    assert ours.wobble < 0.15 and static.wobble > 0.45
    assert deviation(bids, out) < 0.9 * deviation(bids, tmp_path / "static")
    found = quality(out)["Dynamic"]
    assert found["ResidualAfter"] < found["ResidualBefore"] and found["PhaseSignFrom"] == "data"
    page = (out / "sub-01.html").read_text()
    assert all(words in page for words in ("Change of the field: mean", "temporal deviation", "a plane in each slice"))
    assert np.array_equal(data(out / "export/raw" / f"{MAGNITUDE}.nii.gz"), data(one(out / "sub-01", OUTPUT)))

    fields = data(one(bids, "*trueSeries_fieldmap.nii.gz"))[truth(bids, "mask") > 0]
    assert np.abs(confounds(out)["field_mean"] - (fields - fields[:, :1]).mean(0)).max() < 1.5


@pytest.mark.parametrize("motion", ["none", "follow", "realign"])
def test_it_follows_breathing_slice_by_slice_and_its_operator_repeats_it(simulations, out, tmp_path, motion):
    bids = simulations(**BREATHING)
    correct_in_process(bids, out, motion=motion, dynamic="phase")
    correct_in_process(bids, tmp_path / "static", motion=motion, dynamic="none")
    assert Truth(bids).score_output(out).wobble < 0.06  # of 0.55 mm
    assert deviation(bids, out) < 0.9 * deviation(bids, tmp_path / "static")
    phases = {"phase": bids / f"{PHASE}.nii.gz", "phase_output": tmp_path / "phase.nii"}
    psfprep.apply_operator(bids / f"{MAGNITUDE}.nii.gz", one(out, "*series_operator.npz"), tmp_path / "a.nii", **phases)
    assert difference(data(tmp_path / "a.nii"), data(one(out, OUTPUT))) < 1e-6


@pytest.mark.parametrize(
    "study",
    [
        {"references": ("psf",), "psf_pattern": "reduced", "psf_reduction": 4},
        {"references": ("pepolar",), "direction": "i", "shape": (48, 44, 12)},
        {"references": ("epi-echoes",), "echoes": 2},
    ],
    ids=lambda study: study["references"][0],
)
def test_it_goes_with_any_reference(simulations, out, study):
    bids = simulations(**BREATHING | study)
    correct_in_process(bids, out, **DYNAMIC)
    assert Truth(bids, study.get("direction", "j-")).score_output(out).wobble < 0.08


def test_the_sign_of_the_phase_is_found_from_the_data(simulate, out):
    bids = simulate(**BREATHING)
    rewrite(bids / PHASE, lambda phase: -phase * np.pi / 4096)
    edit(bids / PHASE, Units="rad")
    correct_in_process(bids, out, **DYNAMIC)
    assert record(out)["Dynamic"]["PhaseSign"] == -1 and Truth(bids).score_output(out).wobble < 0.06


def with_added_phase(bids, radians):
    rewrite(bids / PHASE, lambda phase: np.angle(np.exp(1j * (phase * np.pi / 4096 + radians))))
    edit(bids / PHASE, Units="rad")


def test_a_phase_that_is_not_the_fields_is_left_out_or_if_asked_for_flagged(simulate, out):
    bids = simulate(complex=True, volumes=6)
    ramps = np.linspace(-1, 1, nib.load(one(bids / "sub-01", "*part-mag_bold.nii.gz")).shape[0])[:, None, None, None]
    with_added_phase(bids, ramps * np.random.default_rng(0).uniform(-2, 2, 6))
    correct_and_check(bids, out)
    assert "did not lower" in quality(out)["LeftOut"]["phase"] and not quality(out)["Flags"]
    correct_and_check(bids, out, dynamic="phase")
    assert "temporal deviation rose" in quality(out)["Flags"]["dynamic-worse"]


def test_a_drift_is_followed_beyond_one_turn(simulate, out):
    bids = simulate(complex=True, volumes=6, drift=45.0)
    hertz = 9.0 * np.arange(6)
    correct_in_process(bids, out, dynamic="phase")
    assert np.allclose(confounds(out)["field_mean"], hertz, atol=0.2)


def test_a_still_run_is_not_harmed_and_a_task_keeps_its_amplitude(simulations, tmp_path):
    bids = simulations(complex=True, activation=3.0, volumes=2 * BLOCK, shape=(44, 56, 20), snr=100.0)
    correct_and_check(bids, tmp_path / "dynamic", motion="realign", dynamic="phase")
    correct_in_process(bids, tmp_path / "static", motion="none", dynamic="none")
    assert deviation(bids, tmp_path / "dynamic") == pytest.approx(deviation(bids, tmp_path / "static"), rel=0.02)
    image = nib.load(one(tmp_path / "static", OUTPUT))
    world = nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape[:3]), 0, -1))
    active = np.linalg.norm(world - ACTIVE_CENTRE, axis=-1) < 0.8 * ACTIVE_RADIUS
    courses = (data(one(tmp_path / name, OUTPUT))[active].mean(0) for name in ("dynamic", "static"))
    ours, static = (course[BLOCK:].mean() / course[:BLOCK].mean() - 1 for course in courses)
    assert static == pytest.approx(0.03, rel=0.15) and ours == pytest.approx(static, rel=0.02)
    assert not quality(tmp_path / "dynamic")["Flags"]


def test_a_noise_volume_takes_its_neighbours_field(simulate, out):
    bids = simulate(**BREATHING)
    noise = np.random.default_rng(0).rayleigh(40, (36, 48, 12, 1))
    rewrite(bids / MAGNITUDE, lambda values: np.concatenate([values[..., :-1], noise], -1))
    correct_and_check(bids, out, **DYNAMIC)
    assert confounds(out)["motion_estimated"].tolist() == [1] * 5 + [0] and not quality(out)["Flags"]


def test_a_run_without_phase_is_refused_by_name_and_static_under_auto(bids):
    (omission,) = psfprep.plan_dataset(bids, psfprep.Options(dynamic="phase")).omissions
    assert omission.status == 65 and "it has no part-phase" in omission.message
    plan = psfprep.plan_dataset(bids, psfprep.Options(dynamic="auto"))
    assert plan.runs[0].dynamic == "none" and not plan.warnings
    with pytest.raises(UsageError, match="--dynamic phase resamples each volume"):
        psfprep.plan_dataset(bids, psfprep.Options(dynamic="phase", method="deconvolve"))


def test_the_interfaces_pass_the_changes_on(simulations, tmp_path, monkeypatch):
    bids = simulations(**BREATHING)
    field = shutil.copy(one(bids, "*true_fieldmap.nii.gz"), tmp_path / "hz.nii.gz")
    run = {"in_file": f"{bids / MAGNITUDE}.nii.gz", "phase": f"{bids / PHASE}.nii.gz", "fieldmap": str(field)}
    monkeypatch.chdir(tmp_path)
    found = EstimateMotion(**run, dynamic="phase").run().outputs
    with pytest.raises(UsageError, match="estimated together"):
        Unwarp(**run, dynamic="phase", motion_file=found.motion_file).run()
    operator = Unwarp(**run, dynamic="phase", changes_file=found.changes_file).run().outputs.operator
    assert Truth(bids).score(Truth(bids).read_by(operator)).wobble < 0.06

    arrays = dict(np.load(operator))
    np.savez(tmp_path / "damaged.npz", **arrays | {"change_weights": arrays["change_weights"][1:]})
    with pytest.raises(BadData, match="changes of the field do not fit"):
        psfprep.apply_operator(run["in_file"], tmp_path / "damaged.npz", tmp_path / "a.nii")


@pytest.mark.parametrize("volumes", [60, 1000])
def test_a_long_run_needs_few_modes_and_keeps_a_single_jerk(volumes):
    random = np.random.default_rng(0)
    smooth = np.tensordot(random.normal(size=(volumes, 12)), random.normal(size=(12, 8, 9, 7)), 1)
    smooth[17] += random.normal(size=(8, 9, 7))
    modes, weights = principal_modes(smooth.astype(np.float32), np.ones((8, 9, 7)))
    assert len(modes) == 32 and np.abs(np.tensordot(weights, modes, 1) - smooth).max() < 1e-2
