"""Which dataset an output folder belongs to. A path cannot say: datasets move, and in a container all are /data."""

from contextlib import suppress
from itertools import product
from pathlib import Path

from psfprep.dataset.plan import Plan
from psfprep.derivatives import provenance
from psfprep.derivatives.names import EXPORT, EXPORT_KINDS, Names, export_owner
from psfprep.derivatives.records import Omitted, Outcomes, all_records, read_record, read_records, write_outcomes
from psfprep.derivatives.writer import Output
from psfprep.errors import CannotWrite
from psfprep.files.source import EXTENSIONS, stem_of, subject_of
from psfprep.files.text import read_json

SUBJECTS_COMPARED = 8  # after this many with no image in common, more would only take time


def _subjects(output: Path) -> list[str]:
    return sorted(path.name for path in output.glob("sub-*") if path.is_dir())


def _shares_an_image(names: Names, subject: str, raw: Path) -> bool | None:
    """Whether `raw` holds an image that the subject's results were made from; None if it has none of those names."""
    entries = {
        raw / relative: entry
        for record in read_records(names, subject)
        for relative, entry in provenance.recorded_inputs(names.root, record.run).items()
        if relative.endswith(EXTENSIONS) and (raw / relative).is_file()
    }
    smallest_first = sorted(entries, key=lambda path: path.stat().st_size)
    return any(provenance.unchanged(path, entries[path]) for path in smallest_first) if entries else None


def other_dataset(output: Path, raw: Path) -> str | None:
    """Why the results in `output` are not from the dataset at `raw`, if they are not."""
    path = output / "dataset_description.json"
    description = read_json(path) if path.exists() else {}
    if "PsfprepLayoutVersion" not in description:
        return None  # nothing yet, or not psfprep's: write_description refuses that, also with --overwrite
    names = Names(output)
    differing = []
    for subject in (subject for subject in _subjects(output) if (raw / subject).is_dir()):
        shared = _shares_an_image(names, subject, raw)
        if shared:
            return None
        differing += [subject] * (shared is not None)
        if len(differing) == SUBJECTS_COMPARED:
            break
    if differing:
        return f"the results of {differing[0]} were made from other images of the same names"
    if not any(read_records(names, subject) for subject in _subjects(output)):
        return None
    # No file in common: another study, or another part of this one, as when each job has a copy of its own subject.
    link = description.get("DatasetLinks", {}).get("raw")
    earlier = (output / link).resolve() if isinstance(link, str) else raw
    if earlier.is_dir() and not earlier.samefile(raw):
        return f"it was made from {earlier}"
    name = description.get(provenance.SOURCE_NAME)
    return f"it was made from a dataset named {name!r}" if name not in (None, provenance.dataset_name(raw)) else None


def check_owner(output: Path, raw: Path) -> None:
    if why := other_dataset(output, raw):
        cause = f"this folder holds the results of another dataset than {raw}: {why}"
        raise CannotWrite(cause, "Give a new folder, or --overwrite to take this one over.", output)


def disown(output: Output) -> list[str]:
    """Mark all results as outdated, so that no report takes them in, and remove the exports. Returns the subjects."""
    names = output.names
    subjects = _subjects(names.root)
    outcome = Omitted("Its files in the output were made from another dataset.", outdated=True)
    for subject in subjects:
        write_outcomes(output, subject, Outcomes({record.run: outcome for record in all_records(names, subject)}))
    for kind, part in product(EXPORT_KINDS, [*subjects, None]):
        output.withdraw(export_owner(kind, part))
    for folder in sorted([names.root / EXPORT, *(names.root / EXPORT).rglob("*/")], reverse=True):
        with suppress(OSError):  # unless it is empty
            folder.rmdir()
    return subjects


def withdraw_unused_anatomies(output: Output, plan: Plan) -> None:
    """Remove each of the plan's anatomies that an earlier call straightened, once no run has a gradient file."""
    straightened = {output.names.straightened(source) for run in plan.runs for source in run.anatomy}
    for path in (path for path in straightened if path.exists()):
        top = output.names.root if output.names.flat else output.names.root / subject_of(path.name)
        if not any(
            read_record(each).gradients for each in top.glob(f"{'' if output.names.flat else '**/'}*_quality.json")
        ):
            output.withdraw(stem_of(path.name))
