"""sdcflows' resampler as a command: EPI HZ OUT. Runs in the peers' environment."""

import json
import sys
from pathlib import Path

import nibabel as nib
from sdcflows.transform import B0FieldTransform
from sdcflows.utils.tools import ensure_positive_cosines

if __name__ == "__main__":
    epi, hertz, output = sys.argv[1:]
    keys = json.loads(Path(epi.replace(".nii.gz", ".json")).read_text())
    transform = B0FieldTransform()
    transform.mapped = ensure_positive_cosines(nib.load(hertz))[0]
    transform.apply(epi, keys["PhaseEncodingDirection"], keys["TotalReadoutTime"], num_threads=2).to_filename(output)
