"""--gradient-file and --output-spaces, against the same head in a scanner with perfect gradients."""

import nibabel as nib
import nitransforms
import numpy as np
import pytest
from scipy import ndimage

import psfprep
from tests.gradients import coil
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
    truth,
    validator_errors,
)

HEAD = {"phantom": "realistic", "shape": (44, 56, 28), "references": ("fieldmap",), "snr": 200.0}
WITH_T1W = HEAD | {"t1w": True, "reference_motion": 4.0, "volumes": 2}
DWI = HEAD | {"shape": (36, 44, 22), "t1w": True, "reference_motion": 5.0, "directions": 12, "motion": 2.0}
LET_PASS = "--no-strict"  # the head has turned since these studies' references, so their fields are stale
IN_T1W = "*space-T1w_desc-preproc_*.nii.gz"


def own(out):
    (path,) = (each for each in out.glob("sub-01/[fdp][uwe]*/*preproc_*.nii.gz") if "space-" not in each.name)
    return path


def inner(bids):
    brain = truth(bids, "mask") > 0
    brain[..., :2] = brain[..., -2:] = False
    return brain


@pytest.mark.parametrize(
    ("run", "reference", "options"),
    [
        ("ND", "DIS3D", {}),
        ("ND", "ND", {"motion": "realign"}),
        ("DIS2D", "ND", {"motion": "follow"}),
        ("ND", "DIS2D", {"method": "deconvolve"}),
        ("DIS3D", "ND", {}),
    ],
)
def test_each_image_gets_what_it_lacks(simulations, simulate, tmp_path, run, reference, options):
    study = HEAD | {"motion": 3.0 * ("motion" in options)}
    bids = simulate(**study)
    path = coil.acquire(bids, func=run, fmap=reference)
    correct_in_process(simulations(**study), tmp_path / "perfect", **options)
    correct_in_process(bids, tmp_path / "left", **options)
    correct_in_process(bids, tmp_path / "out", gradient_file=path, **options)
    perfect, left, ours = (data(own(tmp_path / name))[inner(bids)] for name in ("perfect", "left", "out"))
    assert difference(ours, perfect) < 0.5 * difference(left, perfect)
    assert ("a second time" in str(record(tmp_path / "out")["Warnings"])) == ("method" in options)
    operator = max((tmp_path / "out").glob("**/*operator.npz"))
    psfprep.apply_operator(bids / f"{BOLD}.nii.gz", operator, tmp_path / "again.nii")
    assert difference(data(tmp_path / "again.nii"), data(own(tmp_path / "out"))) < 1e-4


def test_the_app_reaches_the_t1w_says_what_it_did_and_keeps_the_coefficients_to_itself(simulate, out, tmp_path):
    bids = simulate(**WITH_T1W)
    straight = data(bids / "sub-01/anat/sub-01_T1w.nii.gz")
    path = coil.acquire(bids, func="ND", fmap="DIS3D", anat="ND").rename(bids / "coil.txt")
    again = "-w", tmp_path / "work", LET_PASS
    app(bids, out, "--gradient-file", path, "--output-spaces", "T1w", "--export", "raw", *again)
    assert quality(out)["Gradients"]["Finding"] == "cannot tell" and validator_errors(out) == []
    written = [each for folder in (out, tmp_path / "work") for each in folder.rglob("*") if each.is_file()]
    assert not [each for each in written if b"A( 3, 0)" in each.read_bytes()]
    for sidecar in (out / CORRECTED.replace(".nii.gz", ".json"), out / f"export/raw/{BOLD}.json"):
        assert read(sidecar)["ImageType"] == ["ORIGINAL", "DIS3D"] and read(sidecar)["NonlinearGradientCorrection"]
    assert quality(out)["Parameters"]["gradient_file"].startswith("sha256:")
    anatomy = one(out, "anat/*gradunwarp_T1w.nii.gz")
    assert difference(data(anatomy), straight) < 0.4 * difference(
        data(bids / "sub-01/anat/sub-01_T1w.nii.gz"), straight
    )
    assert anatomy.read_bytes() == (out / "export/raw/sub-01/anat/sub-01_T1w.nii.gz").read_bytes()
    keys = read(one(out, IN_T1W.replace(".nii.gz", ".json")))
    assert keys["SpatialReference"].endswith(anatomy.name) and "PhaseEncodingDirection" not in keys

    moved = nib.load(one(out, "*space-T1w_boldref.nii.gz"))
    transform = nitransforms.linear.load(one(out, "*to-T1w*xfm.txt"), fmt="itk", reference=moved)
    theirs = nitransforms.resampling.apply(transform, one(out, "*rest_boldref.nii.gz"), moved).get_fdata()
    brain = ndimage.binary_erosion(data(one(out, "*space-T1w_desc-brain_mask.nii.gz")) > 0)
    assert np.corrcoef(theirs[brain], moved.get_fdata()[brain])[0, 1] > 0.99
    assert nib.load(one(out, IN_T1W)).header.get_zooms()[:3] == pytest.approx(
        nib.load(own(out)).header.get_zooms()[:3], 1e-3
    )
    psfprep.apply_operator(bids / f"{BOLD}.nii.gz", one(out, "*space-T1w*bold_operator.npz"), tmp_path / "again.nii")
    assert difference(data(tmp_path / "again.nii"), data(one(out, IN_T1W))) < 1e-4
    field = nitransforms.nonlinear.DenseFieldTransform.from_filename(one(out, "*corrected*xfm.nii.gz"), fmt="itk")
    theirs = nitransforms.resampling.apply(
        field, nib.load(bids / f"{BOLD}.nii.gz").slicer[..., 0], one(out, "*rest_boldref.nii.gz")
    )
    tools(
        "apply",
        bids / f"{BOLD}.nii.gz",
        "--operator",
        one(out, "*rest_desc-bold_operator.npz"),
        "--no-jacobian",
        "-o",
        tmp_path / "plain.nii",
    )
    assert difference(theirs.get_fdata()[inner(bids)], data(tmp_path / "plain.nii")[inner(bids), 0]) < 0.01

    edit(bids / "sub-01/anat/sub-01_T1w", ImageType=["DIS3D"])
    app(bids, out, "--gradient-file", path, *again)
    exported, own_t1w = (root / "sub-01/anat/sub-01_T1w.nii.gz" for root in (out / "export/raw", bids))
    assert not anatomy.exists() and exported.read_bytes() == own_t1w.read_bytes()
    assert not list(out.glob("sub-01/func/*space-T1w*"))


@pytest.mark.parametrize(("sign", "finding"), [(1, "agrees"), (-1, "disagrees")])
def test_an_anatomy_that_the_scanner_straightened_judges_the_file(simulate, out, tmp_path, sign, finding):
    bids = simulate(**WITH_T1W)
    coil.acquire(bids, func="ND", fmap="ND", anat="DIS3D")
    correct_and_check(bids, out, gradient_file=coil.as_itk_field(tmp_path / "field.nii", sign))
    found = quality(out)
    assert found["Gradients"]["Finding"] == finding and ("gradients-worse" in found["Flags"]) == (sign < 0)


def test_a_run_stays_in_its_own_space_if_the_anatomy_is_not_its_head(simulate, out):
    bids = simulate(**WITH_T1W)
    path = bids / "sub-01/anat/sub-01_T1w.nii.gz"
    image = nib.load(path)
    nib.Nifti1Image(ndimage.gaussian_filter(np.random.default_rng(0).random(image.shape), 2), image.affine).to_filename(
        path
    )
    correct_in_process(bids, out, output_spaces="T1w")
    assert "stays in its own space, since" in str(record(out)["Warnings"]) and not list(out.glob("**/*T1w*"))


def test_loose_diffusion_reaches_the_t1w_with_its_vectors_and_their_deviation(simulate, out):
    bids = simulate(**DWI)
    path = coil.acquire(bids, dwi="ND", fmap="ND", anat="DIS3D")
    run, *maps = (one(bids / "sub-01", f"*_{each}.nii.gz") for each in ("dwi", "fieldmap", "magnitude", "T1w"))
    given = [word for pair in zip(("--fieldmap", "--magnitude", "--anatomy"), maps, strict=True) for word in pair]
    all_on = "--motion", "slices", "--replace-dropouts", "--concatenate", "--output-spaces", "T1w"
    edit(str(run).removesuffix(".nii.gz"), SliceTiming=list(np.arange(22) / 11))
    tools("correct", run, "-o", out, *given, "--gradient-file", path, *all_on, LET_PASS)
    pose = np.array(read(one(out, "*desc-dwi_quality.json"))["T1w"]["Space"]["Pose"])
    assert np.degrees(np.arccos((np.trace(pose[:3, :3]) - 1) / 2)) > 3
    in_scanner = {}
    for space, turn in (("", np.eye(4)), ("_space-T1w", pose)):
        stem = f"{out}/sub-01_dwi{space}"
        image = nib.load(f"{stem}_graddev.nii.gz")
        axes = turn[:3, :3] @ (image.affine[:3, :3] / image.header.get_zooms()[:3])
        axes[:, 0] *= -np.sign(np.linalg.det(axes))  # FSL's
        in_scanner[space] = axes @ np.loadtxt(f"{stem}_desc-preproc.bvec")
        slopes = coil.slopes(nib.affines.apply_affine(turn, coil.voxels(image)))
        expected = np.eye(3) + axes.T @ np.swapaxes(slopes, -1, -2) @ axes
        assert np.abs(image.get_fdata().reshape(expected.shape) - expected).max() < 0.003
        assert np.allclose(*(np.loadtxt(f"{stem}_desc-{each}.bvec") for each in ("preproc", "concatenated_dwi")))
        assert difference(*(data(f"{stem}_desc-{each}.nii.gz") for each in ("preproc", "concatenated_dwi"))) < 1e-4
    assert np.abs(in_scanner[""] - in_scanner["_space-T1w"]).max() < 1e-4


@pytest.mark.parametrize("study", [{"contrast": "asl-2d", "volumes": 4}, {"both_ways": True}], ids=["ASL", "combined"])
@pytest.mark.slow
def test_perfusion_and_combinations_are_straightened_too(simulations, simulate, out, tmp_path, study):
    study = WITH_T1W | study
    bids = simulate(**study)
    path = coil.acquire(bids, func="ND", perf="ND", fmap="DIS3D", anat="DIS3D")
    words, pattern = (
        (["--combine", "weighted"], "*combined_bold.nii.gz")
        if "both_ways" in study
        else ([], "*01_desc-preproc_asl.nii.gz")
    )
    app(simulations(**study), tmp_path / "perfect", *words, LET_PASS)
    app(bids, out, *words, LET_PASS, "--gradient-file", path, "--output-spaces", "T1w")
    ours, perfect = (data(one(each, pattern))[inner(bids)] for each in (out, tmp_path / "perfect"))
    assert difference(ours, perfect) < 0.07  # the warp makes it 0.15
    assert list(out.glob(f"**/{IN_T1W}")) and validator_errors(out) == []


@pytest.mark.parametrize(
    "study", [{"seed": 71}, {"seed": 72, "spin_echo": True, "shape": (56, 64, 10)}, {"seed": 73, "size": 0.1}]
)
def test_the_mask_is_the_brain_and_not_the_scalp(simulations, out, study):
    bids = simulations(**HEAD | {"snr": 40.0, "volumes": 1} | study)
    correct_in_process(bids, out)
    ours, true = data(one(out, "*brain_mask.nii.gz")) > 0, truth(bids, "mask") > 0
    assert 2 * np.sum(ours & true) / (ours.sum() + true.sum()) >= 0.9
