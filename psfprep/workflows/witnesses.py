"""The nodes that prepare what runs are checked against. Each serves all the runs that need it."""

from collections.abc import Sequence
from typing import Any

from nipype.interfaces.utility import Merge
from nipype.pipeline.engine import Node

from psfprep.dataset.plan import Run
from psfprep.derivatives.writer import Output
from psfprep.files.source import Source
from psfprep.interfaces import PrepareAnatomy
from psfprep.interfaces.estimate import estimator_of
from psfprep.options import Options
from psfprep.references.base import Reference
from psfprep.workflows import resources
from psfprep.workflows.nodes import into, stage_for, stage_node, workflow_name

Link = tuple[Any, Any, list[tuple[str, str]]]


def _job(witness: Source | Reference) -> str:
    if isinstance(witness, Source):
        return witness.uri if witness.loose else witness.stem
    return f"{witness.name} (second reference)"


def jobs_for(run: Run) -> list[str]:
    witnesses: list[Source | Reference] = [*run.anatomy, *run.second_references]
    return list(map(_job, witnesses))


class Witnesses:
    def __init__(self, options: Options, output: Output, omp_nthreads: int) -> None:
        self.output = output
        self.options = options
        self.omp_nthreads = omp_nthreads
        self.nodes: dict[str, Any] = {}

    def _node(self, witness: Source | Reference) -> Any:
        job = _job(witness)
        if job not in self.nodes:
            if isinstance(witness, Source):
                published = into(self.output) if self.options.gradient_file else {}
                interface = stage_for(PrepareAnatomy, self.options, {"in_file": witness}, **published)
                step, needs = "prepare", resources.prepare(witness, self.options)
            else:
                interface = stage_for(
                    estimator_of(witness), self.options, witness.ports, name=witness.name, as_witness=True
                )
                threads = 1 if witness.fitted else self.omp_nthreads  # the first reference is estimated beside it
                step, needs = "estimate", resources.estimate(witness, threads)
            self.nodes[job] = stage_node(interface, workflow_name(job), job, needs, step)
        return self.nodes[job]

    def links(self, run: Run, target: Any, prefix: str = "") -> list[Link]:
        """Return the connections that bring a run's witnesses to the node or workflow `target`.

        Its port `anatomy` gets the anatomy alone, so that the images do not wait for what only checks them.
        """
        by_port: dict[str, Sequence[Source | Reference]] = {
            "anatomy": run.anatomy,
            "witnesses": [*run.anatomy, *run.second_references],
        }
        links: list[Link] = []
        for port, own in by_port.items():
            if own:
                gather = Node(Merge(len(own)), f"{workflow_name(run.name)}_{port}", run_without_submitting=True)
                links += [(self._node(each), gather, [("witness", f"in{n}")]) for n, each in enumerate(own, 1)]
                links.append((gather, target, [("out", prefix + port)]))
        return links
