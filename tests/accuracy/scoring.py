"""A corrected study against the simulator's truth. `python -m tests.accuracy.scoring` prints every figure as JSON."""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.markers import accuracy
from benchmarks.wobble import Truth
from psfprep.simulate.dataset import write_dataset
from tests.accuracy.cases import CASES
from tests.helpers import correct_in_process, data, one, truth

MODERATE_SHIFT = (0.3, 1.5)  # voxels: above the noise, and below the peaks that no reference resolves


def first(output, pattern):
    """Of a study with several runs, echoes or parts."""
    return min(output.glob(f"sub-01/*/{pattern}"))


def still_figures(study, bids, output, desc):
    """`error` and `shift_error` are means over the brain in voxels; `scale_error` is a share of the true shift."""
    axis = "ijk".index(study.direction[0])
    brain = truth(bids, "mask") > 0
    image = accuracy(data(first(output, f"*desc-{desc}_bold.nii.gz")), truth(bids, "bold"), brain, axis)

    lines = study.shape[axis]
    polarity = -1 if study.direction.endswith("-") else 1
    true = truth(bids, "fieldmap")[brain] * polarity * study.readout_time * lines / (lines - 1)
    applied = data(first(output, "*desc-bold_shiftmap.nii.gz"))[brain]
    moderate = (np.abs(true) > MODERATE_SHIFT[0]) & (np.abs(true) < MODERATE_SHIFT[1])
    return image._asdict() | {
        "shift_error": np.abs(applied - true).mean(),
        "scale_error": abs(np.median(applied[moderate] / true[moderate]) - 1),
    }


def vector_error(known, bids, output):
    """The mean angle in degrees between the written b-vectors and the gradients as the head saw them."""
    given, written = (np.loadtxt(one(folder, "*.bvec")).T for folder in (bids, output))
    sizes = np.array(known.fields.header.get_zooms()[:3])
    turns = known.moves[:, :3, :3] * sizes[:, None] / sizes  # along the grid's axes, as the vectors are
    in_head = np.einsum("tba,tb->ta", turns, given)
    return np.degrees(np.linalg.norm(written - in_head, axis=1)[given.any(1)].mean())


def moving_figures(study, bids, output):
    """In mm, but for the b-vectors."""
    known = Truth(bids, study.direction, study.readout_time)
    poses = np.load(first(output, "*series_operator.npz"))["poses"]
    figures = known.score_output(output)._asdict() | {"pose_error": known.pose_error(poses)}
    if study.directions:
        figures["vector_error"] = vector_error(known, bids, output)
    return figures


def figures_of(case, folder):
    """For each of the case's sets of options."""
    study, corrections = CASES[case]
    bids = folder / "bids"
    write_dataset(bids, study)
    found = {}
    for name, options in corrections.items():
        output = folder / name
        correct_in_process(bids, output, **{"motion": "auto"} | options)
        if study.motion:
            figures = moving_figures(study, bids, output)
        else:
            figures = still_figures(study, bids, output, "combined" if "combine" in options else "preproc")
        found[name] = {key: round(float(value), 4) for key, value in figures.items()}
    return found


if __name__ == "__main__":
    rows = []
    for case in CASES:
        with tempfile.TemporaryDirectory() as scratch:
            rows += [(f"{case}: {name}", each) for name, each in figures_of(case, Path(scratch)).items()]
    print("{\n" + ",\n".join(f" {json.dumps(name)}: {json.dumps(figures)}" for name, figures in rows) + "\n}")
