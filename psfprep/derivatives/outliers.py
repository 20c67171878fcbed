"""Which volumes the confounds mark as `motion_outlier`. The rule depends on whether they share one contrast."""

from typing import NamedTuple

import numpy as np

from psfprep.derivatives.fsl_motion import FslMotion
from psfprep.files.volumes import Opened
from psfprep.model.content import Role
from psfprep.model.dynamics import Dynamics
from psfprep.numerics.arrays import Array
from psfprep.numerics.geometry import typical_voxel

LARGE_DISPLACEMENT = 0.5  # mm of framewise displacement, as in fMRIPrep
LARGE_DVARS = 1.5  # standardised, as in fMRIPrep
# Voxels of RMS displacement. Diffusion measures changes of tens of percent, which a small move that has been undone
# does not disturb. One of half a voxel probably fell within a volume, and has set its slices apart.
LARGE_IN_DIFFUSION = 0.5
PERFUSION_SUFFIXES = ("asl", "m0scan")


class Outliers(NamedTuple):
    volumes: list[int]  # counted from 0
    rule: str  # in words, for the sidecar


def _after(is_large: Array) -> list[int]:
    """Return the volumes at which these steps (T - 1,) end."""
    return [step + 1 for step in np.flatnonzero(is_large).tolist()]


def motion_outliers(run: Opened, motion: FslMotion, std_dvars: Array, dynamics: Dynamics | None) -> Outliers:
    """Return a run's outliers. `std_dvars` (T - 1,) counts only where all volumes ought to have one contrast."""
    source = run.series.source
    if Role.WEIGHTED in run.volumes.roles:
        limit = LARGE_IN_DIFFUSION * typical_voxel(run.reader.image.affine)
        dropouts = dynamics.dropout_slices if dynamics and not dynamics.dropouts_replaced else None
        volumes = sorted({*_after(motion.rmsd > limit), *map(int, dropouts or ())})
        rule = f"One volume whose rmsd is over {limit:.2g} mm, or that has slices with lost signal left in it"
        return Outliers(volumes, rule)
    has_moved = motion.displacement > LARGE_DISPLACEMENT
    rule = f"One volume whose framewise_displacement is over {LARGE_DISPLACEMENT} mm"
    if source.suffix in PERFUSION_SUFFIXES or source.companions.aslcontext:
        return Outliers(_after(has_moved), rule)
    return Outliers(_after(has_moved | (std_dvars > LARGE_DVARS)), f"{rule}, or whose std_dvars is over {LARGE_DVARS}")
