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
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np

from benchmarks.faults import FAULTS, READOUT_TIMES, Case, draw_cases, draw_study, write_case
from psfprep.cli.app import main as psfprep_main
from psfprep.runtime.machine import available_cores
from psfprep.simulate.dataset import write_dataset

SEEDS = range(300, 312)
MUCH_LEFT = 1 / 3  # of the distortion
MOST_FALSE_ALARMS, LEAST_CONFIRMED = 0.01, 0.9
FACTOR, MARGIN = 1.5, 0.3  # by which a reported misalignment may differ from the true one; or mm
OUTCOMES = ("refused", "flagged", "unconfirmed", "confirmed")


class Result(NamedTuple):
    case: Case
    outcome: str
    left: float = 1.0  # the mean displacement in the brain, over that without correction
    reason: str = ""
    are_true: tuple[bool, ...] = ()  # the misalignments before and after, as the anatomy gives them


def _displacements(case: Case, studies: Path, slices: slice, out: Path, direction: str) -> list[np.ndarray]:
    """Return the true mm (3, voxels) by which the brain is displaced, before and after the correction."""
    study = draw_study(case.seed)
    truth = studies / f"{case.seed}/derivatives/truth/sub-01/func"
    field, mask = (
        nib.load(next(truth.glob(f"*{name}.nii.gz"))).get_fdata()[:, :, slices] for name in ("fieldmap", "mask")
    )
    axis = "ijk".index(study.direction[0])
    lines = study.shape[axis]
    displacement = np.zeros((3, *field.shape))
    displacement[axis] = field * study.readout_time * lines / (lines - 1) * (-1 if "-" in study.direction else 1)
    before, shift = displacement[:, mask > 0], nib.load(next(out.glob("sub-01/func/*_shiftmap.nii.gz")))
    displacement["ijk".index(direction[0])] -= shift.get_fdata()
    return [each * np.array(shift.header.get_zooms()[:3])[:, None] for each in (before, displacement[:, mask > 0])]


def _are_true(record: dict[str, Any], displacements: list[np.ndarray], size: float) -> tuple[bool, ...]:
    found = next((each for each in record["Evidence"] if each.get("Head") == "same"), {})
    if "MisalignmentAfter" not in found:
        return ()
    pairs = zip((found["MisalignmentBefore"], found["MisalignmentAfter"]), displacements, strict=True)
    sizes = [(said, float(np.sqrt(each.var(1).sum()))) for said, each in pairs]
    return tuple(1 / FACTOR <= said / true <= FACTOR or abs(said - true) <= MARGIN * size for said, true in sizes)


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
        displacements = _displacements(case, studies, slices, out, direction)
        before, after = (np.linalg.norm(each, axis=0).mean() for each in displacements)
        are_true = _are_true(record, displacements, draw_study(case.seed).size)
        return Result(case, record["Verdict"], float(after / before), record["VerdictReason"], are_true)


def simulate(studies: Path, seed: int) -> None:
    if not (studies / f"{seed}/derivatives/truth/sub-01").exists():
        write_dataset(studies / str(seed), draw_study(seed))


def _share(results: list[Result], *outcomes: str) -> float:
    return sum(result.outcome in outcomes for result in results) / len(results)


def summarise(results: list[Result]) -> bool:
    """Prints the table, and each case that went wrong. Returns whether all targets are met."""
    sound = [each for each in results if not each.case.fault]
    harmed = [each for each in results if each.case.fault == "region" or (each.case.fault and each.left > MUCH_LEFT)]
    with_t1w = [each for each in sound if each.case.t1w]
    rows = {
        "Sound, with a T1w": with_t1w,
        "Sound, without": [each for each in sound if not each.case.t1w],
        **{f"Wrong {fault}": [each for each in harmed if each.case.fault == fault] for fault in FAULTS},
        "Any fault that left under a third": [each for each in results if each.case.fault and each not in harmed],
    }
    print(f"| Datasets | {' | '.join(OUTCOMES)} |\n|{' --- |' * (1 + len(OUTCOMES))}")
    for title, own in rows.items():
        counts = Counter(each.outcome for each in own)
        print(f"| {title} | {' | '.join(str(counts[outcome]) for outcome in OUTCOMES)} |")
    caught, passed = _share(harmed, "refused", "flagged"), _share(harmed, "confirmed")
    alarms, confirmed = 1 - _share(sound, "unconfirmed", "confirmed"), _share(with_t1w, "confirmed")
    print(f"\nOf {len(harmed)} wrong ones left with over a third: {caught:.1%} caught, {passed:.1%} confirmed")
    print(f"Of {len(sound)} sound ones: {alarms:.1%} flagged or refused; with a T1w {confirmed:.1%} confirmed")
    for tesla in sorted(READOUT_TIMES):
        own = [each.are_true for each in results if each.are_true and draw_study(each.case.seed).tesla == tesla]
        before, after = np.sum(own, 0) if own else (0, 0)
        print(f"At {tesla:g} T, the anatomy's misalignment is true in {before} of {len(own)} before, and {after} after")
    for each in results:
        missed = each in harmed and each.outcome not in ("refused", "flagged")
        doubted = each in sound and each.outcome != "confirmed" and (each.case.t1w or each.outcome != "unconfirmed")
        if missed or doubted or each.outcome not in OUTCOMES:
            print(f"{each.case.name}: {each.outcome}, {each.left:.0%} left. {each.reason}")
    return not passed and alarms <= MOST_FALSE_ALARMS and confirmed >= LEAST_CONFIRMED


def main(studies: Path, seeds: list[int]) -> bool:
    """The simulations are kept in `studies` for the next call."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(available_cores(), multiprocessing.get_context("spawn")) as pool:
        list(pool.map(partial(simulate, studies), sorted({*seeds, *(seed ^ 1 for seed in seeds)})))
        return summarise(list(pool.map(partial(judge, studies), [case for seed in seeds for case in draw_cases(seed)])))


if __name__ == "__main__":
    sys.exit(not main(Path(sys.argv[1]), [int(word) for word in sys.argv[2:]] or list(SEEDS)))
