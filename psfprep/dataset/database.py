"""PyBIDS layouts: one in memory for the chosen subjects, or a database that other tools can share.

PyBIDS cannot open a database after its dataset has moved, so this module reads two of its tables directly.
tests/workflows/test_private_interfaces.py holds what it assumes of them.
"""

import json
import os
import re
import shutil
import sqlite3
import tempfile
import warnings
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids import BIDSLayout, BIDSLayoutIndexer
from bids.config import get_option
from sqlalchemy.exc import SQLAlchemyError

from psfprep.dataset.sidecars import DESCRIPTION
from psfprep.errors import BadData, UsageError
from psfprep.files.atomic import locked, writing
from psfprep.files.text import check_json_size, read_text

DATABASE, LOCK = "layout_index.sqlite", ".lock"
HIDDEN = re.compile(r"/\.")
# Other tools would take a PSF scan's links for those of a field map that they can use.
NOT_SHARED = [HIDDEN, re.compile(r"^/(code|derivatives|models|sourcedata|stimuli)"), re.compile(r"_psf\.[^/]*$")]
PLAIN_ENTITIES = ("subject", "datatype", "suffix", "extension")  # all that is asked for without a filter file
FILES_COMPARED = 200  # to tell a dataset under another path from another dataset


@dataclass(frozen=True)
class Layout:
    pybids: Any
    indexed_root: Path  # where the dataset was when it was indexed
    made: float | None = None  # the time of a database; None for an index made just now
    warning: str = ""
    copy: tempfile.TemporaryDirectory[str] | None = None  # held for as long as the layout reads from it


def _check_description(root: Path) -> None:
    """PyBIDS parses it without limits, and passes over JSON that is broken, but not JSON that is no object."""
    path = root / DESCRIPTION
    if path.exists():
        text = read_text(path)
        check_json_size(text, path)
        with suppress(ValueError):
            if (content := json.loads(text)) and not isinstance(content, dict):
                raise BadData("the JSON is not an object", 'It should read {"Name": ..., "BIDSVersion": ...}.', path)


def _index(root: Path, ignore: list[re.Pattern[str]], folder: Path | None = None, config: Any = None) -> Any:
    """Index the dataset. With a `folder`, the index is saved there and includes the sidecars' keys."""
    _check_description(root)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        indexer = BIDSLayoutIndexer(validate=False, ignore=ignore, index_metadata=folder is not None)
        return BIDSLayout(root, validate=False, indexer=indexer, database_path=folder, config=config)


def _plain_config() -> dict[str, Any]:
    """Return PyBIDS' configuration with only the PLAIN_ENTITIES. Setting up the others takes longer than indexing."""
    config = json.loads(Path(get_option("config_paths")["bids"]).read_text())
    return {"name": "bids", "entities": [each for each in config["entities"] if each["name"] in PLAIN_ENTITIES]}


def in_memory(root: Path, subjects: list[str], warning: str = "", is_filtered: bool = True) -> Layout:
    """Index only these subjects, so that the size of the rest of the dataset does not matter.

    The sidecars' keys are left out, because PyBIDS stops at the first sidecar that it cannot decode.
    """
    wanted = "|".join(re.escape(subject) for subject in subjects)
    ignore = [re.compile(rf"^/(?!sub-({wanted})(/|$))[^/]"), HIDDEN]
    return Layout(_index(root, ignore, config=None if is_filtered else [_plain_config()]), root, warning=warning)


def from_database(root: Path, subjects: list[str], folder: Path, read_only: bool) -> Layout:
    """Return the database in `folder`, which is made first if there is none. One that exists is never written to."""
    exists = (folder / DATABASE).exists()
    if read_only and not exists:
        return in_memory(root, subjects)
    try:
        with writing(folder):
            if not exists:
                with locked(folder / LOCK):  # Another job may be making it.
                    if not (folder / DATABASE).exists() and (problem := _make(root, folder)):
                        return in_memory(root, subjects, f"{folder}: no database was made, since {problem}.")
            return _open(root, folder)
    except (sqlite3.Error, SQLAlchemyError, AttributeError, IndexError) as error:
        remedy = "Delete the folder; psfprep makes it again."
        raise BadData("this PyBIDS database is damaged", remedy, folder) from error


def _rows(folder: Path, query: str) -> list[Any]:
    with closing(sqlite3.connect(f"{(folder / DATABASE).absolute().as_uri()}?mode=ro", uri=True)) as connection:
        return [row[0] for row in connection.execute(query)]


def _make(root: Path, folder: Path) -> str | None:
    """Make the database, or return the reason why PyBIDS cannot. Half a database is never left."""
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as staging:
        try:
            for sidecar in (*root.glob("*.json"), *root.glob("sub-*/**/*.json")):
                check_json_size(read_text(sidecar), sidecar)
            _index(root, NOT_SHARED, Path(staging))
        except Exception as error:  # PyBIDS raises whatever a bad sidecar happens to cause
            return f"PyBIDS cannot read the whole dataset ({error})"
        (Path(staging) / DATABASE).replace(folder / DATABASE)
    return None


def _indexed_root(root: Path, folder: Path) -> Path:
    """Return where the dataset was when it was indexed. Refuse a database whose files are mostly not in `root`."""
    indexed = Path(_rows(folder, "SELECT root FROM layout_info")[0])
    if indexed.resolve() != root:
        paths = _rows(folder, f"SELECT path FROM files WHERE path LIKE '%.nii%' LIMIT {FILES_COMPARED}")
        here = [os.path.lexists(root / os.path.relpath(path, indexed)) for path in paths]
        if 2 * sum(here) <= len(here):
            raise UsageError(f"this database indexes {indexed}", "Give another --bids-database-dir.", folder)
    return indexed


def _open(root: Path, folder: Path) -> Layout:
    _check_description(root)
    indexed = _indexed_root(root, folder)
    made = (folder / DATABASE).stat().st_mtime
    copy = None
    if indexed != root:
        # PyBIDS insists on the root that it stored, so a copy is told of the new one.
        copy = tempfile.TemporaryDirectory()
        with closing(sqlite3.connect(shutil.copyfile(folder / DATABASE, Path(copy.name) / DATABASE))) as connection:
            connection.execute("UPDATE layout_info SET root = ?, _derivatives = 'false'", [str(root)])
            connection.commit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pybids = BIDSLayout(root, validate=False, database_path=copy.name if copy else folder)
    return Layout(pybids, indexed, made, copy=copy)
