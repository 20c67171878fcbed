"""From a reference's files to a field map."""

from dataclasses import replace
from pathlib import Path

from psfprep.derivatives.fieldmaps import Fieldmap, FieldmapFiles, write_fieldmap
from psfprep.errors import BadData, MissingInput, blame
from psfprep.files.headers import Headers
from psfprep.files.nifti import open_image
from psfprep.files.notes import WitnessNote, write_note
from psfprep.gradients.coil import read_coil
from psfprep.model.evidence import Against
from psfprep.options import FitOptions
from psfprep.references.base import Reference, Workspace


def estimate_fieldmap(
    reference: Reference, options: FitOptions, folder: Path, threads: int = 1, gradient_file: Path | None = None
) -> FieldmapFiles:
    """Written into `folder`, on the grid of the reference's first file."""
    reference = reference.checked(Headers())
    first = reference.sources[0].path
    with blame(first):
        distortion = reference.estimate(
            options, Workspace(threads, folder, read_coil(gradient_file) if gradient_file else None)
        )
    origin = replace(reference.origin, warnings=tuple(dict.fromkeys([*reference.warnings, *distortion.warnings])))
    stem = folder / f"{reference.name}_desc-estimated"
    return write_fieldmap(Fieldmap(distortion, origin), stem, open_image(first).header)


def estimate_witness(reference: Reference, options: FitOptions, folder: Path, threads: int = 1) -> list[Path]:
    """A second reference, to check runs against. Returns its note, then its files. A fault in it is only noted."""
    note = WitnessNote(Against.SECOND_IMAGE, reference.sources[0].uri)
    path = folder / f"{reference.name}_witness.json"
    try:
        files = estimate_fieldmap(reference, options, folder, threads)
    except (BadData, MissingInput) as error:
        return [write_note(replace(note, problem=error.cause), path)]
    return [write_note(replace(note, path=files.fieldmap), path), *files.written]
