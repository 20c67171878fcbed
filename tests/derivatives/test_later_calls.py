"""Several calls into one output: nothing old may pass for current, and nothing current may be lost."""

import json

import numpy as np
import pytest

import psfprep
from tests.helpers import (
    BIN,
    BOLD,
    CORRECTED,
    PHASEDIFF,
    app,
    command,
    correct_and_check,
    data,
    difference,
    duplicate,
    edit,
    one,
    quality,
    read,
    rewrite,
    tools,
    validator_errors,
)

OTHER = "sub-01/func/sub-01_task-other_bold"
COMBINED = "sub-01/func/sub-01_task-rest_desc-combined_bold"


@pytest.fixture
def two_tasks(bids):
    duplicate(bids, BOLD, OTHER)
    edit(bids / PHASEDIFF, IntendedFor=[f"bids::{stem}.nii.gz" for stem in (BOLD, OTHER)])
    return bids


def test_exports_keep_earlier_runs_until_their_sources_change(two_tasks, out):
    exports = out / "export/raw", out / "export/fmriprep/bids"
    assert "left out of the export" in app(two_tasks, out, "--task-id", "rest", "--export", "raw", "fmriprep")
    app(two_tasks, out, "--task-id", "other")
    assert all((export / f"{stem}.nii.gz").exists() for export in exports for stem in (BOLD, OTHER))
    assert (
        len(list(exports[1].rglob("*_fieldmap.nii.gz"))) == 2
        and validator_errors(out / "export/fmriprep/derivatives") == []
    )
    rewrite(two_tasks / BOLD, lambda values: values[..., :2])
    assert "has changed or gone since sub-01_task-rest_bold" in app(two_tasks, out, "--task-id", "other")
    assert not list((out / "export").rglob("*task-rest*")) and (out / CORRECTED).exists()
    command(BIN / "psfprep", two_tasks, out, "group")
    assert (out / "group.tsv").read_text().count("\tcorrected\t") == 1


def test_old_files_of_a_failed_or_skipped_run_are_named(two_tasks, out, tmp_path):
    app(two_tasks, out)
    (tmp_path / "m.json").write_text('{"*rest_bold": {"PhaseEncodingDirection": null}}')
    assert "rest_bold: its files in the output are from an earlier call" in app(
        two_tasks, out, "--metadata", tmp_path / "m.json", status=65
    )
    assert "other_bold: it was not corrected now" in app(two_tasks, out, "--reference", "psf", status=65)


def test_a_combination_takes_on_flags_and_goes_when_its_runs_are_redone(simulate, out, tmp_path):
    bids = simulate(both_ways=True, spin_echo=True)
    (tmp_path / "m.json").write_text('{"*_bold": {"TotalReadoutTime": 0.09}}')
    options = "--combine", "joint", "--metadata", tmp_path / "m.json", "--export", "raw", "--no-strict"
    assert "3 flagged" in app(bids, out, *options)
    assert "wrong-scale" in read(out / f"{COMBINED}.json")["DistortionCorrection"]["Flags"]
    exported = one(out / "export", "*forward_bold.json")
    assert (
        "wrong-scale" in read(exported)["B0DistortionFlags"]
        and "one least-squares problem" in (out / "sub-01.html").read_text()
    )
    app(bids, out)
    assert not list(out.rglob("*ombined*")) and "B0DistortionFlags" not in read(exported)


def test_combining_allows_for_the_runs_gains_and_is_cached(simulate, tmp_path):
    bids = simulate(both_ways=True, spin_echo=True)
    app(bids, tmp_path / "equal", "--combine", "weighted", "-w", tmp_path / "work")
    assert "] combine" not in app(bids, tmp_path / "equal", "--combine", "weighted", "-w", tmp_path / "work")
    rewrite(bids / "sub-01/func/sub-01_task-rest_dir-reverse_bold", lambda values: 3 * values)
    app(bids, tmp_path / "unequal", "--combine", "weighted")
    assert difference(*(data(tmp_path / name / f"{COMBINED}.nii.gz") for name in ("unequal", "equal"))) < 0.01


def test_an_export_survives_a_datasets_bad_text_files(bids, out):
    (bids / "dataset_description.json").write_text("[]")
    (bids / "sub-01/sub-01_scans.tsv").write_bytes(
        "filename\tnote\nfunc/sub-01_task-rest_bold.nii.gz\tmüde\n".encode("latin-1")
    )
    text = app(bids, out, "--export", "raw")
    assert (
        "minimal" in text
        and read(out / "export/raw/dataset_description.json")["BIDSVersion"]
        and "müde" in (out / "export/raw/sub-01/sub-01_scans.tsv").read_text("utf-8")
    )


def test_an_empty_phase_is_flagged(bids, out):
    rewrite(bids / PHASEDIFF, np.zeros_like)
    correct_and_check(bids, out)
    assert "no-field" in quality(out)["Flags"]


def test_typing_errors_do_not_pass_unnoticed(bids, tmp_path):
    (tmp_path / "f.json").write_text('{"func": {"task": "rest"}}')
    (tmp_path / "m.json").write_text(json.dumps({"*": {"TotalReadOutTime": 1}}))
    selection = psfprep.Selection(participants="01", tasks=["rest", "rset"], filter_file=str(tmp_path / "f.json"))
    text = " ".join(psfprep.plan_dataset(bids, selection=selection, metadata_file=tmp_path / "m.json").warnings)
    assert all(words in text for words in ("task-rset", "'func' filters nothing", 'mean "TotalReadoutTime"'))
    assert "not a field in Hz" in tools(
        "apply",
        bids / f"{BOLD}.nii.gz",
        "--fieldmap",
        bids / f"{PHASEDIFF}.nii.gz",
        "-o",
        tmp_path / "a.nii",
        status=65,
    )


def test_a_damaged_database_is_named(bids, out, tmp_path):
    (tmp_path / "db").mkdir()
    (tmp_path / "db/layout_index.sqlite").write_text("junk" * 99)
    assert "database is damaged" in app(bids, out, "--bids-database-dir", tmp_path / "db", status=65)
