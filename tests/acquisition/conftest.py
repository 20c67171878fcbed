import shutil
from functools import cache

import pytest

from psfprep.acquisition.sequence.protocol import Protocol
from psfprep.acquisition.sequence.writing import write_sequences
from tests import spins


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    """For a protocol: the folder of its sequences."""

    @cache
    def write(**choices):
        folder = tmp_path_factory.mktemp("sequences")
        write_sequences(Protocol(**{"matrix": 48, "fov": 224.0, "slices": 1, "volumes": 1} | choices), folder)
        return folder

    return write


@pytest.fixture(scope="session")
def played(written):
    """For a protocol and a scan's name: its .seq file, its signal and its readouts."""

    @cache
    def get(name, oblique=False, coils=4, **choices):
        path = written(**choices) / f"{name}.seq"
        return path, *spins.play(path, spins.OBLIQUE if oblique else spins.Place(), coils)

    return get


@pytest.fixture
def raw(played, tmp_path):
    """Writes a scan of the plain protocol with its .seq file beside it."""

    def write(name, change=lambda signal: signal, **settings):
        sequence, signal, _ = played(name)
        shutil.copy(sequence, tmp_path)
        return spins.write_mrd(tmp_path / f"{name}.h5", change(signal), **settings)

    return write
