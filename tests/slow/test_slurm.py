"""A real one-node Slurm on loopback. Needs root on Debian: `make test-slurm`."""

import os
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import BIN, BOLD, REPOSITORY, app, command, data, edit

pytestmark = pytest.mark.slow
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.sock
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
DefMemPerCPU=1000
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=debug Nodes=ALL Default=YES State=UP
"""


def wait_until(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.5)


@pytest.fixture(scope="module")
def cluster():
    """The environment in which Slurm's commands reach it."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "key").write_bytes(os.urandom(128))
        (folder / "key").chmod(0o600)
        (folder / "slurm.conf").write_text(
            CONFIGURATION.format(host=socket.gethostname().partition(".")[0], folder=folder)
        )
        environment = {"SLURM_CONF": str(folder / "slurm.conf")}
        files = {"key-file": "key", "socket": "munge.sock", "pid-file": "munge.pid", "seed-file": "munge.seed"}
        daemons = [
            subprocess.Popen(["munged", "--foreground", *(f"--{flag}={folder / file}" for flag, file in files.items())])
        ]
        try:
            wait_until((folder / "munge.sock").exists, 10)
            daemons += [
                subprocess.Popen([daemon, "-D"], env=os.environ | environment) for daemon in ("slurmctld", "slurmd")
            ]
            wait_until(lambda: "idle" in command("sinfo", env=environment).text, 60)
            yield environment
        finally:
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait(30)


@pytest.fixture(scope="module")
def local(simulations, tmp_path_factory):
    output = tmp_path_factory.mktemp("local")
    app(simulations(subjects=3), output)
    return output


def assert_same_images(output, local):
    images = sorted(path.relative_to(local) for path in local.glob("sub-*/*/*.nii.gz"))
    assert len(images) > 9
    for path in images:  # the map of misalignment holds NaN where nothing can be judged
        np.testing.assert_array_equal(data(output / path), data(local / path), err_msg=str(path))


def through_plugin(bids, out, folder, cluster, *options, status=0):
    return app(
        bids,
        out,
        "--use-plugin",
        REPOSITORY / "workflows/slurm_plugin.yml",
        "-w",
        folder / "work",
        *options,
        env=cluster,
        status=status,
    )


def as_array(bids, out, cluster):
    return command(
        REPOSITORY / "workflows/slurm_array.sh",
        bids,
        out,
        "--skip-bids-validation",
        env=cluster | {"PSFPREP": str(BIN / "psfprep"), "WAIT": "1"},
    )


def test_the_plugin_gives_the_local_images(simulations, cluster, local, out, tmp_path):
    through_plugin(simulations(subjects=3), out, tmp_path, cluster)
    assert_same_images(out, local)
    assert len(list(tmp_path.glob("work/**/slurm-*.out"))) == 3 * 7  # the stages of each subject


def test_the_array_gives_the_local_images_and_a_group_report(simulations, cluster, local, out):
    result = as_array(simulations(subjects=3), out, cluster)
    assert result.status == 0, result.text
    assert_same_images(out, local)
    assert (out / "group.tsv").read_text().count("corrected") == 3


def test_a_job_that_fails_on_a_node_gives_a_failing_status(bids, cluster, out, tmp_path):
    raw = (bids / f"{BOLD}.nii.gz").read_bytes()
    (bids / f"{BOLD}.nii.gz").write_bytes(raw[:-8] + bytes(4) + raw[-4:])
    assert "damaged" in through_plugin(bids, out, tmp_path, cluster, status=65)


def test_a_job_that_dies_gives_a_failing_status(bids, cluster, out, tmp_path):
    (tmp_path / "plugin.yml").write_text('{plugin: SLURM, plugin_args: {template: "#!/bin/sh\\nkill -9 $$"}}')
    assert "killed" in app(
        bids, out, "--use-plugin", tmp_path / "plugin.yml", "-w", tmp_path / "work", env=cluster, status=1
    )


def test_a_failed_array_task_gives_a_failing_status_and_the_rest_are_reported(simulate, cluster, out):
    bids = simulate(subjects=3)
    edit(bids / BOLD, PhaseEncodingDirection=None)
    assert as_array(bids, out, cluster).status != 0
    assert (out / "group.tsv").read_text().count("corrected") == 2
