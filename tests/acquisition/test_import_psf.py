"""A lab's arrays, in each form, must give the correction that the BIDS form gives."""

import h5py
import nibabel as nib
import numpy as np
import pytest
from scipy import fft, io

from psfprep.cli.tools import main
from psfprep.cli.tools_parser import build_parser
from tests.helpers import (
    BOLD,
    CORRECTED,
    correct_in_process,
    data,
    one,
    read,
    stamps,
    times_classic,
    tools,
    validator_errors,
)


@pytest.fixture
def lab(simulate):
    """A dataset without its PSF scan, the scan's channels (i, j, k, step, coil), and its steps."""
    bids = simulate(references=("psf",), psf_pattern="reduced", psf_reduction=4, coils=4, markers=True)
    for path in (*bids.glob("sub-01/fmap/*"), bids / ".bidsignore"):
        path.unlink()
    return bids, np.load(one(bids, "*.npy")), read(one(bids / "sourcedata", "*.json"))["Steps"]


def run_import(lab, *words):
    bids, _, steps = lab
    return main(
        [
            str(word)
            for word in ("import-psf", *words, "--epi", bids / f"{BOLD}.nii.gz", "--steps", ",".join(map(str, steps)))
        ]
    )


def npy(folder, channels):
    np.save(folder / "a.npy", channels.transpose(4, 3, 1, 0, 2))
    return folder / "a.npy", "--axes", "coil,step,j,i,k"


def matlab(folder, channels):
    io.savemat(folder / "a.mat", {"psf": channels, "mask": np.ones((4, 4))})
    return folder / "a.mat", "--axes", "x,y,z,step,coil", "--variable", "psf"


def matlab_73(folder, channels):
    stored = np.empty(channels.T.shape, [("real", "f8"), ("imag", "f8")])
    stored["real"], stored["imag"] = channels.T.real, channels.T.imag
    with h5py.File(folder / "a.mat", "w", userblock_size=512) as file:
        file["psf"] = stored
    return folder / "a.mat", "--axes", "i,j,k,step,coil"


def kspace(folder, channels):
    np.save(folder / "a.npy", 1e-25 * fft.fftshift(fft.fft2(fft.ifftshift(channels, (0, 1)), axes=(0, 1)), (0, 1)))
    return folder / "a.npy", "--axes", "i,j,k,step,coil", "--kspace"


def conjugate_oversampled_npz(folder, channels):
    wide = np.pad(channels, ((18, 18), *[(0, 0)] * 4))
    np.savez(folder / "a.npz", psf=fft.fftshift(fft.ifft2(fft.ifftshift(wide, (0, 1)), axes=(0, 1)), (0, 1)), te=0.03)
    return folder / "a.npz", "--axes", "i,j,k,step,coil", "--kspace", "--oversampling", 2, "--fourier-sign", 1


def flipped(folder, channels):
    np.save(folder / "a.npy", channels[:, ::-1])
    return folder / "a.npy", "--axes", "i,j,k,step,coil", "--flip", "j", "--center", 23


def nifti_parts(folder, channels):
    for name, values in (("m", np.abs(channels)), ("p", np.angle(channels))):
        nib.Nifti1Image(values, np.eye(4)).to_filename(folder / f"{name}.nii.gz")
    return folder / "m.nii.gz", folder / "p.nii.gz", "--axes", "i,j,k,step,coil", "--parts", "mag-phase"


def file_per_step_without_coils(folder, channels):
    for step in range(channels.shape[3]):
        np.save(folder / f"{step:02d}.npy", channels[..., step, 0])
    return *sorted(folder.glob("*.npy")), "--axes", "i,j,k"


@pytest.mark.parametrize(
    "form",
    [npy, matlab, matlab_73, kspace, conjugate_oversampled_npz, flipped, nifti_parts, file_per_step_without_coils],
)
def test_each_form_corrects_the_run(lab, tmp_path, out, form):
    assert run_import(lab, *form(tmp_path, lab[1])) == 0
    # shift(s) also needs the phase along y to have survived the coils
    for correct, method in ((correct_in_process, "auto"), (correct_in_process, "shift")):
        correct(lab[0], out, method=method)
        assert times_classic(lab[0], out / CORRECTED) < 1.4


def test_the_result_is_valid_bids_and_nothing_is_overwritten_unasked(lab, tmp_path, capsys):
    bids, words = lab[0], npy(tmp_path, lab[1])
    (bids / ".bidsignore").write_text("notes.txt")
    assert run_import(lab, *words) == 0
    assert (bids / ".bidsignore").read_text().split() == ["notes.txt", "*_psf.*"] and validator_errors(bids) == []
    before = stamps(bids)
    assert run_import(lab, *words) == 73 and "--overwrite" in capsys.readouterr().err and stamps(bids) == before
    assert run_import(lab, *words, "--overwrite") == run_import(lab, *words, "--acq", "again") == 0
    assert data(bids / "sub-01/fmap/sub-01_acq-again_part-mag_psf.nii.gz").shape == lab[1].shape[:4]


@pytest.mark.parametrize(
    ("change", "axes", "words"),
    [
        (lambda c: c, "j,i,k,step,coil", "does not fit"),
        (lambda c: c, "i,j,k,step", "names 4 axes"),
        (np.abs, "i,j,k,step,coil", "not complex"),
        (lambda c: c[:, ::-1], "i,j,k,step,coil", "--flip j"),
        (lambda c: c[..., :5, :], "i,j,k,step,coil", "--steps"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(lab, tmp_path, capsys, change, axes, words):
    np.save(tmp_path / "a.npy", change(lab[1]))
    assert run_import(lab, tmp_path / "a.npy", "--axes", axes) == 65
    message = capsys.readouterr().err
    assert words in message and "a.npy" in message and not list(lab[0].glob("sub-01/fmap/*"))


@pytest.mark.parametrize("flips", [(), ("--flip", "ij")])
def test_conjugate_kspace_is_told_its_sign_and_not_flips_that_lie_a_voxel_off(lab, tmp_path, capsys, flips):
    assert run_import(lab, *conjugate_oversampled_npz(tmp_path, lab[1])[:-2], *flips) == 65
    assert capsys.readouterr().err.endswith(f"Give --fourier-sign 1{', and leave out --flip' * bool(flips)}.\n")


@pytest.mark.parametrize(
    ("words", "steps"),
    [(["-2:1"], [-2, -1, 0, 1]), (["[-4.0, 0.0, 4e0]"], [-4, 0, 4]), (["-8:4:0", "1:-1"], [-8, -4, 0, 1, 0, -1])],
)
def test_steps_may_be_ranges_and_whole_floats(words, steps):
    given = build_parser().parse_args(["import-psf", "a.npy", "--epi", "b", "--axes", "i", "--steps", *words])
    assert list(given.steps) == steps
    with pytest.raises(SystemExit):
        build_parser().parse_args(["import-psf", "a.npy", "--epi", "b", "--axes", "i", "--steps", "0.5"])


def test_a_damaged_file_is_refused(lab, tmp_path):
    (tmp_path / "a.mat").write_bytes(b"MATLAB 5.0")
    assert "a.mat" in tools(
        "import-psf", tmp_path / "a.mat", "--epi", lab[0] / f"{BOLD}.nii.gz", "--axes", "i,j,k,step", status=65
    )
