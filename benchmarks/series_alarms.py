"""How often the verdict is right about series, sound or with wrong poses or fields put in after the fit.

The constants of psfprep/motion/apart.py were chosen on seeds under 400. Exits with 1 if a target is missed.
"""

import json
import multiprocessing
import os
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import nibabel as nib
import numpy as np

from benchmarks.alarms import MOST_FALSE_ALARMS, OUTCOMES, run_app
from benchmarks.wobble import Truth
from psfprep.model.track import Track
from psfprep.runtime.machine import available_cores
from psfprep.simulate.dataset import write_dataset
from psfprep.simulate.scanner import head_pose
from psfprep.simulate.study import CONTRASTS, FALSE_PHASES, Study
from psfprep.stages import resample

SEEDS = range(400, 465)
MUCH_LEFT, LEAST_CAUGHT = 1.0, 0.9  # mm, and a share
MIXED, STALE = "both polarities", "a stale reference"
STALE_LEFT = 0.5  # of the static distortion
OWN_PAIR = {"references": ("pepolar",), "pair_directions": ("j",), "reference_motion": 0.0}
KINDS: list[dict[str, Any]] = [
    *({"contrast": name} for name in CONTRASTS),
    *({"complex": True, "breathing": 1.5, "false_phase": name} for name in FALSE_PHASES),
    OWN_PAIR | {"spin_echo": True, "volumes": 8},
    OWN_PAIR | {"directions": 14, "eddy": 35.0},
]
REFERENCES = ("phasediff", "pepolar", "psf", "fieldmap")
PROTOCOLS = ((3.0, 0.04), (7.0, 0.022), (3.0, 0.03), (1.5, 0.06), (3.0, 0.05))  # tesla, and the readout time


def draw_study(seed: int) -> Study:
    """Every kind of series meets every reference, with nods of up to 5 degrees in the run and before it."""
    random = np.random.default_rng(seed)
    tesla, readout_time = PROTOCOLS[seed % len(PROTOCOLS)]
    common = {
        "phantom": "realistic",
        "references": (REFERENCES[seed % len(REFERENCES)],),
        "psf_pattern": "reduced",
        "shape": (48, 56, 28),
        "tesla": tesla,
        "readout_time": readout_time,
        "volumes": 10,
        "motion": random.uniform(0.1, 1),
        "nod": random.uniform(-5, 5),
        "reference_motion": random.uniform(0, 5),
        "snr": random.uniform(40, 100),
        "seed": seed,
    }
    return Study(**common | KINDS[seed % len(KINDS)])


def _moved(course: Callable[[np.ndarray], np.ndarray], size: float) -> Callable[[Track, np.random.Generator], Track]:
    """Poses that are off along one random move by `course`, a function of the volumes' numbers."""

    def spoil(track: Track, random: np.random.Generator) -> Track:
        way = random.normal(size=6)
        way *= size * random.uniform(0.7, 1.6) / np.linalg.norm(way)
        rows = np.outer(course(np.arange(len(track.poses))), way)
        return replace(track, poses=track.poses @ [head_pose(row[:3], row[3:]) for row in rows])

    return spoil


def _fields(change: Callable[[np.ndarray], np.ndarray]) -> Callable[[Track, np.random.Generator], Track]:
    return lambda track, _: replace(track, changes=replace(track.changes, weights=change(track.changes.weights)))


WRONG_POSES = {
    "a jump": _moved(lambda number: number > number.mean(), 3.2),
    "a drift": _moved(lambda number: number / number.max(), 5.0),
    "alternating poses": _moved(lambda number: number % 2, 3.2),
    "one volume far off": _moved(lambda number: number == 3, 6.0),
    "inverted poses": lambda track, _: replace(track, poses=np.linalg.inv(track.poses)),
}
WRONG_FIELDS = {
    "reversed fields": _fields(np.negative),
    "fields three times too strong": _fields(lambda weights: 3 * weights),
    "other volumes' fields": _fields(lambda weights: np.roll(weights, len(weights) // 2, 0)),
}


class Result(NamedTuple):
    seed: int
    fault: str
    outcome: str
    reason: str = ""
    left: float = 0.0  # mm of wobble that the fault has added


def _static_left(out: Path, truth: Truth) -> float:
    """The share of the first volume's distortion. A reference from before a turn of some degrees has another field."""
    brain = tuple(truth.voxels.T)
    true = truth.fields.get_fdata()[brain][:, 0] * truth.per_hz.sum()
    applied = np.load(next(out.rglob("*series_operator.npz")))["shift"][brain]
    return float(np.abs(applied - true).mean() / np.abs(true).mean())


def _corrected(bids: Path, seed: int, fault: str, truth: Truth) -> tuple[Result, np.ndarray | None]:
    """With the places at which the correction reads the brain."""
    sound = resample.read_tracked

    def spoilt(*arguments: Any) -> Any:
        found = sound(*arguments)
        return replace(found, track=(WRONG_POSES | WRONG_FIELDS)[fault](found.track, np.random.default_rng(seed)))

    # With --motion follow a wrong pose hardly moves the image, and so would leave nothing to score.
    motion = "follow" if seed % 3 == 0 and not fault else "realign"
    with tempfile.TemporaryDirectory() as out, mock.patch.object(resample, "read_tracked", spoilt if fault else sound):
        if failure := run_app(bids, Path(out), "--motion", motion, "--dynamic", "auto"):
            return Result(seed, fault, failure), None
        record = json.loads(next(Path(out).rglob("*_quality.json")).read_text())
        places = truth.read_by(next(Path(out).rglob("*series_operator.npz")))
        if not fault and _static_left(Path(out), truth) > STALE_LEFT:
            fault = STALE
    # A spoilt series counts as flagged only if one of its steps is.
    by_step = any(name.startswith(("motion", "dynamic")) for name in record["Flags"])
    is_for_other = record["Flags"] and fault not in ("", STALE) and not by_step
    return Result(seed, fault, "unconfirmed" if is_for_other else record["Verdict"], record["VerdictReason"]), places


def _with_both_polarities(bids: Path, seed: int) -> Result:
    """The reversed scan's file gains a forward volume."""
    with tempfile.TemporaryDirectory() as name:
        copy, out = Path(shutil.copytree(bids, Path(name, "bids"))), Path(name, "out")
        forward, reverse = map(nib.load, sorted(copy.glob("sub-01/fmap/*_epi.nii.gz")))
        noise = np.random.default_rng(seed).normal(0, 0.05 * forward.get_fdata().mean(), forward.shape)
        both = np.abs(np.stack([reverse.get_fdata(), forward.get_fdata() + noise], -1))
        nib.Nifti1Image(both.astype("f4"), reverse.affine).to_filename(reverse.get_filename())
        outcome = run_app(copy, out) or json.loads(next(out.rglob("*_quality.json")).read_text())["Verdict"]
    return Result(seed, MIXED, outcome)


def judge(studies: Path, seed: int) -> list[Result]:
    """The sound series first."""
    study, bids = draw_study(seed), studies / str(seed)
    if not (bids / "derivatives/truth/sub-01").exists():
        write_dataset(bids, study)
    truth = Truth(bids, study.direction, study.readout_time)
    sound, places = _corrected(bids, seed, "", truth)
    faults = [list(WRONG_POSES)[seed // 2 % len(WRONG_POSES)]]
    faults += [list(WRONG_FIELDS)[seed % len(WRONG_FIELDS)]] * bool(study.complex or study.directions)
    results = [sound]
    if study.references == ("pepolar",) and not study.pair_directions:
        results.append(_with_both_polarities(bids, seed))
    for fault in faults if places is not None else ():
        result, own = _corrected(bids, seed, fault, truth)
        added = truth.score(own).wobble ** 2 - truth.score(places).wobble ** 2 if own is not None else 0
        results.append(result._replace(left=max(added, 0) ** 0.5))
    return results


def summarise(results: list[Result]) -> bool:
    """Prints the table, and each case that went wrong. Returns whether all targets are met."""
    sound = [each for each in results if not each.fault]
    harmed = [each for each in results if each.left > MUCH_LEFT]
    mixed, stale = ([each for each in results if each.fault == fault] for fault in (MIXED, STALE))
    rows = {
        "Sound": sound,
        "Wrong poses that left over 1 mm": [each for each in harmed if each.fault in WRONG_POSES],
        "Wrong fields that left over 1 mm": [each for each in harmed if each.fault in WRONG_FIELDS],
        "Either, that left less": [
            each for each in results if each.fault in WRONG_POSES | WRONG_FIELDS and each not in harmed
        ],
        "Sound, but a turn before it left over half of the static distortion": stale,
        "A file with both polarities": mixed,
    }
    print(f"| Series | {' | '.join(OUTCOMES)} |\n|{' --- |' * (1 + len(OUTCOMES))}")
    for title, own in rows.items():
        counts = Counter(each.outcome for each in own)
        print(f"| {title} | {' | '.join(str(counts[outcome]) for outcome in OUTCOMES)} |")
    missed = [each for each in (*harmed, *mixed) if each.outcome not in ("flagged", "refused")]
    alarms = [each for each in sound if each.outcome not in ("confirmed", "unconfirmed")]
    alarms += [each for each in stale if each.outcome == "refused"]
    for each in (*missed, *alarms):
        print(f"{each.seed} {each.fault}: {each.outcome}, {each.left:.1f} mm. {each.reason}")
    is_safe = len(missed) <= (1 - LEAST_CAUGHT) * len(harmed) and all(each.outcome != "confirmed" for each in missed)
    return (
        is_safe and len(alarms) <= MOST_FALSE_ALARMS * len(sound) and all(each.outcome == "flagged" for each in alarms)
    )


def main(studies: Path, seeds: list[int]) -> bool:
    """The simulations are kept in `studies` for the next call."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(available_cores(), multiprocessing.get_context("spawn")) as pool:
        return summarise([result for own in pool.map(partial(judge, studies), seeds) for result in own])


if __name__ == "__main__":
    sys.exit(not main(Path(sys.argv[1]), [int(word) for word in sys.argv[2:]] or list(SEEDS)))
