"""Correction from the anatomy alone."""

import shutil

import nibabel as nib
import numpy as np
import pytest

import psfprep
from benchmarks.markers import share_left
from psfprep.interfaces import AlignFieldmap, EstimateFromAnatomy, Unwarp
from tests.helpers import (
    BOLD,
    CORRECTED,
    app,
    correct_and_check,
    correct_in_process,
    data,
    distortion_left,
    duplicate,
    edit,
    one,
    quality,
    read,
    record,
    remove,
    rewrite,
    truth,
)

HEAD = {
    "phantom": "realistic",
    "shape": (52, 62, 32),
    "volumes": 1,
    "references": ("fieldmap",),
    "t1w": True,
    "seed": 540,
}
T1W = "sub-01/anat/sub-01_T1w"
READOUT = psfprep.Readout.from_direction("j-", 62, 0.04 / 61)


@pytest.fixture
def head(simulate):
    bids = simulate(**HEAD)
    shutil.rmtree(bids / "sub-01/fmap")
    edit(bids / BOLD, B0FieldSource=None)
    return bids


def plan(bids, **options):
    return psfprep.plan_dataset(bids, psfprep.Options(**options))


def test_the_app_corrects_a_run_that_the_anatomy_cannot_confirm_and_the_interfaces_agree(head, out, tmp_path):
    app(head, out, "--anatomy-fallback")
    record = quality(out)
    assert (
        distortion_left(head, out) < 0.4
        and record["Verdict"] == "unconfirmed"
        and "fitted to it" in record["VerdictReason"]
    )
    assert record["Estimation"]["Prior"] == "a human head" and not list(out.rglob("*misalignment.nii.gz"))
    assert "the anatomy alone" in (out / "sub-01.html").read_text()

    run = f"{head / BOLD}.nii.gz"
    found = EstimateFromAnatomy(in_file=run, anatomy=f"{head / T1W}.nii.gz").run(cwd=tmp_path).outputs
    aligned = AlignFieldmap(in_file=run, fieldmap=found.fieldmap).run(cwd=tmp_path).outputs
    chained = Unwarp(in_file=run, fieldmap=aligned.fieldmap).run(cwd=tmp_path).outputs
    assert np.array_equal(data(chained.out_file), data(out / CORRECTED))


def test_it_is_taken_only_when_asked_for(head, simulations):
    (skipped,) = plan(head).omissions
    assert "--anatomy-fallback" in skipped.message
    measured = simulations(**HEAD)
    assert plan(measured, anatomy_fallback=True).runs[0].reference.kind == "fieldmap"
    (run,) = plan(measured, reference="anatomy").runs
    assert run.reference.kind == "anatomy" and [each.kind for each in run.second_references] == ["fieldmap"]

    edit(head / BOLD, B0FieldSource="lost")
    assert plan(head, anatomy_fallback=True).omissions[0].status == 65  # a broken link is no absent reference
    remove(head, T1W)
    assert "no T1w or T2w" in plan(head, reference="anatomy").omissions[0].message


def test_a_run_shares_the_field_of_its_sbref_which_cannot_confirm_it(head, out):
    duplicate(head, BOLD, BOLD.replace("bold", "sbref"))
    assert len(correct_and_check(head, out, reference="anatomy").references) == 1
    assert [read(path)["Verdict"] for path in out.rglob("*_quality.json")] == ["unconfirmed"] * 2


def test_a_t2w_serves_and_no_readout_time_or_field_strength_is_needed(head, out):
    image = nib.load(f"{head / T1W}.nii.gz")
    remove(head, T1W)
    true = nib.load(one(head, "*true_bold.nii.gz"))
    nib.Nifti1Image(true.get_fdata(), true.affine, image.header).to_filename(head / "sub-01/anat/sub-01_T2w.nii.gz")
    edit(head / BOLD, TotalReadoutTime=None, EffectiveEchoSpacing=None, MagneticFieldStrength=None)
    correct_in_process(head, out, reference="anatomy")
    warnings = " ".join(record(out)["Warnings"])
    assert (
        distortion_left(head, out) < 0.35 and "no readout time" in warnings and "no MagneticFieldStrength" in warnings
    )


def test_a_wrong_polarity_is_told_and_does_no_harm(head, out):
    edit(head / BOLD, PhaseEncodingDirection="j")
    correct_in_process(head, out, reference="anatomy")
    assert distortion_left(head, out) < 0.45 and "opposite sign to a head's" in " ".join(record(out)["Warnings"])


@pytest.mark.parametrize("fault, flags", [("mirrored", {"unsettled", "mirrored"}), ("noise", {"unsettled"})])
def test_a_run_that_the_anatomy_does_not_show_is_left_as_it_came(head, out, fault, flags):
    if fault == "mirrored":
        rewrite(head / T1W, lambda values: values[::-1])
    else:
        rewrite(head / BOLD, lambda values: (values > 100) * np.random.default_rng(0).normal(500, 50, values.shape))
    app(head, out, "--reference", "anatomy", "--export", "raw", "--no-strict")
    assert set(quality(out)["Flags"]) == flags and not data(one(out, "*_shiftmap.nii.gz")).any()
    assert "B0DistortionCorrectedBy" not in read(out / f"export/raw/{BOLD}.json")


def test_the_function_gives_a_small_animal_a_shims_terms_alone(simulations):
    bids = simulations(**HEAD)
    run, t1w = (nib.load(f"{bids / each}.nii.gz") for each in (BOLD, T1W))
    small = np.diag([0.2, 0.2, 0.2, 1])
    found = psfprep.field_from_anatomy(
        run.get_fdata()[..., 0], READOUT, small @ run.affine, t1w=(t1w.get_fdata(), small @ t1w.affine), tesla=3
    )
    assert "only a shim's terms" in found.warnings[0] and not found.flags
    assert share_left(found.field, truth(bids, "fieldmap"), truth(bids, "mask") > 0) < 1.05


@pytest.mark.parametrize(
    "given", [{}, {"t1w": np.ones((4, 4, 4))}, {"t2w": (np.ones((4, 4, 4)), np.eye(4)), "tesla": 3000}]
)
def test_the_function_refuses_what_it_cannot_use(given):
    with pytest.raises(psfprep.PsfprepError):
        psfprep.field_from_anatomy(np.ones((8, 62, 8)), READOUT, np.eye(4), **given)
