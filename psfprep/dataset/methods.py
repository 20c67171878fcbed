"""Which method corrects a run, and whether its reference can serve that method."""

from psfprep.dataset.plan import Reference, Series
from psfprep.errors import BadData, blame
from psfprep.model.steps import StepPattern
from psfprep.options import Options


def choose_method(echoes: list[Series], reference: Reference, options: Options, warnings: list[str]) -> tuple[str, str]:
    """The method and the reason for it."""
    series, method, why = echoes[0], options.method, "as asked"
    path, readout = series.source.path, series.epi
    if method == "auto" and readout.centre_out:
        method, why = "deconvolve", "a centre-out run is blurred both ways, which no shift undoes"
    elif method == "auto":
        method, why = (
            ("shift-fused", "the best measured for PSF scans") if reference.form == "psf" else ("shift", "the default")
        )

    if readout.centre_out and options.motion != "none":
        raise BadData("--motion cannot correct a centre-out run", "Leave out --motion.", path)
    if readout.centre_out and method not in ("deconvolve", "mfr"):
        warnings.append(f"{path}: --method {method} cannot undo centre-out distortion. Use --method deconvolve.")
    if reference.form == "psf":
        with blame(reference.sources[0].path):
            StepPattern(reference.steps, reference.series[0].epi.lines).check(method)
    elif method in ("kernel", "shift-combined", "shift-fused"):
        raise BadData(
            f"--method {method} needs a PSF scan, and this run's reference is a {reference.kind}",
            "Use --method auto.",
            path,
        )

    if method == "deconvolve" or options.combine == "joint":
        if not readout.spin_echo and not series.is_complex:
            warnings.append(
                f"{path}: deconvolving gradient-echo magnitudes can do worse than resampling, because the phase is "
                "missing. Add part-phase, or use --method shift."
            )
        for echo in echoes:
            if not readout.spin_echo and not echo.epi.echo_time and options.deconvolution_model == "subvoxel":
                raise echo.source.fault(
                    "EchoTime", "EchoTime is missing, and deconvolving a gradient echo needs it", "Give it in seconds."
                )
        if not readout.timed and (not readout.spin_echo or options.t2star != "none" or options.t2):
            raise echoes[0].source.fault(
                "TotalReadoutTime", "this deconvolution needs the readout time", "Give TotalReadoutTime."
            )
        if options.t2star == "map" and len(reference.echo_times) < 3:
            raise BadData(
                "--t2star map needs a reference with three or more echoes",
                "Give a time instead, such as --t2star 0.04.",
                reference.sources[0].path,
            )
    elif options.t2star != "none" or options.t2 or options.alpha:
        warnings.append(
            f"{path}: --alpha, --t2star and --t2 have no effect on --method {method}. Use --method deconvolve."
        )
    return method, why
