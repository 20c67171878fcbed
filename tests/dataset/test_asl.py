"""ASL as it is really stored."""

import shutil

import numpy as np
import pytest

import psfprep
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
    remove,
    rewrite,
    shift_error,
    truth,
    validator_errors,
)

ASL, M0, REVERSED = "sub-01/perf/sub-01_asl", "sub-01/perf/sub-01_m0scan", "sub-01/fmap/sub-01_dir-reverse_m0scan"
KEYS = {"RepetitionTimePreparation": 4, "MRAcquisitionType": "3D", "TaskName": None}
LABELLING = {
    "ArterialSpinLabelingType": "PCASL",
    "PostLabelingDelay": 1.8,
    "BackgroundSuppression": False,
    "TotalAcquiredPairs": 1,
    "LabelingDuration": 1.5,
}
FLOW = 60


def as_asl(bids, types, source=BOLD, target=ASL, m0_type="Included"):
    def volumes(values):
        signal, random = values[..., 0], np.random.default_rng(0)
        made = {
            "deltam": 0.01 * np.minimum(signal, 2000) + random.normal(0, 8, signal.shape),
            "cbf": np.full(signal.shape, FLOW),
            "noRF": random.rayleigh(40, signal.shape),
            "n/a": signal[::-1, ::-1],
        }
        return np.stack([made.get(name, signal) for name in types], -1)

    duplicate(bids, source, target)
    rewrite(bids / target, volumes)
    edit(bids / target, **KEYS, **LABELLING, M0Type=m0_type)
    (bids / f"{target}context.tsv").write_text("volume_type\n" + "".join(f"{name}\n" for name in types))


def uris(*stems):
    return [f"bids::{stem}.nii.gz" for stem in stems]


@pytest.fixture
def separate(simulate):
    """Makes an ASL series with an M0 scan and a reversed one, as yet unlinked."""

    def make(types):
        bids = simulate(references=("pepolar",), spin_echo=True)
        as_asl(bids, types, m0_type="Separate")
        for source, target in (("forward", M0), ("reverse", REVERSED)):
            duplicate(bids, f"sub-01/fmap/sub-01_dir-{source}_epi", target)
            remove(bids, f"sub-01/fmap/sub-01_dir-{source}_epi")
            edit(bids / target, **KEYS, IntendedFor=None)
        edit(bids / M0, IntendedFor=uris(ASL))
        remove(bids, BOLD)
        return bids

    return make


@pytest.fixture(scope="module")
def pair_error(simulations, tmp_path_factory):
    """With the same two images as an ordinary pair, in the same order: the reversed one first."""
    output = tmp_path_factory.mktemp("pair")
    bids = shutil.copytree(
        simulations(references=("pepolar",), spin_echo=True), tmp_path_factory.mktemp("raw") / "bids"
    )
    duplicate(bids, "sub-01/fmap/sub-01_dir-forward_epi", "sub-01/fmap/sub-01_dir-usual_epi")
    remove(bids, "sub-01/fmap/sub-01_dir-forward_epi")
    correct_in_process(bids, output)
    return shift_error(bids, output)


LINKS = {
    "to both": lambda bids: edit(bids / REVERSED, IntendedFor=uris(ASL, M0)),
    "through the M0": lambda bids: edit(bids / REVERSED, IntendedFor=uris(M0)),
    "through the series": lambda bids: edit(bids / REVERSED, IntendedFor=uris(ASL)),
    "one identifier": lambda bids: [edit(bids / stem, B0FieldIdentifier="b0") for stem in (ASL, M0, REVERSED)],
}


@pytest.mark.parametrize("types", [["deltam"], ["control", "label"]], ids=str)
@pytest.mark.parametrize("link", LINKS)
def test_the_m0_scans_make_one_field_for_series_and_m0(separate, pair_error, out, link, types):
    bids = separate(types)
    LINKS[link](bids)
    plan = correct_and_check(bids, out)
    (reference,) = plan.references
    assert len(plan.runs) == 2 and [source.suffix for source in reference.sources] == ["m0scan", "m0scan"]
    assert (
        max(shift_error(bids, out, f"*_desc-{suffix}_shiftmap.nii.gz") for suffix in ("asl", "m0scan"))
        < 1.1 * pair_error
    )
    assert not any(read(path)["Flags"] for path in out.glob("**/*_quality.json"))


def test_a_perfusion_image_takes_its_m0_scans_pose(separate, out):
    bids = separate(["deltam", "cbf"])
    LINKS["through the M0"](bids)
    app(bids, out)
    assert np.array_equal(*(data(one(out, f"*_desc-{suffix}_shiftmap.nii.gz")) for suffix in ("asl", "m0scan")))
    assert read(one(out, "*_desc-asl_quality.json"))["StandIn"] == f"bids:raw:{M0}.nii.gz"
    assert "judged by" in (out / "sub-01.html").read_text() and one(out, "*_aslcontext.tsv")
    assert validator_errors(out) == []


def test_two_m0_scans_of_opposite_polarity_need_no_other_link(separate):
    bids = separate(["deltam"])
    duplicate(bids, REVERSED, REVERSED.replace("fmap", "perf"))
    remove(bids, REVERSED)
    edit(bids / REVERSED.replace("fmap", "perf"), IntendedFor=uris(ASL))
    plan = psfprep.plan_dataset(bids)
    assert len(plan.runs) == 3 and len(plan.references) == 1


@pytest.fixture
def included(bids):
    def make(types):
        as_asl(bids, types)
        remove(bids, BOLD)
        edit(bids / PHASEDIFF, IntendedFor=uris(ASL))
        return bids

    return make


@pytest.mark.parametrize(
    "options", [{}, {"method": "fourier"}, {"method": "shift-distorted"}, {"motion": "realign"}], ids=str
)
def test_a_quantity_is_moved_but_not_scaled(included, out, tmp_path, options):
    bids = included(["m0scan", "cbf"])
    correct_in_process(bids, out, **options)
    corrected = data(one(out, "*_desc-preproc_asl.nii.gz"))
    brain = truth(bids, "mask") > 0
    assert np.allclose(corrected[..., 1], FLOW, atol=0.01)
    assert difference(corrected[brain, 0], truth(bids, "bold")[brain]) < 0.2
    psfprep.apply_operator(bids / f"{ASL}.nii.gz", one(out, "*_desc-asl_operator.npz"), tmp_path / "a.nii")
    assert np.allclose(data(tmp_path / "a.nii")[..., 1], FLOW, atol=0.01)


def test_a_quantity_lands_where_its_tissue_is(included, out):
    bids = included(["m0scan", "cbf"])
    rewrite(bids / ASL, lambda v: np.stack([v[..., 0], np.indices(v.shape[:3])[1]], -1))
    correct_in_process(bids, out)
    moved = data(one(out, "*_desc-preproc_asl.nii.gz"))[..., 1] - np.arange(48)[:, None]
    assert np.median(np.abs(moved + truth(bids, "fieldmap") * 0.04 * 48 / 47)[truth(bids, "mask") > 0]) < 0.05


def test_a_quantity_survives_combining(simulate, out):
    bids = simulate(both_ways=True, spin_echo=True)
    stems = [f"sub-01/perf/sub-01_dir-{name}_asl" for name in ("forward", "reverse")]
    for stem, gain in zip(stems, (1, 2), strict=True):
        source = stem.replace("perf/sub-01", "func/sub-01_task-rest").replace("_asl", "_bold")
        rewrite(bids / source, lambda values, gain=gain: values * gain)
        as_asl(bids, ["m0scan", "cbf"], source, stem)
    edit(bids / PHASEDIFF, IntendedFor=uris(*stems))
    app(bids, out, "--combine", "joint")
    assert np.allclose(data(one(out, "*_desc-combined_asl.nii.gz"))[..., 1], FLOW, atol=0.01)


@pytest.mark.parametrize("lead", ["noRF", "n/a", "deltam", "cbf"])
def test_alignment_takes_the_m0_volume_wherever_it_is(included, out, lead):
    bids = included([lead, "control", "label", "m0scan"])
    correct_in_process(bids, out)
    assert shift_error(bids, out, "*_desc-asl_shiftmap.nii.gz") < 0.04
    assert read(one(out, "*_quality.json"))["Volumes"]["Example"] == 3


def test_a_perfusion_image_alone_keeps_the_headers_and_says_so(included, out):
    bids = included(["deltam"])
    correct_in_process(bids, out)
    assert shift_error(bids, out, "*_desc-asl_shiftmap.nii.gz") < 0.04
    assert "neither aligned nor checked" in read(one(out, "*_quality.json"))["Warnings"][0]


@pytest.mark.parametrize("text", ["volume_type\nm0scan\n", "volume_type\nm0scan\nflow\n", "m0scan\ncbf\n"])
def test_a_context_that_does_not_fit_is_refused(included, text):
    bids = included(["m0scan", "cbf"])
    (bids / f"{ASL}context.tsv").write_text(text)
    (omission,) = psfprep.plan_dataset(bids).omissions
    assert omission.status == 65 and "aslcontext.tsv" in omission.message


@pytest.mark.parametrize(("level", "is_faint"), [(0.05, True), (0.5, False)])
def test_a_series_that_suppression_leaves_too_faint_is_aligned_by_its_m0(simulate, out, level, is_faint):
    bids = simulate(phantom="realistic", shape=(44, 56, 20), volumes=1)
    as_asl(bids, ["control", "label"], m0_type="Separate")
    duplicate(bids, BOLD, M0)
    remove(bids, BOLD)
    noise = np.random.default_rng(0).normal(0, 20, (2, 44, 56, 20, 2))
    rewrite(bids / ASL, lambda values: np.hypot(level * values + noise[0], noise[1]))
    edit(bids / ASL, BackgroundSuppression=True)
    edit(bids / M0, **KEYS, IntendedFor=uris(ASL))
    edit(bids / PHASEDIFF, IntendedFor=uris(ASL))
    correct_and_check(bids, out)
    found = read(one(out, "*asl_quality.json"))
    assert ("StandIn" in found) == is_faint and not found["Flags"]
    assert not is_faint or (found["Verdict"] == "unconfirmed" and "checked in its place" in found["VerdictReason"])
    assert shift_error(bids, out, "*asl_shiftmap.nii.gz") < 0.15
    ours, true = data(one(out, "*brain_mask.nii.gz")) > 0, truth(bids, "mask") > 0
    assert 2 * np.sum(ours & true) / (ours.sum() + true.sum()) > 0.8
