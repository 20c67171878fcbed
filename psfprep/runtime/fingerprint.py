"""What a result hangs on, as a key."""

import hashlib
import os
from functools import cache
from glob import glob

import psfprep

PACKAGE = os.path.dirname(psfprep.__file__)


def sources(folder: str = "**") -> dict[str, bytes]:
    """psfprep's own code, by the name of each module."""
    found = {}
    for name in sorted(glob(f"{folder}/*.py", root_dir=PACKAGE, recursive=True)):
        with open(os.path.join(PACKAGE, name), "rb") as file:
            found["psfprep." + name.removesuffix(".py").replace(os.sep, ".")] = file.read()
    return found


@cache
def _code_digest() -> str:
    return hashlib.sha256(b"".join(sources().values())).hexdigest()


def fingerprint(*parts: object) -> str:
    """Of the `parts` as they print, and of psfprep's version and code."""
    return hashlib.sha256(ascii((psfprep.__version__, _code_digest(), parts)).encode()).hexdigest()
