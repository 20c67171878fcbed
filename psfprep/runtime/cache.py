"""What is slow to make and the same for every dataset, kept from one call to the next. Any of it may be missing."""

import hashlib
import os
from contextlib import suppress

IN_PACKAGE = os.path.join(os.path.dirname(__file__), "__pycache__")
DIGEST_BYTES = 32


def _folders() -> list[str]:
    """The first that can be written takes what is new."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [os.path.join(chosen, "psfprep")]
    of_user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [IN_PACKAGE, *([os.path.join(of_user, "psfprep")] if os.path.isabs(of_user) else [])]


def stored(name: str, shipped: str | None = None) -> bytes | None:
    """Failing `name`, what came with the package as `shipped`. A damaged or half-written file is passed over."""
    paths = [os.path.join(folder, name) for folder in _folders()]
    if shipped:
        paths.append(os.path.join(IN_PACKAGE, shipped))
    for path in paths:
        with suppress(OSError), open(path, "rb") as file:
            digest, content = file.read(DIGEST_BYTES), file.read()
            if hashlib.sha256(content).digest() == digest:
                return content
    return None


def store(name: str, content: bytes) -> None:
    """Where nothing can be written, the next process makes it again."""
    for folder in _folders():
        with suppress(OSError):
            os.makedirs(folder, exist_ok=True)
            with open(os.path.join(folder, name), "wb") as file:
                file.write(hashlib.sha256(content).digest() + content)
            return
