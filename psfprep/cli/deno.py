"""The cache of Deno, which runs the BIDS validator. Without one, it parses the validator anew for most of its time.

The cache is a few SQLite databases, which jobs on several nodes must not share. So each call works on a copy.
"""

import hashlib
import os
from contextlib import suppress
from importlib import metadata
from io import BytesIO
from pathlib import Path
from zipfile import ZipFile

from psfprep.runtime import cache

PACKAGES = ("deno", "bids-validator-deno")
DATABASES = ("*_cache_v?", "*_cache_v?-wal")


def _name(program: str) -> str:
    """Deno checks its cache itself, so one that is out of date only costs the time."""
    versions = []
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(metadata.version(package))
    return f"validator-{hashlib.sha256(ascii((program, versions)).encode()).hexdigest()[:12]}.deno"


class DenoCache:
    """For one run of the `program`, in the folder `scratch`."""

    def __init__(self, program: str, scratch: Path) -> None:
        self._name = _name(program)
        self._folder = scratch / "deno"
        private = {"DENO_DIR": str(self._folder), "DENO_NO_UPDATE_CHECK": "1", "HOME": str(scratch)}
        self.environment = os.environ | private
        stored = cache.stored(self._name, shipped=self._name)
        self._is_stored = stored is not None
        if stored:
            ZipFile(BytesIO(stored)).extractall(self._folder)

    def keep(self) -> None:
        """Once the program has ended."""
        if self._is_stored:
            return
        packed = BytesIO()
        with ZipFile(packed, "w") as archive:
            for path in (each for pattern in DATABASES for each in self._folder.glob(pattern)):
                archive.write(path, path.name)
        cache.store(self._name, packed.getvalue())
        self._is_stored = True
