"""Finding a human brain in an image of any contrast: the template is moved, turned and stretched until it fits.

The outline cannot say, since a scalp's is as good as a brain's, and a ball's. The measure is therefore the
correlation of the structure inside: ventricles, deep grey matter and the larger sulci.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psfprep.anatomy.brain import brain_mask, crown
from psfprep.model.readout import Readout
from psfprep.model.scan import Scan
from psfprep.model.template import Template
from psfprep.numerics import geometry
from psfprep.numerics.arrays import TINY, Array, bright_level
from psfprep.numerics.filters import blur
from psfprep.numerics.grids import coarser_shape, regrid, resize, resized_affine
from psfprep.numerics.masks import object_mask
from psfprep.numerics.sampling import sample
from psfprep.registration.information import Information, blurred, evenly_lit
from psfprep.registration.probe import Probe
from psfprep.registration.search import Effort, Moves, Score, search


class Level(NamedTuple):
    blur: float  # mm
    points: int


# Lengths are millimetres.
VOXEL = 3.0
OUTLINE, COARSE, FINE = Level(5.0, 3000), Level(3.0, 4000), Level(1.5, 10000)
LOCAL_WIDTH = 10.0  # of the mean by which an image is divided to leave its structure
DIMMEST, BRIGHTEST = 0.1, 2.0  # of that mean over tissue's, and of the structure
INSIDE_BLUR, INSIDE = 5.0, 0.9  # the template's blurred brain is compared from this value up
EFFORT = Effort(20, 0.04, 1.5)
LEAST_POINTS = 300
USUAL_SIZE = np.array([0.9, 0.93, 0.87])  # of an adult's brain along x, y and z: the template is larger than most
PITCH = 12  # degrees: in a head coil, the nose points higher than the template's
NODS = (0, 35, -35)  # degrees that are tried for a head whose header may be wrong
HEIGHTS = (0, 20, -20)  # tried for the start, since a slab may lie anywhere
FIRMNESS, FREE_GROWTH = (
    0.7,
    0.5,
)  # nats for a squared stretch, which a slab hardly shows; and the share of even growth let pass
HEAD_WIDTH, LEAST_WIDTH = 155.0, 80.0  # an adult's, and less than a newborn's
LEAST_LIKENESS = 0.24  # phantoms reached 0.13; real heads gave 0.3 to 0.75, and one flat BOLD image 0.2
# The same without the dropouts, times the root of the share of the brain that is left, since chance grows as that
# shrinks. Real BOLD images of heads gave 0.22 or more; phantoms and a neck reached 0.11.
LEAST_INTACT_LIKENESS = 0.16
GUESS_BLUR = 0.032  # of the head's width
BRAIN_RADII = np.array([0.42, 0.52, 0.36])  # likewise, for a guess without the template


@dataclass(frozen=True)
class Stretches(Moves):
    """The rigid moves, and then a stretch along each axis."""

    def pose(self, step: Array) -> Array:
        rigid, stretch = np.split(step, [-3])
        scaling = np.diag([*np.exp(stretch * self.voxel / self.radius), 1])
        about_centre = geometry.translation(self.centre) @ scaling @ geometry.translation(-self.centre)
        return np.asarray(super().pose(rigid) @ about_centre)

    def derivatives(self, pose: Array, world: Array, gradient: Array) -> Array:
        offsets = (world - self.centre[:, None]) * (self.voxel / self.radius)
        return np.vstack([super().derivatives(pose, world, gradient), offsets * (pose[:3, :3].T @ gradient)])


class Placement(NamedTuple):
    matrix: Array  # (4, 4): from the template's world to the image's
    correlation: float = 0.0  # negative for a contrast such as a T2w image's
    in_view: float = 0.0  # share of the brain


def _mean_within(image: Array, mask: Array, affine: Array, width: float) -> Array:
    share = blurred(mask.astype(np.float32), affine, width)
    return np.asarray(blurred(image, affine, width) / np.maximum(share, DIMMEST**2))


def _structure(scan: Scan) -> Scan:
    inside = object_mask(scan.data)
    level = _mean_within(scan.data * inside, inside, scan.affine, LOCAL_WIDTH)
    return replace(scan, data=(scan.data / np.maximum(level, DIMMEST * bright_level(scan.data))).clip(0, BRIGHTEST))


def _in_view(probe: Probe, scan: Scan, matrix: Array, level: Level) -> Probe:
    probe = probe.subset(np.linspace(0, probe.field.size - 1, level.points).astype(int))
    return probe.subset(probe.seen_by(scan, matrix))


def _by_outline(template: Template, whole: Probe, scan: Scan, start: Array) -> Array:
    """A rigid fit, which reaches further than the structure does."""
    probe = _in_view(whole, scan, start, OUTLINE)
    if probe.field.size < LEAST_POINTS:
        return start
    moves = Moves.of(probe.world, VOXEL, scan.data.shape, scan.affine)
    fixed = probe.read(blurred(template.image, template.affine, OUTLINE.blur))
    information = Information(probe, moves, fixed, scan, OUTLINE.blur, start)
    return search(lambda matrix: information.score(matrix, 0), moves, start, EFFORT).pose


def _by_structure(template: Template, inner: Probe, scan: Scan, start: Array, level: Level) -> Placement:
    probe = _in_view(inner, scan, start, level)
    count = probe.field.size
    if count < LEAST_POINTS:
        return Placement(start)
    moves = Stretches.of(probe.world, VOXEL, scan.data.shape, scan.affine)
    widths = level.blur, LOCAL_WIDTH
    sharp, smooth = (probe.read(_mean_within(template.image, template.brain, template.affine, w)) for w in widths)
    fixed = sharp / smooth
    fixed = (fixed - fixed.mean()) / fixed.std()
    scan = replace(scan, data=blurred(scan.data, scan.affine, level.blur))

    def measure(matrix: Array) -> Score:
        values, gradient = probe.corrected(scan, matrix, 0)
        deviation = values.std() + np.sqrt(TINY)
        values = (values - values.mean()) / deviation
        changes = moves.derivatives(matrix, probe.world, gradient / deviation)
        r = float(values @ fixed) / count
        stretch = np.log(geometry.voxel_sizes(matrix) / USUAL_SIZE)
        stretch -= FREE_GROWTH * stretch.mean()
        slope = changes @ (r * values - fixed) * (r / (1 - r**2) / count)
        slope[-3:] += 2 * FIRMNESS * stretch * moves.voxel / moves.radius
        cost = np.log(1 - r**2) / 2 + FIRMNESS * stretch @ stretch
        return Score(float(cost), slope, lambda: changes @ changes.T * (r**2 / count), r)

    fit = search(measure, moves, start, EFFORT)
    return Placement(fit.pose, fit.score.detail, count / level.points)


class _Search:
    """The template's probes, and an image made ready for them on a coarse grid."""

    def __init__(self, template: Template, image: Array, affine: Array) -> None:
        shape = coarser_shape(image.shape, geometry.voxel_sizes(affine), VOXEL)
        self.template, self.image, self.affine = (
            template,
            resize(image, shape),
            resized_affine(affine, image.shape, shape),
        )
        self.is_possible = crown(self.image, self.affine)[1] >= LEAST_WIDTH and self.image.any()
        if not self.is_possible:
            return
        self.scan = Scan(evenly_lit(self.image, object_mask(self.image)), self.affine, Readout(2, 1, shape[2], 0.0))
        self.structure = _structure(replace(self.scan, data=self.image))
        self.whole = Probe.around(template.brain > 0.5, np.zeros_like(template.image), template.affine)
        self.inner = self.whole.subset(self.whole.read(blurred(template.brain, template.affine, INSIDE_BLUR)) > INSIDE)

    def starts(self, heights: Sequence[float], nod: float = 0.0) -> list[Array]:
        """Return matrices (4, 4) that put the template into the top of a head that is nodded by so many degrees."""
        middle, width = crown(self.image, _nodded(-nod) @ self.affine)
        size = USUAL_SIZE * min(width / (USUAL_SIZE[0] * HEAD_WIDTH), 1)
        own_middle = crown(self.template.brain, self.template.affine)[0]
        usual = _nodded(PITCH) @ np.diag([*size, 1]) @ geometry.translation(-own_middle)
        return [_nodded(nod) @ geometry.translation(np.add(middle, (0, 0, height))) @ usual for height in heights]

    def best_of(self, starts: Sequence[Array]) -> Placement:
        found = [_by_structure(self.template, self.inner, self.structure, start, COARSE) for start in starts]
        return max(found, key=lambda each: each.correlation**2 * each.in_view)

    def by_outline(self, starts: Sequence[Array]) -> list[Array]:
        return [_by_outline(self.template, self.whole, self.scan, start) for start in starts]


def _nodded(degrees: float) -> Array:
    return geometry.rigid(np.radians([0, 0, 0, degrees, 0, 0]), np.zeros(3))


def likeliest_pitch(template: Template, image: Array, affine: Array) -> Array:
    """Return the rotation (4, 4) about x that gives a human head its usual pitch. For anything else it is none."""
    search = _Search(template, image, affine)
    if not search.is_possible:
        return np.eye(4)
    best = search.best_of(search.by_outline([start for nod in NODS for start in search.starts([0], nod)]))
    if abs(best.correlation) < LEAST_LIKENESS:
        return np.eye(4)
    return _nodded(PITCH - np.degrees(np.arctan2(best.matrix[2, 1], best.matrix[1, 1])))


def place_template(template: Template, image: Array, affine: Array, intact: Array | None = None) -> Placement | None:
    """None for what is no human head, lies another way up than its header says, or shows too little of the brain.

    `intact` is a mask on the image's grid of where it has lost no signal. A last fit heeds nothing else, since
    dropout at the base of the brain would push the template upwards.
    """
    to_index, search = np.linalg.inv(affine), _Search(template, image, affine)
    if not search.is_possible:
        return None
    inner, structure, starts = search.inner, search.structure, search.starts(HEIGHTS)
    best = _by_structure(template, inner, structure, search.best_of(starts + search.by_outline(starts)).matrix, FINE)
    is_head = abs(best.correlation) > LEAST_LIKENESS
    if intact is not None:
        is_intact = sample(intact.astype(np.float32), geometry.transform(to_index @ best.matrix, inner.world)) > 0.5
        if is_intact.sum() >= LEAST_POINTS:
            best = _by_structure(template, inner.subset(is_intact), structure, best.matrix, FINE)
            is_head |= abs(best.correlation) * np.sqrt(best.in_view * is_intact.mean()) > LEAST_INTACT_LIKENESS
    return best if is_head else None


def find_brain(template: Template, image: Array, affine: Array, is_t1w: bool) -> tuple[Array, Placement | None]:
    """Its mask in a structural image: near the template if that fits, else in the top of the head."""
    middle, width = crown(image, affine)
    if placement := place_template(template, image, affine):
        guess = regrid(template.brain, placement.matrix @ template.affine, image.shape, affine, "linear")
    else:
        scaled = np.diag([*(1 / (BRAIN_RADII * width)), 1]) @ geometry.translation(-middle) @ affine
        guess = np.float32(1) * (np.sum(geometry.grid_points(image.shape, scaled) ** 2, 0) < 1)
    return brain_mask(image, affine, blur(guess, affine, GUESS_BLUR * width), width, is_t1w), placement
