"""Public raw data from Siemens scanners, where it is at hand."""

import shutil
import sys

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from benchmarks.raw import corrected_pair_agreement, ghost_ratio, image_of
from psfprep.errors import BadData
from tests.helpers import SHARED, command, needs_shared, one, read

pytestmark = needs_shared
RAW = SHARED / "data/raw"


@pytest.mark.parametrize("without_blips", [False, True])
@pytest.mark.parametrize("name", ["pulseq_four_coils/epi", "pulseq_ramp_sampled/plus", "pulseq_ramp_sampled/minus"])
def test_the_pulseq_ghosts_are_faint(tmp_path, name, without_blips):
    reference = (RAW / name).with_name("no_blips.dat") if without_blips else None
    assert ghost_ratio(image_of(RAW / f"{name}.dat", tmp_path, ghost_reference=reference)) <= 0.045


def test_the_ramp_sampled_pair_agrees_once_corrected(tmp_path):
    assert corrected_pair_agreement(RAW / "pulseq_ramp_sampled", tmp_path)[1] >= 0.98


def test_siemens_own_epi_needs_no_sequence(tmp_path):
    image = image_of(RAW / "siemens_product_epi/epi.dat", tmp_path)
    keys = read(one(tmp_path, "*_bold.json"))
    assert image.shape == (80, 80) and ghost_ratio(image) < 0.065  # its navigators alone leave 0.086
    assert (keys["EffectiveEchoSpacing"], keys["EchoTime"], keys["RepetitionTime"]) == (0.00056, 0.027, 2)


def in_world(raw, bids, **options):
    """The slice with x to the right and y to the front, and its affine."""
    image_of(raw, bids, **options)
    image = nib.as_closest_canonical(nib.load(one(bids, "*_bold.nii.gz")))
    return image.get_fdata()[:, :, 0, 0], image.affine


@pytest.mark.parametrize("name", ["pulseq_four_coils/epi", "siemens_product_epi/epi"])
def test_the_air_in_a_phantom_lies_on_top(tmp_path, name):
    image = in_world(RAW / f"{name}.dat", tmp_path)[0]
    x, y = np.nonzero(ndimage.binary_opening(image > 0.25 * np.percentile(image, 98)))
    widest = y[(x <= x.min() + 1) | (x >= x.max() - 1)].mean()
    middle = y[np.abs(x - (x.min() + x.max()) / 2) < 0.1 * np.ptp(x)]
    assert middle.max() - widest < 0.95 * (widest - middle.min())  # the water's level cuts off a round bottle


@pytest.mark.parametrize(
    "twix", sorted(set(RAW.glob("*/*.dat")) - set(RAW.glob("*/no_blips.dat"))), ids=lambda p: p.stem
)
def test_twix_and_its_conversion_give_one_image(tmp_path, twix):
    assert command(sys.executable, SHARED / "tools/twix_to_mrd.py", twix, tmp_path / "a.h5").status == 0
    sequence = next(twix.parent.glob(f"{twix.stem}.seq"), None)
    direct, converted = (in_world(raw, tmp_path / raw.suffix[1:], seq=sequence) for raw in (twix, tmp_path / "a.h5"))
    assert np.corrcoef(direct[0].ravel(), converted[0].ravel())[0, 1] > 0.99
    assert np.allclose(direct[1], converted[1], atol=0.01)
    assert len({read(path)["PhaseEncodingDirection"] for path in tmp_path.rglob("*_bold.json")}) == 1


def test_a_twix_file_that_is_cut_off_or_of_another_sequence_is_refused(tmp_path):
    folder = RAW / "pulseq_ramp_sampled"
    with pytest.raises(BadData, match="signatures differ"):
        image_of(folder / "plus.dat", tmp_path, seq=folder / "minus.seq")
    with pytest.raises(BadData, match="no phase encoding"):
        image_of(folder / "no_blips.dat", tmp_path)
    with pytest.raises(BadData, match=r"has no \.seq file"):
        image_of(shutil.copyfile(folder / "plus.dat", tmp_path / "alone.dat"), tmp_path)
    (tmp_path / "cut.dat").write_bytes((RAW / "siemens_product_epi/epi.dat").read_bytes()[:-30000])
    with pytest.raises(BadData, match="cut off"):
        image_of(tmp_path / "cut.dat", tmp_path)
