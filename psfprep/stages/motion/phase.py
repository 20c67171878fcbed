"""--dynamic phase: from a complex run's files to each volume's pose and field."""

from collections.abc import Sequence

from psfprep.errors import message
from psfprep.files.keys.units import phase_sign
from psfprep.files.series import Raw
from psfprep.files.source import Source
from psfprep.files.volumes import Opened
from psfprep.model.dynamics import Dynamics, Tracked, percent
from psfprep.motion.phase.change import PhaseTracker, Shot
from psfprep.motion.phase.series import track_phase
from psfprep.numerics.arrays import Array


def _sign(source: Source, in_data: int | None, warnings: list[str]) -> tuple[int, str]:
    """Whether the phase rises or falls with the field, and how that is known."""
    stated = phase_sign(source) if "PhaseSign" in source.metadata else None
    if in_data and stated not in (None, in_data):
        cause = f"PhaseSign is {stated}, but its phase follows the static field as for {in_data}, which was used"
        warnings.append(message(cause, "Check the key and the field's sign.", source.path))
    if not in_data and not stated:
        warnings.append(
            f"{source.path}: the static field does not show whether its phase rises with the field; it was taken to, "
            "as on Siemens scanners. State PhaseSign (1 or -1) with --metadata."
        )
    return (in_data, "data") if in_data else (stated, "PhaseSign") if stated else (1, "assumed")


def from_phase(run: Opened, later_echoes: Sequence[Opened], field: Array, threads: int) -> Tracked:
    """With a second echo their difference is used, in which the receiver's phase and its drift cancel."""
    first = run.series.readout.echo_time
    later = [echo for echo in later_echoes if echo.series.is_complex and echo.series.readout.echo_time > first][:1]
    readers = [run.reader, *(echo.reader for echo in later)]
    times = (first, *(echo.series.readout.echo_time for echo in later))

    def signal_of(echoes: Sequence[Array]) -> Array:
        return echoes[1] * echoes[0].conj() if later else echoes[0]

    def shot_of(item: tuple[int, tuple[Raw, ...]]) -> Shot | None:
        index, raws = item
        magnitude = run.head_in(index, raws[0])
        if magnitude is None:
            return None
        return Shot(magnitude, signal_of([reader.decode(raw) for reader, raw in zip(readers, raws, strict=True)]))

    reference = signal_of([echo.volume_at(run.volumes.example) for echo in (run, *later)])
    tracker = PhaseTracker(reference, run.example, field, times[1] - first if later else first, run.slice_axis)
    warnings: list[str] = []
    tracker.sign, known_from = _sign(run.series.source, tracker.sign_in_data(), warnings)
    items = enumerate(zip(*(reader.raw_volumes() for reader in readers), strict=True))
    found = track_phase(tracker, items, shot_of, threads)
    dynamics = Dynamics(
        kind="phase",
        residual_before=percent(found.deviation_before),
        residual_after=percent(found.deviation_after),
        phase_sign=tracker.sign,
        phase_sign_from=known_from,
        echo_times=times,
        false_drift=round(found.false_hertz, 1),
        false_slice_phases=found.false_slices,
    )
    return Tracked(found.track, dynamics, tuple(warnings))
