"""Accuracy on psfprep's own realistic heads, with seeds on which no constant was chosen: `make rough`."""

import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nibabel as nib
import numpy as np

import psfprep
from benchmarks.markers import misplacement
from benchmarks.measure import BIN
from psfprep.runtime.machine import available_cores

SEEDS = (101, 102)
AT_3T = "--shape 72 72 30 --readout-time 0.04"
AT_7T = "--shape 80 104 24 --readout-time 0.033 --tesla 7 --partial-fourier 0.75"
CASES = {
    "phase difference, 3 T, SNR 15": f"{AT_3T} --reference-snr 15",
    "spin-echo pair, 3 T, SNR 15": f"{AT_3T} --references pepolar --reference-snr 15",
    "four directions, 3 T, SNR 15": f"{AT_3T} --references pepolar --reference-snr 15 --pair-directions j- j i i-",
    "two perpendicular, 3 T, SNR 20": f"{AT_3T} --references pepolar --reference-snr 20 --pair-directions j- i",
    "gradient-echo pair, 7 T, SNR 30": f"{AT_7T} --references pepolar --reference-snr 30 --gradient-echo-pair",
    "PSF scan, 7 T, 0.8 rad on each shot": (
        f"{AT_7T} --references psf --psf-pattern reduced --psf-reduction 13 --shot-phase 0.8 --no-dummy-shots"
    ),
    "the BOLD run and one reversed spin echo, 3 T": f"{AT_3T} --references pepolar --pair-directions j",
    "the same at 7 T": f"{AT_7T} --references pepolar --pair-directions j",
}


def _load(folder: Path, pattern: str) -> np.ndarray:
    (path,) = folder.rglob(f"{pattern}.nii.gz")
    return nib.load(path).get_fdata()


def scored(options: str, seed: int) -> str:
    """The mean misplacement in the brain before and after, and the latter over what the true field leaves."""
    with tempfile.TemporaryDirectory() as name:
        bids, out = Path(name) / "bids", Path(name) / "out"
        common = f"--phantom realistic --markers --seed {seed} {options}"
        subprocess.run([BIN / "psfprep-tools", "simulate", bids, *common.split()], check=True, capture_output=True)
        command = [BIN / "psfprep", bids, out, "participant", "--skip-bids-validation", "--nprocs", "1"]
        subprocess.run(command, check=True, capture_output=True)
        readout = psfprep.plan_dataset(bids).runs[0].echoes[0].readout
        classic = psfprep.unwarp(
            _load(bids, "*rest_bold"), _load(bids, "*true_fieldmap"), readout, interpolation="linear"
        )
        brain = _load(bids, "*true_mask") > 0
        runs = _load(bids, "*rest_bold"), _load(out, "*preproc_bold"), classic
        before, ours, least = (np.abs(misplacement(run, 1))[brain].mean() for run in runs)
        return f"{before:.2f} to {ours:.2f} ({ours / least:.2f})"


if __name__ == "__main__":
    print(f"| Reference | {' | '.join(f'seed {seed}' for seed in SEEDS)} |\n|{' --- |' * (1 + len(SEEDS))}")
    with ThreadPoolExecutor(available_cores()) as pool:
        for title, options in CASES.items():
            print(f"| {title} | {' | '.join(pool.map(scored, [options] * len(SEEDS), SEEDS))} |", flush=True)
