"""One file for each kind of evidence. Each has a function `comparisons`, which lists those that a case allows."""

from operator import call

from psfprep.quality.comparison import Compared
from psfprep.quality.evidence import anatomy, opposite, reference, second_reference
from psfprep.quality.evidence.case import Case
from psfprep.runtime.threads import thread_map

KINDS = (anatomy, second_reference, reference, opposite)


def gather_evidence(case: Case, threads: int) -> list[Compared]:
    """Return every comparison with its finding. What is lacking altogether, and so has no source, comes last."""
    comparisons = [each for kind in KINDS for each in kind.comparisons(case)]
    found = [each for own in thread_map(call, comparisons, threads) for each in own]
    return sorted(found, key=lambda each: not each.evidence.source)
