"""The folders in which compiled code is kept from one run to the next.

Whoever can write to such a folder can have their code run. So it is used only if no other user can change it.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress

HERE = os.path.dirname(os.path.realpath(__file__))
SHIPPED = os.path.join(HERE, "shipped")  # Only `precompile --ship` makes this folder.
IN_PACKAGE = os.path.join(HERE, "__pycache__")
OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH
OTHERS_ENTER = stat.S_IXGRP | stat.S_IXOTH


def _roots() -> Iterator[str]:
    """Yield the places for a cache, the best first."""
    if os.path.isdir(SHIPPED):
        yield SHIPPED
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield os.path.join(chosen, "psfprep")
    else:
        yield IN_PACKAGE
        if os.path.isabs(of_user := os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")):
            yield os.path.join(of_user, "psfprep")
    yield os.path.join(os.environ.get("TMPDIR") or "/tmp", f"psfprep-{os.geteuid()}")


def _statuses(folder: str) -> Iterator[os.stat_result]:
    for name in os.listdir(folder):
        with suppress(FileNotFoundError):  # Another job has just renamed its temporary file.
            yield os.lstat(os.path.join(folder, name))


def _make_safely(folder: str, mode: int) -> bool:
    """Make the folder if it is missing, and return whether it is safe from other users.

    The folders above it count too, since whoever can write to them can put another in its place. A sticky folder such
    as /tmp forbids that. The administrator and the owner of psfprep's source are trusted, as they can change psfprep
    itself. In a user namespace, the administrator is known only as the owner of the root folder.
    """
    trusted = {os.geteuid(), 0, os.stat(os.sep).st_uid, os.stat(HERE).st_uid}
    path = os.sep
    for name in folder.split(os.sep):
        path = os.path.join(path, name)
        if not os.path.exists(path):
            os.makedirs(path, mode if path == folder else 0o755, exist_ok=True)
        status = os.lstat(path)
        is_sticky = path != folder and status.st_mode & stat.S_ISVTX
        if status.st_uid not in trusted or (status.st_mode & OTHERS_WRITE and not is_sticky):
            return False
    # Files get their permissions from the umask. That does no harm in a folder which others cannot enter.
    forbidden = OTHERS_WRITE if status.st_mode & OTHERS_ENTER else 0
    return all(each.st_uid in trusted and not each.st_mode & forbidden for each in _statuses(folder))


def folder_for(name: str) -> str | None:
    """Return the first safe folder of this name that holds something or can be written to, or None if there is none."""
    for root in _roots():
        folder = os.path.join(os.path.realpath(root), name)
        with suppress(OSError):
            is_safe = _make_safely(folder, 0o755 if root == SHIPPED else 0o700)
            if is_safe and (os.access(folder, os.W_OK) or os.listdir(folder)):
                return folder
    return None
