"""psfprep's field from a pair beside the stored one of FSL's topup: `python -m benchmarks.topup DATA`.

In simulation, each is put into the dataset as a ready-made map in place of its references. On real heads, each corrects
both polarities as they lie. So only the field differs.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

import psfprep
from benchmarks.accuracy import Case, ratios
from benchmarks.alarms import run_app
from psfprep.model.readout import PLACEHOLDER_DURATION
from psfprep.numerics.arrays import Array, correlation
from psfprep.numerics.masks import object_mask
from psfprep.references.base import Workspace

SIMULATED = ("pepolar", "rough-pair", "four-ways", "rough-pair-7t", "mixed-pair")
REAL = ("siemens_fmap_pepolar", "canon_pepolar_dwi")
STRONG_PERCENTILE = 90
DURATIONS = np.arange(0.03, 0.07, 0.0025)  # seconds, for a pair that states none
Field = tuple[Path, Path]  # with its magnitude


def both_fields(shared: Path, name: str, scratch: Path) -> list[Field]:
    run_app(shared / f"data/simulated/{name}/bids", scratch / "pair", "--reference", "pepolar")
    (ours,) = (scratch / "pair").rglob("*desc-preproc_fieldmap.nii.gz")
    theirs = shared / f"data/topup/{name}_fieldmap.nii.gz"
    return [(path, Path(str(path).replace("_fieldmap.", "_magnitude."))) for path in (ours, theirs)]


def error_with(shared: Path, name: str, field: Field, scratch: Path) -> float:
    source = shared / f"data/simulated/{name}/bids"
    bids = Path(shutil.copytree(source, scratch / "bids", ignore=shutil.ignore_patterns("fmap", "anat")))
    (folder := bids / "sub-01/fmap").mkdir()
    for path, suffix in zip(field, ("fieldmap", "magnitude"), strict=True):
        shutil.copyfile(path, folder / f"sub-01_{suffix}.nii.gz")
    (folder / "sub-01_fieldmap.json").write_text(json.dumps({"Units": "Hz", "B0FieldIdentifier": "given"}))
    links = {"*_bold.nii.gz": {"B0FieldSource": "given"}}
    (scratch / "links.json").write_text(json.dumps(links))
    run_app(bids, scratch / "out", "--reference", "fieldmap", "--metadata", str(scratch / "links.json"))
    return ratios(shared, Case(name, "", {}), scratch / "out")["error"]


def agreements(bids: Path, fields: list[Array]) -> list[list[float]]:
    """For each field: of the corrected b = 0, the same where the shift is largest, and of the weighted means."""
    runs = [run.echoes[0] for run in psfprep.plan_dataset(bids, psfprep.Options(reference="pepolar")).runs]
    series = [nib.load(run.source.path).get_fdata() for run in runs]
    images = [np.stack([each[..., 0], each[..., 1:].mean(-1)], -1) for each in series]
    inside = object_mask(images[0][..., 1] + images[1][..., 1])
    size = np.abs(sum(each - np.median(each[inside]) for each in fields))
    strong = inside & (size > np.percentile(size[inside], STRONG_PERCENTILE))

    def figures(field: Array) -> list[float]:
        first, second = (psfprep.unwarp(image, field, run.readout) for image, run in zip(images, runs, strict=True))
        places = (inside, 0), (strong, 0), (inside, 1)
        return [correlation(first[..., volume][mask], second[..., volume][mask]) for mask, volume in places]

    scales = [1] if runs[0].readout.timed else DURATIONS / PLACEHOLDER_DURATION
    return [max(figures(field * scale) for scale in scales) for field in fields]


def _own_field(bids: Path) -> Array:
    plan = psfprep.plan_dataset(bids, psfprep.Options(reference="pepolar"))
    return plan.references[0].estimate(plan.options, Workspace()).field


if __name__ == "__main__":
    data = Path(sys.argv[1])
    print("| error | psfprep | topup |\n| --- | --- | --- |")
    for case in SIMULATED:
        with tempfile.TemporaryDirectory() as scratch:
            both = enumerate(both_fields(data, case, Path(scratch)))
            errors = [error_with(data, case, field, Path(scratch, str(number))) for number, field in both]
        print(f"| {case} | {errors[0]:.2f} | {errors[1]:.2f} |", flush=True)
    print(f"\n| psfprep; topup | b = 0 | where the shift is largest | weighted |\n|{' --- |' * 4}")
    for case in REAL:
        dataset = data / "data/real" / case
        stored = nib.load(data / f"data/topup/{case}_fieldmap.nii.gz").get_fdata()
        found = np.transpose(agreements(dataset, [_own_field(dataset), stored]))
        print(f"| {case} | {' | '.join(f'{ours:.3f}; {theirs:.3f}' for ours, theirs in found)} |")
