"""The eddy fit's linearisation, against finite differences."""

import numpy as np
import pytest

from psfprep.model.diffusion import ORDERS, Excitations, Quadratics
from psfprep.model.readout import Readout
from psfprep.model.scan import Scan
from psfprep.motion.eddy.scans import keep
from psfprep.motion.eddy.step import POSE_TERMS, UNKNOWNS, _derivatives
from psfprep.motion.eddy.tilting import Tilting
from psfprep.motion.eddy.volumes import Estimates, Volume
from psfprep.numerics import geometry
from psfprep.numerics.filters import gaussian
from psfprep.registration.probe import Probe
from tests.helpers import difference

SHAPE, AFFINE = (20, 20, 24), np.diag([3.0, 3, 2.5, 1])
IMAGE = 1 + 8 * gaussian(np.random.default_rng(0).normal(size=SHAPE).astype(np.float32), 2)
SCANS = keep((Scan(IMAGE, AFFINE, Readout.from_direction(way, SHAPE[2], 0.001)) for way in ("k", "k-")), {})
PROBE = Probe.around(np.pad(np.ones(np.subtract(SHAPE, 12), bool), 6), np.zeros(SHAPE, np.float32), AFFINE)
QUADRATICS = Quadratics(PROBE.centre, PROBE.radius)


def estimates_after(step):
    excitations = Excitations(np.arange(SHAPE[0]), False)
    volumes = [Volume(scan, 0, excitations, run, 0, 1000, np.eye(3)[0], np.zeros(3)) for run, scan in enumerate(SCANS)]
    pose = geometry.rigid(step[:POSE_TERMS] * np.repeat([PROBE.radius, 1], 3), PROBE.centre)
    estimates = Estimates(volumes, np.array([pose, pose]), QUADRATICS, Tilting(SHAPE, AFFINE, QUADRATICS), 1)
    estimates.terms += step[POSE_TERMS:]
    return estimates


@pytest.mark.parametrize("unknown", range(UNKNOWNS))
def test_the_corrected_volumes_of_both_polarities_change_as_their_derivatives_say(unknown):
    size = np.repeat([1e-3, 0.2], (POSE_TERMS, ORDERS.size))[unknown]
    step = size * np.eye(UNKNOWNS)[unknown]
    more, less = (estimates_after(sign * step).read(SCANS, PROBE).values for sign in (1, -1))
    at_rest = estimates_after(0 * step)
    reading = at_rest.read(SCANS, PROBE)
    derivatives = _derivatives(at_rest, PROBE.world, reading.values, reading.gradient)
    assert difference(derivatives[:, unknown], (more - less) / (2 * size)) < 0.05
