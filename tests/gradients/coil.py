"""A made-up coil in closed form, and images as it would warp them. None of it uses psfprep."""

import nibabel as nib
import numpy as np
from scipy import ndimage

from tests.helpers import edit

RADIUS = 250.0
WHOLE = np.eye(3)
TEXT = """# 9 A( 3, 0) 9.9 z is a comment
 dummy , Gx,y,z = 80/80/80 mT/m
 0.250 m = R0, lnorm = 4? A(1,0) = B(1,1) = A(1,1) = 0;
 0 = CoSyMode,
NO.  TYPE  SPECTRUM  AXIS

  1 A( 3, 0)  -0.61  z
  2 A( 2, 0)   0.07  z
101 A( 3, 1)  -0.53  x
201 B( 3, 1)  -0.47  y
"""


def displacement(world):
    """(..., 3) in RAS. The solid harmonics are written out; the coil's z runs to the feet."""
    x, y, z = np.moveaxis(world / RADIUS, -1, 0)
    across = x**2 + y**2
    tesseral = np.sqrt(7 / 24) * 1.5 * (4 * z**2 - across)
    along = -0.61 * (z**3 - 1.5 * z * across) - 0.07 * (z**2 - across / 2)
    return RADIUS * np.stack([-0.53 * x * tesseral, -0.47 * y * tesseral, along], -1)


def slopes(world, part=WHOLE):
    """(..., 3, 3): of each component along each axis."""
    return np.stack(
        [(displacement(world + step) - displacement(world - step)) @ part / 0.2 for step in np.eye(3) / 10], -1
    )


def voxels(image):
    return nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape[:3]), 0, -1))


def acquire_as(path, image_type):
    """Rewrites a straight image as the scanner would have given it."""
    edit(str(path).removesuffix(".nii.gz"), ImageType=["ORIGINAL", image_type], SliceEncodingDirection="k")
    if image_type == "DIS3D":
        return
    part = np.eye(3) if image_type == "ND" else np.diag([0, 0, 1])
    image = nib.load(path)
    true = seen = voxels(image)
    for _ in range(12):
        true = seen - displacement(true) @ part
    index = np.moveaxis(nib.affines.apply_affine(np.linalg.inv(image.affine), true), -1, 0)
    gain = 1 if "fieldmap" in path.name else np.linalg.det(np.eye(3) + slopes(true, part))
    volumes = np.moveaxis(image.get_fdata().reshape(*image.shape[:3], -1), -1, 0)
    bent = np.stack([ndimage.map_coordinates(each, index, mode="nearest") / gain for each in volumes], -1)
    nib.Nifti1Image(bent.reshape(image.shape).astype("f4"), image.affine, image.header, dtype="f4").to_filename(path)


def acquire(bids, **types):
    """By folder, such as func="ND". Returns the coefficients' file, which lies in the dataset."""
    for folder, image_type in types.items():
        for path in bids.glob(f"sub-01/{folder}/*.nii.gz"):
            acquire_as(path, image_type)
    (bids / "coeff.grad").write_text(TEXT)
    return bids / "coeff.grad"


def as_itk_field(path, sign=1):
    affine = nib.affines.from_matvec(np.diag([-8.0, 8, 8]), [160, -160, -160])
    vectors = sign * displacement(voxels(nib.Nifti1Image(np.zeros((41, 41, 41)), affine))) * [-1, -1, 1]
    nib.Nifti1Image(vectors[:, :, :, None].astype("f4"), affine).to_filename(path)
    return path
