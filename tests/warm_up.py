"""Imported by the fork server of `tests.warm`: one small correction loads the compiled code and the late imports."""

import gc
import tempfile
from pathlib import Path

import psfprep.cli.correct
import psfprep.cli.participant
import psfprep.workflows.execution  # noqa: F401
from psfprep.cli.common import tune_process
from psfprep.files.template import load_template
from psfprep.report import pages
from psfprep.runtime.compiled import LOOPS
from psfprep.runtime.precompile import import_loops
from psfprep.simulate.dataset import write_dataset
from psfprep.simulate.study import Study
from tests.helpers import correct_in_process

tune_process()
with tempfile.TemporaryDirectory() as folder:
    write_dataset(Path(folder) / "bids", Study(shape=(16, 20, 6), references=("pepolar", "phasediff"), volumes=1))
    correct_in_process(Path(folder) / "bids", Path(folder) / "out")
load_template()
import_loops()
assert all(loop.machine_code for loop in LOOPS)
for name in ("subject", "run", "mosaics", "plot", "base"):
    pages._environment().get_template(f"{name}.html")
gc.freeze()
