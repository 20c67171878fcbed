"""How much of a local error the map of misalignment shows on real heads: `python -m benchmarks.bump DATA`."""

import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.alarms import run_app
from benchmarks.real_alarms import HELD_OUT, TUNED_ON, Trial, write_trial

MILLIMETRES, WIDTH = 4.0, 15.0  # of the bump, and its deviation
RIGHT_FRONTAL = np.array([25, 40, 15])  # mm from the brain's centre, in RAS


def displace(path: Path, place: tuple[int, ...], millimetres: float) -> np.ndarray:
    """Along j, in a Gaussian round the voxel `place`, whose world coordinates it returns."""
    image = nib.load(path)
    sizes, index = image.header.get_zooms()[:3], np.indices(image.shape[:3], float)
    index[1] -= millimetres / sizes[1] * np.exp(-np.sum(((index.T - place) * sizes) ** 2, -1).T / (2 * WIDTH**2))
    moved = ndimage.map_coordinates(image.get_fdata().reshape(*index.shape[1:], -1)[..., 0], index).clip(0)
    nib.Nifti1Image(moved[..., None], image.affine, image.header).to_filename(path)
    return nib.affines.apply_affine(image.affine, place)


def _output(out: Path, name: str) -> nib.Nifti1Image:
    return nib.load(next(out.rglob(f"*acq-sound*{name}.nii.gz")))


def shown(shared: Path, head: str, folder: Path) -> float:
    """The mm by which the bump changes the map at its centre."""
    bids = write_trial(shared, Trial(head), folder)
    for path in bids.rglob("*_bold.*"):
        if "acq-sound" not in path.name:
            path.unlink()
    run_app(bids, folder / "before")
    brain = _output(folder / "before", "brain_mask")
    centre = np.argwhere(brain.get_fdata()).mean(0)
    place = tuple(np.rint(centre + np.linalg.solve(brain.affine[:3, :3], RIGHT_FRONTAL)).astype(int))
    displace(next(bids.rglob("*acq-sound_bold.nii*")), place, MILLIMETRES)
    run_app(bids, folder / "after")
    before, after = (_output(folder / each, "misalignment").get_fdata()[place] for each in ("before", "after"))
    return float(after - before)


if __name__ == "__main__":
    for name in TUNED_ON + HELD_OUT:
        with tempfile.TemporaryDirectory() as scratch:
            print(f"{name}: {shown(Path(sys.argv[1]), name, Path(scratch)):.1f} mm")
