"""The HTML pages. All text is escaped, and a page's own policy forbids any request and any script but ours."""

import base64
import functools
import hashlib
import shlex
from importlib.resources import files
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

import psfprep
from psfprep.derivatives.provenance import Call
from psfprep.derivatives.records import Outcomes, RunRecord
from psfprep.files.source import RAW_URI
from psfprep.methods import method_named
from psfprep.model.evidence import Against
from psfprep.references import reference_type
from psfprep.report import group, methods, plots
from psfprep.report.figures import DIVERGING, Figures

ORDER = ("failed", "outdated", "flagged", "missing", "unconfirmed", "skipped", "confirmed")


class Section(NamedTuple):
    """What the subject's page shows of a run."""

    record: RunRecord
    figures: Figures | None
    call: Call


def _portable(command: str) -> str:
    """With only the names of the folders and files, so that a page can be shared without the machine's paths."""
    words = []
    for word in shlex.split(command):
        flag, equals, value = word.partition("=") if word.startswith("--") else ("", "", word)
        words.append(flag + equals + (PurePosixPath(value).name if value.startswith("/") else value))
    return shlex.join(words)


@functools.cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("psfprep.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "in_dataset": lambda uri: uri.removeprefix(RAW_URI),
        "reference_in_words": lambda label: reference_type(label).in_words,
        "method_in_words": lambda name: method_named(name).in_words,
        "against_in_words": lambda name: Against(name).label,
        "portable": _portable,
        "scale_curves": plots.scale_curves,
    }
    environment.globals |= {"PLOT_WIDTH": plots.WIDTH, "PLOT_HEIGHT": plots.HEIGHT}
    return environment


def _render(template: str, script: str = "", **values: Any) -> str:
    colours = ", ".join("rgb({}, {}, {})".format(*colour) for colour in DIVERGING)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = _environment().get_template(template)
    return page.render(version=psfprep.__version__, colours=colours, script=script, script_digest=digest, **values)


def subject_page(subject: str, sections: list[Section], outcomes: Outcomes) -> str:
    paragraphs: dict[str, list[str]] = {}
    for section in sections:
        record = section.record
        paragraphs.setdefault(methods.opening(record.has_field) + methods.describe(record), []).append(record.run)
    return _render(
        "subject.html",
        title=subject,
        runs=sorted(sections, key=lambda section: (ORDER.index(section.record.verdict), bool(section.record.combines))),
        outcomes=outcomes,
        paragraphs=paragraphs,
        citations=methods.citations(" ".join(paragraphs)),
    )


def group_page(rows: list[group.Row]) -> str:
    rows = [row | {"badge": row["verdict"] or row["status"]} for row in rows]
    counts = {badge: sum(row["badge"] == badge for row in rows) for badge in ORDER}
    ordered = sorted(rows, key=lambda row: (ORDER.index(row["badge"]), not row["outliers"]))
    script = files("psfprep.report").joinpath("templates/group.js").read_text()
    known = {column for row in rows for column, value in row.items() if value is not None}
    return _render(
        "group.html", script, title="Group", rows=ordered, counts=counts, strips=group.strips(rows), known=known
    )
