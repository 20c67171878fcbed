"""The `psfprep` command."""

from argparse import Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING

from psfprep.cli.common import guarded, say
from psfprep.cli.parser import build_parser, options_from
from psfprep.cli.places import check_places

if TYPE_CHECKING:
    from psfprep.dataset.plan import Plan
    from psfprep.derivatives.writer import Output


def _plan(arguments: Namespace, output: "Output") -> "Plan":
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
        arguments.bids_dir,
        options,
        selection,
        metadata_file=arguments.metadata,
        dry_run=arguments.dry_run,
        exports_of=lambda subject: {*arguments.export, *output.exports_of(subject)},
    )


def _output(arguments: Namespace) -> "Output":
    from psfprep.derivatives.names import Names
    from psfprep.derivatives.provenance import command_line
    from psfprep.derivatives.writer import Output

    return Output(Names(arguments.output_dir), command_line(), arguments.overwrite)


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
            page = write_group_report(arguments.bids_dir, _output(arguments), tuple(arguments.participant_label))
            say(f"Group report: {page}")
        return 0

    output = _output(arguments)
    plan = _plan(arguments, output)
    output.check_unedited(plan.owners)

    from psfprep.cli import terminal

    terminal.show_plan(plan)
    if arguments.dry_run:
        return terminal.exit_status(plan, plan.omissions)
    if not plan.runs and not (arguments.output_dir / "dataset_description.json").exists():
        terminal.show_summary(plan, plan.omissions, {}, [], [])
        return terminal.exit_status(plan, plan.omissions)

    from psfprep.cli.participant import run_plan

    return run_plan(plan, output, arguments)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    return guarded(lambda: _run(arguments), bool(arguments.verbose))
