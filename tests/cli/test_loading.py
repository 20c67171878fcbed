"""Work that a child process does while the libraries load."""

import os
import tempfile

import pytest

from psfprep.cli import loading
from psfprep.errors import BadData, blame


@pytest.fixture(autouse=True)
def not_loaded_yet(monkeypatch):
    monkeypatch.setattr(loading, "LOADED_AHEAD", ("tabnanny",))
    monkeypatch.delitem(loading.sys.modules, "tabnanny", raising=False)


def test_a_large_result_comes_from_another_process():
    process, values = loading.while_loading(lambda: (os.getpid(), list(range(10**5))))
    assert process != os.getpid() and values[-1] == 10**5 - 1


def test_a_refusal_keeps_its_file_and_its_status():
    def refuse():
        with blame("bold.nii"):
            raise BadData("it is empty", "Convert it again.")

    with pytest.raises(BadData, match=r"^bold\.nii: it is empty\. Convert it again\.$"):
        loading.while_loading(refuse)


@pytest.mark.parametrize("fail", [lambda: 1 / 0, lambda: os._exit(9)])
def test_after_any_other_fault_the_caller_works_for_itself(fail):
    caller = os.getpid()
    assert loading.while_loading(lambda: "done" if os.getpid() == caller else fail()) == "done"


def test_the_child_leaves_no_temporary_folder(tmp_path):
    def work():
        cycle = [tempfile.TemporaryDirectory(dir=tmp_path)]
        cycle.append(cycle)
        return len(os.listdir(tmp_path))

    assert loading.while_loading(work) == 1 and not os.listdir(tmp_path)
