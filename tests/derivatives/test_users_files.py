"""The app replaces and deletes only what it recorded as its own, and finds unchanged."""

import os
import shutil

import numpy as np
import pytest

from psfprep.acquisition.filing import files_in_the_way
from psfprep.errors import CannotWrite
from tests.gradients import coil
from tests.helpers import (
    BOLD,
    CORRECTED,
    PHASEDIFF,
    STORED,
    app,
    correct_in_process,
    data,
    duplicate,
    edit,
    one,
    read,
    rewrite,
    stamps,
)

MINE = (
    "sub-01/fmap/sub-01_acq-phasediff_desc-brain_mask.nii.gz",
    "sub-01/fmap/sub-01_acq-phasediff_desc-T2star_map.nii.gz",
    "sub-01/func/sub-01_task-rest_desc-motion_timeseries.tsv",
    "sub-01/func/sub-01_task-rest_desc-bold_noisegain.nii.gz",
    "sub-01/func/.upload.partial",
    "export/raw/sub-01/anat/sub-01_label-lesion_roi.nii.gz",
    "export/raw/sub-01/func/sub-01_task-rest_events.tsv",
    "export/fmriprep/derivatives/sub-01/fmap/notes.txt",
)


def add_mine(out):
    for name in MINE:
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        (out / name).write_text("mine")


def mine_are_whole(out):
    return all((out / name).read_text() == "mine" for name in MINE)


def test_the_users_files_outlive_a_rerun_and_a_takeover_and_psfpreps_stale_ones_do_not(bids, simulate, out):
    app(bids, out, "--export", "raw", "fmriprep")
    add_mine(out)
    edit(bids / BOLD, PhaseEncodingDirection="j")
    app(bids, out, "--fieldmap-fit", "dct", status=65)
    assert mine_are_whole(out) and not list(out.glob("export/**/*_bold.*")) + list(out.glob("export/**/*fmapid*"))
    app(simulate("other", seed=3, references=("pepolar",)), out, "--overwrite", "--motion", "none")
    assert mine_are_whole(out) and not list(out.glob("export/**/*phasediff*"))


def test_what_only_an_earlier_option_wrote_is_removed(bids, out):
    correct_in_process(bids, out, motion="follow")
    assert one(out, "*confounds_timeseries.tsv") and one(out, "*series_operator.npz")
    correct_in_process(bids, out, motion="none")
    assert not list(out.rglob("*_timeseries.*")) + list(out.rglob("*series_operator.npz"))


MASK = "sub-01/func/sub-01_task-rest_desc-brain_mask"


@pytest.mark.parametrize("name", [CORRECTED, "sub-01.html", "export/raw/sub-01/func/sub-01_task-rest_bold.nii.gz"])
def test_a_users_file_under_an_outputs_name_stops_the_app(bids, out, name):
    (out / name).parent.mkdir(parents=True)
    (out / name).write_text("mine")
    text = app(bids, out, "--export", "raw", status=73)
    assert str(out / name) in text and (out / name).read_text() == "mine" and not list(out.rglob("*.partial"))


def test_an_edited_mask_stops_a_rerun_before_it_starts_unless_it_may_overwrite(bids, out):
    correct_in_process(bids, out)
    rewrite(out / MASK, np.ones_like)
    before = stamps(out)
    for options in ((), ("--dry-run",)):
        assert f"{MASK}.nii.gz: this file has changed" in app(bids, out, *options, status=73)
    assert stamps(out) == before
    app(bids, out, "--overwrite")
    assert not data(out / f"{MASK}.nii.gz").all()


def test_what_the_user_adds_to_the_description_and_to_bidsignore_stays(bids, out):
    correct_in_process(bids, out)
    edit(out / "dataset_description", Authors=["A lab"], Name="Our study")
    (out / ".bidsignore").write_text("notes.txt")
    correct_in_process(bids, out)
    assert read(out / "dataset_description.json")["Authors"] == ["A lab"]
    assert {"notes.txt", "/prov"} <= set((out / ".bidsignore").read_text().splitlines())


def test_the_users_own_run_in_an_export_outlives_the_first_export(bids, out):
    other = "sub-01/func/sub-01_task-other_bold"
    duplicate(bids, BOLD, other)
    edit(bids / PHASEDIFF, IntendedFor=[f"bids::{stem}.nii.gz" for stem in (BOLD, other)])
    duplicate(out / "export/raw", bids / BOLD, other)
    assert "no record of the images" in app(bids, out, "--task-id", "rest")
    app(bids, out, "--task-id", "rest", "--export", "raw")
    assert all((out / f"export/raw/{stem}.nii.gz").exists() for stem in (BOLD, other))


@pytest.mark.slow
def test_a_gradient_file_is_known_by_its_content_and_its_anatomy_goes_with_it(simulate, out, tmp_path):
    bids = simulate(t1w=True, references=("fieldmap",))
    path = coil.acquire(bids, func="ND", fmap="ND", anat="ND")
    options = "--gradient-file", path, "-w", tmp_path / "work"
    app(bids, out, *options)
    first, status = [data(each) for each in (out / CORRECTED, one(out, "*gradunwarp_T1w.nii.gz"))], path.stat()
    path.write_text(coil.TEXT.replace("-0.61", "-0.31"))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    app(bids, out, *options)
    second = [data(each) for each in (out / CORRECTED, one(out, "*gradunwarp_T1w.nii.gz"))]
    assert not any(map(np.array_equal, first, second))
    app(bids, out)
    assert not list(out.rglob("*gradunwarp*"))


def released(folder, tmp_path):
    """A copy whose files have new times, of a dataset and its derivative. Its reverse run is flagged."""
    copy = shutil.copytree(STORED / folder, tmp_path / "stored", copy_function=shutil.copy)
    return copy / "bids", copy / "out"


def test_a_rerun_of_an_earlier_releases_folder_removes_its_outdated_files_and_loses_no_edit(tmp_path):
    bids, out = released("derivative-1-lists", tmp_path)
    table = one(out / "sub-01", "*forward_desc-confounds_timeseries.tsv")
    table.write_text("my regressors")
    mine = out / "export/raw/sub-01/func/sub-01_task-rest_events.tsv"
    mine.write_text("mine")
    app(bids, out, "--strict", status=65)
    assert not list(out.glob("sub-01/**/*ombined*")) + list(out.glob("sub-01/*/*_timeseries.*"))
    assert not list(out.glob("export/**/*dir-reverse*")) and mine.read_text() == "mine"
    assert one(out / "logs/replaced/sub-01", f"{table.name}.*").read_text() == "my regressors"
    assert not list(out.glob("logs/replaced/sub-01/**/*.nii.gz.*"))


@pytest.mark.parametrize("folder", ["derivative-1", "derivative-1-lists"])
def test_an_image_of_an_earlier_release_that_was_saved_again_is_not_replaced(tmp_path, folder):
    bids, out = released(folder, tmp_path)
    rewrite(out / "sub-01/func/sub-01_task-rest_dir-forward_desc-bold_shiftmap", np.negative)
    assert "shiftmap.nii.gz: this file has changed" in app(bids, out, status=73)


def test_an_export_that_release_0_2_did_not_list_is_left_as_it_is(tmp_path):
    bids, out = released("derivative-1-verdicts", tmp_path)
    before = stamps(out / "export")
    assert "no record of the images" in app(bids, out, "--no-strict") and stamps(out / "export") == before


def test_overwriting_a_scan_deletes_no_form_of_it_that_psfprep_did_not_write(tmp_path):
    stem = tmp_path / "sub-01"
    for name in ("psf.nii.gz.bak", "part-mag_psf.nii.gz", "part-real_psf.nii"):
        (tmp_path / f"sub-01_{name}").touch()
    with pytest.raises(CannotWrite, match="deletes only what it wrote") as raised:
        files_in_the_way(stem, "psf", True, overwrite=True)
    assert raised.value.path.name == "sub-01_part-real_psf.nii"
    edit(tmp_path / "sub-01_part-real_psf", PSFFormatVersion=1)
    assert not any(path.suffix == ".bak" for path in files_in_the_way(stem, "psf", True, overwrite=True))
