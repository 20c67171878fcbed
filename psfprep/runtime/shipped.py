"""Machine code that comes with the container image, which is read-only and would compile it again at each start.

Numba refuses a cache that it cannot write, and trusts file times, which image formats round. So this gives it a cache
of our own, through some of its private classes. `python -m psfprep.runtime.precompile` fills it.
"""

import os
import sys
from functools import cache
from typing import Any

from psfprep.runtime.fingerprint import PACKAGE, fingerprint

FOLDER = os.path.join(PACKAGE, "runtime", "machine-code")
PROCESSOR = "x86-64-v3"
FEATURES = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe")  # that it stands for


def host_features() -> dict[str, bool]:
    from llvmlite import binding

    try:
        return dict(binding.get_host_cpu_features())
    except RuntimeError:  # LLVM cannot tell
        return {}


@cache
def is_used() -> bool:
    """Call it before numba is imported. On another processor, or if the user has chosen one, all is compiled afresh."""
    if not os.path.isdir(FOLDER) or "numba" in sys.modules or not all(map(host_features().get, FEATURES)):
        return False
    chosen = os.environ.setdefault("NUMBA_CPU_NAME", PROCESSOR)
    return chosen == PROCESSOR and os.environ.setdefault("NUMBA_CPU_FEATURES", "") == ""


class _Locator:
    @classmethod
    def from_function(cls, function: Any, path: str) -> "_Locator":
        return cls()

    def ensure_cache_path(self) -> None:
        """It is there."""

    def get_cache_path(self) -> str:
        return FOLDER

    def get_source_stamp(self) -> str:
        return fingerprint()

    def get_disambiguator(self) -> str:
        return ""


@cache
def _cache_type() -> Any:
    from numba.core.caching import CompileResultCacheImpl, FunctionCache

    class Files(CompileResultCacheImpl):
        _locator_classes: Any = (_Locator,)

    class Cache(FunctionCache):
        _impl_class = Files

        def save_overload(self, *arguments: Any) -> None:
            if os.access(FOLDER, os.W_OK):
                super().save_overload(*arguments)

    return Cache


def load(dispatcher: Any, signature: tuple[Any, ...]) -> Any:
    """A numba function that has compiled nothing yet, with its code for this one signature."""
    dispatcher._cache = _cache_type()(dispatcher.py_func)
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher
