"""Machine code: the processor that it is for, where it is kept, and how it is loaded. None of this needs numba."""

import ctypes
import functools
import hashlib
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from llvmlite import binding

from psfprep.runtime import cache

LOCK = threading.RLock()  # LLVM's context serves one thread at a time


class Processor(NamedTuple):
    name: str
    features: str


PORTABLE = Processor("x86-64-v3", "")  # what the container image comes with
PORTABLE_FEATURES = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe")


@functools.cache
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


def _file_name(name: str, target: Processor) -> str:
    """Jobs on unlike processors may share a folder."""
    return f"{name}-{hashlib.sha256(ascii(target).encode()).hexdigest()[:12]}.code"


def stored(name: str) -> bytes | None:
    return cache.stored(_file_name(name, processor()), _file_name(name, PORTABLE) if runs_portable_code() else None)


def store(name: str, code: bytes) -> None:
    cache.store(_file_name(name, processor()), code)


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
