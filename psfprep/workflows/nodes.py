"""From a plan's files and options to Nipype's nodes."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node

from psfprep.dataset.sidecars import patterns_for
from psfprep.derivatives.writer import Output
from psfprep.files.source import Source
from psfprep.interfaces.base import Stage, StageNode
from psfprep.model.records import to_json
from psfprep.options import Options
from psfprep.workflows.resources import Needs

Files = Source | Sequence[Source]


def workflow_name(name: str) -> str:
    """Nipype allows only word characters; a digest keeps altered names apart."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", name)
    return (plain if plain == name else f"{plain}_{hashlib.sha256(ascii(name).encode()).hexdigest()[:6]}") + "_wf"


def stage_for(stage: type[Stage], options: Options, files: Mapping[str, Files], **inputs: Any) -> Stage:
    """With the dataset's `files` as inputs. It takes only its own options, so changing another does not redo it."""
    interface = stage(**inputs)
    interface.inputs.take_options(options)
    by_port = {port: [given] if isinstance(given, Source) else given for port, given in files.items() if given}
    for port, own in by_port.items():
        paths = [str(source.path) for source in own]
        setattr(interface.inputs, port, paths[0] if isinstance(files[port], Source) else paths)
    sources = [source for own in by_port.values() for source in own]
    if sources and sources[0].loose:
        interface.inputs.loose = {port: [to_json(source.loose) for source in own] for port, own in by_port.items()}
    elif sources:
        interface.inputs.trait_set(bids_dir=str(sources[0].root), metadata=patterns_for(sources))
    return interface


def stage_node(interface: Stage, name: str, job: str, needs: Needs, step: str | None = None) -> Any:
    interface.inputs.num_threads = needs.threads
    return StageNode(interface, name, job, step, mem_gb=needs.gigabytes, n_procs=needs.threads)


def publishing(output: Output) -> dict[str, Any]:
    return {"command": output.command, "overwrite": output.overwrite}


def into(output: Output) -> dict[str, Any]:
    """Return the inputs with which an interface writes to the `output`."""
    return {"output_dir": str(output.names.root), "flat": output.names.flat} | publishing(output)


def ports_node(name: str, *fields: str) -> Any:
    return Node(IdentityInterface(list(fields), mandatory_inputs=False), name)
