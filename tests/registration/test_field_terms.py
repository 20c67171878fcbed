"""The fit of a field's terms."""

from dataclasses import replace

import numpy as np
import pytest

from psfprep.anatomy.placing import anatomy_witness
from psfprep.estimate.prior.head import ShimTerms
from psfprep.model.readout import Readout
from psfprep.model.scan import Scan
from psfprep.numerics import geometry
from psfprep.numerics.filters import gaussian
from psfprep.registration.field_terms import _Comparison
from psfprep.registration.patches import NARROW, Patches


@pytest.mark.parametrize("spin_echo", [False, True])
def test_the_slope_is_that_of_the_cost(spin_echo):
    random = np.random.default_rng(0)
    image = 1 + 4 * gaussian(random.normal(size=(24, 24, 24)).astype("f4"), 2.0)
    affine = np.diag([4.0, 4, 4, 1])
    run = Scan(image, affine, Readout(2, -1, 24, 0.002, spin_echo=spin_echo))
    trust = np.pad(np.ones((16, 16, 16), "f4"), 4)
    witness = replace(anatomy_witness(image, affine), trust=trust)
    terms = ShimTerms(geometry.grid_points(image.shape, affine).reshape(3, -1), 3.0)
    comparison = _Comparison(Patches(run, 0 * image, trust > 0, witness, NARROW), terms.at, np.eye(4), 1.0)
    at = np.append(random.normal(size=8), np.zeros(6))

    def cost(parameters):
        return comparison.cost(parameters[:8], parameters[8:])

    differences = [(cost(at + step)[0] - cost(at - step)[0]) / 0.02 for step in 0.01 * np.eye(14)]
    assert cost(at)[1] == pytest.approx(differences, abs=0.02 * np.abs(differences).max())
