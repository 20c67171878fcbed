"""Checks on the folders that a command is given, before anything is read or written."""

import os
from argparse import Namespace
from pathlib import Path

from psfprep.errors import CannotWrite, MissingInput, UsageError


def check_places(arguments: Namespace) -> None:
    """Also makes the paths absolute, since workers run in other folders."""
    root = arguments.bids_dir = arguments.bids_dir.resolve()
    if not root.is_dir() or not os.access(root, os.R_OK | os.X_OK):
        raise MissingInput("this is no folder that can be read", "Give the top folder of a BIDS dataset.", root)
    for name in ("output_dir", "work_dir", "bids_database_dir"):
        if getattr(arguments, name) is None:
            continue
        path = getattr(arguments, name).resolve()
        setattr(arguments, name, path)
        if name == "bids_database_dir" and (path / "layout_index.sqlite").exists():
            continue
        check_outside(path, root)
        if not arguments.dry_run:
            check_writable(path)


def check_outside(path: Path, root: Path) -> None:
    if path.is_relative_to(root) and root / "derivatives" not in (path, *path.parents):
        cause = "psfprep never writes into its input dataset"
        raise UsageError(cause, f"Choose a folder outside it, or in {root / 'derivatives'}.", path)


def check_writable(path: Path) -> None:
    existing = next(folder for folder in (path, *path.parents) if os.path.lexists(folder))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        cause = f"cannot write here ({existing} is no writable folder)"
        raise CannotWrite(cause, "Choose another folder, or change its permissions.", path)
