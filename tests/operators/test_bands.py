"""The compiled loops of banded operators, against plain matrices."""

import json
from dataclasses import replace

import numpy as np
import pytest

from psfprep.files.atomic import transaction
from psfprep.files.formats.operator import load_recipe, save_recipe
from psfprep.methods import recipe_types
from psfprep.numerics.arrays import columns
from psfprep.operators.block_sums import BLOCK, Blocks
from psfprep.operators.deconvolution import skyline
from psfprep.operators.sparse import SparseOperator
from psfprep.runtime.compiled import compiled
from psfprep.runtime.lanes import WIDE
from tests.helpers import difference
from tests.methods.test_deconvolution import experiment


def random_operator(shape, axis, one_each, random):
    column_shape = columns(np.empty(shape), axis).shape
    counts = np.ones(np.prod(shape), int) if one_each else random.integers(0, 3, np.prod(shape))
    first = np.zeros(0) if one_each else np.cumsum([0, *counts])
    tables = first, random.integers(0, shape[axis], counts.sum()), random.integers(0, 9, counts.sum())
    tables += random.normal(size=(9, BLOCK)), random.normal(size=column_shape)
    return SparseOperator(axis, Blocks(*map(np.ndarray.astype, tables, ("u4", "u2", "u4", "f4", "f4")))), counts


@pytest.mark.parametrize("one_each", [True, False])
@pytest.mark.parametrize(("shape", "axis"), [((5, 19, 3), 1), ((3, 1, 4), 0), ((1, 2, 8), 2), ((4, 1, 2), 1)])
def test_block_sums_wrap_round_columns_of_any_length(shape, axis, one_each):
    random = np.random.default_rng(0)
    operator, counts = random_operator(shape, axis, one_each, random)
    series = random.normal(size=(*shape, 2))
    lines, blocks = shape[axis], operator.blocks
    source = columns(series, axis).reshape(2, -1, lines)
    expected = np.zeros((2, counts.size))
    for voxel, start, row in zip(np.repeat(range(counts.size), counts), blocks.starts, blocks.rows, strict=True):
        taps = source[:, voxel // lines, (start + np.arange(BLOCK)) % lines]
        expected[:, voxel] += blocks.gains.flat[voxel] * taps @ blocks.weights[row]
    assert difference(columns(operator.apply(series), axis).reshape(2, -1), expected) < 1e-6


def test_block_sums_refuse_arrays_that_they_would_overrun():
    operator, _ = random_operator((5, 19, 3), 1, True, np.random.default_rng(0))
    volume = np.zeros((3, 5, 20), np.float32)
    with pytest.raises(ValueError, match="do not fit"):
        operator.blocks.apply(volume, volume)


@pytest.mark.parametrize("table", ["first", "starts", "rows"])
def test_block_sums_refuse_an_index_beyond_what_it_points_into(table):
    blocks = random_operator((5, 19, 3), 1, False, np.random.default_rng(0))[0].blocks
    with pytest.raises(ValueError, match="out of range"):
        replace(blocks, **{table: getattr(blocks, table) + 1})


@compiled(column="float32[m]", data=f"float32[n, 2, {WIDE}]", out=f"out float32[n, 2, {WIDE}]")
def solve(column, data, out):
    skyline.solve(column, data, out)


@pytest.mark.parametrize(("lines", "widest"), [(64, 9), (70, 40), (65, 65)])
def test_a_factored_band_solves_the_ridge_problem_though_it_folds_and_wraps(lines, widest):
    random = np.random.default_rng(lines)
    starts = ((np.arange(lines) + 12 * np.sin(np.arange(lines) / 5)).astype(int) % lines).astype(np.int32)
    widths = random.integers(1, widest + 1, lines).astype(np.int32)
    images = random.normal(size=(2, lines, lines)).astype(np.float32)
    matrix = np.zeros((lines, lines), complex)
    for s, (start, width) in enumerate(zip(starts, widths, strict=True)):
        matrix[(start + np.arange(width)) % lines, s] = images[0, s, :width] + 1j * images[1, s, :width]
    penalty = 0.7 * np.eye(lines) - 0.3 * (np.roll(np.eye(lines), 1, 0) + np.roll(np.eye(lines), -1, 0))
    data = random.normal(size=(lines, 2, WIDE)).astype(np.float32)
    out = np.zeros_like(data)
    after_another = (np.stack([each[::-1], each]) for each in (starts, widths, images))
    solve(skyline.factored(*after_another, 0.7, -0.3)[1], data, out)
    expected = np.linalg.solve(matrix.conj().T @ matrix + penalty, matrix.conj().T @ (data[:, 0] + 1j * data[:, 1]))
    assert difference(out[:, 0] + 1j * out[:, 1], expected) < 1e-4


@pytest.mark.parametrize("phase", [False, True])
@pytest.mark.parametrize("kind", [{}, {"spin_echo": True}], ids=str)
def test_deconvolving_by_the_band_is_as_true_as_by_full_matrices(kind, phase):
    lab = experiment(**kind)
    recipe = lab.recipe("deconvolve", phase=phase)
    run = lab.run if phase else np.abs(lab.run)
    results = (each.operator().apply(run) for each in (recipe, replace(recipe, full=None)))
    band, full = (lab.score(np.abs(each) if phase else each) for each in results)
    assert recipe.full.any(1).mean() < 0.5
    assert band.nrmse < 1.05 * full.nrmse and band.error < 1.05 * full.error and band.detail > 0.98 * full.detail


@pytest.mark.parametrize("kind", [{"centre_out": True}, {"partial_fourier": 0.75}], ids=str)
def test_a_psf_with_long_tails_has_no_band(kind):
    assert experiment(**kind).recipe("deconvolve", phase=True).full is None


@pytest.mark.parametrize("banded", [True, False])
def test_a_saved_band_comes_back_and_has_a_version_that_the_first_release_refuses(tmp_path, banded):
    lab = experiment(spin_echo=True)
    recipe = lab.recipe("deconvolve", phase=True)
    recipe = recipe if banded else replace(recipe, full=None)
    path = tmp_path / "operator.npz"
    with transaction(path) as files:
        save_recipe(files, path, recipe)
    assert json.loads(str(np.load(path)["description"]))["version"] == 8
    assert (
        difference(load_recipe(path, recipe_types()).operator().apply(lab.run), recipe.operator().apply(lab.run)) < 1e-5
    )
