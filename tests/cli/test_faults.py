"""Real kills, a full disk, concurrent jobs, and a machine that allows next to nothing."""

import gzip
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import BOLD, CORRECTED, app, app_words, command, data, difference, rewrite, validator_errors


def assert_all_whole(output):
    for path in output.rglob("[!.]*"):
        if path.suffix == ".gz":
            assert len(gzip.decompress(path.read_bytes())) > 352
        elif path.suffix == ".json" and "logs" not in path.parts:
            assert json.loads(path.read_text())


def start(*words):
    return subprocess.Popen(
        app_words(*words), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, start_new_session=True
    )


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.002)


def children(process):
    return [int(word) for word in Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()]


@pytest.fixture
def long_run(bids):
    rewrite(bids / BOLD, lambda values: np.tile(values, 300))
    return bids


def writing_the_run(out):
    return lambda: any(out.glob("sub-01/func/.*preproc_bold*"))


def test_killed_at_any_moment_it_leaves_only_whole_files_and_a_rerun_finishes(long_run, out, tmp_path, clean):
    work = tmp_path / "work"
    for moment in (lambda: any(work.glob("**/estimate")), lambda: any(work.glob("**/align")), writing_the_run(out)):
        with start(long_run, out, "-w", work) as process:
            wait_for(moment, process)
            os.killpg(process.pid, signal.SIGKILL)
        assert_all_whole(out)
    assert not (out / CORRECTED).exists()
    app(long_run, out, "-w", work)
    assert np.array_equal(data(out / CORRECTED)[..., -3:], clean) and not list(out.rglob("*.partial"))


@pytest.mark.skipif(sys.platform != "linux", reason="finds the workers through /proc")
def test_a_killed_worker_fails_its_run_and_a_killed_parent_leaves_no_worker(long_run, tmp_path):
    with start(long_run, tmp_path / "a") as process:
        wait_for(writing_the_run(tmp_path / "a"), process)
        for worker in children(process):
            os.kill(worker, signal.SIGKILL)
        text = process.communicate(timeout=60)[0]
    assert process.returncode == 1 and "killed" in text and "Traceback" not in text
    with start(long_run, tmp_path / "b") as process:
        wait_for(writing_the_run(tmp_path / "b"), process)
        process.kill()
        process.communicate(timeout=20)  # the pipe closes only when the workers have gone too
    assert_all_whole(tmp_path / "b")


def test_a_write_that_fails_gives_73_and_a_rerun_finishes(long_run, out, tmp_path):
    text = app(
        long_run,
        out,
        "-w",
        tmp_path / "work",
        status=73,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2**24, 2**24)),
    )
    assert "cannot write" in text and not list(out.glob("sub-01/func/*"))
    app(long_run, out, "-w", tmp_path / "work")
    assert data(out / CORRECTED).shape[3] == 900


@pytest.mark.parametrize("kilobytes", [16, 400, 1100])
def test_a_disk_that_is_really_full(bids, tmp_path, clean, kilobytes):
    disk = tmp_path / "disk"
    disk.mkdir()
    if command("mount", "-t", "tmpfs", "-o", f"size={kilobytes}k", "none", disk).status:
        pytest.skip("mounting a small file system is not allowed here")
    try:
        app(bids, disk / "out", "-w", disk / "work", status=73)
        assert_all_whole(disk / "out")
        command("mount", "-o", "remount,size=100m", disk)
        app(bids, disk / "out", "-w", disk / "work")
        assert np.array_equal(data(disk / "out" / CORRECTED), clean)
    finally:
        command("umount", disk)


def test_jobs_share_one_output_and_one_work_directory(simulations, out, tmp_path, clean):
    bids = simulations(subjects=3)
    jobs = [
        start(bids, out, "-w", tmp_path / "work", "--participant-label", label, "--export", "raw")
        for label in ("01", "02", "03", "01")
    ]
    for job in jobs:
        text = job.communicate(timeout=300)[0]
        assert job.returncode == 0, text
    assert np.array_equal(data(out / CORRECTED), clean) and len(list(out.glob("sub-*.html"))) == 3
    assert validator_errors(out) == []


def test_two_datasets_in_one_work_directory_keep_their_own_results(simulate, tmp_path, clean):
    for name, seed in (("first", 7), ("second", 0)):
        app(simulate(name, seed=seed), tmp_path / f"{name}-out", "-w", tmp_path / "work")
    assert np.array_equal(data(tmp_path / "second-out" / CORRECTED), clean)
    assert difference(data(tmp_path / "first-out" / CORRECTED), clean) > 0.1


@pytest.mark.skipif(
    os.geteuid() != 0 or not shutil.which("setpriv"), reason="only root can become a user who has no name"
)
def test_a_nameless_user_with_no_home_no_network_and_read_only_input(simulations, clean):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        bids, out = shutil.copytree(simulations(), folder / "bids"), folder / "out"
        bids.chmod(0o755)
        out.mkdir()
        os.chown(out, 54321, 54321)
        offline = ["unshare", "--net"] if command("unshare", "--net", "true").status == 0 else []
        # Python may be installed under root's home, so the user may read anything, but write only what it owns.
        user = [
            "setpriv",
            "--reuid=54321",
            "--regid=54321",
            "--clear-groups",
            "--inh-caps=+dac_read_search",
            "--ambient-caps=+dac_read_search",
        ]
        words = [word for word in app_words(bids, out) if word != "--skip-bids-validation"]
        # The same BLAS kernels as the clean run had, or the two would round differently.
        kernels = [f"{name}={value}" for name, value in os.environ.items() if name.startswith("OPENBLAS_")]
        result = command(*offline, *user, "env", "-i", f"HOME={folder}", *kernels, *words, cwd=folder)
        assert result.status == 0 and "warning" not in result.text.lower(), result.text
        assert difference(data(out / CORRECTED), clean) < 1e-5
