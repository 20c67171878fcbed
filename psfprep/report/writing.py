"""Subject and group reports."""

from pathlib import Path

from psfprep.derivatives import provenance
from psfprep.derivatives.names import Names
from psfprep.derivatives.records import Omitted, read_outcomes, read_records
from psfprep.errors import MissingInput
from psfprep.files.atomic import json_text, update_text
from psfprep.files.text import read_json
from psfprep.report import group, pages

OUTDATED = "it has changed or gone since the run was corrected. Correct the run again."


def write_subject_report(names: Names, subject: str) -> Path:
    records = read_records(names, subject)
    sections = [
        pages.Section(
            record,
            read_json(path) if (path := names.figures(record.run)).exists() else None,
            provenance.recorded_call(names.root, record.run),
        )
        for record in records
    ]
    page = names.root / f"{subject}.html"
    update_text(page, pages.subject_page(subject, sections, read_outcomes(names, subject)))
    return page


def write_group_report(bids_dir: Path, output: Path, participants: tuple[str, ...] = ()) -> Path:
    """A subject of the dataset that has no results gets a row too, so that it cannot go missing unseen."""
    names = Names(output)
    wanted = {f"sub-{label.removeprefix('sub-')}" for label in participants}
    done, present = ({path.name for path in top.glob("sub-*") if path.is_dir()} for top in (output, bids_dir))
    subjects = sorted(done & wanted if wanted else done)
    rows = []
    for subject in subjects:
        for record in read_records(names, subject):
            outdated = provenance.changed_input(output, record.run, bids_dir)
            rows.append(
                group.omitted_row(
                    subject, record.run, Omitted(f"{outdated.relative_to(bids_dir)}: {OUTDATED}", outdated=True)
                )
                if outdated
                else group.row(subject, record)
            )
        rows += [group.omitted_row(subject, *omitted) for omitted in read_outcomes(names, subject).omitted.items()]
    if not rows:
        cause = "there are no participant results here"
        raise MissingInput(cause, "Run the participant level first, with the same output folder.", output)
    missing = (present & (wanted or present)) - {row["participant_id"] for row in rows}
    rows += map(group.missing_row, sorted(missing))
    group.mark_outliers(rows)
    update_text(output / "group.tsv", group.table(rows))
    update_text(output / "group.json", json_text({name: {"Description": text} for name, text in group.COLUMNS.items()}))
    update_text(output / "group.html", pages.group_page(rows))
    return output / "group.html"
