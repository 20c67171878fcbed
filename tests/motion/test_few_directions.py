"""Diffusion runs with few weighted volumes, or with no known direction; and rigid poses without --dynamic eddy."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.few_directions import misplacement
from benchmarks.wobble import Truth
from psfprep.files import volumes
from psfprep.motion.eddy.dropout import Sums, dropped_slices
from tests.helpers import correct_and_check, correct_in_process, one, quality, record, rewrite

SMALL = {"shape": (40, 52, 24), "half_sphere": True}
REALISTIC = {"phantom": "realistic", "shape": (50, 60, 28), "half_sphere": True}
SIX = SMALL | {"directions": 6, "eddy": 40.0, "motion": 1.5}
EDDY = {"motion": "realign", "dynamic": "eddy"}
RIGID = {"motion": "realign", "dynamic": "none"}
DWI = "sub-01/dwi/sub-01_dwi"


def operator(out):
    return np.load(one(out, "*series_operator.npz"))


def measured(out):
    return np.genfromtxt(one(out, "*motion_timeseries.tsv"), names=True, missing_values="n/a")["motion_estimated"]


def keep_volumes(bids, kept):
    rewrite(bids / DWI, lambda values: values[..., kept])
    for path in (bids / f"{DWI}.bval", bids / f"{DWI}.bvec"):
        np.savetxt(path, np.loadtxt(path, ndmin=2)[:, kept], "%g")


def test_six_directions_give_poses_and_lose_most_of_their_eddy_currents(simulations, out):
    bids = simulations(**REALISTIC, directions=6, eddy=35.0, motion=1.5, snr=35.0)
    correct_and_check(bids, out, **EDDY)
    found = misplacement(Truth(bids), out)
    assert found.pose < 0.7 and found.eddy_after < found.eddy_before / 2
    assert not quality(out)["Flags"] and not quality(out)["Warnings"] and measured(out).all()


@pytest.mark.parametrize("directions", [1, 3])
def test_fewer_directions_are_brought_to_b0_though_pose_and_uniform_field_look_alike(simulations, out, directions):
    bids = simulations(**SIX | {"directions": directions})
    correct_in_process(bids, out, **EDDY)
    found = misplacement(Truth(bids), out)
    assert found.after < 0.7 and found.before > 2 and not record(out)["Warnings"]


def test_a_still_head_stays_in_place_at_high_b_and_low_snr(simulations, out):
    bids = simulations(**REALISTIC, directions=3, shells=(3000.0,), snr=20.0, motion=1e-6)
    correct_in_process(bids, out, **EDDY)
    assert misplacement(Truth(bids), out).after < 0.3 and not record(out)["Warnings"]


def test_rigid_poses_take_no_shear_for_a_rotation(simulations, out):
    bids = simulations(**SIX)
    correct_in_process(bids, out, **RIGID)
    truth = Truth(bids)
    true_poses = truth.fields.affine @ truth.moves @ np.linalg.inv(truth.fields.affine)
    assert np.abs(operator(out)["poses"] - true_poses)[:, :3, :3].max() < np.radians(0.5)
    assert measured(out).all() and not record(out).get("Dynamic")


def test_a_run_with_no_bvec_file_gets_measured_poses(simulate, out):
    bids = simulate(**SIX | {"eddy": 0.0, "directions": 3})
    (bids / f"{DWI}.bvec").unlink()
    correct_in_process(bids, out, **RIGID)
    assert Truth(bids).pose_errors(operator(out)["poses"]).max() < 0.7 and measured(out).all()


def test_a_volume_that_is_lost_whole_is_not_called_measured(simulate, out):
    bids = simulate(**SIX)
    keep_volumes(bids, [0, 1, 2])
    noise = np.random.default_rng(0).rayleigh(20, (*SMALL["shape"], 1))
    rewrite(bids / DWI, lambda values: np.concatenate([values[..., :2], noise], -1))
    correct_in_process(bids, out, **EDDY)
    assert measured(out).tolist() == [1, 1, 0]


def test_the_reference_volume_is_at_rest_though_it_is_not_the_first(simulate, out, monkeypatch):
    bids = simulate(**SIX)
    keep_volumes(bids, [0, 1, 0])
    rewrite(bids / DWI, lambda values: np.concatenate([np.roll(values[..., :1], 1, 0), values[..., 1:]], -1))
    survey = volumes.survey

    def with_last_as_reference(series, *others):
        found = survey(series, *others)
        return replace(found, example=2, signal=(2,)) if series.source.suffix == "dwi" else found

    monkeypatch.setattr(volumes, "survey", with_last_as_reference)
    correct_in_process(bids, out, **EDDY)
    poses = operator(out)["poses"]
    assert np.allclose(poses[2], np.eye(4), atol=1e-5) and abs(poses[0, 0, 3]) > 3


def test_three_volumes_that_differ_by_their_contrast_have_no_dropout_but_a_dark_slice_is_found():
    got = 1 + 0.03 * np.random.default_rng(0).normal(size=(3, 200))
    excitations = np.tile(np.arange(200), (3, 1))

    def dropped():
        return np.argwhere(dropped_slices(Sums(got, (got.sum(0) - got) / 2), excitations)).tolist()

    assert not dropped()
    got[1, 7] = 0.5
    assert dropped() == [[1, 7]]
