"""What the exports share: which of a subject's files go into them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from psfprep.dataset.exempt import REMAINS
from psfprep.dataset.groups import gather
from psfprep.dataset.leftovers import lies_beside_runs
from psfprep.derivatives.names import Names
from psfprep.derivatives.provenance import changed_input
from psfprep.derivatives.records import RunRecord, read_outcomes, read_records
from psfprep.export.copy import DatasetCopy, Entry
from psfprep.files.group import Group
from psfprep.files.keys.image_type import straightened_keys
from psfprep.files.series import sources_of
from psfprep.files.source import B1_MAPS, Source, sidecar_of, stem_of
from psfprep.files.text import read_json

# From a corrected run to what replaces each of its files, by their paths in the dataset.
Replacements = Callable[[Group, RunRecord], dict[str, Entry]]
UNCORRECTED = "it is in the export as it came, without correction."
STILL_DISTORTED = "it had no reference, so its distortion is still in it in the export."


def flag_keys(record: RunRecord) -> dict[str, Any]:
    flags = {"B0DistortionFlags": record.flags} if record.flags else {}
    return {"B0DistortionVerdict": record.verdict} | flags | record.distortion_keys


def _diffusion_group(source: Source, entry: Entry) -> dict[str, str]:
    """Keeps opposite polarities apart, since QSIPrep sends those of one group to topup, whatever it is told.

    It groups by MultipartID, or by session where no run has one. Uncorrected runs stay together, for it to pair.
    """
    group = str(source.metadata.get("MultipartID") or f"ses-{source.entities.get('ses', 'none')}")
    if entry.keys and REMAINS not in entry.keys:
        direction = entry.keys.get("PhaseEncodingDirection") or source.metadata.get("PhaseEncodingDirection")
        group += f"_psfprep-{direction}"
    return {"MultipartID": group}


def _is_straightened(names: Names, anatomy: Source, checksums: set[str]) -> bool:
    """As it is now, and by one of the gradient files with these `checksums`."""
    path = names.straightened(anatomy)
    is_by_ours = path.exists() and read_json(sidecar_of(path)).get("GradientFile") in checksums
    return is_by_ours and not changed_input(names.root, stem_of(path.name), anatomy.root)


def export_subject(
    copy: DatasetCopy, names: Names, subject: str, replacements: Replacements, strict: bool, keep_maps: bool
) -> None:
    """Skipped runs are copied as they came. Runs that failed, are outdated or were never tried are left out.

    So are flagged runs, unless neither this call nor the one that corrected them is `strict`.
    """
    records = {record.run: record for record in read_records(names, subject)}
    omitted = read_outcomes(names, subject).omitted
    sources = copy.sources(subject)
    entries: dict[str, Entry] = {}
    of_runs: set[str] = set()
    for run in (group for group in gather(sources) if group.is_run):
        of_runs |= {source.relative for source in run.sources}
        outcome = omitted.get(run.name)
        if (record := records.get(run.name)) and record.flags and (strict or record.held_back):
            copy.warnings.append(f"{run.lead.path}: it is flagged, so it is left out of the export.")
        elif record and all(names.image(part).exists() for part in sources_of(run.echoes())):
            entries |= replacements(run, record)
            copy.warnings += [f"{run.lead.path}: {STILL_DISTORTED}"] * (not record.has_field)
        elif outcome and not outcome.status and not outcome.outdated:
            copy.warnings.append(f"{run.lead.path}: {UNCORRECTED}")
            entries |= {source.relative: Entry(source.path) for source in run.sources}
        else:
            copy.warnings.append(f"{run.lead.path}: it has no current correction, so it is left out of the export.")

    for source in sources:
        if source.suffix == "dwi" and source.relative in entries:
            entry = entries[source.relative]
            entries[source.relative] = replace(entry, keys=entry.keys | _diffusion_group(source, entry))

    checksums = {record.gradients.file for record in records.values() if record.gradients}
    copy.withheld |= checksums

    def choose(source: Source) -> Entry | None:
        if source.relative in of_runs:
            return entries.get(source.relative)
        if keep_maps and source.datatype == "anat" and _is_straightened(names, source, checksums):
            return Entry(names.straightened(source), straightened_keys(source))  # or it would not fit the runs
        if lies_beside_runs(source):
            copy.warnings.append(f"{source.path}: {UNCORRECTED}")
        is_b0_map = source.datatype == "fmap" and not source.suffix.startswith(B1_MAPS)
        return Entry(source.path) if keep_maps or not is_b0_map else None

    copy.subject(subject, sources, choose)
