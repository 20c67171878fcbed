"""The public array functions on arrays of any type, layout and size: a right result or a clear error, never a crash."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import psfprep
from psfprep import PsfprepError, Readout

REAL = ["f2", "f4", ">f4", "f8", "longdouble", "i2", ">i4", "u1", "u8", "?"]
COMPLEX = ["c8", ">c8", "c16"]
SPACING = 0.001
HOSTILE = [np.nan, np.inf, -np.inf, 1e300, -1e300, 3e38, 1e20, 1e-44]
AFFINES = [np.diag([3.0, 3, 3, 1]), np.diag([-0.2, 0.2, 1, 1]), np.diag([2.0, 2, 4, 1])[:, [2, 0, 1, 3]]]


def unaligned(values):
    return np.frombuffer(b"." + values.tobytes(), values.dtype, offset=1).reshape(values.shape)


LAYOUTS = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "backwards": lambda values: np.flip(np.flip(values).copy()),
    "strided": lambda values: values.repeat(2, 1)[:, ::2],
    "read-only and unaligned": unaligned,
    "masked nowhere": np.ma.masked_array,
    "nested lists": np.ndarray.tolist,
}
layouts = st.sampled_from(list(LAYOUTS.values()))


@st.composite
def grids(draw, most=5):
    """A shape, whose other axes may have a single voxel, and its readout."""
    direction = draw(st.sampled_from(["i", "i-", "j", "j-", "k", "k-"]))
    shape = [draw(st.integers(1, most)) for _ in range(2)]
    lines = draw(st.integers(8, 21))
    shape.insert("ijk".index(direction[0]), lines)
    return tuple(shape), Readout.from_direction(direction, lines, SPACING)


@st.composite
def spoilt(draw, values):
    """With hostile values in some voxels or in all, which a mask may hide."""
    values = np.array(values, np.result_type(values, float))
    where = np.random.default_rng(draw(st.integers(0, 99))).random(values.shape) < draw(st.sampled_from([0.02, 0.5, 1]))
    values[where] = draw(st.sampled_from([*HOSTILE, 0.0]))
    return np.ma.masked_array(values, where) if draw(st.booleans()) else values


def result_or_error(function, *arguments):
    try:
        return function(*arguments)
    except PsfprepError as error:
        assert error.cause and error.remedy and error.status in (2, 65)
        return None


@given(st.data(), grids(), st.sampled_from(REAL + COMPLEX), layouts, layouts, st.integers(-30, 30))
def test_unwarp_undoes_a_whole_shift_in_any_type_and_layout(data, grid, dtype, of_data, of_field, voxels):
    shape, readout = grid
    volumes = data.draw(st.sampled_from([(), (1,), (3,)]))
    image = data.draw(arrays("i2", (*shape, *volumes), elements=st.integers(0, 100))).astype(dtype)
    image = (image * 1j).astype(dtype) if dtype in COMPLEX else image
    field = np.full(shape, voxels / (readout.polarity * SPACING * readout.lines))
    found = psfprep.unwarp(of_data(np.roll(image, voxels, readout.axis)), of_field(field), readout)
    assert type(found) is np.ndarray and found.dtype == ("c8" if dtype in COMPLEX else "f4")
    assert found.shape == image.shape and np.allclose(found, image, atol=0.1)


@given(st.data(), grids())
def test_unwarp_takes_hidden_and_non_finite_data_for_no_signal(data, grid):
    shape, readout = grid
    image = data.draw(spoilt(np.ones(shape)))
    plain = np.nan_to_num(np.ma.filled(image, 0), posinf=0, neginf=0)
    found = result_or_error(psfprep.unwarp, image, np.zeros(shape), readout)
    assert (found is None) == (np.abs(plain).max() > 1e30)
    assert found is None or np.allclose(found, plain, atol=1e-3 * np.abs(plain).max() + 1e-30)


@given(st.data(), grids())
def test_unwarp_refuses_a_field_with_gaps_or_absurd_values(data, grid):
    shape, readout = grid
    field = data.draw(spoilt(np.zeros(shape)))
    is_sound = not np.ma.is_masked(field) and np.abs(np.ma.getdata(field)).max() < 1
    found = result_or_error(psfprep.unwarp, np.ones(shape), field, readout)
    assert np.allclose(found, 1) if is_sound else found is None


def check_estimate(found, shape):
    if found is not None:
        assert found.field.shape == found.mask.shape == found.magnitude.shape == shape
        assert found.field.dtype == "f4" and np.isfinite(found.field).all() and np.isfinite(found.magnitude).all()


def bump(shape, readout, centre=0.0):
    """An object that is smooth along phase encoding, `centre` voxels off the middle."""
    offset = np.indices(shape)[readout.axis] - readout.lines // 2 - centre
    return 100 * np.exp(-((offset / (0.22 * readout.lines)) ** 4))


@settings(max_examples=40)
@given(st.data(), grids(), st.sampled_from(REAL[:6]), layouts, st.sampled_from(AFFINES), st.floats(-3, 3))
def test_a_phase_difference_gives_its_field_or_an_error(data, grid, dtype, layout, affine, radians):
    shape = grid[0]
    phase, magnitude, times = np.full(shape, radians), np.full(shape, 90).astype(dtype), (0.004, 0.0065)
    found = result_or_error(psfprep.field_from_phasediff, layout(phase), layout(magnitude), times, affine)
    assert np.allclose(found.field, radians / (2 * np.pi * 0.0025), atol=0.1) if found else phase.size < 10
    for pair in ((data.draw(spoilt(phase)), magnitude), (phase, data.draw(spoilt(magnitude)))):
        check_estimate(result_or_error(psfprep.field_from_phasediff, *pair, times, affine), shape)


@settings(max_examples=10)
@given(st.data(), grids(), st.sampled_from(REAL[:6]), layouts, st.sampled_from(AFFINES))
def test_a_pair_gives_its_field_or_an_error(data, grid, dtype, layout, affine):
    shape, readout = grid
    readouts = readout, replace(readout, polarity=-readout.polarity)
    first, second = (bump(shape, readout, each.polarity).astype(dtype) for each in readouts)
    if found := result_or_error(psfprep.field_from_pair, [layout(first), layout(second)], readouts, affine):
        assert np.median(found.field[found.mask]) * SPACING * readout.lines == pytest.approx(1, abs=0.15)
    assert found or min(shape) < 3
    hostile = [data.draw(spoilt(first)), second][:: data.draw(st.sampled_from([1, -1]))]
    check_estimate(result_or_error(psfprep.field_from_pair, hostile, readouts, affine), shape)


@settings(max_examples=25)
@given(st.data(), grids(), st.sampled_from(COMPLEX), layouts, st.sampled_from(AFFINES), st.sampled_from([1, -1]))
def test_a_psf_scan_gives_its_field_or_an_error(data, grid, dtype, layout, affine, sign):
    shape, readout = grid
    lines, centre = readout.lines, readout.lines // 2
    steps = data.draw(st.permutations(range(-centre, lines - centre)))
    source = np.indices(shape)[readout.axis] - 0.4
    scan = bump(shape, readout)[..., None] * np.exp(
        sign * 2j * np.pi * np.multiply.outer(source - centre, steps) / lines
    )
    found = psfprep.field_from_psf(layout(scan.astype(dtype)), steps, centre, readout, affine)
    assert np.median(found.field[found.mask]) * readout.voxels_per_hz == pytest.approx(0.4, abs=0.05)
    check_estimate(
        result_or_error(psfprep.field_from_psf, data.draw(spoilt(scan)), steps, centre, readout, affine), shape
    )


VOLUME, READOUT, AFFINE = np.ones((4, 12, 3)), Readout.from_direction("j", 12, SPACING), AFFINES[0]
OPPOSITE = [READOUT, replace(READOUT, polarity=-1)]


@pytest.mark.parametrize(
    ("function", "arguments", "words"),
    [
        (psfprep.unwarp, (VOLUME.astype(str), VOLUME, READOUT), "numbers"),
        (psfprep.unwarp, (VOLUME, 1j * VOLUME, READOUT), "real numbers"),
        (psfprep.unwarp, (VOLUME[:0], VOLUME[:0], READOUT), "shape"),
        (psfprep.unwarp, ([[1, 2], [3]], VOLUME, READOUT), "unequal length"),
        (psfprep.unwarp, (VOLUME, VOLUME, "j"), "from_direction"),
        (psfprep.unwarp, (VOLUME, VOLUME, replace(READOUT, polarity=0)), "from_direction"),
        (psfprep.field_from_pair, ([VOLUME], [READOUT], AFFINE), "from 2 to 6"),
        (psfprep.field_from_pair, ([VOLUME] * 2, [READOUT] * 2, AFFINE), "one direction"),
        (psfprep.field_from_pair, ([VOLUME] * 2, OPPOSITE, np.zeros((4, 4))), "affine"),
        (psfprep.field_from_pair, ([VOLUME] * 2, OPPOSITE, AFFINE), "same shape"),
        (psfprep.field_from_phasediff, (4000 * VOLUME, VOLUME, (0.004, 0.006), AFFINE), "radians"),
        (psfprep.field_from_phasediff, (VOLUME, VOLUME, (4.92, 7.38), AFFINE), "seconds"),
        (psfprep.field_from_phasediff, (VOLUME, VOLUME, (0.006, 0.004), AFFINE), "earlier first"),
        (psfprep.field_from_psf, (VOLUME[..., None], [0], 6, READOUT, AFFINE), "complex"),
        (psfprep.field_from_psf, (1j * VOLUME[..., None].repeat(2, -1), [0, 0.5], 6, READOUT, AFFINE), "integers"),
        (psfprep.field_from_psf, (1j * VOLUME[..., None].repeat(2, -1), [0, 1], None, READOUT, AFFINE), "indices"),
    ],
)
def test_arguments_that_cannot_be_meant_are_refused_with_the_remedy(function, arguments, words):
    with pytest.raises(PsfprepError, match=words):
        function(*arguments)


def test_a_series_of_no_volumes_stays_one():
    assert psfprep.unwarp(np.ones((*VOLUME.shape, 0)), VOLUME, READOUT).shape == (*VOLUME.shape, 0)
