"""The saved operator: a NumPy .npz archive with a JSON description, read without pickle. See docs/outputs.md."""

import json
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path

import numpy as np

from psfprep.errors import BadData
from psfprep.files.atomic import Transaction
from psfprep.files.text import unreadable
from psfprep.model.readout import Readout
from psfprep.model.recipe import Recipe

FORMAT, VERSION = "psfprep-operator", 1
# The arrays and settings that each kind cannot do without.
KINDS = {
    "resample": ({"shift"}, {"interpolation", "jacobian"}),
    "spread": ({"shift", "shift_distorted"}, set()),
    "fourier": ({"shift", "shift_distorted"}, set()),
    "mfr": ({"shift"}, {"complex", "phase_sign"}),
    "deconvolve": ({"shift"}, {"complex", "phase_sign", "model", "alpha"}),
}


def save_recipe(files: Transaction, path: Path, recipe: Recipe) -> None:
    description = {
        "format": FORMAT,
        "version": VERSION,
        "kind": recipe.kind,
        "readout": asdict(recipe.readout),
        "affine": recipe.affine.tolist(),
        "settings": recipe.settings,
    }
    arrays = {name: np.asarray(values, np.float32) for name, values in recipe.arrays.items()}
    with files.stage(path).open("wb") as stream:
        np.savez(stream, description=np.array(json.dumps(description)), allow_pickle=False, **arrays)


def load_recipe(path: Path) -> Recipe:
    try:
        with path.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            description = json.loads(str(archive["description"]))
            if description["format"] != FORMAT:
                raise ValueError("another format")
            if description["version"] > VERSION:
                raise BadData(
                    f"the operator has format version {description['version']}, from a newer psfprep",
                    "Update psfprep.",
                    path,
                )
            arrays = {name: archive[name] for name in archive.files if name != "description"}
        recipe = Recipe(
            description["kind"],
            Readout(**description["readout"]),
            np.reshape(description["affine"], (4, 4)),
            arrays,
            description["settings"],
        )
        needed, settings = KINDS[recipe.kind]
        if (
            needed - set(arrays)
            or settings - set(recipe.settings)
            or recipe.shape[recipe.readout.axis] != recipe.readout.lines
        ):
            raise ValueError("parts are missing")
        if any(values.shape[:3] != recipe.shape or not np.isfinite(values).all() for values in arrays.values()):
            raise ValueError("its arrays do not fit together")
    except OSError as error:
        raise unreadable(path, error) from error
    except (ValueError, KeyError, TypeError, IndexError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise BadData(
            f"not a psfprep operator, or a damaged one ({error})", "Give a run's *_operator.npz.", path
        ) from error
    return recipe
