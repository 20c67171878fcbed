"""The rows that topup's users write besides true readout times."""

import nibabel as nib
import numpy as np
import pytest

from benchmarks.markers import share_left
from psfprep.errors import BadData
from psfprep.loose.fsl import Row, read_acqparams
from tests.helpers import data, edit, one, tools, truth

STUDY = {"references": ("pepolar",), "spin_echo": True, "volumes": 1}


def corrected(bids, folder, second, rows, index="1", status=0, **keys):
    """Runs `correct` on the first scan of the pair, with the volume `second` as the other. Returns what it says."""
    first = nib.load(one(bids, "*forward_epi.nii.gz"))
    first.to_filename(folder / "data.nii.gz")
    if keys:
        edit(folder / "data", **keys)
    nib.Nifti1Image(np.stack([first.get_fdata(), second], -1), first.affine).to_filename(folder / "b0s.nii.gz")
    (folder / "rows").write_text(rows)
    (folder / "index").write_text(index)
    files = "--pepolar", folder / "b0s.nii.gz", "--acqparams", folder / "rows", "--index", folder / "index"
    return " ".join(tools("correct", folder / "data.nii.gz", "-o", folder / "out", *files, status=status).split())


def left(bids, folder):
    field = truth(bids, "fieldmap")
    true = -0.04 * field * field.shape[1] / (field.shape[1] - 1)
    return share_left(data(one(folder / "out", "data_desc-bold_shiftmap.nii.gz")), true, truth(bids, "mask") > 0)


@pytest.mark.parametrize("rows", ["0 -1 0 0.04\n0 -1 0 0", "0 -1 0 0.04\n0 1 0 0.000001", "0 -1 0 1\n0 1 0 0"])
def test_an_undistorted_image_is_the_other_of_a_pair_with_either_sign(simulations, tmp_path, rows):
    bids = simulations(**STUDY)
    corrected(bids, tmp_path, truth(bids, "bold"), rows)
    assert left(bids, tmp_path) < 0.35


@pytest.mark.parametrize("keys", [{}, {"TotalReadoutTime": 0.04}], ids=["no time is known", "the run's JSON has it"])
def test_a_made_up_time_corrects_the_run_and_gives_hertz_only_if_the_true_one_is_known(simulations, tmp_path, keys):
    bids = simulations(**STUDY)
    text = corrected(bids, tmp_path, data(one(bids, "*reverse_epi.nii.gz")), "0 -1 0 1\n0 1 0 1\n", **keys)
    assert left(bids, tmp_path) < 0.2
    assert bool(list(tmp_path.glob("out/*fieldmap.nii.gz"))) == bool(keys) != ("no field in Hz" in text)


def test_a_run_cannot_be_the_undistorted_image(simulations, tmp_path):
    bids = simulations(**STUDY)
    assert "undistorted" in corrected(bids, tmp_path, truth(bids, "bold"), "0 -1 0 0.04\n0 1 0 0", "2", status=65)


@pytest.mark.parametrize("rows", ["0 1 0 0\n0 -1 0 0", "0 1 0 40\n0 -1 0 50", "0 1 0 -1\n0 -1 0 -1"])
def test_times_that_neither_cancel_nor_can_be_true_are_refused(tmp_path, rows):
    (tmp_path / "rows").write_text(rows)
    with pytest.raises(BadData, match="readout time in row 1"):
        read_acqparams(tmp_path / "rows")


def test_an_undistorted_row_pairs_with_the_first_distorted_one(tmp_path):
    (tmp_path / "rows").write_text("0 1 0 0\n1 0 0 0.05")
    assert read_acqparams(tmp_path / "rows") == [Row(0, -1, 0), Row(0, 1, 0.05)]
