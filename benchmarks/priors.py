"""What the head's prior gains and whether it harms, on held-out heads with other sinuses and shims: `make priors`.

Its constants were chosen on seeds under 100. Exits with 1 if a target is missed.
"""

import json
import multiprocessing
import os
import shutil
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

import psfprep
from benchmarks.alarms import run_app
from benchmarks.markers import misplacement, share_left
from psfprep.runtime.machine import available_cores
from psfprep.simulate.dataset import write_dataset
from psfprep.simulate.study import Study

PAIR_SEEDS, HARM_SEEDS = range(600, 610), range(620, 640)
WORST_PAIR, REFINING_COST = 1.25, 1.03
HEADS = {"phantom": "realistic", "variety": 2.0, "markers": True}
AT_7T = {"shape": (80, 104, 24), "readout_time": 0.033, "tesla": 7.0, "partial_fourier": 0.75}
AT_3T = {"shape": (64, 72, 36), "readout_time": 0.045}
KINDS = ("plain", "lesion", "metal", "slab")
SLAB = slice(9, 17)
ROUTES = {
    "from the anatomy": ("--reference", "anatomy"),
    "with one reversed spin echo": ("--reference", "pepolar"),
    "a fresh field map": ("--reference", "fieldmap"),
    "the same, refined": ("--reference", "fieldmap", "--refine"),
}


class Result(NamedTuple):
    left: float  # the share of the distortion
    error: float  # the misplacement, over that with the true field
    verdict: str


def _load(folder: Path, pattern: str) -> np.ndarray:
    return nib.load(next(folder.rglob(f"{pattern}.nii.gz"))).get_fdata()


def scored(bids: Path, *options: str) -> Result:
    out = bids.with_name("out")
    shutil.rmtree(out, ignore_errors=True)
    if failure := run_app(bids, out, *options):
        return Result(1, np.nan, failure)
    readout = psfprep.plan_dataset(bids).runs[0].echoes[0].readout
    field, brain = _load(bids, "*true_fieldmap"), _load(bids, "*true_mask") > 0
    classic = psfprep.unwarp(_load(bids, "*rest_bold"), field, readout, interpolation="linear")
    ours, least = (np.abs(misplacement(run, 1))[brain].mean() for run in (_load(out, "*preproc_bold"), classic))
    left = share_left(_load(out, "func/*shiftmap"), readout.shift(field), brain)
    return Result(left, ours / least, json.loads(next(out.rglob("*_quality.json")).read_text())["Verdict"])


def gradient_echo_pair(seed: int) -> Result:
    with tempfile.TemporaryDirectory() as name:
        study = Study(**HEADS, **AT_7T, references=("pepolar",), gradient_echo_pair=True, reference_snr=30.0, seed=seed)
        write_dataset(Path(name, "bids"), study)
        return scored(Path(name, "bids"))


def all_routes(seed: int) -> list[Result]:
    kind = KINDS[seed % len(KINDS)]
    way, reverse = ("j-", "j")[:: 1 if seed % 3 else -1]
    study = Study(
        **HEADS,
        **(AT_7T if seed % 5 == 0 else AT_3T),
        references=("phasediff", "pepolar"),
        direction=way,
        pair_directions=(reverse,),
        lesion=kind == "lesion",
        metal=kind == "metal",
        t1w=True,
        snr=30.0,
        seed=seed,
    )
    with tempfile.TemporaryDirectory() as name:
        bids = Path(name, "bids")
        write_dataset(bids, study)
        for pattern in ("func/*.nii.gz", "*_epi.nii.gz") if kind == "slab" else ():
            for path in bids.rglob(pattern):
                nib.load(path).slicer[:, :, SLAB].to_filename(path)
        return [scored(bids, *options) for options in ROUTES.values()]


def _span(values: list[float]) -> str:
    return f"{min(values):.2f} to {max(values):.2f}"


def summarise(pairs: list[Result], heads: dict[int, list[Result]]) -> bool:
    print(f"A gradient-echo pair at 7 T: error {_span([each.error for each in pairs])}\n")
    print(f"| Distortion left | {' | '.join(KINDS)} | flagged | worse, with no flag |\n|{' --- |' * (3 + len(KINDS))}")
    harmed = 0
    for number, route in enumerate(ROUTES):
        own = {seed: results[number] for seed, results in heads.items()}
        spans = [_span([each.left for seed, each in own.items() if KINDS[seed % len(KINDS)] == kind]) for kind in KINDS]
        worse = sum(each.left > 1 and each.verdict != "flagged" for each in own.values())
        flagged = sum(each.verdict not in ("confirmed", "unconfirmed") for each in own.values())
        print(f"| {route} | {' | '.join(spans)} | {flagged} | {worse} |")
        harmed += worse
    costs = [refined.error / fresh.error for *_, fresh, refined in heads.values()]
    print(f"\nThe error with --refine over that without: {_span(costs)}")
    return not harmed and max(costs) < REFINING_COST and max(each.error for each in pairs) <= WORST_PAIR


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(available_cores(), multiprocessing.get_context("spawn")) as pool:
        by_seed = dict(zip(HARM_SEEDS, pool.map(all_routes, HARM_SEEDS), strict=True))
        sys.exit(not summarise(list(pool.map(gradient_echo_pair, PAIR_SEEDS)), by_seed))
