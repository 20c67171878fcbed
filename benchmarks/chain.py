"""The gradients' warp and the T1w's space, beside gradunwarp and ANTs: `python -m benchmarks.chain DATA PEERS FOLDER`.

Pictures of each real head, at our pose and at ANTs', are left in the folder.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
from scipy import ndimage

import psfprep
from benchmarks.alarms import run_app
from benchmarks.measure import row, simulated
from benchmarks.real_alarms import FLIPPED
from psfprep.gradients.coil import read_coil
from psfprep.numerics import geometry
from psfprep.numerics.grids import regrid

PEERS = Path(__file__).with_name("peers")
REAL = (
    "siemens_fmap_pepolar",
    "philips_phase12_pepolar",
    "bold_t1w_allineate",
    "bold_t1w_stripped",
    "bold_t1w_studyforrest",
)
HEAD = "--phantom", "realistic", "--shape", 56, 68, 36


def _one(folder: Path, pattern: str) -> Path:
    return min(folder.rglob(pattern))


def displacements(shared: Path, python: Path, folder: Path) -> None:
    case = shared / "data/simulated/gradients"
    image = nib.load(_one(case, "*_bold.nii.gz"))
    shape, tilt = image.shape[:3], geometry.rigid(np.array([4, -9, 12, 0.3, -0.2, 0.1]), np.zeros(3))
    worst = 0.0
    for affine in (image.affine, np.diag([-1, 1, 1, 1]) @ image.affine, tilt @ image.affine):
        world = geometry.grid_points(shape, affine).reshape(3, -1)
        np.save(folder / "points.npy", world.astype(float))
        words = PEERS / "gradunwarp_displacements.py", case / "coil.grad", folder / "points.npy", folder / "moves.npy"
        subprocess.run([python, *words], check=True, capture_output=True)
        ours = read_coil(case / "coil.grad").warp(shape, affine).on_grid(shape, affine, np.eye(4))[0]
        missed = ours.transpose(0, 3, 2, 1).reshape(3, -1) - world - np.load(folder / "moves.npy")
        worst = max(worst, np.linalg.norm(missed, axis=0).max())
    row("Against gradunwarp, in LAS, RAS and oblique storage", f"at most {worst:.4f} mm", "0.01 mm", worst < 0.01)


def detail(folder: Path) -> None:
    """The grating's contrast where it ought to lie, after one interpolation and after two."""
    bids = simulated(folder / "marked", *HEAD, "--markers", "--t1w", "--seed", 60)
    anatomy = nib.load(path := _one(bids, "*_T1w.nii.gz"))
    if not np.any(anatomy.affine[0, 1]):  # as on another day
        tilt = geometry.rigid(np.array([2.2, -3.1, 4.3, 0.12, 0.04, -0.07]), np.zeros(3))
        nib.Nifti1Image(anatomy.get_fdata(dtype="f4"), tilt @ anatomy.affine).to_filename(path)
    run_app(bids, out := folder / "marked-out", "--output-spaces", "T1w")
    once, own = (nib.load(_one(out, f"*{name}_desc-preproc_bold.nii.gz")) for name in ("T1w", "rest"))
    pose = np.array(json.loads(_one(out, "*quality.json").read_text())["T1w"]["Space"]["Pose"])
    index = geometry.grid_points(once.shape[:3], np.linalg.solve(own.affine, pose @ once.affine))
    brain = ndimage.map_coordinates(nib.load(_one(bids, "*true_mask.nii.gz")).get_fdata(), index, order=1) > 0.99

    def contrast(plus: np.ndarray, minus: np.ndarray) -> float:
        ideal = (0.2 * (plus + minus) * np.cos(np.pi / 2 * index[1]))[brain]
        return float((plus - minus)[brain] @ ideal / (ideal @ ideal))

    ours = contrast(*np.moveaxis(once.get_fdata()[..., 5:], -1, 0))
    cubic, linear = (
        contrast(*(ndimage.map_coordinates(own.get_fdata()[..., t], index, order=order) for t in (5, 6)))
        for order in (3, 1)
    )
    figure = f"{ours:.3f}; resampled again {cubic:.3f} by cubic splines, {linear:.3f} linearly"
    row("Detail in the T1w's space", figure, "more", ours > cubic)


def masks(folder: Path) -> None:
    scores = []
    for seed, more in enumerate(
        ((), ("--spin-echo",), ("--tesla", 7), ("--lesion",), ("--fat", 0.4), ("--snr", 15)), 80
    ):
        bids = simulated(folder / f"head-{seed}", *HEAD, "--volumes", 1, "--seed", seed, *more)
        run_app(bids, out := folder / f"head-{seed}-out")
        ours, true = (nib.load(_one(each, "*_mask.nii.gz")).get_fdata() > 0 for each in (out, bids))
        scores.append(2 * np.sum(ours & true) / (ours.sum() + true.sum()))
    row("The mask's Dice on six heads", f"{min(scores):.3f} to {max(scores):.3f}", "0.9", min(scores) >= 0.9)


def _draw(
    reference: nib.Nifti1Image, anatomy: nib.Nifti1Image, poses: list[np.ndarray], centre: np.ndarray, path: Path
) -> None:
    """The run under the T1w's edges: a row for each pose."""
    affine = nib.affines.from_matvec(np.eye(3), centre - 90)
    shape, values = (180,) * 3, anatomy.get_fdata(dtype="f4")
    fixed = ndimage.gaussian_filter(regrid(values, anatomy.affine, shape, affine, "linear"), 1)
    level = np.percentile(fixed[60:120, 50:130, 80:130], 55)
    figure, axes = plt.subplots(2, 3, figsize=(13, 8.6), layout="constrained")
    for own, pose in zip(axes, poses, strict=True):
        moved = regrid(reference.get_fdata(dtype="f4"), reference.affine, shape, pose @ affine)
        for axis, ax in enumerate(own):
            ax.imshow(moved.take(100, axis).T, "gray", origin="lower")
            ax.contour(fixed.take(100, axis).T, [level], colors="r", linewidths=0.5)
            ax.axis("off")
    figure.savefig(path)


def real_head(shared: Path, name: str, python: Path, folder: Path) -> None:
    ignored = shutil.ignore_patterns("dwi")
    bids = Path(
        shutil.copytree(shared / "data/real" / name, folder / name, ignore=ignored, copy_function=shutil.copyfile)
    )
    anatomy = nib.as_closest_canonical(nib.load(path := _one(bids, "*_T1w.nii.gz")))
    anatomy = nib.Nifti1Image(anatomy.get_fdata(dtype="f4")[:: -1 if name == FLIPPED else 1], anatomy.affine)
    anatomy.to_filename(path)
    has_reference = psfprep.plan_dataset(bids).runs
    run_app(
        bids, out := folder / f"{name}-out", "--output-spaces", "T1w", *["--anatomy-fallback"] * (not has_reference)
    )
    placed = json.loads(_one(out, "*bold_quality.json").read_text())["T1w"]
    if "Space" not in placed:
        return row(name, placed["Reason"])
    reference, mask = (
        min(each for each in out.rglob(f"*{tail}.nii.gz") if "space" not in each.name) for tail in ("boldref", "mask")
    )
    grid = _one(out, "*T1w_boldref.nii.gz")
    subprocess.run(
        [python, PEERS / "ants_rigid.py", reference, mask, path, _one(out, "*T1w*xfm.txt"), grid, out], check=True
    )
    image, brain = nib.load(grid), nib.load(_one(out, "*T1w_desc-brain_mask.nii.gz")).get_fdata() > 0
    inner = ndimage.binary_erosion(brain)
    likeness = np.corrcoef(image.get_fdata()[inner], nib.load(out / "moved.nii.gz").get_fdata()[inner])[0, 1]
    poses, points = (
        [np.array(placed["Space"]["Pose"]), np.load(out / "pose.npy")],
        geometry.points_in(brain, image.affine),
    )
    apart = np.linalg.norm(geometry.transform(poses[0] - poses[1], points), axis=0).mean()
    _draw(nib.load(reference), anatomy, poses, points.mean(1), folder / f"{name}.png")
    row(name, f"r = {likeness:.4f}; {apart:.2f} mm from ANTs' pose", "0.99, 1 mm", bool(likeness > 0.99 and apart < 1))


if __name__ == "__main__":
    shared, peers, scratch = (Path(word).absolute() for word in sys.argv[1:4])
    scratch.mkdir(parents=True)
    displacements(shared, peers / "bin/python", scratch)
    detail(scratch)
    masks(scratch)
    for each in REAL:
        real_head(shared, each, peers / "bin/python", scratch)
