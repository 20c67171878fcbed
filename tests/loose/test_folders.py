"""Several calls of `correct` into one folder lose nothing, and leave nothing behind."""

import os
import resource
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest

from tests.helpers import BIN, BOLD, PHASEDIFF, STORED, command, data, duplicate, rewrite, stamps, tools


@pytest.fixture
def words(simulations, tmp_path, out):
    """Gives the arguments that correct copies of one run under these names."""
    bids = simulations()

    def of(*names):
        for name in (name for name in names if not (tmp_path / f"{name}.nii.gz").exists()):
            duplicate(tmp_path, bids / BOLD, name)
        runs = (tmp_path / f"{name}.nii.gz" for name in names)
        return [str(word) for word in ("correct", *runs, "-o", out, "--phasediff", bids / f"{PHASEDIFF}.nii.gz")]

    return of


def start(words):
    return subprocess.Popen(
        [BIN / "psfprep-tools", *words], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, start_new_session=True
    )


def test_a_users_file_under_a_results_name_or_an_edited_mask_stops_the_call(words, out):
    out.mkdir()
    (out / "a_desc-preproc.nii.gz").write_text("mine")
    text = tools(*words("a"), status=73)
    assert "a_desc-preproc.nii.gz" in text and "--overwrite" in text and "1 corrected" not in text
    assert (out / "a_desc-preproc.nii.gz").read_text() == "mine" and not list(out.rglob("*.partial"))
    tools(*words("a"), "--overwrite")
    rewrite(out / "a_desc-brain_mask", np.ones_like)
    before = stamps(out)
    assert "a_desc-brain_mask.nii.gz" in tools(*words("a"), status=73) and stamps(out) == before


def test_a_run_keeps_its_results_whatever_its_name_holds(words, out):
    others = ["short_readout", "a_readout1", "a_space-T1w", "sub-01_v1.2 (old)", "a_desc-concatenated"]
    tools(*words("b", *others))
    before = {path: time for path, time in stamps(out).items() if path.name.startswith(tuple(others))}
    tools(*words("b")), tools(*words("a"))
    assert before.items() <= stamps(out).items()
    assert all(np.array_equal(*(data(out / f"{each}_desc-preproc.nii.gz") for each in ("a", name))) for name in others)


def test_of_two_jobs_at_once_for_two_scans_of_one_name_one_is_refused(words, tmp_path, out):
    calls = [words(f"{subject}/rest") for subject in ("first", "second")]
    rewrite(tmp_path / "second/rest", lambda values: 2 * values)
    jobs = [start(call) for call in calls]
    texts = [job.communicate(timeout=300)[0].decode() for job in jobs]
    assert sorted(job.returncode for job in jobs) == [0, 73] and "another scan" in "".join(texts)
    run = tmp_path / ("second/rest.nii.gz" if jobs[0].returncode else "first/rest.nii.gz")
    assert data(out / "rest_desc-preproc.nii.gz").mean() == pytest.approx(data(run).mean(), rel=0.1)


def test_the_next_call_clears_what_a_killed_one_has_left(words, tmp_path, out):
    call = words("long")
    rewrite(tmp_path / "long", lambda values: np.tile(values, 200))
    with start(call) as job:
        while not any(out.glob(".long_desc-preproc*")):
            assert job.poll() is None
            time.sleep(0.002)
        os.killpg(job.pid, signal.SIGKILL)
        job.communicate()  # until its workers, which share its lock on the folder, have ended too
    assert any(path.is_dir() for path in out.glob(".*"))
    tools(*words("other"))
    assert not list(out.glob(".*"))


def test_a_write_that_fails_is_not_called_a_correction(words, tmp_path, out):
    call = words("long")
    rewrite(tmp_path / "long", lambda values: np.tile(values, 100))
    limit = 2**22
    result = command(
        BIN / "psfprep-tools", *call, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    )
    assert result.status == 73 and "0 corrected" in result.text and "Results:" not in result.text
    assert not list(out.glob("long_desc-preproc.*")) + list(out.glob(".*"))


@pytest.fixture
def released(tmp_path):
    """The arguments that release 0.3.0 wrote the folder `out` with."""
    lab = shutil.copytree(STORED / "correct-1", tmp_path / "lab", copy_function=shutil.copy)
    return lab, [
        "correct",
        lab / "data.nii.gz",
        "-o",
        lab / "out",
        "--acqparams",
        lab / "acqparams.txt",
        "--index",
        lab / "index.txt",
    ]


def test_a_folder_of_an_earlier_release_still_refuses_another_scan_and_keeps_an_edited_mask(released):
    lab, call = released
    original = (lab / "data.nii.gz").read_bytes()
    rewrite(lab / "data", lambda values: values + 1)
    assert "another scan" in tools(*call, status=73)
    (lab / "data.nii.gz").write_bytes(original)
    rewrite(lab / "out/data_desc-brain_mask", np.ones_like)
    assert "data_desc-brain_mask.nii.gz" in tools(*call, status=73)


def test_readouts_go_when_their_file_is_corrected_as_one(released):
    lab, call = released
    tools(*call)
    (lab / "index.txt").write_text("1 " * 14)
    duplicate(lab, "out/data_desc-preproc_fieldmap", "hz")
    assert "[mixed-polarity]" in tools(*call, "--fieldmap", lab / "hz.nii.gz", status=65)
    assert not list(lab.glob("out/*_readout*")) and (lab / "out/data_desc-dwi_operator.npz").exists()
