"""`psfprep-tools correct`: the app, for files that lie in no dataset."""

import shutil
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path

from psfprep.cli import terminal
from psfprep.cli.common import reworded
from psfprep.cli.parser import options_from
from psfprep.cli.places import check_outside, check_writable
from psfprep.dataset.plan import Plan
from psfprep.dataset.planner import plan_dataset
from psfprep.dataset.selection import Selection
from psfprep.derivatives.names import Names
from psfprep.errors import UsageError
from psfprep.files.atomic import writing
from psfprep.files.text import encoding_warnings
from psfprep.loose.delivering import Delivery
from psfprep.loose.naming import Naming, rewording
from psfprep.loose.request import LooseFiles
from psfprep.loose.staging import Dataset, lay_out
from psfprep.options import Options
from psfprep.runtime.threads import default_threads


@contextmanager
def _work_folder(parent: Path | None) -> Iterator[Path]:
    """Folders that were made for it alone go with it."""
    made = [folder for folder in (parent, *parent.parents) if not folder.exists()] if parent else []
    try:
        with writing(parent or Path(tempfile.gettempdir())):
            for folder in made[:1]:
                folder.mkdir(parents=True, exist_ok=True)
            work = tempfile.TemporaryDirectory(dir=parent, prefix=".psfprep-", ignore_cleanup_errors=True)
        with work as name:
            yield Path(name).resolve()
    finally:
        for folder in made:
            if folder.is_dir() and not any(folder.iterdir()):
                folder.rmdir()


def _check_spares_inputs(request: LooseFiles, naming: Naming, target: Path) -> None:
    for each in (*naming.files, *naming.dataset.others):
        if each.scan.source.in_dataset:
            check_outside(target, each.scan.source.root)
    for path in request.paths:
        is_named = any(path.name.startswith(f"{stem}_desc-") for stem in naming.stems.values())
        if is_named and path.absolute().parent.resolve() == target:
            raise UsageError("a result could replace this input", "Write to another folder.", path)


def _plan(dataset: Dataset, options: Options, correct_again: bool) -> Plan:
    """A file with several readouts is put together again by a concatenation, whose runs stand in the order given."""
    is_split = any(not run[0].scan.is_whole for run in dataset.runs)
    options = replace(options, concatenate=options.concatenate or is_split)
    plan = plan_dataset(dataset.root, options, Selection(correct_again=correct_again))
    order = {each.path: number for number, run in enumerate(dataset.runs) for each in run}
    plan.runs.sort(key=lambda run: order[run.source.path])
    plan.concatenations = [
        replace(each, runs=tuple(run for run in plan.runs if run in each.runs)) for each in plan.concatenations
    ]
    return plan


def correct(arguments: Namespace) -> int:
    request = LooseFiles(**{each.name: getattr(arguments, each.name) for each in fields(LooseFiles)})
    options = options_from(arguments)
    target = arguments.output_dir.resolve()
    if not arguments.dry_run:
        check_writable(target)
    with _work_folder(arguments.work_dir or (None if arguments.dry_run else target)) as work:
        with writing(work):
            dataset = lay_out(request, options, work / "bids")
        naming = Naming(dataset)
        _check_spares_inputs(request, naming, target)
        with reworded(rewording(naming.words(with_folders=True))):
            plan = _plan(dataset, options, arguments.correct_again)
        plan.warnings += encoding_warnings(request.metadata)
        delivery = Delivery(request, naming, plan, Names(work / "out"), target)
        if not arguments.overwrite:
            delivery.check_owner()
        with reworded(rewording(delivery.words(with_folders=True))):
            terminal.show_plan(plan)
            if arguments.dry_run:
                return terminal.exit_status(plan, plan.omissions)
            if not plan.runs:
                terminal.show_summary(plan, plan.omissions, {}, [], [])
                return terminal.exit_status(plan, plan.omissions)
            return _run(plan, delivery, arguments, work)


def _run(plan: Plan, delivery: Delivery, arguments: Namespace, work: Path) -> int:
    from psfprep.cli.participant import run_plan

    as_app: dict[str, object] = {
        "output_dir": delivery.names.root,
        "work_dir": work,
        "metadata": None,
        "use_plugin": None,
    }
    as_app |= {"export": [], "overwrite": False, "skip_bids_validation": True}

    def deliver() -> tuple[Path, list[str]]:
        return delivery.deliver(arguments.concatenate, arguments.nprocs or default_threads())

    try:
        return run_plan(plan, Namespace(**vars(arguments) | as_app), deliver)
    finally:
        for log in (delivery.names.root / "logs").glob("[0-9]*"):
            with writing(delivery.target):
                shutil.copytree(log, delivery.target / "logs" / log.name)
