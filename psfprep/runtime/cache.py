"""The folders in which compiled code is kept from one run to the next.

Whoever can write to such a folder can have their code run. So it is used only if no other user can change it.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

HERE = Path(__file__).resolve().parent
SHIPPED = HERE / "shipped"  # Only `precompile --ship` makes this folder.
IN_PACKAGE = HERE / "__pycache__"
OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH
OTHERS_ENTER = stat.S_IXGRP | stat.S_IXOTH


def _roots() -> Iterator[Path]:
    """Yield the places for a cache, the best first."""
    if SHIPPED.is_dir():
        yield SHIPPED
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "psfprep")
    else:
        yield IN_PACKAGE
        if os.path.isabs(of_user := os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")):
            yield Path(of_user, "psfprep")
    yield Path(os.environ.get("TMPDIR") or "/tmp", f"psfprep-{os.geteuid()}")


def _prepare(folder: Path, mode: int) -> bool:
    """Make the folder if it is missing, and return whether it is safe from other users.

    The folders above it count too, since whoever can write to them can put another in its place. A sticky folder such
    as /tmp forbids that. The administrator and the owner of psfprep's source are trusted, as they can change psfprep
    itself. In a user namespace, the administrator is known only as the owner of the root folder.
    """
    trusted = {os.geteuid(), 0, os.stat("/").st_uid, HERE.stat().st_uid}
    for path in (*reversed(folder.parents), folder):
        if not path.exists():
            path.mkdir(mode if path == folder else 0o755, exist_ok=True)
        status = path.lstat()
        is_sticky = path != folder and status.st_mode & stat.S_ISVTX
        if status.st_uid not in trusted or (status.st_mode & OTHERS_WRITE and not is_sticky):
            return False
    # Files get their permissions from the umask. That does no harm in a folder which others cannot enter.
    forbidden = OTHERS_WRITE if status.st_mode & OTHERS_ENTER else 0
    return all(each.st_uid in trusted and not each.st_mode & forbidden for each in _statuses(folder))


def _statuses(folder: Path) -> Iterator[os.stat_result]:
    for path in folder.iterdir():
        with suppress(FileNotFoundError):  # Another job has just renamed its temporary file.
            yield path.lstat()


def folder_for(name: str) -> Path | None:
    """Return the first safe folder of this name that holds something or can be written to, or None if there is none."""
    for root in _roots():
        folder = Path(os.path.realpath(root), name)
        with suppress(OSError):
            is_safe = _prepare(folder, 0o755 if root == SHIPPED else 0o700)
            if is_safe and (os.access(folder, os.W_OK) or any(folder.iterdir())):
                return folder
    return None
