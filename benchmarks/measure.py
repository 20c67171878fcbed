"""Timing whole processes, and the data that they are timed on."""

import json
import os
import shutil
import statistics
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from isal import igzip

BIN = Path(sys.executable).parent
# A child's peak memory starts from its parent's, so a small process in between does the measuring.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
sys.exit(status)
"""


class Setting(NamedTuple):
    data: Path  # where simulated datasets are kept between runs
    peers: Path  # the bin folder of their environment
    released: Path  # the same of release 0.1.0
    scratch: Path


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # the peak of the largest process

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:.0f} MB"


def measure(*command: object, repeats: int = 3, output: Path | None = None, **environment: str) -> Cost:
    """The median of several runs. `output` is removed before each, so that no tool pays for deleting it."""
    costs = []
    for _ in range(repeats):
        if output and output.is_dir():
            shutil.rmtree(output)
        elif output:
            output.unlink(missing_ok=True)
        os.sync()  # or this run would share the machine with the writing of the one before
        done = subprocess.run(
            [sys.executable, "-c", LAUNCHER, *map(str, command)],
            capture_output=True,
            text=True,
            env=os.environ | environment,
        )
        if done.returncode:
            raise SystemExit(f"{command} failed:\n{done.stderr}")
        costs.append([float(word) for word in done.stdout.split()])
    return Cost(*(statistics.median(column) for column in zip(*costs, strict=True)))


def row(job: str, figure: str, target: str = "", met: bool | None = None) -> None:
    print(f"| {job} | {figure} | {target}{'' if met is None else ': met' if met else ': **missed**'} |", flush=True)


def simulated(folder: Path, *options: object) -> Path:
    """A simulated dataset, made once and kept."""
    if not (folder / "dataset_description.json").exists():
        subprocess.run(
            [BIN / "psfprep-tools", "simulate", folder, *map(str, options)], check=True, stdout=subprocess.DEVNULL
        )
    return folder


def lengthen(source: Path, target: Path, volumes: int) -> None:
    """A run of `volumes`: the source's own, then its first with noise, to compress as a real run does."""
    image = nib.load(source)
    data, header, random = np.asarray(image.dataobj), image.header.copy(), np.random.default_rng(0)
    header.set_data_shape((*image.shape[:3], volumes))
    header.set_slope_inter(1, 0)
    header["vox_offset"] = 352
    noise = [np.rint(np.abs(data[..., 0] + random.normal(0, 30, image.shape[:3]))).astype(np.int16) for _ in range(8)]
    sidecar = json.loads(Path(str(source).replace(".nii.gz", ".json")).read_text())
    with igzip.open(target, "wb") as stream:
        stream.write(header.binaryblock + bytes(4))
        for index in range(volumes):
            stream.write((data[..., index] if index < data.shape[3] else noise[index % 8]).tobytes("F"))
    Path(str(target).replace(".nii.gz", ".json")).write_text(json.dumps(sidecar))
