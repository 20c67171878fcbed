"""A PSF scan's drifting frequency, which the simulator adds to each k-space line at its own time."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.drift import drifted, experiment
from psfprep.model.assessment import Alignment, Assessment, Outcome
from psfprep.model.distortion import Estimation
from psfprep.quality.verdict import judged
from psfprep.simulate.scanner import Grid, psf_encoding
from psfprep.simulate.study import psf_steps

REDUCTION = 8


def small(seed, **protocol):
    """The seed sets the polarity and the sign of the phase too."""
    lab = experiment("3 T", seed)
    grid = Grid.centred((32, 64, 6), (5.5, 3.25, 8), centre=(0, 0, 5))
    return replace(lab, grid=grid, protocol=replace(lab.protocol, **protocol))


@pytest.mark.parametrize(
    ("seed", "hertz", "protocol"),
    [(120, 10, {}), (121, -10, {}), (122, 25, {}), (123, 10, {"partial_fourier": 0.75}), (124, 0, {})],
)
def test_a_drift_is_measured_and_leaves_no_shift(seed, hertz, protocol):
    found = drifted(small(seed, **protocol), REDUCTION, hertz)
    assert abs(found.offset) < 0.05 and found.uncertainty < 0.05 and found.hertz == pytest.approx(hertz, abs=1.5)


def test_a_spin_echo_gains_no_phase_from_it():
    assert abs(drifted(small(125, spin_echo=True, echo_time=0.06), REDUCTION, 10).offset) < 0.03


def test_phases_that_average_to_none_over_the_slices_leave_no_shift_either():
    assert abs(drifted(small(126), REDUCTION, 10, 0.8).offset) < 0.05


def test_without_an_echo_time_the_shift_that_is_left_is_stated():
    found = drifted(small(127), REDUCTION, 10, echo_time=0.0)
    assert 0.25 < abs(found.offset) < found.uncertainty < 2 * abs(found.offset)


def test_k_space_that_is_centred_half_way_along_gives_the_same_field():
    lab = small(128)
    steps = psf_steps("reduced", lab.lines, REDUCTION)
    drift = np.linspace(-5, 5, len(steps))
    images = lab.noisy(lab.scanner.acquire(lab.grid, lab.protocol, psf_encoding(steps, lab.lines), drift))
    plain, alternating = (lab.from_psf(steps, images * sign ** np.arange(64)[:, None, None]) for sign in (1, -1))
    assert np.median(np.abs(lab.readout.shift(plain.field - alternating.field))[lab.truth.mask]) < 0.005


def test_phases_that_the_slices_share_are_stated_as_an_uncertainty():
    lab = small(129)
    steps = psf_steps("reduced", lab.lines, REDUCTION)
    images, offsets, stated = lab.psf_images(steps), [], []
    for phases in np.random.default_rng(0).normal(0, 0.5, (8, len(steps))):
        found = lab.from_psf(steps, images * np.exp(1j * phases).astype(np.complex64))
        offsets.append(np.median(lab.readout.shift(found.field - lab.truth.field)[lab.truth.mask]))
        stated.append(found.estimation.uniform_shift_uncertainty)
    assert np.linalg.norm(stated) == pytest.approx(np.linalg.norm(offsets), rel=0.5)


def test_a_shift_that_is_uncertain_by_a_voxel_is_not_confirmed():
    figures = Assessment(alignment=Alignment(Outcome.NO_BETTER, 0, 0, np.eye(4)), reference_coverage=1)
    figures = replace(figures, shift_percentiles=dict.fromkeys(("50", "95", "99", "100"), 3.0))
    estimation = Estimation(psf_pattern="sparse", shot_phase_rms=1.0, uniform_shift_uncertainty=1.0)
    assert "uncertain by 1.0 voxel" in judged(figures, estimation).verdict_reason


@pytest.mark.parametrize("seed", [130, 131, 132, 133])
def test_the_steps_whose_echo_partial_fourier_skips_do_not_bend_the_field(seed):
    lab = small(seed, partial_fourier=0.75)
    found = lab.from_psf(psf_steps("reduced", lab.lines, REDUCTION))
    assert np.median(np.abs(lab.readout.shift(found.field - lab.truth.field))[lab.truth.mask]) < 0.012
