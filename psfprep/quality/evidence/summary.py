"""The figures that a quality file takes from all its evidence together."""

from dataclasses import replace

import numpy as np

from psfprep.model.assessment import Figures
from psfprep.model.evidence import Against, LocalMisalignment
from psfprep.model.scan import Scan
from psfprep.numerics.arrays import Array
from psfprep.quality.comparison import Compared
from psfprep.quality.evidence.case import Case
from psfprep.quality.evidence.reference import scale_against_own_fit
from psfprep.quality.findings import fits_well
from psfprep.quality.verdict import surest

STORED_SCALES = (-1.5, 2)  # the range of the key BestScale


def with_best_scale(figures: Figures, case: Case | None) -> Figures:
    """Return the figures with the best scale of their surest evidence."""
    with_curve = [each for each in figures.evidence if each.agreement_by_scale]
    scaled = surest(with_curve) or next(iter(with_curve), None) or (scale_against_own_fit(case) if case else None)
    if scaled is None or scaled.best_scale is None:
        return figures
    return replace(
        figures,
        scale_measured_against=scaled.against,
        best_scale=float(np.clip(scaled.best_scale, *STORED_SCALES)),
        agreement_by_scale=scaled.agreement_by_scale,
    )


def located(compared: list[Compared], grid: Scan, mask: Array) -> tuple[LocalMisalignment | None, Array | None]:
    """Return the worst place of the misalignment that is left, and its map (i, j, k) in mm within the `mask`.

    It is measured against the anatomy, which has no part in any reference; or else against the surest other image.
    """
    usable = [each for each in compared if each.left and each.evidence.worst_region and fits_well(each.evidence)]
    anatomy = [each.evidence for each in usable if each.evidence.against is Against.ANATOMY]
    evidence = surest(anatomy or [each.evidence for each in usable])
    found = next((each.left for each in usable if each.evidence is evidence), None)
    if not (evidence and found) or np.isnan(left := found.map(grid, mask)).all():
        return None, None
    worst = np.unravel_index(np.nanargmax(np.abs(left)), left.shape)
    summary = LocalMisalignment(
        against=evidence.against,
        source=evidence.source,
        judged_share=round(float(np.isfinite(left[mask]).mean()), 2),
        largest=round(abs(float(left[worst])), 1),
        place=tuple((grid.affine @ (*worst, 1))[:3].round(1).tolist()),
    )
    return summary, left
