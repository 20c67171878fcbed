"""What each Nipype node declares against what it uses, each run in a fresh process: DATASET [METHOD]."""

import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import psfprep
from psfprep.interfaces.base import StageNode
from psfprep.runtime.machine import available_cores
from psfprep.workflows import init_dataset_wf


def _use(node: Any) -> tuple[float, float]:
    """Peak GB, and the cores that were busy on average."""
    wall, cpu = time.perf_counter(), time.process_time()
    node.overwrite = True
    node.run()
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(peak.split()[1]) / 2**20, (time.process_time() - cpu) / (time.perf_counter() - wall)


def main(dataset: str, method: str = "auto") -> None:
    plan = psfprep.plan_dataset(dataset, psfprep.Options(method=method))
    with tempfile.TemporaryDirectory() as folder:
        workflow = init_dataset_wf(plan, Path(folder) / "out", omp_nthreads=available_cores())
        workflow.base_dir = folder
        for node in workflow.run("MultiProc").nodes:
            if isinstance(node, StageNode):
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    memory, cores = pool.submit(_use, node).result()
                print(
                    f"node {node.name:9} declares {node.mem_gb:.2f} GB, {node.n_procs} threads; uses {memory:.2f} GB, "
                    f"{cores:.1f} cores"
                )


if __name__ == "__main__":
    main(*sys.argv[1:])
