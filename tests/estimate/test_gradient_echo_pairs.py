"""Pairs of gradient echoes: how they are told from spin echoes, and the field that they give."""

from dataclasses import replace
from functools import partial

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from benchmarks.markers import left_at_peaks
from psfprep.dataset.sidecars import lone_source
from psfprep.estimate.pepolar.solve import from_scans
from psfprep.files.keys.readouts import known_echo
from psfprep.model.echo import Echo, EchoKind
from psfprep.model.readout import Readout
from psfprep.model.scan import Scan
from psfprep.references.head_prior import head_prior
from tests.helpers import data, echo_kinds, edit, one, read, tools, truth

SPIN, GRADIENT = EchoKind.SPIN, EchoKind.GRADIENT
HEAD = {"phantom": "realistic", "references": ("pepolar",), "volumes": 1, "tissue_decay": True, "snr": 40.0}
ALONG_I = HEAD | {"direction": "i", "shape": (56, 56, 34), "seed": 41, "gradient_echo_pair": True, "echo_time": 0.033}


def scans_of(bids):
    """Knowing nothing but the direction and the readout time, as loose files do."""
    scans = []
    for path in sorted(bids.glob("sub-01/fmap/*_epi.nii.gz")):
        image, keys = nib.load(path), read(str(path).replace(".nii.gz", ".json"))
        direction = keys["PhaseEncodingDirection"]
        lines = image.shape["ijk".index(direction[0])]
        readout = Readout.from_direction(direction, lines, keys["EffectiveEchoSpacing"])
        scans.append(Scan(image.get_fdata(dtype="f4"), image.affine, readout))
    return scans


@pytest.mark.parametrize(
    ("name", "keys", "kind"),
    [
        ("dwi", {"ScanningSequence": "EP", "PulseSequenceType": "Gradient Echo EPI", "SequenceName": "epi_dti"}, SPIN),
        ("epi", {"SequenceName": "epse2d1_104", "PulseSequenceType": "Multiband Gradient Echo EPI"}, SPIN),
        ("epi", {"SequenceName": "ep_b0", "EchoTime": 0.045}, SPIN),
        ("epi", {"PulseSequenceDetails": "%CustomerSeq%\\cmrr_mbep2d_se"}, SPIN),
        ("epi", {"ScanningSequence": "EP", "PulseSequenceType": "Gradient Echo EPI"}, None),
        ("epi", {"SequenceName": "epfid2d1_104", "EchoTime": 0.07, "MagneticFieldStrength": 3}, GRADIENT),
        ("epi", {"ScanningSequence": "EP\\GR", "PulseSequenceName": "epiRT"}, GRADIENT),
        ("epi", {"ScanningSequence": ["EP", "SE"], "PulseSequenceName": "epi2"}, SPIN),
        ("bold", {"ScanningSequence": "SE\\EP", "EchoTime": 0.03}, SPIN),
        ("bold", {"EchoTime": 0.024, "MagneticFieldStrength": 3}, GRADIENT),
        ("bold", {"EchoTime": 0.06, "MagneticFieldStrength": 1.5}, GRADIENT),
        ("bold", {"EchoTime": 0.05, "MagneticFieldStrength": 7}, None),
        ("bold", {}, None),
        ("epi", {"EchoTime": 0.066, "MagneticFieldStrength": 3}, SPIN),
        ("epi", {"EchoTime": 0.066}, None),
        ("epi", {"EchoTime": 0.045, "MagneticFieldStrength": 7}, None),
        ("m0scan", {"EchoTime": 0.014, "MagneticFieldStrength": 3}, None),
    ],
)
def test_the_kind_of_echo_comes_from_what_is_stated(tmp_path, name, keys, kind):
    stem = tmp_path / f"sub-01_{name}"
    nib.Nifti1Image(np.ones((8, 8, 8), "f4"), np.eye(4)).to_filename(f"{stem}.nii.gz")
    edit(stem, **keys)
    echo = known_echo(lone_source(stem.with_suffix(".nii.gz")))
    assert (echo and echo.kind) == kind


@pytest.mark.parametrize(
    ("study", "kind"),
    [
        ({"tesla": 1.5, "echo_time": 0.015, "partial_fourier": 0.75}, GRADIENT),
        ({"tesla": 7.0, "echo_time": 0.045, "readout_time": 0.02}, GRADIENT),
        ({"gradient_echo_pair": False, "reference_motion": 1.0, "shape": (64, 64, 30)}, SPIN),
    ],
    ids=["early", "late", "spin"],
)
def test_where_nothing_is_stated_the_images_decide(simulations, study, kind):
    scans = scans_of(simulations(**ALONG_I | {"shape": (48, 48, 24)} | study))
    echoes = from_scans(scans, [None, None]).estimation.echoes
    assert [echo.kind for echo in echoes] == [kind] * 2 and "the images show" in echoes[0].reason


def test_a_doubt_goes_to_the_gradient_echo(simulations):
    bids = simulations(references=("pepolar",), shape=(36, 44, 3), reference_snr=3.0, readout_time=0.01)
    first, _ = from_scans(scans_of(bids), [None, None]).estimation.echoes
    assert first.kind is GRADIENT and "doubt" in first.reason and first.share_of_losses


def test_loose_gradient_echoes_with_only_topups_rows_give_the_fields_peaks(simulations, tmp_path, out):
    bids = simulations(**ALONG_I)
    pair = [nib.load(path) for path in sorted(bids.glob("sub-01/fmap/*_epi.nii.gz"))]
    pair[0].to_filename(tmp_path / "run.nii.gz")
    nib.concat_images(pair).to_filename(tmp_path / "both.nii.gz")
    (tmp_path / "rows").write_text("1 0 0 0.04\n-1 0 0 0.04\n")
    (tmp_path / "index").write_text("1\n")
    options = "--pepolar", tmp_path / "both.nii.gz", "--acqparams", tmp_path / "rows", "--index", tmp_path / "index"
    tools("correct", tmp_path / "run.nii.gz", "-o", out, *options)
    true = truth(bids, "fieldmap") * 0.04 * 56 / 55
    left = left_at_peaks(data(one(out, "run*_shiftmap.nii.gz")), true, truth(bids, "mask") > 0, 208 / 56)
    assert echo_kinds(out) == {"gradient echo"} and left.share < 0.4


@pytest.mark.parametrize("prior", [partial(head_prior, 3), None], ids=["as a head", "as any object"])
def test_a_contrast_that_only_one_scan_has_leaves_no_anatomy_in_the_field(simulations, prior):
    bids = simulations(**ALONG_I)
    first, second = scans_of(bids)
    brain = truth(bids, "mask") > 0
    tissue = np.median(second.data[brain])
    brighter_fluid = replace(second, data=np.where(second.data > tissue, second.data**2 / tissue, second.data))
    echoes = [Echo(GRADIENT, "it was simulated so")] * 2
    plain, changed = (from_scans([first, each], echoes, 3, prior).field for each in (second, brighter_fluid))
    change = first.readout.shift(changed - plain)
    detail = (change - ndimage.gaussian_filter(change, 2))[ndimage.binary_erosion(brain, iterations=5)]
    assert np.percentile(np.abs(detail), 99) < 0.1  # voxels
