"""Eddy currents on a real head, each polarity corrected with only the other's b = 0: REFERENCE_FOLDER [FA.png]."""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from PIL import Image
from scipy import ndimage

from benchmarks.measure import BIN
from psfprep.numerics.arrays import Array

DATASET = "data/real/siemens_fmap_pepolar"
HEAD = 0.2  # of the 98th percentile of b = 0
RIM = 3  # voxels
SLICES = (12, 22, 30)


class Figures(NamedTuple):
    correlation: float  # of AP and PA in the head, the mean over the weighted volumes
    tensor_residual: float  # RMS, as a share of the mean weighted signal
    rim: float  # mean fractional anisotropy in the head's outermost voxels
    picture: Array


def _corrected(source: Path, own: str, other: str, folder: Path, dynamic: str) -> Path:
    subject = folder / "bids/sub-01"
    for name in ("dwi", "fmap"):
        (subject / name).mkdir(parents=True)
    shutil.copy(source / "dataset_description.json", subject.parent)
    for path in source.glob(f"sub-01/dwi/*dir-{own}*"):
        shutil.copyfile(path, subject / "dwi" / path.name)
    reverse = source / f"sub-01/dwi/sub-01_dir-{other}_dwi"
    nib.load(f"{reverse}.nii.gz").slicer[..., 0].to_filename(subject / f"fmap/sub-01_dir-{other}_epi.nii.gz")
    shutil.copyfile(f"{reverse}.json", subject / f"fmap/sub-01_dir-{other}_epi.json")
    (folder / "keys.json").write_text(json.dumps({"*_dwi": {"B0FieldSource": "pepolar"}}))
    options = "--motion", "realign", "--dynamic", dynamic, "--metadata", folder / "keys.json", "--skip-bids-validation"
    subprocess.run(
        [BIN / "psfprep", subject.parent, folder / "out", "participant", *options], check=True, capture_output=True
    )
    return folder / f"out/sub-01/dwi/sub-01_dir-{own}_desc-preproc_dwi"


def _tensor(series: Array, stem: Path) -> tuple[Array, Array]:
    """The fitted signal, and the fractional anisotropy."""
    values, (x, y, z) = np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec")
    design = np.column_stack(
        [np.ones_like(x), *(-values * np.array([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z]))]
    )
    terms = np.log(np.maximum(series, 1)) @ np.linalg.pinv(design).T
    axes = np.linalg.eigvalsh(terms[..., [[1, 4, 5], [4, 2, 6], [5, 6, 3]]])
    return np.exp(terms @ design.T), np.sqrt(1.5 * axes.var(-1) / (np.mean(axes**2, -1) + 1e-20))


def diffusion_figures(reference: Path, folder: Path, dynamic: str) -> Figures:
    stems = [_corrected(reference / DATASET, a, b, folder / a, dynamic) for a, b in (("AP", "PA"), ("PA", "AP"))]
    first, second = (nib.load(f"{stem}.nii.gz").get_fdata() for stem in stems)
    b0 = first[..., 0] + second[..., 0]
    head = ndimage.binary_fill_holes(b0 > HEAD * np.percentile(b0, 98))
    pairs = zip(first[head].T[1:], second[head].T[1:], strict=True)
    fitted, anisotropy = _tensor(first, stems[0])
    return Figures(
        float(np.mean([np.corrcoef(a, b)[0, 1] for a, b in pairs])),
        float(np.sqrt(np.mean((fitted - first)[head][:, 1:] ** 2)) / first[head][:, 1:].mean()),
        float(anisotropy[head & ~ndimage.binary_erosion(head, iterations=RIM, border_value=1)].mean()),
        np.hstack([np.rot90((anisotropy * head)[..., number]) for number in SLICES]),
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        found = {how: diffusion_figures(Path(sys.argv[1]), Path(scratch, how), how) for how in ("none", "eddy")}
    for how, figures in found.items():
        print(
            f"--dynamic {how}: correlation {figures[0]:.3f}, tensor residual {figures[1]:.1%}, rim FA {figures[2]:.2f}"
        )
    if sys.argv[2:]:
        picture = np.kron(np.vstack([figures.picture for figures in found.values()]), np.ones((4, 4)))
        Image.fromarray(np.uint8(255 * np.clip(picture, 0, 1))).save(sys.argv[2])
