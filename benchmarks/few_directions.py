"""Poses and eddy currents from few diffusion directions: [REFERENCE_FOLDER].

The simulated heads are not those that the fit was tuned on. With the reference folder, the second simulator's run and
real pairs of polarities are cut to a few directions too.
"""

import json
import shutil
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.alarms import run_app
from benchmarks.real_diffusion import corrected_apart
from benchmarks.wobble import Truth
from psfprep.numerics.arrays import Array
from psfprep.simulate.dataset import write_dataset
from psfprep.simulate.study import Study

MOVING = Study(
    phantom="realistic", shape=(60, 72, 32), references=("pepolar",), directions=6, eddy=35.0, motion=1.5, snr=35.0
)
STILL = replace(MOVING, eddy=0.0, motion=1e-6)
STUDIES = {  # each with its seeds; the odd ones have their directions on half a sphere
    "6 directions": (MOVING, range(301, 311)),
    "3 directions": (replace(MOVING, directions=3), range(311, 315)),
    "1 direction": (replace(MOVING, directions=1), range(315, 319)),
    "6 directions, still": (STILL, range(319, 321)),
    "6 directions, still, b = 3000, SNR 20": (
        replace(STILL, shells=(3000.0,), snr=20.0),
        range(321, 323),
    ),
}
SECOND_SIMULATOR = (range(19, 25), range(25, 31), range(31, 37))  # the weighted volumes that are kept, in turn
PAIRS = (("siemens_fmap_pepolar", (6, 3, 1)), ("canon_pepolar_dwi", (6,)), ("uih_pepolar_dwi", (6,)))
OPTIONS = ("--motion", "realign", "--dynamic", "eddy")


class Misplacement(NamedTuple):
    """In mm, as an RMS over the brain and the weighted volumes."""

    pose: float  # by the poses' errors
    eddy_before: float  # by all that a volume's field differs from that at b = 0
    eddy_after: float
    before: float  # by motion and field together
    after: float


def misplacement(truth: Truth, output: Path) -> Misplacement:
    """Of a run whose first volume alone has b = 0. The static field's error shows there, and is not counted."""
    operator = min(output.glob("**/*series_operator.npz"))
    affine = truth.fields.affine
    true_rigid = truth.moved_by(truth.moves)
    by_poses = truth.moved_by(np.linalg.inv(affine) @ np.load(operator)["poses"] @ affine) - true_rigid
    miss = truth.read_by(operator) - truth.positions

    def size(voxels: Array) -> float:
        millimetres = (voxels[:, 1:] - voxels[:, :1]) * truth.fields.header.get_zooms()[:3]
        return float(np.sqrt(np.mean(np.sum(millimetres**2, -1))))

    return Misplacement(*map(size, (by_poses, truth.positions - true_rigid, miss - by_poses, truth.positions, miss)))


def _cut(source: Path, target: Path, kept: Sequence[int]) -> None:
    """Copies a dataset's diffusion runs and field maps, with only the `kept` volumes of each run."""
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("func", "anat"), copy_function=shutil.copyfile)
    for path in target.glob("sub-01/dwi/*_dwi.nii.gz"):
        _keep_volumes(path, path, kept)
        for ending in ("bval", "bvec"):
            table = path.with_name(path.name.replace("nii.gz", ending))
            np.savetxt(table, np.loadtxt(table, ndmin=2)[:, kept], "%g")


def _keep_volumes(source: Path, target: Path, kept: Sequence[int]) -> None:
    image = nib.load(source)
    nib.Nifti1Image(image.get_fdata(dtype="f4")[..., kept], image.affine).to_filename(target)


def _simulated(study: Study, folder: Path) -> Misplacement:
    write_dataset(folder / "bids", study)
    run_app(folder / "bids", folder / "out", *OPTIONS)
    return misplacement(Truth(folder / "bids"), folder / "out")


def _of_second_simulator(case: Path, kept: Sequence[int], folder: Path) -> Misplacement:
    """Its truth is rewritten as psfprep's own simulator stores it."""
    bids = folder / "bids"
    _cut(case / "bids", bids, kept)
    run_app(bids, folder / "out", *OPTIONS)
    stem = folder / "derivatives/truth/sub-01/func/sub-01_desc-true"
    stem.parent.mkdir(parents=True)
    _keep_volumes(case / "true_fields.nii.gz", Path(f"{stem}Series_fieldmap.nii.gz"), kept)
    shutil.copyfile(case / "true_brain.nii.gz", f"{stem}_mask.nii.gz")
    poses = np.array(json.loads((case / "true_moves.json").read_text()))[kept]
    rows = np.hstack([poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_euler("xyz")])
    np.savetxt(f"{stem}_timeseries.tsv", rows, header="translations and rotations")
    sidecar = json.loads((bids / "sub-01/dwi/sub-01_dwi.json").read_text())
    return misplacement(Truth(folder, sidecar["PhaseEncodingDirection"], sidecar["TotalReadoutTime"]), folder / "out")


def _print(name: str, found: Sequence[Misplacement]) -> None:
    mean, worst = Misplacement(*np.mean(found, 0)), Misplacement(*np.max(found, 0))
    share = f" (at most {max(each.eddy_after / each.eddy_before for each in found):.0%})" if mean.before > 0.01 else ""
    print(
        f"| {name} | {len(found)} | {mean.pose:.2f} ({worst.pose:.2f}) | {mean.eddy_before:.2f} to "
        f"{mean.eddy_after:.2f}{share} | {mean.before:.2f} to {mean.after:.2f} ({worst.after:.2f}) |",
        flush=True,
    )


def main(scratch: Path, reference: Path | None) -> None:
    def new_folder() -> Path:
        return Path(tempfile.mkdtemp(dir=scratch))

    print("| Run | Heads | Pose error (worst) | Eddy currents | Both (worst) |")
    for name, (study, seeds) in STUDIES.items():
        _print(name, [_simulated(replace(study, seed=seed, half_sphere=seed % 2 == 1), new_folder()) for seed in seeds])
    if not reference:
        return
    case = reference / "data/simulated/eddy"
    _print("second simulator", [_of_second_simulator(case, [0, *kept], new_folder()) for kept in SECOND_SIMULATOR])
    for name, counts in PAIRS:
        for count in counts:
            _cut(reference / "data/real" / name, source := new_folder() / "bids", list(range(count + 1)))
            before, after = (corrected_apart(source, new_folder(), how).correlation for how in ("none", "eddy"))
            print(f"{name}, {count} directions: AP and PA correlate at {before:.3f}, then {after:.3f}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name), Path(sys.argv[1]) if sys.argv[1:] else None)
