"""Realignment of series whose contrast or phase changes, on held-out heads: `python -m benchmarks.contrasts`."""

import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import nibabel as nib
import numpy as np

from benchmarks.alarms import run_app
from benchmarks.wobble import Truth
from psfprep.runtime.machine import available_cores
from psfprep.simulate.dataset import write_dataset
from psfprep.simulate.study import CONTRASTS, FALSE_PHASES, Study
from psfprep.stages import resample

SEEDS = (500, 501)
STILL, MOVING = 1e-6, 1.5  # mm and degrees
COMMON = Study(phantom="realistic", shape=(44, 54, 28), volumes=12, snr=100.0)
KINDS: dict[str, dict[str, Any]] = {
    **{name: {"contrast": name} for name in CONTRASTS},
    **{f"false phase: {name}": {"complex": True, "breathing": 1.5, "false_phase": name} for name in FALSE_PHASES},
    "a real drift of 20 Hz": {"complex": True, "breathing": 1.5, "drift": 20.0},
}
OPTIONS = "--motion", "realign", "--dynamic", "auto"


def perfusion(bids: Path, out: Path) -> float:
    """The mean of control less label, over the brain that stays in view."""
    types = np.loadtxt(next(bids.rglob("*aslcontext.tsv")), str, skiprows=1)
    values = nib.load(next(out.rglob("*preproc_asl.nii.gz"))).get_fdata()[tuple(Truth(bids).voxels.T)]
    return float(values[:, types == "control"].mean() - values[:, types == "label"].mean())


def _with_true_poses(bids: Path, out: Path) -> None:
    truth, fitted = Truth(bids), resample.read_tracked
    poses = truth.fields.affine @ truth.moves @ np.linalg.inv(truth.fields.affine)

    def known(*arguments: Any) -> Any:
        found = fitted(*arguments)
        return replace(found, track=replace(found.track, poses=poses))

    with mock.patch.object(resample, "read_tracked", known):
        run_app(bids, out, *OPTIONS)


def scored(study: Study) -> tuple[float, float]:
    """The worst volume's pose error in mm; and the share by which perfusion differs from that with the true poses."""
    with tempfile.TemporaryDirectory() as name:
        bids, out, ideal = (Path(name, each) for each in ("bids", "out", "ideal"))
        write_dataset(bids, study)
        run_app(bids, out, *OPTIONS)
        error = Truth(bids).pose_errors(np.load(next(out.rglob("*series_operator.npz")))["poses"]).max()
        if not study.contrast.startswith("asl"):
            return error, np.nan
        _with_true_poses(bids, ideal)
        return error, abs(perfusion(bids, out) / perfusion(bids, ideal) - 1)


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    print("| Series | A still head | A moving one | Perfusion |\n| --- | --- | --- | --- |")
    with ProcessPoolExecutor(available_cores(), multiprocessing.get_context("spawn")) as pool:
        for title, choices in KINDS.items():
            studies = [replace(COMMON, **choices, motion=size, seed=seed) for size in (STILL, MOVING) for seed in SEEDS]
            errors, changes = np.reshape(list(pool.map(scored, studies)), (2, len(SEEDS), 2)).T.max(1)
            change = "" if np.isnan(changes).any() else "{:.1%}; {:.1%}".format(*changes)
            print(f"| {title} | {errors[0]:.2f} | {errors[1]:.2f} | {change} |", flush=True)
