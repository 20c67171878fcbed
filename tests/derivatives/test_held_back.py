"""A flagged run is written under a name that no script picks up."""

import pytest

from tests.helpers import BOLD, app, correct_and_check, edit, one, quality, read, tools, validator_errors

REVERSE = "sub-01/func/sub-01_task-rest_dir-reverse_bold"


def images(folder):
    return sorted(path.name.removeprefix("sub-01_task-rest_") for path in folder.glob("sub-01/func/*_bold.nii.gz"))


@pytest.fixture
def one_wrong(simulate):
    """Two runs, of which the reversed one has the wrong sign."""
    bids = simulate(both_ways=True)
    edit(bids / REVERSE, PhaseEncodingDirection="j-")
    return bids


def test_it_is_renamed_and_not_exported_until_no_strict_is_given(one_wrong, out):
    options = ("--export", "raw", "fmriprep", "-w", out.with_name("work"))
    held = ["dir-forward_desc-preproc_bold.nii.gz", "dir-reverse_desc-flagged_bold.nii.gz"]
    text = app(one_wrong, out, *options, status=65)
    assert images(out) == held and "--no-strict" in text
    assert [("forward" in path.name) for path in out.glob("export/**/*_bold.nii.gz")] == [True, True]
    assert read(one(out, "*reverse*_quality.json"))["HeldBack"] and not validator_errors(out)
    app(one_wrong, out, *options, "--no-strict")
    assert images(out) == [name.replace("flagged", "preproc") for name in held]
    assert len(list(out.glob("export/**/*_bold.nii.gz"))) == 4
    app(one_wrong, out, *options, status=65)
    assert images(out) == held and len(list(out.glob("export/**/*_bold.nii.gz"))) == 2


def test_a_run_that_is_mended_takes_the_usual_name_again(bids, out):
    edit(bids / BOLD, PhaseEncodingDirection="j")
    correct_and_check(bids, out)
    assert images(out) == ["desc-flagged_bold.nii.gz"] and not list(out.glob("**/func/*desc-preproc*"))
    edit(bids / BOLD, PhaseEncodingDirection="j-")
    correct_and_check(bids, out)
    assert images(out) == ["desc-preproc_bold.nii.gz"] and "HeldBack" not in quality(out)


def test_a_combination_with_a_flagged_run_is_held_back_too(simulate, out):
    bids = simulate(both_ways=True)
    edit(bids / REVERSE, TotalReadoutTime=0.12, EffectiveEchoSpacing=None)
    correct_and_check(bids, out, combine="weighted")
    assert "desc-flaggedCombined_bold.nii.gz" in images(out) and not list(out.glob("**/func/*desc-combined_bold*"))


def test_a_loose_file_is_held_back_too(bids, out):
    maps = (
        "--phasediff", one(bids / "sub-01", "*phasediff.nii.gz"), "--magnitude", one(bids, "*magnitude1.nii.gz"),
    )  # fmt: skip
    tools("correct", bids / f"{BOLD}.nii.gz", "-o", out, *maps, "--pe-dir", "j", status=65)
    assert one(out, "*_bold_desc-flagged.nii.gz") and not list(out.glob("*_bold_desc-preproc.*"))
