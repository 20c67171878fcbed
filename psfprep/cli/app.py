"""The `psfprep` command."""

from argparse import Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING

from psfprep.cli.common import guarded, say
from psfprep.cli.loading import while_loading
from psfprep.cli.parser import build_parser, options_from
from psfprep.cli.places import check_places
from psfprep.runtime.machine import available_cores

if TYPE_CHECKING:
    from psfprep.dataset.plan import Plan


def _plan(arguments: Namespace) -> "Plan":
    from psfprep.dataset.planner import plan_dataset
    from psfprep.dataset.selection import Selection

    selection = Selection(
        participants=tuple(arguments.participant_label),
        sessions=tuple(arguments.session_label),
        tasks=tuple(arguments.task_id),
        filter_file=arguments.bids_filter_file,
        database_dir=arguments.bids_database_dir,
        anatomy=tuple(arguments.anatomy),
        correct_again=arguments.correct_again,
    )
    options = options_from(arguments)
    return plan_dataset(
        arguments.bids_dir, options, selection, metadata_file=arguments.metadata, dry_run=arguments.dry_run
    )


def _may_load_ahead(arguments: Namespace) -> bool:
    """Not with a single core, and not if there may be nothing to compute."""
    may_be_done = arguments.work_dir and any(arguments.work_dir.glob("*/finished-*.json"))
    return (arguments.nprocs or available_cores()) > 1 and not (arguments.dry_run or may_be_done)


def _run(arguments: Namespace) -> int:
    options_from(arguments)  # refuses what is not allowed, before anything is loaded
    check_places(arguments)
    if not arguments.overwrite and (arguments.output_dir / "dataset_description.json").exists():
        from psfprep.derivatives.ownership import check_owner

        check_owner(arguments.output_dir, arguments.bids_dir)
    if arguments.analysis_level == "group":
        from psfprep.report.writing import write_group_report

        if arguments.dry_run:
            say(f"Would write group.html and group.tsv in {arguments.output_dir}")
        else:
            page = write_group_report(arguments.bids_dir, arguments.output_dir, tuple(arguments.participant_label))
            say(f"Group report: {page}")
        return 0

    plan = while_loading(lambda: _plan(arguments)) if _may_load_ahead(arguments) else _plan(arguments)

    from psfprep.cli import terminal

    terminal.show_plan(plan)
    if arguments.dry_run:
        return terminal.exit_status(plan, plan.omissions)
    if not plan.runs and not (arguments.output_dir / "dataset_description.json").exists():
        terminal.show_summary(plan, plan.omissions, {}, [], [])
        return terminal.exit_status(plan, plan.omissions)

    from psfprep.cli.participant import run_plan

    return run_plan(plan, arguments)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    return guarded(lambda: _run(arguments), bool(arguments.verbose))
