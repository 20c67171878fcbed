"""PSF scans: each method, each pattern, and each way of getting the keys wrong."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

import psfprep
from benchmarks.lab import Experiment
from psfprep.errors import BadData
from psfprep.numerics.columnwise import jacobian
from psfprep.simulate.objects import Head
from psfprep.simulate.scanner import Grid, Protocol, Scanner
from psfprep.simulate.study import psf_steps
from tests.helpers import (
    BOLD,
    CORRECTED,
    app,
    correct_and_check,
    correct_in_process,
    data,
    difference,
    duplicate,
    edit,
    one,
    quality,
    read,
    times_classic,
)

LINES = 96
FULL = psf_steps("full", LINES)
PSF = "sub-01/fmap/sub-01_part-{}_psf"


@pytest.fixture(scope="module")
def lab():
    return Experiment(Grid.centred((64, LINES, 6), (2.4, 2.3, 7)), Protocol("j-", 0.0004), Scanner(Head(4), 7))


@pytest.fixture(scope="module")
def images(lab):
    return lab.psf_images(FULL)


@pytest.fixture(scope="module")
def measured(lab, images):
    return lab.from_psf(FULL, images)


def subset(lab, images, steps):
    return lab.from_psf(steps, images[..., [FULL.index(step) for step in steps]])


def edit_psf(bids, **keys):
    for part in ("mag", "phase"):
        edit(bids / PSF.format(part), **keys)


@pytest.mark.parametrize("method", ["shift", "shift-distorted", "shift-combined", "shift-fused", "kernel", "fourier"])
def test_each_method_comes_near_the_true_field(lab, measured, method):
    result = lab.score(lab.correct(method, measured))
    assert result.error <= 1.8 * lab.classic.error and result.nrmse <= 1.2 * lab.classic.nrmse


def test_shift_is_the_true_shift_and_the_image_is_undistorted(lab, measured):
    assert (
        np.median(np.abs(measured.psf.shifts.undistorted - lab.readout.shift(lab.truth.field))[lab.truth.mask]) < 0.03
    )
    assert difference(measured.image[lab.truth.mask], lab.truth.image[lab.truth.mask]) < 0.1
    assert measured.maps.confidence[lab.truth.mask].mean() > 0.9 > 0.1 > measured.maps.confidence[:2].mean()


@pytest.mark.parametrize("method", ["shift-distorted", "kernel", "fourier"])
def test_the_spreading_methods_keep_each_columns_signal(lab, measured, method):
    run = -np.abs(lab.run[..., 1:2])  # a positive volume would also have its undershoots lifted
    assert difference(lab.recipe(method, measured).operator().apply(run).sum(1), run.sum(1)) < 1e-4


def test_the_selection_takes_shift_y_where_the_image_is_stretched(lab, measured):
    stretch, chosen = jacobian(lab.readout.shift(lab.truth.field), 1), measured.maps.selection
    assert (
        chosen[lab.truth.mask & (stretch > 1.1)].mean() > 0.95
        and chosen[lab.truth.mask & (stretch < 0.9)].mean() < 0.05
    )


def test_the_published_kernel_blurs_more_than_the_squared_one(lab, measured):
    published, squared = (
        lab.score(lab.correct("kernel", measured, kernel_weights=w)).detail for w in ("magnitude", "squared")
    )
    assert published < squared


def test_the_fourier_method_undoes_a_fractional_shift_without_blur(lab):
    flat = replace(
        lab, scanner=replace(lab.scanner, tesla=0, offset=39), protocol=replace(lab.protocol, spin_echo=True)
    )
    assert flat.score(flat.correct("fourier")).detail > 1.2 * flat.classic.detail


@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        ("reduced", "PSF-FOV reduced 8-fold"),
        ("partial", "partial Fourier"),
        ("sparse", "sparse"),
        ("place", "two steps (PLACE)"),
    ],
)
def test_each_pattern_is_recognised_in_any_order(lab, images, pattern, name):
    found = subset(lab, images, np.random.default_rng(0).permutation(psf_steps(pattern, LINES)).tolist())
    assert found.estimation.psf_pattern == name
    assert lab.score(lab.correct("shift-fused", found)).error < (4 if pattern == "place" else 1.3) * lab.classic.error


def test_the_kernel_works_with_a_reduced_fov(lab, images):
    assert (
        lab.score(lab.correct("kernel", subset(lab, images, psf_steps("reduced", LINES, 12)))).error
        < 1.8 * lab.classic.error
    )


def test_repeated_steps_are_averaged(lab, images):
    steps = psf_steps("sparse", LINES)
    assert np.allclose(subset(lab, images, [*steps, 0, 1]).field, subset(lab, images, steps).field, atol=0.1)


def test_the_sign_is_found_from_the_data(lab, images, measured):
    conjugate = lab.from_psf(FULL, images.conj())
    assert conjugate.estimation.psf_encoding_sign == -measured.estimation.psf_encoding_sign
    assert np.allclose(conjugate.field, measured.field, atol=0.1)


def test_ghosts_corrupt_shift_s_but_not_the_default(lab, measured):
    haunted = lab.from_psf(FULL, lab.psf_images(FULL, ghosts=0.8))
    assert np.abs(haunted.psf.shifts.undistorted - measured.psf.shifts.undistorted)[lab.truth.mask].mean() > 0.05
    assert np.abs(lab.readout.shift(haunted.field - measured.field))[lab.truth.mask].mean() < 0.01


def test_steps_that_cannot_resolve_the_shifts_are_refused(lab, images):
    with pytest.raises(BadData, match="cannot resolve the shifts"):
        subset(lab, images, FULL[::12])


@pytest.mark.parametrize(
    "wrong", [lambda steps: steps[::2] + steps[1::2], lambda steps: [3 * step for step in steps]], ids=["order", "unit"]
)
def test_steps_that_do_not_fit_the_data_are_refused(lab, images, wrong):
    with pytest.raises(BadData, match="PSFEncodingSteps"):
        lab.from_psf(wrong(FULL[40:56]), images[..., 40:56])


def test_a_wrong_centre_does_not_pass_unnoticed(lab, images, measured):
    assert not measured.warnings
    assert "PSFEncodingCenter" in lab.from_psf(FULL, images, centre=LINES // 2 - 3).warnings[0]
    with pytest.raises(BadData, match="PSFEncodingCenter"):
        lab.from_psf(FULL, images, centre=0)


@pytest.mark.parametrize("method", ["kernel", "shift-combined"])
def test_methods_that_need_a_profile_refuse_sparse_steps(simulations, method):
    plan = psfprep.plan_dataset(simulations(references=("psf",), psf_pattern="sparse"), psfprep.Options(method=method))
    assert plan.omissions[0].status == 65 and "only its position" in plan.omissions[0].message


def test_all_maps_are_written_and_real_and_imaginary_parts_give_the_same(simulate, tmp_path):
    bids = simulate(references=("psf",))
    app(bids, tmp_path / "polar")
    for name in (
        "undistorted_shiftmap",
        "distorted_shiftmap",
        "preproc_fieldmap",
        "preproc_magnitude",
        "confidence_map",
        "selection_map",
    ):
        assert data(one(tmp_path / "polar", f"*_desc-{name}.nii.gz")).any()
    image = nib.load(bids / f"{PSF.format('mag')}.nii.gz")
    values = image.get_fdata() * np.exp(1j * np.pi / 4096 * data(bids / f"{PSF.format('phase')}.nii.gz"))
    for old, new, part in (("mag", "real", values.real), ("phase", "imag", values.imag)):
        (bids / f"{PSF.format(old)}.json").rename(bids / f"{PSF.format(new)}.json")
        (bids / f"{PSF.format(old)}.nii.gz").unlink()
        nib.Nifti1Image(part.astype("f4"), image.affine).to_filename(bids / f"{PSF.format(new)}.nii.gz")
    correct_in_process(bids, tmp_path / "cartesian")
    assert difference(data(tmp_path / "cartesian" / CORRECTED), data(tmp_path / "polar" / CORRECTED)) < 1e-3


@pytest.mark.parametrize(
    "other", [{"direction": "j"}, {"readout_time": 0.025}, {"shape": (40, 56, 10)}, {"direction": "i"}], ids=str
)
@pytest.mark.parametrize("method", ["kernel", "shift-distorted"])
def test_a_run_unlike_the_psf_scan_is_corrected_through_hz(simulate, simulations, out, other, method):
    bids, scanned = simulate(**{"markers": True} | other), simulations(references=("psf",))
    for part in ("mag", "phase"):
        for path in scanned.glob(f"{PSF.format(part)}.*"):
            (bids / path.relative_to(scanned)).write_bytes(path.read_bytes())
    correct_and_check(bids, out, method=method)
    record = quality(out)
    assert record["Reference"]["Form"] == "psf" and record["Parameters"]["through_field"]
    assert method != "kernel" or (record["Method"] == "shift" and "kernel does not fit" in record["Warnings"][-1])
    assert times_classic(bids, out / CORRECTED, 0 if other.get("direction") == "i" else 1) < 1.4


def test_missing_keys_are_assumed_with_a_warning(simulate):
    bids = simulate(references=("psf",))
    edit_psf(bids, PSFEncodingSteps=None, PSFEncodingCenter=None)
    (reference,) = psfprep.plan_dataset(bids).references
    assert reference.pattern.steps == tuple(range(-24, 24)) and reference.centre == 24 and len(reference.warnings) == 2


@pytest.mark.parametrize(
    "keys",
    [
        {"PSFEncodingSteps": [0, 1]},
        {"PSFEncodingSteps": [0.5] * 48},
        {"PSFEncodingSteps": "all"},
        {"PSFEncodingSteps": [3] * 48},
        {"PSFEncodingSteps": list(range(48))},
        {"PSFEncodingCenter": 48},
    ],
    ids=str,
)
def test_wrong_keys_are_refused_in_the_plan(simulate, keys):
    bids = simulate(references=("psf",))
    edit_psf(bids, **keys)
    (omission,) = psfprep.plan_dataset(bids).omissions
    assert omission.status == 65 and f"psf.json: {next(iter(keys))}" in omission.message


def test_a_psf_scan_stays_a_candidate_beside_b0fieldsource_and_warns_when_named_there(simulate):
    bids = simulate(references=("psf", "phasediff"))
    edit(bids / "sub-01/fmap/sub-01_phasediff", B0FieldIdentifier="gre")
    edit(bids / BOLD, B0FieldSource="gre")
    assert psfprep.plan_dataset(bids).runs[0].reference.label == "psf"
    edit_psf(bids, B0FieldIdentifier="psf")
    edit(bids / BOLD, B0FieldSource="psf")
    duplicate(bids, BOLD, "sub-01/func/sub-01_task-rest_acq-psf_bold")
    runs = psfprep.plan_dataset(bids).runs
    assert len(runs) == 2 and all("fMRIPrep" in run.warnings[0] for run in runs)
    assert read(bids / f"{BOLD}.json")["B0FieldSource"] == "psf"
