"""What PyBIDS decides: filters, and a database that others share."""

import json
import re
import shutil

import pytest
from bids import BIDSLayout, BIDSLayoutIndexer

import psfprep
from tests.helpers import BOLD, PHASEDIFF, duplicate, edit

OTHER = "sub-01/func/sub-01_task-other_bold"
ALL_KINDS = {"references": ("psf", "pepolar", "phasediff"), "psf_pattern": "place"}


def plan(bids, database=None, **filters):
    file = bids.parent / "filter.json"
    file.write_text(json.dumps(filters))
    return psfprep.plan_dataset(bids, selection=psfprep.Selection(filter_file=file, database_dir=database))


@pytest.mark.parametrize("shared", [False, True], ids=["in memory", "database"])
@pytest.mark.parametrize(
    ("suffix", "label"), [("phasediff", "phasediff"), ("epi", "pair"), (["psf", "epi"], "psf"), ("*", "psf")], ids=str
)
def test_the_suffix_of_a_filter_chooses_the_reference(simulate, tmp_path, suffix, label, shared):
    found = plan(simulate(**ALL_KINDS), tmp_path / "db" if shared else None, fmap={"suffix": suffix})
    assert found.runs[0].reference.label == label


def test_the_suffix_also_rules_out_a_pair_of_runs(simulate):
    bids = simulate(both_ways=True)
    for path in bids.glob("sub-01/func/*.json"):
        edit(path.with_suffix(""), B0FieldIdentifier="runs")
    assert {run.reference.label for run in plan(bids, fmap={"datatype": "fmap"}).runs} == {"pair"}
    assert {run.reference.label for run in plan(bids, fmap={"suffix": "phasediff"}).runs} == {"phasediff"}


def test_an_sbref_goes_with_the_filter_of_its_bold_run(bids):
    duplicate(bids, BOLD, "sub-01/func/sub-01_task-rest_sbref")
    duplicate(bids, BOLD, "sub-01/func/sub-01_task-other_sbref")
    found = plan(bids, bold={"suffix": "bold", "task": "rest"})
    assert found.names == ["sub-01_task-rest_bold", "sub-01_task-rest_sbref"] and not found.omissions


def test_a_filter_applies_to_a_link_that_is_not_fetched(bids):
    (bids / f"{OTHER}.nii.gz").symlink_to("absent")
    edit(bids / PHASEDIFF, IntendedFor=[f"bids::{stem}.nii.gz" for stem in (BOLD, OTHER)])
    assert [omission.name for omission in plan(bids).omissions] == ["sub-01_task-other_bold"]
    assert not plan(bids, bold={"task": "rest"}).omissions


def test_our_database_has_the_metadata_and_no_psf_scan(simulate, tmp_path):
    bids = simulate(**ALL_KINDS)
    assert plan(bids, tmp_path / "db").runs[0].reference.kind == "psf"
    theirs = BIDSLayout(bids, database_path=tmp_path / "db")
    assert theirs.get_metadata(bids / f"{BOLD}.nii.gz")["PhaseEncodingDirection"] == "j-"
    assert theirs.get(suffix="phasediff", EchoTime1=0.004) and "psf" not in theirs.get_suffixes()


def test_a_database_that_exists_is_used_as_it_is(bids, tmp_path):
    BIDSLayout(bids, database_path=tmp_path / "db", indexer=BIDSLayoutIndexer(index_metadata=False))
    (tmp_path / "db/.lock").touch()
    before = (tmp_path / "db/layout_index.sqlite").read_bytes()
    assert plan(bids, tmp_path / "db").runs and (tmp_path / "db/layout_index.sqlite").read_bytes() == before


def test_a_database_works_where_the_dataset_has_another_path(bids, simulate, tmp_path):
    plan(bids, tmp_path / "db")
    before = (tmp_path / "db/layout_index.sqlite").read_bytes()
    moved = shutil.move(bids, tmp_path / "mounted")
    (run,) = plan(moved, tmp_path / "db", bold={"task": "rest"}).runs
    assert run.source.path == moved / f"{BOLD}.nii.gz" and (tmp_path / "db/layout_index.sqlite").read_bytes() == before
    with pytest.raises(psfprep.PsfprepError, match="this database indexes"):
        plan(simulate("another", references=("pepolar",)), tmp_path / "db")


def test_a_database_decides_but_cannot_hide_an_image_or_one_that_came_later(bids, tmp_path):
    duplicate(bids, BOLD, OTHER)
    BIDSLayout(bids, database_path=tmp_path / "db", indexer=BIDSLayoutIndexer(ignore=[re.compile("task-other")]))
    made = (tmp_path / "db/layout_index.sqlite").stat().st_mtime_ns
    later = "sub-01/func/sub-01_task-later_bold"
    while not (bids / f"{later}.nii.gz").exists() or (bids / f"{later}.nii.gz").stat().st_ctime_ns <= made:
        duplicate(bids, BOLD, later)
    found = plan(bids, tmp_path / "db")
    assert [omission.name for omission in found.omissions] == ["sub-01_task-later_bold"]
    assert "task-other_bold.nii.gz: the PyBIDS database leaves it out" in found.warnings[0]


def test_no_database_is_left_of_a_dataset_that_pybids_cannot_read(bids, tmp_path):
    duplicate(bids, BOLD, OTHER)
    (bids / f"{OTHER}.json").write_text("{broken")
    found = plan(bids, tmp_path / "db")
    assert found.runs and "no database was made" in found.warnings[0]
    assert [path.name for path in (tmp_path / "db").iterdir()] == [".lock"]
