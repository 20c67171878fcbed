"""Following the head."""

import nibabel as nib
import numpy as np
import pytest

from benchmarks.motion import compare
from psfprep.operators.moving import rotate_vectors
from psfprep.simulate.scanner import head_pose
from tests.helpers import (
    BOLD,
    CORRECTED,
    PHASEDIFF,
    app,
    as_dwi,
    correct_in_process,
    data,
    difference,
    edit,
    one,
    quality,
    rewrite,
)

MOVING = {"shape": (52, 64, 34), "motion": 3.0, "volumes": 8, "tesla": 7.0, "readout_time": 0.025}


def table(output):
    return np.genfromtxt(one(output, "*motion_timeseries.tsv"), names=True, missing_values="n/a")


def test_realign_recovers_the_motion_and_calms_the_sinuses(simulations, tmp_path):
    found = compare(simulations(**MOVING), tmp_path)
    assert found.millimetres < 0.05 and found.degrees < 0.07
    assert found.realign_deviation < found.static_deviation
    assert table(tmp_path / "realign").dtype.names[:7] == (
        "trans_x",
        "trans_y",
        "trans_z",
        "rot_x",
        "rot_y",
        "rot_z",
        "framewise_displacement",
    )


def test_follow_leaves_the_head_where_it_is_and_moves_the_field(simulations, tmp_path):
    bids, still = (simulations(**MOVING | {"spin_echo": True, "volumes": 3, "tesla": tesla}) for tesla in (7.0, 1e-3))
    for how in ("follow", "none"):
        correct_in_process(bids, tmp_path / how, motion=how)
    ideal = data(still / f"{BOLD}.nii.gz")[..., 1:]
    followed, static = (np.abs(data(tmp_path / how / CORRECTED)[..., 1:] - ideal).mean() for how in ("follow", "none"))
    assert followed < 0.95 * static


def test_noise_volumes_are_not_tracked(bids, out):
    rewrite(bids / BOLD, lambda v: np.concatenate([v, np.random.default_rng(0).rayleigh(40, v.shape)[..., :1]], -1))
    correct_in_process(bids, out, motion="realign")
    assert table(out)["motion_estimated"].tolist() == [1, 1, 1, 0] and np.abs(table(out)["trans_z"]).max() < 0.2


@pytest.mark.parametrize("x", [-1, 1], ids=["LAS", "RAS"])
def test_b_vectors_turn_with_the_head(x):
    # The head turns 90 degrees from right to anterior. A gradient to the scanner's front was then along its right.
    turned = rotate_vectors(np.array([[0.0, 1, 0]]), head_pose(degrees=(0, 0, 90))[None], np.diag([2.0 * x, 2, 3, 1]))
    assert np.allclose(turned, [[-1, 0, 0]])


def test_diffusion_weighted_volumes_that_are_noise_are_interpolated_and_said_to_be(simulate, out):
    bids = simulate(motion=2.0, volumes=3, shape=(40, 52, 24))
    dwi = as_dwi(bids, BOLD, "dwi", [0, 1000, 0], [[0, 0, 0], [0, 1, 0], [0, 0, 0]])
    noise = np.random.default_rng(0).rayleigh(30, (40, 52, 24, 1))
    rewrite(bids / dwi, lambda values: np.where(np.arange(3) == 1, noise, values))
    edit(bids / PHASEDIFF, IntendedFor=f"bids::{dwi}.nii.gz")
    assert "1 of its volumes could not be registered" in app(bids, out, "--motion", "realign", "--dynamic", "none")
    found = table(out)
    assert found["motion_estimated"].tolist() == [1, 0, 1] and found["rot_x"][1] == pytest.approx(
        found["rot_x"][2] / 2, abs=1e-4
    )
    assert (
        np.loadtxt(one(out, "*.bvec"))[2, 1] == pytest.approx(-found["rot_x"][1], abs=1e-3)
        and found["rot_x"][1] > 0.005
    )
    assert quality(out)["MeanFramewiseDisplacement"] > 1


def test_complex_runs_are_realigned_as_complex_values(simulations, tmp_path):
    bids = simulations(complex=True)
    for how in ("realign", "none"):
        correct_in_process(bids, tmp_path / how, motion=how)
    first, second = (
        nib.load(one(tmp_path / how, "*mag_desc-preproc_bold.nii.gz")).get_fdata() for how in ("realign", "none")
    )
    assert difference(first, second) < 0.02
