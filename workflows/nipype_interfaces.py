"""psfprep's interfaces in a graph of your own: estimate a field, align it to a run, and correct the run.

python nipype_interfaces.py psf       RUN WORK_DIR MAGNITUDE PHASE
python nipype_interfaces.py pair      RUN WORK_DIR EPI OPPOSITE_EPI
python nipype_interfaces.py phasediff RUN WORK_DIR PHASEDIFF MAGNITUDE
"""

import json
import sys
from pathlib import Path

from psfprep.interfaces import AlignFieldmap, EstimateFromPair, EstimateFromPhaseDiff, EstimateFromPSF, Unwarp

# isort: split
# Nipype comes after psfprep.interfaces, which keeps it off the network.
from nipype import Node, Workflow

ESTIMATORS = {
    "psf": lambda magnitude, phase: EstimateFromPSF(magnitude=magnitude, phase=phase),
    "pair": lambda first, second: EstimateFromPair(in_files=[first, second]),
    "phasediff": lambda phasediff, magnitude: EstimateFromPhaseDiff(phasediff=phasediff, magnitude=magnitude),
}


def main(reference: str, run: Path, work_dir: Path, *files: Path) -> None:
    estimate = Node(ESTIMATORS[reference](*files), "estimate")
    align = Node(AlignFieldmap(in_file=run), "align")
    unwarp = Node(Unwarp(in_file=run), "unwarp")
    workflow = Workflow("my_correction", base_dir=str(work_dir))
    workflow.connect(
        [
            (estimate, align, [("fieldmap", "fieldmap"), ("magnitude", "magnitude")]),
            (align, unwarp, [("fieldmap", "fieldmap")]),
        ]
    )
    outputs = next(node for node in workflow.run().nodes if node.name == "unwarp").result.outputs
    quality = json.loads(Path(outputs.quality).read_text())
    print(f"{quality['Verdict'].upper()}: {quality['VerdictReason']}")
    print(outputs.out_file)


if __name__ == "__main__":
    main(sys.argv[1], *(Path(word).absolute() for word in sys.argv[2:]))
