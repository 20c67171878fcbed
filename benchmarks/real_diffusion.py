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
DARKENED, BAND = 8, 13  # excitations; and the slices in each of three bands
SLICES = (12, 22, 30)


class Figures(NamedTuple):
    correlation: float  # of AP and PA in the head, the mean over the weighted volumes
    tensor_residual: float  # RMS, as a share of the mean weighted signal
    rim: float  # mean fractional anisotropy in the head's outermost voxels
    picture: Array


def _corrected(source: Path, own: str, other: str, folder: Path, dynamic: str) -> Path:
    """With `dynamic` none, the run gets the static field alone."""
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
    motion = "none" if dynamic == "none" else "realign"
    options = "--motion", motion, "--dynamic", dynamic, "--metadata", folder / "keys.json", "--no-strict"
    subprocess.run(
        [BIN / "psfprep", subject.parent, folder / "out", "participant", "--skip-bids-validation", *options],
        check=True,
        capture_output=True,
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


class Pair(NamedTuple):
    """Two polarities, each corrected without the other's weighted volumes."""

    stem: Path  # of AP's output
    series: Array  # AP's
    head: Array
    correlation: float  # of AP and PA in the head, the mean over the weighted volumes


def corrected_apart(source: Path, folder: Path, dynamic: str) -> Pair:
    stems = [_corrected(source, a, b, folder / a, dynamic) for a, b in (("AP", "PA"), ("PA", "AP"))]
    first, second = (nib.load(f"{stem}.nii.gz").get_fdata() for stem in stems)
    b0 = first[..., 0] + second[..., 0]
    head = ndimage.binary_fill_holes(b0 > HEAD * np.percentile(b0, 98))
    pairs = zip(first[head].T[1:], second[head].T[1:], strict=True)
    return Pair(stems[0], first, head, float(np.mean([np.corrcoef(a, b)[0, 1] for a, b in pairs])))


def diffusion_figures(reference: Path, folder: Path, dynamic: str) -> Figures:
    stem, first, head, correlation = corrected_apart(reference / DATASET, folder, dynamic)
    fitted, anisotropy = _tensor(first, stem)
    return Figures(
        correlation,
        float(np.sqrt(np.mean((fitted - first)[head][:, 1:] ** 2)) / first[head][:, 1:].mean()),
        float(anisotropy[head & ~ndimage.binary_erosion(head, iterations=RIM, border_value=1)].mean()),
        np.hstack([np.rot90((anisotropy * head)[..., number]) for number in SLICES]),
    )


class Darkened(NamedTuple):
    found: float  # the share of the darkened slices that are listed
    anisotropy: float  # the mean absolute difference from the untouched run's, in those slices
    unreplaced: float  # the same without --replace-dropouts
    listed_untouched: float  # the share of the untouched run's slices that are replaced


def darkened_figures(reference: Path, folder: Path, seed: int, by_excitation: bool = True) -> Darkened:
    """Eight excitations of the AP run, or as many single slices, keep 20 to 70% of their signal."""
    random = np.random.default_rng(seed)
    bids = Path(shutil.copytree(reference / DATASET / "sub-01/dwi", folder / "in", copy_function=shutil.copyfile))
    run, reverse = (bids / f"sub-01_dir-{way}_dwi.nii.gz" for way in ("AP", "PA"))
    image = nib.load(run)
    series, lost = image.get_fdata(), set()
    for volume in random.choice(np.arange(1, series.shape[-1]), DARKENED, replace=False):
        first = random.integers(*((0, BAND) if by_excitation else (BAND // 2, 5 * BAND // 2)))
        slices = range(first, series.shape[2], BAND) if by_excitation else [first]
        series[:, :, slices, volume] *= random.uniform(0.2, 0.7)
        lost |= {(int(volume), int(number)) for number in slices}

    def corrected(name: str, *options: str) -> tuple[Array, Array, set[tuple[int, int]]]:
        b0 = nib.load(reverse).slicer[..., 0]
        b0.to_filename(bids / "b0.nii.gz")
        shutil.copyfile(str(reverse).replace(".nii.gz", ".json"), bids / "b0.json")
        words = "correct", run, "-o", folder / name, "--pepolar", bids / "b0.nii.gz", "--motion", "realign", *options
        subprocess.run([BIN / "psfprep-tools", *words], check=True, capture_output=True)
        stem = folder / name / "sub-01_dir-AP_dwi_desc-preproc"
        listed = json.loads(Path(f"{stem}.json").read_text())["DistortionCorrection"]["Dynamic"]["DropoutSlices"]
        values = nib.load(f"{stem}.nii.gz").get_fdata()
        return values[..., 0], _tensor(values, stem)[1], {(int(v), k) for v, own in listed.items() for k in own}

    b0, untouched, listed = corrected("untouched", "--replace-dropouts")
    nib.Nifti1Image(series.astype(np.float32), image.affine).to_filename(run)
    _, replaced, found = corrected("replaced", "--replace-dropouts")
    left = corrected("left", "--dynamic", "eddy")[1]
    head = ndimage.binary_erosion(ndimage.binary_fill_holes(b0 > HEAD * np.percentile(b0, 98)))
    head &= np.isin(np.arange(b0.shape[2]), [number for _, number in lost])
    misses = (float(np.abs(each - untouched)[head].mean()) for each in (replaced, left))
    return Darkened(len(found & lost) / len(lost), *misses, len(listed) / np.prod(series.shape[2:]))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        found = {how: diffusion_figures(Path(sys.argv[1]), Path(scratch, how), how) for how in ("none", "eddy")}
    for how, figures in found.items():
        print(
            f"--dynamic {how}: correlation {figures[0]:.3f}, tensor residual {figures[1]:.1%}, rim FA {figures[2]:.2f}"
        )
    for seed, by_excitation in ((0, True), (1, True), (2, False)):
        with tempfile.TemporaryDirectory() as scratch:
            print(
                f"By excitation: {by_excitation};",
                darkened_figures(Path(sys.argv[1]), Path(scratch), seed, by_excitation),
            )
    if sys.argv[2:]:
        picture = np.kron(np.vstack([figures.picture for figures in found.values()]), np.ones((4, 4)))
        Image.fromarray(np.uint8(255 * np.clip(picture, 0, 1))).save(sys.argv[2])
