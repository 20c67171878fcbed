"""--concatenate, and schemes that are split over files or coded in their vectors."""

import shutil

import nibabel as nib
import numpy as np
import pytest

import psfprep
from benchmarks.wobble import Truth
from tests.helpers import (
    PHASEDIFF,
    app,
    correct_in_process,
    data,
    difference,
    edit,
    one,
    read,
    rewrite,
    truth,
    validator_errors,
)

STUDY = {"shape": (40, 52, 24), "directions": 14, "shells": (700.0, 2000.0), "eddy": 30.0, "motion": 2.0, "nod": 3.0}
DWI = "sub-01/dwi/sub-01_dwi"
JOINED = "*desc-concatenated_dwi"


def split(bids, at, change=lambda image: image):
    """Into run-1 and run-2. Returns the b-values and b-vectors (T, 3) of both."""
    image, values, vectors = (
        nib.load(bids / f"{DWI}.nii.gz"),
        *(np.loadtxt(bids / f"{DWI}.{e}") for e in ("bval", "bvec")),
    )
    for number, own in enumerate((slice(at), slice(at, None)), 1):
        stem = bids / f"sub-01/dwi/sub-01_run-{number}_dwi"
        (change if number == 2 else lambda image: image)(image.slicer[..., own]).to_filename(f"{stem}.nii.gz")
        np.savetxt(f"{stem}.bval", values[None, own])
        np.savetxt(f"{stem}.bvec", vectors[:, own])
        edit(stem, **read(bids / f"{DWI}.json"))
    for path in bids.glob(f"{DWI}.*"):
        path.unlink()
    for path in bids.glob("sub-01/fmap/*.json"):
        edit(path.with_suffix(""), IntendedFor=[f"dwi/sub-01_run-{number}_dwi.nii.gz" for number in (1, 2)])


def test_a_scheme_in_two_files_of_which_one_has_no_b0_and_another_gain_comes_out_as_the_whole(simulate, tmp_path, out):
    bids = simulate(**STUDY | {"references": ("pepolar",)})
    for path in bids.glob("sub-01/fmap/*forward*"):
        path.unlink()
    whole = tmp_path / "whole"
    correct_in_process(bids, whole, motion="realign", dynamic="auto")
    assert Truth(bids).score_output(whole).wobble < 0.4
    split(bids, 8)
    rewrite(bids / "sub-01/dwi/sub-01_run-2_dwi", lambda values: 1.6 * values)
    text = app(bids, out, "--motion", "realign", "--dynamic", "auto", "--concatenate")
    assert "fitted along with sub-01_run-1_dwi" in text and "sub-01_desc-concatenated_dwi" in text
    assert difference(data(one(out, f"{JOINED}.nii.gz")), data(one(whole, "*preproc_dwi.nii.gz"))) < 0.03
    assert np.abs(np.loadtxt(one(out, f"{JOINED}.bvec")) - np.loadtxt(one(whole, "*.bvec"))).max() < 0.01
    assert np.array_equal(np.loadtxt(one(out, f"{JOINED}.bval")), np.loadtxt(one(whole, "*.bval")))
    gains = [run["Gain"] for run in read(one(out, f"{JOINED}.json"))["DistortionCorrection"]["Runs"]]
    assert gains == pytest.approx([1, 1 / 1.6], rel=0.03) and validator_errors(out) == []
    app(bids, out)
    assert not list(out.glob("**/*oncatenated*"))


@pytest.mark.parametrize(("method", "most"), [("shift", 0.05), ("fourier", 0.07)])
@pytest.mark.slow
def test_a_run_on_another_grid_in_another_pose_is_brought_to_the_first_with_its_b_vectors(simulate, out, method, most):
    bids = simulate(shape=(40, 52, 24), directions=20, nod=5.0, references=("psf",), psf_pattern="reduced")
    given = np.loadtxt(bids / f"{DWI}.bvec")
    correct_in_process(bids, out.with_name("whole"), motion="realign")  # by --method shift
    whole = data(one(out.with_name("whole"), "*preproc_dwi.nii.gz"))
    split(bids, 20, lambda image: image.as_reoriented([[0, -1], [1, 1], [2, -1]]))
    np.savetxt(bids / "sub-01/dwi/sub-01_run-2_dwi.bvec", given[:, 20:] * [[-1], [1], [-1]])
    app(bids, out, "--concatenate", "--method", method, "--motion", "none", "--dynamic", "none")
    joined = data(one(out, f"{JOINED}.nii.gz"))
    brain = truth(bids, "mask") > 0
    assert joined.shape == (40, 52, 24, 22) and difference(joined[brain, 20], whole[brain, 20]) < most
    assert difference(data(one(out, "*run-2*preproc_dwi.nii.gz"))[::-1, :, ::-1][brain, 0], joined[brain, 0]) > 0.2
    cosine, sine = np.cos(np.radians(5)), np.sin(np.radians(5))
    turned = np.array([[1, 0, 0], [0, cosine, sine], [0, -sine, cosine]]) @ given[:, 21]
    assert np.abs(np.loadtxt(one(out, f"{JOINED}.bvec"))[:, 21] - turned).max() < 0.01
    assert np.array_equal(joined[..., :20], data(one(out, "*run-1*preproc_dwi.nii.gz")))


def test_a_series_that_would_lack_a_refused_run_is_not_written(simulate):
    bids = simulate(directions=6)
    split(bids, 4)
    edit(bids / "sub-01/dwi/sub-01_run-2_dwi", PhaseEncodingDirection=None)
    plan = psfprep.plan_dataset(bids, psfprep.Options(concatenate=True))
    assert not plan.concatenations and "its run sub-01_run-2_dwi was refused" in plan.omissions[-1].message


@pytest.mark.parametrize("b0", [0, 2000])
def test_shells_that_are_coded_in_the_vectors_length_come_out_as_b_values(simulate, out, b0):
    bids = simulate(directions=6, shells=(700.0, 2000.0))
    values, vectors = np.loadtxt(bids / f"{DWI}.bval"), np.loadtxt(bids / f"{DWI}.bvec")
    np.savetxt(bids / f"{DWI}.bval", np.where(values, 2000, b0)[None])
    np.savetxt(bids / f"{DWI}.bvec", vectors * np.sqrt(values / 2000))
    (run,) = correct_in_process(bids, out).runs
    assert np.array_equal(np.loadtxt(one(out, "*.bval")), values) and "code the shells" in run.warnings[0]
    assert np.allclose(np.loadtxt(one(out, "*.bvec")), vectors, atol=1e-5)


def joined(bids, out):
    app(bids, out, "--concatenate")
    about = read(one(out, f"{JOINED}.json"))["DistortionCorrection"]
    return about["Runs"][1]["Gain"], about


@pytest.mark.slow
def test_a_gain_is_biased_by_neither_dark_slices_nor_a_wider_view(simulate, tmp_path):
    bids = simulate(directions=6)
    shutil.copytree(bids, wider := tmp_path / "wider")
    for ending in ("nii.gz", "json", "bval", "bvec"):
        shutil.copy(bids / f"{DWI}.{ending}", bids / f"sub-01/dwi/sub-01_run-2_dwi.{ending}")
    edit(bids / PHASEDIFF, IntendedFor=[f"dwi/sub-01{run}_dwi.nii.gz" for run in ("", "_run-2")])
    rewrite(bids / "sub-01/dwi/sub-01_run-2_dwi", lambda values: values * np.where(np.arange(12) == 5, 0.3, 1)[:, None])
    assert joined(bids, tmp_path / "dark")[0] == pytest.approx(1, abs=0.01)

    shutil.copytree(wider, same := tmp_path / "same")
    split(same, 4)
    split(wider, 4, lambda image: nib.Nifti1Image(np.pad(image.get_fdata(), [(0, 12), *[(0, 0)] * 3]), image.affine))
    assert joined(wider, tmp_path / "a")[0] == pytest.approx(joined(same, tmp_path / "b")[0], rel=0.01)


def test_a_file_of_only_short_vectors_has_a_lower_shell_whose_unknown_gain_confirms_nothing(simulate, out):
    bids = simulate(directions=6)
    np.savetxt(bids / f"{DWI}.bvec", np.loadtxt(bids / f"{DWI}.bvec") * np.where(np.arange(7) < 4, 1, 0.5))
    split(bids, 4)
    gain, about = joined(bids, out)
    assert np.loadtxt(one(out, f"{JOINED}.bval")).tolist() == [0, *[1000] * 3, *[250] * 3] and gain == 1
    assert about["Verdict"] == "unconfirmed" and "gain was left as it is" in about["VerdictReason"]
