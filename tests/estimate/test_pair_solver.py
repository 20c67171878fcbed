"""The pair solver's linearisation, against finite differences."""

import numpy as np
import pytest

from psfprep.estimate.pepolar.level import Level
from psfprep.estimate.pepolar.losses import Kept, Losses
from psfprep.estimate.pepolar.measure import compare
from psfprep.estimate.pepolar.members import Member
from psfprep.model.readout import Readout
from psfprep.model.scan import Scan
from psfprep.numerics.filters import gaussian
from psfprep.simulate.scanner import head_pose
from tests.helpers import difference

SHAPE, AFFINE = (6, 20, 24), np.diag([3.0, 2.5, 2, 1])


def smooth_noise(seed):
    return gaussian(np.random.default_rng(seed).normal(size=SHAPE).astype(np.float32), 2)


def member(direction):
    readout = Readout.from_direction(direction, SHAPE["ijk".index(direction[0])], 0.001)
    scan = Scan(1 + 4 * smooth_noise(0), AFFINE, readout)
    scan = scan if readout.axis == 2 else scan.reoriented(np.array([[0, 1], [2, 1], [1, 1]]))
    return Member(scan, tuple(np.ones(n, bool) for n in scan.data.shape[:2]))


@pytest.mark.parametrize("direction", ["k-", "j"])
def test_the_difference_of_two_scans_changes_with_the_field_as_its_derivatives_say(direction):
    members = [member("k"), member(direction)]
    level = Level(members, 1, 0.0)
    poses = np.eye(4), head_pose((0.5, 0, -1), (2, -1, 1))
    shift, change = 8 * smooth_noise(1), 0.05 * smooth_noise(2)

    def compared(shift):
        images = [level.corrected(number, shift, pose, Losses(), False) for number, pose in enumerate(poses)]
        return compare(level, images, poses, is_exact=True)[0]

    by_corner = zip(compared(shift).by_corner, level.corners, strict=True)
    predicted = sum(slope * change[level.at(corner)] for slope, corner in by_corner)
    assert difference(predicted, (compared(shift + change).residual - compared(shift - change).residual) / 2) < 0.03


def test_the_signal_that_an_echo_keeps_changes_as_its_derivatives_say():
    random, losses, step = np.random.default_rng(0), Losses(0.6, 0.0016, 1.3, 2.0), 1e-4
    stretch, across = random.uniform(0.3, 2.5, 500), random.uniform(-30, 30, 500)

    def slope(changed):
        return np.log(Kept(*changed(step)).share / Kept(*changed(-step)).share) / (2 * step)

    kept = Kept(losses, stretch, across)
    assert difference(kept.by_stretch, slope(lambda by: (losses, stretch + by, across))) < 1e-3
    assert difference(kept.by_across, slope(lambda by: (losses, stretch, across + by))) < 1e-3
    for by_loss, one in zip(kept.by_losses, np.eye(4), strict=True):
        assert difference(by_loss, slope(lambda by, one=one: (losses.scaled(by * one), stretch, across))) < 1e-3
