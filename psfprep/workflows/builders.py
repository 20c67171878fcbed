"""The reference, run and dataset workflows."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from nipype.interfaces.utility import Merge
from nipype.pipeline.engine import Node
from niworkflows.engine.workflows import LiterateWorkflow

from psfprep.dataset.plan import Concatenation, Pairing, Plan, Run
from psfprep.derivatives.names import Names
from psfprep.derivatives.ownership import check_owner
from psfprep.derivatives.provenance import command_line, start_dataset
from psfprep.derivatives.writer import Output
from psfprep.interfaces import (
    CombineRuns,
    ConcatenateRuns,
)
from psfprep.interfaces.estimate import estimator_of
from psfprep.interfaces.publish import DrawRun, PublishFieldmap
from psfprep.methods.combinations import COMBINERS
from psfprep.options import Options
from psfprep.references.base import Reference
from psfprep.report import methods
from psfprep.runtime.fingerprint import fingerprint
from psfprep.workflows import resources
from psfprep.workflows.nodes import Files, into, ports_node, stage_for, stage_node, workflow_name
from psfprep.workflows.run import first_echo, recorded_options, run_wf
from psfprep.workflows.witnesses import Link, Witnesses, jobs_for

Folder = str | PathLike[str]


def _output(output_dir: Folder) -> Output:
    return Output(Names(Path(output_dir).resolve()), command_line())


def init_reference_wf(
    reference: Reference, options: Options, output_dir: Folder, *, omp_nthreads: int = 1, name: str | None = None
) -> Any:
    """A workflow that estimates one reference's field, and writes its derivatives.

    Parameters
    ----------
    reference
        One of a plan's `references`.
    options : Options
        The plan's.
    output_dir : path
        The derivative dataset.
    omp_nthreads : int
        The most threads for one step.
    name : str, optional
        By default from the reference's.

    Returns
    -------
    LiterateWorkflow
        With `outputnode.distortion`, the field map in Hz for `init_run_wf`, and its `magnitude` and `mask`.

    Examples
    --------
    >>> graph = init_reference_wf(plan.references[0], plan.options, "out").run()
    """
    return _reference_wf(reference, options, _output(output_dir), omp_nthreads, name)


def _reference_wf(
    reference: Reference, options: Options, output: Output, omp_nthreads: int, name: str | None = None
) -> Any:
    workflow = LiterateWorkflow(name or workflow_name(reference.name))
    workflow.__desc__ = " ".join(reference.sentences(reference.planned(options))) + " "
    estimator = stage_for(estimator_of(reference), options, {**reference.ports}, name=reference.name)
    estimate = stage_node(estimator, "estimate", reference.name, resources.estimate(reference, omp_nthreads))
    if reference.origin.has_field:
        publish = stage_node(PublishFieldmap(**into(output)), "publish", reference.name, resources.publish(reference))
        workflow.connect(estimate, "fieldmap", publish, "fieldmap")
    outputs = ports_node("outputnode", "distortion", "magnitude", "mask")
    ports = [("fieldmap", "distortion"), ("magnitude", "magnitude"), ("mask", "mask")]
    workflow.connect([(estimate, outputs, ports)])
    return workflow


def init_run_wf(
    run: Run, options: Options, output_dir: Folder, *, omp_nthreads: int = 1, name: str | None = None
) -> Any:
    """A workflow that corrects one run, and writes its derivatives.

    Parameters
    ----------
    run
        One of a plan's `runs`.
    options, output_dir, omp_nthreads, name
        As for `init_reference_wf`.

    Returns
    -------
    LiterateWorkflow
        `inputnode.distortion` takes the output of `init_reference_wf`, or any field map in Hz. Such a map is aligned
        and checked only if `inputnode.magnitude` has its image. `outputnode.corrected` lists the corrected images,
        `.written` all the run's files, `.quality` is its quality file, and `.aligned` the field on its grid.
        The run is checked against the anatomy and the second references that the plan found for it.

    Examples
    --------
    >>> workflow = init_run_wf(plan.runs[0], plan.options, "out")
    >>> workflow.inputs.inputnode.distortion = os.path.abspath("fieldmap.nii.gz")
    >>> graph = workflow.run()
    """
    output = _output(output_dir)
    workflow = run_wf(run, options, output, omp_nthreads, omp_nthreads, name)
    workflow.connect(Witnesses(options, output, omp_nthreads).links(run, workflow.get_node("inputnode")))
    return workflow


def _has_predictions(run: Run, options: Options) -> bool:
    """Return whether the run's correction needs more than its operator holds."""
    return bool(options.for_prediction) and run.dynamic == "eddy"


def _combination_node(pairing: Pairing, options: Options, output: Output, omp_nthreads: int) -> Any:
    first, second = pairing.runs
    options = replace(options, method=pairing.method, motion=first.motion, dynamic=first.dynamic, concatenate=False)
    files: dict[str, Files] = {"in_files": first.sources, "opposite_files": second.sources}
    interface = stage_for(CombineRuns, options, files, parameters=recorded_options(options), **into(output))
    needs = resources.combine(first, omp_nthreads)
    return stage_node(interface, workflow_name(pairing.name), pairing.name, needs, "combine")


def _combination_drawing(pairing: Pairing, options: Options, output: Output) -> Any:
    run = pairing.runs[0]
    interface = stage_for(DrawRun, options, first_echo(run), name=pairing.name, combined=True, **into(output))
    return stage_node(interface, f"{workflow_name(pairing.name)}_draw", pairing.name, resources.one_volume(run), "draw")


def _concatenation_node(
    series: Concatenation, runs: dict[str, Any], options: Options, output: Output, omp_nthreads: int
) -> tuple[Any, list[Link]]:
    """With its links from the workflows of the `runs`."""
    files: dict[str, Files] = {"in_files": [source for run in series.runs for source in run.sources]}
    interface = stage_for(ConcatenateRuns, options, files, rejoin=series.is_rejoining, **into(output))
    needs = max(resources.resample(run, replace(options, motion="realign"), omp_nthreads) for run in series.runs)
    node = stage_node(interface, workflow_name(series.name), series.name, needs, "concatenate")
    ports = {"aligned": "fieldmaps", "quality": "qualities", "operator": "operators", "changes": "changes_files"}
    links: list[Link] = []
    for result, port in ports.items():
        if having := [run for run in series.runs if result != "changes" or _has_predictions(run, options)]:
            gather = Node(Merge(len(having)), f"{workflow_name(series.name)}_{port}", run_without_submitting=True)
            links += [(runs[run.name], gather, [(f"outputnode.{result}", f"in{n}")]) for n, run in enumerate(having, 1)]
            links.append((gather, node, [("out", port)]))
    return node, links


def init_dataset_wf(plan: Plan, output_dir: Folder, *, omp_nthreads: int = 1, name: str = "psfprep_wf") -> Any:
    """A workflow of all a plan's references, runs and combinations. Building it starts the derivative dataset.

    Parameters
    ----------
    plan
        From `psfprep.plan_dataset`.
    output_dir, omp_nthreads, name
        As for `init_reference_wf`.

    Returns
    -------
    LiterateWorkflow
        With `outputnode.corrected`, every corrected image.

    Examples
    --------
    >>> graph = init_dataset_wf(psfprep.plan_dataset("bids"), "out").run()
    """
    output = _output(output_dir)
    check_owner(output.names.root, plan.root)
    start_dataset(output, plan.root)
    return plan_wf(plan, output, omp_nthreads, name)


def plan_wf(plan: Plan, output: Output, omp_nthreads: int, name: str = "psfprep_wf") -> Any:
    """Return the graph that the app and `correct` run. Building it writes nothing."""
    options = plan.options
    workflow = LiterateWorkflow(name)
    workflow.__desc__ = methods.opening(options.reference != "none")
    first_steps = len(plan.references) + len({job for run in plan.runs for job in jobs_for(run)})
    for_fits, spare = (resources.spare_threads(omp_nthreads, steps) for steps in (first_steps, len(plan.runs)))
    references = {
        each.name: _reference_wf(each, options, output, for_fits if each.fitted else omp_nthreads)
        for each in plan.references
    }
    runs = {
        run.name: run_wf(run, replace(options, method=run.method), output, omp_nthreads, spare) for run in plan.runs
    }
    links = [
        (references[run.reference.name], runs[run.name], [("outputnode.distortion", "inputnode.distortion")])
        for run in plan.runs
    ]
    witnesses = Witnesses(options, output, omp_nthreads)
    links += [link for run in plan.runs for link in witnesses.links(run, runs[run.name], "inputnode.")]
    results = [(each, "outputnode.corrected") for each in runs.values()]
    for pairing in plan.pairings:
        workflow.__postdesc__ = COMBINERS[options.combine].sentence(options) + " "
        node = _combination_node(pairing, options, output, omp_nthreads)
        for run, which in zip(pairing.runs, ("", "opposite_"), strict=True):
            ports = [("outputnode.aligned", f"{which}fieldmap"), ("outputnode.quality", f"{which}quality")]
            ports.append(("outputnode.operator", f"{which}operator"))
            ports += [("outputnode.changes", f"{which}changes_file")] * _has_predictions(run, options)
            links.append((runs[run.name], node, ports))
        first = pairing.runs[0]
        draw = _combination_drawing(pairing, options, output)
        links.append((node, draw, [("out_files", "corrected")]))
        ports = [(f"outputnode.{port}", port) for port in ("quality", "operator")] + [
            ("outputnode.anatomy", "witnesses")
        ]
        links.append((runs[first.name], draw, [("outputnode.aligned", "fieldmap"), *ports]))
        results.append((node, "out_files"))
    for series in plan.concatenations:
        node, own_links = _concatenation_node(series, runs, options, output, omp_nthreads)
        links += own_links
        results.append((node, "out_files"))
    # Named after its runs: jobs for different subjects share the work directory, and must not share a node's folder.
    gather = Node(Merge(max(len(results), 1)), f"gather_{fingerprint(*runs)[:12]}", run_without_submitting=True)
    links += [(source, gather, [(port, f"in{number}")]) for number, (source, port) in enumerate(results, 1)]
    workflow.connect([*links, (gather, ports_node("outputnode", "corrected"), [("out", "corrected")])])
    return workflow
