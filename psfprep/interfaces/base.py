"""What the interfaces share: where they write, when they count as done, and how they fail."""

import json
import time
from collections.abc import Iterable, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from nipype.interfaces.base import SimpleInterface
from nipype.pipeline.engine import Node
from threadpoolctl import threadpool_limits

from psfprep.errors import PsfprepError, blame
from psfprep.files.atomic import Pending, writing
from psfprep.files.receipts import holds, write_receipt
from psfprep.runtime.machine import give_back_memory
from psfprep.runtime.progress import told_to

# By default Nipype deletes every file of a node that is not wired onwards, sidecars too. It spares this folder.
KEPT = "_nipype"
NODE_MARK = "_node.pklz"  # which Nipype puts into a node's folder before it runs
RECEIPT, FAILURE, PROGRESS = "receipt.json", "failure.json", "progress.txt"
PROGRESS_EVERY = 0.5  # seconds


class Stage(SimpleInterface):
    """A subclass's `compute` reads its inputs, calls one stage, and sets its outputs."""

    def compute(self, folder: Path) -> Iterable[Path | Pending]:
        """Returns all the files written."""
        raise NotImplementedError

    def set_outputs(self, **outputs: Path | Sequence[Path] | None) -> None:
        for name, value in outputs.items():
            if value is not None:
                self._results[name] = str(value) if isinstance(value, Path) else [str(path) for path in value]

    def _run_interface(self, runtime: Any) -> Any:
        in_node = (Path(runtime.cwd) / NODE_MARK).exists()
        folder = Path(runtime.cwd) / KEPT if in_node else Path(runtime.cwd)
        told = told_to(_ProgressFile(folder / PROGRESS)) if in_node else nullcontext()
        try:
            # The stages do their own threading.
            with blame(self.inputs.first_image), threadpool_limits(1), writing(folder), told:
                folder.mkdir(exist_ok=True)
                written = self.compute(folder)
                if in_node:
                    write_receipt(folder / RECEIPT, written)
                    give_back_memory()  # an idle worker would keep this step's beside the next one's
        except PsfprepError as error:
            if in_node:
                _note_failure(folder, error)
            raise
        return runtime


class _ProgressFile:
    """A node may run on another machine, so it tells how far it is through its folder."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.written = time.monotonic()

    def __call__(self, what: str, done: int, total: int) -> None:
        if time.monotonic() - self.written > PROGRESS_EVERY:
            self.written = time.monotonic()
            with suppress(OSError):
                self.path.write_text(f"{what} {done + 1} of {total}")


def _note_failure(folder: Path, error: PsfprepError) -> None:
    """Nipype hands the parent process only a traceback's text."""
    with suppress(OSError):
        (folder / FAILURE).write_text(json.dumps([str(error), error.status]))


class StageNode(Node):
    """Counts as done only while the files that it wrote, in the derivatives too, are still as it left them."""

    def __init__(self, interface: Stage, name: str, job: str, step: str | None = None, **settings: Any) -> None:
        """`job` names the reference, run or combination that it works on, and `step` what it does."""
        super().__init__(interface, name, **settings)
        self.job = job
        self.step = step or name

    @property
    def receipt(self) -> Path:
        return Path(self.output_dir()) / KEPT / RECEIPT

    def failure(self) -> tuple[str, int] | None:
        """The message and exit status, if the stage refused its input."""
        with suppress(OSError, ValueError):
            message, status = json.loads((Path(self.output_dir()) / KEPT / FAILURE).read_text())
            return message, status
        return None

    def progress(self) -> str:
        """How far a long step has come, in words."""
        with suppress(OSError):
            return (Path(self.output_dir()) / KEPT / PROGRESS).read_text(errors="replace")
        return ""

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        folder = Path(self.output_dir())
        with suppress(OSError, ValueError):
            if holds(self.receipt) and all(super().is_cached(rm_outdated)):
                return True, True
        # A cluster job that dies before it starts must not leave an old result to be taken for its own.
        for path in (folder / KEPT / RECEIPT, folder / KEPT / FAILURE, folder / f"result_{self.name}.pklz"):
            path.unlink(missing_ok=True)
        return False, False
