"""Distortion correction for echo-planar MRI. The public names are those of `__all__`; see docs/api.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

# Imported on first use, so that `psfprep --help` and `psfprep-tools apply` never load what they do not need.
_HOMES = {
    "FieldEstimate": "api.fields",
    "Options": "options",
    "PsfprepError": "errors",
    "Readout": "model.readout",
    "Selection": "dataset.selection",
    "apply_fieldmap": "api.correcting",
    "apply_operator": "api.correcting",
    "field_from_anatomy": "api.fields",
    "field_from_pair": "api.fields",
    "field_from_phasediff": "api.fields",
    "field_from_psf": "api.fields",
    "plan_dataset": "dataset.planner",
    "unwarp": "api.correcting",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from psfprep.api.correcting import apply_fieldmap, apply_operator, unwarp
    from psfprep.api.fields import (
        FieldEstimate,
        field_from_anatomy,
        field_from_pair,
        field_from_phasediff,
        field_from_psf,
    )
    from psfprep.dataset.planner import plan_dataset
    from psfprep.dataset.selection import Selection
    from psfprep.errors import PsfprepError
    from psfprep.model.readout import Readout
    from psfprep.options import Options


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'psfprep' has no attribute {name!r}")
    return getattr(import_module(f"psfprep.{_HOMES[name]}"), name)
