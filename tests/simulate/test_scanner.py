"""The digital scanner against closed forms. Every other test of physics rests on it."""

from dataclasses import replace

import numpy as np
import pytest

from psfprep.options.catalogue import DIRECTIONS
from psfprep.simulate.objects import Head
from psfprep.simulate.scanner import Grid, Protocol, Scanner, head_pose
from tests.helpers import difference

GRID = Grid.centred((16, 16, 16), (14, 14, 14))
NO_FIELD = Scanner(Head(), tesla=0)


@pytest.mark.parametrize("direction", DIRECTIONS)
def test_the_simulator_shifts_as_the_interface_says(direction):
    protocol = Protocol(direction, 0.001, spin_echo=True)
    still, shifted = (np.abs(replace(NO_FIELD, offset=hertz).acquire(GRID, protocol)) for hertz in (0, 125))
    assert difference(shifted, np.roll(still, -2 if "-" in direction else 2, protocol.axis)) < 1e-4


@pytest.mark.parametrize("handedness", [1, -1])
def test_a_gradient_echos_phase_is_the_field_times_the_echo_time(handedness):
    scanner = replace(NO_FIELD, offset=20, handedness=handedness)
    image = scanner.acquire(GRID, Protocol(echo_spacing=0, echo_time=0.005))
    assert np.angle(image.sum()) == pytest.approx(handedness * 2 * np.pi * 20 * 0.005, abs=1e-3)


def test_distortion_moves_a_spin_echos_signal_and_keeps_its_sum():
    protocol = Protocol("j", 0.002, spin_echo=True)
    plain, distorted = (replace(NO_FIELD, tesla=tesla).acquire(GRID, protocol) for tesla in (0, 7))
    assert difference(np.abs(distorted), np.abs(plain)) > 0.1
    assert difference(distorted.sum(1), plain.sum(1)) < 1e-4


def test_a_head_that_moves_up_appears_in_higher_slices():
    protocol = Protocol(echo_spacing=0)
    still, moved = (replace(NO_FIELD, pose=head_pose((0, 0, up))).acquire(GRID, protocol) for up in (0, 14))
    assert difference(np.abs(moved), np.roll(np.abs(still), 1, 2)) < 1e-3
