"""No linked file is passed over without a word, and no key that goes unused fails a run."""

import json

import numpy as np
import pytest
from bidsschematools import schema

import psfprep
from tests.helpers import (
    BOLD,
    CORRECTED,
    PHASEDIFF,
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
    remove,
    rewrite,
    validator_errors,
)

IMAGES = sorted(
    (datatype, suffix)
    for datatype in ("func", "dwi", "perf")
    for rule in schema.load_schema().rules.files.raw[datatype].values()
    for suffix in rule.suffixes
    if ".nii.gz" in rule.extensions
)


def link(bids, *stems):
    edit(bids / PHASEDIFF, IntendedFor=[f"bids::{stem}.nii.gz" for stem in (BOLD, *stems)])


@pytest.mark.parametrize(("datatype", "suffix"), IMAGES)
def test_every_image_of_the_schema_is_planned_or_listed(bids, datatype, suffix):
    stem = f"sub-01/{datatype}/sub-01_acq-other_{suffix}"
    duplicate(bids, BOLD, stem)
    link(bids, stem)
    plan = psfprep.plan_dataset(bids)
    planned = [source.path for run in plan.runs for source in run.sources]
    assert bids / f"{stem}.nii.gz" in planned or any(stem in omission.message for omission in plan.omissions)


def test_cbv_and_a_noise_scan_are_corrected_and_exported(bids, out, clean):
    cbv, noise = "sub-01/func/sub-01_task-rest_cbv", "sub-01/func/sub-01_task-rest_mod-bold_noRF"
    for stem in (cbv, noise):
        duplicate(bids, BOLD, stem)
    rewrite(bids / noise, lambda values: np.random.default_rng(0).rayleigh(40, values.shape))
    link(bids, cbv)
    assert "warning" not in app(bids, out, "--export", "raw")
    assert difference(data(out / f"export/raw/{cbv}.nii.gz"), clean) < 1e-5
    assert np.array_equal(*(data(one(out, f"*_desc-{suffix}_shiftmap.nii.gz")) for suffix in ("bold", "noRF")))
    assert validator_errors(out) == []


def test_the_old_phase_suffix_is_a_part(simulate, tmp_path):
    bids = simulate(complex=True)
    correct_in_process(bids, tmp_path / "parts")
    for part, suffix in (("mag", "bold"), ("phase", "phase")):
        stem = f"sub-01/func/sub-01_task-rest_part-{part}_bold"
        duplicate(bids, stem, f"sub-01/func/sub-01_task-rest_{suffix}")
        remove(bids, stem)
    link(bids)
    out = tmp_path / "old"
    app(bids, out, "--export", "raw")
    for part, suffix in (("mag", "bold"), ("phase", "phase")):
        expected = data(one(tmp_path / "parts", f"*part-{part}_desc-preproc_bold.nii.gz"))
        assert np.array_equal(data(one(out, f"*rest_desc-preproc_{suffix}.nii.gz")), expected)
        assert np.array_equal(data(one(out / "export", f"*rest_{suffix}.nii.gz")), expected)
    assert read(one(out / "export", "*_phase.json"))["Units"] == "rad" and validator_errors(out) == []


def test_what_is_not_corrected_is_listed_and_exported_with_a_warning(bids, out):
    adc, t1w = "sub-01/dwi/sub-01_ADC", "sub-01/anat/sub-01_T1w"
    for stem in (adc, t1w):
        duplicate(bids, BOLD, stem)
    duplicate(bids, PHASEDIFF, "sub-01/fmap/sub-01_acq-alone_magnitude")
    link(bids, t1w)
    text = app(bids, out, "--export", "raw")
    assert "does not correct _ADC" in text and "ADC.nii.gz: it is in the export as it came" in text
    assert "T1w.nii.gz: it is linked to a reference, but" in text and "alone_magnitude.nii.gz: it has a link" in text
    assert "does not correct _ADC" in (out / "sub-01.html").read_text()


UNUSED = [
    {"PartialFourier": 0.42},
    {"PartialFourier": "six eighths", "PartialFourierFilling": "homodyne"},
    {"EchoTime": 25},
    {"EchoTime": "n/a"},
    {"ReconMatrixPE": "n/a", "PhaseEncodingAxis": 1, "Units": 3, "WaterFatShift": "?"},
]


@pytest.mark.parametrize("keys", UNUSED, ids=str)
def test_a_key_that_the_method_does_not_use_cannot_fail_a_run(bids, out, clean, keys):
    edit(bids / BOLD, **keys)
    correct_in_process(bids, out)
    assert np.array_equal(data(out / CORRECTED), clean)


@pytest.mark.parametrize("keys", UNUSED[:4], ids=str)
def test_the_method_that_uses_it_refuses_it(simulate, keys):
    bids = simulate(complex=True)
    edit(bids / "sub-01/func/sub-01_task-rest_part-mag_bold", **keys)
    (omission,) = psfprep.plan_dataset(bids, psfprep.Options(method="deconvolve")).omissions
    assert omission.status == 65 and f"mag_bold.json: {next(iter(keys))}" in omission.message


def test_a_fraction_as_the_console_shows_it_and_ges_spin_echo(bids):
    edit(bids / BOLD, PartialFourier="6/8", PulseSequenceName="epi_pepolar", ScanningSequence="EP\\GR")
    readout = psfprep.plan_dataset(bids).runs[0].echoes[0].readout
    assert readout.partial_fourier == 0.75 and readout.spin_echo


@pytest.mark.parametrize("reference", ["phasediff", "phases"])
def test_echo_times_may_stand_only_on_the_magnitudes(simulate, tmp_path, reference):
    bids = simulate(references=(reference,))
    correct_in_process(bids, tmp_path / "clean")
    for path in bids.glob("sub-01/fmap/*_phase*.json"):
        edit(path.with_suffix(""), EchoTime=None, EchoTime1=None, EchoTime2=None)
    assert "the EchoTime of sub-01_magnitude2.nii.gz was used" in app(bids, tmp_path / "out")
    assert np.array_equal(data(tmp_path / "out" / CORRECTED), data(tmp_path / "clean" / CORRECTED))


def test_metadata_that_nothing_uses_is_warned_of(simulate, tmp_path):
    bids = simulate(subjects=2)
    duplicate(bids, BOLD, "sub-01/anat/sub-01_T1w")
    patterns = {
        "*_T1w": {"TotalReadoutTime": 0.05, "ImageType": ["ND"], "NonlinearGradientCorrection": False},
        "*_phasediff": {"PhaseEncodingDirection": "j", "EchoTime1": 0.004},
        "*_bold": {"ReadoutDuration": 0.05, "PhaseEncodingDirection": "j-"},
        "sub-02_*": {"PhaseEncodingDirection": "j-"},
    }
    (tmp_path / "m.json").write_text(json.dumps(patterns))
    plan = psfprep.plan_dataset(bids, selection=psfprep.Selection(participants="01"), metadata_file=tmp_path / "m.json")
    expected = [
        "'TotalReadoutTime' has no effect on the files",
        "'PhaseEncodingDirection' has no effect on the files",
        "'ReadoutDuration'",
    ]
    assert all(words in text for words, text in zip(expected, plan.warnings, strict=True))


def test_combining_leaves_the_runs_that_it_does_not_touch_alone(simulate, out):
    bids = simulate(both_ways=True, spin_echo=True)
    duplicate(bids, "sub-01/func/sub-01_task-rest_dir-forward_bold", BOLD)
    edit(bids / BOLD, ScanningSequence="EP", EchoTime=None)
    for ending in (".nii.gz", ".json"):
        (bids / f"{BOLD}{ending}").rename(bids / f"sub-01/func/sub-01_task-lone_bold{ending}")
    edit(bids / PHASEDIFF, IntendedFor=[f"bids::{path.relative_to(bids)}" for path in bids.glob("sub-01/func/*.gz")])
    text = app(bids, out, "--combine", "joint", "--alpha", 0.05)
    assert "4 corrected, 0 skipped, 0 failed" in text and "warning" not in text
    assert "nothing to combine" in app(bids, out, "--combine", "joint", "--task-id", "lone", "--dry-run")


PHASE_FORMS = {
    "whole Hz": (lambda turns, hz: np.round(turns * hz), None, "one turn in Hz"),
    "Hz from zero": (lambda turns, hz: turns % 1 * hz, None, "one turn in Hz"),
    "rad/s": (lambda turns, hz: turns * hz * 2 * np.pi, "arbitrary", "one turn in rad/s"),
    "Hz, and said to be": (lambda turns, hz: turns * hz, "Hz", ""),
    "radians with zero at pi": (lambda turns, hz: (turns + 0.5) * 2 * np.pi, "rad", "zero was taken to lie at 3.14"),
    "degrees with zero at 180": (lambda turns, hz: (turns + 0.5) * 360, None, "zero was taken to lie at 180"),
    "unsigned with zero at 0": (lambda turns, hz: np.floor(turns % 1 * 4096), None, "zero was taken to lie at 0"),
}


@pytest.mark.parametrize("form", PHASE_FORMS)
def test_a_phase_difference_in_other_units_is_recognised_and_the_choice_recorded(bids, out, clean, form):
    store, units, words = PHASE_FORMS[form]
    rewrite(bids / PHASEDIFF, lambda values: store(values / 8192, 1 / 0.002467))
    edit(bids / PHASEDIFF, Units=units)
    correct_and_check(bids, out)
    record = quality(out)
    assert difference(data(out / CORRECTED), clean) < 5e-3 and words in "".join(record["Warnings"])
    assert record["Estimation"]["PhaseTurn"] == pytest.approx(np.ptp(data(bids / f"{PHASEDIFF}.nii.gz")), rel=0.01)


def test_small_whole_numbers_that_could_be_hertz_are_refused(bids, out):
    rewrite(bids / PHASEDIFF, lambda values: np.round(np.clip(values / 8192 / 0.002467, -120, 150)))
    edit(bids / PHASEDIFF, Units=None)
    with pytest.raises(psfprep.PsfprepError, match='set Units to "Hz"'):
        correct_in_process(bids, out)
