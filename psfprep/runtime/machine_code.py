"""Machine code: the processor that it is for, where it is kept, and how it is loaded. None of this needs numba."""

import ctypes
import hashlib
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, NamedTuple

from llvmlite import binding

IN_PACKAGE = os.path.join(os.path.dirname(__file__), "__pycache__")
DIGEST_BYTES = 32
LOCK = threading.RLock()  # LLVM's context serves one thread at a time


class Processor(NamedTuple):
    name: str
    features: str


PORTABLE = Processor("x86-64-v3", "")  # what the container image comes with
PORTABLE_FEATURES = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe")


@cache
def processor() -> Processor:
    """The one that numba compiles for: this machine's, unless its variables name another."""
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return Processor(name, os.environ.get("NUMBA_CPU_FEATURES", ""))
    try:
        return Processor(binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot tell
        return Processor("generic", "")


def runs_portable_code() -> bool:
    return {f"+{name}" for name in PORTABLE_FEATURES} <= set(processor().features.split(","))


def _folders() -> list[str]:
    """The first that can be written takes new code."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [os.path.join(chosen, "psfprep")]
    of_user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [IN_PACKAGE, *([os.path.join(of_user, "psfprep")] if os.path.isabs(of_user) else [])]


def _path(folder: str, name: str, target: Processor) -> str:
    """Jobs on unlike processors may share a folder."""
    return os.path.join(folder, f"{name}-{hashlib.sha256(ascii(target).encode()).hexdigest()[:12]}.code")


def _places(name: str) -> Iterator[str]:
    yield from (_path(folder, name, processor()) for folder in _folders())
    if runs_portable_code():
        yield _path(IN_PACKAGE, name, PORTABLE)


def stored(name: str) -> bytes | None:
    """A damaged file is passed over, since LLVM would crash on it."""
    for path in _places(name):
        with suppress(OSError), open(path, "rb") as file:
            digest, code = file.read(DIGEST_BYTES), file.read()
            if hashlib.sha256(code).digest() == digest:
                return code
    return None


def store(name: str, code: bytes) -> None:
    """Where nothing can be written, the next process compiles again."""
    for folder in _folders():
        with suppress(OSError):
            os.makedirs(folder, exist_ok=True)
            with open(_path(folder, name, processor()), "wb") as file:
                file.write(hashlib.sha256(code).digest() + code)
            return


def _target_machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(*processor(), opt=3, jit=True)


@contextmanager
def parsed(text: str) -> Iterator[Any]:
    """A module, from LLVM's assembly. Left to the garbage collector, its context might go before it."""
    with LOCK, binding.create_context() as context, binding.parse_assembly(text, context) as module:
        yield module


def assembled(text: str) -> bytes:
    """An object file, from LLVM's assembly."""
    with parsed(text) as module:
        module.verify()
        return bytes(_target_machine().emit_object(module))


def loaded(code: bytes, symbol: str, result: Any, *arguments: Any) -> Any:
    """A function of an object file, with these ctypes. It runs without the GIL."""
    with LOCK:
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine())
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        function: Any = ctypes.CFUNCTYPE(result, *arguments)(engine.get_function_address(symbol))
    function.engine = engine  # which owns the code
    return function
