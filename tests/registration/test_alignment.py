"""A reference is brought to a distorted run, whatever their shading."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.lab import Experiment
from psfprep.model.assessment import Outcome
from psfprep.numerics import geometry
from psfprep.registration.alignment import register
from psfprep.simulate.scanner import Grid, Protocol, head_pose

VOXEL = 4.0


def reference_and_run(pose, slices=30):
    whole = Experiment(Grid.centred((44, 52, 30), [VOXEL] * 3, tilt=6), Protocol(spin_echo=True))
    moved = Experiment(Grid.centred((44, 52, slices), [VOXEL] * 3), whole.protocol, replace(whole.scanner, pose=pose))
    return whole.truth, moved.scan


def error(found, pose, reference):
    """RMS over the brain, in voxels."""
    gaps = geometry.transform((found - pose) @ reference.affine, np.argwhere(reference.mask).T)
    return np.sqrt(np.mean(np.sum(gaps**2, 0))) / VOXEL


@pytest.mark.parametrize("shading", [0, 0.8])
@pytest.mark.parametrize("size", [1, 5])
def test_a_moved_head_is_found_to_a_tenth_of_a_voxel(size, shading):
    pose = head_pose(np.multiply(size, (3, -2, 2)), np.multiply(size, (2, -1, 1.5)))
    reference, run = reference_and_run(pose)
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, n) for n in reference.image.shape), indexing="ij")
    shaded = reference.image * np.exp(shading * (x - y * y + z / 2), dtype=np.float32)
    found, outcome = register(replace(reference, image=shaded), run).align()
    assert outcome is Outcome.MOVED and error(found, pose, reference) < 0.1


def test_a_still_head_keeps_the_headers_pose():
    found, outcome = register(*reference_and_run(np.eye(4))).align()
    assert outcome is Outcome.NO_BETTER and np.array_equal(found, np.eye(4))


def test_a_pose_that_takes_a_slab_out_of_view_is_not_believed():
    registration = register(*reference_and_run(np.eye(4), slices=6))
    assert registration.is_plausible
    registration.best = head_pose((0, 0, 4 * VOXEL))
    assert registration.align()[1] is Outcome.OUT_OF_BOUNDS
