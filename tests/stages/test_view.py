"""The brain mask holds what stayed in the field of view."""

from pathlib import Path

import numpy as np
import pytest

from psfprep.methods.shift import Resampling
from psfprep.model.readout import Readout
from psfprep.model.track import Track
from psfprep.numerics.geometry import translation
from psfprep.stages.resample.brain import in_view

SHAPE = (12, 20, 10)  # voxels of 2 mm, with phase encoding along j
SLAB = np.zeros(SHAPE, bool)
SLAB[3:9] = True


def after(moves, mask=SLAB, realign=True, wraps=True):
    """Return the mask and warnings of a run whose head is at these places, in mm."""
    track = Track(np.array([translation(move) for move in moves]), np.ones(len(moves), bool), realign)
    recipe = Resampling(
        readout=Readout(1, 1, SHAPE[1], 0.0005, wraps=wraps),
        affine=np.diag([2.0, 2, 2, 1]),
        shift=np.zeros(SHAPE, np.float32),
        track=track,
        interpolation="cubic",
        jacobian=True,
    )
    return in_view(mask, recipe, Path("run.nii"))


@pytest.mark.parametrize("realign", [True, False])
def test_a_head_that_rises_by_two_slices_loses_its_top_two(realign):
    mask, (warning,) = after([(0, 0, 0)] * 3 + [(0, 0, 4)] * 3, realign=realign)
    assert np.array_equal(mask[..., :8], SLAB[..., :8]) and not mask[..., 8:].any()
    assert warning.startswith("run.nii: 20% of the brain left the field of view") and "cut the volumes" in warning


@pytest.mark.parametrize("move", [(0, 0, 0), (0, 0, 0.9), (4, 0, 0), (0, 4, 0)])
def test_nothing_is_lost_within_half_a_voxel_or_within_the_view_or_where_it_wraps_round(move):
    mask, warnings = after([(0, 0, 0), move])
    assert np.array_equal(mask, SLAB) and not warnings


def test_an_axis_that_does_not_wrap_round_has_ends():
    mask, (warning,) = after([(0, 0, 0), (0, -4, 0)], wraps=False)
    assert np.array_equal(mask[:, 2:], SLAB[:, 2:]) and not mask[:, :2].any() and "10%" in warning


def test_one_volume_far_out_is_named_and_costs_no_voxel():
    mask, (warning,) = after([(0, 0, -10 * (index == 7)) for index in range(40)])
    assert np.array_equal(mask, SLAB) and "50%" in warning and "view" in warning and "volume 7 " in warning


def test_a_negligible_part_goes_without_a_word():
    brain = SLAB.copy()
    brain[:, 1:, -1] = False
    mask, warnings = after([(0, 0, 0), (0, 0, 2)], brain)
    assert mask.sum() == brain.sum() - 6 and not warnings


def test_a_head_that_leaves_altogether_keeps_its_mask():
    mask, (warning,) = after([(0, 0, 0), (0, 0, 30)])
    assert np.array_equal(mask, SLAB) and "all of the brain left" in warning
