"""Where compiled loops are kept, when they are compiled again, and which folders are not trusted."""

import os
import pickle
import shutil
import sys
from pathlib import Path

import pytest

from psfprep.runtime import cache, processor
from tests.helpers import BOLD, command, one

HELPER = """
from psfprep.runtime.compiled import inlined
from psfprep.runtime.lanes import load_four, summed

FACTOR = {factor}

@inlined
def scaled_sum(values):
    return summed(load_four(values, 0) * FACTOR)
"""
PROGRAM = """
import os
import numpy as np
from helper import scaled_sum
from psfprep.runtime import cache
from psfprep.runtime.compiled import compiled

cache.IN_PACKAGE, cache.SHIPPED = os.path.abspath("package"), os.path.abspath("shipped")
if "READ_ONLY" in os.environ:  # Permissions do not stop root, who may be running the tests.
    os.access = lambda *_: False

@compiled(values="float32[4]")
def total(values) -> float:
    return scaled_sum(values)

print(total(np.ones(4, "f4")), "loaded" if total.machine_code.stats.cache_hits else "compiled")
"""


@pytest.fixture
def run(tmp_path):
    """Runs a loop whose helper lies in another file, and returns the result and where its code came from."""

    def printed(factor=2, **variables):
        (tmp_path / "helper.py").write_text(HELPER.format(factor=factor))
        (tmp_path / "program.py").write_text(PROGRAM)
        places = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path / "user"), "TMPDIR": str(tmp_path)}
        return command(sys.executable, "-B", "program.py", env=places | variables, cwd=tmp_path).text.strip()

    return printed


def test_a_loop_is_compiled_again_when_a_helper_in_another_file_changes(run):
    assert (run(), run(3), run()) == ("8.0 compiled", "12.0 compiled", "8.0 loaded")


def test_a_damaged_file_is_replaced(run, tmp_path):
    run()
    (path,) = tmp_path.glob("package/*/*.nbc")
    path.write_bytes(path.read_bytes()[:-9])
    assert (run(), run(), run()) == ("8.0 compiled", "8.0 compiled", "8.0 loaded")


def test_unoptimised_code_is_not_used_by_later_runs(run):
    assert (run(NUMBA_OPT="0"), run()) == ("8.0 compiled", "8.0 compiled")


def test_loops_are_compiled_although_numba_is_told_not_to(run):
    assert (run(NUMBA_DISABLE_JIT="1"), run()) == ("8.0 compiled", "8.0 loaded")


class Planted:
    """Makes a folder when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_code_in_a_folder_that_others_can_write_to_is_not_run(run, tmp_path):
    shared, trace = {"NUMBA_CACHE_DIR": str(tmp_path / "shared")}, tmp_path / "trace"
    run(**shared)
    (index,) = tmp_path.glob("shared/psfprep/*/*.nbi")
    index.write_bytes(pickle.dumps(Planted(trace)))
    (tmp_path / "shared").chmod(0o777)
    assert run(**shared) == "8.0 compiled" and not trace.exists()
    (tmp_path / "shared").chmod(0o755)
    assert run(**shared) == "8.0 compiled" and trace.exists()  # This shows that numba would have read the file.


def test_a_loop_runs_where_nothing_can_be_kept(run, tmp_path):
    (tmp_path / "package").touch()
    assert run(XDG_CACHE_HOME="/dev/null", TMPDIR="/dev/null") == "8.0 compiled"
    assert not list(tmp_path.rglob("*.nb?"))


@pytest.mark.skipif(not processor.runs_portable_code(), reason="needs AVX2")
def test_shipped_code_is_loaded_from_a_read_only_folder_for_a_processor_with_avx2_and_no_other(run, tmp_path):
    (tmp_path / "shipped").mkdir(0o755)
    assert run(NUMBA_CPU_NAME=processor.PORTABLE.name, NUMBA_CPU_FEATURES="") == "8.0 compiled"
    (tmp_path / "shipped").chmod(0o555)
    for path in tmp_path.glob("shipped/*/*"):
        path.chmod(0o444)
    assert run(READ_ONLY="1", NUMBA_CACHE_DIR=str(tmp_path / "elsewhere"), NUMBA_NUM_THREADS="1") == "8.0 loaded"
    assert run(READ_ONLY="1", NUMBA_CPU_NAME="nehalem", NUMBA_CPU_FEATURES="") == "8.0 compiled"


def test_shipped_code_is_not_chosen_on_a_processor_without_avx2(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "SHIPPED", tmp_path)
    monkeypatch.setattr(processor, "host", lambda: processor.Processor("ivybridge", "+avx,-avx2,+f16c"))
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.delitem(sys.modules, "numba", raising=False)
    processor.prefer_shipped_code()
    assert not os.environ


def chosen_folder():
    folder = cache.folder_for("loop")
    return folder and Path(folder)


@pytest.fixture
def places(monkeypatch, tmp_path):
    """The folders for a loop in the package, in the user's cache and among temporary files."""
    monkeypatch.setattr(cache, "SHIPPED", tmp_path / "shipped")
    monkeypatch.setattr(cache, "IN_PACKAGE", tmp_path / "package")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    return [tmp_path / root / "loop" for root in ("package", "user/psfprep", f"psfprep-{os.geteuid()}")]


@pytest.mark.parametrize("mode", [0o775, 0o757, 0o1777])
def test_each_folder_that_others_can_write_to_is_passed_over_for_the_next(places, mode):
    for folder in places:
        assert chosen_folder() == folder
        folder.chmod(mode)
    assert chosen_folder() is None


def test_a_folder_above_that_others_can_write_to_must_be_sticky(places):
    chosen_folder()
    places[0].parent.chmod(0o1777)
    assert chosen_folder() == places[0]
    places[0].parent.chmod(0o777)
    assert chosen_folder() == places[1]


def test_a_link_does_not_hide_an_open_folder(places, tmp_path):
    (tmp_path / "open/inner").mkdir(0o755, parents=True)
    (tmp_path / "open").chmod(0o777)
    places[0].parent.symlink_to(tmp_path / "open/inner")
    assert chosen_folder() == places[1]


def test_a_file_that_others_can_write_to_counts_if_they_can_reach_it(places):
    path = chosen_folder() / "code"
    path.touch()
    path.chmod(0o666)
    assert chosen_folder() == places[0]
    places[0].chmod(0o755)
    assert chosen_folder() == places[1]


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
@pytest.mark.parametrize("name", ["package", "package/loop", "package/loop/code"])
def test_what_another_user_owns_is_passed_over(places, tmp_path, name):
    (chosen_folder() / "code").touch()
    shutil.chown(tmp_path / name, 4321)
    assert chosen_folder() == places[1]


def test_a_generous_umask_does_not_open_the_folders(places):
    before = os.umask(0)
    try:
        assert chosen_folder() == places[0]
    finally:
        os.umask(before)


def test_resampling_with_a_field_map_does_not_import_numba(bids, tmp_path):
    script = "import sys; from psfprep.cli.tools import main; print(main(), 'numba' in sys.modules)"
    series, field = bids / f"{BOLD}.nii.gz", one(bids, "*_desc-true_fieldmap.nii.gz")
    words = "apply", series, "--fieldmap", field, "-o", tmp_path / "out.nii.gz"
    assert command(sys.executable, "-c", script, *words).text.splitlines()[-1] == "0 False"
