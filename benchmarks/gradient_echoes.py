"""Pairs of gradient echoes on twenty held-out heads: `python -m benchmarks.gradient_echoes [OTHER_PSFPREP]`.

Each is corrected with no options. The sidecars do not say what kind of echo it is. Another psfprep, such as that of a
release, is run beside ours if its command is given.
"""

import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.markers import Left, left_at_peaks
from benchmarks.measure import BIN
from psfprep.runtime.machine import available_cores
from psfprep.simulate.dataset import write_dataset
from psfprep.simulate.study import Study

HELD_OUT_SEED = 740  # no constant was chosen on these heads
# Tesla, echo time, readout time, partial Fourier, and the voxels' size in mm.
PROTOCOLS = (
    (1.5, 0.015, 0.040, 0.75, 3.2),
    (1.5, 0.030, 0.045, 1.0, 3.0),
    (1.5, 0.045, 0.050, 1.0, 3.2),
    (3.0, 0.015, 0.025, 0.875, 3.0),
    (3.0, 0.024, 0.040, 1.0, 2.4),
    (3.0, 0.033, 0.052, 1.0, 2.2),
    (3.0, 0.045, 0.040, 1.0, 2.6),
    (7.0, 0.015, 0.022, 0.75, 2.4),
    (7.0, 0.023, 0.030, 0.875, 2.0),
    (7.0, 0.035, 0.025, 1.0, 2.2),
)


def studies(first_seed: int) -> list[Study]:
    """Each protocol along each axis, every one on a head of its own, which moves a little between the two scans."""
    found = []
    for tesla, echo_time, readout_time, partial_fourier, voxel in PROTOCOLS:
        for direction in ("j-", "i"):
            extent = (208 if direction == "i" else 176, 208, 128)
            number = len(found)
            study = Study(
                phantom="realistic",
                references=("pepolar",),
                gradient_echo_pair=True,
                tissue_decay=True,
                shape=tuple(round(each / voxel) for each in extent),
                tesla=tesla,
                direction=direction,
                echo_time=echo_time,
                readout_time=readout_time,
                partial_fourier=partial_fourier,
                volumes=1,
                variety=(1.0, 2.0, 1.5)[number % 3],
                reference_motion=(0.0, 0.5, 0.3)[number % 3],
                snr=40.0,
                seed=first_seed + number,
            )
            found.append(study)
    return found


def _image(folder: Path, pattern: str) -> nib.Nifti1Image:
    (path,) = folder.rglob(f"{pattern}.nii.gz")
    return nib.load(path)


def left_by(commands: list[Path], study: Study) -> list[Left]:
    """What each of the `commands` leaves of the study's distortion."""
    axis = "ijk".index(study.direction[0])
    per_hz = study.readout_time * study.shape[axis] / (study.shape[axis] - 1) * (-1 if "-" in study.direction else 1)
    with tempfile.TemporaryDirectory() as name:
        write_dataset(bids := Path(name, "bids"), study)
        field, brain = _image(bids, "*true_fieldmap"), _image(bids, "*true_mask").get_fdata() > 0
        found = []
        for number, command in enumerate(commands):
            words = [command, bids, output := Path(name, str(number)), "participant", "--skip-bids-validation"]
            subprocess.run([*words, "--nprocs", "1"], check=True, capture_output=True)
            shift = _image(output, "*bold_shiftmap").get_fdata()
            found.append(left_at_peaks(shift, field.get_fdata() * per_hz, brain, field.header.get_zooms()[axis]))
        return found


if __name__ == "__main__":
    programs, heads = [BIN / "psfprep", *map(Path, sys.argv[1:])], studies(HELD_OUT_SEED)
    print(f"| Protocol |{' Brain, mm | Share at the peaks |' * len(programs)}\n|{' --- |' * (1 + 2 * len(programs))}")
    with ProcessPoolExecutor(available_cores()) as pool:
        results = []
        for head, lefts in zip(heads, pool.map(partial(left_by, programs), heads), strict=True):
            cells = " | ".join(f"{left.brain:.2f} | {left.share:.2f}" for left in lefts)
            print(f"| {head.tesla:g} T, {1000 * head.echo_time:g} ms, {head.direction} | {cells} |", flush=True)
            results.append(lefts)
    print(f"| median | {' | '.join(f'{brain:.2f} | {share:.2f}' for brain, _, share in np.median(results, 0))} |")
