"""An independent simulator's cases, public scanner data and public layouts, where they are at hand.

`make test-reference` runs the slow ones too.
"""

import json
import os
import shutil
import sys

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import psfprep
from benchmarks import anatomy
from benchmarks.accuracy import CASES, SERIES, ratios, series_score
from benchmarks.markers import left_at_peaks, share_left
from benchmarks.real_alarms import Trial, write_trial
from benchmarks.real_diffusion import darkened_figures, diffusion_figures
from psfprep.estimate.fieldmap import maps, multiecho
from psfprep.estimate.pepolar.solve import from_scans
from psfprep.model.scan import Scan
from tests.helpers import (
    BIN,
    SHARED,
    app,
    command,
    correct_and_check,
    correct_in_process,
    data,
    difference,
    echo_kinds,
    edit,
    needs_shared,
    one,
    quality,
    read,
    tools,
)

pytestmark = [needs_shared, pytest.mark.slow]
REAL, SIMULATED, LAYOUTS = (SHARED / "data" / name for name in ("real", "simulated", "layouts"))


def records(output):
    return [read(path) for path in sorted(output.glob("**/*_quality.json"))]


def reversing(folder, bids):
    """A --metadata file that turns every run's polarity round."""
    turned = {}
    for path in (*bids.glob("sub-01/func/*.json"), *bids.glob("sub-01/dwi/*.json")):
        direction = read(path)["PhaseEncodingDirection"]
        turned[path.name] = {"PhaseEncodingDirection": direction[0] + "-" * (len(direction) == 1)}
    (folder / "reversed.json").write_text(json.dumps(turned))
    return folder / "reversed.json"


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.name} {case.options}")
def test_the_accuracy_targets(case, out):
    app(SIMULATED / case.name / "bids", out, *case.options.split())
    found = ratios(SHARED, case, out)
    assert not case.misses(found), found
    assert not any(record["Flags"] for record in records(out))


@pytest.mark.parametrize(
    "case",
    [
        "phasediff",
        "phasediff-moved",
        "megre",
        "spin-echo",
        "spin-echo-complex",
        "both-ways",
        "psf-full",
        "psf-14-of-160",
        "psf-10-of-128",
    ],
)
def test_a_reversed_polarity_is_flagged(case, out, tmp_path):
    correct_and_check(SIMULATED / case / "bids", out, reversing(tmp_path, SIMULATED / case / "bids"))
    assert all("opposite-sign" in record["Flags"] for record in records(out))


@pytest.mark.parametrize(("reference", "least"), [("fieldmap", 0.82), ("pepolar", 0.965)])
def test_the_siemens_dwis_agree_once_corrected(out, reference, least):
    correct_and_check(REAL / "siemens_fmap_pepolar", out, reference=reference)
    assert (
        float(command(sys.executable, SHARED / "tools/agree.py", *out.glob("**/*_desc-preproc_dwi.nii.gz")).text)
        >= least
    )
    assert {record["Verdict"] for record in records(out)} == {"confirmed"}
    for path in out.glob("**/*_desc-preproc_dwi.nii.gz"):  # specks: lone voxels far brighter than any in the source are
        source = REAL / "siemens_fmap_pepolar/sub-01/dwi" / path.name.replace("desc-preproc_", "")
        after, before = (
            np.sum(v - ndimage.median_filter(v, 3) > 800) for v in (data(path)[..., 0], data(source)[..., 0])
        )
        assert after <= before


def test_the_siemens_runs_are_flagged_when_reversed(out, tmp_path):
    bids = REAL / "siemens_fmap_pepolar"
    correct_and_check(bids, out, reversing(tmp_path, bids), reference="fieldmap")
    assert ["opposite-sign" in record["Flags"] for record in records(out)] == [True] * 3


@pytest.mark.parametrize("name", ["siemens_fmap_pepolar", "siemens_phasediff_mebold"])
@pytest.mark.parametrize(("factor", "flag"), [(0.5, "wrong-scale"), (2, "wrong-scale"), (-1, "opposite-sign")])
def test_a_real_bold_run_is_flagged_by_its_field_map_alone(out, tmp_path, name, factor, flag):
    bids = shutil.copytree(
        REAL / name, tmp_path / "bids", ignore=shutil.ignore_patterns("anat", "dwi"), copy_function=shutil.copyfile
    )
    for path in bids.glob("sub-01/func/*.json"):
        keys = read(path)
        way = keys["PhaseEncodingDirection"]
        edit(
            path.with_suffix(""),
            TotalReadoutTime=keys["TotalReadoutTime"] * abs(factor),
            EffectiveEchoSpacing=None,
            PhaseEncodingDirection=way if factor > 0 else way[0] + "-" * (len(way) == 1),
        )
    correct_and_check(bids, out)
    assert flag in quality(out)["Flags"]


@pytest.mark.parametrize(
    ("name", "flags", "verdict"),
    [
        ("same-polarity-moved", ["not-opposed"], "flagged"),
        ("member-lacks-slices", ["coverage"], "flagged"),
        ("psf-two-steps-breathing", [], "unconfirmed"),
        ("thin-slab", [], "confirmed"),
        ("stripped-magnitude", [], "unconfirmed"),  # its magnitude shows under half of the brain
    ],
)
def test_the_verdicts_on_known_faults(out, name, flags, verdict):
    correct_and_check(SHARED / "data/faults" / name, out)
    assert (list(quality(out)["Flags"]), quality(out)["Verdict"]) == (flags, verdict)


def test_a_run_that_the_scanner_has_partly_corrected_is_flagged_with_the_scale_of_its_evidence(out):
    correct_and_check(REAL / "philips_phase12_pepolar", out, reference="fieldmap")
    dwi = quality(out / "sub-01/dwi")
    assert "wrong-scale" in dwi["Flags"] and abs(dwi["BestScale"]) < 0.7
    assert dwi["BestScale"] in [each.get("BestScale") for each in dwi["Evidence"]]


@pytest.mark.parametrize(
    "name",
    [
        "canon_pepolar_dwi",
        "pulseq_complex_epi_megre",
        "siemens_gre_epi_4dir_phantom",
        "siemens_phasediff_mebold",
        "uih_pepolar_dwi",
    ],
)
def test_the_other_scanners_runs_improve(out, name):
    plan = correct_and_check(REAL / name, out)
    assert not plan.omissions and not any(record["Flags"] for record in records(out))
    for record in records(out):
        kind = "PairAgreement" if "PairAgreementAfter" in record else "Agreement"
        assert record[f"{kind}After"] > record[f"{kind}Before"]


def test_real_perpendicular_scans_come_to_agree(out):
    correct_in_process(REAL / "siemens_sagittal_orthogonal", out)
    assert (
        float(command(sys.executable, SHARED / "tools/agree.py", *out.glob("**/*_desc-preproc_dwi.nii.gz")).text) > 0.89
    )


def test_two_real_gradient_echo_pairs_along_different_axes_find_one_field(out):
    correct_in_process(REAL / "siemens_gre_epi_4dir_phantom", out)
    first, second = (data(path) for path in out.glob("**/*_desc-preproc_fieldmap.nii.gz"))
    image = data(min(out.glob("**/*_desc-preproc_bold.nii.gz"))).reshape(*first.shape, -1)[..., 0]
    inside = image > 0.4 * np.percentile(image, 99)
    assert np.corrcoef(first[inside], second[inside])[0, 1] > 0.8


@pytest.mark.parametrize(("vendor", "period"), [("ge", 434), ("philips", None)])
def test_scanner_made_maps_come_out_continuous(vendor, period):
    image, magnitude = (
        nib.load(one(REAL / "direct_hz_fieldmaps", f"*{vendor}_{suffix}.nii.gz"))
        for suffix in ("fieldmap", "magnitude")
    )
    found = maps.from_map(image.get_fdata(dtype="f4"), magnitude.get_fdata(dtype="f4"), image.affine, maps.Fit())
    assert period is None or found.estimation.unwrapped_with_period == period
    assert np.percentile(np.abs(np.diff(found.field, axis=1))[found.mask[:, 1:]], 99.9) < 100


def test_a_real_echo_train_fits_a_line():
    parts = [
        [data(path) for path in sorted(REAL.glob(f"romeo_megre_crop/**/*{part}_MEGRE.nii.gz"))]
        for part in ("mag", "phase")
    ]
    found = multiecho.from_echoes(
        (parts[0] * np.exp(1j * np.array(parts[1]))).astype("c8"),
        np.array([4, 8, 12]) / 1e3,
        np.diag([0.5, 0.5, 1, 1]),
        maps.Fit(),
    )
    assert (
        found.mask.mean() > 0.95
        and np.median(found.maps.goodness) > 0.99
        and 0.015 < np.median(found.maps.t2star) < 0.06
    )


@pytest.mark.parametrize(
    ("layout", "corrected", "skipped"),
    [
        ("ds000117", {"phasediff": 18}, 2),
        ("eyetracking_fmri", {"pair": 2}, 0),
        ("ieeg_visual_multimodal", {"pair": 24}, 0),
        ("asl004", {"pair": 2}, 0),
    ],
)
def test_the_plans_of_public_layouts(out, layout, corrected, skipped):
    assert "empty" in app(LAYOUTS / layout, out, "--dry-run") and not out.exists()
    plan = psfprep.plan_dataset(LAYOUTS / layout, dry_run=True)
    forms = [run.reference.label for run in plan.runs]
    assert {form: forms.count(form) for form in forms} == corrected and [o.status for o in plan.omissions] == [
        0
    ] * skipped


def test_a_layout_without_epi(out):
    assert "no bold" in app(LAYOUTS / "qmri_mp2rageme", out, "--dry-run", status=65)


@pytest.mark.parametrize("case", SERIES, ids=lambda case: case.name)
def test_the_targets_for_a_field_for_each_volume(case, out):
    wobble, error = series_score(SHARED, case, out)
    assert wobble <= case.wobble and error <= case.error and not quality(out)["Flags"]


@pytest.mark.parametrize(
    "name", ["asl-m0-then-suppressed", "asl-several-delays", "dummy-volumes", "drift-undone-on-scanner"]
)
def test_no_motion_is_invented(name, out):
    folder = SHARED / "data/faults" / name
    correct_and_check(folder / "bids", out, motion="realign", dynamic="auto")
    brain = nib.load(folder / "true_brain.nii.gz")
    points = brain.affine @ np.pad(np.argwhere(brain.get_fdata()), ((0, 0), (0, 1)), constant_values=1).T
    misses = (np.load(one(out, "*series_operator.npz"))["poses"] - read(folder / "true_moves.json")) @ points
    assert np.sqrt(np.sum(misses**2, 1).mean(1)).max() < 0.7 and quality(out)["Verdict"] == "confirmed"
    assert ("non_steady_state_outlier02" in one(out, "*confounds*.tsv").read_text()) == (name == "dummy-volumes")


def test_a_nod_between_two_b0_and_a_linked_spiral_are_no_faults(tmp_path):
    correct_and_check(SHARED / "data/faults/dwi-nod-between-b0s", tmp_path)
    assert not quality(tmp_path)["Flags"]
    assert "no EPI" in app(SHARED / "data/faults/spiral-asl/bids", tmp_path / "out", "--dry-run")


@pytest.mark.parametrize("name", ["infant-t1w", "t1w-read-by-epi"])
def test_the_anatomy_tells_a_halved_readout_time_from_the_right_one(name, out):
    correct_and_check(SHARED / "data/faults" / name / "bids", out)
    assert [record["Verdict"] for record in records(out)] == ["flagged", "confirmed"]


@pytest.mark.parametrize(
    ("trial", "verdicts"),
    [
        (Trial("bold_t1w_studyforrest"), ["flagged", "flagged", "confirmed", "flagged"]),
        (Trial("bold_t1w_studyforrest", anatomy="siemens_fmap_pepolar"), ["unconfirmed"] * 4),
    ],
)
def test_a_known_field_on_a_real_head_is_judged_by_its_own_t1w_alone(trial, verdicts, tmp_path, out):
    correct_and_check(write_trial(SHARED, trial, tmp_path), out)
    assert [record["Verdict"] for record in records(out)] == verdicts


def test_the_public_pair_that_is_stored_flipped_is_flagged(tmp_path, out):
    correct_and_check(write_trial(SHARED, Trial("bold_t1w_stripped", mirrored=True), tmp_path), out)
    assert list(read(one(out, "*sound*quality.json"))["Flags"]) == ["mirrored"]


def test_real_weighted_volumes_of_both_polarities_come_to_agree(tmp_path):
    static, dynamic = (diffusion_figures(SHARED, tmp_path / how, how) for how in ("none", "eddy"))
    assert static.correlation < 0.85 and dynamic.correlation > 0.94
    assert dynamic.tensor_residual < 0.6 * static.tensor_residual and dynamic.rim < 0.7 * static.rim


@pytest.mark.parametrize(
    "case", [pytest.param(name, marks=() if "BOLD" in name else pytest.mark.slow) for name in anatomy.CASES]
)
def test_the_anatomy_alone_meets_its_targets(case, tmp_path):
    assert anatomy.ours(SHARED, anatomy.CASES[case], tmp_path) <= anatomy.CASES[case].target


def test_a_real_bold_run_and_a_reversed_spin_echo_give_the_measured_field(tmp_path):
    assert anatomy.with_spin_echo(SHARED, tmp_path) < 0.5


def test_jerks_and_dropouts_of_an_independent_simulator_are_mended(out):
    correct_in_process(SIMULATED / "jerky/bids", out, motion="slices", replace_dropouts=True)
    text = command(
        sys.executable, SHARED / "tools/score_slices.py", SIMULATED / "jerky", one(out, "*preproc_dwi.nii.gz")
    ).text
    calm, jerks, dropouts = (float(word.rstrip("x")) for word in text.split()[1::2])
    assert 0.045 < calm < 0.05 and 0.95 < jerks <= 1.3 and 0.95 < dropouts <= 1.15


def test_real_slices_that_were_darkened_are_found_and_replaced(tmp_path):
    figures = darkened_figures(SHARED, tmp_path, seed=0)
    assert figures.found >= 0.95 and figures.anisotropy < 0.02 < figures.unreplaced and figures.listed_untouched < 0.005


@pytest.mark.parametrize("name", ["dwi-gain-step", "dwi-file-without-b0"])
def test_schemes_as_they_come_have_no_dropout_and_no_flag(name, out):
    correct_and_check(SHARED / "data/faults" / name / "bids", out, motion="realign", replace_dropouts=True)
    assert all(not each["Flags"] and not each["Dynamic"]["DropoutSlices"] for each in records(out))
    text = command(
        sys.executable,
        SHARED / "tools/score_series.py",
        SHARED / "data/faults" / name,
        max(out.glob("**/*series_operator.npz")),
        env={"PATH": f"{BIN}:{os.environ['PATH']}"},
    ).text
    assert float(text.splitlines()[-1].split()[1]) < 0.34


def test_a_reversed_b0_with_dark_slices_is_left_out(out):
    folder = SHARED / "data/faults/b0-with-dark-slices"
    correct_in_process(folder / "bids", out)
    true, brain = (data(folder / f"true_{name}.nii.gz") for name in ("shift", "brain"))
    assert share_left(data(one(out, "func/*shiftmap.nii.gz")), true, brain > 0) < 0.16


@pytest.mark.parametrize("bids", [SIMULATED / "eddy/bids", REAL / "siemens_fmap_pepolar"], ids=["eddy", "siemens"])
def test_loose_files_with_no_sidecars_give_the_apps_images(bids, tmp_path, out):
    app(bids, out, "--motion", "realign", "--dynamic", "auto")
    runs, reverse = (sorted(bids.glob(f"sub-01/*/*_{suffix}.nii.gz")) for suffix in ("dwi", "epi"))
    rows = []
    for path in (*runs, *reverse):
        for own in path.parent.glob(path.name.replace("nii.gz", "[nb]*")):
            shutil.copyfile(own, tmp_path / own.name)
        keys = read(str(path).replace(".nii.gz", ".json"))
        rows.append((0, -1 if "-" in keys["PhaseEncodingDirection"] else 1, 0, keys["TotalReadoutTime"]))
    np.savetxt(tmp_path / "acq", rows)
    np.savetxt(tmp_path / "index", [n for n, run in enumerate(runs, 1) for _ in range(nib.load(run).shape[3])], "%d")
    pair = "--pepolar", *(tmp_path / path.name for path in (*runs, *reverse))
    fsl = "--acqparams", tmp_path / "acq", "--index", tmp_path / "index", "--motion", "realign", "--dynamic", "auto"
    tools("correct", *(tmp_path / run.name for run in runs), "-o", tmp_path / "loose", *pair, *fsl)
    for run in runs:
        ours = data(tmp_path / "loose" / run.name.replace(".nii", "_desc-preproc.nii"))
        print(difference(ours, data(one(out, run.name.replace("_dwi", "_desc-preproc_dwi")))))
        assert difference(ours, data(one(out, run.name.replace("_dwi", "_desc-preproc_dwi")))) < 0.002


def test_an_independent_coil_is_undone_in_both_spaces(out):
    case = SIMULATED / "gradients"
    correct_and_check(case / "bids", out, gradient_file=case / "coil.grad", output_spaces="T1w", jacobian=False)
    paths = sorted(out.glob("**/*preproc_bold.nii.gz"))
    texts = (command(sys.executable, SHARED / "tools/score_positions.py", case, path).text for path in paths)
    own, in_t1w = (float(text.split()[1]) for text in texts)
    assert own < 0.15 and in_t1w < 0.2 and quality(out)["Verdict"] == "confirmed"


def test_a_real_head_that_lies_far_from_its_t1w_is_not_taken_for_its_mirror_image(out):
    correct_and_check(REAL / "bold_t1w_allineate", out, anatomy_fallback=True, output_spaces="T1w")
    assert not quality(out)["Flags"] and quality(out)["T1w"]["IsWritten"]


@pytest.mark.parametrize(
    ("head", "stranger"),
    [("bold_t1w_allineate", "siemens_fmap_pepolar"), ("siemens_fmap_pepolar", "bold_t1w_allineate")],
    ids=["fits most sharply", "beats the mirror image"],
)
def test_the_likeliest_strangers_are_not_taken_for_the_same_head(tmp_path, out, head, stranger):
    bids = write_trial(SHARED, Trial(head, anatomy=stranger), tmp_path)
    for path in bids.glob("sub-01/func/*"):
        if "sound" not in path.name:
            path.unlink()
    correct_and_check(bids, out, output_spaces="T1w")
    assert quality(out)["Verdict"] == "unconfirmed" and not list(out.glob("**/*T1w*"))


def test_two_bold_runs_of_opposite_polarity_give_the_fields_peaks_without_a_t1w(tmp_path, out):
    case = SIMULATED / "opposite-runs"
    correct_in_process(shutil.copytree(case / "bids", tmp_path / "bids", ignore=shutil.ignore_patterns("anat")), out)
    found, true = data(one(out, "*LR_desc-bold_shiftmap.nii.gz")), data(case / "true_shift.nii.gz")
    left = left_at_peaks(found, true, data(case / "true_brain.nii.gz") > 0, 2.0)
    assert echo_kinds(out) == {"gradient echo"} and left.brain < 0.55 and left.peaks < 2.2


def test_the_masks_of_a_real_spinal_cord_come_to_coincide(out):
    correct_in_process(REAL / "spinal_cord_pair", out)
    moved = []
    for way in ("AP", "PA"):
        points = np.indices((shift := data(one(out, f"*{way}_desc-bold_shiftmap.nii.gz"))).shape, float)
        points[1] += shift
        mask = data(one(REAL / "spinal_cord_pair", f"cord*{way}.nii.gz"))
        moved.append(ndimage.map_coordinates(mask, points, order=1) > 0.5)
    assert 2 * np.sum(moved[0] & moved[1]) / np.sum(moved) > 0.84


@pytest.mark.parametrize(
    ("name", "kind"),
    [("siemens_fmap_pepolar", "spin echo"), ("canon_pepolar_dwi", "spin echo"), ("rat_pair", "gradient echo")],
)
def test_real_images_alone_tell_the_kind_of_echo(name, kind):
    scans = []
    for run in psfprep.plan_dataset(REAL / name, psfprep.Options(reference="pepolar")).runs[:2]:
        image, own = nib.load(run.source.path), run.echoes[0].readout
        volume = image.get_fdata(dtype="f4").reshape(*image.shape[:3], -1)[..., 0]
        scans.append(
            Scan(volume, image.affine, psfprep.Readout.from_direction(own.direction, own.lines, own.echo_spacing))
        )
    echoes = from_scans(scans, [None, None]).estimation.echoes
    assert [(echo.kind, echo.share_of_losses) for echo in echoes] == [(kind, None)] * 2


@pytest.mark.parametrize("name", ["zoomed_occiput", "undistorted_b0"])
def test_the_triggers_of_public_bug_reports(name, tmp_path):
    result = command(sys.executable, SHARED / "tools/triggers.py", name, tmp_path, env={"PRODUCT_BIN": str(BIN)})
    assert result.status == 0, result.text
