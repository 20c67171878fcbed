"""The `psfprep-tools` command."""

import os
import shutil
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from psfprep.cli.common import guarded, say
from psfprep.cli.terminal import progress_display
from psfprep.cli.tools_parser import build_parser
from psfprep.errors import CannotWrite, PsfprepError, UsageError
from psfprep.files.atomic import writing

RAW_EXTRA = ("pypulseq", "ismrmrd", "twixtools")
PROGRESS_EVERY = 10  # slices or volumes, where there is no terminal for a bar


def _correct(arguments: Namespace) -> int:
    from psfprep.cli.correct import correct

    return correct(arguments)


def _apply(given: dict[str, Any]) -> list[str]:
    from psfprep.api.correcting import apply_fieldmap, apply_operator

    with progress_display("Volumes") as update:
        note = f"volumes of {given['epi'].name}"
        given["progress"] = lambda done, total: update(done, total, "", note if done % 500 == 0 else "")
        if given["fieldmap"]:
            del given["operator"]
            given["interpolation"] = given["interpolation"] or "cubic"
            return apply_fieldmap(**given)
        if any([given.pop(name) is not None for name in ("fieldmap", "direction", "readout_time", "echo_spacing")]):  # noqa: C419
            cause = "a saved operator has its own direction and readout time"
            raise UsageError(cause, "Leave them out, or use --fieldmap.")
        return apply_operator(**given)


def _simulate(given: dict[str, Any]) -> list[str]:
    from psfprep.simulate.dataset import write_dataset
    from psfprep.simulate.study import Study

    root = given.pop("out_dir")
    given.update({name: tuple(value) for name, value in given.items() if isinstance(value, list)})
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
    from psfprep.acquisition.import_psf import import_psf
    from psfprep.acquisition.requests import Import

    paths, warnings = import_psf(Import(**given))
    for path in paths:
        say(f"Wrote {path}")
    return warnings


def _need_raw_extra() -> None:
    if missing := [name for name in RAW_EXTRA if find_spec(name) is None]:
        raise PsfprepError(f"this command needs {', '.join(missing)}", "Install them with: pip install 'psfprep[raw]'")


@contextmanager
def _matplotlib_elsewhere() -> Iterator[None]:
    """pypulseq and twixtools load Matplotlib, which would write to HOME."""
    with tempfile.TemporaryDirectory() as folder:
        chosen = os.environ.setdefault("MPLCONFIGDIR", folder)
        try:
            yield
        finally:
            if chosen == folder:
                del os.environ["MPLCONFIGDIR"]


def _sequence(given: dict[str, Any]) -> list[str]:
    _need_raw_extra()
    from psfprep.acquisition.sequence.like import options_like
    from psfprep.acquisition.sequence.protocol import Protocol

    warnings: list[str] = []
    folder, like, asc, overwrite = (given.pop(name) for name in ("out_dir", "like", "asc", "overwrite"))
    protocol = Protocol(**(options_like(like, given, warnings) if like else given))
    with _matplotlib_elsewhere():
        from psfprep.acquisition.sequence.writing import write_sequences

        written = write_sequences(protocol, folder, asc, overwrite)
    say(*written.summary, *(f"Wrote {path}" for path in written.paths))
    return warnings + written.warnings


@contextmanager
def _progress(title: str) -> Iterator[Callable[[int, int, str], None]]:
    with progress_display(title) as update:
        yield lambda done, total, step: update(done, total, step, step * (done == total or done % PROGRESS_EVERY == 0))


def _play(given: dict[str, Any]) -> list[str]:
    _need_raw_extra()
    with _matplotlib_elsewhere():
        from psfprep.acquisition.rehearsal import rehearse
        from psfprep.acquisition.requests import Rehearsal
        from psfprep.runtime.threads import default_threads

    request = replace(Rehearsal(**given), threads=given["threads"] or default_threads())
    with _progress("Playing") as progress:
        paths = rehearse(request, progress)
    say(*(f"Wrote {path}" for path in paths))
    return []


def _reconstruct(given: dict[str, Any]) -> list[str]:
    _need_raw_extra()
    with _matplotlib_elsewhere():
        from psfprep.acquisition.recon.reconstruct import raw_files, reconstruct
        from psfprep.acquisition.requests import Reconstruction
        from psfprep.runtime.threads import default_threads

    request = replace(Reconstruction(**given), threads=given["threads"] or default_threads())
    for raw in raw_files(request):
        with _progress("Reading") as progress:
            paths, warnings = reconstruct(replace(request, raw=raw), progress)
        say(*(f"Wrote {path}" for path in paths))
        _warn(warnings)
    return []


def _warn(warnings: list[str]) -> None:
    for text in warnings:
        say(f"warning: {text}", error=True)


def main(argv: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    arguments = build_parser(words).parse_args(words)
    if arguments.command == "correct":
        return guarded(lambda: _correct(arguments), arguments.verbose)
    given = vars(arguments)
    command = {
        "apply": _apply,
        "simulate": _simulate,
        "import-psf": _import_psf,
        "sequence": _sequence,
        "play": _play,
        "reconstruct": _reconstruct,
    }[given.pop("command")]
    verbose = given.pop("verbose")

    def run() -> int:
        _warn(command(given))
        return 0

    return guarded(run, verbose)
