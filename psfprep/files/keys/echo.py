"""Whether a scan is a spin echo or a gradient echo, as far as its sidecar and its name say."""

import re

from psfprep.files.source import Source
from psfprep.model.echo import Echo, EchoKind, brain_decay_rate, kind_named

SEQUENCE_KEYS = ("SequenceName", "PulseSequenceName", "InternalPulseSequenceName", "PulseSequenceType")
NAME_KEYS = (*SEQUENCE_KEYS, "PulseSequenceDetails")
BOLD_ECHO_TIME = 1.2  # times the brain's T2*: BOLD contrast peaks at 1, and a spin echo's at the longer T2
LATEST_GRADIENT_ECHO = 0.055  # seconds: protocols for high fields and for newborns stay under this too
LOWEST_TESLA = 1.5  # of scanners in common use, where gradient echoes are latest


def _stated(source: Source) -> Echo | None:
    if "dwi" in (source.suffix, source.datatype):
        return Echo(EchoKind.SPIN, "it is a diffusion scan")
    terms = re.findall(r"[A-Z]+", str(source.metadata.get("ScanningSequence", "")))
    if "SE" in terms:
        return Echo(EchoKind.SPIN, "ScanningSequence has SE")
    for key in NAME_KEYS:
        kind = kind_named(str(source.metadata.get(key, "")))
        # dcm2niix gives the type "Gradient Echo EPI" to Siemens' and United Imaging's spin echoes too.
        if kind and (key, kind) != ("PulseSequenceType", EchoKind.GRADIENT):
            return Echo(kind, f"{key} names a {kind}")
    return Echo(EchoKind.GRADIENT, "ScanningSequence has GR") if "GR" in terms else None


def _implied(source: Source, echo_time: float, tesla: float | None) -> Echo | None:
    """A short echo time alone says nothing, since ASL and scans of small animals have short spin echoes."""
    latest_bold = BOLD_ECHO_TIME / brain_decay_rate(tesla or LOWEST_TESLA)
    protocol = f"an echo time of {1000 * echo_time:g} ms" + (f" at {tesla:.2g} T" if tesla else "")
    if source.suffix in ("bold", "cbv") or source.datatype == "func":
        return Echo(EchoKind.GRADIENT, f"it is a BOLD scan with {protocol}") if 0 < echo_time < latest_bold else None
    if echo_time > max(latest_bold, LATEST_GRADIENT_ECHO):
        return Echo(EchoKind.SPIN, f"{protocol} is too late for a gradient echo")
    return None


def read_echo(source: Source, echo_time: float, tesla: float | None) -> Echo | None:
    """The kind by the sequence's keys, or else by the protocol. `echo_time` is in seconds, and 0 if it is unknown."""
    return _stated(source) or _implied(source, echo_time, tesla)
