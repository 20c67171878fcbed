"""Each fault gets a message with the file, the cause and the remedy, and the right exit status."""

import gzip
import resource

import nibabel as nib
import numpy as np
import pytest

import psfprep
from psfprep.errors import BadData
from tests.helpers import (
    BOLD,
    PHASEDIFF,
    app,
    correct_and_check,
    correct_in_process,
    duplicate,
    edit,
    quality,
    rewrite,
    stamps,
)


def keys(stem, **changes):
    return lambda bids: edit(bids / stem, **changes)


def content(name, change):
    return lambda bids: (bids / name).write_bytes(change((bids / name).read_bytes()))


def moved(stem, millimetres):
    def move(bids):
        image = nib.load(bids / f"{stem}.nii.gz")
        affine = image.affine.copy()
        affine[2, 3] += millimetres
        nib.Nifti1Image(np.asarray(image.dataobj), affine).to_filename(bids / f"{stem}.nii.gz")

    return move


def claiming(*shape):
    return content(
        f"{BOLD}.nii.gz",
        lambda raw: gzip.compress(
            gzip.decompress(raw)[:42] + np.array(shape, "<i2").tobytes() + gzip.decompress(raw)[50:]
        ),
    )


def dangling(bids):
    (bids / f"{BOLD}.nii.gz").unlink()
    (bids / f"{BOLD}.nii.gz").symlink_to("absent")


REFUSED = {
    "no direction": (
        keys(BOLD, PhaseEncodingDirection=None),
        "bold.json",
        "PhaseEncodingDirection is missing",
        "--metadata",
    ),
    "no polarity": (
        keys(BOLD, PhaseEncodingDirection=None, PhaseEncodingAxis="j"),
        "bold.json",
        "no polarity",
        "does not guess",
    ),
    "odd direction": (keys(BOLD, PhaseEncodingDirection="AP"), "bold.json", "'AP'", "j-"),
    "no time": (
        keys(BOLD, TotalReadoutTime=None, EffectiveEchoSpacing=None),
        "bold.json",
        "no readout time",
        "--metadata",
    ),
    "total in ms": (keys(BOLD, TotalReadoutTime=40, EffectiveEchoSpacing=None), "bold.json", "milliseconds", "0.04"),
    "spacing in ms": (
        keys(BOLD, TotalReadoutTime=None, EffectiveEchoSpacing=0.5),
        "bold.json",
        "milliseconds",
        "0.0005",
    ),
    "echo in ms": (keys(PHASEDIFF, EchoTime1=4.92, EchoTime2=7.38), "phasediff.json", "milliseconds", "0.00492"),
    "times contradict": (keys(BOLD, TotalReadoutTime=0.08), "bold.json", "contradicts", "right one"),
    "axes contradict": (keys(BOLD, PhaseEncodingAxis="i"), "bold.json", "contradicts", "Mend"),
    "decimal comma": (keys(BOLD, TotalReadoutTime="0,04"), "bold.json", "not a number", "point"),
    "equal echoes": (keys(PHASEDIFF, EchoTime1=0.005, EchoTime2=0.005), "phasediff.json", "equal", "own time"),
    "echoes reversed": (keys(PHASEDIFF, EchoTime1=0.009), "phasediff.json", "later", "shorter"),
    "no echo time": (
        lambda b: (edit(b / PHASEDIFF, EchoTime2=None), edit(b / "sub-01/fmap/sub-01_magnitude2", EchoTime=None)),
        "phasediff.json",
        "EchoTime2 is missing",
        "seconds",
    ),
    "near identifier": (
        lambda b: (
            edit(b / PHASEDIFF, IntendedFor=None, B0FieldIdentifier="gre_1"),
            edit(b / BOLD, B0FieldSource="GRE-1"),
        ),
        "bold.json",
        "GRE-1",
        'mean "gre_1"',
    ),
    "link is no string": (keys(PHASEDIFF, IntendedFor={"a": 1}), "phasediff.json", "IntendedFor", "string"),
    "broken run JSON": (content(f"{BOLD}.json", lambda raw: raw[:-9]), "bold.json", "not valid JSON", "line"),
    "broken map JSON": (
        content(f"{PHASEDIFF}.json", lambda raw: raw.replace(b",", b",,")),
        "phasediff.json",
        "not valid JSON",
        "line",
    ),
    "key twice": (
        content(f"{BOLD}.json", lambda raw: b'{"PhaseEncodingDirection": "j",' + raw[1:]),
        "bold.json",
        "twice",
        "Keep",
    ),
    "no overlap": (moved(PHASEDIFF, 400), "phasediff.nii.gz", "does not cover", "Link"),
    "cut off": (content(f"{BOLD}.nii.gz", lambda raw: raw[:-3000]), "bold.nii.gz", "cut off", "again"),
    "cut off inside": (
        content(f"{PHASEDIFF}.nii.gz", lambda raw: gzip.compress(gzip.decompress(raw)[:-10])),
        "phasediff.nii.gz",
        "cut off",
        "again",
    ),
    "empty": (content(f"{BOLD}.nii.gz", lambda raw: b""), "bold.nii.gz", "empty", "again"),
    "no image": (
        content(f"{BOLD}.nii.gz", lambda raw: b"version https://git-lfs"),
        "bold.nii.gz",
        "not a NIfTI",
        "fetch",
    ),
    "too large": (claiming(30000, 30000, 30000, 100), "bold.nii.gz", "size limit", "damaged"),
    "both endings": (lambda b: (b / f"{BOLD}.nii").write_bytes(b""), "bold.nii", "both as", "Remove"),
    "not fetched": (dangling, "bold.nii.gz", "not there", "datalad get"),
}
WARNED = {
    "near link": (
        keys(PHASEDIFF, IntendedFor="func/sub-01_task-Rest_bold.nii.gz"),
        "phasediff.json",
        f'mean "bids::{BOLD}.nii.gz"',
    ),
    "linked to nothing": (keys(PHASEDIFF, IntendedFor=None), "phasediff.nii.gz", "linked to no run"),
    "no reference": (keys(PHASEDIFF, IntendedFor=[]), "bold.nii.gz", "no reference is linked"),
    "new shim": (
        lambda b: (edit(b / BOLD, ShimSetting=[1, 2]), edit(b / PHASEDIFF, ShimSetting=[1, 90])),
        "bold.nii.gz",
        "ShimSetting differs",
    ),
    "new frequency": (
        lambda b: (edit(b / BOLD, ImagingFrequency=123.25006), edit(b / PHASEDIFF, ImagingFrequency=123.25)),
        "bold.nii.gz",
        "+60 Hz",
    ),
    "corrected already": (keys(BOLD, ImageType=["ORIGINAL", "DICO"]), "bold.nii.gz", "corrected this run already"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_the_plan_refuses(bids, fault):
    spoil, *words = REFUSED[fault]
    spoil(bids)
    plan = psfprep.plan_dataset(bids)
    (omission,) = plan.omissions
    assert not plan.runs and omission.status == (66 if fault == "not fetched" else 65)
    assert all(word in omission.message for word in words), omission.message


@pytest.mark.parametrize("fault", WARNED)
def test_the_plan_warns(bids, fault):
    spoil, *words = WARNED[fault]
    spoil(bids)
    plan = psfprep.plan_dataset(bids)
    messages = [
        *plan.warnings,
        *(o.message for o in plan.omissions if not o.status),
        *(text for run in plan.runs for text in run.warnings),
    ]
    assert any(all(word in message for word in words) for message in messages), messages


@pytest.mark.parametrize("units", [None, "ppm"])
def test_a_map_in_unknown_units(simulate, units):
    bids = simulate(references=("fieldmap",))
    edit(bids / "sub-01/fmap/sub-01_fieldmap", Units=units)
    assert "fieldmap.json: Units is" in psfprep.plan_dataset(bids).omissions[0].message


def test_a_map_in_the_wrong_units(simulate, out):
    bids = simulate(references=("fieldmap",))
    edit(bids / "sub-01/fmap/sub-01_fieldmap", Units="T")
    with pytest.raises(BadData, match="Check Units"):
        correct_in_process(bids, out)


def test_a_phase_in_unknown_units(bids, out):
    rewrite(bids / PHASEDIFF, lambda values: values * 1.7)
    with pytest.raises(BadData, match=r"phasediff\.nii\.gz.*unknown units"):
        correct_in_process(bids, out)


@pytest.mark.parametrize("unsigned", [False, True])
def test_swapped_magnitude_and_phase(bids, out, unsigned):
    if unsigned:
        rewrite(bids / PHASEDIFF, lambda values: (values + 4096) // 2)
    phase, magnitude = bids / f"{PHASEDIFF}.nii.gz", bids / "sub-01/fmap/sub-01_magnitude1.nii.gz"
    first, second = phase.read_bytes(), magnitude.read_bytes()
    phase.write_bytes(second)
    magnitude.write_bytes(first)
    with pytest.raises(BadData, match="swapped"):
        correct_in_process(bids, out)


def test_a_reference_that_covers_part_of_the_run_is_flagged(bids, out):
    for path in bids.glob("sub-01/fmap/*.nii.gz"):
        image = nib.load(path)
        nib.Nifti1Image(np.asarray(image.dataobj), image.affine).slicer[:, :, :7].to_filename(path)
    correct_and_check(bids, out)
    assert "coverage" in quality(out)["Flags"] and 0.3 < quality(out)["ReferenceCoverage"] < 0.7


@pytest.mark.parametrize("shape", [(30000, 30000, 30000, 100), (800, 800, 800, 400)])
def test_a_header_that_claims_too_much_is_refused_under_a_memory_cap(bids, out, shape):
    claiming(*shape)(bids)
    assert "bold.nii.gz" in app(
        bids, out, status=65, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
    )
    assert not out.exists()


def test_one_bad_run_does_not_stop_the_others(bids, out):
    names = {task: f"sub-01/func/sub-01_task-{task}_bold" for task in ("early", "late", "unlinked")}
    for stem in names.values():
        duplicate(bids, BOLD, stem)
    edit(bids / PHASEDIFF, IntendedFor=[f"bids::{stem}.nii.gz" for stem in (BOLD, names["early"], names["late"])])
    edit(bids / names["early"], PhaseEncodingDirection=None)
    content(f"{names['late']}.nii.gz", lambda raw: raw[:-8] + b"\0\0\0\0" + raw[-4:])(
        bids
    )  # only reading it all shows this
    before = stamps(bids)
    text = app(bids, out, status=65)
    assert "1 corrected, 1 skipped, 2 failed" in text and text.index("PhaseEncodingDirection is missing") < text.index(
        "estimate"
    )
    assert "late_bold.nii.gz: the image is cut off or damaged" in text
    assert {path.name.split("_")[1] for path in (out / "sub-01/func").iterdir()} == {"task-rest"}
    assert stamps(bids) == before and (out / "sub-01.html").read_text().count(">failed<") == 2


def test_exit_statuses(bids, out, tmp_path):
    assert "absent" in app(tmp_path / "absent", out, status=66)
    assert "Did you mean 01" in app(bids, out, "--participant-label", "001", status=18)
    assert "select no run" in app(bids, out, "--task-id", "other", status=18)
    assert "no psf reference" in app(bids, out, "--reference", "psf", status=65)
    assert "needs a PSF scan" in app(bids, out, "--method", "kernel", status=65)
    assert "seconds" in app(bids, out, "--t2star", "40", status=2)
    assert "never writes into its input" in app(bids, bids / "sub-01", status=2)
    assert "never writes into its input" in app(bids, out, "-w", bids, status=2)
    (tmp_path / "file").write_text("")
    assert "cannot write" in app(bids, tmp_path / "file/out", status=73)
    assert "another dataset" in app(bids, bids / "derivatives/truth", status=73)
    assert not out.exists()


def test_control_characters_in_a_sidecar_do_not_reach_the_terminal(bids, out):
    edit(bids / BOLD, B0FieldSource="\x1b[2J[red]")
    text = app(bids, out, "--dry-run")
    assert "\\x1b[2J[red]" in text and "\x1b" not in text
