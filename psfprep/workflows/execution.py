"""Running a plan's workflow, and finding out afterwards what became of each run."""

import hashlib
import json
import logging
import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from nipype.pipeline import plugins

from psfprep.dataset.plan import Omission, Plan
from psfprep.errors import UsageError
from psfprep.files.atomic import update_text
from psfprep.files.text import read_text
from psfprep.interfaces.base import FAILURE, StageNode
from psfprep.workflows.builders import init_dataset_wf, workflow_name
from psfprep.workflows.multiproc import SturdyMultiProc

LOG = logging.getLogger("psfprep")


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
        settings = yaml.safe_load(read_text(path))
        name, arguments = str(settings["plugin"]), dict(settings.get("plugin_args") or {})
    except (yaml.YAMLError, KeyError, TypeError, ValueError) as error:
        raise UsageError(
            f"not a plugin file ({error})", "It should read {plugin: SLURM, plugin_args: {sbatch_args: ...}}.", path
        ) from error
    if not hasattr(plugins, f"{name}Plugin"):
        raise UsageError(f"Nipype has no plugin {name!r}", "Use MultiProc, Linear, SLURM, SGE, PBS or LSF.", path)
    if name.endswith("Graph") or name == "CondorDAGMan":
        raise UsageError(
            f"{name} returns before its jobs have run, so failures would go unseen",
            f"Use {name.removesuffix('Graph')}.",
            path,
        )
    if name == "SLURM" and not shutil.which("sbatch"):
        raise UsageError(
            "sbatch is not on the PATH", "Run psfprep where jobs can be submitted, outside a container.", path
        )
    return name, arguments


def work_folder(work: Path, plan: Plan, output: Path) -> Path:
    """Each dataset and output folder has its own part of a shared work directory."""
    return work / f"psfprep-{hashlib.sha256(ascii((plan.root, output)).encode()).hexdigest()[:12]}"


def execute(
    plan: Plan, output: Path, work: Path, logs: Path, machine: Machine, progress: Callable[[int, int, str], None]
) -> list[Omission]:
    """Returns the failures. `progress` is told the steps done, their number, and what has just been computed."""
    workflow = init_dataset_wf(plan, output, omp_nthreads=machine.threads)
    update_text(logs / "methods.txt", workflow.visit_desc().strip() + "\n")
    workflow.base_dir = str(work_folder(work, plan, output))
    workflow.config["execution"].update(
        crashdump_dir=str(logs),
        crashfile_format="txt",
        poll_sleep_duration=0.03 if machine.local else 1,
        remove_unnecessary_outputs=False,
        create_report=False,
        stop_on_first_crash=False,
        hash_method="timestamp",
    )
    nodes = [node for node in workflow._get_all_nodes() if isinstance(node, StageNode)]
    for node in nodes if machine.plugin == "SLURM" else ():
        node.plugin_args = {"sbatch_args": f"--cpus-per-task={node.n_procs} --mem={round(node.mem_gb * 1500 + 300)}M"}
    started: set[str] = set()
    done: set[tuple[str, str]] = set()
    errors: dict[str, tuple[str, int]] = {}

    def note(node: Any, status: str) -> None:
        if not isinstance(node, StageNode):
            return
        name = node.inputs.job.name
        if status == "start":
            started.add(node.fullname)
        elif status == "end":
            done.add((name, node.name))
            progress(
                len(done),
                len(nodes),
                f"{node.name if node.name != workflow_name(name) else 'combine'} {name}" * (node.fullname in started),
            )
        else:
            errors[name] = _failure(node, logs)

    arguments = {"status_callback": note, **machine.plugin_args}
    os.environ.setdefault("LOGNAME", f"uid{os.getuid()}")  # Nipype asks for a user's name, which a container may lack
    runner: Any = machine.plugin
    if machine.plugin.endswith("MultiProc"):
        limits = {"n_procs": machine.processes} | ({"memory_gb": machine.memory_gb} if machine.memory_gb else {})
        runner = SturdyMultiProc(limits | arguments | {"heartbeat": lambda: progress(len(done), len(nodes), "")})
    try:
        workflow.run(runner, arguments)
    except Exception:
        if not errors:
            raise
        LOG.debug("The workflow ended with failures", exc_info=True)

    failures = []
    for name, last, needs in (
        *((run.name, "correct", [run.reference.name]) for run in plan.runs),
        *(
            (p.name, workflow_name(p.name), [name for run in p.runs for name in (run.name, run.reference.name)])
            for p in plan.pairings
        ),
    ):
        cause = next((errors[key] for key in (*needs, name) if key in errors), None)
        if cause or (name, last) not in done:
            failures.append(Omission(name, *(cause or (f"It was not run. See {logs}.", 1))))
    return failures


def _failure(node: Any, logs: Path) -> tuple[str, int]:
    folder = Path(node.output_dir())
    with suppress(OSError, ValueError):
        message, status = json.loads((folder / FAILURE).read_text())
        return message, status
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    if shutil.disk_usage(existing).free < 2**20:
        return f"{existing}: the disk is full. Free some space and run again.", 73
    return (
        f"The step {node.name} stopped: it was killed, perhaps for its memory or time, or met a fault in psfprep. See "
        f"{logs}, and run again.",
        1,
    )
