"""What the output folder says of a subject's runs. Reports and exports read it, and so cover earlier calls too."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from psfprep.dataset.exempt import REMAINS
from psfprep.dataset.plan import Omission, Plan
from psfprep.derivatives import provenance
from psfprep.derivatives.names import Names, report_owner
from psfprep.derivatives.writer import Output
from psfprep.errors import BadData, message
from psfprep.files.atomic import json_text
from psfprep.files.source import subject_of
from psfprep.files.text import read_json
from psfprep.model.assessment import Assessment
from psfprep.model.distortion import Estimation
from psfprep.model.evidence import Verdict
from psfprep.model.records import from_json, stored_as, to_json
from psfprep.model.space import Space
from psfprep.quality.verdict import of_combination

Stored = TypeVar("Stored")
NO_VERDICT = "An earlier release corrected it, which gave no verdict. Correct it again to get one."


@dataclass(frozen=True, kw_only=True)
class ReferenceUsed:
    name: str
    label: str = stored_as("Form", "")
    why: str
    sources: tuple[str, ...]


@dataclass(frozen=True)
class VolumesUsed:
    """Indices count from 0."""

    example: int  # the first sound volume, in whose pose the run is corrected
    not_signal: dict[str, tuple[int, ...]]  # by role: those declared so, and those seen on the way to the example
    averaged: tuple[int, ...] | None = None  # those that its reference volume is the mean of


@dataclass(frozen=True, kw_only=True)
class InAnatomy:
    """Where a run lies in the subject's T1w."""

    source: str = ""  # the BIDS URI of the image whose world that is
    space: Space | None = None  # None if it is not known
    is_written: bool = False  # whether the run is written there too
    reason: str = ""  # why it is not known


@dataclass(frozen=True, kw_only=True)
class RunRecord(Assessment):
    """A quality file: a run's figures, with how it was corrected."""

    run: str
    combines: tuple[str, ...] | None = None  # the runs of a combination or a concatenation
    disagreement: float | None = None  # mm between them, once corrected
    method: str
    reference: ReferenceUsed
    estimation: Estimation
    volumes: VolumesUsed | None = None
    left_out: dict[str, str] | None = None  # by step, why one that the run has a use for was not done
    in_anatomy: InAnatomy | None = stored_as("T1w")
    parameters: dict[str, Any]
    warnings: tuple[str, ...] = ()
    held_back: bool | None = None  # True if it is flagged, and its images are named so

    @property
    def has_field(self) -> bool:
        return self.estimation.has_field is not False

    @property
    def distortion_keys(self) -> dict[str, bool]:
        """For a sidecar, which must say so if the run's distortion is still in it."""
        return {} if self.has_field else {REMAINS: True}


def of_several(name: str, records: Sequence[RunRecord], verb: str) -> RunRecord:
    """The first run's figures of the field, with what is flagged in any. `verb` says what is done with them."""
    first = records[0]
    verdict, reason = of_combination({record.run: record for record in records}, verb)
    return RunRecord(
        run=name,
        combines=tuple(record.run for record in records),
        flags={flag: f"{each.run}, which it {verb}: {text}" for each in records for flag, text in each.flags.items()},
        verdict=verdict,
        verdict_reason=reason,
        held_back=any(record.held_back for record in records) or None,
        alignment=first.alignment,
        gradients=first.gradients,
        reference_coverage=first.reference_coverage,
        shift_percentiles=first.shift_percentiles,
        piled_up_fraction=first.piled_up_fraction,
        reference=first.reference,
        estimation=first.estimation,
        method=first.method,
        parameters=first.parameters,
    )


@dataclass(frozen=True)
class Omitted:
    """A run with no current correction."""

    message: str = stored_as("message", "")
    status: int = stored_as("status", 0)  # 0 if it was skipped
    outdated: bool | None = stored_as("outdated")


@dataclass(frozen=True)
class Outcomes:
    omitted: dict[str, Omitted] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()  # the subject's own


def _read(record_type: type[Stored], path: Path) -> Stored:
    try:
        return from_json(record_type, read_json(path))
    except (TypeError, ValueError) as error:
        raise BadData(f"this record is damaged ({error})", "Delete it, and correct its run again.", path) from error


def read_record(path: Path) -> RunRecord:
    record = _read(RunRecord, path)
    if record.verdict_reason:
        return record
    verdict = Verdict.FLAGGED if record.flags else Verdict.UNCONFIRMED
    return replace(record, verdict=verdict, verdict_reason=next(iter(record.flags.values()), NO_VERDICT))


def read_outcomes(names: Names, subject: str) -> Outcomes:
    path = names.outcomes(subject)
    return _read(Outcomes, path) if path.exists() else Outcomes()


def write_outcomes(output: Output, subject: str, outcomes: Outcomes) -> None:
    output.write_text(report_owner(subject), output.names.outcomes(subject), json_text(to_json(outcomes)))


def all_records(names: Names, subject: str) -> list[RunRecord]:
    return [read_record(path) for path in sorted((names.root / subject).glob("**/sub-*_quality.json"))]


def read_records(names: Names, subject: str) -> list[RunRecord]:
    """Of each run whose correction is current."""
    omitted = read_outcomes(names, subject).omitted
    return [record for record in all_records(names, subject) if record.run not in omitted]


def update_outcomes(output: Output, plan: Plan, subject: str, omissions: list[Omission]) -> list[str]:
    """Note this call's `omissions`, and earlier results that no longer hold. Returns warnings about the latter.

    Such files are never deleted, since they may be all that is left of a run.
    """
    names, planned = output.names, set(plan.names)
    omitted = {name: outcome for name, outcome in read_outcomes(names, subject).omitted.items() if name not in planned}
    omitted |= {each.name: Omitted(each.message, each.status) for each in omissions if subject_of(each.name) == subject}
    warnings = []
    for name in (record.run for record in all_records(names, subject)):
        if name in planned and name not in omitted:
            continue
        if name in omitted and omitted[name].status:
            cause = "its files in the output are from an earlier call"
            warnings.append(message(cause, "Do not take them for this one's.", name))
        elif changed := provenance.changed_input(names.root, name, plan.root):
            cause = f"it has changed or gone since {name} was corrected"
            warnings.append(message(cause, "Correct that run again, or delete its files in the output.", changed))
            omitted[name] = Omitted(warnings[-1], outdated=True)
        elif omitted.pop(name, None):
            warnings.append(f"{name}: it was not corrected now, and its correction from an earlier call stands.")
    own = tuple(plan.shortened(text) for text in plan.warnings if f"/{subject}/" in text)
    omitted = {name: replace(each, message=plan.shortened(each.message)) for name, each in omitted.items()}
    write_outcomes(output, subject, Outcomes(omitted, own))
    return warnings
