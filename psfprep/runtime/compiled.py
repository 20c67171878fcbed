"""The one place that knows how hot loops are compiled.

Numba takes longer to start than a run takes to resample, so it is imported only when a compiled function is first used.
"""

import hashlib
import inspect
import threading
from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any, TypeVar, cast

from psfprep.runtime import shipped
from psfprep.runtime.door import Declared, check_arrays

Function = TypeVar("Function", bound=Callable[..., Any])
SETTINGS: dict[str, Any] = {"fastmath": True, "error_model": "numpy"}


LOOPS: list["Deferred"] = []  # of the modules imported so far


class Deferred:
    """Stands for a numba function, which `make` gives on first use: from Python, or from other compiled code."""

    _lock = threading.RLock()

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = make
        self._made: Any = None

    def function(self) -> Any:
        if self._made is None:
            with self._lock:
                shipped.is_used()
                self._made = self._made or self._make()
        return self._made

    def __call__(self, *arguments: Any) -> Any:
        return self.function()(*arguments)

    @property
    def _numba_type_(self) -> Any:
        from numba.core.registry import cpu_target

        context = cpu_target.typing_context
        function = self.function()
        context.refresh()
        return context.resolve_value_type(function)


class _Loop(Deferred):
    """Compiled for exactly the arrays that it declares, and numbers as they are annotated."""

    def __init__(self, function: Any, arrays: dict[str, str]) -> None:
        super().__init__(self._compile)
        self._source = function
        self._declared = {name: Declared.parse(text) for name, text in arrays.items()}
        LOOPS.append(self)

    def _type(self, name: str) -> Any:
        from numba import typeof, types

        if not (array := self._declared.get(name)):
            return typeof(self._source.__annotations__[name]())
        return types.Array(getattr(types, array.dtype), len(array.axes), "C", readonly="out" not in array.marks)

    def _compile(self) -> Any:
        import numba
        from numba.core.registry import cpu_target

        signature = tuple(map(self._type, inspect.signature(self._source).parameters))
        # Numba numbers the files of one name by an index that it does not lock. Jobs that compiled for unlike
        # processors at once would load each other's code, so each processor and signature has a name of its own.
        variant = ascii((cpu_target.target_context.codegen().magic_tuple(), self._declared))
        function = FunctionType(self._source.__code__, self._source.__globals__)
        function.__qualname__ += "_" + hashlib.sha256(variant.encode()).hexdigest()[:12]
        if shipped.is_used():
            return shipped.load(numba.njit(nogil=True, **SETTINGS)(function), signature)
        try:
            return numba.njit(signature, cache=True, nogil=True, **SETTINGS)(function)
        except RuntimeError:  # no folder can hold the cache: a read-only image with no HOME
            return numba.njit(signature, nogil=True, **SETTINGS)(function)

    def bound(self, *arguments: Any) -> Callable[..., Any]:
        arrays = list(arguments[: len(self._declared)])
        check_arrays(self._source.__name__, tuple(self._declared.values()), arrays)
        return partial(self.function(), *arguments)

    def __call__(self, *arguments: Any) -> Any:
        return self.bound(*arguments)()


def compiled(**arrays: str) -> Callable[[Function], Function]:
    """Compile on first use, without the GIL, so that plain threads run it in parallel.

    The function takes its `arrays` first and in this order. Each is declared as `door` describes.
    """
    return cast(Any, partial(_Loop, arrays=arrays))


def bound(loop: Callable[..., Any], *arrays: Any) -> Callable[..., Any]:
    """A compiled loop with its arrays checked once, to be called many times with its numbers alone."""
    return cast(_Loop, loop).bound(*arrays)


def inlined(function: Function) -> Function:
    """For a helper of compiled functions, which becomes part of each."""

    def make() -> Any:
        import numba

        return numba.njit(forceinline=True, **SETTINGS)(function)

    return cast(Function, Deferred(make))


@compiled()
def start_compiler() -> None:
    """Called before workers are forked, it saves each of them numba's start."""
