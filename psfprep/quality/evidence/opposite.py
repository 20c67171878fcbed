"""A scan of the other polarity as evidence. The right field makes it look like the run, but it may be at fault too."""

from functools import partial

import numpy as np

from psfprep.anatomy.placing import place
from psfprep.model.evidence import Against, Witness
from psfprep.quality.comparison import Compared, compare_images
from psfprep.quality.evidence.case import Case, Comparison, OppositeScan, concluded, not_compared


def comparisons(case: Case) -> list[Comparison]:
    return [partial(_compare, case, case.opposite)] if case.opposite else []


def _compare(case: Case, opposite: OppositeScan) -> list[Compared]:
    if opposite.scan is None:
        return [not_compared(Against.OPPOSITE, opposite.source, opposite.problem)]
    scan = opposite.scan.standard()
    witness = place(case.correction, Witness(scan.data, scan.affine, np.eye(4), scan.readout))
    compared = compare_images(Against.OPPOSITE, case.correction, witness)
    # It may share its shim, or its very volumes, with a scan of a pair. It would then agree with a wrong field too.
    return [concluded(compared, opposite.source, case.origin.has_independent_image)]
