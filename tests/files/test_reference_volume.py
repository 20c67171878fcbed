"""A run's reference volume is a sound one, made from several; and input that cannot be a magnitude."""

import nibabel as nib
import numpy as np
import pytest

from psfprep.errors import BadData
from tests.helpers import BOLD, CORRECTED, correct_in_process, data, difference, one, record, rewrite, truth

STILL = {"volumes": 6, "snr": 20.0}


def spoil_first(bids, change):
    rewrite(bids / BOLD, lambda values: np.concatenate([change(values[..., 0])[..., None], values[..., 1:]], -1))


def jerked(volume):
    """Every second slice was acquired two voxels away."""
    return np.where(np.arange(volume.shape[2]) % 2, np.roll(volume, 2, 0), volume)


def slid(volumes):
    """The head has left the slab by two slices, which makes the volumes darker."""
    return np.pad(volumes, [(0, 0), (0, 0), (2, 0), (0, 0)])[:, :, :-2]


def with_dropout(volume):
    return volume * np.where(np.arange(volume.shape[2]) == 5, 0.2, 1)


def test_it_is_less_noisy_than_any_volume_of_a_still_run(simulations, out):
    bids = simulations(**STILL)
    correct_in_process(bids, out)
    assert record(out)["Volumes"]["Averaged"] == list(range(6))
    assert difference(data(one(out, "*_boldref.nii.gz")), data(out / CORRECTED).mean(-1)) < 1e-3


@pytest.mark.parametrize("change", [jerked, with_dropout])
def test_a_spoilt_first_volume_has_no_part_in_it(simulate, out, change):
    bids = simulate(**STILL)
    spoil_first(bids, change)
    correct_in_process(bids, out)
    brain, sound = truth(bids, "mask") > 0, data(out / CORRECTED)[..., 1:].mean(-1)
    assert record(out)["Volumes"]["Example"] == 1 and 0 not in record(out)["Volumes"]["Averaged"]
    assert difference(data(one(out, "*_boldref.nii.gz"))[brain], sound[brain]) < 0.03


def test_a_volume_before_the_steady_state_is_sound_but_is_not_mixed_with_the_others(simulate, out):
    bids = simulate(**STILL)
    spoil_first(bids, lambda volume: 1.3 * volume)
    correct_in_process(bids, out)
    assert record(out)["Volumes"]["Averaged"] == [0]


def test_a_head_is_not_called_striped_beside_smooth_images_of_something_else(bids, out):
    rewrite(bids / BOLD, lambda values: np.stack([values[..., 0], *(100 + 20 * np.indices(values.shape[:3]))], -1))
    correct_in_process(bids, out)
    assert record(out)["Volumes"]["Averaged"] == [0]


def test_volumes_in_another_pose_neither_blur_it_nor_replace_it(simulate, out):
    bids = simulate(**STILL)
    rewrite(bids / BOLD, lambda values: np.concatenate([values[..., :3], slid(values[..., 3:])], -1))
    correct_in_process(bids, out)
    assert record(out)["Volumes"]["Averaged"] == [0, 1, 2]


def test_unsigned_integers_that_were_stored_as_signed_ones_are_refused(bids, out):
    image = nib.load(bids / f"{BOLD}.nii.gz")
    values = image.get_fdata()
    unsigned = (values * 2**15 / np.percentile(values, 99)).astype(np.uint16)
    nib.Nifti1Image(unsigned.view(np.int16), image.affine).to_filename(bids / f"{BOLD}.nii.gz")
    with pytest.raises(BadData, match="unsigned integers are stored as signed ones"):
        correct_in_process(bids, out)


def test_the_small_negative_values_that_denoising_leaves_are_accepted(bids, out):
    rewrite(bids / BOLD, lambda values: values - np.percentile(values, 20))
    correct_in_process(bids, out)
    assert data(out / CORRECTED).min() < 0 and not record(out)["Warnings"]


def test_a_run_of_noise_is_named_as_the_cause_and_not_its_field_map(bids, out):
    rewrite(bids / BOLD, lambda values: np.random.default_rng(0).rayleigh(10, values.shape))
    correct_in_process(bids, out, coregister="header")
    (warning,) = record(out)["Warnings"]
    assert "rest_bold.nii.gz" in warning and "magnitude" not in warning
