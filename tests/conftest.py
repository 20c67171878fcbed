import fcntl
import gc
import hashlib
import os
import shutil

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pytest
from hypothesis import settings

from psfprep.cli.common import tune_process
from psfprep.simulate.dataset import write_dataset
from psfprep.simulate.study import Study
from tests.helpers import CORRECTED, correct_in_process, data

settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    tune_process()
    gc.freeze()  # or each collection, of which a stage asks for one, would search all the tests' modules


@pytest.fixture(scope="session")
def simulations(tmp_path_factory):
    """Each study is simulated once, for all workers. Tests must not change what this returns."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def get(**choices):
        study = Study(**{"shape": (36, 48, 12)} | choices)
        folder = shared / f"study-{hashlib.sha256(repr(study).encode()).hexdigest()[:12]}"
        with folder.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not folder.exists():
                write_dataset(folder.with_suffix(".part"), study)
                folder.with_suffix(".part").rename(folder)
        return folder

    return get


@pytest.fixture
def simulate(simulations, tmp_path):
    """A private copy of a simulated dataset."""
    return lambda name="bids", **choices: shutil.copytree(simulations(**choices), tmp_path / name)


@pytest.fixture
def bids(simulate):
    """One BOLD run and a phasediff map."""
    return simulate()


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture(scope="session")
def clean(simulations, tmp_path_factory):
    """The corrected run of the untouched `bids` dataset."""
    output = tmp_path_factory.mktemp("clean")
    correct_in_process(simulations(), output)
    return data(output / CORRECTED)
