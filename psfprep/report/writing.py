"""Subject and group reports."""

from pathlib import Path

from psfprep.derivatives import provenance
from psfprep.derivatives.names import GROUP_OWNER, report_owner
from psfprep.derivatives.records import Omitted, Outcomes, RunRecord, read_outcomes, read_records
from psfprep.derivatives.writer import Output
from psfprep.errors import MissingInput
from psfprep.files.text import read_json
from psfprep.report import group, pages

OUTDATED = "it has changed or gone since the run was corrected. Correct the run again."


def write_report(output: Output, title: str, records: list[RunRecord], outcomes: Outcomes) -> Path:
    """Write the page of a subject, or of one call on loose files."""
    names = output.names
    sections = [
        pages.Section(
            record,
            read_json(path) if (path := names.figures(record.run)).exists() else None,
            provenance.recorded_call(names.root, record.run),
        )
        for record in records
    ]
    output.write_text(report_owner(title), names.page(title), pages.subject_page(title, sections, outcomes))
    return names.page(title)


def write_subject_report(output: Output, subject: str) -> Path:
    return write_report(output, subject, read_records(output.names, subject), read_outcomes(output.names, subject))


def write_group_report(bids_dir: Path, output: Output, participants: tuple[str, ...] = ()) -> Path:
    """A subject of the dataset that has no results gets a row too, so that it cannot go missing unseen."""
    names, root = output.names, output.names.root
    wanted = {f"sub-{label.removeprefix('sub-')}" for label in participants}
    done, present = ({path.name for path in top.glob("sub-*") if path.is_dir()} for top in (root, bids_dir))
    subjects = sorted(done & wanted if wanted else done)
    rows = []
    for subject in subjects:
        for record in read_records(names, subject):
            outdated = provenance.changed_input(root, record.run, bids_dir)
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
        raise MissingInput(cause, "Run the participant level first, with the same output folder.", root)
    missing = (present & (wanted or present)) - {row["participant_id"] for row in rows}
    rows += map(group.missing_row, sorted(missing))
    group.mark_outliers(rows)
    with output.transaction(GROUP_OWNER) as files:
        files.text(root / "group.tsv", group.table(rows))
        files.json(root / "group.json", {name: {"Description": text} for name, text in group.COLUMNS.items()})
        files.text(root / "group.html", pages.group_page(rows))
    return root / "group.html"
