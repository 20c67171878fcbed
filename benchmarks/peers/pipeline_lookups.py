"""What fMRIPrep's own look-up and QSIPrep's own grouping make of an export. Run by the peers' Python; prints JSON.

Usage: pipeline_lookups.py fmriprep BIDS DERIVATIVES | qsiprep BIDS use|ignore | qsiplan BIDS fieldmaps|sdc
"""

import importlib.util
import json
import sys
import types
from pathlib import Path

from bids import BIDSLayout

SUBJECT = "01"


def fmriprep(bids: str, derivatives: str) -> list[dict[str, object]]:
    """For each BOLD series, the calls that fmriprep.workflows.base makes."""
    from fmriprep.utils.bids import collect_derivatives, collect_fieldmaps, extract_entities
    from niworkflows.utils.bids import collect_data

    layout = BIDSLayout(bids, validate=False)
    fields = collect_fieldmaps(Path(derivatives), {"subject": SUBJECT})
    found = []
    for series in collect_data(layout, SUBJECT)[0]["bold"]:
        files = series if isinstance(series, list) else [series]
        identifier = layout.get_metadata(files[0])["B0FieldSource"]
        cache = collect_derivatives(Path(derivatives), extract_entities(files), fieldmap_id=identifier)
        found.append(
            {"series": files, "transform": cache["transforms"].get("boldref2fmap"), "field": fields.get(identifier)}
        )
    return found


def qsiprep(bids: str, field_maps: str) -> list[dict[str, object]]:
    # These packages' __init__ import the whole pipeline, down to TensorFlow; the grouping needs none of it.
    spec = importlib.util.find_spec("qsiprep")
    assert spec and spec.origin
    for name in ("interfaces", "utils"):
        package = sys.modules[f"qsiprep.{name}"] = types.ModuleType(name)
        package.__path__ = [str(Path(spec.origin).with_name(name))]
    from qsiprep.utils.grouping import group_dwi_scans

    layout = BIDSLayout(bids, validate=False)
    runs = layout.get(subject=SUBJECT, suffix="dwi", extension=[".nii", ".nii.gz"], return_type="file")
    return group_dwi_scans(layout, {"dwi": runs}, ignore_fieldmaps=field_maps == "ignore")[0]


def qsiplan(bids: str, ignored: str) -> list[dict[str, object]]:
    """The grouping of QSIPrep 26.1: for each run, the estimation that would correct it."""
    from qsiplan import build_dwi_grouping

    layout = BIDSLayout(bids, validate=False)
    runs = layout.get(subject=SUBJECT, suffix="dwi", extension=[".nii", ".nii.gz"], return_type="file")
    grouping = build_dwi_grouping(layout, {"dwi": runs}, **{f"ignore_{ignored}": True})
    return [{"run": run, "corrected_by": name} for run, name in grouping.application.items()]


if __name__ == "__main__":
    print(json.dumps({each.__name__: each for each in (fmriprep, qsiprep, qsiplan)}[sys.argv[1]](*sys.argv[2:])))
