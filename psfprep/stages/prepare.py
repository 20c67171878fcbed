"""From a subject's T1w or T2w to a witness for all its runs."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from psfprep.anatomy.template import find_brain
from psfprep.anatomy.tissues import tissue_maps
from psfprep.anatomy.upright import upright
from psfprep.derivatives import provenance
from psfprep.derivatives.names import OWN_URI
from psfprep.derivatives.sidecars import Lineage, carried_over
from psfprep.derivatives.writer import Output
from psfprep.errors import BadData, MissingInput
from psfprep.files.atomic import transaction
from psfprep.files.keys.image_type import straightness_of
from psfprep.files.nifti import open_image
from psfprep.files.notes import WitnessNote, write_note
from psfprep.files.source import Source, shortened, sidecar_of, stem_of
from psfprep.files.template import load_template
from psfprep.files.writer import header_for, write_image
from psfprep.gradients.coil import Coil, read_coil
from psfprep.model.evidence import Against
from psfprep.numerics.arrays import Array
from psfprep.references.anatomy import read_structural

STRAIGHTENED = "Corrected for gradient non-linearity"


def _publish(source: Source, coil: Coil, output: Output, written: list[Path], volume: Array) -> None:
    path = output.names.straightened(source)
    lineage = Lineage(stem_of(path.name), [source.citation])
    with output.transaction(lineage.name) as files:
        write_image(files, path, volume, open_image(source.path).header)
        keys = carried_over(source, is_straightened=True)
        files.json(sidecar_of(path), keys | lineage.sidecar(STRAIGHTENED, GradientFile=coil.checksum))
        provenance.write_records(files, lineage.sources, provenance.now())
    written += [path, *files.paths]


def prepare_anatomy(source: Source, folder: Path, gradient_file: Path | None, output: Output) -> list[Path]:
    """Returns the witness's note, then its files. One that cannot be read is noted: it must not stop a correction.

    One that the `gradient_file` changes is written whole to the `output`, since its space is then a new one.
    """
    name = stem_of(source.path.name)
    note = WitnessNote(Against.ANATOMY, source.uri, is_t1w=source.suffix != "T2w")
    note_path = folder / f"{name}_witness.json"
    coil = read_coil(gradient_file) if gradient_file else None
    published: list[Path] = []
    keep = partial(_publish, source, coil, output, published) if coil else None
    try:
        values, affine, is_t1w = read_structural(source, coil, keep)
    except (BadData, MissingInput) as error:
        return [write_note(replace(note, problem=shortened(error.cause, source.root)), note_path)]
    if coil and not published:  # an earlier call's would pass for this anatomy's
        output.withdraw(stem_of(output.names.straightened(source).name))

    turned = upright(load_template(), values, affine)
    brain = find_brain(load_template(), values, turned.pose @ affine, is_t1w)[0]
    tissues = tissue_maps(values, turned.pose @ affine, brain, is_t1w)
    paths = [folder / f"{name}_desc-{what}.nii.gz" for what in ("prepared", "tissues")]
    with transaction(folder) as files:
        for path, data in zip(paths, (values, tissues), strict=True):
            write_image(files, path, data, header_for(data.shape, affine))
    note = replace(
        note,
        path=paths[0],
        tissues=paths[1],
        reflection=turned.reflection,
        upright=turned.pose,
        straightness=straightness_of([source]) if coil else None,
        straightened=OWN_URI + published[0].relative_to(output.names.root).as_posix() if published else "",
    )
    return [write_note(note, note_path), *paths, *published]
