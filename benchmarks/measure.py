"""Timing whole processes, and the data that they are timed on."""

import json
import os
import shutil
import statistics
import subprocess
import sys
from collections.abc import Sequence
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
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
sys.exit(status)
"""


class Setting(NamedTuple):
    data: Path  # where simulated datasets are kept between runs
    peers: Path  # the bin folder of their environment
    released: Path  # the same of release 0.2.0
    scratch: Path


class Cost(NamedTuple):
    """Of several runs of one command."""

    runs: tuple[float, ...]  # seconds each
    cpu: float  # seconds of all its processes, the median
    megabytes: float  # the peak of the largest process in any run

    @property
    def seconds(self) -> float:
        return statistics.median(self.runs)

    def __str__(self) -> str:
        spread = f" ({min(self.runs):.1f} to {max(self.runs):.1f})" if self.runs[1:] else ""
        return f"{self.seconds:.1f} s{spread}, {self.megabytes:.0f} MB"


class Ratio(NamedTuple):
    median: float
    least: float
    most: float

    @classmethod
    def of(cls, theirs: Cost, ours: Cost) -> "Ratio":
        """From runs that alternated, so that both saw the same load on a shared machine."""
        each = [a / b for a, b in zip(theirs.runs, ours.runs, strict=True)]
        return cls(statistics.median(each), min(each), max(each))

    def __str__(self) -> str:
        return f"{self.median:.1f}× ({self.least:.1f} to {self.most:.1f})"


Command = Sequence[object]


def _once(command: Command, outputs: Sequence[Path], environment: dict[str, str]) -> list[float]:
    for output in outputs:  # so that no tool pays for deleting them
        shutil.rmtree(output) if output.is_dir() else output.unlink(missing_ok=True)
    os.sync()  # or this run would share the machine with the writing of the one before
    # The released package must not find this checkout.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | environment
    environment["PYTHONDONTWRITEBYTECODE"] = ""  # pip has compiled the others' modules, and not this checkout's
    words = [sys.executable, "-c", LAUNCHER, *map(str, command)]
    done = subprocess.run(words, capture_output=True, text=True, env=environment)
    if done.returncode:
        raise SystemExit(f"{command} failed:\n{done.stderr}")
    return [float(word) for word in done.stdout.split()]


def alternate(*commands: Command, repeats: int = 3, outputs: Sequence[Path] = (), **environment: str) -> list[Cost]:
    """Run the commands in turn, `repeats` times over. `outputs` are removed before each."""
    rounds = [[_once(command, outputs, environment) for command in commands] for _ in range(repeats)]
    return [
        Cost(tuple(seconds), statistics.median(cpu), max(megabytes))
        for seconds, cpu, megabytes in (zip(*runs, strict=True) for runs in zip(*rounds, strict=True))
    ]


def measure(*command: object, repeats: int = 3, output: Path | None = None, **environment: str) -> Cost:
    return alternate(command, repeats=repeats, outputs=[output] if output else (), **environment)[0]


def row(job: str, figure: str, target: str = "", met: bool | None = None) -> None:
    print(f"| {job} | {figure} | {target}{'' if met is None else ': met' if met else ': **missed**'} |", flush=True)


def simulated(folder: Path, *options: object) -> Path:
    """A simulated dataset, made once and kept."""
    if not (folder / "dataset_description.json").exists():
        subprocess.run(
            [BIN / "psfprep-tools", "simulate", folder, *map(str, options)], check=True, stdout=subprocess.DEVNULL
        )
    return folder


def lengthen(source: Path, target: Path, volumes: int, cycle: bool = False) -> None:
    """A run of `volumes`: the source's own, then its first with noise, to compress as a real run does.

    With `cycle`, all of the source's in turn.
    """
    image = nib.load(source)
    data, header, random = np.asarray(image.dataobj), image.header.copy(), np.random.default_rng(0)
    header.set_data_shape((*image.shape[:3], volumes))
    header.set_slope_inter(1, 0)
    header["vox_offset"] = 352
    repeated = [data[..., index] for index in range(data.shape[3])] if cycle else [data[..., 0]] * 8
    noisy = [np.rint(each + random.normal(0, 30, each.shape)) for each in repeated]
    later = [
        (each if "part-phase" in source.name else np.abs(each)).clip(data.min(), data.max()).astype(np.int16)
        for each in noisy
    ]
    sidecar = json.loads(Path(str(source).replace(".nii.gz", ".json")).read_text())
    with igzip.open(target, "wb") as stream:
        stream.write(header.binaryblock + bytes(4))
        for index in range(volumes):
            stream.write((data[..., index] if index < data.shape[3] else later[index % len(later)]).tobytes("F"))
    Path(str(target).replace(".nii.gz", ".json")).write_text(json.dumps(sidecar))


def with_subjects(one: Path, target: Path, count: int, leave_out: Sequence[str] = ()) -> Path:
    """A dataset whose subjects are all copies of the first of `one`, without the datatypes to `leave_out`."""
    shutil.copytree(one, target, ignore=shutil.ignore_patterns("derivatives", *leave_out))
    for subject in (f"sub-{number:04d}" for number in range(2, count + 1)):
        for path in (target / "sub-01").glob("*/*"):
            copy = target / str(path.relative_to(target)).replace("sub-01", subject)
            copy.parent.mkdir(parents=True, exist_ok=True)
            content = path.read_bytes()
            copy.write_bytes(content.replace(b"sub-01", subject.encode()) if path.suffix == ".json" else content)
    return target
