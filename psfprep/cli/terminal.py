"""What the terminal shows: the plan, progress and the summary."""

import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from psfprep.cli.common import say
from psfprep.errors import printable

if TYPE_CHECKING:
    from psfprep.dataset.plan import Omission, Plan, Run
    from psfprep.derivatives.records import RunRecord

KINDS = {"psf": "PSF scan", "pepolar": "PEPOLAR", "fieldmap": "field map", "anatomy": "anatomy alone"}
NO_FIELD = "none: the distortion stays in the run"
RULE = "PSF scan, PEPOLAR, field map; B0FieldSource before IntendedFor; the same session; the nearest in time"
FLAGGED_STATUS = 65
ORDER = ("flagged", "unconfirmed", "confirmed")
SEVERITY = (73, 1, 66, 65)  # the status of several failures is the first of these among them


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def planned_warnings(plan: "Plan") -> list[str]:
    of_runs = (text for run in plan.runs for text in (*run.warnings, *run.reference.warnings))
    return list(dict.fromkeys(map(plan.shortened, (*plan.warnings, *of_runs))))


def _checks(run: "Run") -> str:
    found = [source.path.name for source in run.anatomy]
    judged = run if run.source.is_suppressed else run.stand_in or run  # the first, unless it turns out too faint
    origin = run.reference.origin
    if judged.source.path not in origin.scans:
        found.append("the reference's own image" + ", which cannot confirm it" * (not origin.has_independent_image))
    found += [reference.sources[0].path.name for reference in run.second_references]
    found += [run.opposite.source.path.name] if run.opposite else []
    return (
        f"against {', '.join(found)}" if found else "none: the run is part of its reference, and there is no T1w or T2w"
    )


def _steps(run: "Run") -> Iterator[str]:
    """Yield a line for --motion and one for --dynamic, where there is something to say."""
    steps, others = run.by_volume, ", ".join(each.source.path.name for each in run.fitted_with)
    for name, choice in (("motion", steps.motion), ("dynamic", steps.dynamic)):
        if choice.reason:
            along = f"; fitted along with {others}" if others and name == "dynamic" else ""
            yield f"{name:10} {choice.kind}{', if it helps' * (name in steps.optional)}: {choice.reason}{along}"


def _about(run: "Run") -> list[str]:
    """Return the plan's lines for one run."""
    if not run.reference.origin.has_field:
        return [f"reference  {NO_FIELD}", *_steps(run)]
    files = [source.path.name for source in run.reference.sources if source.part not in ("phase", "imag")]
    return [
        f"reference  {KINDS[run.reference.kind]}: {', '.join(files[:2])}{', ...' * (len(files) > 2)}",
        f"method     {run.method}, phase encoding {run.echoes[0].readout.direction}",
        f"why        {run.why}",
        *_steps(run),
        f"check      {_checks(run)}",
    ]


def show_plan(plan: "Plan") -> None:
    say(f"Plan for {plan.title or plan.root}: {_counted(len(plan.runs), 'run')} to correct")
    for run in plan.runs:
        say("", f"  {run.name}" + (f" ({len(run.sources)} files)" if len(run.sources) > 1 else ""))
        say(*(f"    {line}" for line in _about(run)))
        if run.anatomy_note:
            say(f"    anatomy    {run.anatomy_note}")
    for pairing in plan.pairings:
        runs = " and ".join(run.name for run in pairing.runs)
        say("", f"  {pairing.name}", f"    combines   {runs} ({plan.options.combine})")
    for series in plan.concatenations:
        say("", f"  {series.name}", f"    joins      {', '.join(run.name for run in series.runs)}")
    for omission in plan.omissions:
        fate = "refused" if omission.status else "skipped"
        say("", f"  {omission.name}", f"    {fate}    {plan.shortened(omission.message)}")
        for text in omission.further:
            say(f"    and        {plan.shortened(text)}")
    if any(run.has_rivals for run in plan.runs):
        say("", f"Where a run has several references, the order is: {RULE}.")
    say()
    for text in planned_warnings(plan):
        say(f"warning: {plan.shortened(text)}", error=True)


@contextmanager
def progress_display(title: str) -> Iterator[Callable[[int, int, str, str], None]]:
    """Yields a function of the steps done, their number, the current one and a note: a bar, or a line a note."""
    if not sys.stdout.isatty():
        yield lambda done, total, _, note: say(f"[{done}/{total}] {note}") if note else None
        return
    from rich import progress
    from rich.table import Column

    columns = (
        progress.BarColumn(bar_width=20),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False, table_column=Column(no_wrap=True, ratio=1)),
    )
    # No refreshing thread: the workers are forked from this process.
    with progress.Progress(
        *columns, expand=True, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False
    ) as bar:
        task = bar.add_task(title, total=None)
        drawn = 0.0

        def update(done: int, total: int, step: str, note: str) -> None:
            nonlocal drawn
            due = time.monotonic() - drawn > 0.1
            drawn = time.monotonic() if due else drawn
            bar.update(task, completed=done, total=total, refresh=due, description=printable(step) or title)

        yield update


def show_summary(
    plan: "Plan",
    omissions: list["Omission"],
    records: dict[str, "RunRecord"],
    warnings: list[str],
    reports: list[Path],
) -> None:
    """`records` are the quality figures by run; `warnings` are those that no record has."""
    from psfprep.files.source import shortened
    from psfprep.model.evidence import Step

    omitted = {omission.name for omission in omissions}
    skipped = [omission for omission in omissions if not omission.status]
    corrected = [name for name in plan.names if name not in omitted]
    recorded = (records[name] for name in corrected if name in records)
    judged = sorted(recorded, key=lambda each: ORDER.index(each.verdict))
    shown = {shortened(text, *plan.loose_folders) for text in planned_warnings(plan)}
    of_records = [text for name in corrected if name in records for text in records[name].warnings]
    for text in dict.fromkeys(map(plan.shortened, [*of_records, *warnings])):
        if text not in shown:
            say(f"warning: {text}", error=True)
    counts = Counter(str(record.verdict) for record in judged)
    verdicts = ", ".join(f"{counts[verdict]} {verdict}" for verdict in ORDER[::-1])
    failed = len(omissions) - len(skipped)
    say("", f"Summary: {verdicts} ({len(corrected)} corrected, {len(skipped)} skipped, {failed} failed)")
    for record in judged:
        say(f"  {'FLAGGED' if record.flags else record.verdict:12} {record.run}")
        reasons = [f"{text} [{name}]" for name, text in record.flags.items()] or [record.verdict_reason]
        reasons += [f"Not corrected for {Step(step).label}: {why}." for step, why in (record.left_out or {}).items()]
        say(*(f"{'':15}{text}" for text in reasons))
    for omission in omissions:
        say(f"  {'failed' if omission.status else 'skipped':12} {omission.name}")
    for message in dict.fromkeys(omission.message for omission in omissions if omission.status):
        say(f"error: {plan.shortened(message)}", error=True)
    if reports:
        more = f" and {len(reports) - 1} more" if reports[1:] else ""
        say("", f"Results: {reports[0].parent}", f"Report:  {reports[0]}{more}")


def exit_status(plan: "Plan", omissions: list["Omission"], records: Mapping[str, "RunRecord"] | None = None) -> int:
    """Return the status of a call. `records` are the quality figures by run; one that is held back is a failure."""
    omitted = {omission.name for omission in omissions}
    held_back = [name for name in set(plan.names) - omitted if records and name in records and records[name].held_back]
    failed = {omission.status for omission in omissions if omission.status}
    if held_back:
        say(
            f"error: {_counted(len(held_back), 'run')} flagged: written as desc-flagged, and left out of any export. "
            "Read the report, and mend the cause. If you find a flagged run sound, --no-strict lets it through.",
            error=True,
        )
        failed.add(FLAGGED_STATUS)
    if not failed and not plan.runs and not all(omission.is_exempt for omission in omissions):
        say(
            f"error: {plan.title or plan.root}: no run has a reference that can be used. See each run's reason above.",
            error=True,
        )
        return 65
    return next((status for status in (*SEVERITY, *failed) if status in failed), 0)
