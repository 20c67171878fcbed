"""What a Siemens gradient file (.asc) says of nerve stimulation and of the coil's resonances."""

import io
import tempfile
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pypulseq.utils.safe_pns_prediction import safe_hw_check
from pypulseq.utils.siemens.asc_to_hw import asc_to_hw
from pypulseq.utils.siemens.readasc import readasc

from psfprep.errors import BadData
from psfprep.files import limits
from psfprep.files.text import read_text

REMEDY = "Give the scanner's MP_GPA_*.asc; on newer systems, with its *_GSWD_SAFETY.asc appended."

# What a real file's values lie well within.
TIME_CONSTANTS, LIMITS, SCALES, HERTZ = (1e-3, 100), (0.1, 1e4), (0.01, 10), (0, 1e5)  # the first in ms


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


def _check_range(values: list[float], allowed: tuple[float, float], what: str) -> None:
    if not all(allowed[0] <= value <= allowed[1] for value in values):
        raise ValueError(f"its {what} are impossible")


def _nerve_model(content: dict[str, Any]) -> Any:
    with redirect_stdout(io.StringIO()):
        model = asc_to_hw(content)
    safe_hw_check(model)
    for axis in (model.x, model.y, model.z):
        _check_range([axis.tau1, axis.tau2, axis.tau3], TIME_CONSTANTS, "time constants")
        _check_range([axis.a1, axis.a2, axis.a3], (0, 1), "weights")
        _check_range([axis.stim_limit], LIMITS, "limits of stimulation")
        _check_range([axis.g_scale], SCALES, "scale factors")
    return model


def _forbidden(content: dict[str, Any]) -> tuple[tuple[float, float], ...]:
    """pypulseq's own reader drops a resonance whose width is missing."""
    prefix = "aflGCAcousticResonance"
    if f"{prefix}Frequency" not in content:
        content, prefix = content["asGPAParameters"][0]["sGCParameters"], "aflAcousticResonance"
    middles, widths = content[f"{prefix}Frequency"], content[f"{prefix}Bandwidth"]
    bands = [(middle, widths[number]) for number, middle in middles.items() if middle]
    _check_range([hertz for band in bands for hertz in band], HERTZ, "resonances")
    return tuple((middle - width / 2, middle + width / 2) for middle, width in bands)


def read_coil(path: Path) -> Coil:
    """A part that the file begins must be whole: a check that is silently left out would read as one that passed."""
    text = read_text(path, limits.ASC_BYTES)
    has_model, has_resonances = "flGSWDTau" in text, "AcousticResonanceFrequency" in text
    if not (has_model or has_resonances):
        raise BadData("it has neither a model of nerve stimulation nor acoustic resonances", REMEDY, path)
    # A cut resonance would still read as a frequency. Any other cut number errs on the safe side, or is refused.
    if "AcousticResonance" in text.replace("\r", "\n").rpartition("\n")[2]:
        remedy = f"If it is whole, end its last line. {REMEDY}"
        raise BadData("it ends within the line of a resonance, so it may be cut off", remedy, path)
    try:
        with tempfile.NamedTemporaryFile() as plain:  # pypulseq takes only a name, and no byte order mark
            plain.write(text.encode("ascii", "replace"))
            plain.flush()
            content = readasc(plain.name)[0]
        return Coil(_nerve_model(content) if has_model else None, _forbidden(content) if has_resonances else None)
    except KeyError as error:
        raise BadData(f"it is cut off or damaged: the entry or index {error} is missing", REMEDY, path) from error
    except (AttributeError, RuntimeError, TypeError, ValueError, IndexError, OverflowError) as error:
        raise BadData(f"it cannot be read as a gradient file ({str(error)[:200]})", REMEDY, path) from error
