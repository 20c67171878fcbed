"""The interface that does all that follows the alignment of a field, for a graph that needs no single steps."""

import tempfile
from pathlib import Path

from psfprep.files.atomic import discarded_on_failure
from psfprep.interfaces.run_specs import CheckInputs, Correction, ResamplingInputs, RunOutputs
from psfprep.stages.assess import assess
from psfprep.stages.motion import estimate_motion
from psfprep.stages.publish import publish_run
from psfprep.stages.register import register
from psfprep.stages.resample import resample


class UnwarpInputs(ResamplingInputs, CheckInputs):
    pass


class Unwarp(Correction):
    """A run corrected with a field, by any method: RegisterAnatomy, ResampleRun, AssessRun and PublishRun.

    The run's sidecar gives `PhaseEncodingDirection` and the readout time. The series is streamed, and its shift map,
    displacement field, operator and quality figures are written beside it. With `motion` or `dynamic` but without
    EstimateMotion's files, it does that step too.

    >>> found = Unwarp(in_file="bold.nii.gz", fieldmap="fieldmap.nii.gz", interpolation="sinc").run()
    """

    input_spec = UnwarpInputs
    output_spec = RunOutputs

    def compute(self, folder: Path) -> list[Path]:
        given = self.inputs
        output, witnesses, threads = given.output(folder), given.notes(), given.num_threads
        scans = {port: given.series(port) for port in ("stand_in", "opposite", "partner")}
        with tempfile.TemporaryDirectory(dir=folder, prefix=".") as name:
            work = Path(name)
            aligned, options = given.settled(work)
            motion = given.motion_files()
            if options.by_volume and not motion:
                motion = estimate_motion(aligned, options, given.others(), work, threads)
            registered = register(aligned, witnesses, scans["stand_in"], threads)
            others = given.fitted_with(options)
            resampled = resample(aligned, motion, registered, options, output.names, work, others, threads)
            with discarded_on_failure(resampled.pending):
                assessed = assess(aligned, registered, resampled, work, witnesses=witnesses, threads=threads, **scans)
                source = aligned.echoes[0].source
                return self.set_published(publish_run(source, resampled, assessed, output, strict=False))
