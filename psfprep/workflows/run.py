"""The workflow of one run: its stages in their order, and what each hands to the later ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from niworkflows.engine.workflows import LiterateWorkflow

from psfprep.dataset.plan import Run
from psfprep.derivatives.writer import Output
from psfprep.files.series import sources_of
from psfprep.interfaces import (
    AlignFieldmap,
    AssessRun,
    EstimateMotion,
    PublishRun,
    RegisterAnatomy,
    ResampleRun,
)
from psfprep.interfaces.base import Stage
from psfprep.interfaces.publish import DrawRun
from psfprep.options import Options
from psfprep.report import methods
from psfprep.workflows import resources
from psfprep.workflows.nodes import Files, into, ports_node, publishing, stage_for, stage_node, workflow_name
from psfprep.workflows.resources import Needs


def recorded_options(options: Options) -> dict[str, Any]:
    """Return the options for provenance. The stages record two themselves, and `strict` changes only names."""
    return {key: each for key, each in vars(options).items() if key not in ("gradient_file", "output_spaces", "strict")}


def first_echo(run: Run) -> dict[str, Files]:
    return dict(zip(("in_file", "phase"), run.echoes[0].parts, strict=False))


def _stage_nodes(run: Run, options: Options, output: Output, omp_nthreads: int, spare: int) -> list[Any]:
    """Return a node for each stage that the run needs. Those that work on single volumes may take `spare` threads."""

    def node(stage: type[Stage], step: str, needs: Needs, *ports: str, **inputs: Any) -> Any:
        """It gets the run's files, and the run's further scans for these `ports`."""
        files = first_echo(run) | {"later_echoes": sources_of(run.echoes[1:])} | _further_scans(run, ports)
        return stage_node(stage_for(stage, options, files, name=run.name, **inputs), step, run.name, needs)

    others = "other_polarity", "other_runs"
    planned = {
        "reference_name": run.reference.name,
        "why": run.why,
        "warnings": list(run.warnings),
        "left_out": {str(step): reason for step, reason in run.by_volume.left_out.items()},
        "parameters": recorded_options(options) | ({"anatomy": run.anatomy_note} if run.anatomy_note else {}),
    }
    nodes = [node(AlignFieldmap, "align", resources.align(run, options), "stand_in", "opposite")]
    if options.by_volume:
        needs = resources.track(run, options, omp_nthreads)
        nodes.append(node(EstimateMotion, "motion", needs, *others, optional=list(run.by_volume.optional)))
    if run.anatomy:
        nodes.append(node(RegisterAnatomy, "register", resources.register(run, spare), "stand_in"))
    publish = stage_for(PublishRun, options, {"in_file": run.source}, **publishing(output))
    return [
        *nodes,
        node(
            ResampleRun, "resample", resources.resample(run, options, omp_nthreads), *others, **planned, **into(output)
        ),
        node(AssessRun, "assess", resources.assess(run, options, spare), "stand_in", "opposite", "partner"),
        stage_node(publish, "publish", run.name, resources.FILES_ONLY),
        node(DrawRun, "draw", resources.one_volume(run, spare), **into(output)),
    ]


def _further_scans(run: Run, ports: Sequence[str]) -> dict[str, Files]:
    scans: dict[str, Files] = {"other_runs": [each.source for each in run.other_runs]}
    scans |= {port: series.parts for port in ports if port not in scans and (series := getattr(run, port))}
    return {port: files for port, files in scans.items() if port in ports}


def _wiring(options: Options) -> list[tuple[str, str, str, str]]:
    """Return each connection of a run's workflow, as a node and its output, and a later node and its input."""
    return [
        ("inputnode", "distortion", "align", "fieldmap"),
        ("inputnode", "magnitude", "align", "magnitude"),
        *[("inputnode", "anatomy", "align", "witnesses")] * options.refine,
        ("align", "fieldmap", "motion", "fieldmap"),
        ("align", "fieldmap", "register", "fieldmap"),
        ("inputnode", "anatomy", "register", "witnesses"),
        ("align", "fieldmap", "resample", "fieldmap"),
        *(("motion", port, "resample", port) for port in ("motion_file", "changes_file")),
        ("register", "registered", "resample", "registered"),
        ("align", "fieldmap", "assess", "fieldmap"),
        ("register", "registered", "assess", "registered"),
        ("resample", "resampled", "assess", "resampled"),
        ("inputnode", "witnesses", "assess", "witnesses"),
        ("resample", "resampled", "publish", "resampled"),
        ("assess", "assessed", "publish", "assessed"),
        ("align", "fieldmap", "draw", "fieldmap"),
        ("publish", "out_files", "draw", "corrected"),
        ("publish", "operator", "draw", "operator"),
        ("publish", "quality", "draw", "quality"),
        ("inputnode", "anatomy", "draw", "witnesses"),
        ("inputnode", "anatomy", "outputnode", "anatomy"),
        ("align", "fieldmap", "outputnode", "aligned"),
        ("motion", "changes_file", "outputnode", "changes"),
        ("publish", "out_files", "outputnode", "corrected"),
        *(("publish", port, "outputnode", port) for port in ("written", "quality", "operator")),
    ]


def run_wf(run: Run, options: Options, output: Output, omp_nthreads: int, spare: int, name: str | None = None) -> Any:
    """Return the workflow of one run, without the nodes for its witnesses, which a dataset's runs share."""
    # Combining leaves the runs as they are, so it belongs neither in their records nor in their cache keys.
    options = replace(options, combine=Options.combine, combine_exponent=Options.combine_exponent, concatenate=False)
    options = replace(options, motion=run.motion, dynamic=run.dynamic)
    workflow = LiterateWorkflow(name or workflow_name(run.name))
    aligning = [methods.TO_BE_ALIGNED] * (options.coregister != "header") + [methods.TO_BE_REFINED] * options.refine
    has_field = run.reference.origin.has_field
    correcting = methods.correction_sentences(run.method, options, run.echoes[0].is_complex, has_field)
    workflow.__desc__ = " ".join(aligning * has_field + correcting) + " "

    inputs = ports_node("inputnode", "distortion", "magnitude", "anatomy", "witnesses")
    outputs = ports_node("outputnode", "corrected", "written", "quality", "aligned", "operator", "anatomy", "changes")
    nodes = {each.name: each for each in (inputs, *_stage_nodes(run, options, output, omp_nthreads, spare), outputs)}
    for source, result, target, port in _wiring(options):
        if source in nodes and target in nodes:
            workflow.connect(nodes[source], result, nodes[target], port)
    return workflow
