"""How near to the digital head a rehearsed run comes, in world coordinates: `python -m benchmarks.rehearsal`."""

import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from scipy import ndimage, optimize

from benchmarks.measure import BIN
from psfprep.acquisition.recon.reconstruct import reconstruct
from psfprep.acquisition.rehearsal import rehearse
from psfprep.acquisition.requests import Reconstruction, Rehearsal
from psfprep.simulate.anatomy import RealisticHead
from psfprep.simulate.objects import HZ_PER_PPM_PER_TESLA
from psfprep.simulate.spins import MARKER_CENTRE, MARKER_RADII, Marked

PLACES: dict[str, dict[str, Any]] = {
    "axial": {"position": (0, 0, 10)},
    "sagittal": {"vendor": "siemens", "orientation": "sagittal", "position": (25, 0, 0), "seed": 1},
    "oblique": {"vendor": "siemens", "rotation": (25, -10, 15), "position": (6, -9, 14), "drift": 10, "seed": 2},
    "a moved table": {"vendor": "siemens", "table": -45, "position": (0, 5, 20), "breathing": 2, "seed": 3},
}
SHADING = 4  # voxels: the deviation of the blur that gives it


class Rehearsed(NamedTuple):
    displacement: float  # voxels: the length of the translation that fits the corrected run to the head best
    field_error: float  # voxels RMS in the brain
    likeness: float
    marker_is_left: bool | None  # None if no slice holds it
    verdict: str


def _points(image: Any, offset: Any = (0, 0, 0)) -> np.ndarray:
    indices = np.moveaxis(np.indices(image.shape[:3]), 0, -1) + offset
    return np.moveaxis(nib.affines.apply_affine(image.affine, indices), -1, 0).astype(np.float32)


def _likeness(run: Any, head: Marked, offset: Any) -> float:
    """With the head at the run's own world coordinates plus `offset` (voxels), once the coils' shading is taken off."""
    values = run.get_fdata()[..., 0]
    within = (np.add(offset, (x, y, 0)) for x in (-0.25, 0.25) for y in (-0.25, 0.25))
    tissues = [head.tissue(_points(run, each)) for each in within]
    truth = sum(tissue.density * tissue.t2_weight for tissue in tissues)
    blurred, blurred_truth = (ndimage.gaussian_filter(each, (SHADING, SHADING, 0)) for each in (values, truth))
    return float(np.corrcoef(values.ravel(), (truth * blurred / (blurred_truth + 0.01)).ravel())[0, 1])


def _marker_is_left(run: Any, head: Marked) -> bool | None:
    points, values = _points(run), run.get_fdata()[..., 0]
    beyond_scalp = -MARKER_CENTRE[0] - MARKER_RADII[0]
    left, right = points[0] < -beyond_scalp, points[0] > beyond_scalp
    is_shown = right.any() and (head.tissue(points).density[left] > 0.9).any()
    return bool(values[left].max() > 2 * values[right].max()) if is_shown else None


def rehearsed(sequences: Path, scratch: Path, **options: Any) -> Rehearsed:
    request = Rehearsal(seq=sequences, output=scratch / "raw", **options)
    rehearse(request, lambda *_: None)
    bids, out = scratch / "bids", scratch / "out"
    for name in ("psf", "epi"):
        raw, sequence = scratch / "raw" / f"{name}.h5", sequences / f"{name}.seq"
        reconstruct(Reconstruction(raw=raw, bids_dir=bids, subject="01", seq=sequence), lambda *_: None)
    command = [BIN / "psfprep", bids, out, "participant", "--skip-bids-validation", "--nprocs", "1"]
    subprocess.run(command, check=True, capture_output=True)
    run, field = (nib.load(next(out.rglob(f"*preproc_{suffix}.nii.gz"))) for suffix in ("bold", "fieldmap"))
    head = Marked(RealisticHead(request.seed))
    start = {"initial_simplex": np.vstack([np.zeros(3), np.eye(3) / 2]), "xatol": 0.01, "fatol": 1e-4}
    best = optimize.minimize(lambda at: -_likeness(run, head, at), np.zeros(3), method="Nelder-Mead", options=start)
    points = _points(field)
    hertz = field.get_fdata() - head.ppm(points) * HZ_PER_PPM_PER_TESLA * request.tesla
    per_hz = json.loads(next(bids.rglob("*bold.json")).read_text())["EffectiveEchoSpacing"] * run.shape[1]
    return Rehearsed(
        float(np.linalg.norm(best.x)),
        float(np.sqrt(np.mean(hertz[head.tissue(points).inside > 0.9] ** 2)) * per_hz),
        _likeness(run, head, np.zeros(3)),
        _marker_is_left(run, head),
        json.loads(next(out.rglob("*quality.json")).read_text())["Verdict"],
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name) / "sequences"
        subprocess.run([BIN / "psfprep-tools", "sequence", folder, "--volumes", "1"], check=True, capture_output=True)
        for place, options in PLACES.items():
            print(f"{place}: {rehearsed(folder, Path(name) / place, threads=2, **options)}", flush=True)
