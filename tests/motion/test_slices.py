"""--replace-dropouts and --motion slices, and diffusion schemes as they come."""

from itertools import permutations

import numpy as np
import pytest

import psfprep
from benchmarks.jerks import IDEAL, course_of, errors
from benchmarks.wobble import Truth
from psfprep.files.formats.operator import load_recipe
from psfprep.files.keys.readouts import read_slice_axis
from psfprep.files.keys.slices import read_excitations
from psfprep.files.source import Source
from psfprep.methods import recipe_types
from psfprep.motion.eddy.dropout import Sums, dropped_slices, lost_volumes
from psfprep.numerics import geometry
from psfprep.numerics.sampling import sampler
from psfprep.operators.slices import TiltedSlices
from psfprep.simulate.scanner import head_pose
from psfprep.simulate.study import Study
from tests.helpers import (
    REPOSITORY,
    correct_and_check,
    correct_in_process,
    data,
    difference,
    edit,
    one,
    quality,
    record,
    rewrite,
)

STILL = {"shape": (40, 52, 24), "directions": 16, "multiband": 2, "phantom": "realistic", "references": ("pepolar",)}
JERKY = STILL | {"eddy": 30.0, "motion": 1.0, "jerks": 3, "dropouts": 3, "seed": 4}
DWI, OUTPUT = "sub-01/dwi/sub-01_dwi", "*preproc_dwi.nii.gz"


def listed(out):
    return {(int(volume), k) for volume, slices in record(out)["Dynamic"]["DropoutSlices"].items() for k in slices}


def test_spoilt_volumes_become_as_good_as_sound_ones_which_stay_as_measured(simulations, tmp_path):
    bids, ideal, study = simulations(**JERKY), simulations(**JERKY | IDEAL), Study(**JERKY)
    plain, replaced, mended = (tmp_path / name for name in "abc")
    correct_and_check(bids, plain, motion="realign", dynamic="auto")
    correct_and_check(bids, replaced, motion="realign", replace_dropouts=True)
    correct_and_check(bids, mended, motion="slices", replace_dropouts=True)
    before, after = errors(study, ideal, plain), errors(study, ideal, mended)
    assert before.dropouts > 1.5 and before.jerks > 1.5 and after.dropouts < 1.1 and after.jerks < 1.25
    assert after.calm == pytest.approx(before.calm, rel=0.05)
    course = course_of(study)
    assert listed(mended) == {(volume, number) for volume, number, _ in course.dropouts}
    assert set(map(int, quality(mended)["Dynamic"]["MovesWithinVolumes"])) == set(course.jerks)
    spoilt = sorted({volume for volume, _ in listed(replaced)})
    assert np.array_equal(*(np.delete(data(one(each, OUTPUT)), spoilt, -1) for each in (plain, replaced)))
    assert {each["Finding"] for each in quality(mended)["Steps"]} == {"agrees"}
    assert not quality(mended)["Flags"] and not quality(mended)["Warnings"]

    operator = one(mended, "*series_operator.npz")
    assert '"version": 8' in str(np.load(operator)["description"])
    psfprep.apply_operator(bids / f"{DWI}.nii.gz", operator, tmp_path / "again.nii")
    again, written = data(tmp_path / "again.nii"), data(one(mended, OUTPUT))
    lost = {volume for volume, _ in listed(mended)}
    linear = load_recipe(operator, recipe_types()).operator().inner
    realigning, is_lifted = linear.inner, linear.apply(data(bids / f"{DWI}.nii.gz").astype("f4")) < 0
    changes = np.abs(again - written) * ~is_lifted  # a lifted voxel follows its neighbours, which may lie in a gap
    assert written.min() >= 0
    for volume in set(range(again.shape[-1])) - lost:  # only gaps are filled
        assert np.all(changes[..., volume] <= 0.01 + realigning.gaps(volume) * written.max())


@pytest.mark.slow
def test_a_step_in_gain_and_a_drift_are_no_dropout_and_no_jerk(simulate, out):
    bids = simulate(**JERKY | {"jerks": 0, "dropouts": 0})
    rewrite(bids / DWI, lambda values: values * np.linspace(1, 0.9, 17) * np.where(np.arange(17) > 9, 0.55, 1))
    correct_in_process(bids, out, motion="slices", replace_dropouts=True)
    assert not listed(out) and not record(out)["Dynamic"]["MovesWithinVolumes"]
    assert Truth(bids).score_output(out).wobble < 0.3


@pytest.mark.slow
def test_after_a_nod_of_twelve_degrees_the_volumes_and_their_b_vectors_are_in_place(simulations, out):
    bids = simulations(**STILL | {"shape": (48, 56, 28), "eddy": 30.0, "nod": -12.0, "seed": 7})
    correct_in_process(bids, out, motion="realign", dynamic="auto")
    assert Truth(bids).score_output(out).wobble < 0.5 and not record(out)["Warnings"]
    flip = np.array([-1, 1, 1])
    given = np.loadtxt(bids / f"{DWI}.bvec").T * flip
    given[9:] = given[9:] @ head_pose(degrees=(-12, 0, 0))[:3, :3]
    assert np.degrees(np.linalg.norm(np.loadtxt(one(out, "*.bvec")).T * flip - given, axis=1).max()) < 1.5


def test_without_the_slices_order_or_enough_directions_it_is_refused_with_the_remedy(simulate, simulations):
    bids = simulate(directions=12)
    edit(bids / DWI, SliceTiming=None)
    (omission,) = psfprep.plan_dataset(bids, psfprep.Options(motion="slices")).omissions
    assert omission.status == 65 and "sub-01_dwi.json" in omission.message and "--motion realign" in omission.message
    assert psfprep.plan_dataset(bids, psfprep.Options(replace_dropouts=True)).runs[0].dynamic == "eddy"
    (omission,) = psfprep.plan_dataset(simulations(directions=6), psfprep.Options(replace_dropouts=True)).omissions
    assert "--replace-dropouts cannot be used: it has too few" in omission.message
    bold = psfprep.plan_dataset(simulations(), psfprep.Options(motion="slices"))
    assert bold.runs and "is for diffusion-weighted runs" in bold.warnings[0]


@pytest.mark.parametrize(
    ("keys", "numbers", "are_timed"),
    [
        ({"SliceTiming": [0, 1, 0.5, 0.0025, 1, 0.5]}, [0, 2, 1, 0, 2, 1], True),
        ({"SliceTiming": [0, 1, 2, 3, 4, 5], "SliceEncodingDirection": "k-"}, [5, 4, 3, 2, 1, 0], True),
        ({"SliceTiming": [0, 1], "MultibandAccelerationFactor": 3}, [0, 1, 0, 1, 0, 1], False),
        ({"SliceTiming": [0] * 6, "MultibandAccelerationFactor": 4}, [0, 1, 2, 3, 4, 5], False),
    ],
)
def test_the_excitations_follow_from_the_timing_or_the_multiband_factor(keys, numbers, are_timed):
    found = read_excitations(Source(REPOSITORY, "dwi.nii", keys), 6)
    assert (found.numbers.tolist(), found.are_timed) == (numbers, are_timed)


@pytest.mark.parametrize("order", list(permutations(range(3))), ids=str)
@pytest.mark.parametrize(
    ("shape", "sizes"),
    [
        ((110, 110, 80), (2, 2, 1.5)),
        ((96, 96, 60), (2.04, 2, 2)),
        ((192, 96, 60), (1, 2, 2)),
        ((24, 96, 40), (2, 2, 4)),
    ],
    ids=["thin slices", "nearly square", "fine readout", "narrow view"],
)
def test_without_keys_the_slices_axis_follows_from_the_grid_in_any_order(shape, sizes, order):
    affine = np.diag([*np.take(sizes, order), 1])
    assert read_slice_axis({}, tuple(np.take(shape, order)), affine, order.index(1)) == order.index(2)


def test_an_excitation_shares_its_fate_but_a_slice_that_is_clearly_sound_is_spared():
    due = np.tile([100.0, 100, 100, 100, 100, 100, 100, 2], (9, 1))
    got = due.copy()
    got[2, [3, 7]] *= 0.5  # the last has too little signal to be judged
    got[5, 1] *= 0.5
    found = dropped_slices(Sums(got, due), np.tile(np.arange(8) % 4, (9, 1)))
    assert np.argwhere(found).tolist() == [[2, 3], [2, 7], [5, 1]]
    means = np.array([9.0, 9, 3, 9, 9, 4, 4, 4, 4])
    assert np.flatnonzero(lost_volumes(means, np.zeros(9))).tolist() == [2]


@pytest.mark.parametrize("axis", [0, 2])
def test_slices_that_each_saw_a_ramp_in_another_pose_give_the_ramp(axis):
    shape, slope = (14, 12, 14), np.array([2.0, -3, 5])
    rows = np.random.default_rng(0).uniform(-1, 1, (14, 6)) * np.repeat([0.6, 0.04], 3)
    moves = np.array([geometry.rigid(row, np.full(3, 6.0)) for row in rows])
    seen = [np.tensordot(slope, geometry.grid_points(shape, np.linalg.inv(move)), 1) for move in moves]
    volume = np.stack([each.take(number, axis) for number, each in enumerate(seen)], axis)
    points = np.indices(shape, np.float32)[:, 3:-3, 3:-3, 3:-3]
    slices = TiltedSlices(points, np.zeros(points.shape[1:], np.float32), moves, axis, 1)
    # Each slice is reached along its own normal, so the four places are in line only to first order.
    assert difference(slices.read(sampler(volume, "linear")), np.tensordot(slope, points, 1)) < 2e-3
    assert slices.gaps().max() > 0.3
    parallel = TiltedSlices(points + 0.3, slices.shift, np.tile(np.eye(4), (14, 1, 1)), axis, 1)
    assert parallel.gaps().max() < 1e-5
