"""Where machine code is kept, and when it is made again."""

import sys

import pytest

from psfprep.runtime import machine_code
from tests.helpers import command

SCRIPT = """
import sys
import numpy as np
from psfprep.runtime import cache
from psfprep.runtime.compiled import compiled, inlined

cache.IN_PACKAGE, FACTOR = sys.argv[1], int(sys.argv[2])

@inlined
def scaled(value):
    return FACTOR * value

@compiled(values="float32[n + 1]")
def first(values) -> float:
    return scaled(values[0])

print(first(np.ones(1, "f4")), "compiled" if "numba" in sys.modules else "loaded")
"""


@pytest.fixture
def run(tmp_path):
    def printed(factor=2, **variables):
        variables = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path / "user")} | variables
        return command(sys.executable, "-c", SCRIPT, tmp_path / "package", factor, env=variables).text.strip()

    return printed


def test_code_is_loaded_without_numba_until_it_is_damaged_or_a_helpers_constant_changes(run, tmp_path):
    assert (run(), run()) == ("2.0 compiled", "2.0 loaded")
    (path,) = tmp_path.glob("package/*")
    path.write_bytes(path.read_bytes()[:-9])
    assert (run(), run(3), run()) == ("2.0 compiled", "3.0 compiled", "2.0 loaded")


def test_unlike_processors_share_a_cache_folder_but_no_file(run, tmp_path):
    shared = {"NUMBA_CACHE_DIR": str(tmp_path / "shared")}
    assert run(**shared) == run(**shared, NUMBA_CPU_NAME="generic") == "2.0 compiled"
    assert run(**shared) == "2.0 loaded" and len(list(tmp_path.glob("shared/*/*"))) == 2


def test_the_users_cache_takes_what_the_package_cannot(run, tmp_path):
    (tmp_path / "package").touch()
    assert (run(), run(), run(XDG_CACHE_HOME="/dev/null")) == ("2.0 compiled", "2.0 loaded", "2.0 compiled")


@pytest.mark.skipif(not machine_code.runs_portable_code(), reason="needs AVX2")
def test_the_images_code_serves_a_processor_with_avx2_and_no_other(run, tmp_path):
    assert run(NUMBA_CPU_NAME=machine_code.PORTABLE.name, NUMBA_CPU_FEATURES="") == "2.0 compiled"
    assert run(NUMBA_CACHE_DIR=str(tmp_path / "elsewhere")) == "2.0 loaded"
    assert run(NUMBA_CPU_NAME="nehalem") == "2.0 compiled"
