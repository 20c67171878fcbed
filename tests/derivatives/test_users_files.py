"""psfprep deletes only what it recorded as its own."""

import json
import shutil

import pytest

from psfprep.acquisition.filing import files_in_the_way
from psfprep.errors import CannotWrite
from tests.helpers import BOLD, STORED, app, correct_in_process, edit, one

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
    app(bids, out, "--fieldmap-fit", "dct", "--strict", status=65)
    assert mine_are_whole(out) and not list(out.glob("export/**/*_bold.*")) + list(out.glob("export/**/*fmapid*"))
    app(simulate("other", seed=3, references=("pepolar",)), out, "--overwrite")
    assert mine_are_whole(out) and not list(out.glob("export/**/*phasediff*"))


def test_what_only_an_earlier_option_wrote_is_removed(bids, out):
    correct_in_process(bids, out, motion="follow")
    assert one(out, "*confounds_timeseries.tsv") and one(out, "*series_operator.npz")
    correct_in_process(bids, out)
    assert not list(out.rglob("*_timeseries.*")) + list(out.rglob("*series_operator.npz"))


def test_a_record_cannot_name_a_file_beyond_the_output(bids, out, tmp_path):
    correct_in_process(bids, out)
    (tmp_path / "precious").touch()
    for path in out.glob("prov/*_io.json"):
        path.write_text(json.dumps({"Files": [{"Id": "bids::../precious"}, {"Id": f"bids::{tmp_path}/precious"}]}))
    correct_in_process(bids, out)
    assert (tmp_path / "precious").exists()


@pytest.fixture
def released(tmp_path):
    """An export of 0.2.0, which listed no files. Its reverse run is flagged."""
    folder = shutil.copytree(STORED / "derivative-1-verdicts", tmp_path / "stored")
    add_mine(folder / "out")
    return folder / "bids", folder / "out"


def test_an_export_with_no_list_still_loses_a_flagged_run_under_strict(released):
    bids, out = released
    app(bids, out, "--strict", status=65)
    assert mine_are_whole(out) and not list(out.glob("export/**/*dir-reverse*"))


def test_a_takeover_sets_an_export_with_no_list_aside(released, bids):
    out = released[1]
    app(bids, out, "--overwrite")
    assert not (out / "export/raw/sub-01").exists()
    assert one(out / "export", "*lesion_roi.nii.gz") and one(out / "export", "*dir-forward_bold.nii.gz")


def test_overwriting_a_scan_deletes_no_form_of_it_that_psfprep_did_not_write(tmp_path):
    stem = tmp_path / "sub-01"
    for name in ("psf.nii.gz.bak", "part-mag_psf.nii.gz", "part-real_psf.nii"):
        (tmp_path / f"sub-01_{name}").touch()
    with pytest.raises(CannotWrite, match="deletes only what it wrote") as raised:
        files_in_the_way(stem, "psf", True, overwrite=True)
    assert raised.value.path.name == "sub-01_part-real_psf.nii"
    edit(tmp_path / "sub-01_part-real_psf", PSFFormatVersion=1)
    assert not any(path.suffix == ".bak" for path in files_in_the_way(stem, "psf", True, overwrite=True))
