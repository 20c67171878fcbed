"""What a folder of `correct` says of a call's runs. It has no subjects, so everything is found by the plan's names."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from psfprep.dataset.plan import Omission, Plan, Run
from psfprep.derivatives import provenance
from psfprep.derivatives.earlier import DAMAGE, inputs_of_loose_call
from psfprep.derivatives.names import ANATOMY
from psfprep.derivatives.records import Omitted, Outcomes, RunRecord, read_record
from psfprep.derivatives.writer import Output
from psfprep.errors import CannotWrite, message
from psfprep.files.source import Source, shortened


def _recorded_inputs(output: Output, name: str, result: Path) -> dict[str, Any]:
    """Return the checksum of each file that a result was made from, by the path that the file had then."""
    with suppress(*DAMAGE):
        entries = provenance.recorded_entries(output.names.root, name)
        recorded = {entry[provenance.LOCATION]: entry["Checksum"] for entry in entries if provenance.LOCATION in entry}
        return recorded or inputs_of_loose_call(result)
    return {}


def _check_same_scan(output: Output, run: Run, source: Source) -> None:
    """In many labs every subject's run has one name. A run that has changed in its place may keep its reference."""
    result, own = next(filter(Path.exists, output.names.either_way(source)), None), source.citation.file
    if not (result and (recorded := _recorded_inputs(output, source.stem, result))):
        return
    images = [own, *(each.citation.file for each in run.reference.sources)] if str(own) in recorded else [own]
    if not any(provenance.checksum(each) in recorded.values() for each in images):
        cause = f"it was made from another scan than {own}"
        raise CannotWrite(cause, "Give a new folder, or --overwrite to replace it.", result)


def check_same_scans(output: Output, plan: Plan) -> None:
    """Refuse to replace the results of other scans that have the names of the plan's runs."""
    for run in () if output.overwrite else plan.runs:
        _check_same_scan(output, run, run.source.whole_file)


def records_of(output: Output, plan: Plan, omissions: list[Omission]) -> dict[str, RunRecord]:
    """Return the quality file of each of the plan's results that this call has made."""
    failed = {each.name for each in omissions}
    files = ((name, path) for name in plan.names if name not in failed for path in output.files_of(name))
    return {name: read_record(path) for name, path in files if path.name.endswith("_quality.json")}


def outcomes_of(output: Output, plan: Plan, omissions: list[Omission]) -> tuple[Outcomes, list[str]]:
    """Return what the report is to say of the `omissions`, and a warning for each that has older results."""

    def portable(text: str) -> str:
        return shortened(text, plan.root, output.names.root, *plan.loose_folders)

    omitted = {each.name: Omitted(portable(each.message), each.status) for each in omissions}
    cause, remedy = "its files in the output are from an earlier call", "Do not take them for this one's."
    warnings = [message(cause, remedy, name) for name in omitted if output.files_of(name)]
    return Outcomes(omitted, tuple(map(portable, plan.warnings))), warnings


def readouts_of_earlier_calls(output: Output, plan: Plan) -> dict[str, tuple[str, ...]]:
    """Return, for each of the plan's files that an earlier call corrected in parts, the names of those parts."""
    made_from = output.read_ledger(output.names.ledger(plan.title)).made_from
    return {stem: made_from.get(stem, ()) for stem in {run.source.whole_file.stem for run in plan.runs}}


def remove_readouts(output: Output, plan: Plan, done: Iterable[str], earlier: dict[str, tuple[str, ...]]) -> None:
    """Remove the images of the readouts of each file that is whole again, and `earlier` readouts that it now lacks."""
    spaces = output.names, replace(output.names, space=ANATOMY)
    for run in (run for each in plan.concatenations if each.is_rejoining and each.name in done for run in each.runs):
        with output.transaction(run.name, is_whole=False) as files:
            files.dropped.update(path for names in spaces for path in names.either_way(run.source))
    for name in {name for stem in done for name in earlier.get(stem, ())} - set(plan.names):
        output.withdraw(name)
