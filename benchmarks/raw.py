"""Reconstruction: `python -m benchmarks.raw FOLDER` on its real data, or `--large SCRATCH` for time and memory."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import h5py
import ismrmrd
import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.measure import BIN, measure
from psfprep.acquisition.raw.timeline import read_timeline
from psfprep.acquisition.recon.reconstruct import reconstruct
from psfprep.acquisition.requests import Reconstruction

OBJECT = 0.25  # of the image's 98th percentile
LARGE = "--matrix 128 --slices 48 --thickness 2 --volumes 1 --steps -64:16:48 -4 -2 -1 1 2 4"
COILS, AT_ONCE = 32, 500


def image_of(raw: Path, bids: Path, task: str = "rest", **options: Any) -> np.ndarray:
    paths, _ = reconstruct(Reconstruction(raw=raw, bids_dir=bids, subject="01", task=task, **options), lambda *_: None)
    return nib.load(next(path for path in paths if path.name.endswith(".nii.gz"))).get_fdata()[:, :, 0, 0]


def ghost_ratio(image: np.ndarray) -> float:
    """The mean where the object's ghost falls on background, over the object's mean. Noise is not taken off."""
    inside = ndimage.binary_fill_holes(image > OBJECT * np.percentile(image, 98))
    ghost = np.roll(inside, image.shape[1] // 2, 1) & ~ndimage.binary_dilation(inside, iterations=3)
    return float(image[ghost].mean() / image[inside].mean())


def corrected_pair_agreement(folder: Path, scratch: Path) -> tuple[float, float]:
    """Before and after."""
    for name in ("plus", "minus"):
        image_of(folder / f"{name}.dat", scratch / "bids", name, ghost_reference=folder / "no_blips.dat")
    (scratch / "pair.json").write_text(json.dumps({"*_bold*": {"B0FieldIdentifier": "pair", "B0FieldSource": "pair"}}))
    command = [BIN / "psfprep", scratch / "bids", scratch / "out", "participant", "--skip-bids-validation"]
    subprocess.run([*command, "--metadata", scratch / "pair.json"], check=True, capture_output=True)
    record = json.loads(next((scratch / "out").rglob("*_quality.json")).read_text())
    return record["PairAgreementBefore"], record["PairAgreementAfter"]


def real(folder: Path) -> None:
    for name in (
        "pulseq_four_coils/epi",
        "pulseq_ramp_sampled/plus",
        "pulseq_ramp_sampled/minus",
        "siemens_product_epi/epi",
    ):
        for reference in (None, *(folder / name).parent.glob("no_blips.dat")):
            with tempfile.TemporaryDirectory() as scratch:
                ratio = ghost_ratio(image_of(folder / f"{name}.dat", Path(scratch), ghost_reference=reference))
            print(f"{name}{', by the scan without blips' if reference else ''}: ghost {ratio:.1%}")
    with tempfile.TemporaryDirectory() as scratch:
        print(
            "The pair agrees {:.3f}, and {:.3f} once corrected".format(
                *corrected_pair_agreement(folder / "pulseq_ramp_sampled", Path(scratch))
            )
        )


def large(scratch: Path) -> None:
    """Its samples are noise, which takes as long as a head. The file takes 6 GB."""
    subprocess.run([BIN / "psfprep-tools", "sequence", scratch, *LARGE.split()], check=True, capture_output=True)
    readouts = read_timeline(scratch / "psf.seq").readouts
    rows = np.zeros(AT_ONCE, ismrmrd.hdf5.acquisition_dtype)
    heads = rows["head"]
    heads["active_channels"], heads["number_of_samples"] = COILS, readouts[0].sweep.shape[1]
    heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = np.eye(3)
    random = np.random.default_rng(0)
    for row in rows:
        row["data"] = random.standard_normal(2 * COILS * readouts[0].sweep.shape[1], np.float32)
        row["traj"] = np.zeros(0, np.float32)
    with h5py.File(scratch / "psf.h5", "w") as file:
        data = file.create_dataset("dataset/data", (len(readouts),), rows.dtype)
        for start in range(0, len(readouts), AT_ONCE):
            data[start : start + AT_ONCE] = rows[: len(readouts) - start]
    cost = measure(
        BIN / "psfprep-tools", "reconstruct", scratch / "psf.h5", scratch / "bids", "--subject", "01", repeats=1
    )
    print(f"{nib.load(next(scratch.rglob('*mag_psf.nii.gz'))).shape} from {COILS} coils: {cost}")


if __name__ == "__main__":
    if sys.argv[1] == "--large":
        with tempfile.TemporaryDirectory(dir=sys.argv[2]) as name:
            large(Path(name))
    else:
        real(Path(sys.argv[1]) / "data/raw")
