"""The brain mask, on heads of balls and shells whose every part is known, and on real ones."""

import nibabel as nib
import numpy as np
import pytest

from benchmarks.masks import DEVELOPMENT, HELD_OUT, masks_of
from psfprep.anatomy.epi_brain import epi_brain
from psfprep.anatomy.run_brain import with_outline
from tests.helpers import BOLD, SHARED, correct_in_process, data, needs_shared, one, rewrite, truth

SHAPE, AFFINE = (64, 72, 56), np.diag([3.0, 3, 3, 1])
MIDDLE = (96, 96, 84)  # mm
REAL = SHARED / "data/real"


def ball(radius, offset=(0, 0, 0)):
    return np.linalg.norm(3 * np.indices(SHAPE).transpose(1, 2, 3, 0) - np.add(MIDDLE, offset), axis=-1) < radius


BRAIN, EYE, DROPOUT = ball(66), ball(12, (30, 72, -24)), ball(20, (0, 40, -40))
MUSCLE = ball(84) & ~ball(70) & ball(50, (80, 0, 0))


def acquired(image, noise=0.02):
    real, imaginary = np.random.default_rng(0).normal(0, noise, (2, *SHAPE))
    return np.hypot(image + real, imaginary).astype(np.float32)


@pytest.mark.parametrize("slices", [np.s_[:], np.s_[16:24]])
@pytest.mark.parametrize("scale", [1, 0.15])
def test_an_eye_and_a_muscle_behind_a_grey_skull_are_left_out_at_any_size(slices, scale):
    image = acquired(np.select([BRAIN, EYE, MUSCLE, ball(71)], [1, 3, 1, 0.5]))[..., slices]
    mask = epi_brain(image, np.diag([3 * scale] * 3 + [1]))
    assert mask[BRAIN[..., slices]].mean() > 0.995
    assert mask[EYE[..., slices]].mean() < 0.05 and mask[MUSCLE[..., slices]].mean() < 0.1


def test_a_phantom_of_two_bottles_is_kept_whole_and_its_noise_is_not():
    bottles = ball(40, (45, 0, 0)) | ball(30, (-45, 0, 0))
    mask = epi_brain(acquired(bottles, noise=0.15), AFFINE)
    assert mask[bottles].mean() > 0.98 and mask.sum() < 1.15 * bottles.sum()


def test_a_blank_volume_has_no_brain():
    assert not epi_brain(np.zeros(SHAPE, np.float32), AFFINE).any()


def test_the_anatomy_adds_a_dropout_and_removes_an_eye_but_not_the_cortex_that_it_grazes():
    mask = with_outline(BRAIN & ~DROPOUT | EYE & ~ball(70), AFFINE, np.float32(ball(64)), AFFINE)
    assert mask[ball(64) | BRAIN & ~DROPOUT].all() and not mask[EYE & ~ball(70)].any()


def test_the_run_keeps_its_own_mask_where_the_anatomy_ends():
    mask = with_outline(BRAIN & ~DROPOUT, AFFINE, np.float32(BRAIN[..., :40]), AFFINE)
    assert np.array_equal(mask, BRAIN)


def test_a_lobe_that_the_outline_has_missed_is_kept():
    outline = BRAIN & ~ball(50, (0, -40, -40))
    assert np.array_equal(with_outline(BRAIN, AFFINE, np.float32(outline), AFFINE), BRAIN)


@pytest.mark.parametrize("radius", [0, 40, 90])
def test_an_outline_that_has_failed_is_not_used(radius):
    assert np.array_equal(with_outline(BRAIN, AFFINE, np.float32(ball(radius)), AFFINE), BRAIN)


def test_with_its_t1w_a_run_has_the_brain_that_is_dark_but_not_what_was_never_recorded(simulate, out):
    bids = simulate(phantom="realistic", shape=(52, 62, 32), volumes=1, references=("fieldmap",), t1w=True)
    dark, blank = np.s_[:14, 26:38, 12:20], np.s_[:, :, 26:]

    def spoilt(values):
        values[dark] *= 0.05
        values[blank] = 0
        return values

    rewrite(bids / BOLD, spoilt)
    correct_in_process(bids, out, motion="none", dynamic="none")
    mask, true = data(one(out, "*brain_mask.nii.gz")) > 0, truth(bids, "mask") > 0
    assert true[dark].sum() > 200 and mask[dark][true[dark]].mean() > 0.9
    assert true[blank].any() and not mask[blank].any()


@needs_shared
@pytest.mark.parametrize("run", DEVELOPMENT | HELD_OUT)
def test_no_mask_of_a_real_head_holds_an_eye(run):
    found = list(masks_of(REAL, run))
    assert [masked.name for masked in found if masked.holds_eye] == []
    assert 1200 < found[0].millilitres < 1800  # an adult's brain, with the fluid around it


@needs_shared
def test_a_rats_mask_leaves_out_its_temporal_muscles():
    for path in REAL.glob("rat_pair/*/func/*bold.nii.gz"):
        run = nib.load(path)
        mask = epi_brain(run.get_fdata(dtype=np.float32)[..., 0], run.affine)
        assert 14 < 0.5 * mask.any((1, 2)).sum() < 19  # mm from left to right; with the muscles it is over 22
