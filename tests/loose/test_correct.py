"""`psfprep-tools correct` gives the app's image, from files as a script has them."""

import shutil

import nibabel as nib
import numpy as np
import pytest

from psfprep.loose.fsl import Row, read_acqparams
from tests.helpers import (
    BOLD,
    PHASEDIFF,
    app,
    correct_and_check,
    correct_in_process,
    data,
    difference,
    duplicate,
    edit,
    one,
    read,
    rewrite,
    stamps,
    tools,
)

BOTH = {"shape": (30, 36, 24), "directions": 12, "half_sphere": True, "eddy": 40.0, "motion": 1.5, "both_ways": True}
SMALL = {"directions": 6, "references": ("pepolar",)}


def merge(target, *images):
    nib.concat_images(images, axis=3).to_filename(target)


@pytest.fixture
def lab(simulations, tmp_path):
    """A DWI with no sidecar, and topup's input: its first volume and a reversed one."""
    bids, folder = simulations(**SMALL), tmp_path / "my lab"
    folder.mkdir()
    for ending, name in (("nii.gz", "data.nii.gz"), ("bval", "bvals"), ("bvec", "bvecs")):
        shutil.copy(bids / f"sub-01/dwi/sub-01_dwi.{ending}", folder / name)
    reverse = nib.load(one(bids, "*reverse_epi.nii.gz")).slicer[..., None]
    merge(folder / "b0s.nii.gz", nib.load(folder / "data.nii.gz").slicer[..., :1], reverse)
    (folder / "acq.txt").write_text("0 -1 0 0.04\n0 1 0 0.04\n")
    (folder / "index.txt").write_text("1 " * 7)
    return folder


def correct(lab, *options, status=0):
    files = "--pepolar", lab / "b0s.nii.gz", "--acqparams", lab / "acq.txt", "--index", lab / "index.txt"
    return tools("correct", lab / "data.nii.gz", "-o", lab / "out", *files, *options, status=status)


def test_topups_files_give_the_apps_image_and_a_b0_that_is_the_runs_own_confirms_nothing(lab, simulate, out):
    bids = simulate(**SMALL)
    for path in bids.glob("sub-01/fmap/*forward*"):
        path.unlink()
    correct_and_check(bids, out, motion="none", dynamic="none")
    before = stamps(lab)
    assert "Plan" in correct(lab, "--dry-run") and stamps(lab) == before and not (lab / "out").exists()
    text = correct(lab, "--motion", "realign") and correct(lab, "--motion", "none", "--dynamic", "none")
    assert np.array_equal(data(lab / "out/data_desc-preproc.nii.gz"), data(one(out, "*preproc_dwi.nii.gz")))
    assert np.array_equal(np.loadtxt(lab / "out/data_desc-preproc.bvec"), np.loadtxt(lab / "bvecs"))
    sidecar = read(lab / "out/data_desc-preproc.json")
    assert sidecar["DistortionCorrection"]["Verdict"] == "unconfirmed" and "b0s.nii.gz" in sidecar["Sources"]
    written = [path for path in (lab / "out").iterdir() if path.is_file()]
    assert {path.name for path in written} == {
        name for name in read(lab / "out/prov/written/shared.json")["Files"] if "/" not in name
    }
    assert not list(lab.glob("out/.*")) and not list(lab.glob("out/*series_operator*"))
    assert all(b".partial" not in path.read_bytes() for path in written) and ".partial" not in text
    assert str(lab) not in (lab / "out/data.html").read_text()


def test_eddys_merged_file_of_both_polarities_comes_back_whole_and_in_its_order(simulate, tmp_path, out):
    bids = simulate(**BOTH | {"references": ()})
    stems = [bids / f"sub-01/dwi/sub-01_dir-{way}_dwi" for way in ("forward", "reverse")]
    for stem in stems:
        edit(stem, B0FieldIdentifier="a", B0FieldSource="a")
    rewrite(stems[1], lambda values: values * np.where((np.arange(24) == 11)[:, None] & (np.arange(13) == 3), 0.3, 1))
    app(bids, out, "--motion", "realign", "--dynamic", "eddy", "--concatenate")
    order = np.arange(26).reshape(2, -1).T.ravel()  # the polarities take turns
    both = nib.concat_images([f"{stem}.nii.gz" for stem in stems], axis=3)
    nib.Nifti1Image(both.get_fdata()[..., order], both.affine).to_filename(tmp_path / "all.nii")
    for ending in ("bval", "bvec"):
        table = np.hstack([np.loadtxt(f"{stem}.{ending}", ndmin=2) for stem in stems])[:, order]
        np.savetxt(tmp_path / ending, table.T, delimiter="\t", newline="\r\n")
    (tmp_path / "acq").write_bytes(b"0\t0\r-1\t1\r0\t0\r0.04\t0.04\r")
    (tmp_path / "index").write_text("1\n2\n" * 13)
    files = [word for name in ("bval", "bvec", "index") for word in (f"--{name}", tmp_path / name)]
    options = "--acqparams", tmp_path / "acq", "--motion", "realign", "--dynamic", "eddy"
    text = tools("correct", tmp_path / "all.nii", "-o", tmp_path / "loose", *files, *options)
    ours, theirs = tmp_path / "loose/all_desc-preproc", out / "sub-01/dwi/sub-01_desc-concatenated_dwi"
    assert difference(data(f"{ours}.nii.gz"), data(f"{theirs}.nii.gz")[..., order]) < 1e-3
    assert np.allclose(np.loadtxt(f"{ours}.bvec"), np.loadtxt(f"{theirs}.bvec")[:, order], atol=1e-3)
    assert [path.name for path in tmp_path.glob("loose/*.bval")] == ["all_desc-preproc.bval"]
    assert np.array_equal(*(data(tmp_path / f"loose/all{own}_desc-brain_mask.nii.gz") for own in ("", "_readout1")))
    about = read(f"{ours}.json")["DistortionCorrection"]
    assert about["Runs"][1]["VolumesOfSource"] == list(range(1, 26, 2))
    assert about["Dynamic"]["DropoutSlices"] == {"7": [11]} and "all.nii (readout2): slices with signal" in text
    assert "--bvec" in tools("correct", tmp_path / "all.nii", "-o", out, *files[:2], *files[4:], *options, status=65)


@pytest.mark.parametrize(
    ("study", "flags"),
    [
        ({"t1w": True}, {"--phasediff": "*phasediff", "--magnitude": "*magnitude1", "--anatomy": "*T1w"}),
        ({"references": ("phases",)}, {"--phases": "*phase[12]", "--magnitude": "*magnitude?"}),
        ({"references": ("fieldmap",)}, {"--fieldmap": "*01_fieldmap", "--magnitude": "*magnitude"}),
        ({"references": ("megre",)}, {"--megre": "*MEGRE"}),
        ({"references": ("psf",), "psf_pattern": "reduced"}, {"--psf": "*psf"}),
        ({"references": ("epi-echoes",)}, {}),
    ],
    ids=["phasediff", "phases", "fieldmap", "megre", "psf", "a run's own echoes"],
)
def test_every_kind_of_reference_gives_the_apps_image_and_verdict(simulations, tmp_path, out, study, flags):
    bids = simulations(**study)
    correct_and_check(bids, out)
    words = [word for flag, name in flags.items() for word in (flag, *sorted(bids.glob(f"sub-01/*/{name}.nii.gz")))]
    runs = sorted(bids.glob("sub-01/func/*.nii.gz"))
    tools("correct", *runs, "-o", tmp_path / "loose", *words)
    for run in runs:
        ours = tmp_path / "loose" / run.name.replace(".nii.gz", "_desc-preproc.nii.gz")
        assert np.array_equal(data(ours), data(one(out, run.name.replace("_bold", "_desc-preproc_bold"))))
    assert read(one(tmp_path / "loose", "*quality.json"))["Verdict"] == read(one(out, "*quality.json"))["Verdict"]


def test_a_run_and_its_sbref_and_namesakes_in_two_folders_keep_their_own_names(simulations, tmp_path, out):
    bids = simulations()
    runs = [tmp_path / name for name in ("a/x.nii.gz", "b/x.nii.gz", "a/<i>_sbref.nii.gz")]
    for run in runs:
        run.parent.mkdir(exist_ok=True)
        shutil.copy(one(bids / "sub-01", "*bold.nii.gz"), run)
    shutil.copy(one(bids, "*phasediff.nii.gz"), tmp_path / "map.nii.gz")
    options = "--phasediff", tmp_path / "map.nii.gz", "--echo-times", 0.004, 0.006467, "--readout-time", 0.04
    tools("correct", *runs, "-o", out, *options, "--pe-dir", "j-")
    assert sorted(path.name[:-20] for path in out.glob("*preproc.nii.gz")) == ["<i>_sbref", "a_x", "b_x"]
    assert "&lt;i&gt;_sbref" in (page := (out / "a_x.html").read_text()) and "<i>_sbref" not in page


@pytest.mark.parametrize(
    ("name", "text", "options", "named"),
    [
        ("acq.txt", "0 -1 0 0.04\n", (), ("acq.txt", "b0s.nii.gz", "1 rows for the 2 volumes")),
        ("acq.txt", "0 -1 0 40\n0 1 0 40\n", (), ("acq.txt", "seconds")),
        ("acq.txt", "0 -1 1 0.04\n0 1 0 0.04\n", (), ("acq.txt", "row 1")),
        ("acq.txt", "0 -1 0 0.04\n0 1", (), ("acq.txt", "4 numbers")),
        ("index.txt", "1 " * 6, (), ("index.txt", "data.nii.gz", "6 numbers for the 7")),
        ("index.txt", "0 " * 7, (), ("index.txt", "acq.txt", "from 1")),
        ("index.txt", "2 " * 7, (), ("b0s.nii.gz", "data.nii.gz", "given as j-")),
        ("data.json", '{"PhaseEncodingDirection": "j"}', (), ("acq.txt", "data.json", "direction j-")),
        ("data.json", '{"TotalReadoutTime": 0.05}', (), ("acq.txt", "data.json", "0.05 s")),
        ("data.json", "{}", ("--pe-dir", "j"), ("acq.txt", "the command line")),
        ("other", "0 1000", ("--bval", "other"), ("other", "data.nii.gz", "2 b-values for 7")),
        ("other", "0 6\n1 7\n", ("--slspec", "other"), ("other", "data.nii.gz", "12 slices")),
        ("data.json", "{}", ("--replace-dropouts",), ("my lab/data.nii.gz", "too few")),
    ],
)
def test_a_file_that_does_not_fit_is_refused_with_both_named(lab, name, text, options, named):
    (lab / name).write_text(text)
    printed = correct(lab, *(lab / word if word == "other" else word for word in options), status=65)
    assert all(word in printed for word in named) and not (lab / "out").exists(), printed


def test_what_is_missing_is_asked_for_and_no_dataset_is_written_into(lab, bids):
    run, out = lab / "data.nii.gz", lab / "out"
    assert "does not guess" in tools("correct", run, "-o", out, "--pepolar", lab / "b0s.nii.gz", status=65)
    assert "--pepolar" in tools("correct", run, "-o", out, "--pe-dir", "j", status=2)
    assert "no.nii" in tools("correct", lab / "no.nii", "-o", out, status=66)
    before = stamps(bids)
    files = one(bids / "sub-01", "*bold.nii.gz"), "--phasediff", one(bids, "*phasediff.nii.gz")
    assert "input dataset" in tools("correct", *files, "-o", bids / "sub-01/out", status=2)
    assert stamps(bids) == before and not (bids / "sub-01/out").exists()


def test_eddys_slspec_gives_the_order_of_the_slices(simulations, tmp_path):
    bids = simulations(directions=12, multiband=2)
    keys = read(bids / "sub-01/dwi/sub-01_dwi.json")
    np.savetxt(tmp_path / "spec", np.argsort(keys["SliceTiming"], kind="stable").reshape(-1, 2), "%d")
    (tmp_path / "keys").write_text('{"*_dwi": {"SliceTiming": null}}')
    words = "correct", one(bids, "*dwi.nii.gz"), "-o", tmp_path / "out", "--phasediff", one(bids, "*diff.nii.gz")
    words += "--motion", "slices", "--dry-run"
    assert "SliceTiming is missing" in tools(*words, "--metadata", tmp_path / "keys", status=65)
    tools(*words[:-1], "--metadata", tmp_path / "keys", "--slspec", tmp_path / "spec")
    written = read(one(tmp_path / "out", "*_desc-preproc.json"))
    order = np.unique(keys["SliceTiming"], return_inverse=True)[1]
    assert "SliceTiming" not in written and written["SliceExcitation"] == order.tolist()
    tools(*words, "--slspec", tmp_path / "spec")
    np.savetxt(tmp_path / "spec", np.arange(12), "%d")
    assert "contradicts SliceTiming" in tools(*words, "--slspec", tmp_path / "spec", status=65)


@pytest.mark.parametrize(
    "text", ["0 1 0 .05\n-1 0 0 .06", "\ufeff0,1,0,0.05\r\n-1.0,0,0,0.06\r\n\r\n", "0 -1\n1 0\n0 0\n.05 .06"]
)
def test_acqparams_are_read_as_people_save_them(tmp_path, text):
    (tmp_path / "acq").write_text(text)
    assert read_acqparams(tmp_path / "acq") == [Row(1, 1, 0.05), Row(0, -1, 0.06)]


def test_a_row_along_x_means_one_direction_in_the_head_for_either_handedness_and_the_others_follow_the_array():
    las, ras, lps = (np.diag([*signs, 1]) for signs in ((-1, 1, 1), (1, 1, 1), (-1, -1, 1)))
    assert [Row(0, 1, 0.05).direction(each) for each in (las, ras, lps)] == ["i", "i-", "i-"]
    assert {Row(1, -1, 0.05).direction(each) for each in (las, ras, lps)} == {"j-"}


def test_another_subjects_run_of_the_same_name_does_not_replace_the_results_unasked(lab, tmp_path):
    correct(lab, "--concatenate")
    other = shutil.copytree(lab, tmp_path / "other", ignore=shutil.ignore_patterns("out"))
    for name in ("data", "b0s"):
        rewrite(other / name, lambda values: values + 1)
    before = stamps(lab / "out")
    assert "another scan" in correct(other, "-o", lab / "out", status=73) and stamps(lab / "out") == before
    correct(other, "-o", lab / "out", "--overwrite")
    assert not list(lab.glob("out/*oncatenated*"))
    rewrite(other / "data", lambda values: values + 1)  # as if denoised in its place
    correct(other, "-o", lab / "out", "--dry-run")


def test_files_that_are_named_as_echoes_must_share_their_gradients(lab):
    for number, sign in ((1, 1), (2, -1)):
        shutil.copy(lab / "data.nii.gz", lab / f"dti_e{number}.nii.gz")
        shutil.copy(lab / "bvals", lab / f"dti_e{number}.bval")
        np.savetxt(lab / f"dti_e{number}.bvec", np.loadtxt(lab / "bvecs") * [[sign], [1], [1]])
    words = "-o", lab / "out", "--pepolar", lab / "b0s.nii.gz", "--acqparams", lab / "acq.txt", "--pe-dir", "j-"
    text = tools("correct", *sorted(lab.glob("dti*.nii.gz")), *words, status=65)
    assert "dti_e1.nii.gz" in text and "dti_e2.nii.gz" in text and "b-vectors differ" in text


def test_a_call_removes_nothing_that_a_later_one_has_written(simulations, tmp_path, out):
    bids = simulations()
    for name in "ab":
        duplicate(tmp_path, bids / BOLD, name)
    first, second = tmp_path / "a.nii.gz", tmp_path / "b.nii.gz"
    for runs in ((first, second), (second,), (first,)):
        text = tools("correct", *runs, "-o", out, "--phasediff", bids / f"{PHASEDIFF}.nii.gz")
    assert (out / "b_desc-brain_mask.nii.gz").exists() and "earlier call" not in text


def test_scans_of_a_pair_with_one_name_in_folders_of_one_name_are_told_apart(simulations, tmp_path, out):
    bids = simulations(references=("pepolar",))
    correct_in_process(bids, tmp_path / "app")
    for way in ("forward", "reverse"):
        duplicate(tmp_path, bids / f"sub-01/fmap/sub-01_dir-{way}_epi", f"{way}/nifti/epi")
    tools("correct", bids / f"{BOLD}.nii.gz", "-o", out, "--pepolar", *sorted(tmp_path.glob("*/nifti/epi.nii.gz")))
    assert np.array_equal(data(one(out, "*_desc-preproc.nii.gz")), data(one(tmp_path / "app", "*preproc_bold.nii.gz")))
    assert "reverse/nifti/epi.nii.gz" in read(one(out, "*_desc-preproc.json"))["Sources"]
