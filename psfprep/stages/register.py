"""From a run's reference volume to the pose of each anatomy in it, and whether that shows the same head.

Output spaces and checks both read the result.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from psfprep.anatomy.identity import identified
from psfprep.anatomy.placing import anatomy_witness, place
from psfprep.anatomy.upright import Upright
from psfprep.derivatives.aligned import NO_SIGNAL, AlignedRun
from psfprep.errors import UsageError
from psfprep.files.nifti import open_image
from psfprep.files.notes import PlacedAnatomy, Registered, WitnessNote
from psfprep.files.series import Series
from psfprep.gradients.restating import Gradients
from psfprep.model.evidence import Against
from psfprep.registration.correction import TOO_LITTLE, Correction
from psfprep.runtime.threads import thread_map


def register(
    aligned: AlignedRun, witnesses: Sequence[WitnessNote], stand_in: Series | None, threads: int
) -> Registered:
    """Place each anatomy among the `witnesses`. The result is the same whichever method corrects the run."""
    notes = [note for note in witnesses if note.against is Against.ANATOMY]
    if not (notes and (found := aligned.representative(stand_in))):
        return Registered(tuple(PlacedAnatomy(note, reason=NO_SIGNAL) for note in notes))
    opened, distortion = found
    scan = opened.example
    # Centre-out signal goes both ways, and on average nowhere.
    field = np.zeros_like(distortion.field) if scan.readout.centre_out else distortion.field
    correction = Correction.by_resampling(scan, field)
    return Registered(tuple(thread_map(partial(_placed, correction, aligned.run.gradients), notes, threads)))


def _placed(correction: Correction, gradients: Gradients | None, note: WitnessNote) -> PlacedAnatomy:
    if note.path is None:
        return PlacedAnatomy(note, reason=f"it cannot be used ({note.problem})")
    if gradients and not note.straightness:
        raise UsageError("it was prepared with no gradient file", "Give PrepareAnatomy the same one.", note.source)
    assert note.tissues and note.upright is not None and note.reflection is not None
    image, brain = open_image(note.path), open_image(note.tissues).first_volume() > 0.5
    anatomy = anatomy_witness(image.first_volume(), image.affine, Upright(note.upright, note.reflection), brain)
    witness = straight = place(correction, anatomy)
    if gradients and gradients.warp:
        witness = place(correction, gradients.bent(straight))
    if not (found := identified(correction, witness, at_any_scale=True)):
        return PlacedAnatomy(note, reason=TOO_LITTLE)
    return PlacedAnatomy(note, found.pose, found.identity, starts=(straight.pose, witness.pose))
