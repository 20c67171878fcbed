"""Hot loops, written in Python and run as machine code.

Numba takes longer to start than a run takes to resample, so it is imported only to compile a loop for the first time.
"""

import ctypes
import hashlib
import inspect
import struct
from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial
from importlib import import_module
from types import ModuleType
from typing import Any, TypeVar, cast

from psfprep.runtime import machine_code
from psfprep.runtime.array_checks import Declared, check_arrays, scratch_for
from psfprep.runtime.fingerprint import sources

Function = TypeVar("Function", bound=Callable[..., Any])
ENTRY = "psfprep_loop"
SCRATCH: Any = None  # the default of an array that is declared as scratch, which no caller gives
NUMBERS: dict[Any, Any] = {float: ctypes.c_double, int: ctypes.c_int64, bool: ctypes.c_bool}
LOOPS: list["Loop"] = []  # of the modules imported so far


class Deferred:
    """Stands for something of numba's that loops call, which `make` gives when the first of them is compiled."""

    def __init__(self, make: Callable[[], Any], source: Any = None) -> None:
        self.made = cache(make)
        self.source = source

    def __call__(self, *arguments: Any) -> Any:
        return self.made()(*arguments)

    @property
    def _numba_type_(self) -> Any:
        from numba.core.registry import cpu_target

        context = cpu_target.typing_context
        function = self.made()
        context.refresh()
        return context.resolve_value_type(function)


def _ingredients(function: Any) -> Iterator[object]:
    """A function's code, with that of its helpers and the values of its constants."""
    code = function.__code__
    yield code.co_code, code.co_consts, code.co_names
    named = map(function.__globals__.get, code.co_names)
    scopes = [function.__globals__, *(vars(each) for each in named if isinstance(each, ModuleType))]
    for value in (scope.get(name) for name in code.co_names for scope in scopes):
        if isinstance(value, Deferred) and value.source:
            yield from _ingredients(value.source)
        elif isinstance(value, int | float | tuple):
            yield value


@cache
def _compiler_digest() -> bytes:
    return hashlib.sha256(b"".join(sources("runtime").values())).digest()


def _words(arrays: list[Any]) -> list[int]:
    """Numba's form of arrays. The first two words would say who owns each."""
    words: list[int] = []
    for each in arrays:
        words += 0, 0, each.size, each.itemsize, each.ctypes.data, *each.shape, *each.strides
    return words


def _layout_of(kind: Declared | type) -> str:
    """An argument's words, as `struct` names them."""
    return "PPnnP" + "nn" * len(kind.axes) if isinstance(kind, Declared) else NUMBERS[kind]._type_


class Loop:
    """Compiled for exactly the arrays that it declares, and numbers as they are annotated."""

    def __init__(self, function: Any, arrays: dict[str, str]) -> None:
        self.source = function
        parameters = inspect.signature(function).parameters.items()
        self._kinds = [Declared.parse(arrays[name]) if name in arrays else each.annotation for name, each in parameters]
        declared = [kind for kind in self._kinds if isinstance(kind, Declared)]
        self._given = tuple(each for each in declared if not each.is_scratch)
        self._scratch = tuple(each for each in declared if each.is_scratch)
        self._layout = "".join(map(_layout_of, self._kinds))
        self._result = NUMBERS.get(function.__annotations__.get("return"), ctypes.c_void_p)
        LOOPS.append(self)

    def code(self) -> bytes:
        made_of = ascii((self._kinds, list(_ingredients(self.source)))).encode() + _compiler_digest()
        name = f"{self.source.__name__.strip('_')}-{hashlib.sha256(made_of).hexdigest()[:16]}"
        with machine_code.LOCK:
            if (code := machine_code.stored(name)) is None:
                code = _compiler().object_file(self.source, self._kinds, len(self._layout), ENTRY)
                machine_code.store(name, code)
        return code

    @cached_property
    def _function(self) -> Any:
        return machine_code.loaded(self.code(), ENTRY, ctypes.c_int32, *[ctypes.c_void_p] * 3)

    def bound(self, *arguments: Any) -> Callable[..., Any]:
        given, first_numbers = list(arguments[: len(self._given)]), arguments[len(self._given) :]
        check_arrays(self.source.__name__, self._given, given)
        scratch = scratch_for(self._given, given, self._scratch)
        before, after = _words(given), _words(scratch)
        function, layout = self._function, self._layout + "0q"

        def call(*numbers: float, held: object = (given, scratch)) -> Any:
            result, error = self._result(), ctypes.c_void_p()
            words = struct.pack(layout, *before, *first_numbers, *numbers, *after)
            if function(ctypes.byref(result), ctypes.byref(error), words) > 0:
                raise ValueError(f"{self.source.__name__} was stopped by a fault")
            return result.value

        return call

    def __call__(self, *arguments: Any) -> Any:
        return self.bound(*arguments)()


def _compiler() -> Any:
    return import_module("psfprep.runtime.compiler")


def compiled(**arrays: str) -> Callable[[Function], Function]:
    """Compile on first use. The code runs without the GIL, so that plain threads run it in parallel.

    The function takes its `arrays` first and in this order, then numbers, then the arrays that are its scratch. Each is
    declared as `array_checks` describes. It allocates nothing, and returns a number at most.
    """
    return cast(Any, partial(Loop, arrays=arrays))


def bound(loop: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """A compiled loop with its arrays checked once, to be called many times with the rest of its numbers."""
    return cast(Loop, loop).bound(*arguments)


def inlined(function: Function) -> Function:
    """For a helper of compiled functions, which becomes part of each."""
    return cast(Function, Deferred(lambda: _compiler().helper(function), function))
