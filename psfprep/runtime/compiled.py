"""Hot loops, written in Python and compiled by numba.

Numba takes longer to start than a run takes to resample, so it is imported only when the first loop is called.
"""

import hashlib
import inspect
import operator
from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

from psfprep.runtime.array_checks import Declared, check_arrays, scratch_for
from psfprep.runtime.fingerprint import sources
from psfprep.runtime.processor import prefer_shipped_code

Function = TypeVar("Function", bound=Callable[..., Any])
SCRATCH: Any = None  # the default of an array that is declared as scratch, which no caller gives
LOOPS: list["Loop"] = []  # These are the loops of the modules imported so far.
HELPERS: list[Any] = []  # These are the functions that those loops may call.


def _ingredients(function: Any) -> Iterator[object]:
    """Yield a function's code, that of its helpers and the values of its constants, in whichever file they are."""
    code = function.__code__
    yield code.co_code, code.co_consts, code.co_names
    named = map(function.__globals__.get, code.co_names)
    scopes = [function.__globals__, *(vars(each) for each in named if isinstance(each, ModuleType))]
    for value in (scope.get(name) for name in code.co_names for scope in scopes):
        if isinstance(value, FunctionType) and value in HELPERS:
            yield from _ingredients(value)
        elif isinstance(value, int | float | tuple):
            yield value


@cache
def _compiler_digest() -> bytes:
    return hashlib.sha256(b"".join(sources("runtime").values())).digest()


class Loop:
    """A function that is compiled for exactly the arrays that it declares, and for numbers as they are annotated."""

    def __init__(self, function: Any, arrays: dict[str, str]) -> None:
        self.source = function
        parameters = inspect.signature(function).parameters.items()
        self._kinds = [Declared.parse(arrays[name]) if name in arrays else each.annotation for name, each in parameters]
        declared = [kind for kind in self._kinds if isinstance(kind, Declared)]
        self._given = tuple(each for each in declared if not each.is_scratch)
        self._scratch = tuple(each for each in declared if each.is_scratch)
        self._numbers: list[Any] = [kind for kind in self._kinds if not isinstance(kind, Declared)]
        LOOPS.append(self)

    @cached_property
    def machine_code(self) -> Callable[..., Any]:
        """The compiled function, which checks no shape. It comes from the cache if it is there."""
        prefer_shipped_code()
        from psfprep.runtime import compiler

        made_of = list(_ingredients(self.source)), _compiler_digest()
        return compiler.machine_code(self.source, self._kinds, HELPERS, made_of)

    def bound(self, *arguments: Any) -> Callable[..., Any]:
        given, first_numbers = list(arguments[: len(self._given)]), arguments[len(self._given) :]
        check_arrays(self.source.__name__, self._given, given)
        scratch = scratch_for(self._given, given, self._scratch)
        function = self.machine_code

        def call(*numbers: float) -> Any:
            return function(*given, *map(operator.call, self._numbers, first_numbers + numbers), *scratch)

        return call

    def __call__(self, *arguments: Any) -> Any:
        return self.bound(*arguments)()


def compiled(**arrays: str) -> Callable[[Function], Function]:
    """Compile on first use. The code runs without the GIL, so that plain threads run it in parallel.

    The function takes its `arrays` first and in this order, then numbers, then the arrays that are its scratch. Each is
    declared as `array_checks` describes. It should allocate nothing, and returns a number at most.
    """
    return cast(Any, partial(Loop, arrays=arrays))


def bound(loop: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """A compiled loop with its arrays checked once, to be called many times with the rest of its numbers."""
    return cast(Loop, loop).bound(*arguments)


def inlined(function: Function) -> Function:
    """Let compiled loops call this function, which becomes part of each. Called from Python, it is not compiled."""
    HELPERS.append(function)
    return function


@compiled()
def _nothing() -> None:
    pass


def start_numba() -> None:
    """Import numba and have it set itself up. Processes that are forked afterwards need not each do that again."""
    _nothing()
