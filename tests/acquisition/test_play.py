"""The rehearsal: a written sequence on a digital head, reconstructed and corrected."""

import ismrmrd
import nibabel as nib
import numpy as np
import pytest

from benchmarks.rehearsal import PLACES, rehearsed
from psfprep.acquisition.rehearsal import rehearse
from psfprep.acquisition.requests import Rehearsal
from psfprep.errors import BadData, CannotWrite, UsageError
from tests.helpers import data, one
from tests.spins import bring_in


def play(sequence, output, **options):
    return rehearse(Rehearsal(seq=sequence, output=output, **options), lambda *_: None)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.slow
def test_the_corrected_run_lies_within_a_quarter_voxel_of_the_head(written, tmp_path, place):
    found = rehearsed(written(slices=5, thickness=4.0, gap=2.0), tmp_path, coils=4, **PLACES[place])
    assert found.displacement < 0.25 and found.field_error < 0.25 and found.verdict != "flagged"
    assert found.likeness > 0.9 and found.marker_is_left in (True, None)


def test_fourfold_acceleration_is_undone(written, tmp_path):
    found = rehearsed(written(slices=3, acceleration=4, matrix=62, partial_fourier=0.875), tmp_path, snr=200)
    assert found.displacement < 0.25 and found.field_error < 0.25 and found.likeness > 0.9


def test_the_ismrmrd_library_reads_the_file_and_its_samples_follow_the_standard(written, tmp_path):
    raw = play(written(noise_scan=True, navigators=0, ramp_sampling=False) / "epi.seq", tmp_path / "a.h5", coils=1)[-1]
    with ismrmrd.Dataset(str(raw), create_if_needed=False) as dataset:
        header = ismrmrd.xsd.CreateFromDocument(dataset.read_xml_header())
        readouts = [dataset.read_acquisition(number) for number in range(dataset.number_of_acquisitions())]
    lines = [each for each in readouts if not each.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)]
    assert header.encoding[0].reconSpace.matrixSize.y == len(lines) == len(readouts) - 32 == 48
    kspace = [each.data[0, :: -1 if each.is_flag_set(ismrmrd.ACQ_IS_REVERSE) else 1] for each in lines]
    samples = len(kspace[0])
    image = np.abs(np.fft.fftshift(np.fft.ifft2(kspace))).T[samples // 2 - 24 : samples // 2 + 24]
    truth = nib.load(tmp_path / "a_true-image.nii.gz")
    assert np.allclose(truth.affine[:3, 0] / (224 / 48), np.multiply(lines[0].read_dir, (-1, -1, 1)))
    shaded = truth.get_fdata()[..., 0]
    fits = [np.corrcoef(image.ravel(), each.ravel())[0, 1] for each in (shaded, shaded[::-1], shaded[:, ::-1])]
    assert np.argmax(fits) == 0


def test_a_played_file_knows_its_sequence_and_replaces_nothing(written, tmp_path):
    sequence = written() / "epi.seq"
    raw = play(sequence, tmp_path / "a.h5", coils=2)[-1]
    with pytest.raises(BadData, match="signatures differ"):
        bring_in(raw, tmp_path / "bids", seq=written(direction="j-") / "epi.seq")
    with pytest.raises(CannotWrite, match="--overwrite"):
        play(sequence, raw)
    for name in ("first", "again"):
        bring_in(play(sequence, raw, coils=2, overwrite=True)[-1], tmp_path / name, seq=sequence)
    assert np.array_equal(*(data(one(tmp_path / name, "*bold.nii.gz")) for name in ("first", "again")))


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("a.nii", {}, "no name for ISMRMRD"),
        ("a.h5", {"table": 20.0}, "moved table"),
        ("a.h5", {"coils": 0}, "--coils 0"),
        ("a.h5", {"rotation": (0, np.nan, 0)}, "--rotation nan"),
    ],
)
def test_impossible_options_are_refused(written, tmp_path, name, options, cause):
    with pytest.raises(UsageError, match=cause):
        play(written() / "epi.seq", tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
