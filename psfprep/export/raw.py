"""The corrected runs as a raw dataset, for fMRIPrep or QSIPrep to start from."""

from pathlib import Path

from psfprep.dataset.sidecars import Sidecars
from psfprep.derivatives.names import Names
from psfprep.derivatives.records import RunRecord
from psfprep.export.copy import DatasetCopy, Entry
from psfprep.export.subject import export_subject, flag_keys
from psfprep.files.group import Group
from psfprep.files.series import sources_of
from psfprep.files.source import Companions

DATASET = Path("export/raw")


def export(sidecars: Sidecars, names: Names, subject: str, strict: bool = False) -> list[str]:
    """Corrected runs replace their sources. Returns warnings."""

    def replacements(run: Group, record: RunRecord) -> dict[str, Entry]:
        entries = {}
        for source in sources_of(run.echoes()):
            keys = {"B0DistortionCorrectedBy": "psfprep", **flag_keys(record)}
            if source.part == "phase":
                keys["Units"] = "rad"
            lone_b0 = source.suffix == "dwi" and not source.companions.bval
            gradients = Companions(
                bval=names.image(source, ".bval") if source.companions.bval or lone_b0 else None,
                bvec=names.image(source, ".bvec") if source.companions.bvec or lone_b0 else None,
            )
            entries[source.relative] = Entry(names.image(source), keys, gradients)
        return entries

    copy = DatasetCopy(sidecars, names.root / DATASET)
    return export_subject(copy, names, subject, replacements, strict, keep_maps=True)
