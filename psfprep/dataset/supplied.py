"""Whether what --metadata supplies is of any use."""

import difflib
import re

from psfprep.dataset.groups import reference_type_of
from psfprep.dataset.sidecars import LINK_KEYS, Sidecars
from psfprep.files.group import Group
from psfprep.files.keys.echo import SEQUENCE_KEYS
from psfprep.files.keys.image_type import STRAIGHTNESS_KEYS
from psfprep.files.keys.readouts import READOUT_KEYS
from psfprep.files.keys.slices import SLICE_KEYS
from psfprep.files.source import Source
from psfprep.files.text import encoding_warnings
from psfprep.references import all_references

CLOSE_KEY = 0.8  # difflib's ratio, from which a key counts as misspelt
# Of any run or reference, for linking them and telling whether they belong together.
COMMON_KEYS = (*LINK_KEYS, "AcquisitionTime", "ShimSetting", "ImagingFrequency", "Units", *STRAIGHTNESS_KEYS)
ANATOMY_KEYS = (*STRAIGHTNESS_KEYS, *SEQUENCE_KEYS, "ScanningSequence", "EffectiveEchoSpacing")
RUN_KEYS = (
    *READOUT_KEYS,
    "BackgroundSuppression",
    "M0Type",
    "PhaseSign",
    *SLICE_KEYS,
)


def keys_used(groups: list[Group], anatomy: list[Source]) -> dict[str, set[str]]:
    """The keys that are read for each file of these acquisitions and structural scans, by its path."""
    used = {source.relative: set(ANATOMY_KEYS) for source in anatomy}
    for group in groups:
        reference = reference_type_of(group.lead)
        keys = {*COMMON_KEYS, *(reference.keys if reference else RUN_KEYS)}
        used |= {source.relative: keys for source in group.sources}
    return used


def supply_warnings(sidecars: Sidecars, used: dict[str, set[str]], subjects: list[str]) -> list[str]:
    known = {*COMMON_KEYS, *RUN_KEYS, *(key for reference in all_references() for key in reference.keys)}
    found = []
    for pattern, keys in sidecars.patterns.items():
        matched = sidecars.matches[pattern]
        read = {key for path in matched for key in used.get(path, ())}
        named = re.search(r"sub-([A-Za-z0-9+]+)(?![^_/])", pattern)
        if named and named[1] not in subjects and (sidecars.root / named[0]).is_dir():
            continue  # it is for a subject of another job
        if not read:
            found.append(f"the pattern {pattern!r} matches no {'run or reference' if matched else 'image'}. Check it.")
        for key in keys:
            if key not in known:
                close = difflib.get_close_matches(key[:100], known, 1, CLOSE_KEY)
                hint = f'Did you mean "{close[0]}"?' if close else "It is only copied to the outputs' sidecars."
                found.append(f"{key!r} has no effect on the correction. {hint}")
            elif read and key not in read:
                found.append(f"{key!r} has no effect on the files that {pattern!r} matches. Check the pattern.")
    own = [f"{sidecars.metadata_file}: {text}" for text in dict.fromkeys(found)]
    return [*encoding_warnings(sidecars.metadata_file), *own]
