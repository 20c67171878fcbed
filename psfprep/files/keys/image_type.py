"""What a sidecar says of the correction for gradient non-linearity."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from psfprep.errors import BadData, PsfprepError
from psfprep.files.keys.readouts import read_slice_axis
from psfprep.files.nifti import open_image
from psfprep.files.source import Source, as_number
from psfprep.model.warp import ImageType, Straightness

TYPE_KEYS = ("ImageType", "ImageTypeText")
CORRECTED, ORIENTATION = "NonlinearGradientCorrection", "ImageOrientationPatientDICOM"
STRAIGHTNESS_KEYS = (*TYPE_KEYS, CORRECTED, ORIENTATION, "MRAcquisitionType", "SliceEncodingDirection")
ASK = (
    "Look it up in the protocol, and give ImageType with ND (not corrected), DIS2D (within the slices) or DIS3D "
    "(wholly), in the sidecar or with --metadata."
)


def _words(source: Source, key: str) -> list[str]:
    return [word for text in source.strings(key) for word in re.findall(r"\w+", text.upper())]


def _image_type(source: Source) -> ImageType:
    """XA software leaves ND in one key and says DIS2D in the other, so the most that any says counts."""
    words = {word for key in TYPE_KEYS for word in _words(source, key)}
    stated = next((each for each in reversed(ImageType) if each in words), None)
    corrected = {"true": True, "false": False}.get(str(source.value(CORRECTED)).lower())
    if stated is None and corrected is not False:
        cause = "it does not say how far the scanner has corrected the gradients' non-linearity"
        raise source.fault("ImageType", cause, ASK)
    if stated and corrected is (stated is ImageType.ND):
        cause = f"ImageType says {stated}, and {CORRECTED} says {str(corrected).lower()}"
        raise source.fault(CORRECTED, cause, "Keep the right one.")
    return stated or ImageType.ND


def _slice_normal(source: Source) -> tuple[float, ...]:
    given = source.value(ORIENTATION)
    cosines = [as_number(each) for each in given] if isinstance(given, list) else []
    normal = np.zeros(3)
    if len(cosines) == 6 and None not in cosines:
        normal = np.cross(*np.reshape(np.array(cosines, float), (2, 3))) * [-1, -1, 1]
    if not normal.any():
        direction = source.text("SliceEncodingDirection") or ""
        # Converters store a 3D scan in an order of their own.
        is_3d = source.metadata.get("MRAcquisitionType", "3D" if source.datatype == "anat" else "2D") != "2D"
        if is_3d and direction[:1] not in tuple("ijk"):
            cause = "it is corrected within its slices (DIS2D), but does not say how they lay"
            raise source.fault(ORIENTATION, cause, f"Give {ORIENTATION} or SliceEncodingDirection.")
        normal[2] = 1
        with suppress(PsfprepError):  # an image that cannot be read is refused elsewhere
            image = open_image(source.path)
            normal = image.affine[:3, read_slice_axis(source.metadata, image.shape, image.affine)]
    return tuple((normal / np.linalg.norm(normal)).tolist())


def straightness_of(sources: Sequence[Source]) -> Straightness:
    """Of images that are used as one, and so must agree."""
    try:
        first, *others = (_straightness(source) for source in sources)
        for source, own in zip(sources[1:], others, strict=True):
            if not own.is_like(first):
                cause = f"the scanner has straightened it ({own.image_type}) otherwise than {sources[0].path.name}"
                raise source.fault("ImageType", cause, "Use scans of one kind together.")
    except BadData as error:
        return Straightness(problem=str(error))
    return first


def _straightness(source: Source) -> Straightness:
    image_type = _image_type(source)
    return Straightness(image_type, _slice_normal(source) if image_type is ImageType.DIS2D else ())


def straightened_keys(source: Source) -> dict[str, Any]:
    """For an image once it is wholly corrected. QSIPrep goes by ImageType alone."""
    keys: dict[str, Any] = {CORRECTED: True}
    for key in TYPE_KEYS:
        if key == TYPE_KEYS[0] or key in source.metadata:
            kept = [word for word in _words(source, key) if word not in tuple(ImageType)]
            keys[key] = [*kept, ImageType.DIS3D.value]
    return keys
