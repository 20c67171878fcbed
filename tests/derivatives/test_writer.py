"""Whatever happens to an output folder, no byte is lost that psfprep did not write."""

import itertools
import json
import multiprocessing
import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from psfprep.derivatives.names import Names
from psfprep.derivatives.writer import Output
from psfprep.errors import CannotWrite
from psfprep.files.atomic import remove_partials, transaction

OWNERS = ("sub-01_a", "sub-01_b", "sub-01_both", "sub-02_a")
MADE_FROM = {"sub-01_both": ("sub-01_a", "sub-01_b")}
TAILS = ("image.nii.gz", "mask.nii.gz", "table.tsv")  # other options write other ones
NAMES = [f"{owner[:6]}/{owner}_{tail}" for owner in OWNERS for tail in TAILS]
FORK = multiprocessing.get_context("fork")

jobs = st.tuples(st.sampled_from(OWNERS), st.sets(st.sampled_from(TAILS)), st.integers(0, 2))


def files_of(job):
    """A rerun with the same options writes the same bytes."""
    owner, tails, version = job
    return {f"{owner[:6]}/{owner}_{tail}": f"psfprep {owner} {tail} {version}".encode() for tail in tails}


def publish(root, job, overwrite=False):
    """An image is handed over by an earlier stage, as a resampled run is. Returns whether the job went through."""
    content = files_of(job)
    with transaction(root) as earlier:
        for name in (name for name in content if "image" in name):
            earlier.stage(root / name).write_bytes(content[name])
        pending = earlier.hand_over()
    try:
        with Output(Names(root), overwrite=overwrite).transaction(job[0], MADE_FROM.get(job[0], ())) as files:
            for each in pending:
                files.take(each, each.path)
            for name in (name for name in content if "image" not in name):
                files.text(root / name, content[name].decode())
    except CannotWrite:
        return False
    return True


def publish_until_killed(root, job, step):
    """The process dies, with no clean-up, just before it renames or removes a file for the `step`-th time."""
    count = itertools.count()

    def mortal(action):
        return lambda *words, **keys: os._exit(9) if next(count) == step else action(*words, **keys)

    with (
        mock.patch.object(Path, "replace", mortal(Path.replace)),
        mock.patch.object(Path, "unlink", mortal(Path.unlink)),
    ):
        publish(root, job)


def in_processes(*calls):
    processes = [FORK.Process(target=call, args=words) for call, *words in calls]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
        assert process.exitcode in (0, 9)


class Folder(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.root = Path(tempfile.mkdtemp())
        self.users = {}  # the content of each file that the user has added or edited
        self.edits = itertools.count()

    def teardown(self):
        shutil.rmtree(self.root)

    def holds(self, job):
        own = {
            name: (self.root / name).read_bytes()
            for name in NAMES
            if f"/{job[0]}_" in name and (self.root / name).exists()
        }
        return {name: content for name, content in own.items() if name not in self.users} == files_of(job)

    def is_free(self, job):
        """Whether the user has no file that the job, or the removal of what was made from it, could touch."""
        owners = [job[0], *(owner for owner, sources in MADE_FROM.items() if job[0] in sources)]
        return not any(f"/{owner}_" in name for name in self.users for owner in owners)

    @rule(job=jobs)
    def run(self, job):
        before = {name: (self.root / name).read_bytes() for name in NAMES if (self.root / name).exists()}
        if publish(self.root, job):
            assert self.holds(job)
        else:
            assert not self.is_free(job), "psfprep took a file of its own for the user's"
            assert before == {name: (self.root / name).read_bytes() for name in NAMES if (self.root / name).exists()}

    @rule(job=jobs, step=st.integers(0, 6))
    def run_and_be_killed(self, job, step):
        in_processes((publish_until_killed, self.root, job, step))

    @rule(first=jobs, second=jobs)
    def run_two_at_once(self, first, second):
        in_processes((publish, self.root, first), (publish, self.root, second))
        if self.is_free(first) and self.is_free(second):
            assert self.holds(first) or self.holds(second)

    @rule()
    def clear_what_kills_have_left(self):
        remove_partials(self.root)

    @rule(
        name=st.sampled_from([*NAMES, "sub-01/notes.txt", "sub-01/.upload.partial"]), keeps_size_and_time=st.booleans()
    )
    def add_or_edit(self, name, keeps_size_and_time):
        path, content = self.root / name, f"user {next(self.edits)}".encode()
        path.parent.mkdir(exist_ok=True)
        status = path.stat() if keeps_size_and_time and path.exists() else None
        self.users[name] = content.ljust(status.st_size) if status else content
        path.write_bytes(self.users[name])
        if status:
            os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))

    @rule(name=st.sampled_from(NAMES))
    def delete(self, name):
        (self.root / name).unlink(missing_ok=True)
        self.users.pop(name, None)

    @invariant()
    def the_users_bytes_are_there(self):
        assert {name: (self.root / name).read_bytes() for name in self.users} == self.users


TestFolder = Folder.TestCase
TestFolder.settings = settings(max_examples=30, stateful_step_count=25)


def test_overwrite_replaces_the_users_file_under_a_results_name_and_removes_no_other(tmp_path):
    (tmp_path / "sub-01").mkdir()
    for name in NAMES[:2]:
        (tmp_path / name).write_text("mine")
    job = "sub-01_a", TAILS[:1], 0
    assert not publish(tmp_path, job) and publish(tmp_path, job, overwrite=True)
    assert [(tmp_path / name).read_bytes() for name in NAMES[:2]] == [*files_of(job).values(), b"mine"]


def test_what_was_made_from_a_run_goes_when_the_run_is_written_again(tmp_path):
    for owner in OWNERS[:3]:
        publish(tmp_path, (owner, TAILS, 0))
    publish(tmp_path, ("sub-01_b", TAILS, 1))
    assert {path.name.split("_")[1] for path in tmp_path.glob("sub-01/*")} == {"a", "b"}


def test_a_corrected_image_outlasts_its_run_and_is_not_replaced_by_another_runs(tmp_path):
    output, image = Output(Names(tmp_path, flat=True)), tmp_path / "a_b.nii.gz"
    with output.transaction("a_b") as files:
        files.text(image, "first")
        files.lasting.add(image)
    output.withdraw("a_b")
    with pytest.raises(CannotWrite, match="result of a_b"), output.transaction("a") as files:
        files.text(image, "second")
    assert image.read_text() == "first"


def test_a_ledger_cannot_name_a_file_beyond_the_output_and_a_damaged_one_is_named(tmp_path):
    root, job = tmp_path / "out", ("sub-01_a", TAILS[:1], 0)
    publish(root, job)
    shutil.copy(root / NAMES[0], tmp_path / "precious")
    ledger = Names(root).ledger(job[0])
    entry = json.loads(ledger.read_text())["Files"][NAMES[0]]
    ledger.write_text(json.dumps({"Files": {"../precious": entry, str(tmp_path / "precious"): entry}}))
    assert publish(root, job) and (tmp_path / "precious").exists()
    ledger.write_text("[")
    with pytest.raises(CannotWrite, match="damaged") as raised:
        Output(Names(root)).withdraw(job[0])
    assert raised.value.path == ledger
