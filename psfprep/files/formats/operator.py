"""The saved operator: a NumPy .npz archive with a JSON description, read without pickle. See docs/outputs.md."""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

import numpy as np

from psfprep.errors import BadData
from psfprep.files import limits
from psfprep.files.atomic import Transaction
from psfprep.files.nifti import Image
from psfprep.files.text import open_regular, reading
from psfprep.model.changes import PLANE_TERMS, FieldChanges
from psfprep.model.readout import Readout
from psfprep.model.recipe import Recipe, Version
from psfprep.model.records import to_json
from psfprep.model.space import Space
from psfprep.model.steps import KERNEL_WIDTH
from psfprep.model.track import SliceMoves, Track
from psfprep.model.warp import Warp
from psfprep.numerics.arrays import Array, Shape
from psfprep.numerics.geometry import same_grid
from psfprep.numerics.knots import EXTRA_KNOTS

FORMAT = "psfprep-operator"
MOTIONS = {"follow": False, "realign": True}
MOST_MODES, MOST_KNOTS = 64, 64**3
# The most values of each.
TRACK_ARRAYS = {
    "poses": 16 * limits.VOLUMES,
    "measured": limits.VOLUMES,
    "change_modes": MOST_MODES * MOST_KNOTS,
    "change_weights": MOST_MODES * limits.VOLUMES,
    "change_planes": limits.VOXELS,
    "slice_moves": limits.VOXELS,
}
DAMAGE = (ValueError, KeyError, TypeError, IndexError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


def save_recipe(files: Transaction, path: Path, recipe: Recipe) -> None:
    arrays: dict[str, Array] = {name: np.asarray(values, np.float32) for name, values in recipe.arrays().items()}
    description = {
        "format": FORMAT,
        "version": max(Version),
        "kind": recipe.kind,
        "readout": asdict(recipe.readout),
        "affine": recipe.affine.tolist(),
        "settings": recipe.settings(),
    }
    if recipe.track:
        about, of_track = track_entries(recipe.track)
        description |= about
        arrays |= of_track
    if warp := recipe.warp:
        description["warp_affine"] = warp.affine.tolist()
        arrays["warp"] = warp.displacement
    if recipe.space:
        description["space"] = {key: to_json(value) for key, value in vars(recipe.space).items()}
    with files.stage(path).open("wb") as stream:
        np.savez(stream, description=np.array(json.dumps(description)), allow_pickle=False, **arrays)


def track_entries(track: Track) -> tuple[dict[str, Any], dict[str, Array]]:
    """For the description, and the arrays."""
    about: dict[str, Any] = {"motion": "realign" if track.realign else "follow"}
    arrays = {"poses": track.poses, "measured": track.measured}
    if changes := track.changes:
        about["slice_axis"] = changes.slice_axis
        arrays |= {"change_modes": changes.modes, "change_weights": changes.weights}
        arrays |= {} if changes.planes is None else {"change_planes": changes.planes}
    if track.slices:
        about["slice_axis"] = track.slices.axis
        arrays["slice_moves"] = track.slices.parameters
    return about, arrays


@contextmanager
def opened_archive(
    path: Path, name: str, what: str, remedy: str
) -> Iterator[tuple[dict[str, Any], Mapping[str, Array], dict[str, Shape]]]:
    """Yields the description, the arrays and their shapes. What does not fit the format `name` is refused."""
    try:
        with reading(path), open_regular(path) as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            shapes = _declared_shapes(archive, path)
            description = json.loads(str(archive["description"]))
            if description["format"] != name:
                raise ValueError("another format")
            if description["version"] > max(Version):
                cause = f"it has format version {description['version']}, from a newer psfprep"
                raise BadData(cause, "Update psfprep.", path)
            yield description, archive, shapes
    except DAMAGE as error:
        raise BadData(f"not {what}, or a damaged one ({error})", remedy, path) from error


def load_recipe(path: Path, recipe_types: Mapping[str, type[Recipe]], image: Image | None = None) -> Recipe:
    """`recipe_types` gives the type for each kind. With an `image`, an operator for another grid is refused."""
    remedy = "Give a run's *_operator.npz."
    with opened_archive(path, FORMAT, "a psfprep operator", remedy) as (description, archive, shapes):
        grid = shapes["shift"]
        if image:
            _check_grid(image, grid, np.reshape(description["affine"], (4, 4)))
        recipe_type = recipe_types[description["kind"]]
        if any(shapes.get(each.name, grid)[:3] != grid for each in recipe_type.array_fields()):
            raise ValueError("its arrays do not fit together")
        limits.check(description["readout"]["lines"], limits.LINES, "lines along phase encoding", path)
        return _recipe(recipe_type, description, archive)


def read_array_header(stream: IO[bytes]) -> tuple[Shape, np.dtype[Any]]:
    """What a .npy stream declares."""
    first_format = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first_format else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(stream)
    return shape, dtype


def _declared_shapes(archive: Any, path: Path) -> dict[str, Shape]:
    """From the arrays' headers alone, each within the limits: a small archive can unpack to any size."""
    shapes = {}
    for member in archive.zip.namelist():
        name = member.removesuffix(".npy")
        with archive.zip.open(member) as stream:
            shape, dtype = read_array_header(stream)
        if name == "description":
            limits.check(math.prod(shape) * dtype.itemsize, limits.TEXT_BYTES, "bytes of description", path)
        elif dtype.kind not in "fiub" or (name not in TRACK_ARRAYS and math.prod(shape[3:]) > KERNEL_WIDTH):
            raise ValueError(f"{name} is no map of real numbers")
        elif name in TRACK_ARRAYS:
            limits.check(math.prod(shape), TRACK_ARRAYS[name], f"values in {name}", path)
        else:
            limits.check(math.prod(shape[:3]), limits.VOXELS, f"voxels in {name}", path)
        shapes[name] = shape
    return shapes


def _check_grid(image: Image, shape: Shape, affine: Array) -> None:
    # Operators of psfprep 0.1.0 have their affine in the header's own unit.
    if not any(same_grid(image.shape, own, shape, affine) for own in (image.affine, image.header.get_best_affine())):
        remedy = "Give an image on the run's own grid, in the same storage order."
        raise BadData(f"its grid is not that of the operator, {shape}", remedy, image.path)


def _recipe(recipe_type: type[Recipe], description: dict[str, Any], archive: Mapping[str, Array]) -> Recipe:
    settings = description["settings"]
    given = {each.name: settings[each.name] for each in recipe_type.setting_fields() if each.name in settings}
    given |= {each.name: archive[each.name] for each in recipe_type.array_fields() if each.name in archive}
    is_series = description["version"] in (Version.SERIES, Version.CHANGING, Version.SLICES)
    if description["version"] >= Version.CHAIN:
        is_series = "motion" in description
        given |= {"warp": _warp(description, archive), "space": _space(description)}
    recipe = recipe_type(
        readout=Readout(**description["readout"]),
        affine=np.reshape(description["affine"], (4, 4)),
        track=read_track(description, archive, given["shift"].shape) if is_series else None,
        stays_positive=description["version"] >= Version.POSITIVE,
        **given,
    )
    finite = all(np.isfinite(values).all() for values in recipe.arrays().values())
    if not finite or recipe.shape[recipe.readout.axis] != recipe.readout.lines:
        raise ValueError("its arrays do not fit together")
    if recipe.track and not recipe.follows_motion:
        raise ValueError("its kind cannot follow motion")
    return recipe


def _matrix(values: Any) -> Array:
    matrix = np.array(values, float).reshape(4, 4)
    if not (np.isfinite(matrix).all() and np.linalg.det(matrix)):
        raise ValueError("a matrix describes no grid")
    return matrix


def _warp(description: dict[str, Any], archive: Mapping[str, Array]) -> Warp | None:
    if "warp_affine" not in description:
        return None
    displacement = np.asarray(archive["warp"], np.float32)
    if displacement.shape[3:] != (3,) or min(displacement.shape) < 2 or not np.isfinite(displacement).all():
        raise ValueError("its warp is no field of vectors")
    return Warp(displacement, _matrix(description["warp_affine"]))


def _space(description: dict[str, Any]) -> Space | None:
    if not (given := description.get("space")):
        return None
    i, j, k = shape = tuple(map(int, given["shape"]))
    if min(shape) < 1 or i * j * k > limits.VOXELS:
        raise ValueError("its space has an impossible size")
    return Space(shape, _matrix(given["affine"]), _matrix(given["pose"]))


def read_track(description: dict[str, Any], archive: Mapping[str, Array], shape: Shape) -> Track:
    poses = np.asarray(archive["poses"], float)
    measured = np.asarray(archive["measured"], bool)
    if poses.shape != (measured.size, 4, 4) or not np.allclose(np.linalg.det(poses), 1):
        raise ValueError("its poses are not rigid")
    version = description["version"]
    has_changes = version == Version.CHANGING or (version > Version.CHANGING and "change_modes" in archive)
    changes = _changes(description, archive, shape, len(poses)) if has_changes else None
    has_slices = version == Version.SLICES or (version > Version.SLICES and "slice_moves" in archive)
    slices = _slice_moves(description, archive, shape, len(poses)) if has_slices else None
    return Track(poses, measured, MOTIONS[description["motion"]], changes, slices)


def _slice_moves(description: dict[str, Any], archive: Mapping[str, Array], shape: Shape, count: int) -> SliceMoves:
    parameters = np.asarray(archive["slice_moves"], float)
    axis = range(3).index(description["slice_axis"])
    if parameters.shape != (count, shape[axis], 6) or not np.isfinite(parameters).all():
        raise ValueError("its slices' moves do not fit together")
    return SliceMoves(parameters, axis)


def _changes(description: dict[str, Any], archive: Mapping[str, Array], shape: Shape, count: int) -> FieldChanges:
    modes, weights = (np.asarray(archive[name], np.float32) for name in ("change_modes", "change_weights"))
    planes = np.asarray(archive["change_planes"], np.float32) if "change_planes" in archive else None
    axis = range(3).index(description["slice_axis"])
    fits = modes.ndim == 4 and min(modes.shape[1:]) > EXTRA_KNOTS and weights.shape == (count, len(modes))
    if planes is not None:
        fits &= planes.shape == (count, shape[axis], PLANE_TERMS) and bool(np.isfinite(planes).all())
    if not (fits and np.isfinite(modes).all() and np.isfinite(weights).all()):
        raise ValueError("its changes of the field do not fit together")
    return FieldChanges(modes, weights, planes, axis)
