"""Time and memory for two diffusion runs of HCP's size, with every step on. Takes an hour, and 50 GB of disk.

    python -m benchmarks.large FOLDER [DIRECTIONS]

The runs are simulated on a coarse grid and enlarged, so they measure cost and no accuracy.
"""

import json
import sys
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.measure import BIN, measure, simulated
from psfprep.numerics.grids import resize, resized_affine

SHAPE = (145, 174, 145)
DIRECTIONS = 273  # with b = 0, 288 volumes
MULTIBAND = 5
STUDY = (
    "--phantom", "realistic", "--shape", 36, 44, 29, "--references", "pepolar", "--both-ways", "--shells", 1000, 2000,
    3000, "--eddy", 30, "--motion", 1.5, "--snr", 200,
)  # fmt: skip
OPTIONS = ("participant", "--motion", "slices", "--replace-dropouts", "--concatenate", "--skip-bids-validation")
NOISE = 20


def enlarge(path: Path) -> None:
    """Each slice becomes five, which are excited together: so a simulated jerk is still one."""
    image, random = nib.Nifti1Image.from_filename(path), np.random.default_rng(0)
    small = np.asarray(image.dataobj, np.float32).reshape(*image.shape[:3], -1)
    large = np.empty((*SHAPE, small.shape[-1]), np.int16, order="F")
    for index in range(small.shape[-1]):
        volume = resize(small[..., index], (*SHAPE[:2], small.shape[2])).repeat(MULTIBAND, 2)
        large[..., index] = np.abs(volume + NOISE * random.standard_normal(SHAPE, np.float32))
    nib.Nifti1Image(large, resized_affine(image.affine, small.shape[:3], SHAPE)).to_filename(path.with_suffix(""))
    path.unlink()
    sidecar = path.with_name(path.name.replace(".nii.gz", ".json"))
    keys = json.loads(sidecar.read_text())
    del keys["EffectiveEchoSpacing"]
    keys["TotalReadoutTime"] *= SHAPE[1] / small.shape[1]
    keys["SliceTiming"] = np.repeat(keys.get("SliceTiming", [0] * small.shape[2]), MULTIBAND).tolist()
    sidecar.write_text(json.dumps(keys))


def dataset_in(folder: Path, directions: int) -> Path:
    spoilt = "--dropouts", directions // 4, "--jerks", directions // 20
    dataset = simulated(folder / f"large-{directions}", *STUDY, "--directions", directions, *spoilt)
    for each in sorted(dataset.glob("sub-01/*/*.nii.gz")):
        enlarge(each)
    return dataset


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    large = dataset_in(folder, int(sys.argv[2]) if sys.argv[2:] else DIRECTIONS)
    print(measure(BIN / "psfprep", large, folder / "large-out", *OPTIONS, repeats=1))
