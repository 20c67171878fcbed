"""Each option goes through the graph: to its stage, into its cache key, and into the provenance."""

from dataclasses import fields

import numpy as np
import pytest

import psfprep
from psfprep.options.offering import flag_name
from tests.helpers import app, data, one, read

STUDY = {
    "references": ("psf",),
    "psf_pattern": "reduced",
    "psf_reduction": 4,
    "spin_echo": True,
    "shape": (24, 32, 10),
    "volumes": 2,
}
DECONVOLVE, FIELDMAP, BOTH_WAYS = ("--method", "deconvolve"), {"references": ("phasediff",)}, {"both_ways": True}
MAP = {"references": ("fieldmap",)}
ELSEWHERE = ("anatomy_fallback", "concatenate", "gradient_file", "output_spaces", "strict")  # each has a file of tests
OPTIONS = [each for each in fields(psfprep.Options) if each.name not in ELSEWHERE]
# An option's value, the options under which it has an effect, and what it needs of the study.
CHANGES = {
    "reference": ("fieldmap", (), {"references": ("psf", "phasediff")}),
    "method": ("fourier", (), {}),
    "fieldmap_fit": ("dct", (), FIELDMAP),
    "polynomial_only": (True, ("--fieldmap-fit", "polynomial"), FIELDMAP),
    "coregister": ("header", (), {"reference_motion": 4.0}),
    "refine": (
        True,
        ("--no-strict",),
        {"phantom": "realistic", "shape": (40, 48, 24), "volumes": 1, "reference_motion": 4.0} | MAP,
    ),
    "interpolation": ("linear", (), {}),
    "jacobian": (False, (), {}),
    "kernel_weights": ("magnitude", ("--method", "kernel", "--coregister", "header"), {}),
    "deconvolution_model": ("published", DECONVOLVE, {}),
    "alpha": (0.2, DECONVOLVE, {}),
    "t2star": (0.03, DECONVOLVE, {}),
    "t2": (0.05, DECONVOLVE, {}),
    "motion": ("none", (), {"motion": 2.0}),
    "dynamic": ("phase", ("--dynamic", "none"), {"complex": True, "spin_echo": False, "breathing": 3.0}),
    "replace_dropouts": (True, ("--dynamic", "eddy"), {"directions": 12, "dropouts": 2} | MAP),
    "combine": ("joint", ("--combine", "weighted"), BOTH_WAYS),
    "combine_exponent": (0.0, ("--combine", "weighted"), BOTH_WAYS),
}


@pytest.mark.parametrize("option", OPTIONS, ids=lambda option: option.name)
def test_an_option_changes_the_image_in_a_used_work_directory_and_is_recorded(simulations, out, tmp_path, option):
    value, context, study = CHANGES[option.name]
    stem = "*_desc-combined_bold" if "--combine" in context else "*_desc-preproc_bold"
    stem = "*mag" + stem[1:] if study.get("complex") else stem
    stem = stem.replace("bold", "dwi") if study.get("directions") else stem
    images = []
    for words in ([], [flag_name(option)] + ([] if isinstance(value, bool) else [value])):
        app(simulations(**STUDY | study), out, "-w", tmp_path / "work", *context, *words)
        images.append(data(one(out, f"{stem}.nii.gz")))
    assert np.abs(images[1] - images[0]).max() > 1
    assert read(one(out, f"{stem}.json"))["DistortionCorrection"]["Parameters"][option.name] == value


def test_an_option_of_another_method_is_warned_of(bids):
    (warning,) = psfprep.plan_dataset(bids, psfprep.Options(alpha=0.1)).warnings
    assert "--alpha has no effect on --method shift" in warning
