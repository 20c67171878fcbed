"""The schedule of a scanner's own 2D EPI, from its header and the flags and counters of its readouts."""

from collections.abc import Iterator

import numpy as np

from psfprep.acquisition.raw.schedule import Schedule, Shot, Slice, check_counts, check_lines, unsupported
from psfprep.acquisition.raw.table import Description, RawData, Trapezoid
from psfprep.errors import BadData
from psfprep.numerics.arrays import Array

NEEDS_SEQUENCE = "For Pulseq data, put its .seq file beside it under the same name, or give it with --seq."


def _on_trapezoid(lobe: Trapezoid, samples: int) -> Array:
    """Each sample's share of the area that the ADC spans, from -0.5 to 0.5."""
    times = lobe.adc_delay + lobe.adc_duration * np.append((np.arange(samples) + 0.5) / samples, (0, 1))
    rising = np.minimum(times, lobe.rise)
    falling = np.clip(times - lobe.rise - lobe.flat, 0, lobe.fall)
    area = (
        rising**2 / (2 * lobe.rise) + np.clip(times - lobe.rise, 0, lobe.flat) + falling - falling**2 / (2 * lobe.fall)
    )
    return np.asarray((area[:-2] - area[-2:].mean()) / (area[-1] - area[-2]))


def _kx(description: Description, columns: int, samples: int) -> tuple[Array, Array]:
    if description.lobe and description.lobe.is_sampled_on_ramps:
        forward = columns * _on_trapezoid(description.lobe, samples)
        return forward, -forward
    forward = (np.arange(samples) - samples // 2) * columns / samples
    return forward, forward[::-1]


def _trains(readouts: Array) -> Iterator[Array]:
    """The indices of each shot. One ends where the slice or the volume changes, or a navigator follows a line."""
    used = np.flatnonzero(readouts["is_navigator"] | readouts["is_calibration"] | readouts["is_image"])
    before, after = readouts[used[:-1]], readouts[used[1:]]
    both_lines = ~before["is_navigator"] & ~after["is_navigator"]
    ends = (before["slice"] != after["slice"]) | (after["is_navigator"] & ~before["is_navigator"])
    for name in ("volume", "is_calibration"):
        ends |= both_lines & (before[name] != after[name])
    yield from np.split(used, np.flatnonzero(ends) + 1)


def _shot(readouts: Array, indices: Array, centre: int) -> Shot:
    own = readouts[indices]
    navigators = int(own["is_navigator"].sum())
    return Shot(indices, navigators, own["is_reversed"], own["line"][navigators:] - centre)


def _check_plain(raw: RawData) -> None:
    description = raw.description
    lines = raw.readouts[raw.readouts["is_image"]]
    if raw.sequence_hash:
        raise BadData("it was made by a Pulseq sequence, and has no .seq file", NEEDS_SEQUENCE)
    if not (description.is_epi or lines["is_reversed"].any()):
        raise BadData("it does not describe itself as EPI, and has no .seq file", NEEDS_SEQUENCE)
    if description.multiband > 1:
        raise unsupported(f"it is a multiband scan (factor {description.multiband})")
    if lines.size and np.ptp(lines["partition"]):
        raise unsupported("it is a 3D scan")
    if lines.size and np.ptp(lines["echo"]):
        raise unsupported("it is a multi-echo scan")
    if not lines["is_reversed"].any():
        raise BadData("none of its readouts is marked as reversed, so their trajectory is not known", NEEDS_SEQUENCE)
    calibration = raw.readouts[raw.readouts["is_calibration"]]
    has_plain_calibration = calibration.size and not calibration["is_reversed"].any()
    if np.ptp(np.append(lines["samples"], calibration["samples"])) or has_plain_calibration:
        raise unsupported("its calibration lines are not EPI readouts like the others")


def _check_single_band(slices: list[Slice], description: Description) -> None:
    """Converters drop the multiband factor. Such a scan files each shot under one of the slices that it excites."""
    counts = [len(each.shots) for each in slices]
    declared = max(description.slices or 0, len(slices))
    excited = counts.count(max(counts, default=0))
    if 0 < excited < declared and declared % excited == 0:
        cause = f"only {excited} of its {declared} slices have a shot in each volume"
        raise unsupported(f"{cause}, so it is cut off or a multiband scan (factor {declared // excited})")


def schedule_from_header(raw: RawData) -> Schedule:
    _check_plain(raw)
    description, readouts = raw.description, raw.readouts
    if not (description.fov and description.matrix and description.echo_spacing):
        raise BadData("its header lacks the field of view, the matrix or the echo spacing", NEEDS_SEQUENCE)
    if (lobe := description.lobe) and lobe.is_sampled_on_ramps and not lobe.holds_samples:
        raise BadData("by its header, its samples do not lie within the readout gradient", NEEDS_SEQUENCE)
    columns, lines = description.matrix
    fov = (description.encoded_fov or description.fov)[1]
    lines = 2 * round(lines * fov / description.fov[1] / 2)  # any phase oversampling is kept, since signal wraps round
    centre = lines // 2 if description.centre_line is None else description.centre_line
    shots: dict[int, tuple[list[Shot], list[Shot]]] = {}
    for indices in _trains(readouts):
        last = readouts[indices[-1]]
        if not last["is_navigator"]:
            of_slice = shots.setdefault(int(last["slice"]), ([], []))
            of_slice[bool(last["is_calibration"])].append(_shot(readouts, indices, centre))
    slices = [Slice(*own) for _, own in sorted(shots.items())]
    _check_single_band(slices, description)
    check_counts(slices)
    check_lines(slices)
    train = slices[0].shots[0].lines
    if train.size < 2 or np.ptp(np.diff(train)):
        raise unsupported("its lines are not evenly spaced in one echo train")
    return Schedule(
        slices=slices,
        kx=_kx(description, columns, int(readouts["samples"][slices[0].shots[0].readouts[-1]])),
        matrix=(columns, lines),
        fov=(description.fov[0], fov),
        thickness=description.thickness or 1.0,
        echo_spacing=round(description.echo_spacing, 9),
        echo_time=description.echo_time and round(description.echo_time, 6),
        repetition_time=description.repetition_time and round(description.repetition_time, 6),
        spin_echo=description.spin_echo,
    ).checked()
