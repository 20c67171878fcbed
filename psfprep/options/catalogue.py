"""The methods and references that psfprep has. A line here names one file of `methods/` or `references/`.

They are listed by name, so that `--help` loads no numerical library.
"""

from importlib import import_module
from types import ModuleType
from typing import NamedTuple

from psfprep.errors import UsageError


class MethodEntry(NamedTuple):
    name: str  # the value of --method
    summary: str


class ReferenceEntry(NamedTuple):
    name: str  # as the derivatives record it
    kind: str  # the value of --reference that selects it


# `auto` takes the last one that offers itself for a run.
METHODS = (
    MethodEntry("shift", "resample along phase encoding"),
    MethodEntry("shift-distorted", "spread each voxel to its source"),
    MethodEntry("shift-combined", "resample with Oh's choice of a PSF scan's two shift maps"),
    MethodEntry("shift-fused", "resample with a fusion of those two maps"),
    MethodEntry("kernel", "spread by a PSF scan's measured kernel"),
    MethodEntry("fourier", "non-uniform Fourier transform"),
    MethodEntry("deconvolve", "invert the analytic point-spread function"),
    MethodEntry("mfr", "multifrequency reconstruction"),
)

# The kinds are preferred in this order.
REFERENCES = (
    ReferenceEntry("psf", "psf"),
    ReferenceEntry("pair", "pepolar"),
    ReferenceEntry("phasediff", "fieldmap"),
    ReferenceEntry("phases", "fieldmap"),
    ReferenceEntry("map", "fieldmap"),
    ReferenceEntry("megre", "fieldmap"),
    ReferenceEntry("epi-echoes", "fieldmap"),
    ReferenceEntry("anatomy", "anatomy"),  # this and the next only if they are asked for
    ReferenceEntry("none", "none"),
)
REFERENCE_KINDS = tuple(dict.fromkeys(entry.kind for entry in REFERENCES))


def module_of(folder: str, name: str, entries: tuple[MethodEntry, ...] | tuple[ReferenceEntry, ...]) -> ModuleType:
    """The file in `folder` of the entry called `name`."""
    names = [entry.name for entry in entries]
    if name not in names:
        raise UsageError(f"{name!r} is none of psfprep's {folder}", f"Choose from {', '.join(names)}.")
    return import_module(f"psfprep.{folder}.{name.replace('-', '_')}")


DIRECTIONS = ("i", "i-", "j", "j-", "k", "k-")  # of phase encoding
