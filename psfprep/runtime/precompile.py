"""Compile every loop now: `python -m psfprep.runtime.precompile [--ship]`.

With --ship the code goes into the installed package for all its users, and on x86-64 it suits any processor with AVX2.
Without, it is for this user and this machine.
"""

import multiprocessing
import os
import platform
import sys
from importlib import import_module

from psfprep.runtime import cache
from psfprep.runtime.compiled import LOOPS, start_numba
from psfprep.runtime.fingerprint import sources
from psfprep.runtime.processor import choose_portable
from psfprep.runtime.threads import default_threads

DECLARES_A_LOOP = b"compiled("


def _compile(number: int) -> None:
    LOOPS[number].machine_code  # noqa: B018


def import_loops() -> None:
    """Import each module that has a compiled loop, so that `LOOPS` lists them all."""
    for module, code in sources().items():
        if DECLARES_A_LOOP in code and not module.startswith("psfprep.runtime."):
            import_module(module)


def precompile(ship: bool) -> None:
    if ship:
        os.makedirs(cache.SHIPPED, 0o755, exist_ok=True)
        if platform.machine() == "x86_64":
            choose_portable()
    import_loops()
    start_numba()
    with multiprocessing.get_context("fork").Pool(default_threads()) as pool:
        pool.map(_compile, range(len(LOOPS)), 1)


if __name__ == "__main__":
    precompile("--ship" in sys.argv)
