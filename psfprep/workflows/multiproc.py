"""Nipype's MultiProc plugin, made to survive the death of a worker or of its parent.

It overrides private methods, which tests/workflows/test_private_interfaces.py holds.
"""

import gc
import logging
import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

from nipype.pipeline.plugins.multiproc import MultiProcPlugin

HEARTBEAT = 0.25  # seconds
START_METHOD = "fork" if sys.platform == "linux" else "spawn"  # forked workers start with the libraries loaded


def _leave_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _start_worker(log: Path | None) -> None:
    """Prepare a worker. `log` is for one that is spawned, which inherits no logging and would print Nipype's lines."""
    if log:
        logging.captureWarnings(True)
        for name in ("nipype", "psfprep", "py.warnings"):
            logging.getLogger(name).handlers = [logging.FileHandler(log, encoding="utf-8", errors="backslashreplace")]
            logging.getLogger(name).propagate = False
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=_leave_with_parent, daemon=True).start()


class SturdyMultiProc(MultiProcPlugin):
    """The stock plugin waits for ever when the system kills a worker, and leaves workers behind when it is killed."""

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args={"raise_insufficient": False} | plugin_args)
        self._renew_pool()
        gc.freeze()  # the plugin collects garbage at every poll, which would keep a core busy

    def _renew_pool(self) -> None:
        self.pool.shutdown(wait=False)
        context = multiprocessing.get_context(START_METHOD)
        log = None if START_METHOD == "fork" else self.plugin_args.get("log")
        self.pool: ProcessPoolExecutor = ProcessPoolExecutor(self.processors, context, _start_worker, (log,))

    def run(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            return super().run(*arguments, **keywords)
        finally:  # the stock plugin leaves its workers waiting when it fails itself, as on a full disk
            self.pool.shutdown(cancel_futures=True)

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        """Start the jobs that are ready, or else sleep until one ends. Polling would take a sixth of a core."""
        started = self.proc_done.sum()
        super()._send_procs_to_workers(updatehash=updatehash, graph=graph)
        if self.proc_done.sum() == started:
            wait(self._task_obj.values(), HEARTBEAT, FIRST_COMPLETED)

    def _submit_job(self, node: Any, updatehash: bool = False) -> Any:
        try:
            return super()._submit_job(node, updatehash)
        except BrokenProcessPool:
            self._renew_pool()
            return super()._submit_job(node, updatehash)

    def _async_callback(self, args: Future[Any]) -> None:
        """Results are fetched in `_get_result` instead."""

    def _get_result(self, taskid: int) -> Any:
        future = self._task_obj[taskid]
        self.plugin_args.get("heartbeat", lambda: None)()
        if not future.done():
            return None
        error = future.exception()
        return {"result": None, "traceback": [repr(error)], "taskid": taskid} if error else future.result()
