"""Nipype's SLURM plugin, with paths kept as text.

The stock plugin pastes the work directory into a shell command and into Python source, so a space or a quote breaks it.
This one overrides private methods, which tests/workflows/test_private_interfaces.py holds. Run as a program, this
module carries out one job.
"""

import os
import re
import shlex
import socket
import subprocess
import sys
import tempfile
import time
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any

from nipype import config
from nipype.pipeline.plugins.slurm import SLURMPlugin
from nipype.utils.filemanip import loadpkl, savepkl

from psfprep.errors import PsfprepError

# Nipype's own defaults for the plugin's arguments.
DEFAULTS = {"template": "#!/bin/bash", "max_tries": 2, "retry_timeout": 2, "jobid_re": "Submitted batch job ([0-9]+)"}
NODE, OUTCOME = "node.pklz", "outcome.txt"  # in a job's folder
DONE = "done"  # the outcome of a job that succeeded; any other is a traceback


class QuotingSlurm(SLURMPlugin):
    """Each job gets a folder with its script, its node, its log and, when it has ended, its outcome."""

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        settings = DEFAULTS | self.plugin_args
        batch = Path(node.base_dir) / "batch"
        batch.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f"{node.name}-", dir=batch))
        savepkl(str(folder / NODE), {"node": node, "updatehash": updatehash})
        template = settings["template"]
        opening = Path(template).read_bytes() if os.path.isfile(template) else os.fsencode(template)
        job = shlex.join([sys.executable, "-m", __name__, str(folder)])
        (folder / "job.sh").write_bytes(opening.rstrip() + os.fsencode(f"\n{job}\n"))
        # In the name of a log, Slurm expands % and drops backslashes.
        log = os.devnull if "\\" in str(folder) else str(folder).replace("%", "%%") + "/slurm-%j.out"
        chosen = f"{settings.get('sbatch_args') or ''} {node.plugin_args.get('sbatch_args', '')}"
        words = [f"--job-name={node.name}", f"--output={log}", *shlex.split(os.path.expandvars(chosen))]
        number = _sbatch([*words, str(folder / "job.sh")], settings)
        self._pending[number] = node, folder
        return number

    def _get_result(self, taskid: int) -> Any:
        """Return None while the job runs. The stock plugin would take the node's folder for a glob pattern."""
        if self._is_pending(taskid):
            return None
        node, folder = self._pending[taskid]
        deadline = time.monotonic() + float(node.config["execution"]["job_finished_timeout"])
        while True:
            with suppress(FileNotFoundError):  # A shared file system may show the outcome or the result late.
                if (outcome := (folder / OUTCOME).read_text("utf-8")) == DONE:
                    return {"result": node.result, "traceback": None}
                return {"result": None, "traceback": [outcome]}
            if time.monotonic() >= deadline:
                return {"result": None, "traceback": [f"Job {taskid} ended and left no result. See {folder}."]}
            time.sleep(1)


def _sbatch(words: list[str], settings: dict[str, Any]) -> int:
    """Submit a job, and return its number."""
    for _ in range(settings["max_tries"] + 1):
        reply = subprocess.run(["sbatch", *words], capture_output=True, text=True, errors="replace", check=False)
        if reply.returncode == 0 and (number := re.search(settings["jobid_re"], reply.stdout)):
            return int(number[1])
        time.sleep(settings["retry_timeout"])
    cause = (reply.stderr or reply.stdout).strip()
    raise PsfprepError(f"sbatch did not take a job ({cause})", "Check sbatch_args in the plugin file.")


def _run_job(folder: Path) -> None:
    job = loadpkl(str(folder / NODE))
    config.update_config(job["node"].config)
    try:
        job["node"].run(updatehash=job["updatehash"])
        outcome = DONE
    except Exception:
        outcome = f"On {socket.gethostname()}:\n{traceback.format_exc()}"
    (folder / OUTCOME).write_text(outcome, "utf-8", "backslashreplace")


if __name__ == "__main__":
    _run_job(Path(sys.argv[1]))
