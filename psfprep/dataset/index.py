"""Finding the selected subjects' images with PyBIDS."""

import difflib
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids import BIDSLayout, BIDSLayoutIndexer
from bids.layout import Query

from psfprep.dataset.source import split_name
from psfprep.errors import BadData, MissingInput, NothingSelected, UsageError
from psfprep.files.atomic import locked, writing
from psfprep.files.text import read_json, unreadable

DATATYPES = ("anat", "dwi", "fmap", "func", "perf")
EXTENSIONS = (".nii", ".nii.gz")
RUN_SUFFIXES = ("bold", "sbref", "dwi", "asl", "m0scan")
SPECIAL_VALUES = {None: Query.NONE, "*": Query.ANY, "<Query.NONE: 1>": Query.NONE, "<Query.ANY: 2>": Query.ANY}


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Which part of a dataset to work on. Labels may carry their prefix, as in `sub-01`."""

    participants: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    tasks: tuple[str, ...] = ()
    filter_file: Path | None = None
    database_dir: Path | None = None

    @property
    def narrows(self) -> bool:
        return bool(self.participants or self.sessions or self.tasks or self.filter_file)


def list_subjects(root: Path, selection: Selection) -> list[str]:
    try:
        present = sorted(
            path.name[4:] for path in root.iterdir() if path.name.startswith("sub-") and "." not in path.name
        )
    except OSError as error:
        raise unreadable(root, error) from error
    if not present:
        raise MissingInput("there are no sub-* folders here", "Give the top folder of a BIDS dataset.", root)
    wanted = sorted({label.removeprefix("sub-") for label in selection.participants})
    for label in set(wanted) - set(present):
        close = difflib.get_close_matches(label, present, 1, 0.5)
        raise NothingSelected(
            f"there is no sub-{label}", f"Did you mean {close[0]}?" if close else "Check --participant-label.", root
        )
    return wanted or present


class Index:
    """Only the given subjects are indexed, so that the size of the rest does not matter."""

    def __init__(self, root: Path, subjects: list[str], selection: Selection, read_only: bool = False) -> None:
        self.root, self.selection = root, selection
        self.filters = read_json(selection.filter_file) if selection.filter_file else {}
        database = selection.database_dir
        if database and (database / "layout_index.sqlite").exists():
            self.layout = _layout(root, None, database)
        elif database and not read_only:
            with locked(database / ".lock"), writing(database):
                self.layout = _layout(root, None, database)
        else:
            self.layout = _layout(root, subjects, None)
        if Path(self.layout.root).resolve() != root.resolve():
            raise UsageError(f"this database indexes {self.layout.root}", "Give another --bids-database-dir.", database)

    def images(self, subject: str) -> list[Path]:
        """Every image of a subject."""
        indexed = self.layout.get(
            subject=subject, datatype=list(DATATYPES), extension=list(EXTENSIONS), return_type="file"
        )
        folder = self.root / f"sub-{subject}"
        listed = {
            path for kind in DATATYPES for level in ("", "ses-*/") for path in folder.glob(f"{level}{kind}/sub-*")
        }
        # An index may be older than the dataset, and leaves out dangling links and, if it was validated, PSF scans.
        found = {Path(name) for name in indexed} | {path for path in listed if path.name.endswith(EXTENSIONS)}
        return sorted(found & listed)

    def allowed(self, subject: str, path: Path) -> bool:
        """Whether --bids-filter-file lets an image through. Its keys are suffixes, and `fmap` for references."""
        suffix = split_name(path.name)[1]
        key = "fmap" if path.parent.name in ("fmap", "anat") else suffix
        query = self.filters.get(
            key, self.filters.get("bold") if key == "sbref" and path.parent.name == "func" else None
        )
        if not query:
            return True
        try:
            terms = {
                name: _term(value) for name, value in query.items() if name not in ("suffix", "datatype", "extension")
            }
            return path.name in {file.filename for file in self.layout.get(**{"subject": subject} | terms)}
        except (AttributeError, TypeError, ValueError) as error:
            raise BadData(
                f"the filter for {key!r} cannot be used ({error})",
                "Map entity names to values.",
                self.selection.filter_file,
            ) from error

    def selected(self, subject: str, path: Path) -> bool:
        """Whether a run is among those asked for."""
        entities = split_name(path.name)[0]
        for key, labels in (("ses", self.selection.sessions), ("task", self.selection.tasks)):
            if labels and entities.get(key) not in [label.removeprefix(f"{key}-") for label in labels]:
                return False
        return self.allowed(subject, path)


def _term(value: Any) -> Any:
    return [_term(item) for item in value] if isinstance(value, list) else SPECIAL_VALUES.get(value, value)


def _layout(root: Path, subjects: list[str] | None, database: Path | None) -> Any:
    wanted = "|".join(re.escape(subject) for subject in subjects) if subjects else "[^/]+"
    # Sidecars are read by psfprep itself: PyBIDS stops at the first one that it cannot decode, whoever's it is.
    ignore = [re.compile(rf"^/(?!sub-({wanted})(/|$))[^/]"), re.compile(r"/\.")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        indexer = BIDSLayoutIndexer(validate=False, ignore=ignore, index_metadata=False)
        return BIDSLayout(root, validate=False, indexer=indexer, database_path=database)
