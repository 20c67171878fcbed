"""The processor that machine code is made for."""

import functools
import os
import sys
from typing import NamedTuple

from llvmlite import binding

from psfprep.runtime import cache


class Processor(NamedTuple):
    """A model and its features, as LLVM names them."""

    name: str
    features: str


PORTABLE = Processor("x86-64-v3", "")  # The container image's loops are compiled for any processor with AVX2.
PORTABLE_FEATURES = {"+avx", "+avx2", "+bmi", "+bmi2", "+f16c", "+fma", "+lzcnt", "+movbe"}


@functools.cache
def host() -> Processor:
    """Return this machine's processor, or a generic one if LLVM cannot tell."""
    try:
        return Processor(binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten())
    except RuntimeError:
        return Processor("generic", "")


def runs_portable_code() -> bool:
    return PORTABLE_FEATURES.issubset(host().features.split(","))


def choose_portable() -> None:
    """Have numba compile for the portable processor. Numba reads this choice once, when it is imported."""
    os.environ.update(NUMBA_CPU_NAME=PORTABLE.name, NUMBA_CPU_FEATURES=PORTABLE.features)


def prefer_shipped_code() -> None:
    """Let numba use the loops that came with the package, if this machine runs them and no processor is chosen yet."""
    is_chosen = "numba" in sys.modules or "NUMBA_CPU_NAME" in os.environ
    if not is_chosen and os.path.isdir(cache.SHIPPED) and runs_portable_code():
        choose_portable()
