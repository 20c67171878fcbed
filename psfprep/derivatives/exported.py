"""Which files under export/ are psfprep's own. Users add theirs, so a list is kept for each export and subject."""

import re
import tempfile
from contextlib import suppress
from pathlib import Path

from psfprep.errors import PsfprepError
from psfprep.files.atomic import json_text, paths_within, remove, update_text
from psfprep.files.source import EXTENSIONS
from psfprep.files.text import read_json

EXPORT = Path("export")
COPIED = re.compile(r"\.(nii|nii\.gz|json|bval|bvec)$")
FIELD_LABEL = re.compile(r"-psfprep[0-9a-f]{8}_")


def _list_of(output: Path, dataset: Path, subject: str) -> Path:
    return output / EXPORT / f".{'_'.join(dataset.relative_to(output / EXPORT).parts)}_{subject}.json"


def _listed(listing: Path) -> set[Path]:
    with suppress(PsfprepError, KeyError, TypeError):
        return paths_within(listing.parent, read_json(listing)["Files"])
    return set()


def _known_by_name(dataset: Path, subject: str, raw: Path) -> set[Path]:
    """Releases up to 0.2.0 kept no list. Theirs are the fields, and the copies of images that `raw` holds."""

    def is_own(path: Path) -> bool:
        stem, is_copied = COPIED.subn("", str(raw / path.relative_to(dataset)))
        has_source = is_copied and any(Path(stem + end).exists() for end in EXTENSIONS)
        return bool(has_source or FIELD_LABEL.search(path.name))

    return set(filter(is_own, (dataset / subject).rglob("sub-*.*")))


def settle(output: Path, dataset: Path, subject: str, written: set[Path], raw: Path) -> None:
    """Remove what an earlier export of the subject wrote into `dataset` and this one did not, and list this one's."""
    listing = _list_of(output, dataset, subject)
    earlier = _listed(listing) if listing.exists() else _known_by_name(dataset, subject, raw)
    remove(
        path
        for path in earlier - written
        if path.is_relative_to(dataset) and subject in path.relative_to(dataset).parts
    )
    own = sorted(path.relative_to(listing.parent).as_posix() for path in written if path.is_relative_to(dataset))
    update_text(listing, json_text({"Files": own}))


def remove_exports(output: Path) -> None:
    """They would pass for another dataset's. Any that has no list is set aside instead."""
    folder = output / EXPORT
    subjects = [path for pattern in ("raw/sub-*", "fmriprep/*/sub-*") for path in folder.glob(pattern) if path.is_dir()]
    for each in subjects:
        if not _list_of(output, each.parent, each.name).exists():
            each.rename(Path(tempfile.mkdtemp(prefix=f"outdated-{each.parent.name}-", dir=folder), each.name))
    for listing in folder.glob(".*_sub-*.json"):
        remove([*_listed(listing), listing])
    for each in sorted([folder, *folder.rglob("*/")], reverse=True):
        with suppress(OSError):  # unless it is empty
            each.rmdir()
