"""Which part of a dataset is asked for."""

import difflib
from dataclasses import dataclass
from pathlib import Path

from psfprep.errors import MissingInput, NothingSelected
from psfprep.files.text import reading

CLOSE_LABEL = 0.5  # difflib's ratio, from which a label is suggested


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Which part of a dataset to work on. By default, all of it.

    Parameters
    ----------
    participants, sessions, tasks : str or sequence of str
        Labels, which may carry their prefix, as in `sub-01`.
    filter_file : path, optional
        JSON of PyBIDS filters, as for `--bids-filter-file`.
    database_dir : path, optional
        A folder with a PyBIDS database, or in which to make one.
    anatomy : str or sequence of str
        Parts of the names of the structural images to check against, as for `--anatomy`.
    correct_again : bool
        Also take runs whose sidecar says that they have been corrected.

    Examples
    --------
    >>> Selection(participants="01", tasks=["rest"]).participants
    ('01',)
    """

    participants: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    tasks: tuple[str, ...] = ()
    filter_file: Path | None = None
    database_dir: Path | None = None
    anatomy: tuple[str, ...] = ()
    correct_again: bool = False

    def __post_init__(self) -> None:
        for name in ("participants", "sessions", "tasks", "anatomy"):
            labels = getattr(self, name)
            object.__setattr__(self, name, (labels,) if isinstance(labels, str) else tuple(labels))
        for name in ("filter_file", "database_dir"):
            object.__setattr__(self, name, getattr(self, name) and Path(getattr(self, name)))

    @property
    def narrows(self) -> bool:
        return bool(self.participants or self.sessions or self.tasks or self.filter_file)


def list_subjects(root: Path, selection: Selection) -> list[str]:
    with reading(root):
        names = (path.name for path in root.iterdir())
        present = sorted(name.removeprefix("sub-") for name in names if name.startswith("sub-") and "." not in name)
    if not present:
        raise MissingInput("there are no sub-* folders here", "Give the top folder of a BIDS dataset.", root)
    wanted = sorted({label.removeprefix("sub-") for label in selection.participants})
    for label in set(wanted) - set(present):
        close = difflib.get_close_matches(label, present, 1, CLOSE_LABEL)
        cause = f"there is no sub-{label}"
        raise NothingSelected(cause, f"Did you mean {close[0]}?" if close else "Check --participant-label.", root)
    return wanted or present
