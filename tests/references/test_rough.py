"""References as scanners really give them. The heads here are not those on which the constants were chosen."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import psfprep
from psfprep.errors import BadData
from psfprep.estimate.psf.rim import find_fat, unfolded_outside
from psfprep.simulate.scanner import head_pose
from tests.helpers import (
    BOLD,
    CORRECTED,
    correct_and_check,
    correct_in_process,
    data,
    duplicate,
    echo_kinds,
    edit,
    one,
    quality,
    record,
    rewrite,
    shift_error,
    times_classic,
)  # fmt: skip

ROUGH = {"phantom": "realistic", "shape": (48, 60, 16), "markers": True, "seed": 40}
PAIR = {"references": ("pepolar",)}
FORWARD, REVERSE = (f"sub-01/fmap/sub-01_dir-{name}_epi" for name in ("forward", "reverse"))
CROSSED = PAIR | {"shape": (44, 44, 12)}


def test_a_gradient_echo_pair_at_7_tesla_is_known_by_its_images(simulations, out):
    bids = simulations(**ROUGH, **PAIR, gradient_echo_pair=True, tesla=7, readout_time=0.025, partial_fourier=0.75)
    correct_in_process(bids, out)
    assert echo_kinds(out) == {"gradient echo"} and times_classic(bids, out / CORRECTED) < 1.5


def test_a_noisy_field_map_with_fat_at_the_scalp(simulations, out):
    bids = simulations(**ROUGH | {"shape": (48, 60, 28)}, reference_snr=15)
    correct_in_process(bids, out)
    assert times_classic(bids, out / CORRECTED) < 1.3


def test_a_spin_echo_pair_is_known_though_its_sidecars_do_not_say(simulate, out):
    bids = simulate(**PAIR)
    for stem in (FORWARD, REVERSE):
        edit(bids / stem, ScanningSequence="EP", EchoTime=None)
    correct_in_process(bids, out)
    assert echo_kinds(out) == {"spin echo"} and shift_error(bids, out) < 0.05


@pytest.mark.parametrize("gain", [lambda x, y: 1 + 0.8 * (x * x + y * y), lambda x, y: 1 + 0.1 * y + 0.1 * x * x])
def test_one_member_may_have_another_shading(simulate, out, gain):
    bids = simulate(**PAIR, shape=(48, 64, 16))
    rewrite(bids / REVERSE, lambda v: v * gain(*np.ix_(*(np.linspace(-1, 1, n) for n in v.shape))[:2]))
    correct_in_process(bids, out)
    assert shift_error(bids, out) < 0.08


def test_a_member_counts_only_where_it_has_data(simulate, out):
    bids = simulate(**PAIR)
    rewrite(bids / REVERSE, lambda v: v * (np.arange(12) < 8))
    correct_in_process(bids, out)
    assert shift_error(bids, out) < 0.12


@pytest.mark.parametrize(("directions", "most"), [(("j-", "i"), 0.08), (("j-", "j", "i", "i-"), 0.05)])
def test_scans_along_two_axes_go_into_one_fit(simulations, out, directions, most):
    bids = simulations(**CROSSED, pair_directions=directions)
    (reference,) = correct_in_process(bids, out).references
    assert len(reference.sources) == len(directions) and shift_error(bids, out) < most


def test_an_opposite_pair_with_one_wrong_axis_is_not_solved_as_perpendicular(simulate, out):
    bids = simulate(**CROSSED, pair_directions=("j-", "j"))
    edit(bids / "sub-01/fmap/sub-01_dir-j_epi", PhaseEncodingDirection="i")
    with pytest.raises(BadData, match="distorted along one axis"):
        correct_in_process(bids, out)


@pytest.mark.parametrize(
    ("keys", "count"),
    [
        ({}, 3),
        ({"ShimSetting": [3]}, 3),
        ({"ShimSetting": [50]}, 2),
        ({"AcquisitionTime": "11:00:00"}, 2),
        ({"EchoTime": 0.12}, 2),
    ],
)
def test_a_further_scan_joins_if_it_shows_the_same_field_and_contrast(simulate, keys, count):
    bids = simulate(**PAIR)
    for stem in (FORWARD, REVERSE, BOLD):
        edit(bids / stem, ShimSetting=[1], AcquisitionTime="10:00:00")
    further = REVERSE.replace("dir-reverse", "dir-reverse_run-2")
    duplicate(bids, REVERSE, further)
    edit(bids / further, **keys)
    assert len(psfprep.plan_dataset(bids).references[0].sources) == count


def test_a_field_map_is_preferred_to_perpendicular_scans(simulations):
    bids = simulations(**CROSSED | {"references": ("pepolar", "phasediff")}, pair_directions=("j-", "i"))
    assert psfprep.plan_dataset(bids).references[0].kind == "fieldmap"


def test_a_field_map_is_found_30_mm_and_10_degrees_away(bids, out):
    move = head_pose((12, -25, 11), (8, -3, 5))
    for path in bids.glob("sub-01/fmap/*.nii.gz"):
        image = nib.load(path)
        nib.Nifti1Image(np.asarray(image.dataobj), move @ image.affine).to_filename(path)
    correct_and_check(bids, out)
    assert shift_error(bids, out) < 0.06 and not quality(out)["Flags"]


def test_each_shots_phase_and_brightness_are_taken_out_of_a_psf_scan(simulations, out):
    bids = simulations(references=("psf",), psf_pattern="reduced", psf_reduction=4, shot_phase=0.8, no_dummy_shots=True)
    correct_in_process(bids, out)
    assert shift_error(bids, out) < 0.1
    assert record(out)["Estimation"]["ShotPhaseRMS"] == pytest.approx(0.8, abs=0.15)


def test_residual_fat_gives_a_psf_scan_no_false_tissue(simulations, out):
    bids = simulations(**ROUGH | {"markers": False}, references=("psf",), psf_pattern="reduced", fat=0.4)
    correct_in_process(bids, out)
    corrected, true = data(out / CORRECTED)[..., 0], data(one(bids / "derivatives", "*true_bold.nii.gz"))
    assert corrected.sum() / data(bids / f"{BOLD}.nii.gz")[..., 0].sum() == pytest.approx(1, abs=0.05)
    tissue = np.percentile(true, 90)
    assert np.mean((corrected > 0.5 * tissue) & (ndimage.maximum_filter(true, 3) < 0.25 * tissue)) < 1e-3


def test_fat_is_told_from_water_that_is_as_far_off_but_continuous():
    shift, image = np.zeros((2, 1, 4, 60))
    shift[..., 30:45], image[..., :45] = -np.arange(15.0), 1
    shift[..., 52:55], image[..., 52:55] = -14, 0.3
    assert np.array_equal(find_fat(shift, image, image > 0, 0.03), image == 0.3)


def test_beyond_the_measured_rim_no_tissue_is_shown_twice():
    s = np.arange(40.0)
    measured = ((s >= 10) & (s < 28))[None, None]
    folding = np.where(s > 27, -2 * (s - 27), 0).astype(np.float32)[None, None]
    result = unfolded_outside(folding, measured)
    assert not result[measured].any() and np.diff(result + s).min() > -1e-4
