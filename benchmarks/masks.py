"""Whether a run's own brain mask holds an eye: `python -m benchmarks.masks DATA`.

Each real run's first volume is taken as it was acquired: whole, as slabs through the eyes, and at coarser voxels.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from benchmarks.measure import row
from psfprep.anatomy.epi_brain import epi_brain
from psfprep.numerics import geometry
from psfprep.numerics.arrays import Array
from psfprep.numerics.grids import coarser_shape, resize, resized_affine

# A point within each eye, in RAS mm. They are model-labelled: bright blobs, each then looked at in a picture.
DEVELOPMENT = {
    "siemens_fmap_pepolar/sub-01/func/*bold": ((-22, 85, -6), (34, 76, -8)),
    "siemens_fmap_pepolar/sub-01/dwi/*AP_dwi": ((-24, 85, 4), (36, 76, 1)),
    "canon_pepolar_dwi/sub-01/dwi/*AP_dwi": ((-39, 93, -18), (27, 99, -18)),
    "philips_phase12_pepolar/sub-01/func/*bold": ((-31, 62, 17), (28, 62, 16)),
    "philips_phase12_pepolar/sub-01/dwi/*AP_dwi": ((-34, 63, 17), (32, 65, 15)),
    "siemens_complex_echoes/sub-01/func/*2echo_echo-1_part-mag_bold": ((-28, 74, -49), (40, 66, -55)),
    "bold_t1w_allineate/sub-01/func/*bold": ((-28, 97, -13), (44, 90, -13)),
}
HELD_OUT = {
    "siemens_sagittal_orthogonal/sub-01/dwi/*AP_dwi": ((-50, 69, -59), (12, 82, -53)),
    "siemens_phasediff_mebold/sub-01/func/*echo-1_bold": ((-33, 90, -11), (36, 90, -7)),
    "bold_t1w_stripped/sub-01/func/*bold": ((-31, 50, -30), (32, 51, -33)),
}
EYE_RADIUS = 6  # mm: half an eye's, since distortion flattens it
SLABS = ((20, -10), (20, 0), (20, 10), (40, -15), (40, 0), (40, 15))  # mm: thickness, and height above the eyes
COARSE = (4, 5)  # mm


class Masked(NamedTuple):
    name: str
    holds_eye: bool
    kept: float  # the share of the whole head's mask, as far as it is in view
    millilitres: float


def _versions(image: Array, affine: Array, brain: Array, eyes: Array) -> Iterator[tuple[str, Array, Array, Array]]:
    """Yield a name, an image, its affine, and the whole head's mask `brain` on its grid."""
    yield "whole", image, affine, brain
    sizes, level = geometry.voxel_sizes(affine), geometry.transform(np.linalg.inv(affine), eyes)[2].mean()
    for thickness, height in SLABS:
        first = max(round(level + (height - thickness / 2) / sizes[2]), 0)
        box = np.s_[..., first : first + round(thickness / sizes[2])]
        yield f"{thickness} mm at {height}", image[box], affine @ geometry.translation([0, 0, first]), brain[box]
    for size in COARSE:
        shape = coarser_shape(image.shape, sizes, size)
        grid = resized_affine(affine, image.shape, shape)
        yield f"{size} mm voxels", resize(image, shape), grid, resize(brain.astype(np.float32), shape) > 0.5


def masks_of(real: Path, pattern: str) -> Iterator[Masked]:
    """Yield what the mask holds in each version of one run, the whole head first."""
    run = nib.as_closest_canonical(nib.load(next(real.glob(f"{pattern}.nii.gz"))).slicer[..., 0])
    whole, eyes = run.get_fdata(dtype=np.float32), np.transpose((DEVELOPMENT | HELD_OUT)[pattern])
    for name, image, affine, brain in _versions(whole, run.affine, epi_brain(whole, run.affine), eyes):
        mask = epi_brain(image, affine)
        points = geometry.transform(affine, np.argwhere(mask).T)
        nearest = np.linalg.norm(points[:, None] - eyes[..., None], axis=0).min()
        volume = mask.sum() * abs(np.linalg.det(affine)) / 1000
        yield Masked(name, bool(nearest < EYE_RADIUS), float(mask[brain].mean()), float(volume))


if __name__ == "__main__":
    for title, runs in (("Development heads", DEVELOPMENT), ("Held-out heads", HELD_OUT)):
        found = [masked for pattern in runs for masked in masks_of(Path(sys.argv[1]) / "real", pattern)]
        with_eye, kept = sum(masked.holds_eye for masked in found), [masked.kept for masked in found]
        row(f"{title}: masks that hold an eye", f"{with_eye} of {len(found)}", "none", not with_eye)
        row(f"{title}: the whole head's mask that is kept", f"{np.mean(kept):.1%} on average, at least {min(kept):.0%}")
