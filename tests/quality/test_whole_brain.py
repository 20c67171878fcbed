"""`confirmed` means that the whole brain is in place, by something that is independent of the field."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.bump import displace
from tests.helpers import BOLD, correct_and_check, data, edit, one, quality, read, remove, rewrite, truth

HEAD = {"phantom": "realistic", "shape": (52, 62, 32), "volumes": 1, "references": ("fieldmap",), "t1w": True}
PAIR = {"phantom": "realistic", "t1w": True, "shape": (44, 52, 20), "spin_echo": True, "volumes": 1}
T1W, REVERSE = "sub-01/anat/sub-01_T1w", "sub-01/fmap/sub-01_dir-reverse_epi"


@pytest.fixture
def head(simulate):
    return simulate(**HEAD, seed=540)


def against(out, what):
    return next(each for each in quality(out)["Evidence"] if each["Against"] == what)


@pytest.mark.parametrize("direction", ["j-", "j"], ids=["sound", "reversed"])
def test_the_millimetres_are_the_true_ones(head, out, direction):
    edit(head / BOLD, PhaseEncodingDirection=direction)
    correct_and_check(head, out)
    brain, voxel = truth(head, "mask") > 0, nib.load(head / f"{BOLD}.nii.gz").header.get_zooms()[1]
    true = -0.04 * 62 / 61 * truth(head, "fieldmap")[brain] * voxel
    left = true - data(one(out, "*bold_shiftmap.nii.gz"))[brain] * voxel
    found = against(out, "anatomy")
    for said, known in ((found["MisalignmentBefore"], true.std()), (found["MisalignmentAfter"], left.std())):
        assert 1 / 1.5 < said / known < 1.5 or abs(said - known) < 0.3
    assert found["JudgedShare"] > 0.8


def test_a_large_region_that_is_far_out_is_flagged_with_its_place(head, out):
    world = displace(head / f"{BOLD}.nii.gz", (20, 42, 18), 8.0, 18.0)
    correct_and_check(head, out)
    region = against(out, "anatomy")["WorstRegion"]
    assert "local-error" in quality(out)["Flags"] and np.linalg.norm(region["Place"] - world) < 15
    assert region["Misalignment"] == pytest.approx(8, rel=0.25) and 10 < region["Volume"] < 60


@pytest.mark.parametrize("has_t1w", [True, False])
def test_a_pair_whose_reversed_scan_had_another_shim_is_not_confirmed(simulate, out, has_t1w):
    bids = simulate(**PAIR, references=("pepolar",), readout_time=0.05)

    def sheared(values):
        index = np.indices(values.shape, float)
        index[1] += 0.1 * (index[0] - index[0].mean())
        return ndimage.map_coordinates(values, index).clip(0)

    rewrite(bids / REVERSE, sheared)
    if not has_t1w:
        remove(bids, T1W)
    correct_and_check(bids, out)
    assert quality(out)["Verdict"] != "confirmed" and against(out, "reference image")["IsIndependent"] is False
    assert not has_t1w or against(out, "anatomy")["MisalignmentBroad"] > 1.3


def test_a_like_heads_field_map_is_not_confirmed_without_a_t1w(head, simulations, out):
    shutil.copytree(simulations(**HEAD, seed=541) / "sub-01/fmap", head / "sub-01/fmap", dirs_exist_ok=True)
    remove(head, T1W)
    correct_and_check(head, out)
    assert quality(out)["Verdict"] != "confirmed" and "another head" in against(out, "reference image")["Reason"]


def test_a_map_that_was_made_from_epi_is_not_confirmed_by_its_own_image(head, out):
    remove(head, T1W)
    edit(head / "sub-01/fmap/sub-01_magnitude", TotalReadoutTime=0.04)
    correct_and_check(head, out)
    assert quality(out)["Verdict"] == "unconfirmed" and "a wrong field too" in quality(out)["VerdictReason"]


def test_of_two_runs_with_one_polarity_only_the_one_with_the_wrong_label_is_flagged(simulate, out):
    bids = simulate(both_ways=True, spin_echo=True)
    forward, reverse = (f"sub-01/func/sub-01_task-rest_dir-{way}_" for way in ("forward", "reverse"))
    rewrite(bids / f"{reverse}bold", lambda _: data(bids / f"{forward}bold.nii.gz")[..., ::-1])
    correct_and_check(bids, out)
    sound, wrong = (read(out / f"{run}desc-bold_quality.json") for run in (forward, reverse))
    assert sound["Verdict"] == "confirmed" and next(iter(wrong["Flags"])) == "opposite-sign"


@pytest.mark.parametrize("size", [0.65, 0.12], ids=["infant", "rat"])
def test_a_small_head_is_judged_by_its_anatomy_as_an_adults_is(simulate, tmp_path, size):
    bids = simulate(**HEAD | {"shape": (48, 56, 26)}, size=size, seed=542)
    remove(bids, "sub-01/fmap/sub-01_magnitude")
    correct_and_check(bids, tmp_path / "sound")
    edit(bids / BOLD, TotalReadoutTime=0.02, EffectiveEchoSpacing=None)
    correct_and_check(bids, tmp_path / "halved")
    assert (
        quality(tmp_path / "sound")["Verdict"] == "confirmed" and "wrong-scale" in quality(tmp_path / "halved")["Flags"]
    )


@pytest.fixture(scope="module")
def upright(simulations, tmp_path_factory):
    bids, out = simulations(**HEAD, seed=540), tmp_path_factory.mktemp("upright")
    correct_and_check(bids, out)
    return bids, quality(out)["Verdict"], np.array(against(out, "anatomy")["Pose"])


DIRECTIONS = st.integers(0, 1000).map(lambda seed: Rotation.random(random_state=seed).apply([1, 0, 0]))


@settings(max_examples=4)
@given(DIRECTIONS, DIRECTIONS, st.floats(30, 45), st.floats(50, 100), st.permutations(range(3)))
def test_the_anatomy_is_found_in_any_pose_and_storage_order(upright, tmp_path_factory, axis, way, degrees, mm, order):
    source, verdict, pose = upright
    folder = tmp_path_factory.mktemp("turned")
    bids = shutil.copytree(source, folder / "bids")
    image = nib.load(source / f"{T1W}.nii.gz").as_reoriented(np.column_stack([order, [1, -1, 1]]))
    move = nib.affines.from_matvec(Rotation.from_rotvec(degrees * axis, degrees=True).as_matrix(), mm * way)
    nib.Nifti1Image(image.get_fdata(dtype="f4"), move @ image.affine).to_filename(bids / f"{T1W}.nii.gz")
    correct_and_check(bids, folder / "out")
    brain = nib.load(one(folder / "out", "*brain_mask.nii.gz"))
    points = nib.affines.apply_affine(brain.affine, np.argwhere(brain.get_fdata()))
    miss = (
        nib.affines.apply_affine(against(folder / "out", "anatomy")["Pose"] @ move @ np.linalg.inv(pose), points)
        - points
    )
    assert quality(folder / "out")["Verdict"] == verdict == "confirmed" and np.sqrt(np.sum(miss**2, 1).mean()) < 0.3
