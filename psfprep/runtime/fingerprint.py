"""What a result hangs on, as a key."""

import hashlib
from functools import cache
from pathlib import Path

import psfprep

PACKAGE = Path(__file__).parents[1]


@cache
def _code_digest() -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(PACKAGE.rglob("*.py")))).hexdigest()


def fingerprint(*parts: object) -> str:
    """Of the `parts` as they print, and of psfprep's version and code."""
    return hashlib.sha256(ascii((psfprep.__version__, _code_digest(), parts)).encode()).hexdigest()
