"""`psfprep-tools correct`: the app, for files that lie in no dataset."""

import shutil
import tempfile
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import fields
from pathlib import Path

from psfprep.cli import terminal
from psfprep.cli.parser import options_from
from psfprep.cli.places import check_outside, check_writable
from psfprep.cli.running import run_workflow, taking_turns
from psfprep.dataset.plan import Plan
from psfprep.dataset.sidecars import lone_source
from psfprep.derivatives import loose
from psfprep.derivatives.names import Names
from psfprep.derivatives.ownership import withdraw_unused_anatomies
from psfprep.derivatives.provenance import command_line
from psfprep.derivatives.writer import Output
from psfprep.errors import UsageError
from psfprep.files.atomic import hidden_name, sweeping, writing
from psfprep.loose.planner import plan_loose
from psfprep.loose.request import LooseFiles
from psfprep.report.writing import write_report

SCRATCH = "psfprep"
UNPUBLISHED = (".*", "figures/.*", "prov/**/.*")  # where a killed call may have left hidden files


@contextmanager
def _using(folder: Path, patterns: Sequence[str]) -> Iterator[None]:
    """Clear what killed calls have left in a folder. If the folder is new and stays empty, it is removed again."""
    made = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        with sweeping(folder, patterns):
            yield
    finally:
        for each in made:
            with suppress(OSError):  # unless it is empty
                each.rmdir()


@contextmanager
def _scratch(target: Path, work_dir: Path | None) -> Iterator[Path]:
    """Yield a hidden folder for this call alone, in the `work_dir` or else in the `target`."""
    parent = work_dir.resolve() if work_dir else target
    scratch = hidden_name(parent / SCRATCH)
    with _using(target, UNPUBLISHED), _using(parent, [f".{SCRATCH}"]):
        try:
            with writing(parent):
                scratch.mkdir(parents=True)
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _check_spares_datasets(request: LooseFiles, target: Path) -> None:
    for source in map(lone_source, request.images):
        if source.in_dataset:
            check_outside(target, source.root)


def _check_spares_inputs(request: LooseFiles, plan: Plan, target: Path) -> None:
    starts = tuple(f"{source.stem}_desc-" for run in plan.runs for source in run.sources)
    for path in request.paths:
        if path.name.startswith(starts) and path.absolute().parent.resolve() == target:
            raise UsageError("a result could replace this input", "Write to another folder.", path)


def correct(arguments: Namespace) -> int:
    request = LooseFiles(**{each.name: getattr(arguments, each.name) for each in fields(LooseFiles)})
    options, target = options_from(arguments), arguments.output_dir.resolve()
    output = Output(Names(target, flat=True), command_line(), arguments.overwrite)
    _check_spares_datasets(request, target)
    with ExitStack() as stack:
        if arguments.dry_run:
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory())).resolve()
        else:
            check_writable(target)
            scratch = stack.enter_context(_scratch(target, arguments.work_dir))
        with writing(scratch):
            plan = plan_loose(request, options, scratch / "inputs", arguments.correct_again)
        _check_spares_inputs(request, plan, target)
        if plan.runs and not arguments.dry_run:
            stack.enter_context(taking_turns(output, [plan.title, *plan.names], "names"))
        loose.check_same_scans(output, plan)
        output.check_unedited(plan.owners)
        terminal.show_plan(plan)
        if not (plan.runs or arguments.dry_run):
            terminal.show_summary(plan, plan.omissions, {}, [], [])
        if arguments.dry_run or not plan.runs:
            return terminal.exit_status(plan, plan.omissions)
        with writing(target):
            return _run(plan, output, arguments, scratch)


def _run(plan: Plan, output: Output, arguments: Namespace, scratch: Path) -> int:
    earlier_readouts = loose.readouts_of_earlier_calls(output, plan)
    omissions = run_workflow(plan, output, arguments, scratch / "work", scratch)
    records = loose.records_of(output, plan, omissions)
    loose.remove_readouts(output, plan, records, earlier_readouts)
    withdraw_unused_anatomies(output, plan)
    outcomes, warnings = loose.outcomes_of(output, plan, omissions)
    report = write_report(output, plan.title, list(records.values()), outcomes)
    terminal.show_summary(plan, omissions, records, warnings, [report] if records else [])
    return terminal.exit_status(plan, omissions, records)
