"""Time and memory of whole commands, beside the peers and release 0.2.0 on the same files."""

import argparse
import json
import shutil
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks import dynamic
from benchmarks.markers import accuracy
from benchmarks.measure import BIN, Ratio, Setting, alternate, lengthen, measure, row, simulated, with_subjects
from benchmarks.wobble import Truth
from psfprep.simulate.markers import VOLUMES

RUN = "sub-01/func/sub-01_task-rest_bold.nii.gz"
TRUTH = "derivatives/truth/sub-01/func/sub-01_desc-true_{}.nii.gz"
HERE = Path(__file__).parent
QUIET = ("participant", "--skip-bids-validation")
MOVING_VOLUMES = 10
STATIC = "--motion", "none", "--dynamic", "none"  # as earlier releases do by default
MADE_UP_COIL = "0.25 m = R0\n1 A(3,0) -0.1 z\n2 A(3,1) -0.08 x\n3 B(3,1) -0.08 y\n"


def _scored(dataset: Path, output: Path) -> tuple[float, str]:
    truth, mask = (nib.load(dataset / TRUTH.format(name)).get_fdata() for name in ("bold", "mask"))
    score = accuracy(np.asarray(nib.load(output).dataobj[..., :VOLUMES], float), truth, mask > 0, 1)
    return score.error, f"error {score.error:.3f} voxel"


def _lengthened(dataset: Path, target: Path, volumes: int, cycle: bool = False) -> Path:
    """A copy with longer runs, made once and kept."""
    if not target.exists():
        partial = Path(shutil.copytree(dataset, f"{target}.partial", dirs_exist_ok=True))
        for part in dataset.glob("sub-01/func/*.nii.gz"):
            lengthen(part, partial / part.relative_to(dataset), volumes, cycle)
        partial.rename(target)
    return target


def large_run(data: Path, volumes: int) -> Path:
    options = "--shape", 104, 104, 72, "--markers", "--direction", "j", "--spin-echo"
    return _lengthened(simulated(data / "resampling", *options), data / f"still-{volumes}", volumes)


def resampling(setting: Setting) -> None:
    dataset, scratch = large_run(setting.data, 100), setting.scratch
    run, hertz = dataset / RUN, dataset / TRUTH.format("fieldmap")
    field = nib.load(hertz)
    nib.Nifti1Image(field.get_fdata(dtype="f4") * 2 * np.pi, field.affine).to_filename(scratch / "rads.nii.gz")
    spacing = json.loads(run.with_name(run.name.replace(".nii.gz", ".json")).read_text())["EffectiveEchoSpacing"]
    out = {name: scratch / f"{name}.nii.gz" for name in ("psfprep", "niimath -fugue", "sdcflows")}
    ours, *peers = alternate(
        (BIN / "psfprep-tools", "apply", run, "--fieldmap", hertz, "-o", out["psfprep"]),
        (setting.peers / "niimath", run, "-fugue", scratch / "rads.nii.gz", spacing, "y", out["niimath -fugue"]),
        (setting.peers / "python", HERE / "peers/sdcflows_apply.py", run, hertz, out["sdcflows"]),
        NO_ET="1",
    )
    error, figure = _scored(dataset, out["psfprep"])
    row("`psfprep-tools apply`, 104×104×72×100", f"{ours}; {figure}")
    for name, cost, factor in zip(list(out)[1:], peers, (7.1, 15), strict=True):
        ratio, (their_error, figure) = Ratio.of(cost, ours), _scored(dataset, out[name])
        met = ratio.median >= factor and error <= their_error
        row(name, f"{cost}: {ratio}; {figure}", f"≥ {factor}×, no less accurate", met)


def _moving_runs(setting: Setting) -> tuple[Path, Path]:
    """A short one, and the same over and over."""
    options = "--phantom", "realistic", "--shape", 104, 104, 72, "--motion", 2, "--seed", 42
    short = simulated(setting.data / "moving", *options, "--volumes", MOVING_VOLUMES)
    return short, _lengthened(short, setting.data / "moving-100", 100, cycle=True)


def _beside_release(setting: Setting, job: str, factor: float, *words: object) -> None:
    """`words` follow the dataset's, and each release has folders of its own for the two names OUT and WORK."""
    commands = [
        (folder / "psfprep", *(setting.scratch / f"{word}{n}" if word in ("OUT", "WORK") else word for word in words))
        for n, folder in enumerate((BIN, setting.released))
    ]
    outputs = [] if "WORK" in words else [setting.scratch / f"OUT{n}" for n in (0, 1)]
    alternate(*commands, repeats=1, outputs=outputs)  # so that both are compiled, or have something to rerun
    ours, released = alternate(*commands, outputs=outputs)
    ratio = Ratio.of(released, ours)
    row(job, f"{ours}; 0.2.0 {released}: {ratio}", f"≥ {factor}×", ratio.median >= factor)


def release(setting: Setting) -> None:
    still, moving = ((each, "OUT", "participant") for each in (large_run(setting.data, 100), _moving_runs(setting)[1]))
    _beside_release(setting, "The static correction of 104×104×72×100", 1.5, *still, *STATIC)
    _beside_release(setting, "A rerun with nothing to do", 2, *still, *STATIC, "-w", "WORK")
    _beside_release(setting, "The app with `--motion realign`", 1.5, *moving, "--motion", "realign")


def chain(setting: Setting) -> None:
    options = "--phantom", "realistic", "--shape", 104, 104, 72, "--motion", 2, "--seed", 43, "--t1w", "--volumes", 3
    dataset = _lengthened(simulated(setting.data / "chain", *options), setting.data / "chain-100", 100, cycle=True)
    coil, keys, out = (setting.scratch / name for name in ("coil.grad", "keys.json", "out"))
    coil.write_text(MADE_UP_COIL)
    keys.write_text(json.dumps({"*": {"ImageType": ["ND"]}}))
    app = BIN / "psfprep", dataset, out, "participant", "--motion", "realign", "--metadata", keys
    alone, whole = alternate(app, (*app, "--gradient-file", coil, "--output-spaces", "T1w"), outputs=[out])
    assert list(out.glob("**/*space-T1w_desc-preproc_bold.nii.gz"))
    ratio = Ratio.of(whole, alone)
    figure = f"{whole}; realigned alone {alone}: {ratio}"
    row("Realigned, with a gradient file and in the T1w's space too", figure, "≤ 1.5×", ratio.median <= 1.5)


def realigning(setting: Setting) -> None:
    short, dataset = _moving_runs(setting)
    out, theirs, table = (setting.scratch / name for name in ("ours", "niimath.nii.gz", "niimath.1D"))
    peer, ours = alternate(
        (setting.peers / "niimath", dataset / RUN, "-moco", "-1Dfile", table, theirs),
        (BIN / "psfprep", dataset, out, "participant", "--motion", "realign"),
        outputs=[out, theirs],
    )
    truth = Truth(short)
    poses = np.load(next(out.glob("**/*series_operator.npz")))["poses"]
    errors = [truth.pose_error(each[:MOVING_VOLUMES]) for each in (poses, truth.afni_poses(np.loadtxt(table)))]
    row("The app with `--motion realign`, 104×104×72×100", f"{ours}; poses off by {errors[0]:.2f} mm")
    ratio = Ratio.of(peer, ours)
    met = ratio.median >= 1.1 and errors[0] <= errors[1]
    row("niimath -moco", f"{peer}: {ratio}; poses off by {errors[1]:.2f} mm", "≥ 1.1×, no less accurate", met)
    few = measure(BIN / "psfprep", short, out, "participant", "--motion", "realign", repeats=1, output=out)
    row("The same app on 10 volumes", str(few), "memory within 1.2×", ours.megabytes < 1.2 * few.megabytes)


def pair(setting: Setting) -> None:
    options = "--shape", 128, 128, 60, "--references", "pepolar", "--tesla", 7, "--volumes", 1, "--direction", "j"
    dataset = simulated(setting.data / "pair", *options)
    up, down = sorted(dataset.glob("sub-01/fmap/*_epi.nii.gz"))
    ours, theirs = alternate(
        (BIN / "python", "-m", "benchmarks.estimate", dataset),
        (setting.peers / "pyhysco", up, down, 2, "--output_dir", setting.scratch / "hysco"),
    )
    ratio = Ratio.of(theirs, ours)
    row("The field from a 128×128×60 pair", f"{ours}; PyHySCO {theirs}: {ratio}", "≥ 12×", ratio.median >= 12)


def deconvolution(setting: Setting) -> None:
    options = "--shape", 192, 192, 36, "--references", "fieldmap", "--complex", "--volumes", 1
    dataset = simulated(setting.data / "dense", *options)
    commands, out = [], setting.scratch / "out"
    magnitude, phase = sorted(dataset.glob("sub-01/func/*.nii.gz"))
    for number, folder in enumerate((BIN, setting.released)):  # each applies the operator that it saved
        measure(folder / "psfprep", dataset, out, *QUIET, "--method", "deconvolve", repeats=1, output=out)
        operator = shutil.copy(next(out.glob("**/*_operator.npz")), setting.scratch / f"{number}.npz")
        results = "-o", setting.scratch / "mag.nii.gz", "--phase-output", setting.scratch / "phase.nii.gz"
        commands.append(
            (folder / "psfprep-tools", "apply", magnitude, "--phase", phase, "--operator", operator, *results)
        )
    ours, released = alternate(*commands)
    ratio = Ratio.of(released, ours)
    row("Deconvolving a complex 192×192×36 volume", f"{ours}; 0.2.0 {released}: {ratio}")
    long = _lengthened(dataset, setting.data / "dense-100", 100)
    app = BIN / "psfprep", long, out, *QUIET, "--method", "deconvolve"
    cost = measure(*app, repeats=1, output=out)
    row("The app deconvolving 100 such volumes", str(cost), "under 600 MB", cost.megabytes < 600)
    cache = str(setting.scratch / "cold")
    cost = measure(*app, repeats=1, output=out, NUMBA_CACHE_DIR=cache)
    row("The same, before anything is compiled", str(cost), "under 600 MB", cost.megabytes < 600)


def psf(setting: Setting) -> None:
    dataset = simulated(setting.data / "psf", "--shape", 160, 160, 60, "--references", "psf", "--volumes", 1)
    out = setting.scratch / "out"
    ours, released = alternate(
        *((each / "psfprep", dataset, out, *QUIET) for each in (BIN, setting.released)), outputs=[out]
    )
    ratio = Ratio.of(released, ours)
    met = ours.megabytes < 1000
    row("The app on a 160×160×60 PSF scan of 160 steps", f"{ours}; 0.2.0 {released}: {ratio}", "under 1 GB", met)


def many(setting: Setting) -> None:
    one, out = simulated(setting.data / "small", "--t1w"), setting.scratch / "out"
    few, lots = (with_subjects(one, setting.scratch / str(count), count, ["anat"]) for count in (1, 10))
    checked = [with_subjects(one, setting.scratch / f"t1w-{count}", count) for count in (1, 10)]
    jobs = [
        (BIN, few),
        (BIN, lots),
        (setting.released, few),
        (setting.released, lots),
        *((BIN, each) for each in checked),
    ]
    costs = alternate(*((folder / "psfprep", dataset, out, *QUIET, *STATIC) for folder, dataset in jobs), outputs=[out])
    ours, released, with_t1w = ((ten.cpu - single.cpu) / 9 for single, ten in zip(costs[::2], costs[1::2], strict=True))
    figure = f"{ours:.2f} CPU seconds; 0.2.0 {released:.2f}; the check against a T1w adds {with_t1w - ours:.2f}"
    row("Each further subject with one 48×64×16×3 run", figure, "no more than 0.2.0", ours <= released)
    ratio = Ratio.of(costs[1], costs[0])
    row("Ten such subjects against one", str(ratio), "≤ 10×", ratio.median <= 10)
    datasets = [large_run(setting.data, volumes) for volumes in (100, 1000)]
    usual, long = alternate(*((BIN / "psfprep", each, out, "participant") for each in datasets), outputs=[out])
    ratio = Ratio.of(long, usual)
    met = ratio.median <= 10 and long.megabytes < 1.2 * usual.megabytes
    row("The default app on 104×104×72×100, and ×1,000", f"{usual}; {long}: {ratio}", "≤ 10×, flat memory", met)


def starting(setting: Setting) -> None:
    scratch, one = setting.scratch, simulated(setting.data / "one", "--shape", 16, 16, 4)
    usage = measure(BIN / "psfprep", "--help")
    row("`--help`", f"{usage.seconds:.2f} s", "under 0.5 s", usage.seconds < 0.5)
    plan = scratch / "none", "participant", "--participant-label", "01", "--dry-run"
    small, large = alternate(
        *((BIN / "psfprep", root, *plan) for root in (one, with_subjects(one, scratch / "many", 1000)))
    )
    row(
        "`--dry-run` for one subject of 1,000",
        f"{large}; alone {small}",
        "within 2×",
        Ratio.of(large, small).median < 2,
    )
    app = BIN / "psfprep", large_run(setting.data, 100), scratch / "out", "participant", "-w", scratch / "work"
    cold = measure(*app, repeats=1, NUMBA_CACHE_DIR=str(scratch / "cold"))
    row("The default app on 104×104×72×100, before anything is compiled", str(cold))


PARTS = {
    part.__name__: part
    for part in (
        release,
        chain,
        resampling,
        realigning,
        pair,
        deconvolution,
        psf,
        many,
        starting,
        dynamic.phase,
        dynamic.eddy,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peers", type=Path, help="the peers' virtual environment")
    parser.add_argument("released", type=Path, help="that of release 0.2.0")
    parser.add_argument("data", type=Path, help="where the simulated data are kept between runs")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    arguments.data.mkdir(parents=True, exist_ok=True)
    folders = [each.absolute() / "bin" for each in (arguments.peers, arguments.released)]
    print("| Job | Measured | Target |\n| --- | --- | --- |")
    for name in arguments.only:
        with tempfile.TemporaryDirectory(dir=arguments.data) as scratch:
            PARTS[name](Setting(arguments.data.resolve(), *folders, Path(scratch).resolve()))


if __name__ == "__main__":
    main()
