"""Compiling a loop with numba, or loading it from numba's cache. This is where psfprep imports numba."""

import functools
import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, ClassVar

import numba
from numba.extending import register_jitable

import psfprep.runtime.lanes_llvm  # noqa: F401  # It tells numba how to compile the vectors.
from psfprep.runtime import cache
from psfprep.runtime.array_checks import Declared
from psfprep.runtime.processor import host

LOCK = threading.RLock()  # Numba's configuration is global, so it is changed for one loop at a time.
OPTIONS: dict[str, Any] = {"fastmath": True, "error_model": "numpy"}
# These settings change the machine code, but numba's cache does not tell them apart.
CODE_SETTINGS = ("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "BOUNDSCHECK", "DEBUGINFO_DEFAULT")
LOCATORS = f"{__name__}.Locator,UserProvidedCacheLocator,InTreeCacheLocator,UserWideCacheLocator"
config: Any = numba.config
njit: Any = numba.njit


@dataclass
class Locator:
    """Tells numba's cache where a loop is kept, by the interface of NUMBA_CACHE_LOCATOR_CLASSES.

    Numba's own locators pass over a read-only folder, accept one that others can write to, and watch only the file
    that defines the loop. Here the folder's name stands for all that the code depends on.
    """

    folder: str
    folders: ClassVar[dict[Any, str]] = {}  # It is keyed by the loop's Python function.

    @classmethod
    def from_function(cls, function: Any, path: str) -> "Locator | None":
        return cls(cls.folders[function]) if function in cls.folders else None

    def ensure_cache_path(self) -> None:
        """The folder has been made already."""

    def get_cache_path(self) -> str:
        return self.folder

    def get_source_stamp(self) -> str:
        return os.path.basename(self.folder)

    def get_disambiguator(self) -> str:
        return "loop"


@contextmanager
def _configured(**settings: object) -> Iterator[None]:
    """Change numba's configuration for a while, so that a program which imports psfprep keeps its own."""
    with LOCK:
        before = {name: getattr(config, name) for name in settings}
        vars(config).update(settings)
        try:
            yield
        finally:
            vars(config).update(before)


@functools.cache
def _register(helper: Any) -> None:
    register_jitable(forceinline=True, **OPTIONS)(helper)


def _type(kind: Declared | type | None) -> Any:
    if kind is None:
        return numba.void
    if not isinstance(kind, Declared):
        return numba.typeof(kind())
    return numba.types.Array(getattr(numba.types, kind.dtype), len(kind.axes), "C", readonly=not kind.is_written)


def _folder_name(function: Any, signature: Any, made_of: object) -> str:
    """Each processor gets a folder, since jobs that write to one index of numba's at once can mix up their files."""
    processor = config.CPU_NAME or host().name, host().features if config.CPU_FEATURES is None else config.CPU_FEATURES
    settings = [getattr(config, name) for name in CODE_SETTINGS]
    key = function.__module__, signature, made_of, processor, settings, numba.__version__, sys.version_info[:2]
    return f"{function.__name__.strip('_')}-{hashlib.sha256(ascii(key).encode()).hexdigest()[:16]}"


def machine_code(
    function: Any, kinds: Sequence[Declared | type], helpers: Sequence[Any], made_of: object
) -> Callable[..., Any]:
    """Return the function compiled for arguments of these `kinds`. It is compiled anew when `made_of` changes."""
    signature = _type(function.__annotations__.get("return"))(*map(_type, kinds))
    jit = functools.partial(njit, signature, nogil=True, **OPTIONS)
    # NUMBA_DISABLE_JIT is overruled, because the vectors exist only as machine code.
    with _configured(DISABLE_JIT=False, CACHE_LOCATOR_CLASSES=LOCATORS):
        for helper in helpers:
            _register(helper)
        if folder := cache.folder_for(_folder_name(function, signature, made_of)):
            Locator.folders[function] = folder
            # A damaged file can raise anything as it is unpickled. A fault of the loop itself is raised again below.
            with suppress(Exception):
                return jit(cache=True)(function)
            with suppress(OSError):
                for name in os.listdir(folder):
                    os.remove(os.path.join(folder, name))
        return jit()(function)
