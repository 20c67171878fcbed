"""The participant level, once there is a plan: compute, report, export."""

import hashlib
import logging
import os
import shlex
import shutil
import sys
import time
import uuid
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import psfprep
from psfprep.cli import terminal
from psfprep.cli.common import say
from psfprep.cli.rerun import Finished, work_folder
from psfprep.cli.validator import validation
from psfprep.dataset.plan import Omission, Plan
from psfprep.dataset.sidecars import Sidecars, read_patterns
from psfprep.derivatives import ownership
from psfprep.derivatives.names import Names
from psfprep.derivatives.provenance import write_description
from psfprep.derivatives.records import read_records, update_outcomes
from psfprep.errors import UsageError, printable
from psfprep.export import fmriprep, raw
from psfprep.files.atomic import locked, remove_partials, writing
from psfprep.files.source import subject_of
from psfprep.report import writing as reporting
from psfprep.runtime.machine import available_cores, memory_quota_gb
from psfprep.runtime.threads import MOST_THREADS

if TYPE_CHECKING:
    from psfprep.workflows.execution import Machine

Deliver = Callable[[], tuple[Path, list[str]]]  # takes the results elsewhere; returns their report, and warnings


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


@contextmanager
def _scratch(parent: Path, output: Path, subjects: list[str]) -> Iterator[Path]:
    """A folder for this call alone, named after the locks that it holds: a rerun so clears what a killed call left."""
    folder = parent / f".scratch-{hashlib.sha256(ascii((output, subjects)).encode()).hexdigest()[:12]}"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _export(plan: Plan, arguments: Namespace, subject: str) -> list[str]:
    """An export that an earlier call made is brought up to date too, so that it never holds an old correction."""
    names = Names(arguments.output_dir)
    warnings = []
    for kind, exporter in (("raw", raw), ("fmriprep", fmriprep)):
        if kind in arguments.export or (names.root / exporter.DATASET / subject).exists():
            sidecars = Sidecars(plan.root, read_patterns(arguments.metadata), arguments.metadata)
            warnings += exporter.export(sidecars, names, subject, arguments.strict)
    return warnings


def _conclude(
    plan: Plan,
    arguments: Namespace,
    subjects: list[str],
    omissions: list[Omission],
    warnings: list[str],
    deliver: Deliver | None,
) -> list[str]:
    """Reports, exports and the summary, which is printed even if an export fails. Returns the plan's flagged runs."""
    names = Names(arguments.output_dir)
    warnings += [text for subject in subjects for text in update_outcomes(names, plan, subject, omissions)]
    reports = [reporting.write_subject_report(names, subject) for subject in subjects]
    records = {record.run: record for subject in subjects for record in read_records(names, subject)}
    warnings += [text for name in plan.names if name in records for text in records[name].warnings]
    try:
        if deliver:
            report, of_delivery = deliver()
            reports, warnings = [report], warnings + of_delivery
        warnings += [text for subject in subjects for text in _export(plan, arguments, subject)]
    finally:
        shown = set(terminal.planned_warnings(plan))
        new = [text for text in dict.fromkeys(map(plan.shortened, warnings)) if text not in shown]
        terminal.show_summary(plan, omissions, records, new, reports)
    return [name for name in plan.names if name in records and records[name].flags]


def _machine(arguments: Namespace, scratch: Path) -> "Machine":
    os.environ.setdefault("MPLCONFIGDIR", str(scratch))  # niworkflows loads Matplotlib, which would write to HOME
    from psfprep.workflows import execution

    processes = arguments.nprocs or available_cores()
    plugin = execution.read_plugin(arguments.use_plugin) if arguments.use_plugin else ("MultiProc", {})
    threads = min(arguments.omp_nthreads or MOST_THREADS, processes)
    machine = execution.Machine(processes, threads, arguments.mem or memory_quota_gb(), *plugin)
    if not machine.local and not arguments.work_dir:
        cause = f"the {machine.plugin} plugin needs a work directory that all nodes can reach"
        raise UsageError(cause, "Give one with -w.")
    if not machine.local and machine.plugin != "SLURM":
        execution.check_shell_safe(arguments.work_dir, machine.plugin)
    return machine


def run_plan(plan: Plan, arguments: Namespace, deliver: Deliver | None = None) -> int:
    output = arguments.output_dir
    subjects = sorted({subject_of(name) for name in (*plan.names, *(omission.name for omission in plan.omissions))})
    logs = output / "logs" / f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}"
    with ExitStack() as stack, writing(output):
        if arguments.overwrite and ownership.other_dataset(output, plan.root):
            for subject in ownership.disown(Names(output)):
                reporting.write_subject_report(Names(output), subject)
        write_description(output, plan.root)
        waiting = "Waiting for another psfprep that works on the same subject."
        stack.enter_context(locked(output / "logs" / ".lock", subjects, lambda: say(waiting)))
        scratch = stack.enter_context(_scratch(arguments.work_dir or output / "logs", output, subjects))
        work = work_folder(arguments.work_dir or scratch, plan, output)
        kept = work if arguments.work_dir else None
        findings = stack.enter_context(
            validation(plan.root, plan.subjects, scratch, arguments.skip_bids_validation, kept)
        )
        if (arguments.nprocs or available_cores()) == 1:
            findings()  # the validator must not run beside the work
        finished = Finished(plan, work, logs)
        machine = None if plan.runs and finished.holds() else _machine(arguments, scratch)
        stack.enter_context(_logging_to(logs / "psfprep.log", arguments.verbose))
        for subject in subjects:
            for pattern in (
                f"{subject}/**/.*",
                f"export/**/{subject}/**/.*",
                f".{subject}.html",
                f"prov/.prov-{subject.replace('-', '')}x*",
            ):
                remove_partials(output, pattern)

        omissions = list(plan.omissions)
        if plan.runs and machine:
            from psfprep.workflows.execution import execute

            with terminal.progress_display("Correcting") as progress:
                failures, receipts = execute(plan, output, finished.folder, logs, machine, progress)
            omissions += failures
            if not failures:
                finished.note(receipts)
        flagged = _conclude(plan, arguments, subjects, omissions, findings(), deliver)
    return terminal.exit_status(plan, omissions, flagged if arguments.strict else ())
