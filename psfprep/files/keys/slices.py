"""Which slices of a volume were excited together, and in what order."""

import numpy as np

from psfprep.errors import BadData
from psfprep.files.source import Source, as_number
from psfprep.model.diffusion import Excitations

ORDER_KEY = "SliceExcitation"  # ours, where only the order is known: the number of each slice's excitation
SLICE_KEYS = ("SliceEncodingDirection", "SliceTiming", ORDER_KEY, "MultibandAccelerationFactor")
SAME_MOMENT = 0.1  # of the time from one slice to the next, if each had its own: converters round the times
REMEDY = (
    "Give SliceTiming, one time for each slice, in the sidecar or with --metadata, or for loose files --slspec; or "
    "use --motion realign."
)


def _by_timing(source: Source, slices: int) -> Excitations:
    timing = source.value("SliceTiming" if "SliceTiming" in source.metadata else ORDER_KEY)
    if timing is None:
        raise source.fault("SliceTiming", "the order of its slices is not known: SliceTiming is missing", REMEDY)
    times = np.array([as_number(each) for each in timing] if isinstance(timing, list) else [], float)
    if times.size != slices or not np.isfinite(times).all() or np.ptp(times) == 0:
        raise source.fault("SliceTiming", f"SliceTiming does not give the times of {slices} slices", REMEDY)
    if str(source.metadata.get("SliceEncodingDirection")).endswith("-"):
        times = times[::-1]
    moments = np.unique(times)
    is_new = np.diff(moments, prepend=moments[0]) > SAME_MOMENT * np.ptp(times) / slices
    return Excitations(np.cumsum(is_new)[np.searchsorted(moments, times)], are_timed=True)


def read_excitations(source: Source, slices: int, needs_order: bool = False) -> Excitations:
    """From SliceTiming; else from the multiband factor, whose bands are evenly spaced; else each slice by itself."""
    try:
        return _by_timing(source, slices)
    except BadData:
        if needs_order:
            raise
    factor = as_number(source.metadata.get("MultibandAccelerationFactor")) or 1
    fits = factor >= 1 and slices % factor == 0
    return Excitations(np.arange(slices) % int(slices // factor if fits else slices), are_timed=False)
