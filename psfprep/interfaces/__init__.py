"""Nipype interfaces with NIfTI files as ports. Chained, they give the app's image. See docs/api.md."""

import os

# Before Nipype is imported, or it asks the network for its latest version.
os.environ.setdefault("NIPYPE_NO_ET", "1")
os.environ.setdefault("NO_ET", "1")

from psfprep.interfaces.anatomy import PrepareAnatomy
from psfprep.interfaces.estimate import (
    EstimateFromAnatomy,
    EstimateFromEchoes,
    EstimateFromEPIEchoes,
    EstimateFromMap,
    EstimateFromPair,
    EstimateFromPhaseDiff,
    EstimateFromPhases,
    EstimateFromPSF,
    EstimateNoField,
)
from psfprep.interfaces.join import CombineRuns, ConcatenateRuns
from psfprep.interfaces.steps import AlignFieldmap, AssessRun, EstimateMotion, PublishRun, RegisterAnatomy, ResampleRun
from psfprep.interfaces.unwarp import Unwarp

__all__ = [
    "AlignFieldmap",
    "AssessRun",
    "CombineRuns",
    "ConcatenateRuns",
    "EstimateFromAnatomy",
    "EstimateFromEPIEchoes",
    "EstimateFromEchoes",
    "EstimateFromMap",
    "EstimateFromPSF",
    "EstimateFromPair",
    "EstimateFromPhaseDiff",
    "EstimateFromPhases",
    "EstimateMotion",
    "EstimateNoField",
    "PrepareAnatomy",
    "PublishRun",
    "RegisterAnatomy",
    "ResampleRun",
    "Unwarp",
]
