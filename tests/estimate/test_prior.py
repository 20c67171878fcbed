"""The prior for a head's field: its physics, and where it may be used."""

import numpy as np
import pytest

from psfprep.estimate.pepolar.losses import Kept, Losses
from psfprep.estimate.prior.head import ShimTerms
from psfprep.estimate.prior.sources import Sources, dipole_fields
from psfprep.model.readout import Readout
from psfprep.numerics import geometry
from psfprep.references.head_prior import head_prior
from psfprep.simulate.anatomy import ISOCENTRE, RealisticHead
from psfprep.simulate.objects import Head, RodPhantom
from psfprep.simulate.scanner import Flaws, Grid, Protocol, Scanner, head_pose

GRID = Grid.centred((44, 52, 40), (4, 4, 4))
UNDISTORTED = Protocol(echo_spacing=0, echo_time=0.002)


def image_of(subject, grid=GRID, protocol=UNDISTORTED, **settings):
    return np.abs(Scanner(subject, **settings).acquire(grid, protocol))[..., 0]


def test_a_source_has_the_field_of_a_sphere():
    radius, ppm = 5.0, 9.4
    source = Sources(np.zeros((3, 1)), np.array([ppm * radius**3 / 3]), np.array([0.01]))
    field = np.empty((1, 3), np.float32)
    dipole_fields(source, radius * np.array([[0, 0, 1], [1, 0, 0], [1, 1, 1]]).T, field)
    assert field[0] == pytest.approx([2 / 3 * ppm, -ppm / 3, 0], abs=1e-3)  # at the pole, the equator, the magic angle


def test_a_shims_terms_are_harmonic():
    points = np.random.default_rng(0).normal(0, 40, (3, 50))
    terms = ShimTerms(points, 3.0)
    laplacian = sum(
        terms.at(points + way * step[:, None]) - terms.at(points) for step in 10 * np.eye(3) for way in (1, -1)
    )
    assert np.abs(laplacian).max() < 1e-3 and np.linalg.matrix_rank(terms.at(points)) == 8


@pytest.mark.parametrize("protocol", [UNDISTORTED, Protocol(echo_spacing=0, echo_time=0.002, t1_weighted=True)])
def test_the_template_is_found_in_a_turned_head_whose_field_is_like_the_typical_one(protocol):
    pose = head_pose((4, -6, 8), (14, 0, -6))
    scanner = Scanner(RealisticHead(5), 7.0, pose)
    terms = head_prior(7.0, image_of(scanner.subject, protocol=protocol, pose=pose), GRID.affine)
    assert np.linalg.norm(terms.matrix @ (*ISOCENTRE, 1) - pose[:, 3]) < 3

    brain = scanner.true_mask(GRID)
    world = geometry.grid_points(GRID.shape, GRID.affine)[:, brain]
    shims = terms.shim.with_constant(world).T
    true, typical = (
        field - shims @ np.linalg.lstsq(shims, field, rcond=None)[0]
        for field in (scanner.true_field(GRID)[brain], terms.usual @ terms.at(world))
    )
    assert np.corrcoef(true, typical)[0, 1] > 0.5 and 0.5 < true @ typical / (typical @ typical) < 1.6


def test_it_scales_with_the_field_strength():
    image = image_of(RealisticHead(5))
    weak, strong = (head_prior(tesla, image, GRID.affine).at(np.array([[0.0], [40], [-10]])) for tesla in (1.5, 7.5))
    assert strong == pytest.approx(5 * weak, rel=0.01, abs=0.05)


@pytest.mark.parametrize("subject, size", [(RodPhantom(), 1), (Head(1), 1), (RealisticHead(5, 0.3), 0.3), (None, 1)])
def test_it_is_not_used_on_a_phantom_an_animal_or_noise(subject, size):
    grid = Grid.centred(GRID.shape, np.full(3, 4 * size))
    image = image_of(subject, grid) if subject else np.random.default_rng(0).random(grid.shape, np.float32)
    assert head_prior(3.0, image, grid.affine) is None


class Ramp:
    """Even tissue in an even gradient (3,), in ppm a millimetre."""

    def __init__(self, gradient):
        self.gradient = gradient

    def tissue(self, points):
        return (
            RodPhantom()
            .tissue(points * 0 + np.array([0, 0, 20.0])[:, None, None])
            ._replace(density=1.0 * (np.abs(points[1]) < 40))
        )

    def ppm(self, points):
        return np.tensordot(self.gradient, points, 1)


@pytest.mark.parametrize("gradient", [(0, 0.008, 0), (0, -0.008, 0), (0, 0.06, 0), (0, -0.035, 0), (0, 0, 0.03)])
def test_a_gradient_echo_loses_what_the_simulated_scanner_does(gradient):
    grid = Grid.centred((1, 96, 1), (3, 3, 3))
    protocol = Protocol("j", 0.0005, 0.03, partial_fourier=0.75)
    even, sloping = (
        image_of(Ramp(each), grid, protocol, flaws=Flaws(slice_loss=True))[0, 45:51].mean()
        for each in ((0, 0, 0), gradient)
    )
    readout = Readout(1, 1, 96, 0.0005, partial_fourier=0.75, echo_time=0.03)
    hertz = np.multiply(gradient, 3 * 42.577 * 3)  # a voxel
    # The simulator's slices are rectangles, and it has no noise.
    losses = Losses.of_gradient_echo(readout, 3)._replace(
        decay=0.03 / protocol.t2star, dephasing=1.8 * 0.03**2, floor=1e-3
    )
    stretch = np.array(1 + hertz[1] * readout.voxels_per_hz)
    expected = Kept(losses, stretch, hertz[2]).share / max(stretch, 0.1)
    assert sloping / even == pytest.approx(expected, abs=0.2 if expected < 0.5 else 0.04)
