"""Telling that a plan is done already, without loading Nipype: that takes longer than all else in such a call."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from psfprep.dataset.plan import Plan
from psfprep.files.atomic import update_text
from psfprep.files.receipts import vouched_for, write_receipt
from psfprep.files.source import stamp_of
from psfprep.runtime.fingerprint import fingerprint

METHODS = "methods.txt"


def work_folder(work: Path, plan: Plan, output: Path) -> Path:
    """Each dataset and output folder has its own part of a shared work directory."""
    return work / f"psfprep-{hashlib.sha256(ascii((plan.root, output)).encode()).hexdigest()[:12]}"


@dataclass(frozen=True)
class Finished:
    """One receipt for all of a plan's steps. A plan prints every key, option and file's stamp that they hang on."""

    plan: Plan
    folder: Path
    logs: Path

    @cached_property
    def _receipt(self) -> Path:
        """Named before the work, during which a file may change."""
        coil = self.plan.options.gradient_file
        return self.folder / f"finished-{fingerprint(self.plan, coil and stamp_of(Path(coil)))[:32]}.json"

    def holds(self) -> bool:
        """If so, this call's log gets the methods text too."""
        if files := vouched_for(self._receipt):
            update_text(self.logs / METHODS, files[0].read_text())
        return bool(files)

    def note(self, receipts: Sequence[Path]) -> None:
        """`receipts` are those of all its steps."""
        listed = [vouched_for(each) for each in receipts]
        if None not in listed:
            with suppress(OSError):
                written = (path for own in listed for path in own or ())
                write_receipt(self._receipt, [self.logs / METHODS, *receipts, *written])
