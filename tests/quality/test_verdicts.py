"""Verdicts on simulated datasets, sound and with one fault each."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import psfprep
from psfprep.simulate.scanner import head_pose
from tests.helpers import (
    BOLD,
    PHASEDIFF,
    correct_and_check,
    data,
    edit,
    one,
    quality,
    read,
    remove,
    rewrite,
    truth,
)

FORWARD, REVERSE = "sub-01/fmap/sub-01_dir-forward_epi", "sub-01/fmap/sub-01_dir-reverse_epi"
T1W = "sub-01/anat/sub-01_T1w"
SPIN_ECHO = {"spin_echo": True, "volumes": 1, "references": ("pepolar",)}
HEAD = SPIN_ECHO | {"phantom": "realistic", "t1w": True, "shape": (44, 52, 20), "readout_time": 0.05}


def judged(bids, out, **options):
    correct_and_check(bids, out, **options)
    record = quality(out)
    return record, {each["Against"]: each for each in record["Evidence"]}


@pytest.mark.parametrize("reference", ["phasediff", "psf", "pepolar", "megre"])
def test_the_right_polarity_is_confirmed_unless_by_a_pair_and_the_reverse_flagged(simulate, tmp_path, reference):
    bids = simulate(references=(reference,))
    right, evidence = judged(bids, tmp_path / "right")
    assert right["Verdict"] == ("unconfirmed" if reference == "pepolar" else "confirmed")
    assert not right["Flags"] and evidence["anatomy"]["Finding"] == "not checked"
    assert right["AgreementAfter"] > right["AgreementBefore"] and right["BestScale"] == pytest.approx(1, abs=0.25)
    edit(bids / BOLD, PhaseEncodingDirection="j")
    wrong, _ = judged(bids, tmp_path / "wrong")
    assert wrong["Verdict"] == "flagged" and {"opposite-sign", "worse"} <= set(wrong["Flags"])


@pytest.mark.parametrize("factor", [3, 2, 0.5, 1 / 3])
def test_a_wrong_readout_time_is_flagged_with_its_scale(simulate, out, factor):
    bids = simulate(spin_echo=True, shape=(48, 64, 16))
    edit(bids / BOLD, TotalReadoutTime=0.04 * factor, EffectiveEchoSpacing=None)
    record, evidence = judged(bids, out)
    found = evidence["reference image"]
    assert "wrong-scale" in record["Flags"] and abs(found["BestScale"] - 1 / factor) < 3 * found["ScaleUncertainty"]
    assert record["BestScale"] == pytest.approx(min(1 / factor, 2), rel=0.25)


def test_the_misalignment_is_in_millimetres_of_the_true_shift(simulate, out):
    bids = simulate(**SPIN_ECHO)
    found = judged(bids, out)[1]["reference image"]
    millimetres = np.abs(truth(bids, "fieldmap")[truth(bids, "mask") > 0]) * 0.04 * 208 / 47
    assert np.median(millimetres) < found["MisalignmentBefore"] < np.percentile(millimetres, 99)
    assert found["MisalignmentAfter"] < 0.15 * found["MisalignmentBefore"]


def test_a_run_in_its_own_pair_is_confirmed_only_by_something_else(simulate, tmp_path):
    bids = simulate(**SPIN_ECHO | {"references": ("pepolar", "phasediff")})
    remove(bids, FORWARD)
    record, evidence = judged(bids, tmp_path / "second")
    assert record["Verdict"] == "confirmed" and evidence["second reference's field"]["Finding"] == "agrees"
    rewrite(bids / "sub-01/fmap/sub-01_magnitude1", np.zeros_like)
    record, evidence = judged(bids, tmp_path / "broken")
    assert record["Verdict"] == "unconfirmed" and "cannot judge itself" in record["VerdictReason"]
    assert {each["Finding"] for each in evidence.values()} == {"not checked"} and "no signal" in record["VerdictReason"]


def test_two_fields_that_agree_do_not_vouch_for_the_runs_readout(simulate, out):
    bids = simulate(references=("phasediff", "fieldmap"))
    remove(bids, "sub-01/fmap/sub-01_magnitude*")
    edit(bids / BOLD, PhaseEncodingDirection="j")
    assert judged(bids, out)[0]["Verdict"] == "unconfirmed"


def test_an_opposite_run_checks_a_bare_map_but_its_own_fault_flags_no_other(simulate, tmp_path):
    bids = simulate(references=("fieldmap",), both_ways=True, spin_echo=True)
    forward, reverse = (f"sub-01/func/sub-01_task-rest_dir-{way}_" for way in ("forward", "reverse"))
    shutil.copytree(bids, tmp_path / "bare")
    remove(tmp_path / "bare", "sub-01/fmap/sub-01_magnitude")
    correct_and_check(tmp_path / "bare", tmp_path / "a")
    assert "opposite polarity" in read(tmp_path / f"a/{forward}desc-bold_quality.json")["VerdictReason"]
    assert read(tmp_path / f"a/{forward}desc-bold_quality.json")["Verdict"] == "confirmed"
    edit(bids / f"{reverse}bold", TotalReadoutTime=0.16, EffectiveEchoSpacing=None)
    correct_and_check(bids, tmp_path / "b")
    verdicts = [read(tmp_path / f"b/{run}desc-bold_quality.json")["Verdict"] for run in (forward, reverse)]
    assert verdicts == ["confirmed", "flagged"]


def test_a_t1w_from_another_day_confirms_a_pairs_own_run_and_finds_its_wrong_readout_time(simulate, tmp_path):
    bids = simulate(**HEAD)
    remove(bids, FORWARD)
    image = nib.load(bids / f"{T1W}.nii.gz")
    moved = head_pose((12, -25, 20), (7, 3, -5))
    nib.Nifti1Image(image.get_fdata(), moved @ image.affine).to_filename(bids / f"{T1W}.nii.gz")
    record, evidence = judged(bids, tmp_path / "right")
    assert record["Verdict"] == "confirmed" and np.abs(evidence["anatomy"]["Pose"] @ moved - np.eye(4)).max() < 1
    edit(bids / BOLD, TotalReadoutTime=0.4, EffectiveEchoSpacing=None)
    assert "wrong-scale" in judged(bids, tmp_path / "wrong")[0]["Flags"]


@pytest.mark.parametrize("fault", ["cut off", "not fetched", "noise"])
def test_a_t1w_that_cannot_be_used_is_said_and_stops_nothing(bids, out, fault):
    path = bids / f"{T1W}.nii.gz"
    path.parent.mkdir()
    if fault == "not fetched":
        path.symlink_to("nowhere")
    else:
        nib.Nifti1Image(np.random.default_rng(0).random((40, 40, 40)), np.diag([5, 5, 5, 1])).to_filename(path)
    if fault == "cut off":
        path.write_bytes(path.read_bytes()[:1000])
    record, evidence = judged(bids, out)
    assert record["Verdict"] == "confirmed" and evidence["anatomy"]["Finding"] in ("not checked", "cannot tell")


def wrong_axis(bids):
    for stem in (BOLD, FORWARD, REVERSE):
        edit(bids / stem, PhaseEncodingDirection="i" if stem == REVERSE else "i-", EffectiveEchoSpacing=None)


def one_polarity(bids, lines=1.6):
    forward = data(bids / f"{FORWARD}.nii.gz")
    rewrite(bids / REVERSE, lambda _: ndimage.shift(ndimage.rotate(forward, 3, reshape=False), (0.4, lines, 0)).clip(0))


def another_head(bids):
    def warped(values):
        index = np.indices(values.shape, float)
        return ndimage.map_coordinates(values, index + 0.9 * np.sin(np.roll(index, 1, 0) / 1.7)).clip(0)

    rewrite(bids / REVERSE, warped)


def lacking_slices(bids):
    nib.load(bids / f"{REVERSE}.nii.gz").slicer[:, :, 5:].to_filename(bids / f"{REVERSE}.nii.gz")


def turned(bids):
    rewrite(bids / REVERSE, lambda values: ndimage.rotate(values, 9, reshape=False).clip(0))


@pytest.mark.parametrize(
    ("fault", "flag"),
    [
        (wrong_axis, "wrong-axis"),
        (one_polarity, "not-opposed"),
        (another_head, "pair-mismatch"),
        (lacking_slices, "coverage"),
        (turned, "pair-moved"),
    ],
)
def test_a_pair_that_its_own_image_would_vouch_for_is_flagged(simulate, out, fault, flag):
    bids = simulate(**SPIN_ECHO)
    fault(bids)
    assert flag in judged(bids, out)[0]["Flags"]


def test_scans_of_one_polarity_that_hardly_moved_are_refused(simulate, out):
    bids = simulate(**SPIN_ECHO)
    one_polarity(bids, lines=0.8)
    with pytest.raises(psfprep.PsfprepError, match="not distorted in opposite directions"):
        judged(bids, out)


@pytest.mark.parametrize("options", [{}, {"jacobian": False}])
def test_a_pairs_agreement_is_that_of_the_written_files(simulate, out, options):
    bids = simulate(**SPIN_ECHO, both_ways=True, tesla=7.0)
    remove(bids, "sub-01/fmap/*")
    for way in ("forward", "reverse"):
        edit(bids / f"sub-01/func/sub-01_task-rest_dir-{way}_bold", B0FieldIdentifier="pair", B0FieldSource="pair")
    rewrite(bids / "sub-01/func/sub-01_task-rest_dir-reverse_bold", lambda values: np.roll(values, 1, 0))
    correct_and_check(bids, out, **options)
    first, second = (data(one(out, f"*{way}_desc-preproc_bold.nii.gz")) for way in ("forward", "reverse"))
    inside = first + second > 0.2 * np.percentile(first, 98)
    record = read(one(out, "*forward*_quality.json"))
    assert record["PairAgreementAfter"] == pytest.approx(np.corrcoef(first[inside], second[inside])[0, 1], abs=0.01)
    assert record["PairAgreementAfter"] < record["Estimation"]["PairAgreementRealigned"] - 0.05


def test_phase_that_fills_part_of_a_turn_is_flagged_even_with_no_magnitude(bids, out):
    remove(bids, "sub-01/fmap/sub-01_magnitude*")
    rewrite(bids / PHASEDIFF, lambda values: values / 4096)
    record, _ = judged(bids, out)
    assert "partial-phase" in record["Flags"] and record["Estimation"]["PhaseFilled"] == pytest.approx(
        1 / np.pi, abs=0.01
    )


def test_a_field_map_of_another_shape_is_flagged(simulate, out):
    bids = simulate(spin_echo=True, shape=(48, 64, 16))
    for path in bids.glob("sub-01/fmap/*.nii.gz"):
        image = nib.load(path)
        nib.Nifti1Image(image.get_fdata(), np.diag([1.15, 1, 1, 1]) @ image.affine).to_filename(path)
    assert "alignment" in judged(bids, out)[0]["Flags"]


def test_a_psf_scan_of_two_steps_is_never_confirmed(simulate, out):
    record, evidence = judged(simulate(references=("psf",), psf_pattern="place", breathing=1.0), out)
    assert evidence["reference image"]["Finding"] == "agrees"
    assert record["Verdict"] == "unconfirmed" and "too few steps" in record["VerdictReason"]


def test_a_psf_scan_whose_phase_is_incoherent_is_flagged(simulate, out):
    bids = simulate(references=("psf",))
    noise = np.random.default_rng(0).normal(0, 950, (36, 48, 12, 48))
    rewrite(bids / "sub-01/fmap/sub-01_part-phase_psf", lambda values: (values + noise + 4096) % 8192 - 4096)
    assert "incoherent" in judged(bids, out)[0]["Flags"]


@pytest.mark.parametrize("change", ["slab", "stripped"])
def test_a_thin_slab_or_a_stripped_magnitude_raises_no_flag(simulate, out, change):
    bids = simulate(shape=(44, 56, 3)) if change == "slab" else simulate(tesla=7.0)
    if change == "stripped":
        rewrite(
            bids / "sub-01/fmap/sub-01_magnitude1", lambda v: v * ndimage.binary_erosion(v > 0.5 * v.max(), None, 2)
        )
    assert not judged(bids, out)[0]["Flags"]
