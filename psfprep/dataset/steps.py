"""The choices of a plan, for an interface that is used without one."""

from collections.abc import Sequence
from dataclasses import replace

from psfprep.dataset.dynamic import choose_dynamic
from psfprep.files.headers import Headers
from psfprep.files.series import EpiSeries
from psfprep.methods import check_method, check_motion, choose_method
from psfprep.methods.base import Situation
from psfprep.options import UnwarpOptions


def without_auto(situation: Situation, others: Sequence[EpiSeries] = ()) -> tuple[UnwarpOptions, list[str]]:
    """Return the options with the method and the dynamic field named, and warnings. Refuses what does not suit the run.

    `others` are the runs that a DWI would be fitted with.
    """
    check_motion(situation.options)
    dynamic = choose_dynamic(situation.echoes, situation.options, Headers(), others)
    method = choose_method(situation)[0]
    options = replace(situation.options, method=method.name, dynamic=dynamic.kind)
    return options, [*dynamic.warnings, *check_method(method, replace(situation, options=options))]
