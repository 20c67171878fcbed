"""The sidecar of a reconstructed scan."""

from typing import Any

import numpy as np

import psfprep
from psfprep.acquisition.filing import FORMAT_KEY, FORMAT_VERSION
from psfprep.acquisition.raw.schedule import Schedule
from psfprep.acquisition.recon.imaging import LEAST_NAVIGATORS


def _partial_fourier(schedule: Schedule) -> float | None:
    """The share of k-space from the first line read to the far edge."""
    lines = schedule.matrix[1]
    early = abs(int(schedule.train[0])) + abs(schedule.blip) - 1
    return round(0.5 + early / lines, 4) if early < lines // 2 - 1 else None


def _slice_timing(schedule: Schedule, order: list[int]) -> list[float] | None:
    starts = np.array([schedule.slices[number].shots[0].start for number in order], float)
    return None if np.isnan(starts).any() or len(order) < 2 else (starts - starts.min()).round(6).tolist()


def sidecar_keys(
    schedule: Schedule, order: list[int], has_ghost_reference: bool, how: dict[str, Any], warnings: list[str]
) -> dict[str, Any]:
    """None is what is not known. `order` is that in which the schedule's slices are stored.

    `how` is what else is to be said of the reconstruction.
    """
    lines = schedule.matrix[1]
    acceleration = abs(schedule.blip)
    spacing = schedule.echo_spacing / acceleration
    first = schedule.slices[0].shots[0]
    ghost = "navigators" if first.navigators >= LEAST_NAVIGATORS else "the image's entropy"
    if schedule.repetition_time is None:
        warnings.append("it states no repetition time; 1 s was written. Mend RepetitionTime and the image's header.")
    if schedule.spin_echo is None:
        warnings.append("it does not say what kind of echo it read; a gradient echo was written. State it with --echo.")
    partial_fourier = _partial_fourier(schedule)
    keys = {
        # With samples that are sums over exp(-2 pi i (k y + f t)), a rising k moves a positive field's signal up y.
        "PhaseEncodingDirection": "j" if schedule.blip > 0 else "j-",
        "EffectiveEchoSpacing": round(spacing, 12),
        "TotalReadoutTime": round(spacing * (lines - 1), 12),
        "EchoTime": schedule.echo_time,
        "RepetitionTime": schedule.repetition_time or 1.0,
        "ScanningSequence": "SE\\EP" if schedule.spin_echo else "EP",
        "MRAcquisitionType": "2D",
        "SliceThickness": round(schedule.thickness, 4),
        "SliceTiming": _slice_timing(schedule, order),
        "ParallelReductionFactorInPlane": acceleration if acceleration > 1 else None,
        "PartialFourier": partial_fourier,
        "PartialFourierFilling": partial_fourier and "zero",
        "PhaseSign": 1,
        "Reconstruction": {
            "Software": f"psfprep {psfprep.__version__}",
            "GhostCorrection": "a scan without blips" if has_ghost_reference else ghost,
            "ShotPhaseCorrection": first.navigators > 1 and first.times is not None,
            **how,
        },
    }
    if schedule.steps is not None:
        keys |= {"PSFEncodingSteps": list(schedule.steps), "PSFEncodingCenter": lines // 2, FORMAT_KEY: FORMAT_VERSION}
    return keys
