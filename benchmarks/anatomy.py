"""Correction from the anatomy alone, beside ANTs' SyN: `python -m benchmarks.anatomy DATA [PEERS]`.

SyN is given psfprep's brain mask, which is not counted in its time, and works on the run's grid.
"""

import json
import runpy
import shutil
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

import psfprep
from benchmarks.alarms import run_app
from benchmarks.markers import share_left
from benchmarks.measure import Ratio, alternate
from psfprep.anatomy.template import find_brain
from psfprep.files.template import load_template
from psfprep.references.anatomy import read_structural

SIEMENS = "real/siemens_fmap_pepolar"
SYN = Path(__file__).with_name("peers") / "ants_syn.py"


class Case(NamedTuple):
    dataset: str
    run: str  # a pattern
    target: float


CASES = {
    "rough-phasediff": Case("simulated/rough-phasediff/bids", "*_bold", 0.45),
    "t2w-only": Case("simulated/t2w-only/bids", "*_bold", 0.3),
    "Siemens, b = 0 AP": Case(SIEMENS, "*AP_dwi", 0.55),
    "Siemens, b = 0 PA": Case(SIEMENS, "*PA_dwi", 0.55),
    "Siemens, BOLD": Case(SIEMENS, "*_bold", 0.65),
}


def _one(folder: Path, pattern: str) -> np.ndarray:
    return nib.load(next(folder.rglob(f"{pattern}.nii.gz"))).get_fdata()


def alone(shared: Path, case: Case, bids: Path, *also: str) -> Path:
    """Copies the run and the anatomy to `bids`, and returns the run there."""
    source = shared / "data" / case.dataset
    for pattern in ("dataset_description.json", "sub-01/anat/*", f"sub-01/*/{case.run}.*", *also):
        for path in source.glob(pattern):
            (bids / path.relative_to(source)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, bids / path.relative_to(source))
    run = next(bids.rglob(f"{case.run}.nii.gz"))
    sidecar = Path(str(run).replace(".nii.gz", ".json"))
    keys = {key: value for key, value in json.loads(sidecar.read_text()).items() if not key.startswith("B0Field")}
    sidecar.write_text(json.dumps(keys))
    return run


def known(shared: Path, case: Case, scratch: Path) -> tuple[np.ndarray, np.ndarray]:
    """The run's shift and its brain: the true ones, or on the real head those of its field map."""
    bids = scratch / "measured"
    run = alone(shared, case, bids, "sub-01/fmap/*")
    if case.dataset != SIEMENS:
        readout = psfprep.plan_dataset(bids, psfprep.Options(reference="anatomy")).runs[0].echoes[0].readout
        folder = (shared / "data" / case.dataset).parent
        return readout.shift(_one(folder, "true_field")), _one(folder, "true_brain") > 0
    (links := scratch / "links.json").write_text(json.dumps({f"{case.run}.nii.gz": {"B0FieldSource": "gre"}}))
    run_app(bids, scratch / "by-map", "--metadata", str(links))
    sys.path.append(str(shared / "tools"))
    return _one(scratch / "by-map", "*shiftmap"), runpy.run_path(str(shared / "tools/score_shift.py"))["rough_brain"](
        run
    )


def ours(shared: Path, case: Case, scratch: Path) -> float:
    alone(shared, case, scratch / "bids")
    run_app(scratch / "bids", scratch / "out", "--reference", "anatomy")
    return share_left(_one(scratch / "out", "*shiftmap"), *known(shared, case, scratch))


def with_spin_echo(shared: Path, scratch: Path) -> float:
    """What is left of the real BOLD run's distortion, if it is paired with the reversed b = 0 instead."""
    case = CASES["Siemens, BOLD"]
    alone(shared, case, scratch / "bids", "sub-01/dwi/*PA_dwi.*")
    shutil.rmtree(scratch / "bids/sub-01/anat")
    (links := scratch / "pair.json").write_text(
        json.dumps({"*_bold.nii.gz": {"B0FieldSource": "pepolar"}, "*_dwi.nii.gz": {"B0FieldSource": None}})
    )
    run_app(scratch / "bids", scratch / "out", "--metadata", str(links))
    return share_left(_one(scratch / "out", "*bold_shiftmap"), *known(shared, case, scratch))


def beside_syn(shared: Path, case: Case, scratch: Path, peers: Path) -> list[str]:
    """After `ours`. For each of SyN's measures, what it leaves and its time over psfprep's; then psfprep's cost."""
    plan = psfprep.plan_dataset(scratch / "bids", psfprep.Options(reference="anatomy"))
    run = plan.runs[0]
    image, affine, is_t1w = read_structural(run.anatomy[0])
    brain = find_brain(load_template(), image, affine, is_t1w)[0]
    nib.Nifti1Image(brain.astype("f4"), affine).to_filename(scratch / "mask.nii")
    epi = nib.load(run.source.path)
    nib.Nifti1Image(epi.get_fdata().reshape(*epi.shape[:3], -1)[..., 0], epi.affine).to_filename(scratch / "epi.nii")
    inputs = scratch / "epi.nii", run.anatomy[0].path, scratch / "mask.nii", run.echoes[0].readout.axis
    options = [], ["--inverted" if is_t1w else "--correlated"]
    syn = [[peers / "bin/python", SYN, *inputs, scratch / f"{len(each)}.npy", *each] for each in options]
    estimate = [sys.executable, "-m", "benchmarks.estimate", scratch / "bids", "anatomy"]
    own, *theirs = alternate(estimate, *syn, ANTS_RANDOM_SEED="1")
    truth = known(shared, case, scratch)
    left = [share_left(np.load(scratch / f"{len(each)}.npy"), *truth) for each in options]
    return [*(f"{share:.2f}; {Ratio.of(cost, own)}" for share, cost in zip(left, theirs, strict=True)), str(own)]


if __name__ == "__main__":
    data = Path(sys.argv[1])
    print(f"| Case | psfprep | SyN, mutual information | SyN, correlation | psfprep's cost |\n|{' --- |' * 5}")
    for title, case in CASES.items():
        with tempfile.TemporaryDirectory() as name:
            left = ours(data, case, Path(name))
            cells = [f"{left:.2f}" + " **missed**" * (left > case.target)]
            cells += beside_syn(data, case, Path(name), Path(sys.argv[2])) if sys.argv[2:] else []
        print(f"| {title} | {' | '.join(cells)} |", flush=True)
    with tempfile.TemporaryDirectory() as name:
        print(f"\nThe BOLD run with the reversed b = 0: {with_spin_echo(data, Path(name)):.2f}")
