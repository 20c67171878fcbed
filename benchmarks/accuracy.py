"""Accuracy on the reference cases, which come from a simulator that shares no code with psfprep: FOLDER.

FOLDER holds data/simulated and tools/score.py. It is not part of the repository.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from benchmarks.measure import BIN
from psfprep.files.series import SeriesReader
from psfprep.files.source import sidecar_of

SHOT_PHASE, DRAWS = 0.8, 6  # radians
DECONVOLVE = "--method deconvolve"
PSF_DEFAULT, PSF_METHOD = {"error": 1.3, "nrmse": 1.15, "detail": 1.1}, {"error": 1.8, "nrmse": 1.2}


class Case(NamedTuple):
    name: str
    options: str
    targets: dict[str, float]  # multiples of the classic row: the most allowed, but for detail the least

    def misses(self, ratios: dict[str, float]) -> list[str]:
        return [
            key
            for key, target in self.targets.items()
            if (ratios[key] < target if key == "detail" else ratios[key] > target)
        ]


ROUGH = {
    "rough-pair-7t": 1.5,
    "rough-pair": 1.5,
    "four-ways": 1.3,
    "perpendicular": 2.0,
    "rough-phasediff": 1.3,
    "rough-psf": 1.2,
}
CASES = [
    Case("phasediff", "", {"error": 1.3, "detail": 1.1}),
    Case("phasediff-moved", "", {"error": 1.6}),
    Case("megre", "", {"error": 1.4}),
    Case("pepolar", "", {"error": 1.4, "detail": 1.1}),
    *(Case(name, "", PSF_DEFAULT) for name in ("psf-full", "psf-14-of-160", "psf-10-of-128")),
    *(
        Case("psf-full", f"--method {name}", PSF_METHOD)
        for name in ("shift", "shift-distorted", "shift-combined", "kernel", "fourier")
    ),
    Case("psf-14-of-160", "--method kernel", PSF_METHOD),
    Case("spin-echo", DECONVOLVE, {"nrmse": 0.5, "strong": 0.9, "detail": 1.05}),
    Case("spin-echo-complex", DECONVOLVE, {"nrmse": 0.42, "strong": 0.65, "detail": 1.05}),
    Case("megre", DECONVOLVE, {"nrmse": 0.95, "strong": 0.9, "detail": 1.05}),
    Case("centre-out", "", {"nrmse": 0.45, "error": 0.15, "detail": 1.05}),
    Case("both-ways", f"{DECONVOLVE} --combine joint", {"nrmse": 0.25, "detail": 1.05}),
    Case("both-ways-complex", f"{DECONVOLVE} --combine joint", {"nrmse": 0.17, "detail": 1.05}),
    Case("both-ways", f"{DECONVOLVE} --combine weighted", {"nrmse": 0.45, "detail": 1.05}),
    *(Case(name, "", {"error": error, "detail": 1.1}) for name, error in ROUGH.items()),
    Case("mixed-pair", "", {"error": 1.6}),
    Case("mixed-pair-7t", "", {"error": 1.45}),
    Case("nodded", "--refine", {"error": 1.7}),
]


class Series(NamedTuple):
    name: str
    wobble: float  # mm, at most
    error: float


SERIES = (Series("restless-phase", 0.12, 0.25), Series("restless-echoes", 0.11, 0.25), Series("eddy", 0.40, 0.70))


def series_score(shared: Path, case: Series, output: Path, dynamic: str = "auto") -> tuple[float, float]:
    """Correct a case, and give its wobble and its error."""
    folder = shared / "data/simulated" / case.name
    options = "--dynamic", dynamic, "--skip-bids-validation"
    subprocess.run([BIN / "psfprep", folder / "bids", output, "participant", *options], check=True, capture_output=True)
    command = [sys.executable, shared / "tools/score_series.py", folder, min(output.glob("**/*series_operator.npz"))]
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    text = subprocess.run(command, check=True, capture_output=True, text=True, env=environment).stdout
    wobble, error = re.findall(r"wobble (\S+) .* error (\S+)", text)[-1]
    return float(wobble), float(error)


def ratios(shared: Path, case: Case, output: Path) -> dict[str, float]:
    """Score a corrected case as multiples of the true field applied the classic way."""
    folder = shared / "data/simulated" / case.name
    desc = "combined" if "--combine " in case.options else "preproc"
    result = next(
        path for path in sorted(output.glob(f"sub-01/func/*_desc-{desc}_bold.nii.gz")) if "part-phase" not in path.name
    )
    lines = subprocess.run(
        [sys.executable, shared / "tools/score.py", folder, result], check=True, capture_output=True, text=True
    ).stdout.splitlines()
    classic, ours = (dict(re.findall(r"(error|strong|nrmse|detail) (\d+\.\d+)", line)) for line in lines[1:])
    return {key: float(ours[key]) / float(classic[key]) for key in classic}


def corrected(shared: Path, case: Case, bids: Path | None = None) -> dict[str, float]:
    """The `ratios` of a case, or of a changed copy of its `bids`."""
    with tempfile.TemporaryDirectory() as scratch:
        bids = bids or shared / "data/simulated" / case.name / "bids"
        command = [BIN / "psfprep", bids, scratch, "participant", "--skip-bids-validation", *case.options.split()]
        subprocess.run(command, check=True, capture_output=True)
        return ratios(shared, case, Path(scratch))


def with_unsteady_shots(shared: Path, seed: int, balanced: bool = False) -> float:
    """The error of rough-psf with a random phase on each step of each slice. If `balanced`, a step has no mean."""
    with tempfile.TemporaryDirectory() as scratch:
        bids = Path(shutil.copytree(shared / "data/simulated/rough-psf/bids", Path(scratch, "bids")))
        paths = sorted(bids.glob("sub-01/fmap/*_psf.nii.gz"))
        signal = np.stack(list(SeriesReader(paths).volumes()), -1)
        phases = np.random.default_rng(seed).normal(0, SHOT_PHASE, signal.shape[2:])
        signal = signal * np.exp(1j * (phases - balanced * phases.mean(0)))
        nib.Nifti1Image(np.angle(signal).astype(np.float32), nib.load(paths[1]).affine).to_filename(paths[1])
        sidecar = sidecar_of(paths[1])
        sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | {"Units": "rad"}))
        return corrected(shared, Case("rough-psf", "", {}), bids)["error"]


if __name__ == "__main__":
    print("| Case | Options | error | strong | nrmse | detail |\n| --- | --- | --- | --- | --- | --- |")
    for case in CASES:
        found = corrected(Path(sys.argv[1]), case)
        cells = [
            f"{value:.2f}"
            + (f" ({case.targets[key]})" if key in case.targets else "")
            + " **missed**" * (key in case.misses(found))
            for key, value in found.items()
        ]
        print(f"| {case.name} | {case.options and f'`{case.options}`'} | {' | '.join(cells)} |", flush=True)
    for balanced in (False, True):
        errors = " ".join(f"{with_unsteady_shots(Path(sys.argv[1]), seed, balanced):.2f}" for seed in range(DRAWS))
        how = ", averaging to none" * balanced
        print(f"\nrough-psf with {SHOT_PHASE} rad on each shot{how}: {errors} ({ROUGH['rough-psf']})")
    print("\n| Case | wobble | error | wobble and error without --dynamic |\n| --- | --- | --- | --- |")
    for series in SERIES:
        with tempfile.TemporaryDirectory() as scratch:
            ours, static = (series_score(Path(sys.argv[1]), series, Path(scratch), how) for how in ("auto", "none"))
        cells = [f"{got} ({most})" + " **missed**" * (got > most) for got, most in zip(ours, series[1:], strict=True)]
        print(f"| {series.name} | {' | '.join(cells)} | {static} |", flush=True)
