"""Links, selection, and the choice among references."""

import json
import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import psfprep
from psfprep.dataset.links import link_target
from psfprep.errors import BadData
from psfprep.files.keys.readouts import read_readout
from psfprep.files.source import Source
from psfprep.files.text import read_json
from tests.helpers import BOLD, PHASEDIFF, app, correct_in_process, duplicate, edit, validator_errors

LABELS = st.text("abcXYZ019+", min_size=1, max_size=5)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=6),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=4,
)
READOUT_KEYS = [
    "PhaseEncodingDirection",
    "PhaseEncodingAxis",
    "TotalReadoutTime",
    "EffectiveEchoSpacing",
    "ReconMatrixPE",
    "BandwidthPerPixelPhaseEncode",
    "EchoTime",
    "PartialFourier",
    "PartialFourierDirection",
    "EPITrajectory",
    "WaterFatShift",
    "ImagingFrequency",
    "EchoTrainLength",
    "EchoSpacing",
    "AcquisitionMatrixPE",
    "ParallelReductionFactorInPlane",
    "EstimatedTotalReadoutTime",
]


def references(bids, **options):
    return {
        run.name: [source.path.name for source in run.reference.sources]
        for run in psfprep.plan_dataset(bids, psfprep.Options(**options)).runs
    }


@given(
    LABELS,
    st.none() | LABELS,
    st.sampled_from(["bids::{s}/", "bids:raw:{s}/", "", "./", "{s}/", "/data/sub-x/bids/{s}/", "bids::/{s}/"]),
    st.sampled_from([".nii", ".nii.gz"]),
    st.booleans(),
)
def test_every_spelling_of_a_link_names_the_same_file(label, session, prefix, ending, windows):
    subject = f"sub-{label}"
    inner = (f"ses-{session}/" if session else "") + f"func/{subject}_task-a_bold"
    link = prefix.format(s=subject) + inner + ending
    assert link_target(link.replace("/", "\\") if windows else link, subject) == f"{subject}/{inner}"


@given(st.text())
def test_any_link_names_something_under_a_subject(link):
    assert link_target(link, "sub-01").startswith("sub-")


@given(st.dictionaries(st.sampled_from(READOUT_KEYS), JSON, max_size=5), st.booleans())
def test_any_metadata_gives_a_sound_readout_or_a_clear_error(keys, timed):
    metadata = {"PhaseEncodingDirection": "j"} | ({"TotalReadoutTime": 0.05} if timed else {}) | keys
    try:
        readout = read_readout(Source(Path("/data"), "sub-01/func/sub-01_bold.nii", metadata), (8, 64, 8), [])
    except BadData as error:
        assert "sub-01_bold.json" in str(error) and error.remedy
    else:
        assert 0 < abs(readout.voxels_per_hz) < 1


@given(st.floats(0.005, 0.2), st.integers(8, 300), st.sampled_from([float, str, " {} ".format]))
def test_readout_time_and_echo_spacing_mean_the_same(total, lines, spelt):
    for keys in ({"TotalReadoutTime": spelt(total)}, {"EffectiveEchoSpacing": spelt(total / (lines - 1))}):
        if total / (lines - 1) < 0.01:
            source = Source(Path("/data"), "sub-01_bold.nii", {"PhaseEncodingDirection": "i-"} | keys)
            assert read_readout(source, (lines, 1, 1), []).voxels_per_hz == pytest.approx(-total * lines / (lines - 1))


@given(
    st.dictionaries(st.text(), st.text() | st.integers()), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"])
)
def test_json_reads_back_from_any_unicode_encoding(tmp_path_factory, content, encoding):
    path = tmp_path_factory.getbasetemp() / "property.json"
    path.write_bytes(json.dumps(content, ensure_ascii=False).encode(encoding))
    assert read_json(path) == content


@pytest.mark.parametrize("identifier", ["b0", "pepolar<<ses>>_1 (a+b)*", ["other", "x.y"]], ids=str)
def test_identifiers_of_any_spelling(bids, identifier):
    edit(bids / PHASEDIFF, IntendedFor=None, B0FieldIdentifier=identifier)
    edit(bids / BOLD, B0FieldSource=identifier[-1:] if isinstance(identifier, list) else identifier)
    assert references(bids)["sub-01_task-rest_bold"][0] == "sub-01_phasediff.nii.gz"


@pytest.fixture
def sessions(bids):
    """Two subjects of two sessions, which all use one identifier."""
    edit(bids / PHASEDIFF, IntendedFor=None, B0FieldIdentifier="b0")
    edit(bids / BOLD, B0FieldSource="b0")
    original = Path(shutil.move(bids / "sub-01", bids.parent / "original"))
    for subject, session in ((s, t) for s in ("01", "010") for t in "ab"):
        for path in original.glob("*/*"):
            target = (
                bids
                / f"sub-{subject}/ses-{session}"
                / path.parent.name
                / path.name.replace("sub-01", f"sub-{subject}_ses-{session}")
            )
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, target)
    return bids


def test_a_reused_identifier_means_the_runs_own_session(sessions):
    found = references(sessions)
    assert len(found) == 4 and all(
        files[0] == name.replace("task-rest_bold", "phasediff.nii.gz") for name, files in found.items()
    )


def test_filters_and_a_database(sessions, tmp_path):
    def names(**selection):
        return [run.name[:-15] for run in psfprep.plan_dataset(sessions, selection=psfprep.Selection(**selection)).runs]

    assert names(participants=("sub-01",)) == ["sub-01_ses-a", "sub-01_ses-b"]
    assert names(sessions=("b",), tasks=("rest",)) == ["sub-01_ses-b", "sub-010_ses-b"]
    (tmp_path / "f.json").write_text(
        '{"bold": {"datatype": "func", "session": "a", "run": null}, "t1w": {"session": "x"}}'
    )
    for _ in ("made", "reused"):
        assert names(filter_file=tmp_path / "f.json", participants=("010",), database_dir=tmp_path / "db") == [
            "sub-010_ses-a"
        ]
    assert (tmp_path / "db/layout_index.sqlite").exists()


def test_sessions_are_corrected_into_a_valid_derivative(sessions, out):
    app(sessions, out, "--participant_label", "01")
    assert len(list(out.glob("sub-01/ses-*/func/*_desc-preproc_bold.nii.gz"))) == 2 and not (out / "sub-010").exists()
    assert validator_errors(out) == []


def test_the_order_of_preference_is_followed_and_explained(simulations):
    bids = simulations(references=("psf", "pepolar", "phasediff"), psf_pattern="place")
    (run,) = psfprep.plan_dataset(bids).runs
    assert (
        run.reference.kind == "psf"
        and "preferred to" in run.why
        and "sub-01_phasediff" in run.why
        and "preferred to" in run.why
    )
    for kind in ("pepolar", "fieldmap"):
        assert psfprep.plan_dataset(bids, psfprep.Options(reference=kind)).runs[0].reference.kind == kind


def test_of_two_maps_the_nearer_in_time_is_taken(bids):
    for suffix in ("phasediff", "magnitude1"):
        duplicate(bids, f"sub-01/fmap/sub-01_{suffix}", f"sub-01/fmap/sub-01_run-2_{suffix}")
    for stem, clock in (
        (PHASEDIFF, "09:00:00"),
        ("sub-01/fmap/sub-01_run-2_phasediff", "10:05:00.5"),
        (BOLD, "10:00:00"),
    ):
        edit(bids / stem, AcquisitionTime=clock)
    assert references(bids)["sub-01_task-rest_bold"] == [
        "sub-01_run-2_phasediff.nii.gz",
        "sub-01_run-2_magnitude1.nii.gz",
    ]


def test_a_phase_part_is_never_a_member_of_a_pair(simulate):
    bids = simulate(references=("pepolar",))
    for direction in ("forward", "reverse"):
        stem = f"sub-01/fmap/sub-01_dir-{direction}_"
        for part in ("mag", "phase"):
            duplicate(bids, f"{stem}epi", f"{stem}part-{part}_epi")
        for path in bids.glob(f"{stem}epi.*"):
            path.unlink()
    duplicate(bids, f"{stem}part-phase_epi", "sub-01/fmap/sub-01_acq-alone_dir-reverse_part-phase_epi")
    assert references(bids)["sub-01_task-rest_bold"] == [
        "sub-01_dir-forward_part-mag_epi.nii.gz",
        "sub-01_dir-reverse_part-mag_epi.nii.gz",
    ]


def test_all_echoes_parts_and_the_sbref_follow_one_link(bids, out):
    for echo in (1, 2):
        for part in ("mag", "phase"):
            duplicate(bids, BOLD, f"sub-01/func/sub-01_task-me_echo-{echo}_part-{part}_bold")
    duplicate(bids, BOLD, "sub-01/func/sub-01_task-me_sbref")
    edit(bids / PHASEDIFF, IntendedFor="func/sub-01_task-me_echo-2_part-phase_bold.nii.gz")
    plan = psfprep.plan_dataset(bids)
    assert [(run.name, len(run.sources), run.reference.label) for run in plan.runs] == [
        ("sub-01_task-me_bold", 4, "phasediff"),
        ("sub-01_task-me_sbref", 1, "phasediff"),
    ]


def test_a_megre_scan_is_used_only_when_linked(simulate, out):
    bids = simulate(references=("megre",), bipolar=True)
    correct_in_process(bids, out)
    for path in bids.glob("sub-01/anat/*.json"):
        edit(path.with_suffix(""), IntendedFor=None)
    plan = psfprep.plan_dataset(bids)
    assert not plan.runs and not plan.warnings


def test_a_dry_run_prints_the_plan_and_writes_nothing(bids, out, tmp_path):
    before = set(tmp_path.rglob("*"))
    text = app(bids, out, "--dry-run", "-w", tmp_path / "work", "--bids-database-dir", tmp_path / "db")
    assert all(words in text for words in ("sub-01_task-rest_bold", "sub-01_phasediff.nii.gz", "shift", "IntendedFor"))
    assert set(tmp_path.rglob("*")) == before
