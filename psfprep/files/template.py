"""The ICBM152 2009a brain (Fonov et al. 2011), which nilearn ships. nilearn itself is slow to import."""

import importlib.util
from functools import cache
from pathlib import Path

from psfprep.files.nifti import open_image
from psfprep.model.template import Template
from psfprep.numerics.grids import resize, resized_affine

FILE = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
VOXEL = 3  # mm, and the file's are 1


@cache
def load_template() -> Template:
    package = importlib.util.find_spec("nilearn")
    assert package and package.origin
    image = open_image(Path(package.origin).parent / FILE)
    values = image.first_volume()
    shape = tuple(length // VOXEL for length in values.shape)
    brain = resize((values > 0).astype("f4"), shape)
    return Template(resize(values, shape), brain, resized_affine(image.affine, values.shape, shape))
