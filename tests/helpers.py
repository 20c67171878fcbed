"""Running the commands, and reading and editing datasets."""

import json
import logging
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import psfprep
from benchmarks.markers import accuracy, share_left
from psfprep.derivatives.names import Names
from psfprep.derivatives.provenance import start_dataset
from psfprep.derivatives.unpublished import Assessed
from psfprep.derivatives.writer import Output
from psfprep.errors import PsfprepError
from tests import warm

REPOSITORY = Path(__file__).resolve().parents[1]
SHARED = REPOSITORY.parent / "shared"
STORED = REPOSITORY / "tests/stored"
BIN = Path(sys.executable).parent
BOLD = "sub-01/func/sub-01_task-rest_bold"
CORRECTED = "sub-01/func/sub-01_task-rest_desc-preproc_bold.nii.gz"
PHASEDIFF = "sub-01/fmap/sub-01_phasediff"
UNCHECKED = "The checks were left out."

needs_shared = pytest.mark.skipif(
    not (SHARED / "data").is_dir(), reason="the reference data in ../shared/data are not here"
)


class Result(NamedTuple):
    status: int
    text: str


def command(*words, env=None, **settings):
    done = subprocess.run(
        [str(word) for word in words],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        timeout=400,
        **settings,
    )
    assert "Traceback" not in done.stderr, done.stderr
    return Result(done.returncode, done.stdout + done.stderr)


def app_words(bids, output, *options):
    return [str(word) for word in (BIN / "psfprep", bids, output, "participant", "--skip-bids-validation", *options)]


def app(bids, output, *options, status=0, **settings):
    words = app_words(bids, output, *options)
    result = command(*words, **settings) if settings else Result(*warm.run(words))
    assert result.status == status and "Traceback" not in result.text, result.text
    return result.text


def tools(*words, status=0):
    result = Result(*warm.run([str(word) for word in (BIN / "psfprep-tools", *words)]))
    assert result.status == status and "Traceback" not in result.text, result.text
    return result.text


def _constant_assessment(aligned, registered, resampled, *_, **__):
    return Assessed(replace(resampled.record, verdict_reason=UNCHECKED))


def without_checks():
    """Replaces the stage `assess` by a constant. Judging a small run takes as long as all the rest."""
    return mock.patch("psfprep.interfaces.steps.assess", _constant_assessment)


def correct_and_check(bids, output, metadata_file=None, **options):
    """Runs the graph that the app runs, in this process and without drawing. Returns the plan."""
    from psfprep.workflows.execution import Machine, execute

    plan = psfprep.plan_dataset(bids, psfprep.Options(**options), metadata_file=metadata_file)
    assert plan.runs, plan.omissions
    target = Output(Names(Path(output).resolve()), "test")
    start_dataset(target, plan.root)
    with (
        tempfile.TemporaryDirectory() as name,
        mock.patch("psfprep.interfaces.publish.draw_run", return_value={}),
        mock.patch("psfprep.interfaces.base.give_back_memory"),  # in a test's process, that takes longer than a stage
        mock.patch.object(logging.getLogger("nipype.workflow"), "disabled", True),  # it prints to standard output
    ):
        work = Path(name)
        for failure in execute(plan, target, work, work / "logs", Machine(1, 1, plugin="Linear"), lambda *_: None):
            crashes = "".join(path.read_text() for path in work.glob("logs/crash*"))
            kind = next((each for each in PsfprepError.__subclasses__() if each.status == failure.status), None)
            raise kind(failure.message) if kind else AssertionError(crashes)
    return plan


def correct_in_process(bids, output, metadata_file=None, **options):
    """The same without the checks, for a test that does not read them. It follows no motion unless it is told to."""
    static = {} if options.keys() & {"motion", "dynamic"} else {"motion": "none", "dynamic": "none"}
    with without_checks():
        return correct_and_check(bids, output, metadata_file, **static | options)


def data(path):
    return nib.load(path).get_fdata()


def one(folder, pattern):
    (path,) = Path(folder).glob(f"**/{pattern}")
    return path


def read(path):
    return json.loads(Path(path).read_text())


def quality(output):
    found = read(one(output, "*_quality.json"))
    assert found["VerdictReason"] != UNCHECKED, "a test that reads the checks must use correct_and_check"
    return found


def record(output):
    """What a quality file says of the correction itself, with or without the checks."""
    found = read(one(output, "*_quality.json"))
    return {key: value for key, value in found.items() if key not in ("Flags", "Verdict", "VerdictReason", "Evidence")}


def echo_kinds(output):
    """Those that the scans of a pair were taken for."""
    return {echo["Kind"] for echo in read(min(output.glob("**/*_quality.json")))["Estimation"]["PairEchoes"]}


def edit(path, **keys):
    """Set sidecar keys; None removes one."""
    path = Path(f"{path}.json")
    content = (read(path) if path.exists() else {}) | keys
    path.write_text(json.dumps({key: value for key, value in content.items() if value is not None}))


def rewrite(path, change):
    """Replace an image's values by `change(values)`, as float32."""
    image = nib.load(f"{path}.nii.gz")
    nib.Nifti1Image(change(image.get_fdata()).astype(np.float32), image.affine).to_filename(f"{path}.nii.gz")


def duplicate(bids, source, target):
    for ending in (".nii.gz", ".json"):
        (bids / f"{target}{ending}").parent.mkdir(parents=True, exist_ok=True)
        (bids / f"{target}{ending}").write_bytes((bids / f"{source}{ending}").read_bytes())


def remove(bids, stem):
    for path in bids.glob(f"{stem}.*"):
        path.unlink()


def shift_error(bids, output, pattern="*_desc-bold_shiftmap.nii.gz"):
    """A shift map's mean error in the brain, in voxels, for the simulator's default readout."""
    field = truth(bids, "fieldmap")
    true = -field * 0.04 * field.shape[1] / (field.shape[1] - 1)
    return np.abs(data(one(output, pattern)) - true)[truth(bids, "mask") > 0].mean()


def truth(bids, what):
    return data(one(bids / "derivatives", f"sub-01_desc-true_{what}.nii.gz"))


def score(bids, path, axis=1):
    return accuracy(data(path), truth(bids, "bold"), truth(bids, "mask") > 0, axis)


def times_classic(bids, path, axis=1):
    """A result's error as a multiple of the true field's, applied by linear interpolation and the Jacobian."""
    source = next(path for path in sorted(bids.glob("sub-01/func/*.nii.gz")))
    keys, run, field = read(str(source).replace(".nii.gz", ".json")), data(source), truth(bids, "fieldmap")
    duration = keys.get("TotalReadoutTime", 0.04)  # the simulator's default
    shift = field * duration * len(field.swapaxes(0, axis)) / (field.shape[axis] - 1)
    shift *= -1 if keys["PhaseEncodingDirection"].endswith("-") else 1
    points = np.indices(shift.shape, float)
    points[axis] += shift
    classic = np.stack(
        [ndimage.map_coordinates(v, points, order=1, mode="grid-wrap") for v in np.moveaxis(run, -1, 0)], -1
    )
    classic *= np.abs(1 + np.gradient(shift, axis=axis))[..., None]
    return score(bids, path, axis).error / accuracy(classic, truth(bids, "bold"), truth(bids, "mask") > 0, axis).error


def difference(first, second):
    return np.linalg.norm(first - second) / np.linalg.norm(second)


def validator_errors(folder):
    report = subprocess.run(
        [BIN / "bids-validator-deno", folder, "--format", "json"],
        capture_output=True,
        text=True,
        env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"},
    )
    return [
        (issue["code"], issue.get("subCode"), issue.get("location"))
        for issue in json.loads(report.stdout)["issues"]["issues"]
        if issue["severity"] == "error"
    ]


def stamps(folder):
    return {
        path: path.stat().st_mtime_ns for path in Path(folder).rglob("*") if path.is_file() and "logs" not in path.parts
    }


def as_dwi(bids, source, name, bvals, bvecs):
    """Copy a run to dwi/, with these gradients."""
    target = f"sub-01/dwi/sub-01_{name}"
    duplicate(bids, source, target)
    if not name.endswith("phase_dwi"):
        np.savetxt(bids / f"{target.replace('part-mag_', '')}.bval", [bvals], "%g")
        np.savetxt(bids / f"{target.replace('part-mag_', '')}.bvec", np.transpose(bvecs), "%g")
    return target


def distortion_left(bids, output):
    """The share of it, in a study with the default direction and readout time."""
    field = truth(bids, "fieldmap")
    true = -0.04 * field * field.shape[1] / (field.shape[1] - 1)
    return share_left(data(one(output, "func/*_shiftmap.nii.gz")), true, truth(bids, "mask") > 0)
