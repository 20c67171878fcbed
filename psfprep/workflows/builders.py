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
from psfprep.files.series import sources_of
from psfprep.interfaces import (
    AlignFieldmap,
    AssessRun,
    CombineRuns,
    ConcatenateRuns,
    EstimateMotion,
    PublishRun,
    RegisterAnatomy,
    ResampleRun,
)
from psfprep.interfaces.base import Stage
from psfprep.interfaces.estimate import estimator_of
from psfprep.interfaces.publish import DrawRun, PublishFieldmap
from psfprep.methods.combinations import COMBINERS
from psfprep.options import Options
from psfprep.references.base import Reference
from psfprep.report import methods
from psfprep.runtime.fingerprint import fingerprint
from psfprep.workflows import resources
from psfprep.workflows.nodes import Files, into, ports_node, publishing, stage_for, stage_node, workflow_name
from psfprep.workflows.resources import Needs
from psfprep.workflows.witnesses import Link, Witnesses, jobs_for

Folder = str | PathLike[str]


def _output(output_dir: Folder) -> Output:
    return Output(Names(Path(output_dir).resolve()), command_line())


def _for_single_runs(options: Options) -> Options:
    """Combining leaves the runs as they are, so it belongs neither in their records nor in their cache keys."""
    return replace(options, combine=Options.combine, combine_exponent=Options.combine_exponent, concatenate=False)


def _planned(options: Options) -> dict[str, Any]:
    """For provenance. The stages record the other two themselves."""
    return {name: value for name, value in vars(options).items() if name not in ("gradient_file", "output_spaces")}


def _first_echo(run: Run) -> dict[str, Files]:
    return dict(zip(("in_file", "phase"), run.echoes[0].parts, strict=False))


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
    publish = stage_node(PublishFieldmap(**into(output)), "publish", reference.name, resources.publish(reference))
    outputs = ports_node("outputnode", "distortion", "magnitude", "mask")
    workflow.connect(estimate, "fieldmap", publish, "fieldmap")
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
    workflow = _run_wf(run, options, output, omp_nthreads, omp_nthreads, name)
    workflow.connect(Witnesses(options, output, omp_nthreads).links(run, workflow.get_node("inputnode")))
    return workflow


def _run_wf(run: Run, options: Options, output: Output, omp_nthreads: int, spare: int, name: str | None = None) -> Any:
    """Wire the stages of one run in their order, without the nodes for its witnesses, which a dataset's runs share.

    The stages that work on single volumes may take `spare` threads.
    """
    options = replace(_for_single_runs(options), dynamic=run.dynamic)
    workflow = LiterateWorkflow(name or workflow_name(run.name))
    aligning = [methods.TO_BE_ALIGNED] * (options.coregister != "header") + [methods.TO_BE_REFINED] * options.refine
    correcting = methods.correction_sentences(run.method, options, run.echoes[0].is_complex)
    workflow.__desc__ = " ".join(aligning + correcting) + " "

    def node(stage: type[Stage], step: str, needs: Needs, files: dict[str, Files], **inputs: Any) -> Any:
        return stage_node(stage_for(stage, options, files, **inputs), step, run.name, needs)

    def scans(*ports: str) -> dict[str, Files]:
        """Return the run's files, and its further scans for these ports."""
        own = _first_echo(run) | {"later_echoes": sources_of(run.echoes[1:])}
        return own | {port: series.parts for port in ports if (series := getattr(run, port))}

    def link(source: Any, target: Any, *ports: str, **renamed: str) -> None:
        workflow.connect([(source, target, [*zip(ports, ports, strict=True), *renamed.items()])])

    inputs = ports_node("inputnode", "distortion", "magnitude", "anatomy", "witnesses")
    outputs = ports_node("outputnode", "corrected", "written", "quality", "aligned", "operator", "anatomy", "changes")
    with_others = scans("other_polarity") | {"other_runs": [each.source for each in run.other_runs]}

    align = node(AlignFieldmap, "align", resources.align(run, options), scans("stand_in", "opposite"), name=run.name)
    link(inputs, align, "magnitude", distortion="fieldmap", **({"anatomy": "witnesses"} if options.refine else {}))

    resample = node(
        ResampleRun,
        "resample",
        resources.resample(run, options, omp_nthreads),
        with_others,
        name=run.name,
        reference_name=run.reference.name,
        why=run.why,
        warnings=list(run.warnings),
        parameters=_planned(options) | ({"anatomy": run.anatomy_note} if run.anatomy_note else {}),
        **into(output),
    )
    assess = node(
        AssessRun,
        "assess",
        resources.assess(run, options, spare),
        scans("stand_in", "opposite", "partner"),
        name=run.name,
    )
    publish = node(PublishRun, "publish", resources.FILES_ONLY, {"in_file": run.source}, **publishing(output))
    draw = node(DrawRun, "draw", resources.one_volume(run, spare), _first_echo(run), name=run.name, **into(output))

    if options.by_volume:
        motion = node(EstimateMotion, "motion", resources.track(run, options, omp_nthreads), with_others, name=run.name)
        link(align, motion, "fieldmap")
        link(motion, resample, "motion_file" if run.dynamic == "none" else "changes_file")
        if run.dynamic != "none":
            link(motion, outputs, changes_file="changes")
    if run.anatomy:
        needs = resources.one_volume(run, min(spare, len(run.anatomy)))
        register = node(RegisterAnatomy, "register", needs, scans("stand_in"), name=run.name)
        link(align, register, "fieldmap")
        link(inputs, register, anatomy="witnesses")
        link(register, resample, "registered")
        link(register, assess, "registered")
    for stage in (resample, assess, draw):
        link(align, stage, "fieldmap")
    link(resample, assess, "resampled")
    link(inputs, assess, "witnesses")
    link(resample, publish, "resampled")
    link(assess, publish, "assessed")
    link(publish, draw, "operator", "quality", out_files="corrected")
    link(inputs, draw, anatomy="witnesses")

    link(inputs, outputs, "anatomy")
    link(align, outputs, fieldmap="aligned")
    link(publish, outputs, "written", "quality", "operator", out_files="corrected")
    return workflow


def _combination_node(pairing: Pairing, options: Options, output: Output, omp_nthreads: int) -> Any:
    first, second = pairing.runs
    options = replace(options, method=pairing.method, dynamic=first.dynamic, concatenate=False)
    files: dict[str, Files] = {"in_files": first.sources, "opposite_files": second.sources}
    interface = stage_for(CombineRuns, options, files, parameters=_planned(options), **into(output))
    needs = resources.combine(first, omp_nthreads)
    return stage_node(interface, workflow_name(pairing.name), pairing.name, needs, "combine")


def _combination_drawing(pairing: Pairing, options: Options, output: Output) -> Any:
    run = pairing.runs[0]
    interface = stage_for(DrawRun, options, _first_echo(run), name=pairing.name, combined=True, **into(output))
    return stage_node(interface, f"draw_{workflow_name(pairing.name)}", pairing.name, resources.one_volume(run), "draw")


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
        if having := [run for run in series.runs if result != "changes" or run.dynamic != "none"]:
            gather = Node(Merge(len(having)), f"{port}_{workflow_name(series.name)}", run_without_submitting=True)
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
    workflow.__desc__ = methods.opening()
    first_steps = len(plan.references) + len({job for run in plan.runs for job in jobs_for(run)})
    for_fits, spare = (resources.spare_threads(omp_nthreads, steps) for steps in (first_steps, len(plan.runs)))
    references = {
        each.name: _reference_wf(each, options, output, for_fits if each.fitted else omp_nthreads)
        for each in plan.references
    }
    runs = {
        run.name: _run_wf(run, replace(options, method=run.method), output, omp_nthreads, spare) for run in plan.runs
    }
    links = [
        (references[run.reference.name], runs[run.name], [("outputnode.distortion", "inputnode.distortion")])
        for run in plan.runs
    ]
    witnesses = Witnesses(options, output, omp_nthreads)
    links += [link for run in plan.runs for link in witnesses.links(run, runs[run.name], "inputnode.")]
    results = [(run_wf, "outputnode.corrected") for run_wf in runs.values()]
    for pairing in plan.pairings:
        workflow.__postdesc__ = COMBINERS[options.combine].sentence(options) + " "
        node = _combination_node(pairing, options, output, omp_nthreads)
        for run, which in zip(pairing.runs, ("", "opposite_"), strict=True):
            ports = [("outputnode.aligned", f"{which}fieldmap"), ("outputnode.quality", f"{which}quality")]
            ports.append(("outputnode.operator", f"{which}operator"))
            ports += [("outputnode.changes", f"{which}changes_file")] * (run.dynamic != "none")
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
