"""B-splines, against SciPy's and against closed forms."""

import numpy as np
import pytest
from scipy import ndimage

from psfprep.model.changes import FieldChanges, onto_lattice, planes_at
from psfprep.numerics import geometry
from psfprep.numerics.splines import Spline


@pytest.mark.parametrize("periodic", [0, 1, 2])
def test_a_volume_is_read_as_scipy_reads_it_and_wraps_along_one_axis(periodic):
    random = np.random.default_rng(periodic)
    volume = random.random((13, 20, 9), np.float32)
    points = random.random((3, 700)) * (np.array(volume.shape)[:, None] - 1)
    points[periodic] = random.uniform(-1, 2, 700) * volume.shape[periodic]
    tiled = np.concatenate([volume] * 5, periodic)
    shifted = points + 2 * volume.shape[periodic] * np.eye(3)[periodic, :, None]
    expected = ndimage.map_coordinates(tiled, shifted, mode="nearest")
    assert np.abs(Spline(volume, periodic).at(points) - expected).max() < 2e-3


def test_a_single_slice_is_level_beyond_its_faces():
    volume = np.random.default_rng(0).random((8, 9, 1), np.float32)
    assert np.allclose(
        Spline(volume).at(np.indices(volume.shape) + np.reshape([0, 0, 3.3], (3, 1, 1, 1))), volume, 0, 1e-4
    )


def test_a_lattice_of_one_interval_holds_any_cubic():
    i, j, k = np.indices((12, 15, 7), np.float32)
    field = 0.02 * i * j - 0.1 * k**2 + 0.001 * j**3 + 4
    changes = FieldChanges(onto_lattice(field, (4, 4, 4))[None], np.array([[0.0], [2.0]]))
    assert np.allclose(changes.in_head(1, field.shape), 2 * field, atol=1e-3)


def test_each_slice_has_its_own_plane():
    terms = np.array([[1, 0.5, 0], [3, 0, -1]])
    points = np.array([[0, 2, 7], [1, 2, 7], [0.5, 2, 7], [9, 2, 7]]).T
    assert planes_at(terms, 0, points).tolist() == [2, -4, -1, -4]


@pytest.mark.parametrize("turn", [0.0, 0.03, 0.3])
def test_a_turned_grid_is_read_as_its_points_are_one_by_one(turn):
    random = np.random.default_rng(3)
    volume = random.random((37, 11, 6), np.float32)
    move = geometry.rigid(np.array([0.3, -1.6, 0.2, turn, -turn, turn]), np.array([18.0, 5, 3]))
    in_rows = geometry.grid_points(volume.shape, move).transpose(0, 3, 2, 1).reshape(3, -1)
    shuffled = random.permutation(volume.size)
    spline = Spline(volume, 1)
    assert spline.at(in_rows)[shuffled] == pytest.approx(spline.at(in_rows[:, shuffled]), abs=2e-6)
