"""Unwrapping, fits and multi-echo fields, against the simulator and closed forms."""

import nibabel as nib
import numpy as np
import pytest

from psfprep.estimate import fits
from psfprep.estimate.fieldmap import maps, multiecho
from psfprep.numerics.arrays import wrap
from psfprep.numerics.unwrap import unwrap
from psfprep.simulate.objects import Head
from psfprep.simulate.scanner import Grid, Protocol, Scanner, with_noise
from tests.helpers import (
    CORRECTED,
    PHASEDIFF,
    app,
    correct_in_process,
    data,
    difference,
    edit,
    one,
    read,
    record,
    rewrite,
    score,
    times_classic,
)

GRID = Grid.centred((56, 68, 26), (3, 3, 3.5), centre=(0, 0, -5))


def echoes(times, tesla=7.0, offset=0.0):
    scanner, random = Scanner(Head(2), tesla, offset=offset), np.random.default_rng(0)
    images = [scanner.acquire(GRID, Protocol(echo_spacing=0, echo_time=time, proton_density=True)) for time in times]
    return (
        np.moveaxis(with_noise(np.concatenate(images, -1), 50, random), -1, 0),
        scanner.true_field(GRID),
        scanner.true_mask(GRID),
    )


def test_a_7_tesla_phase_difference_unwraps_and_keeps_its_mean():
    (first, second), field, brain = echoes((0.003, 0.0055), offset=60)
    assert np.abs(field[brain]).max() > 2 / 0.0025 / 2
    found = maps.from_phase_difference(np.angle(second * first.conj()), np.abs(first), 0.0025, GRID.affine, maps.Fit())
    error = (found.field - field)[brain]
    assert abs(np.median(error)) < 0.5 and np.percentile(np.abs(error), 99) < 15
    assert np.abs(found.field).max() < 1.5 * np.abs(field[brain]).max()


def test_separate_pieces_get_the_turn_that_continues_their_neighbours():
    phase = np.broadcast_to(np.linspace(-14, 14, 90)[:, None, None], (90, 12, 3))
    mask = np.broadcast_to((np.arange(90) % 18 < 15)[:, None, None], phase.shape)
    assert np.allclose(unwrap(wrap(phase), mask * 1.0, mask, np.ones(3))[mask], phase[mask], atol=1e-4)


def test_a_map_in_hz_that_is_still_wrapped_is_unwrapped():
    (image,), field, brain = echoes((0.003,))
    found = maps.from_map(wrap(field, 434.0), np.abs(image), GRID.affine, maps.Fit())
    assert found.estimation.unwrapped_with_period == pytest.approx(434, abs=1)
    assert np.percentile(np.abs(found.field - field)[brain], 99) < 5
    assert not maps.from_map(field, np.abs(image), GRID.affine, maps.Fit()).estimation.unwrapped_with_period


def test_a_masked_map_is_extended_and_not_pulled_to_zero():
    (image,), field, brain = echoes((0.003,), tesla=3, offset=80)
    brain[:, :22] = False
    found = maps.from_map(field * brain, np.abs(image), GRID.affine, maps.Fit())
    assert np.abs(found.field - field)[20:36, 21, 14:18].max() < 5


@pytest.mark.parametrize("odd_even", [0, 1.2], ids=["monopolar", "bipolar"])
@pytest.mark.parametrize(
    "times", [(0.003, 0.0045, 0.006, 0.0075, 0.009), (0.003, 0.0045, 0.0075)], ids=["even", "uneven"]
)
def test_echo_trains_give_field_t2star_and_goodness(times, odd_even):
    images, field, brain = echoes(times)
    images[1::2] *= np.exp(1j * odd_even * np.linspace(-1.5, 2, GRID.shape[0]))[:, None, None]
    found = multiecho.from_echoes(images, np.array(times), GRID.affine, maps.Fit())
    assert found.estimation.bipolar_phase_removed == bool(odd_even)
    assert np.median(np.abs(found.field - field)[brain]) < 0.7
    assert np.median(found.maps.t2star[brain]) == pytest.approx(0.04, rel=0.1)
    assert np.median(found.maps.goodness[brain]) > 0.99


def test_the_polynomial_reproduces_a_cubic_and_tapers_to_zero():
    x, y, _ = np.meshgrid(*(np.linspace(-1, 1, n) for n in (60, 60, 2)), indexing="ij")
    field, mask = 30 * x**3 - 20 * x * y + 8, np.hypot(x, y) < 0.6
    noisy = field + np.random.default_rng(0).normal(0, 2, field.shape)
    fitted = fits.fit_polynomial(noisy, mask * 1.0, mask, 2, 0.03, restore=False)
    assert np.sqrt(np.mean((fitted - field)[mask] ** 2)) < 0.4
    assert not fitted[np.hypot(x, y) > 0.9].any()
    assert np.allclose(
        fits.fit_polynomial(noisy, mask * 1.0, mask, 2, 0.03, restore=True)[mask], noisy[mask], atol=1e-4
    )


def test_dct_smoothing_fills_uncertain_voxels():
    x, y, _ = np.indices((40, 40, 4))
    field, certain = 2.0 * x + 20 * np.sin(y / 8), np.hypot(x - 20, y - 20) > 4
    assert np.abs(fits.fit_dct(np.where(certain, field, 500), certain, 2) - field)[2:-2, 2:-2].max() < 1.5


@pytest.mark.parametrize("fit", ["polynomial", "dct"])
def test_the_published_fits_correct_a_run_and_write_their_residual(simulations, out, fit):
    bids = simulations(markers=True)
    app(bids, out, "--fieldmap-fit", fit)
    assert times_classic(bids, out / CORRECTED) < 1.8
    assert data(one(out, "*_desc-residual_map.nii.gz")).any()
    assert read(one(out, "*_fieldmap.json"))["Estimation"]["FieldmapFit"] == fit


@pytest.mark.parametrize(("units", "per_hz"), [("rad/s", 2 * np.pi), ("T", 1 / 42.577478e6)])
def test_units_of_a_ready_made_map(simulate, tmp_path, units, per_hz):
    bids = simulate(references=("fieldmap",))
    correct_in_process(bids, tmp_path / "hz")
    rewrite(bids / "sub-01/fmap/sub-01_fieldmap", lambda values: values * per_hz)
    edit(bids / "sub-01/fmap/sub-01_fieldmap", Units=units)
    correct_in_process(bids, tmp_path / "other")
    assert difference(data(tmp_path / "other" / CORRECTED), data(tmp_path / "hz" / CORRECTED)) < 1e-3


@pytest.mark.parametrize(
    "store",
    [
        lambda turns: np.floor((turns + 1) * 2048),
        lambda turns: np.floor(turns * 2048),
        lambda turns: np.round(turns * 1000 * np.pi),
        lambda turns: np.floor(turns * 32768),
        lambda turns: turns * np.pi,
        lambda turns: turns * np.pi % (2 * np.pi),
        lambda turns: turns * 180,
    ],
    ids=["0..4095", "2048", "milliradians", "int16", "radians", "0..2pi", "degrees"],
)
def test_the_vendors_phase_ranges(bids, out, clean, store):
    rewrite(bids / PHASEDIFF, lambda values: store(values / 4096))
    correct_in_process(bids, out)
    assert difference(data(out / CORRECTED), clean) < 3e-3


@pytest.mark.parametrize("scaling", [(1.84, 0), (0.7, -300)])
def test_where_a_scaled_phase_fits_no_unit_its_stored_integers_decide(bids, out, clean, scaling):
    image = nib.load(bids / f"{PHASEDIFF}.nii.gz")
    stored = nib.Nifti1Image(np.minimum(image.get_fdata() // 2 + 2048, 4094).astype(np.int16), image.affine)
    stored.header.set_slope_inter(*scaling)
    stored.to_filename(bids / f"{PHASEDIFF}.nii.gz")
    correct_in_process(bids, out)
    assert difference(data(out / CORRECTED), clean) < 3e-3
    assert any("as stored it runs from 0 to 4094" in text for text in record(out)["Warnings"])


@pytest.mark.parametrize("reference", ["phasediff", "psf"])
def test_a_moved_reference_is_aligned_and_the_move_recorded(simulations, tmp_path, reference):
    bids = simulations(
        shape=(48, 64, 24), references=(reference,), markers=True, reference_motion=5.0, psf_pattern="reduced"
    )
    for how in ("auto", "header"):
        correct_in_process(bids, tmp_path / how, coregister=how)
    found = record(tmp_path / "auto")["Alignment"]
    assert found["Translation"] == pytest.approx(5, abs=0.7) and found["Rotation"] == pytest.approx(5, abs=0.7)
    assert score(bids, tmp_path / "auto" / CORRECTED).error < 0.5 * score(bids, tmp_path / "header" / CORRECTED).error
    assert record(tmp_path / "header")["Alignment"]["Translation"] == 0


def test_the_headers_are_kept_when_nothing_moved(bids, out, clean):
    correct_in_process(bids, out)
    assert record(out)["Alignment"]["Outcome"].startswith("headers kept")
    assert np.array_equal(data(out / CORRECTED), clean)
