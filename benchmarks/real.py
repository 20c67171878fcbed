"""Figures and a picture from public scanner data: FOLDER PICTURE.png. FOLDER holds data/real and tools/agree.py."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.processing import resample_from_to
from PIL import Image
from scipy import ndimage

from benchmarks.measure import BIN
from psfprep.numerics.arrays import Array, correlation
from psfprep.numerics.masks import object_mask


def first(path: Path) -> Array:
    image = nib.load(path)
    return image.get_fdata().reshape(*image.shape[:3], -1)[..., 0]


def tile(volume: Array, height: float) -> Array:
    plane = volume[..., int(height * volume.shape[2])].T[::-1]
    plane = np.clip(plane / np.percentile(plane, 99.5), 0, 1) * 255
    return np.asarray(Image.fromarray(plane.astype(np.uint8)).resize((256, 256), Image.Resampling.BICUBIC))


def main(shared: Path, picture: Path, scratch: Path) -> None:
    def correct(dataset: str, *options: str) -> Path:
        output = scratch / "".join((dataset, *options))
        command = [BIN / "psfprep", shared / "data/real" / dataset, output, "participant", "--skip-bids-validation"]
        subprocess.run([*command, *options], check=True, capture_output=True)
        return output

    def agree(folder: Path) -> str:
        runs = sorted(path for path in folder.glob("sub-01/dwi/*_dwi.nii.gz") if "combined" not in path.name)
        return subprocess.check_output([sys.executable, shared / "tools/agree.py", *runs], text=True).strip()

    name = "siemens_fmap_pepolar"
    raw, mapped = shared / "data/real" / name, correct(name, "--reference", "fieldmap")
    paired, deconvolved = correct(name, "--combine", "joint"), correct(name, "--method", "deconvolve")
    print(
        f"{name}: uncorrected {agree(raw)}, phasediff {agree(mapped)}, pair {agree(paired)}, pair deconvolved "
        f"{agree(deconvolved)}"
    )
    own = nib.load(next(paired.glob("**/*pepolar*_fieldmap.nii.gz")))
    other = resample_from_to(nib.load(next(mapped.glob("**/*_fieldmap.nii.gz"))), own, order=1, cval=np.nan).get_fdata()
    joint = first(next(paired.glob("**/*_desc-combined_dwi.nii.gz")))
    brain = ndimage.binary_erosion(object_mask(joint), iterations=2) & np.isfinite(other)
    apart = (own.get_fdata() - other)[brain]
    print(
        f"  the two fields in the brain: r {correlation(own.get_fdata()[brain], other[brain]):.3f}, median difference "
        f"{np.median(np.abs(apart)):.1f} Hz, RMS {np.sqrt(np.mean(apart**2)):.1f} Hz"
    )
    singles = [first(path) for path in sorted(paired.glob("**/*_desc-preproc_dwi.nii.gz"))]
    print(
        "  the joint image against each corrected run: r",
        *(f"{correlation(joint[brain], single[brain]):.3f}" for single in singles),
    )
    sources = [first(path) for path in sorted(raw.glob("**/*_dwi.nii.gz"))]
    rows = [[tile(volume, height) for volume in (*sources, *singles, joint)] for height in (0.18, 0.33)]

    name = "pulseq_complex_epi_megre"
    rows.append(
        [
            tile(first(next((shared / "data/real" / name).glob(f"**/*{end}.nii.gz"))), 0)
            for end in ("magnitude1", "mag_bold")
        ]
    )
    for method in ("shift", "mfr", "deconvolve"):
        output = correct(name, "--method", method)
        record = json.loads(next(output.glob("**/*_quality.json")).read_text())
        print(
            f"{name} {method}: agreement {record['AgreementBefore']:.3f} to {record['AgreementAfter']:.3f}",
            *record["Flags"],
        )
        rows[-1].append(tile(first(next(output.glob("**/*mag_desc-preproc_bold.nii.gz"))), 0))
    Image.fromarray(np.block(rows)).save(picture)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(sys.argv[2]), Path(folder))
