"""Runs that need no correction: those that are no EPI, and those that have had one."""

import re

from psfprep.errors import message
from psfprep.files.keys.echo import NAME_KEYS, SEQUENCE_KEYS
from psfprep.files.source import Source

CORRECTED_BY = "B0DistortionCorrectedBy"
REMAINS = "B0DistortionRemains"  # true for a run that was given no static field
OTHER_READOUT = re.compile(r"spiral|radial|rosette|propeller", re.I)
OTHER_SEQUENCE = re.compile(
    r"(?<![a-z])(flash|tfl|tse|fse|spgr|b?ssfp|truefisp|(turbo|fast)\W?spin\W?echo)(?![a-z])", re.I
)
ECHO_PLANAR = re.compile(r"(?<![a-z])epi?(?![a-z])|epfid|epse|echo\W?planar|grase", re.I)
AGAIN = "Give the uncorrected series, or pass --correct-again."


def _text(source: Source, *keys: str) -> str:
    return " ".join(str(source.metadata.get(key, "")) for key in keys)


def is_echo_planar(source: Source) -> bool:
    """Of a structural image: whether its sidecar or its name says so."""
    stated = _text(source, *SEQUENCE_KEYS, "ScanningSequence")
    is_timed = "EffectiveEchoSpacing" in source.metadata and not stated.strip()
    return bool(ECHO_PLANAR.search(f"{stated} {source.entities.get('acq', '')}") or is_timed)


def _other_readout(source: Source) -> str | None:
    """Only on a plain statement. Some vendors' EPI does not call itself that, and must not be passed over."""
    named = _text(source, *NAME_KEYS)
    if "EPITrajectory" in source.metadata:
        return None
    if found := OTHER_READOUT.search(named):
        return found[0]
    if "NumberOfArms" in source.metadata:
        return "spiral"
    if ECHO_PLANAR.search(f"{named} {_text(source, 'ScanningSequence')}"):
        return None
    if found := OTHER_SEQUENCE.search(_text(source, "PulseSequenceType")):
        return found[0]
    in_title = OTHER_READOUT.search(_text(source, "SeriesDescription", "ProtocolName"))
    return in_title[0] if in_title and "PhaseEncodingDirection" not in source.metadata else None


def _corrected_by(source: Source) -> str | None:
    image_type = _text(source, "ImageType").upper().replace("DICOM", "")
    if source.entities.get("rec", "").lower() == "dico" or "DICO" in image_type:
        return "the scanner has corrected this run already (DICO)"
    if source.metadata.get(REMAINS) is True:
        return None
    if source.metadata.get(CORRECTED_BY) or isinstance(source.metadata.get("DistortionCorrection"), dict):
        return "by its sidecar, this run has been corrected already"
    return None


def exemption(source: Source, correct_again: bool = False) -> str | None:
    """Why a run is to be left as it is, if it is."""
    if readout := _other_readout(source):
        cause = f"by its sidecar it is no EPI ({readout.lower()}), and so has no such distortion"
        return message(cause, 'If it is EPI, give "EPITrajectory": "linear" with --metadata.', source.path)
    corrected = None if correct_again else _corrected_by(source)
    return corrected and message(corrected, AGAIN, source.path)
