"""The participant level, once there is a plan: compute, report, export."""

import hashlib
import shutil
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from psfprep.cli import terminal
from psfprep.cli.running import run_workflow, taking_turns
from psfprep.cli.validator import validation
from psfprep.dataset.plan import Omission, Plan
from psfprep.dataset.sidecars import Sidecars, read_patterns
from psfprep.derivatives import ownership
from psfprep.derivatives.provenance import start_dataset
from psfprep.derivatives.records import read_records, update_outcomes
from psfprep.derivatives.writer import Output
from psfprep.errors import message
from psfprep.export import fmriprep, raw
from psfprep.files.atomic import remove_partials, writing
from psfprep.files.source import subject_of
from psfprep.report.writing import write_subject_report
from psfprep.runtime.machine import available_cores


def _digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:12]


@contextmanager
def _scratch(parent: Path, output: Path, subjects: list[str]) -> Iterator[Path]:
    """A folder for this call alone, named after the locks that it holds: a rerun so clears what a killed call left."""
    folder = parent / f".scratch-{_digest(output, subjects)}"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _clear_unpublished(root: Path, subjects: list[str]) -> None:
    """Remove the hidden files that a killed step has left."""
    for subject in subjects:
        of_provenance = f"prov/.prov-{subject.replace('-', '')}x*", f"prov/written/.{subject}.json"
        for pattern in (f"{subject}/**/.*", f"export/**/{subject}/**/.*", f".{subject}.html", *of_provenance):
            remove_partials(root, pattern)


def _export(plan: Plan, output: Output, arguments: Namespace, subject: str) -> list[str]:
    """An export that an earlier call made is brought up to date too, so that it never holds an old correction."""
    warnings = []
    for kind, exporter in (("raw", raw), ("fmriprep", fmriprep)):
        folder = output.names.root / exporter.DATASET / subject
        is_earlier = folder.exists() and kind in output.exports_of(subject)
        if folder.exists() and not is_earlier and any(folder.rglob("*.nii*")):
            cause = "psfprep has no record of the images here, and so does not bring them up to date"
            warnings.append(message(cause, "If they are from an earlier correction, delete them.", folder))
        if is_earlier or kind in arguments.export:
            sidecars = Sidecars(plan.root, read_patterns(arguments.metadata), arguments.metadata)
            warnings += exporter.export(sidecars, output, subject, plan.options.strict)
    return warnings


def _conclude(
    plan: Plan,
    output: Output,
    arguments: Namespace,
    subjects: list[str],
    omissions: list[Omission],
    warnings: list[str],
) -> int:
    """Write reports and exports, and return the exit status. The summary is printed even if an export fails."""
    warnings += [text for subject in subjects for text in update_outcomes(output, plan, subject, omissions)]
    ownership.withdraw_unused_anatomies(output, plan)
    reports = [write_subject_report(output, subject) for subject in subjects]
    records = {record.run: record for subject in subjects for record in read_records(output.names, subject)}
    try:
        warnings += [text for subject in subjects for text in _export(plan, output, arguments, subject)]
    finally:
        terminal.show_summary(plan, omissions, records, warnings, reports)
    return terminal.exit_status(plan, omissions, records)


def run_plan(plan: Plan, output: Output, arguments: Namespace) -> int:
    root = output.names.root
    subjects = sorted({subject_of(name) for name in (*plan.names, *(omission.name for omission in plan.omissions))})
    with ExitStack() as stack, writing(root):
        if output.overwrite and ownership.other_dataset(root, plan.root):
            for subject in ownership.disown(output):
                write_subject_report(output, subject)
        start_dataset(output, plan.root)
        stack.enter_context(taking_turns(output, subjects, "subject"))
        scratch = stack.enter_context(_scratch(arguments.work_dir or root / "logs", root, subjects))
        # Each dataset and output folder has its own part of a shared work directory.
        work = (arguments.work_dir or scratch) / f"psfprep-{_digest(plan.root, root)}"
        findings = stack.enter_context(validation(plan.root, plan.subjects, scratch, arguments.skip_bids_validation))
        if (arguments.nprocs or available_cores()) == 1:
            findings()  # the validator must not run beside the work
        if not arguments.work_dir:  # with one, a run that a killed call had resampled may still be published
            _clear_unpublished(root, subjects)
        omissions = run_workflow(plan, output, arguments, work, scratch)
        _clear_unpublished(root, subjects)
        return _conclude(plan, output, arguments, subjects, omissions, findings())
