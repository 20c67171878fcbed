"""From a loop in Python to an object file that runs without numba.

Numba's functions take a place for their result, one for an exception, and then their arguments, of which an array is a
row of words. An entry is put in front, and takes the arguments as one C structure.
"""

import ctypes
from collections.abc import Sequence
from typing import Any

import numba

from psfprep.runtime import machine_code
from psfprep.runtime.array_checks import Declared

# With no reference counts, a loop that allocates does not compile. Its code then calls nothing of numba's.
SETTINGS: dict[str, Any] = {"fastmath": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
njit: Any = numba.njit


def helper(function: Any) -> Any:
    return njit(forceinline=True, **SETTINGS)(function)


def _type(kind: Declared | type | None) -> Any:
    if kind is None:
        return numba.void
    if not isinstance(kind, Declared):
        return numba.typeof(kind())
    return numba.types.Array(getattr(numba.types, kind.dtype), len(kind.axes), "C", readonly=not kind.is_written)


def _entry(symbol: str, name: str, types: Sequence[str]) -> str:
    result, error, *words = types
    structure = "{" + ", ".join(words) + "}"
    passed = [f"{result} %result", f"{error} %error", *(f"{word} %word{n}" for n, word in enumerate(words))]
    lines = [
        f"define i32 @{symbol}({result} %result, {error} %error, {structure}* %arguments) {{",
        f"%words = load {structure}, {structure}* %arguments",
        *(f"%word{n} = extractvalue {structure} %words, {n}" for n in range(len(words))),
        f'%status = call i32 @"{name}"({", ".join(passed)})',
        "ret i32 %status }",
    ]
    return "\n".join(lines)


def _lacking(module: Any) -> list[str]:
    """What the module calls that neither it, LLVM nor the C library has."""
    called = [each.name for each in module.functions if each.is_declaration and not each.name.startswith("llvm.")]
    return [name for name in called if not hasattr(ctypes.CDLL(None), name)]


def object_file(function: Any, kinds: Sequence[Declared | type], words: int, symbol: str) -> bytes:
    """For arguments of these `kinds`, which the caller will pass to `symbol` as so many `words`."""
    signature = tuple(map(_type, kinds))
    result = _type(function.__annotations__.get("return"))
    compiled = njit(result(*signature), no_cpython_wrapper=True, **SETTINGS)(function)
    text, name = compiled.inspect_llvm(signature), compiled.overloads[signature].fndesc.mangled_name
    with machine_code.parsed(text) as module:
        types, lacking = [str(each.type) for each in module.get_function(name).arguments], _lacking(module)
    if lacking or len(types) != 2 + words:
        raise RuntimeError(f"numba {numba.__version__} made code for {function.__name__} that cannot be used {lacking}")
    return machine_code.assembled(text + _entry(symbol, name, types))
