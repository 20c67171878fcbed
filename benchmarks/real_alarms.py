"""How often the anatomy's verdict is right on real heads: `python -m benchmarks.real_alarms DATA [HEAD ...]`.

DATA's inject.py puts a known field on each head's run, and writes it sound and with three faults. The field has no
magnitude, so that the T1w is the only evidence. Exits with 1 if a target is missed, and skips without DATA.
"""

import json
import multiprocessing
import os
import runpy
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from benchmarks.alarms import run_app
from psfprep.runtime.machine import available_cores

TUNED_ON, HELD_OUT = ("bold_t1w_allineate", "siemens_fmap_pepolar"), ("bold_t1w_stripped", "bold_t1w_studyforrest")
FLIPPED = "bold_t1w_stripped"  # one of its two images is stored so
# The T1w images of bold_t1w_allineate and bold_t1w_stripped fit each other's runs: they are no strangers.
ALIKE = {"bold_t1w_allineate", FLIPPED}
SEEDS = range(1, 6)
VERDICTS = ("flagged", "unconfirmed", "confirmed")
LEAST_CONFIRMED, LEAST_FLAGGED = 0.8, 0.95


class Trial(NamedTuple):
    head: str
    seed: int = 1
    coarser: int = 1  # times the voxel's size
    anatomy: str = ""  # another head's
    mirrored: bool = False


class Result(NamedTuple):
    trial: Trial
    run: str  # sound, or its fault
    verdict: str
    flags: tuple[str, ...]
    reason: str


def _coarser(image: nib.Nifti1Image, factor: int) -> nib.Nifti1Image:
    volume = np.asarray(image.dataobj[..., 0], np.float32)
    counts = np.array(volume.shape) // factor
    blocks = volume[tuple(map(slice, counts * factor))].reshape([n for count in counts for n in (count, factor)])
    step = nib.affines.from_matvec(factor * np.eye(3), np.full(3, (factor - 1) / 2))
    return nib.Nifti1Image(blocks.mean((1, 3, 5)), image.affine @ step)


def write_trial(shared: Path, trial: Trial, folder: Path) -> Path:
    """Returns the dataset."""
    real, whose = shared / "data/real", trial.anatomy or trial.head
    run, anatomy = folder / "run.nii", folder / "own_T1w.nii.gz"
    _coarser(nib.load(next(real.glob(f"{trial.head}/sub-01/func/*.nii.gz"))), trial.coarser).to_filename(run)
    image = nib.as_closest_canonical(nib.load(real / whose / "sub-01/anat/sub-01_T1w.nii.gz"))
    way = -1 if trial.mirrored != (whose == FLIPPED) else 1
    nib.Nifti1Image(image.get_fdata(dtype="f4")[::way], image.affine).to_filename(anatomy)
    runpy.run_path(str(shared / "tools/inject.py"))["write"](run, anatomy, folder / "bids", trial.seed)
    return folder / "bids"


def judge(shared: Path, trial: Trial) -> list[Result]:
    with tempfile.TemporaryDirectory() as name:
        if failure := run_app(write_trial(shared, trial, Path(name)), Path(name, "out")):
            raise RuntimeError(f"{trial}: {failure}")
        records = [json.loads(path.read_text()) for path in sorted(Path(name).rglob("*_quality.json"))]
    runs = (record["Run"].partition("acq-")[2].removesuffix("_bold") for record in records)
    return [
        Result(trial, run, record["Verdict"], tuple(record["Flags"]), record["VerdictReason"])
        for run, record in zip(runs, records, strict=True)
    ]


def trials_of(head: str) -> list[Trial]:
    strangers = [each for each in TUNED_ON + HELD_OUT if each != head and {each, head} != ALIKE]
    own = [Trial(head, seed, coarser) for coarser in (1, 2) for seed in SEEDS]
    of_strangers = [Trial(head, 1, 1 + number % 2, each) for number, each in enumerate(strangers[:2])]
    return [*own, *of_strangers, Trial(head, mirrored=True)]


def _share(results: list[Result], verdict: str) -> float:
    return float(np.mean([each.verdict == verdict for each in results] or [0]))


def summarise(results: list[Result]) -> bool:
    """Prints the table, and each case that went wrong. Returns whether all targets are met."""
    own = [each for each in results if not (each.trial.anatomy or each.trial.mirrored)]
    strangers = [each for each in results if each.trial.anatomy]
    mirrored = [each for each in results if each.trial.mirrored and each.run == "sound"]
    is_met = True
    print(f"| Heads | Voxels | Runs | {' | '.join(VERDICTS)} |\n|{' --- |' * (3 + len(VERDICTS))}")

    def row(heads: str, voxels: str, runs: str, chosen: list[Result]) -> None:
        counts = Counter(each.verdict for each in chosen)
        print(f"| {heads} | {voxels} | {runs} | {' | '.join(str(counts[each]) for each in VERDICTS)} |")

    for coarser, voxels in ((1, "own"), (2, "twice that")):
        sized = [each for each in own if each.trial.coarser == coarser]
        sound, wrong = ([each for each in sized if (each.run == "sound") == is_sound] for is_sound in (True, False))
        for heads, names in (("tuned on", TUNED_ON), ("held out", HELD_OUT)):
            for runs, chosen in (("sound", sound), ("wrong", wrong)):
                row(heads, voxels, runs, [each for each in chosen if each.trial.head in names])
        is_met &= not (_share(sound, "flagged") or _share(wrong, "confirmed"))
        if coarser == 1:
            is_met &= _share(sound, "confirmed") >= LEAST_CONFIRMED and _share(wrong, "flagged") >= LEAST_FLAGGED
    row("all", "either", "with a stranger's T1w", strangers)
    row("all", "own", "sound, with the T1w mirrored", mirrored)
    for each in own + strangers + mirrored:
        right = (
            "unconfirmed" if each in strangers else "confirmed" if each in own and each.run == "sound" else "flagged"
        )
        if each.verdict != right and (each.trial.coarser == 1 or each.verdict != "unconfirmed"):
            print(f"{each.trial} {each.run}: {each.verdict}. {each.reason}")
    is_met &= _share(strangers, "unconfirmed") == 1 and not any("mirrored" in each.flags for each in own)
    return is_met and sum("mirrored" not in each.flags for each in mirrored) <= 1


if __name__ == "__main__":
    data = Path(sys.argv[1])
    if not (data / "data/real" / FLIPPED).exists():
        sys.exit(print(f"Skipped: {data} does not hold the real heads."))
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    trials = [trial for head in sys.argv[2:] or TUNED_ON + HELD_OUT for trial in trials_of(head)]
    with ProcessPoolExecutor(available_cores(), multiprocessing.get_context("spawn")) as pool:
        sys.exit(not summarise([result for own in pool.map(partial(judge, data), trials) for result in own]))
