"""The machine code that comes with the image."""

import sys

import pytest

from psfprep.runtime import shipped
from tests.helpers import command

SCRIPT = """
import os, sys
import numpy as np
from psfprep.runtime import shipped
from psfprep.numerics import sampling
shipped.FOLDER = sys.argv[1]
if "read-only" in sys.argv:
    os.access = lambda *_: False
if "old" in sys.argv:
    shipped.host_features = lambda: {"avx": True}
value = sampling.sample(np.arange(8, dtype="f4").reshape(2, 2, 2), np.full((3, 1), 0.5))
print(value[0], shipped.is_used(), sum(sampling._TRILINEAR["float32"].function().stats.cache_hits.values()))
"""


@pytest.mark.skipif(not all(map(shipped.host_features().get, shipped.FEATURES)), reason="needs AVX2")
def test_it_is_loaded_where_nothing_can_be_written_and_passed_over_on_an_older_processor(tmp_path):
    def printed(*words):
        return command(sys.executable, "-c", SCRIPT, tmp_path, *words).text.split()

    assert printed() == ["3.5", "True", "0"]
    assert printed("read-only") == ["3.5", "True", "1"]
    assert printed("old")[:2] == ["3.5", "False"]
