"""Whether an error in one region is caught on real heads: `python -m benchmarks.bump DATA`.

A bump of 8 mm, which is over half as high in 40 ml, is put into a frontal or a temporal lobe, with either sign. The
runs are those of `benchmarks.real_alarms`, which keep their scan's own distortion; a bump may cancel a part of that.
"""

import json
import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.alarms import run_app
from benchmarks.faults import BUMP, BUMP_WIDTH
from benchmarks.real_alarms import HELD_OUT, TUNED_ON, VERDICTS, Trial, write_trial
from psfprep.runtime.machine import available_cores

# In RAS, as shares of the way from the brain's centre to the edge of its bounding box.
LOBES = {"frontal": (-0.3, 0.6, 0.15), "temporal": (-0.65, 0.1, -0.35)}
DEPTH = 12.0  # mm under the brain's surface, at least
SEED = 2  # of the injected field. The limits were chosen with 1, and on the other side of the head


def displace(path: Path, place: tuple[int, ...], millimetres: float, width: float = 15.0) -> np.ndarray:
    """Displace an image along j, in a Gaussian round the voxel `place`. Returns that voxel's world coordinates."""
    image = nib.load(path)
    sizes, index = image.header.get_zooms()[:3], np.indices(image.shape[:3], float)
    index[1] -= millimetres / sizes[1] * np.exp(-np.sum(((index.T - place) * sizes) ** 2, -1).T / (2 * width**2))
    moved = ndimage.map_coordinates(image.get_fdata().reshape(*index.shape[1:], -1)[..., 0], index).clip(0)
    nib.Nifti1Image(moved[..., None], image.affine, image.header).to_filename(path)
    return nib.affines.apply_affine(image.affine, place)


def _place(brain: nib.Nifti1Image, lobe: str) -> tuple[int, ...]:
    mask = brain.get_fdata() > 0
    points = nib.affines.apply_affine(brain.affine, np.argwhere(mask))
    wanted = points.mean(0) + np.ptp(points, axis=0) / 2 * LOBES[lobe]
    deep = np.argwhere(ndimage.distance_transform_edt(mask, brain.header.get_zooms()[:3]) > DEPTH)
    return tuple(deep[np.argmin(np.linalg.norm(nib.affines.apply_affine(brain.affine, deep) - wanted, axis=1))])


def verdicts(shared: Path, head: str) -> dict[str, list[str]]:
    """Return a head's verdict as it is, and those with a bump of each sign in each lobe."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        bids = write_trial(shared, Trial(head, SEED), folder)
        for path in (path for path in bids.rglob("*_bold.*") if "acq-sound" not in path.name):
            path.unlink()
        run = next(bids.rglob("*_bold.nii*"))
        sound = run.read_bytes()

        def verdict(out: Path) -> str:
            run_app(bids, out)
            run.write_bytes(sound)
            return str(json.loads(next(out.rglob("*_quality.json")).read_text())["Verdict"])

        found = {"none": [verdict(folder / "none")]}
        brain = nib.load(next((folder / "none").rglob("*brain_mask.nii.gz")))
        for lobe in LOBES:
            for way in (1, -1):
                displace(run, _place(brain, lobe), way * BUMP, BUMP_WIDTH)
                found.setdefault(lobe, []).append(verdict(folder / f"{lobe}{way}"))
        return found


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(available_cores(), multiprocessing.get_context("spawn")) as pool:
        heads = list(pool.map(partial(verdicts, Path(sys.argv[1])), TUNED_ON + HELD_OUT))
    print(f"| Bump | {' | '.join(VERDICTS)} |\n|{' --- |' * (1 + len(VERDICTS))}")
    for where in ("none", *LOBES):
        print(f"| {where} | {' | '.join(str(sum(each[where].count(word) for each in heads)) for word in VERDICTS)} |")
