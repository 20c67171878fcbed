"""Complex runs whose phase is not as the physics alone would have it."""

import numpy as np
import pytest

import psfprep
from tests.helpers import app, correct_in_process, data, difference, one, rewrite, truth

MAGNITUDE = "*part-mag_desc-{}_bold.nii.gz"


def add_phase(path, radians):
    """`radians` is a function of the two in-plane indices."""

    def change(stored):
        x, y = np.indices(stored.shape, sparse=True)[:2]
        return np.rint(np.angle(np.exp(1j * (stored * np.pi / 4096 + radians(x, y)))) * 4095 / np.pi)

    rewrite(path, change)


@pytest.mark.parametrize("method", ["shift", "deconvolve"])
def test_a_singularity_in_the_phase_leaves_no_hole(simulate, tmp_path, method):
    bids = simulate(complex=True)
    correct_in_process(bids, tmp_path / "plain", method=method)
    add_phase(bids / "sub-01/func/sub-01_task-rest_part-phase_bold", lambda x, y: np.arctan2(y - 30.4, x - 12.1))
    correct_in_process(bids, tmp_path / "wound", method=method)
    plain, wound = (data(one(tmp_path / name, MAGNITUDE.format("preproc")))[..., 0] for name in ("plain", "wound"))
    near = np.s_[9:16, 26:35, 5:]  # above the sinus, where the field is calm
    inside = truth(bids, "mask")[near] > 0
    assert (wound[near][inside] / plain[near][inside]).min() > 0.8


def test_a_joint_combination_survives_a_phase_ramp_between_its_runs(simulate, tmp_path):
    bids = simulate(complex=True, both_ways=True, spin_echo=True, volumes=1)
    options = ("--method", "deconvolve", "--combine", "joint")
    app(bids, tmp_path / "plain", *options)
    add_phase(bids / "sub-01/func/sub-01_task-rest_dir-reverse_part-phase_bold", lambda x, y: 0.3 * x + 0.1 * y)
    app(bids, tmp_path / "ramp", *options)
    assert difference(*(data(one(tmp_path / name, MAGNITUDE.format("combined"))) for name in ("ramp", "plain"))) < 0.03


def test_unwarp_leaves_no_hole_where_the_phase_turns_quickly():
    turning = np.exp(2.8j * np.indices((2, 18, 2))[1] ** 2)
    corrected = psfprep.unwarp(turning, np.full(turning.shape, 25.0), psfprep.Readout.from_direction("j", 18, 0.001))
    assert np.allclose(np.abs(corrected), 1, atol=1e-4)
