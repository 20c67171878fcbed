"""The one place that knows how hot loops are compiled.

Numba takes longer to start than a run takes to resample, so it is imported only when a compiled function is first used.
"""

import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
SETTINGS: dict[str, Any] = {"fastmath": True, "error_model": "numpy"}


class Deferred:
    """Stands for a numba function, which `make` gives on first use: from Python, or from other compiled code."""

    _lock = threading.RLock()

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = make
        self._made: Any = None

    def _function(self) -> Any:
        if self._made is None:
            with self._lock:
                self._made = self._made or self._make()
        return self._made

    def __call__(self, *arguments: Any) -> Any:
        return self._function()(*arguments)

    @property
    def _numba_type_(self) -> Any:
        from numba.core.registry import cpu_target

        context = cpu_target.typing_context
        function = self._function()
        context.refresh()
        return context.resolve_value_type(function)


def compiled(function: Function) -> Function:
    """Compile on first use, without the GIL, so that plain threads run it in parallel."""

    def make() -> Any:
        import numba

        try:
            return numba.njit(cache=True, nogil=True, **SETTINGS)(function)
        except RuntimeError:  # no folder can hold the cache: a read-only image with no HOME
            return numba.njit(nogil=True, **SETTINGS)(function)

    return cast(Function, Deferred(make))


def inlined(function: Function) -> Function:
    """For a small helper of compiled functions, which becomes part of each."""

    def make() -> Any:
        import numba

        return numba.njit(forceinline=True, **SETTINGS)(function)

    return cast(Function, Deferred(make))


@compiled
def start_compiler() -> None:
    """Called before workers are forked, it saves each of them numba's start."""
