"""Runs a command in a process of its own, forked from one that has the libraries loaded.

Loading them takes longer than correcting a small dataset. Tests of the process itself start the real program.
"""

import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["psfprep.cli.participant", "psfprep.workflows.execution", "tests.warm_up"])


def _main(words, log):
    from psfprep.cli import app, tools

    descriptor = os.open(log, os.O_WRONLY | os.O_APPEND)
    for stream in (1, 2):
        os.dup2(descriptor, stream)
    sys.argv = words
    sys.exit((tools if words[0].endswith("-tools") else app).main())


def run(words):
    """The exit status, and what was printed."""
    with tempfile.NamedTemporaryFile() as log:
        process = CONTEXT.Process(target=_main, args=(words, log.name))
        process.start()
        process.join(400)
        process.kill()
        return process.exitcode, Path(log.name).read_text()
