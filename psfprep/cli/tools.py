"""The `psfprep-tools` command."""

import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from psfprep.cli.common import guarded, say
from psfprep.cli.terminal import progress_display
from psfprep.cli.tools_parser import build_parser
from psfprep.errors import CannotWrite, UsageError
from psfprep.files.atomic import writing
from psfprep.simulate.study import Study


def _apply(given: dict[str, Any]) -> list[str]:
    from psfprep.api import apply_fieldmap, apply_operator

    with progress_display("Volumes") as update:
        given["progress"] = lambda done, total: update(
            done, total, "", f"volumes of {given['epi'].name}" * (done % 500 == 0)
        )
        if given["fieldmap"]:
            del given["operator"]
            given["interpolation"] = given["interpolation"] or "cubic"
            return apply_fieldmap(**given)
        if any([given.pop(name) is not None for name in ("fieldmap", "direction", "readout_time", "echo_spacing")]):  # noqa: C419
            raise UsageError(
                "a saved operator has its own direction and readout time", "Leave them out, or use --fieldmap."
            )
        return apply_operator(**given)


def _simulate(given: dict[str, Any]) -> list[str]:
    from psfprep.simulate.dataset import write_dataset

    root = given.pop("out_dir")
    given.update(
        references=tuple(given["references"]),
        shape=tuple(given["shape"]),
        pair_directions=tuple(given["pair_directions"]),
    )
    study = Study(**given)
    with writing(root):
        if root.exists() and any(root.iterdir()):
            raise CannotWrite("this folder is not empty", "Give a new one.", root)
        root.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=root, prefix=".") as staging:
            write_dataset(Path(staging), study)
            for path in Path(staging).iterdir():
                shutil.move(path, root)
    say(f"Wrote {root}; the truth is in {root / 'derivatives' / 'truth'}")
    return []


def _import_psf(given: dict[str, Any]) -> list[str]:
    from psfprep.acquisition.import_psf import Import, import_psf

    given["steps"] = given["steps"] and [step for word in given["steps"] for step in word]
    paths, warnings = import_psf(Import(**given))
    for path in paths:
        say(f"Wrote {path}")
    return warnings


def main(argv: Sequence[str] | None = None) -> int:
    given = vars(build_parser().parse_args(argv))
    command = {"apply": _apply, "simulate": _simulate, "import-psf": _import_psf}[given.pop("command")]
    verbose = given.pop("verbose")

    def run() -> int:
        for text in command(given):
            say(f"warning: {text}", error=True)
        return 0

    return guarded(run, verbose)
