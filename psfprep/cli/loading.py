"""Planning needs PyBIDS and correcting needs Nipype, and each takes a second to load. So a child process plans."""

import gc
import multiprocessing
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any, TypeVar

from psfprep.errors import PsfprepError

Result = TypeVar("Result")
# Not the workflows yet: their Matplotlib must first be given a folder.
LOADED_AHEAD = ("psfprep.cli.participant", "psfprep.interfaces", "nipype.pipeline.plugins")


def _answer(work: Callable[[], object], receiving: Any, sending: Any) -> None:
    """Says nothing of any other fault: the parent then tries for itself, and reports it."""
    receiving.close()
    with suppress(BaseException):
        try:
            sending.send(work())
        except PsfprepError as error:
            sending.send(error)
    gc.collect()  # a child ends without Python's clean-up, which would leave its temporary files


def while_loading(work: Callable[[], Result]) -> Result:
    """What `work` returns or raises. Loading stops as soon as that is known."""
    if sys.platform != "linux" or LOADED_AHEAD[-1] in sys.modules:
        return work()
    context = multiprocessing.get_context("fork")
    receiving, sending = context.Pipe(duplex=False)
    child = context.Process(target=_answer, args=(work, receiving, sending), daemon=True)
    child.start()
    sending.close()
    for name in LOADED_AHEAD:
        if not receiving.poll():
            import_module(name)
    try:
        answer = receiving.recv()
    except EOFError:
        return work()
    finally:
        receiving.close()
    child.join()
    if isinstance(answer, PsfprepError):
        raise answer
    return answer
