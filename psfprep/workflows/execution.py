"""Running a plan's workflow, and finding out afterwards what became of each run."""

import logging
import os
import re
import shutil
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from nipype.pipeline import plugins

from psfprep.dataset.plan import Omission, Plan
from psfprep.derivatives.writer import Output
from psfprep.errors import CannotWrite, UsageError
from psfprep.files import limits
from psfprep.files.atomic import update_text
from psfprep.files.text import read_text
from psfprep.interfaces.base import StageNode
from psfprep.runtime.compiled import start_numba
from psfprep.workflows.builders import plan_wf
from psfprep.workflows.multiproc import SturdyMultiProc
from psfprep.workflows.slurm import QuotingSlurm
from psfprep.workflows.witnesses import jobs_for

LOG = logging.getLogger("psfprep")
LOCAL_POLL, CLUSTER_POLL = 0.001, 1  # seconds
JOB_MB_PER_GB, JOB_EXTRA_MB = 1500, 300  # a cluster kills a job that exceeds its request, so ask for half as much again
SMALL_STEPS_FIRST = "mem_thread"  # so that a run is checked and published before the next one is resampled
QUIET = 30  # seconds without a line
FULL_DISK = 2**20  # bytes left
Progress = Callable[[int, int, str, str], None]
STEPS = {
    "prepare": "Preparing the anatomy",
    "estimate": "Estimating the field map",
    "publish": "Writing the results",
    "align": "Aligning the field map",
    "motion": "Estimating head motion",
    "register": "Registering the anatomy",
    "resample": "Correcting",
    "assess": "Checking",
    "combine": "Combining",
    "concatenate": "Concatenating",
    "draw": "Drawing the report",
}


@dataclass(frozen=True)
class Machine:
    processes: int
    threads: int
    memory_gb: float | None = None
    plugin: str = "MultiProc"
    plugin_args: dict[str, Any] = field(default_factory=dict)

    @property
    def local(self) -> bool:
        return self.plugin in ("MultiProc", "LegacyMultiProc", "Linear")


def read_plugin(path: Path) -> tuple[str, dict[str, Any]]:
    """The plugin's name and arguments from a YAML or JSON file."""
    try:
        settings = yaml.safe_load(read_text(path, limits.PLUGIN_BYTES))
        name = str(settings["plugin"])
        arguments = dict(settings.get("plugin_args") or {})
    except (yaml.YAMLError, KeyError, TypeError, ValueError, RecursionError) as error:
        cause = f"not a plugin file ({error})"
        raise UsageError(cause, "It should read {plugin: SLURM, plugin_args: {sbatch_args: ...}}.", path) from error
    if not hasattr(plugins, f"{name}Plugin"):
        raise UsageError(f"Nipype has no plugin {name!r}", "Use MultiProc, Linear, SLURM, SGE, PBS or LSF.", path)
    if name.endswith("Graph") or name == "CondorDAGMan":
        cause = f"{name} returns before its jobs have run, so failures would go unseen"
        raise UsageError(cause, f"Use {name.removesuffix('Graph')}.", path)
    if name == "SLURM" and not shutil.which("sbatch"):
        cause = "sbatch is not on the PATH"
        raise UsageError(cause, "Run psfprep where jobs can be submitted, outside a container.", path)
    return name, arguments


def check_shell_safe(work: Path, plugin: str) -> None:
    if not re.fullmatch(r"[\w/.,+=@:-]+", str(work), re.ASCII):
        cause = f"Nipype's {plugin} plugin would hand this path to a shell"
        raise UsageError(cause, "Give -w a folder whose path has only letters, digits and . _ -", work)


def execute(plan: Plan, output: Output, work: Path, logs: Path, machine: Machine, progress: Progress) -> list[Omission]:
    """Run a plan's graph, and return the runs that have failed.

    `progress` is told the steps done, their number, one that is running and one just done.
    """
    workflow = plan_wf(plan, output, machine.threads)
    update_text(logs / "methods.txt", workflow.visit_desc().strip() + "\n")
    workflow.base_dir = str(work)
    workflow.config["execution"].update(
        crashdump_dir=str(logs),
        crashfile_format="txt",
        poll_sleep_duration=LOCAL_POLL if machine.local else CLUSTER_POLL,
        remove_unnecessary_outputs=False,  # where a path has brackets, the clean-up would spare nothing
        create_report=False,
        stop_on_first_crash=False,
        hash_method="timestamp",
    )
    nodes = stage_nodes(workflow)
    for node in nodes if machine.plugin == "SLURM" else ():
        megabytes = round(node.mem_gb * JOB_MB_PER_GB + JOB_EXTRA_MB)
        node.plugin_args = {"sbatch_args": f"--cpus-per-task={node.n_procs} --mem={megabytes}M"}
    watcher = _Watcher(nodes, logs, progress)
    arguments = {"status_callback": watcher.note, **machine.plugin_args}
    os.environ.setdefault("LOGNAME", f"uid{os.getuid()}")  # Nipype asks for a user's name, which a container may lack
    runner: Any = machine.plugin
    if machine.plugin.endswith("MultiProc"):
        limits = {"n_procs": machine.processes, "scheduler": SMALL_STEPS_FIRST} | (
            {"memory_gb": machine.memory_gb} if machine.memory_gb else {}
        )
        start_numba()  # once, and not in each of the workers that are forked from this process
        runner = SturdyMultiProc(limits | arguments | {"heartbeat": watcher.show, "log": logs / "psfprep.log"})
    elif machine.plugin == "SLURM":
        runner = QuotingSlurm(plugin_args=arguments)
    try:
        workflow.run(runner, arguments)
    except Exception:
        if not watcher.errors:
            raise
        LOG.debug("The workflow ended with failures", exc_info=True)

    needs = {run.name: [run.reference.name, *jobs_for(run), run.name] for run in plan.runs}
    for joined in plan.of_several:
        needs[joined.name] = [*(job for run in joined.runs for job in needs[run.name]), joined.name]
    return [Omission(name, *failure) for name, jobs in needs.items() if (failure := watcher.failure(jobs))]


def stage_nodes(workflow: Any) -> list[StageNode]:
    nodes = (workflow.get_node(name) for name in workflow.list_node_names())
    return [node for node in nodes if isinstance(node, StageNode)]


class _Watcher:
    """Follows the nodes through Nipype's status callback."""

    def __init__(self, nodes: list[StageNode], logs: Path, progress: Progress) -> None:
        self.logs = logs
        self.progress = progress
        self.total = len(nodes)
        self.waiting = Counter(node.job for node in nodes)
        self.started: set[tuple[str, str]] = set()
        self.running: dict[tuple[str, str], StageNode] = {}
        self.last_line = time.monotonic()
        self.errors: dict[str, tuple[str, int]] = {}

    def show(self, note: str = "") -> None:
        """Where there is no bar, a long step gets a line now and then."""
        current = ""
        if node := next(iter(self.running.values()), None):
            how_far = node.progress()
            current = f"{STEPS[node.step]}{how_far and f' ({how_far})'}: {node.job}"
            note = note or (current if how_far and time.monotonic() - self.last_line > QUIET else "")
        self.last_line = time.monotonic() if note else self.last_line
        self.progress(self.total - self.waiting.total(), self.total, current, note)

    def note(self, node: Any, status: str) -> None:
        if not isinstance(node, StageNode):
            return
        self.running.pop((node.job, node.step), None)
        if status == "start":
            self.started.add((node.job, node.step))
            self.running[node.job, node.step] = node
            self.show()
        elif status == "end":
            self.waiting[node.job] -= 1
            self.show(f"{node.step} {node.job}" if (node.job, node.step) in self.started else "")
        else:
            self.errors[node.job] = node.failure() or self._unexplained(node)

    def failure(self, jobs: list[str]) -> tuple[str, int] | None:
        """The message and exit status, unless all of these `jobs` are done."""
        if causes := [self.errors[job] for job in jobs if job in self.errors]:
            return causes[0]
        return (f"It was not run. See {self.logs}.", 1) if any(self.waiting[job] > 0 for job in jobs) else None

    def _unexplained(self, node: StageNode) -> tuple[str, int]:
        folder = Path(node.output_dir())
        existing = next(path for path in (folder, *folder.parents) if path.exists())
        if shutil.disk_usage(existing).free < FULL_DISK:
            return f"{existing}: the disk is full. Free some space and run again.", CannotWrite.status
        cause = "it was killed, perhaps for its memory or time, or met a fault in psfprep"
        return f"The step {node.step} stopped: {cause}. See {self.logs}, and run again.", 1
