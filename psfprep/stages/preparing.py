"""From a subject's T1w or T2w to a witness for all its runs."""

from pathlib import Path

from psfprep.derivatives.witnesses import WitnessNote, write_note
from psfprep.errors import BadData, MissingInput
from psfprep.files.atomic import transaction
from psfprep.files.source import Source, stem_of
from psfprep.files.template import load_template
from psfprep.files.writer import header_for, write_image
from psfprep.model.evidence import Against
from psfprep.quality.symmetry import reflection_of
from psfprep.quality.tissues import tissue_maps
from psfprep.references.anatomy import read_structural
from psfprep.register.template import find_brain


def prepare_anatomy(source: Source, folder: Path) -> list[Path]:
    """Returns the witness's note, then its files. One that cannot be read is noted: it must not stop a correction."""
    name = stem_of(source.path.name)
    try:
        values, affine, is_t1w = read_structural(source)
    except (BadData, MissingInput) as error:
        return [write_note(WitnessNote(Against.ANATOMY, source.uri, problem=error.cause), folder, name)]
    brain = find_brain(load_template(), values, affine, is_t1w)[0]
    tissues = tissue_maps(values, affine, brain, is_t1w)
    paths = [folder / f"{name}_desc-{what}.nii.gz" for what in ("prepared", "tissues")]
    with transaction(folder) as files:
        for path, data in zip(paths, (values, tissues), strict=True):
            write_image(files, path, data, header_for(data.shape, affine))
    note = WitnessNote(Against.ANATOMY, source.uri, paths[0], paths[1], reflection=reflection_of(values, affine))
    return [write_note(note, folder, name), *paths]
