"""`--motion realign` against the truth, and against static correction followed by realignment."""

import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.measure import BIN, simulated
from psfprep.simulate.scanner import head_pose


class Comparison(NamedTuple):
    millimetres: float  # the largest error of any parameter in any volume
    degrees: float
    realign_deviation: float  # temporal, near the sinus and ear canals, as a share of the signal
    static_deviation: float


def compare(bids: Path, folder: Path) -> Comparison:
    """The static run is realigned by the true motion, which is the best that any later tool could do."""
    for how in ("realign", "none"):
        subprocess.run(
            [BIN / "psfprep", bids, folder / how, "participant", "--motion", how, "--skip-bids-validation"],
            check=True,
            capture_output=True,
        )
    realigned, static = (
        nib.load(next((folder / how).glob("**/*_desc-preproc_bold.nii.gz"))) for how in ("realign", "none")
    )
    true, found = (
        np.genfromtxt(next(top.glob("**/*_timeseries.tsv")), skip_header=1)[:, :6] for top in (bids, folder / "realign")
    )
    poses = [head_pose(row[:3], np.degrees(row[3:])) for row in true]
    centre = static.affine @ [*(np.array(static.shape[:3]) - 1) / 2, 1]
    moves = np.array([(pose @ centre - centre)[:3] for pose in poses])
    volumes = zip(np.moveaxis(static.get_fdata(), -1, 0), poses, strict=True)
    later = np.stack(
        [
            ndimage.affine_transform(v, np.linalg.solve(static.affine, pose @ static.affine), mode="nearest")
            for v, pose in volumes
        ],
        -1,
    )
    field, brain = (
        nib.load(next(bids.glob(f"**/*_desc-true_{name}.nii.gz"))).get_fdata() for name in ("fieldmap", "mask")
    )
    near = (brain > 0) & (np.abs(field) > np.percentile(np.abs(field[brain > 0]), 95))
    deviations = (float(np.sqrt(run[near].var(-1).mean()) / run[near].mean()) for run in (realigned.get_fdata(), later))
    return Comparison(
        float(np.abs(found[:, :3] - moves).max()), float(np.degrees(np.abs(found - true)[:, 3:].max())), *deviations
    )


if __name__ == "__main__":
    for tesla in (3, 7):
        with tempfile.TemporaryDirectory() as scratch:
            options = "--shape", 72, 88, 48, "--motion", 3, "--volumes", 20, "--tesla", tesla, "--readout-time", 0.03
            print(f"{tesla} T:", compare(simulated(Path(scratch) / "bids", *options), Path(scratch)))
