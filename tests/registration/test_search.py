"""The optimiser, and the slope that each measure hands it."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from benchmarks.lab import Experiment
from psfprep.model.evidence import Witness
from psfprep.numerics import geometry
from psfprep.numerics.filters import gaussian
from psfprep.registration.alignment import Registration
from psfprep.registration.correction import Correction
from psfprep.registration.edges import ParallelEdges
from psfprep.registration.probe import Probe
from psfprep.registration.search import Effort, Moves, Score, search
from psfprep.registration.tracker import Tracker
from psfprep.simulate.scanner import Grid, Protocol, head_pose

POINTS = np.random.default_rng(0).normal(size=(3, 200)).astype(np.float32) * [[60], [70], [40]]
OFF = head_pose((1.5, -1, 1), (1, -1.5, 1))


@pytest.fixture(scope="module")
def lab():
    return Experiment(Grid.centred((40, 48, 30), (4.6, 4.4, 4.6), tilt=10), Protocol(spin_echo=True), snr=500)


def distances_to(target, moves):
    def measure(pose):
        gap = geometry.transform(pose - target, POINTS)
        return Score(float(np.mean(gap**2)), moves.slope(pose, POINTS, 2 * gap / gap.size), lambda: np.eye(6))

    return measure


def test_it_finds_a_known_pose_from_a_wrong_curvature():
    target, moves = head_pose((9, -6, 4), (8, -5, 11)), Moves.of(POINTS, 3.0, (9, 9, 9), np.eye(4))
    found = search(distances_to(target, moves), moves, np.eye(4), Effort(40, 1e-5))
    assert np.allclose(found.pose, target, atol=1e-3)


def test_a_single_slice_moves_only_in_its_plane():
    moves = Moves.of(POINTS, 3.0, (9, 9, 1), np.eye(4))
    moved = moves.pose(np.ones(3))
    assert not moves.can_tilt and np.allclose(moved[2], (0, 0, 1, 0)) and abs(moved[0, 1]) > 0.01


def test_the_slope_is_the_sum_of_the_derivatives():
    moves, gradient = Moves.of(POINTS, 3.0, (9, 9, 9), np.eye(4)), np.roll(POINTS, 1, 1) / 50
    assert np.allclose(moves.slope(OFF, POINTS, gradient), moves.derivatives(OFF, POINTS, gradient).sum(1), atol=0.01)


def information(lab):
    registration = Registration(lab.truth, lab.scan)
    return partial(registration.levels[-1].score, scale=0.0), registration.moves


def edges(lab):
    image, affine = gaussian(lab.truth.image, 0.5), lab.grid.affine
    measure = ParallelEdges(image, image**2, affine, Probe.around(lab.truth.mask, lab.truth.field, affine))
    return measure.score, measure.moves


def patches(lab):
    correction = Correction(lab.scan, lab.truth.field, lab.truth.image)
    measure = correction.patches(Witness(lab.truth.image, lab.grid.affine, np.eye(4)))
    return measure.score, measure.moves


@pytest.mark.parametrize("make", [information, edges, patches])
def test_a_measures_slope_is_that_of_its_cost(lab, make):
    measure, moves = make(lab)
    steps = 0.02 * np.eye(6)
    rises = [measure(OFF @ moves.pose(step)).cost - measure(OFF @ moves.pose(-step)).cost for step in steps]
    expected = np.divide(rises, 0.04)
    assert np.linalg.norm(measure(OFF).slope - expected) < 0.05 * np.linalg.norm(expected)


def test_the_trackers_first_step_leads_most_of_the_way(lab):
    """Its slope is that of a reweighted fit, and so not its cost's."""
    tracker = Tracker(lab.scan, lab.truth.field)
    pose = head_pose((0.5, -0.3, 0.4), (0.3, -0.4, 0.3))
    moved = replace(lab, scanner=replace(lab.scanner, pose=pose)).scan.standard()
    values = tracker.fine.probe.values(tracker.sharp(moved), np.eye(4))
    score = tracker.fine.score(values, np.ones(values.size, bool))
    step = tracker.moves.pose(-np.linalg.solve(score.curvature(), score.slope))
    assert tracker.moves.size(np.linalg.solve(step, pose)) < 0.25 * tracker.moves.size(pose)
