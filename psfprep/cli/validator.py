"""The official BIDS validator, run beside the work when it is installed. Its findings are only warnings."""

import json
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

NAME = "bids-validator-deno"
PATIENCE = 120  # seconds to wait once the work is done


def _view(root: Path, subjects: list[str], folder: Path) -> Path:
    """The dataset with only these subjects, as links, so that a job's time does not grow with the others."""
    entries = [path for path in root.iterdir() if path.name[4:] in subjects or not path.name.startswith("sub-")]
    if len(entries) == len(os.listdir(root)):
        return root
    folder.mkdir()
    for entry in entries:
        if entry.is_file():
            (folder / entry.name).symlink_to(entry)
        elif entry.name.startswith("sub-"):
            shutil.copytree(
                entry,
                folder / entry.name,
                copy_function=lambda source, target: Path(target).symlink_to(source),
                ignore_dangling_symlinks=True,
            )
    return folder


def _findings(report: Path, root: Path) -> list[str]:
    try:
        issues = json.loads(report.read_text())["issues"]["issues"]
    except (OSError, ValueError, KeyError):
        return [f"{root}: the BIDS validator did not finish. Run it yourself, or pass --skip-bids-validation."]
    places: dict[str, list[str]] = {}
    for issue in issues:
        if issue.get("severity") == "error":
            code = " ".join(filter(None, [issue.get("code"), issue.get("subCode")]))
            places.setdefault(code, []).append(issue.get("location") or "the top")
    return [
        f"the BIDS validator finds {code} at {found[0]}" + f" and {len(found) - 1} more" * (len(found) > 1)
        for code, found in places.items()
    ]


@contextmanager
def validation(root: Path, subjects: list[str], scratch: Path, skip: bool) -> Iterator[Callable[[], list[str]]]:
    """Yields a function that waits for the findings. `scratch` is an empty folder."""
    program = shutil.which(NAME, path=os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")]))
    if skip or not program:
        yield list
        return
    report = scratch / "validator.json"
    # Deno, which runs the validator, would write to the user's home and ask the network for a newer version.
    private = {"DENO_DIR": str(scratch / "deno"), "DENO_NO_UPDATE_CHECK": "1", "HOME": str(scratch)}
    with report.open("w") as stream:
        command = [program, str(_view(root, subjects, scratch / "view")), "--format", "json"]
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=stream,
            stderr=subprocess.DEVNULL,
            env=os.environ | private,
            start_new_session=True,
        )

    def wait() -> list[str]:
        with suppress(subprocess.TimeoutExpired):
            process.wait(PATIENCE)
        return _findings(report, root)

    try:
        yield wait
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
