"""What a Siemens gradient file (.asc) says of nerve stimulation and of the coil's resonances."""

import io
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pypulseq.utils.safe_pns_prediction import safe_hw_check
from pypulseq.utils.siemens.asc_to_hw import asc_to_acoustic_resonances, asc_to_hw
from pypulseq.utils.siemens.readasc import readasc

from psfprep.errors import BadData
from psfprep.files.text import read_text

REMEDY = "Give the scanner's MP_GPA_*.asc; on newer systems, with its *_GSWD_SAFETY.asc appended."


@dataclass(frozen=True)
class Coil:
    """None is what the file does not say."""

    nerve_model: Any = None
    forbidden: tuple[tuple[float, float], ...] | None = None  # bands in Hz

    def stimulation(self, sequence: Any) -> float | None:
        """The peak, as a share of the limit, by the SAFE model (Hebrank and Gebhardt 2000)."""
        if self.nerve_model is None:
            return None
        return float(np.max(sequence.calculate_pns(self.nerve_model, do_plots=False)[1]))


def read_coil(path: Path) -> Coil:
    read_text(path)  # refuses what is missing, huge or no text
    model = forbidden = None
    try:
        content = readasc(str(path))[0]
        with suppress(KeyError), redirect_stdout(io.StringIO()):
            model = asc_to_hw(content)
            safe_hw_check(model)
        with suppress(KeyError):
            bands = asc_to_acoustic_resonances(content)
            middles_and_halves = ((each["frequency"], each["bandwidth"] / 2) for each in bands)
            forbidden = tuple((middle - half, middle + half) for middle, half in middles_and_halves)
    except (AttributeError, RuntimeError, TypeError, ValueError) as error:
        raise BadData(f"it cannot be read as a gradient file ({str(error)[:200]})", REMEDY, path) from error
    if model is None and forbidden is None:
        raise BadData("it has neither a model of nerve stimulation nor acoustic resonances", REMEDY, path)
    return Coil(model, forbidden)
