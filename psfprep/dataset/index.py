"""Which images a dataset holds, and which of them are asked for. PyBIDS decides both."""

import os
from pathlib import Path
from typing import Any

from bids.layout import Query, parse_file_entities

from psfprep.dataset import database
from psfprep.dataset.selection import Selection
from psfprep.errors import BadData
from psfprep.files.group import Group
from psfprep.files.source import DATATYPES, EXTENSIONS, RUN_SUFFIXES, Source, split_name
from psfprep.files.text import read_json

SPECIAL_VALUES = {None: Query.NONE, "*": Query.ANY, "<Query.NONE: 1>": Query.NONE, "<Query.ANY: 2>": Query.ANY}
REFERENCE_FILTER = "fmap"
USED_FILTERS = (*RUN_SUFFIXES, REFERENCE_FILTER, "t1w", "t2w")
FMRIPREP_FILTERS = ("flair", "roi", "pet")
# A filter's key already says which folders are meant, and either ending is an image.
IMPLIED_TERMS = ("datatype", "extension")
Terms = dict[str, Any]


class Index:
    def __init__(self, root: Path, subjects: list[str], selection: Selection, read_only: bool = False) -> None:
        self.root = root
        self.selection = selection
        self.filters = read_json(selection.filter_file) if selection.filter_file else {}
        if not all(isinstance(query, dict) for query in self.filters.values()):
            remedy = 'Write filters as {"bold": {"task": "rest"}}.'
            raise BadData("a filter is not an object", remedy, selection.filter_file)
        asked = {"ses": selection.sessions, "task": selection.tasks}
        self._labels = {key: {label.removeprefix(f"{key}-") for label in labels} for key, labels in asked.items()}
        self._unmatched = {f"{key}-{label}" for key, labels in self._labels.items() for label in labels}
        self._unseen: set[Path] = set()
        self._left_out: list[Path] = []
        if selection.database_dir:
            self.layout = database.from_database(root, subjects, selection.database_dir, read_only)
        else:
            self.layout = database.in_memory(root, subjects, is_filtered=bool(self.filters))

    def _query(self, subject: str, terms: Terms) -> set[Path]:
        everything = {"subject": subject, "datatype": list(DATATYPES), "extension": list(EXTENSIONS)}
        names = self.layout.pybids.get(return_type="file", **everything | terms)
        return {self.root / os.path.relpath(name, self.layout.indexed_root) for name in names}

    def images(self, subject: str) -> list[Path]:
        """A subject's images: those in the index that still exist, and those that the index could not see."""
        folder = self.root / f"sub-{subject}"
        indexed = {path for path in self._query(subject, {}) if path.is_relative_to(folder) and os.path.lexists(path)}
        patterns = (f"{level}{name}/sub-*{end}" for level in ("", "ses-*/") for name in DATATYPES for end in EXTENSIONS)
        missing = {path for pattern in patterns for path in folder.glob(pattern)} - indexed
        unseen = {path for path in missing if self._cannot_see(path)}
        self._unseen |= unseen
        self._left_out += sorted(missing - unseen)
        return sorted(indexed | unseen)

    def _cannot_see(self, path: Path) -> bool:
        """Dangling links are in no index; a database also lacks PSF scans, and files that came after it."""
        if not path.exists() or self.layout.made is None:
            return True
        return split_name(path.name)[1] == "psf" or path.lstat().st_ctime > self.layout.made

    def _passes(self, subject: str, group: Group, key: str, terms: Terms) -> bool:
        """Whether any of an acquisition's files passes the filter under `key`."""
        if not terms:
            return True
        paths = {source.path for source in group.sources}
        try:
            terms = {name: _term(value) for name, value in terms.items() if name not in IMPLIED_TERMS}
            if paths & self._query(subject, terms):
                return True
        except (AttributeError, TypeError, ValueError) as error:
            cause = f"the filter for {key!r} cannot be used ({str(error).partition('If you')[0].strip()})"
            remedy = "Map PyBIDS' entity names, such as session or acquisition, to values."
            raise BadData(cause, remedy, self.selection.filter_file) from error
        return any(_name_passes(path.relative_to(self.root), terms) for path in paths & self._unseen)

    def allows_reference(self, subject: str, group: Group) -> bool:
        """Whether the filter under `fmap` lets an acquisition be a reference. A run need only match its suffix."""
        terms = self.filters.get(REFERENCE_FILTER, {})
        if group.is_run:
            terms = {name: value for name, value in terms.items() if name == "suffix"}
        return self._passes(subject, group, REFERENCE_FILTER, terms)

    def allows_anatomy(self, subject: str, source: Source) -> bool:
        """By the filter under `t1w` or `t2w`, as in fMRIPrep."""
        key = "t2w" if source.suffix == "T2w" else "t1w"
        return self._passes(subject, Group(source.relative, (source,)), key, self.filters.get(key, {}))

    def has_labels(self, source: Source) -> bool:
        """Whether an image is of the sessions and tasks asked for."""
        return all(not labels or source.entities.get(key) in labels for key, labels in self._labels.items())

    def selects(self, subject: str, run: Group) -> bool:
        """Whether a run is among those asked for. An sbref or noise scan with no filter goes with its BOLD run."""
        self._unmatched -= {f"{key}-{value}" for key, value in run.lead.entities.items()}
        if not self.has_labels(run.lead):
            return False
        key = run.lead.suffix
        if key in ("sbref", "noRF") and key not in self.filters and run.lead.datatype == "func":
            terms = {name: value for name, value in self.filters.get("bold", {}).items() if name != "suffix"}
            return self._passes(subject, run, "bold", terms)
        return self._passes(subject, run, key, self.filters.get(key, {}))

    def warnings(self) -> list[str]:
        """Labels and filters that had no effect, and images that a database leaves out."""
        found = [self.layout.warning] if self.layout.warning else []
        for label in sorted(self._unmatched):
            found.append(f"{self.root}: no run of the chosen subjects has {label}. Check its spelling.")
        for key in sorted(set(self.filters) - {*USED_FILTERS, *FMRIPREP_FILTERS}):
            found.append(f"{self.selection.filter_file}: {key!r} filters nothing. Use {', '.join(USED_FILTERS)}.")
        for path in self._left_out:
            found.append(f"{path}: the PyBIDS database leaves it out, so it is not used. Make a new one to include it.")
        return found


def _term(value: Any) -> Any:
    return [_term(item) for item in value] if isinstance(value, list) else SPECIAL_VALUES.get(value, value)


def _name_passes(relative: Path, terms: Terms) -> bool:
    """For a file that is not in the index: by the entities that PyBIDS reads from its name."""
    entities = parse_file_entities(f"/{relative.as_posix()}", config="bids")

    def matches(value: object, wanted: object) -> bool:
        if isinstance(wanted, list):
            return any(matches(value, each) for each in wanted)
        if isinstance(wanted, Query):
            return (value is None) == (wanted is Query.NONE)
        return value == wanted

    return all(matches(entities.get(name), wanted) for name, wanted in terms.items())
