"""Subject and group reports, from the records in the output folder. They so cover earlier calls too."""

from pathlib import Path
from typing import Any

from psfprep.dataset.names import Names
from psfprep.dataset.plan import Omission, Plan, subject_of
from psfprep.errors import MissingInput
from psfprep.files.atomic import json_text, update_text
from psfprep.files.text import read_json
from psfprep.report import group, pages

Record = dict[str, Any]


def _outcomes(names: Names, subject: str) -> Record:
    path = names.outcomes(subject)
    return read_json(path) if path.exists() else {"Omitted": {}, "Combined": {}, "Warnings": []}


def read_records(names: Names, subject: str) -> list[Record]:
    """The quality figures of each run that stands corrected."""
    omitted = _outcomes(names, subject)["Omitted"]
    records = (read_json(path) for path in sorted((names.root / subject).glob("**/sub-*_quality.json")))
    return [record for record in records if not omitted.get(record["Run"], {}).get("status")]


def write_subject_report(names: Names, plan: Plan, subject: str, omissions: list[Omission]) -> Path:
    """`omissions` are this call's, from planning and from computing."""
    outcomes = _outcomes(names, subject)
    for name in plan.names:
        outcomes["Omitted"].pop(name, None)
    outcomes["Omitted"] |= {
        o.name: {"message": o.message, "status": o.status} for o in omissions if subject_of(o.name) == subject
    }
    outcomes["Combined"] |= {
        p.name: [plan.options.combine, f"{plan.options.combine_exponent:g}"]
        for p in plan.pairings
        if subject_of(p.name) == subject
    }
    outcomes["Combined"] = {name: how for name, how in outcomes["Combined"].items() if name not in outcomes["Omitted"]}
    outcomes["Warnings"] = [text for text in plan.warnings if f"/{subject}/" in text]
    update_text(names.outcomes(subject), json_text(outcomes))
    records = read_records(names, subject)
    figures = [read_json(path) if (path := names.figures(record["Run"])).exists() else None for record in records]
    page = names.root / f"{subject}.html"
    update_text(page, pages.subject_page(subject, records, figures, outcomes))
    return page


def write_group_report(bids_dir: Path, output: Path, participants: tuple[str, ...] = ()) -> Path:
    """A subject of the dataset that has no results gets a row too, so that it cannot go missing unseen."""
    names, wanted = Names(output), {f"sub-{label.removeprefix('sub-')}" for label in participants}
    done, present = ({path.name for path in top.glob("sub-*") if path.is_dir()} for top in (output, bids_dir))
    subjects = sorted(done & wanted if wanted else done)
    rows = []
    for subject in subjects:
        records = read_records(names, subject)
        corrected = {record["Run"] for record in records}
        rows += [group.row(subject, record) for record in records]
        rows += [
            group.omitted_row(subject, name, outcome)
            for name, outcome in _outcomes(names, subject)["Omitted"].items()
            if name not in corrected
        ]
    if not rows:
        raise MissingInput(
            "there are no participant results here",
            "Run the participant level first, with the same output folder.",
            output,
        )
    rows += [
        group.missing_row(subject)
        for subject in sorted((present & (wanted or present)) - {row["participant_id"] for row in rows})
    ]
    group.mark_outliers(rows)
    update_text(output / "group.tsv", group.table(rows))
    update_text(output / "group.json", json_text({name: {"Description": text} for name, text in group.COLUMNS.items()}))
    update_text(output / "group.html", pages.group_page(rows))
    return output / "group.html"
