"""Compile every loop now: `python -m psfprep.runtime.precompile [--ship]`.

With --ship the code goes into the installed package, for any processor with AVX2. Without, it is for this machine's.
"""

import multiprocessing
import os
import platform
import sys
from importlib import import_module

from psfprep.runtime.compiled import LOOPS
from psfprep.runtime.fingerprint import sources
from psfprep.runtime.machine_code import PORTABLE
from psfprep.runtime.threads import default_threads

DECLARES_A_LOOP = b"compiled("


def _compile(number: int) -> None:
    LOOPS[number].code()


def precompile(ship: bool) -> None:
    if ship and platform.machine() == "x86_64":
        os.environ.pop("NUMBA_CACHE_DIR", None)
        os.environ.update(NUMBA_CPU_NAME=PORTABLE.name, NUMBA_CPU_FEATURES=PORTABLE.features)
    for module, code in sources().items():
        if DECLARES_A_LOOP in code and not module.startswith("psfprep.runtime."):
            import_module(module)
    with multiprocessing.get_context("fork").Pool(default_threads()) as pool:
        pool.map(_compile, range(len(LOOPS)), 1)


if __name__ == "__main__":
    precompile("--ship" in sys.argv)
