"""How often the verdict is right, on simulated datasets with and without a fault: `make alarms`.

The constants of psfprep/quality were chosen on seeds under 300. Exits with 1 if a target is missed.
"""

import json
import multiprocessing
import os
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from benchmarks.faults import FAULTS, Case, draw_cases, draw_study, write_case
from psfprep.cli.app import main as psfprep_main
from psfprep.runtime.machine import available_cores
from psfprep.simulate.dataset import write_dataset

SEEDS = range(300, 312)
MUCH_LEFT = 0.5  # of the distortion
LEAST_CAUGHT, MOST_FALSE_ALARMS, LEAST_CONFIRMED = 0.95, 0.02, 0.8
OUTCOMES = ("refused", "flagged", "unconfirmed", "confirmed")


class Result(NamedTuple):
    case: Case
    outcome: str
    left: float = 1.0  # the mean displacement in the brain, over that without correction
    reason: str = ""


def _left(case: Case, studies: Path, slices: slice, out: Path, direction: str) -> float:
    study = draw_study(case.seed)
    truth = studies / f"{case.seed}/derivatives/truth/sub-01/func"
    field, mask = (
        nib.load(next(truth.glob(f"*{name}.nii.gz"))).get_fdata()[:, :, slices] for name in ("fieldmap", "mask")
    )
    axis = "ijk".index(study.direction[0])
    lines = study.shape[axis]
    displacement = np.zeros((3, *field.shape))
    displacement[axis] = field * study.readout_time * lines / (lines - 1) * (-1 if "-" in study.direction else 1)
    before = np.linalg.norm(displacement, axis=0)[mask > 0].mean()
    displacement["ijk".index(direction[0])] -= nib.load(next(out.glob("sub-01/func/*_shiftmap.nii.gz"))).get_fdata()
    return float(np.linalg.norm(displacement, axis=0)[mask > 0].mean() / before)


def run_app(bids: Path, out: Path, *options: str) -> str | None:
    """The command itself, in this process. Returns its outcome if that is no verdict."""
    with tempfile.NamedTemporaryFile("w", suffix=".yml") as plugin, Path(os.devnull).open("w") as quiet:
        plugin.write("plugin: Linear")
        plugin.flush()
        words = (
            bids,
            out,
            "participant",
            "--skip-bids-validation",
            "--nprocs",
            1,
            "--use-plugin",
            plugin.name,
            "--no-strict",  # so that a flag is told from a refusal
            *options,
        )
        with redirect_stdout(quiet), redirect_stderr(quiet):
            status = psfprep_main(list(map(str, words)))
    return {0: None, 65: "refused"}.get(status, f"exit {status}")


def judge(studies: Path, case: Case) -> Result:
    with tempfile.TemporaryDirectory() as name:
        bids, out = Path(name, "bids"), Path(name, "out")
        slices = write_case(case, studies, bids)
        if failure := run_app(bids, out):
            return Result(case, failure)
        record = json.loads(next(out.glob("sub-01/func/*_quality.json")).read_text())
        direction = json.loads(next(bids.glob("sub-01/func/*.json")).read_text())["PhaseEncodingDirection"]
        return Result(case, record["Verdict"], _left(case, studies, slices, out, direction), record["VerdictReason"])


def simulate(studies: Path, seed: int) -> None:
    if not (studies / f"{seed}/derivatives/truth/sub-01").exists():
        write_dataset(studies / str(seed), draw_study(seed))


def _share(results: list[Result], *outcomes: str) -> float:
    return sum(result.outcome in outcomes for result in results) / len(results)


def summarise(results: list[Result]) -> bool:
    """Prints the table, and each case that went wrong. Returns whether all targets are met."""
    sound = [each for each in results if not each.case.fault]
    harmed = [each for each in results if each.case.fault and each.left > MUCH_LEFT]
    with_t1w = [each for each in sound if each.case.t1w]
    rows = {
        "Sound, with a T1w": with_t1w,
        "Sound, without": [each for each in sound if not each.case.t1w],
        **{f"Wrong {fault}": [each for each in harmed if each.case.fault == fault] for fault in FAULTS},
        "Any fault that left under half": [each for each in results if each.case.fault and each.left <= MUCH_LEFT],
    }
    print(f"| Datasets | {' | '.join(OUTCOMES)} |\n|{' --- |' * (1 + len(OUTCOMES))}")
    for title, own in rows.items():
        counts = Counter(each.outcome for each in own)
        print(f"| {title} | {' | '.join(str(counts[outcome]) for outcome in OUTCOMES)} |")
    caught, passed = _share(harmed, "refused", "flagged"), _share(harmed, "confirmed")
    alarms, confirmed = 1 - _share(sound, "unconfirmed", "confirmed"), _share(with_t1w, "confirmed")
    print(f"\nOf {len(harmed)} wrong ones left with over half: {caught:.1%} caught, {passed:.1%} confirmed")
    print(f"Of {len(sound)} sound ones: {alarms:.1%} flagged or refused; with a T1w {confirmed:.1%} confirmed\n")
    for each in results:
        missed = each in harmed and each.outcome not in ("refused", "flagged")
        doubted = each in sound and each.outcome != "confirmed" and (each.case.t1w or each.outcome != "unconfirmed")
        if missed or doubted or each.outcome not in OUTCOMES:
            print(f"{each.case.name}: {each.outcome}, {each.left:.0%} left. {each.reason}")
    return caught >= LEAST_CAUGHT and not passed and alarms <= MOST_FALSE_ALARMS and confirmed >= LEAST_CONFIRMED


def main(studies: Path, seeds: list[int]) -> bool:
    """The simulations are kept in `studies` for the next call."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(available_cores(), multiprocessing.get_context("spawn")) as pool:
        list(pool.map(partial(simulate, studies), sorted({*seeds, *(seed ^ 1 for seed in seeds)})))
        return summarise(list(pool.map(partial(judge, studies), [case for seed in seeds for case in draw_cases(seed)])))


if __name__ == "__main__":
    sys.exit(not main(Path(sys.argv[1]), [int(word) for word in sys.argv[2:]] or list(SEEDS)))
