"""Compile every loop now: `python -m psfprep.runtime.precompile [--ship]`.

With --ship the code goes into the installed package, for any processor with AVX2. Without, into numba's usual cache.
"""

import multiprocessing
import os
import sys
from importlib import import_module

from psfprep.runtime import shipped
from psfprep.runtime.compiled import LOOPS
from psfprep.runtime.fingerprint import sources
from psfprep.runtime.threads import default_threads

DECLARES_A_LOOP = b"compiled("


def _compile(number: int) -> None:
    LOOPS[number].function()


def precompile(ship: bool) -> None:
    if ship:
        os.makedirs(shipped.FOLDER, exist_ok=True)
    shipped.is_used()
    for module, code in sources().items():
        if DECLARES_A_LOOP in code and not module.startswith("psfprep.runtime."):
            import_module(module)
    with multiprocessing.get_context("fork").Pool(default_threads()) as pool:
        pool.map(_compile, range(len(LOOPS)), 1)


if __name__ == "__main__":
    precompile("--ship" in sys.argv)
