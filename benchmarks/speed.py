"""Time and memory of whole commands, beside the peers on the same files."""

import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.measure import BIN, lengthen, measure, row, simulated
from psfprep.simulate.markers import VOLUMES, accuracy

RUN = "sub-01/func/sub-01_task-rest_bold.nii.gz"
TRUTH = "derivatives/truth/sub-01/func/sub-01_desc-true_{}.nii.gz"
RECOMPRESS = """
import sys
from isal import igzip, isal_zlib
with igzip.open(sys.argv[1]) as source:
    while source.read(2**22): pass
with open(sys.argv[2], "rb") as source, igzip.open(sys.argv[3], "wb", compresslevel=1) as target:
    while block := source.read(2**22): target.write(block)
"""


def scored(dataset: Path, output: Path) -> tuple[float, str]:
    truth, mask = (nib.load(dataset / TRUTH.format(name)).get_fdata() for name in ("bold", "mask"))
    score = accuracy(np.asarray(nib.load(output).dataobj[..., :VOLUMES], float), truth, mask > 0, 1)
    return score.error, f"error {score.error:.3f} voxel, NRMSE {score.nrmse:.3f}, detail {score.detail:.2f}"


def resampling(data: Path, peers: Path, scratch: Path) -> None:
    dataset = simulated(data / "resampling", "--shape", 104, 104, 72, "--markers", "--direction", "j", "--spin-echo")
    hertz, out, runs = (
        dataset / TRUTH.format("fieldmap"),
        scratch / "out.nii.gz",
        {n: data / f"run{n}.nii.gz" for n in (10, 100, 1000)},
    )
    for volumes, path in runs.items():
        if not path.exists():
            lengthen(dataset / RUN, path, volumes)

    def apply(volumes: int, output: Path = out) -> tuple[object, ...]:
        return BIN / "psfprep-tools", "apply", runs[volumes], "--fieldmap", hertz, "-o", output

    ours = measure(*apply(100), repeats=9, output=out)
    error, figures = scored(dataset, out)
    row("`psfprep-tools apply`, 104×104×72×100", f"{ours}; {figures}")
    field, spacing = nib.load(hertz), json.loads(runs[100].with_name("run100.json").read_text())["EffectiveEchoSpacing"]
    nib.Nifti1Image(field.get_fdata(dtype="f4") * 2 * np.pi, field.affine).to_filename(scratch / "rads.nii.gz")
    costs = {}
    for name, factor, command in (
        ("sdcflows", 10, (peers / "python", Path(__file__).with_name("sdcflows_apply.py"), runs[100], hertz, out)),
        ("niimath", 4, (peers / "niimath", runs[100], "-fugue", scratch / "rads.nii.gz", spacing, "y", out)),
    ):
        cost = costs[name] = measure(*command, output=out, NO_ET="1")
        ratio, (their_error, figures) = cost.seconds / ours.seconds, scored(dataset, out)
        row(
            name,
            f"{cost}: {ratio:.1f}× the time, {cost.megabytes / ours.megabytes:.1f}× the memory; {figures}",
            f"≥ {factor}×, no less accurate",
            ratio >= factor and error <= their_error,
        )
    measure(*apply(100, scratch / "plain.nii"), repeats=1)
    floor = measure(sys.executable, "-c", RECOMPRESS, runs[100], scratch / "plain.nii", out, output=out)
    row(
        "isal alone on the same bytes, one thread",
        f"{floor.seconds:.2f} s; `apply` takes {ours.seconds / floor.seconds:.2f}× that",
    )

    short, long = measure(*apply(10), repeats=9, output=out), measure(*apply(1000), output=out)
    memory = [cost.megabytes for cost in (short, ours, long)]
    slopes = (ours.seconds - short.seconds) / 90, (long.seconds - ours.seconds) / 900
    figure = f"{short}; {long}; {slopes[0] * 1e3:.1f} then {slopes[1] * 1e3:.1f} ms a volume"
    row(
        "10 and 1,000 volumes",
        figure,
        "linear; memory within 1.2×, under 400 MB",
        max(memory) < min(1.2 * min(memory), 400) and slopes[1] < 1.5 * slopes[0],
    )
    cold = measure(*apply(100), repeats=1, output=out, NUMBA_CACHE_DIR=str(scratch / "cold"))
    row(
        "`apply` with no compile cache",
        f"{cold.seconds - ours.seconds:+.1f} s",
        "seconds at most",
        cold.seconds - ours.seconds < 10,
    )

    bids = Path(shutil.copytree(dataset, scratch / "bids"))
    shutil.copy(runs[100], bids / RUN)
    app = BIN / "psfprep", bids, scratch / "derivatives", "participant"
    whole = measure(*app)
    row(
        "The whole app on that run, with phasediff, validator and report",
        str(whole),
        "less than sdcflows' resampling",
        whole.seconds < costs["sdcflows"].seconds,
    )
    cold = measure(*app, "-w", scratch / "work", repeats=1, NUMBA_CACHE_DIR=str(scratch / "colder"))
    row(
        "The app with no compile cache",
        f"{cold.seconds - whole.seconds:+.1f} s",
        "seconds at most",
        cold.seconds - whole.seconds < 10,
    )
    rerun = measure(*app, "-w", scratch / "work")
    row("A rerun with nothing to do", f"{rerun.seconds:.2f} s", "under 5 s", rerun.seconds < 5)


def starting(data: Path, peers: Path, scratch: Path) -> None:
    usage = measure(BIN / "psfprep", "--help")
    row("`--help`", f"{usage.seconds:.2f} s", "under 0.5 s", usage.seconds < 0.5)
    one = simulated(data / "one", "--shape", 16, 16, 4)
    many = Path(shutil.copytree(one, scratch / "many"))
    for subject in (f"sub-{number:04d}" for number in range(2, 1001)):
        for path in (one / "sub-01").glob("*/*"):
            copy = many / str(path.relative_to(one)).replace("sub-01", subject)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(
                path.read_bytes().replace(b"sub-01", subject.encode()) if path.suffix == ".json" else path.read_bytes()
            )
    small, large = (
        measure(
            BIN / "psfprep", root, scratch / "none", "participant", "--participant-label", "01", "--dry-run"
        ).seconds
        for root in (one, many)
    )
    row(
        "`--dry-run` for one subject of 1,000",
        f"{large:.2f} s against {small:.2f} s alone",
        "within 2×",
        large < 2 * small,
    )


def pair(data: Path, peers: Path, scratch: Path) -> None:
    dataset = simulated(
        data / "pair",
        "--shape",
        128,
        128,
        60,
        "--references",
        "pepolar",
        "--tesla",
        7,
        "--volumes",
        1,
        "--direction",
        "j",
    )
    ours = measure(sys.executable, "-m", "benchmarks.stages", "estimate", dataset)
    up, down = sorted(dataset.glob("sub-01/fmap/*_epi.nii.gz"))
    theirs = measure(peers / "pyhysco", up, down, 2, "--output_dir", scratch / "hysco", repeats=1)
    figure = f"{ours}; PyHySCO {theirs}: {theirs.seconds / ours.seconds:.1f}× the time"
    row(
        "The field from a 128×128×60 pair",
        figure,
        "a third of the time, under 1 GB",
        3 * ours.seconds <= theirs.seconds and ours.megabytes < 1000,
    )


def deconvolution(data: Path, peers: Path, scratch: Path) -> None:
    dataset = simulated(
        data / "dense", "--shape", 192, 192, 36, "--references", "fieldmap", "--complex", "--volumes", 1
    )
    ours, svd = (
        measure(sys.executable, "-m", "benchmarks.stages", how, dataset, repeats=1) for how in ("deconvolve", "svd")
    )
    figure = (
        f"{ours}; an SVD a column, also spread over both cores, {svd.seconds:.0f} s: {svd.seconds / ours.seconds:.1f}×"
    )
    row(
        "Building and applying the complex sub-voxel operator, 192×192×36",
        figure,
        "≥ 4×",
        svd.seconds >= 4 * ours.seconds,
    )
    bids = Path(shutil.copytree(dataset, scratch / "long"))
    for part in sorted(dataset.glob("sub-01/func/*.nii.gz")):
        lengthen(part, bids / part.relative_to(dataset), 500)
    long = measure(
        BIN / "psfprep",
        bids,
        scratch / "deconvolved",
        "participant",
        "--method",
        "deconvolve",
        "--skip-bids-validation",
        repeats=1,
    )
    row("The app deconvolving 500 such volumes", str(long), "under 2 GB", long.megabytes < 1750)


def psf(data: Path, peers: Path, scratch: Path) -> None:
    dataset = simulated(data / "psf", "--shape", 160, 160, 60, "--references", "psf", "--volumes", 1)
    cost = measure(BIN / "psfprep", dataset, scratch / "psf", "participant", "--skip-bids-validation", repeats=1)
    row("The app on a 160×160×60 PSF scan of 160 steps", str(cost), "under 2 GB", cost.megabytes < 1750)


PARTS = {part.__name__: part for part in (resampling, starting, pair, deconvolution, psf)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peers", type=Path, help="the peers' virtual environment")
    parser.add_argument("data", type=Path, help="where the simulated data are kept between runs")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    arguments.data.mkdir(parents=True, exist_ok=True)
    print("| Job | Measured | Target |\n| --- | --- | --- |")
    for name in arguments.only:
        with tempfile.TemporaryDirectory(dir=arguments.data) as scratch:
            PARTS[name](arguments.data.resolve(), arguments.peers.absolute() / "bin", Path(scratch).resolve())


if __name__ == "__main__":
    main()
