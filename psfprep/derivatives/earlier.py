"""Which files of a folder were written by releases up to 0.3.0, which listed them but kept no ledger."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from psfprep.derivatives.ledger import Entry, Ledger
from psfprep.derivatives.names import (
    DATASET_OWNER,
    EXPORT,
    GROUP_OWNER,
    OWN_URI,
    SHARED_LEDGER,
    Names,
    export_owner,
    figures_owner,
    report_owner,
)
from psfprep.errors import PsfprepError
from psfprep.files.atomic import is_within
from psfprep.files.text import read_json

DAMAGE = (PsfprepError, KeyError, IndexError, TypeError, ValueError, AttributeError)
LOOSE_RECORD = "_provenance.json"  # of a call of `correct`, after its first run's stem
CORRECTED_LOOSE = "_desc-preproc.nii.gz"
IN_ANATOMY = "_space-T1w"
Listed = Iterator[tuple[str, Entry]]  # each file's path from the folder's top


def is_export(owner: str) -> bool:
    return f"{EXPORT}/" in owner


def _relative(names: Names, path: Path) -> str:
    return path.relative_to(names.root).as_posix()


def _of_activities(names: Names, pattern: str, made_from: dict[str, tuple[str, ...]]) -> Listed:
    """Yield the files of the runs, references and combinations that have a provenance record."""
    for activity in names.root.glob(f"prov/prov-{pattern}_act.json"):
        with suppress(*DAMAGE):
            owner = read_json(activity)["Activities"][0]["Label"].removeprefix("psfprep: ")
            records = list(activity.parent.glob(activity.name.replace("_act.", "_*.")))
            uris = (
                each["Id"] for each in read_json(activity.with_name(activity.name.replace("_act.", "_io.")))["Files"]
            )
            for name in [uri.removeprefix(OWN_URI) for uri in uris if uri.startswith(OWN_URI)]:
                is_corrected = "_desc-preproc_" in name and IN_ANATOMY not in name and "/fmap/" not in name
                yield name, Entry(owner, is_lasting=is_corrected)
                if name.endswith("_quality.json") and (names.root / name).exists():
                    made_from[owner] = tuple(read_json(names.root / name).get("Combines", ()))
            yield from ((_relative(names, path), Entry(owner)) for path in records)
            yield _relative(names, names.figures(owner)), Entry(figures_owner(owner))
            made_from[figures_owner(owner)] = (owner,)


def _of_exports(names: Names, subject: str | None) -> Listed:
    """Yield a subject's files in the exports; or with None, those that all subjects share."""
    for listing in (names.root / EXPORT).glob(f".*_{subject or 'sub-*'}.json"):
        kind = listing.name[1:].split("_")[0]
        with suppress(*DAMAGE):
            for name in [*read_json(listing)["Files"], listing.name]:
                if bool(subject) == ("/sub-" in name or name == listing.name):
                    yield f"{EXPORT}/{name}", Entry(export_owner(kind, subject))


def _of_loose_calls(names: Names) -> Listed:
    """Yield the files of `correct`. Each belongs to the run with the longest stem that its name starts with."""
    for record in names.root.glob(f"*{LOOSE_RECORD}"):
        with suppress(*DAMAGE):
            content = read_json(record)
            files = [*content["Outputs"], *content.get("EarlierOutputs", ())]
            corrected = (name for name in files if name.endswith(CORRECTED_LOOSE) and IN_ANATOMY not in name)
            stems = [
                record.name.removesuffix(LOOSE_RECORD),
                *(name.removesuffix(CORRECTED_LOOSE) for name in corrected),
            ]
            for name in files:
                owner = max((stem for stem in stems if name.startswith(f"{stem}_")), key=len, default=None)
                is_corrected = name.startswith(f"{owner}_desc-preproc.")
                yield name, Entry(owner or report_owner(stems[0]), is_lasting=is_corrected)


def inputs_of_loose_call(result: Path) -> dict[str, Any]:
    """Return the checksums of the inputs of the last call that listed this `result`, by their paths."""
    records = sorted(result.parent.glob(f"*{LOOSE_RECORD}"), key=lambda path: path.stat().st_mtime_ns, reverse=True)
    for content in map(read_json, records):
        if result.name in (*content.get("Outputs", ()), *content.get("EarlierOutputs", ())):
            return dict(content["Inputs"])
    return {}


def _of_dataset(names: Names) -> Listed:
    with suppress(*DAMAGE):
        if "PsfprepLayoutVersion" in read_json(names.root / "dataset_description.json"):
            yield "dataset_description.json", Entry(DATASET_OWNER)
            yield from ((f"group.{ending}", Entry(GROUP_OWNER)) for ending in ("html", "tsv", "json"))


def listed_files(names: Names, part: str) -> Ledger:
    """Return the ledger of one `part` of the folder, which is a subject or SHARED_LEDGER, as far as lists tell it."""
    made_from: dict[str, tuple[str, ...]] = {}
    if part == SHARED_LEDGER:
        listed = [*_of_dataset(names), *_of_exports(names, None), *_of_loose_calls(names)]
        listed += _of_activities(names, "*", made_from) if names.flat else ()
    else:
        label = re.sub("[^A-Za-z0-9]", "", part)
        listed = [*_of_activities(names, f"{label}x{'?' * 10}", made_from), *_of_exports(names, part)]
        if names.outcomes(part).exists():
            listed += (
                (_relative(names, path), Entry(report_owner(part))) for path in (names.outcomes(part), names.page(part))
            )
    return Ledger(
        {name: entry for name, entry in listed if is_within(name) and (names.root / name).exists()}, made_from
    )
