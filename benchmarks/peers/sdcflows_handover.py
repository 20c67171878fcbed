"""Run in the peers' environment: EXPORT OUT. Finds and applies the exported field as sdcflows does, by both routes."""

import sys
from pathlib import Path

import nibabel as nib
from bids import BIDSLayout
from sdcflows.transform import B0FieldTransform
from sdcflows.utils.tools import ensure_positive_cosines
from sdcflows.utils.wrangler import find_estimators

if __name__ == "__main__":
    export, output = map(Path, sys.argv[1:])
    layout = BIDSLayout(export / "bids")
    (estimator,) = find_estimators(layout=layout, subject="01", fmapless=False)
    (bold,) = layout.get(suffix="bold", extension=".nii.gz")
    keys = bold.get_metadata()
    assert keys["B0FieldSource"] == estimator.bids_id and estimator.method.name == "MAPPED"
    stored = nib.load(bold.path)
    epi = nib.Nifti1Image(
        stored.get_fdata(dtype="f4"), stored.affine, stored.header
    )  # sdcflows needs RAS data in memory
    mapped = B0FieldTransform()
    mapped.mapped = ensure_positive_cosines(
        nib.load(next(s.path for s in estimator.sources if s.suffix == "fieldmap"))
    )[0]
    (coefficients,) = export.glob(f"derivatives/sub-01/fmap/*_fmapid-{estimator.bids_id}_desc-coeff_fieldmap.nii.gz")
    for name, transform in (("map", mapped), ("coefficients", B0FieldTransform(coeffs=[nib.load(coefficients)]))):
        corrected = transform.apply(
            epi, keys["PhaseEncodingDirection"], keys["TotalReadoutTime"], output_dtype="float32"
        )
        corrected.to_filename(output / f"{name}.nii.gz")
