"""The verdict by a T1w: whose head it is, and where the run lies off it."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from benchmarks.bump import displace
from tests.helpers import (
    BOLD,
    app,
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

HEAD = {"phantom": "realistic", "shape": (52, 62, 32), "volumes": 1, "references": ("fieldmap",), "t1w": True}
T1W = "sub-01/anat/sub-01_T1w"


@pytest.fixture
def head(simulations, tmp_path):
    """Its field has no magnitude, so that the T1w is the only evidence."""
    bids = shutil.copytree(simulations(**HEAD, seed=540), tmp_path / "head")
    remove(bids, "sub-01/fmap/sub-01_magnitude")
    return bids


def by_anatomy(out):
    return next(each for each in quality(out)["Evidence"] if each["Against"] == "anatomy")


def with_time_times(bids, factor):
    keys = read(bids / f"{BOLD}.json")
    edit(bids / BOLD, **{key: keys[key] * factor for key in ("TotalReadoutTime", "EffectiveEchoSpacing")})


def test_a_mirror_image_is_flagged_without_saying_which(head, out):
    rewrite(head / T1W, lambda values: values[::-1])
    correct_and_check(head, out)
    assert list(quality(out)["Flags"]) == ["mirrored"] and "Either of the two" in quality(out)["VerdictReason"]


def test_another_head_neither_confirms_nor_flags(head, out):
    def refolded(values):
        warp = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(3, *values.shape)), (0, 4, 4, 4))
        return ndimage.map_coordinates(values, np.indices(values.shape) + 2.5 * warp / warp.std(), order=1)

    rewrite(head / T1W, refolded)
    with_time_times(head, 0.4)
    correct_and_check(head, out)
    assert quality(out)["Verdict"] == "unconfirmed" and "another head" in by_anatomy(out)["Reason"]


@pytest.mark.parametrize("factor", [2 / 3, 4 / 3])
def test_a_readout_time_that_is_a_third_off_is_not_confirmed(simulate, out, factor):
    with_time_times(bids := simulate(**HEAD, seed=540), factor)
    correct_and_check(bids, out)
    assert quality(out)["Verdict"] != "confirmed"


def stripped(path):
    image = nib.load(path)
    points = nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape), 0, -1))
    return image.get_fdata() * (np.linalg.norm((points - (0, 0, 5)) / (66, 82, 64), axis=-1) < 1), image.affine


def thick_sliced(path):
    image = nib.load(path)
    return ndimage.uniform_filter1d(image.get_fdata(), 3, 2)[..., ::3], image.affine * (1, 1, 3, 1)


def uniform(path):
    """As MP2RAGE's: a ratio from -0.5 to 0.5, which is any value where there is no signal."""
    image = nib.load(path)
    values = image.get_fdata() / np.percentile(image.get_fdata(), 99)
    noise = np.random.default_rng(0).uniform(0, 1, image.shape)
    return np.where(ndimage.uniform_filter(values, 2) > 0.07, np.minimum(values, 1), noise) - 0.5, image.affine


@pytest.mark.parametrize(("form", "suffix"), [(stripped, "T1w"), (thick_sliced, "T1w"), (uniform, "UNIT1")])
def test_each_form_of_anatomy_confirms_the_run_and_finds_a_halved_time(head, tmp_path, form, suffix):
    values, affine = form(head / f"{T1W}.nii.gz")
    remove(head, T1W)
    nib.Nifti1Image(values.astype("f4"), affine).to_filename(head / f"sub-01/anat/sub-01_{suffix}.nii.gz")
    correct_and_check(head, tmp_path / "sound")
    with_time_times(head, 0.5)
    correct_and_check(head, tmp_path / "halved")
    assert quality(tmp_path / "sound")["Verdict"] == "confirmed"
    assert "wrong-scale" in quality(tmp_path / "halved")["Flags"]


def is_cut_through(figure, world):
    cuts = [label["text"].split() for label in figure["labels"] if " = " in label["text"]]
    return any(abs(float(cut[2]) - world["xyz".index(cut[0])]) < 7 for cut in cuts)


@pytest.mark.parametrize("way", [1, -1])
def test_an_error_in_one_region_is_mapped_there_with_its_sign_and_shown(head, out, way):
    world = displace(head / f"{BOLD}.nii.gz", place := (17, 36, 21), 4 * way)
    app(head, out)
    left = data(one(out, "*misalignment.nii.gz"))
    far = (truth(head, "mask") > 0) & (np.indices(left.shape)[0] > 32)
    assert 2.5 < way * left[place] < 5 and np.nanmedian(np.abs(left[far])) < 0.7 and np.isnan(left[0, 0, 0])
    drawn = read(one(out, "*_figures.json"))
    assert is_cut_through(drawn, world) and is_cut_through(drawn["left"], world) and drawn["arrows"]["after"]
    assert "Misalignment that is left, against the anatomy" in (out / "sub-01.html").read_text()
