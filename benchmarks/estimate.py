"""Estimating a dataset's first reference and no more, so that this can be timed as a whole process: DATASET [KIND]."""

import sys

from psfprep.cli.common import guarded


def main() -> int:
    import psfprep
    from psfprep.references.base import Workspace
    from psfprep.runtime.machine import available_cores

    plan = psfprep.plan_dataset(sys.argv[1], psfprep.Options(reference=(sys.argv[2:] or ["auto"])[0]))
    plan.references[0].estimate(plan.options, Workspace(available_cores()))
    return 0


if __name__ == "__main__":
    sys.exit(guarded(main))
