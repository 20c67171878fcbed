"""The pair solver's linearisation, against finite differences."""

import numpy as np
import pytest

from psfprep.estimate.pepolar.level import Level, Member
from psfprep.model.readout import Readout
from psfprep.model.scan import Scan
from psfprep.numerics.filters import gaussian
from psfprep.simulate.scanner import head_pose
from tests.helpers import difference

SHAPE, AFFINE = (6, 20, 24), np.diag([3.0, 2.5, 2, 1])


def smooth_noise(seed):
    return gaussian(np.random.default_rng(seed).normal(size=SHAPE).astype(np.float32), 2)


def member(direction, jacobian_share):
    readout = Readout.from_direction(direction, SHAPE["ijk".index(direction[0])], 0.001)
    scan = Scan(1 + 4 * smooth_noise(0), AFFINE, readout)
    scan = scan if readout.axis == 2 else scan.reoriented(np.array([[0, 1], [2, 1], [1, 1]]))
    return Member(scan, tuple(np.ones(n, bool) for n in scan.data.shape[:2]), jacobian_share)


@pytest.mark.parametrize("jacobian_share", [0, 0.5, 1])
@pytest.mark.parametrize("direction", ["k-", "j"])
def test_a_corrected_scan_changes_with_the_field_as_its_derivatives_say(direction, jacobian_share):
    level = Level([member("k", 1), member(direction, jacobian_share)], 1, 0.0)
    pose, shift, change = head_pose((0.5, 0, -1), (2, -1, 1)), 8 * smooth_noise(1), 0.05 * smooth_noise(2)
    more, less = (level.corrected(1, shift + sign * change, pose, False).values for sign in (1, -1))
    by_corner = level.corrected(1, shift, pose, False).by_corner
    predicted = sum(slope * change[level.at(corner)] for slope, corner in zip(by_corner, level.corners, strict=True))
    assert difference(predicted, (more - less) / 2) < 0.03
