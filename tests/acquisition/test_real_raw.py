"""Public raw data from Siemens scanners, where it is at hand."""

import shutil

import pytest

from benchmarks.raw import corrected_pair_agreement, ghost_ratio, image_of
from psfprep.errors import BadData
from tests.helpers import SHARED, needs_shared, one, read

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
