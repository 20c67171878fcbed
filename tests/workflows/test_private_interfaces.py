"""What psfprep assumes of Nipype and PyBIDS beyond their public interfaces.

Run this file against a new release of either library before raising its upper bound in setup.cfg.
"""

import configparser
import inspect
import os
import shutil
import sqlite3
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
from bids import BIDSLayout
from nipype.interfaces.utility import Function
from nipype.pipeline.engine import Node, Workflow
from nipype.pipeline.plugins import MultiProcPlugin, SLURMPlugin
from packaging.requirements import Requirement

from psfprep.dataset.database import DATABASE
from psfprep.interfaces.base import KEPT, NODE_MARK
from psfprep.workflows.multiproc import SturdyMultiProc
from psfprep.workflows.slurm import QuotingSlurm
from tests.helpers import REPOSITORY

OVERRIDDEN = {
    SturdyMultiProc: {"_send_procs_to_workers", "_submit_job", "_async_callback", "_get_result"},
    QuotingSlurm: {"_submit_job", "_get_result"},
}
# These stand in for Slurm's commands. The first runs the job at once, so the second never has one to list.
QUEUE = {
    "sbatch": '#!/bin/bash\nbash "${@: -1}" >/dev/null 2>&1\necho "Submitted batch job $$"\n',
    "squeue": "#!/bin/sh\n",
}


def workflow_of(folder, body, **settings):
    """Return a workflow with one node, named "step", which runs this line of Python."""
    step = Function(function=f"def step():\n    import os, pathlib\n    {body}\n")
    workflow = Workflow("flow", base_dir=str(folder))
    workflow.add_nodes([Node(step, "step")])
    workflow.config["execution"].update(crashdump_dir=str(folder), poll_sleep_duration=0.01, **settings)
    return workflow


def output_of(graph):
    (node,) = graph
    return node.result.outputs.out


@pytest.mark.parametrize("name", ["nipype", "pybids"])
def test_the_library_is_bounded_below_its_next_minor_release(name):
    setup = configparser.ConfigParser()
    setup.read(REPOSITORY / "setup.cfg")
    required = map(Requirement, setup["options"]["install_requires"].strip().splitlines())
    allowed = next(each.specifier for each in required if each.name == name)
    pins = dict(line.split("==") for line in (REPOSITORY / "requirements-image.txt").read_text().split())
    major, minor, *_ = pins[name].split(".")
    assert pins[name] in allowed and f"{major}.{int(minor) + 1}" not in allowed


@pytest.mark.parametrize("ours", OVERRIDDEN)
def test_the_private_methods_that_a_plugin_overrides_still_take_the_same_arguments(ours):
    (stock,) = ours.__bases__
    assert {name for name in vars(ours) if name[0] == "_" != name[1] and hasattr(stock, name)} == OVERRIDDEN[ours]
    for name in OVERRIDDEN[ours]:
        own, theirs = (list(inspect.signature(getattr(each, name)).parameters) for each in (ours, stock))
        assert own == theirs, name


def test_multiproc_keeps_its_pool_its_futures_and_its_started_jobs_where_we_look(tmp_path):
    seen = []

    class Watched(MultiProcPlugin):
        def _get_result(self, taskid):
            seen.append((self._task_obj[taskid], self.proc_done.sum()))
            return super()._get_result(taskid)

    plugin = Watched({"n_procs": 1})
    assert isinstance(plugin.pool, ProcessPoolExecutor) and plugin.processors == 1
    workflow_of(tmp_path, "return 7").run(plugin)
    future, started = seen[-1]
    assert isinstance(future, Future) and future.result().keys() == {"result", "traceback", "taskid"} and started == 1


@pytest.fixture
def queue(tmp_path, monkeypatch):
    for name, script in QUEUE.items():
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)


def test_slurm_asks_squeue_whether_a_job_is_pending(queue, tmp_path):
    (tmp_path / "squeue").write_text("#!/bin/sh\necho 41 running\n")
    assert SLURMPlugin()._is_pending(41) and not SLURMPlugin()._is_pending(52)


def test_slurm_takes_our_result_and_forgets_the_job(queue, tmp_path):
    (tmp_path / "opening.sh").write_text("#!/bin/sh\nexport SITE=seven\n")
    plugin = QuotingSlurm(plugin_args={"template": str(tmp_path / "opening.sh")})
    assert output_of(workflow_of(tmp_path, "return os.environ['SITE']").run(plugin)) == "seven"
    assert plugin._pending == {}


@pytest.mark.parametrize(("body", "cause"), [("1 / 0", "ZeroDivisionError"), ("os._exit(9)", "left no result")])
def test_slurm_takes_our_traceback_for_a_failure(queue, tmp_path, body, cause):
    with pytest.raises(RuntimeError, match=cause):
        workflow_of(tmp_path, body, job_finished_timeout=0).run(QuotingSlurm(plugin_args={}))


def test_a_nodes_folder_is_marked_before_it_runs_and_its_result_is_named_after_it(tmp_path):
    assert output_of(workflow_of(tmp_path, f"return os.path.exists({NODE_MARK!r})").run())
    assert [path.name for path in tmp_path.glob("flow/step/result_*")] == ["result_step.pklz"]


def test_the_clean_up_of_a_node_spares_the_folder_that_we_write_into(tmp_path):
    body = f"os.mkdir({KEPT!r}); pathlib.Path({KEPT!r}, 'kept.txt').touch(); pathlib.Path('loose.txt').touch()"
    workflow_of(tmp_path, body, remove_unnecessary_outputs=True).run()
    assert (tmp_path / "flow/step" / KEPT / "kept.txt").exists() and not (tmp_path / "flow/step/loose.txt").exists()


def test_a_pybids_database_lists_its_root_and_files_and_opens_once_told_of_a_new_root(tmp_path):
    root = tmp_path.resolve() / "raw"
    image = root / "sub-01/func/sub-01_task-rest_bold.nii"
    image.parent.mkdir(parents=True)
    image.touch()
    BIDSLayout(root, validate=False, database_path=tmp_path / "db")
    moved = shutil.move(root, tmp_path / "moved")
    with closing(sqlite3.connect(tmp_path / "db" / DATABASE)) as connection, connection:
        assert connection.execute("SELECT root FROM layout_info").fetchall() == [(str(root),)]
        assert connection.execute("SELECT path FROM files").fetchall() == [(str(image),)]
        connection.execute("UPDATE layout_info SET root = ?, _derivatives = 'false'", [str(moved)])
    layout = BIDSLayout(moved, validate=False, database_path=tmp_path / "db")
    assert list(map(Path, layout.get(subject="01", return_type="file"))) == [image]
