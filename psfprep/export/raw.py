"""The corrected runs as a raw dataset, for fMRIPrep or QSIPrep to start from."""

from pathlib import Path

from psfprep.dataset.exempt import CORRECTED_BY
from psfprep.dataset.sidecars import DESCRIPTION, Sidecars
from psfprep.derivatives.names import Names
from psfprep.derivatives.records import RunRecord
from psfprep.derivatives.writer import Output
from psfprep.export.copy import DatasetCopy, Entry, copying
from psfprep.export.subject import export_subject, flag_keys
from psfprep.files.group import Group
from psfprep.files.keys.image_type import straightened_keys
from psfprep.files.series import sources_of
from psfprep.files.source import Companions, Source

DATASET = Path("export/raw")
TABLES = Path("derivatives/psfprep")  # in the export
REALIGNED = (
    "it is realigned, so fMRIPrep will report almost no motion, and will correct slice timing after the realignment. "
    f"Its true motion is in the export's {TABLES}. "
    "For fMRIPrep, correct it again with --export raw and without --motion."
)
FOR_QSIPREP = (
    f"{DATASET} holds corrected diffusion runs. Give QSIPrep 26.1 or later --ignore sdc, or it may correct them again."
)


def _with_true_motion(copy: DatasetCopy, names: Names, source: Source) -> dict[str, str]:
    """Copies a realigned run's confounds, and returns the keys that lead to them."""
    if source.suffix != "dwi":
        copy.warnings.append(f"{source.path}: {REALIGNED}")
    # Releases up to 0.2.0 wrote only the second.
    table = next(filter(Path.exists, [names.confounds(source)]), names.motion(source))
    relative = TABLES / table.relative_to(names.root)
    for suffix in (".tsv", ".json"):
        copy.copy(table.with_suffix(suffix), relative.with_suffix(suffix))
    copy.copy(names.root / DESCRIPTION, TABLES / DESCRIPTION)
    return {"MotionCorrectedBy": "psfprep", "MotionParameters": relative.as_posix()}


def export(sidecars: Sidecars, output: Output, subject: str, strict: bool) -> list[str]:
    """Corrected runs replace their sources. Returns warnings."""
    names = output.names

    def replacements(run: Group, record: RunRecord) -> dict[str, Entry]:
        entries = {}
        sources = sources_of(run.echoes())
        is_realigned = record.parameters.get("motion") in ("realign", "slices")
        motion = _with_true_motion(copy, names, sources[0]) if is_realigned else {}
        is_corrected = record.has_field and "unsettled" not in record.flags
        if run.lead.suffix == "dwi" and is_corrected:
            copy.warnings.append(FOR_QSIPREP)
        for source in sources:
            keys = flag_keys(record) | motion | ({CORRECTED_BY: "psfprep"} if is_corrected else {})
            keys |= straightened_keys(source) if record.gradients else {}
            if source.part == "phase":
                keys["Units"] = "rad"
            lone_b0 = source.suffix == "dwi" and not source.companions.bval
            gradients = Companions(
                bval=names.image(source, ".bval") if source.companions.bval or lone_b0 else None,
                bvec=names.image(source, ".bvec") if source.companions.bvec or lone_b0 else None,
            )
            entries[source.relative] = Entry(names.image(source), keys, gradients)
        return entries

    with copying(sidecars, output, "raw", subject, DATASET) as copy:
        export_subject(copy, names, subject, replacements, strict, keep_maps=True)
    return copy.warnings
