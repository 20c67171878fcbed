"""Compile every loop now: `python -m psfprep.runtime.precompile [--ship]`.

With --ship the code goes into the installed package, for any processor with AVX2. Without, into numba's usual cache.
"""

import multiprocessing
import sys
from importlib import import_module

from psfprep.runtime import shipped
from psfprep.runtime.compiled import LOOPS
from psfprep.runtime.fingerprint import PACKAGE
from psfprep.runtime.threads import default_threads

DECLARES_A_LOOP = "compiled("


def _compile(number: int) -> None:
    LOOPS[number].function()


def precompile(ship: bool) -> None:
    if ship:
        shipped.FOLDER.mkdir(exist_ok=True)
    shipped.is_used()
    for path in sorted(PACKAGE.rglob("*.py")):
        if DECLARES_A_LOOP in path.read_text("utf-8") and path.parent.name != "runtime":
            import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
    with multiprocessing.get_context("fork").Pool(default_threads()) as pool:
        pool.map(_compile, range(len(LOOPS)), 1)


if __name__ == "__main__":
    precompile("--ship" in sys.argv)
