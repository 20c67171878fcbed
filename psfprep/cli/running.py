"""Running a plan's workflow on this machine or a cluster, with its log: for the app and for `correct`."""

import logging
import os
import shlex
import sys
import time
import uuid
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import psfprep
from psfprep.cli import terminal
from psfprep.cli.common import say
from psfprep.dataset.plan import Omission, Plan
from psfprep.derivatives.writer import Output
from psfprep.errors import UsageError, printable
from psfprep.files.atomic import locked
from psfprep.runtime.machine import available_cores, memory_quota_gb
from psfprep.runtime.threads import MOST_THREADS

if TYPE_CHECKING:
    from psfprep.workflows.execution import Machine


class _Printable(logging.Formatter):
    """Nipype's messages span lines and quote users' text. Indented, no later line can pass for one of ours."""

    def format(self, record: logging.LogRecord) -> str:
        return "\n    | ".join(map(printable, super().format(record).split("\n")))


@contextmanager
def _logging_to(path: Path, verbose: int) -> Iterator[None]:
    """Nipype's chatter, and Python's warnings, go to the log."""
    path.parent.mkdir(parents=True, exist_ok=True)
    handlers: list[logging.Handler] = [logging.FileHandler(path, encoding="utf-8", errors="backslashreplace")]
    handlers += [logging.StreamHandler()] * bool(verbose)
    for handler in handlers:
        handler.setFormatter(_Printable("%(asctime)s %(name)s %(levelname)s %(message)s"))
    logging.raiseExceptions = False  # a full disk is reported once, not by every line of the log
    logging.captureWarnings(True)
    for name in ("nipype", "psfprep", "py.warnings"):
        logger = logging.getLogger(name)
        logger.handlers = list(handlers)
        logger.propagate = False
    logging.getLogger("psfprep").setLevel(logging.DEBUG)
    logging.getLogger("psfprep").info("psfprep %s: %s", psfprep.__version__, shlex.join(sys.argv))
    try:
        yield
    finally:
        logging.captureWarnings(False)
        with suppress(OSError):
            handlers[0].close()


def taking_turns(output: Output, keys: list[str], what: str) -> AbstractContextManager[None]:
    """Keep out other calls that work on the same subjects or runs, which are named by these `keys`."""
    waiting = f"Waiting for another psfprep that works on the same {what}."
    return locked(output.names.root / "logs" / ".lock", keys, lambda: say(waiting))


def _machine(arguments: Namespace, scratch: Path) -> "Machine":
    os.environ.setdefault("MPLCONFIGDIR", str(scratch))  # niworkflows loads Matplotlib, which would write to HOME
    from psfprep.workflows import execution

    processes = arguments.nprocs or available_cores()
    plugin_file = getattr(arguments, "use_plugin", None)
    plugin = execution.read_plugin(plugin_file) if plugin_file else ("MultiProc", {})
    threads = min(arguments.omp_nthreads or MOST_THREADS, processes)
    machine = execution.Machine(processes, threads, arguments.mem or memory_quota_gb(), *plugin)
    if not machine.local and not arguments.work_dir:
        cause = f"the {machine.plugin} plugin needs a work directory that all nodes can reach"
        raise UsageError(cause, "Give one with -w.")
    if not machine.local and machine.plugin != "SLURM":
        execution.check_shell_safe(arguments.work_dir, machine.plugin)
    return machine


def run_workflow(plan: Plan, output: Output, arguments: Namespace, work: Path, scratch: Path) -> list[Omission]:
    """Correct the plan's runs, and return all that were skipped or have failed. `scratch` is for this call alone."""
    if not plan.runs:
        return list(plan.omissions)
    machine = _machine(arguments, scratch)
    from psfprep.workflows.execution import execute

    logs = output.names.root / "logs" / f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}"
    with _logging_to(logs / "psfprep.log", arguments.verbose), terminal.progress_display("Correcting") as progress:
        return [*plan.omissions, *execute(plan, output, work, logs, machine, progress)]
