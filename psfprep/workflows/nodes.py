"""From a plan's files and options to Nipype's nodes."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node

from psfprep.dataset.sidecars import patterns_for
from psfprep.derivatives.provenance import command_line
from psfprep.files.source import Source
from psfprep.interfaces.base import Stage, StageNode
from psfprep.options import Options
from psfprep.workflows.resources import Needs

Folder = str | PathLike[str]
Files = Source | Sequence[Source]


def workflow_name(name: str) -> str:
    """Nipype allows only word characters; a digest keeps altered names apart."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", name)
    return (plain if plain == name else f"{plain}_{hashlib.sha256(ascii(name).encode()).hexdigest()[:6]}") + "_wf"


def stage_for(stage: type[Stage], options: Options, files: Mapping[str, Files], **inputs: Any) -> Stage:
    """With the dataset's `files` as inputs. It takes only its own options, so changing another does not redo it."""
    interface = stage(**inputs)
    interface.inputs.take_options(options)
    sources: list[Source] = []
    for port, given in files.items():
        if isinstance(given, Source):
            setattr(interface.inputs, port, str(given.path))
            sources.append(given)
        elif given:
            setattr(interface.inputs, port, [str(source.path) for source in given])
            sources += given
    if sources:
        interface.inputs.trait_set(bids_dir=str(sources[0].root), metadata=patterns_for(sources))
    return interface


def stage_node(interface: Stage, name: str, job: str, needs: Needs, step: str | None = None) -> Any:
    interface.inputs.num_threads = needs.threads
    return StageNode(interface, name, job, step, mem_gb=needs.gigabytes, n_procs=needs.threads)


def into(output_dir: Folder) -> dict[str, Any]:
    return {"output_dir": str(Path(output_dir).resolve()), "command": command_line()}


def ports_node(name: str, *fields: str) -> Any:
    return Node(IdentityInterface(list(fields), mandatory_inputs=False), name)
