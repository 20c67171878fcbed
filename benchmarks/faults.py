"""Simulated datasets, sound or with one fault, for `benchmarks.alarms`."""

import json
import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from psfprep.simulate.study import Study

RUN, T1W = "func/sub-01_task-rest_bold", "anat/sub-01_T1w"
TURNED_SHARE = 0.5  # of the T1w images, whose headers say nothing of the run's pose
FORWARD, REVERSE = "fmap/sub-01_dir-forward_epi", "fmap/sub-01_dir-reverse_epi"
# The files of each reference. With "own pair" the run itself is one of the pair.
REFERENCES = {
    "phasediff": ("fmap/*_phasediff.*", "fmap/*_magnitude[12].*"),
    "map": ("fmap/*_fieldmap.*", "fmap/*_magnitude.*"),
    "pair": ("fmap/*_epi.*",),
    "own pair": ("fmap/*reverse_epi.*",),
    "psf": ("fmap/*_psf.*",),
}
PAIRS = ("pair", "own pair")
BUMP, BUMP_WIDTH = 8.0, 18.0  # mm: its height, and its deviation
LOBES = ((20, 50, 5), (42, 5, -22))  # mm from the isocentre: frontal and temporal
SIZES = {1: 0.65, 4: 0.15}  # of an infant and of a rat, for one protocol in six each
READOUT_TIMES = {1.5: (0.05, 0.08), 3.0: (0.03, 0.06), 7.0: (0.018, 0.032)}  # seconds, by tesla


def draw_study(seed: int) -> Study:
    """Two seeds in a row, from an even one, are two heads with one protocol."""
    random = np.random.default_rng(seed // 2)
    tesla = (3.0, 7.0, 3.0, 1.5, 7.0)[seed // 2 % 5]
    spin_echo = bool(seed // 2 % 2)
    return Study(
        phantom="realistic",
        references=("phasediff", "fieldmap", "pepolar", "psf"),
        shape=((56, 64, 26), (64, 76, 30))[random.integers(2)],
        tesla=tesla,
        direction=str(random.choice(["j-", "j", "j-", "i"])),
        readout_time=round(random.uniform(*READOUT_TIMES[tesla]), 4),
        volumes=1,
        spin_echo=spin_echo,
        gradient_echo_pair=not spin_echo and random.random() < 0.5,
        partial_fourier=float(random.choice([1, 0.875, 0.75])),
        reference_motion=float(random.uniform(0, 1.5)),
        psf_pattern=str(random.choice(["reduced", "sparse"])),
        t1w=True,
        size=SIZES.get(seed // 2 % 6, 1.0),
        snr=float(random.uniform(15, 60)),
        reference_snr=float(random.uniform(15, 60)),
        seed=seed,
    )


@dataclass(frozen=True)
class Case:
    seed: int
    reference: str
    t1w: bool
    slab: bool
    fault: str = ""
    draw: int = 0  # seeds what is random in the slab and the fault

    @property
    def name(self) -> str:
        parts = (str(self.seed), self.reference, "T1w" * self.t1w, "slab" * self.slab, self.fault, str(self.draw))
        return "_".join(filter(None, parts)).replace(" ", "-")


class Dataset:
    """A copy of one simulated study, with a single reference."""

    def __init__(self, case: Case, studies: Path, root: Path) -> None:
        self.case = case
        self.studies = studies
        self.random = np.random.default_rng([case.seed, case.draw])
        self.folder = root / "sub-01"
        root.mkdir(parents=True)
        for name in ("dataset_description.json", ".bidsignore"):
            shutil.copy(studies / str(case.seed) / name, root)
        self.take(case.seed, "func/*", *REFERENCES[case.reference], *["anat/*"] * case.t1w)
        self.slices = slice(None)
        if case.slab:
            count = nib.load(self.folder / f"{RUN}.nii.gz").shape[2]
            first = int(self.random.uniform(0.25, 0.5) * count)
            self.slices = slice(first, first + int(self.random.integers(3, 9)))

    def take(self, seed: int, *patterns: str) -> None:
        source = self.studies / str(seed) / "sub-01"
        for path in (path for pattern in patterns for path in source.glob(pattern)):
            (self.folder / path.parent.name).mkdir(parents=True, exist_ok=True)
            shutil.copy(path, self.folder / path.relative_to(source))

    def stems(self, pattern: str) -> list[str]:
        return [str(path.relative_to(self.folder))[: -len(".nii.gz")] for path in self.folder.glob(f"{pattern}.nii.gz")]

    def keys(self, stem: str, **changes: Callable[..., object]) -> None:
        path = self.folder / f"{stem}.json"
        content = json.loads(path.read_text())
        path.write_text(json.dumps(content | {key: change(content.get(key)) for key, change in changes.items()}))

    def values(self, stem: str, change: Callable[[np.ndarray], np.ndarray]) -> None:
        image = nib.load(self.folder / f"{stem}.nii.gz")
        nib.Nifti1Image(change(image.get_fdata()).astype("f4"), image.affine).to_filename(image.get_filename())

    def crop(self, stem: str, slices: slice) -> None:
        path = self.folder / f"{stem}.nii.gz"
        nib.load(path).slicer[:, :, slices].to_filename(path)

    def turn_header(self, stem: str) -> None:
        """By up to 45 degrees about any axis, and up to 100 mm for a human head."""
        image = nib.load(self.folder / f"{stem}.nii.gz")
        axis, way = (each / np.linalg.norm(each) for each in self.random.normal(size=(2, 3)))
        turn = Rotation.from_rotvec(axis * self.random.uniform(10, 45), degrees=True).as_matrix()
        pose = nib.affines.from_matvec(turn, way * self.random.uniform(0, 100) * draw_study(self.case.seed).size)
        nib.Nifti1Image(image.get_fdata(dtype="f4"), pose @ image.affine).to_filename(image.get_filename())

    def finish(self) -> None:
        """EPI references are acquired with the run's slices, and field maps for the whole head."""
        if self.case.t1w and self.random.random() < TURNED_SHARE:
            self.turn_header(T1W)
        if self.case.slab:
            for stem in (RUN, *self.stems("fmap/*_epi"), *self.stems("fmap/*_psf")):
                self.crop(stem, self.slices)


def _sign(dataset: Dataset) -> None:
    if dataset.case.reference in ("phasediff", "map") and dataset.random.random() < 0.5:
        (stem,) = dataset.stems("fmap/*_phasediff") + dataset.stems("fmap/*_fieldmap")
        dataset.values(stem, np.negative)
    else:
        dataset.keys(RUN, PhaseEncodingDirection=lambda way: way[0] + "-" * (len(way) == 1))


def _axis(dataset: Dataset) -> None:
    for stem in (RUN, *dataset.stems("fmap/*_epi")):
        dataset.keys(
            stem,
            PhaseEncodingDirection=lambda way: {"i": "j", "j": "i"}[way[0]] + way[1:],
            EffectiveEchoSpacing=lambda _: None,
        )


def _scale(dataset: Dataset) -> None:
    factor = float(dataset.random.choice([1 / 3, 0.4, 0.5, 1.7, 2, 3]))
    dataset.keys(RUN, TotalReadoutTime=lambda time: time * factor, EffectiveEchoSpacing=lambda time: time * factor)


def _units(dataset: Dataset) -> None:
    for stem in dataset.stems("fmap/*_phasediff"):  # in half turns
        dataset.values(stem, lambda values: values / 4096)
    for stem in dataset.stems("fmap/*_fieldmap"):
        if dataset.random.random() < 0.5:
            dataset.keys(stem, Units=lambda _: "rad/s")
        else:
            dataset.values(stem, lambda values: values * 2 * np.pi)


def _polarity(dataset: Dataset) -> None:
    """The scan that is called reversed is not, and the head has moved."""
    forward = nib.load(dataset.studies / str(dataset.case.seed) / f"sub-01/{FORWARD}.nii.gz")
    pose = nib.affines.from_matvec(
        Rotation.from_rotvec(dataset.random.normal(0, 1.2, 3), degrees=True).as_matrix(),
        dataset.random.normal(0, 1.5, 3),
    )
    moved = ndimage.affine_transform(forward.get_fdata(), np.linalg.solve(forward.affine, pose @ forward.affine))
    dataset.values(REVERSE, lambda _: np.abs(moved + dataset.random.normal(0, 0.05 * moved.mean(), moved.shape)))


def _head(dataset: Dataset) -> None:
    reference = dataset.case.reference
    dataset.take(dataset.case.seed ^ 1, *REFERENCES["own pair" if reference in PAIRS else reference])


def _shim(dataset: Dataset) -> None:
    """The reversed scan had another linear shim, which moves the head's rim by about three voxels."""
    study = draw_study(dataset.case.seed)
    axis, gradient = "ijk".index(study.direction[0]), dataset.random.normal(size=3)
    gradient *= dataset.random.uniform(6, 10) / np.linalg.norm(gradient)

    def sheared(values: np.ndarray) -> np.ndarray:
        index = np.indices(values.shape, float)
        index[axis] += np.tensordot(gradient, (index.T / values.shape - 0.5).T, 1)
        return ndimage.map_coordinates(values, index).clip(0) * (1 + gradient[axis] / values.shape[axis])

    dataset.values(REVERSE, sheared)


def _bump(dataset: Dataset) -> None:
    """The map is wrong by 8 mm in a frontal or a temporal lobe, and by over half of that in 40 ml."""
    study = draw_study(dataset.case.seed)
    (stem,), axis = dataset.stems("fmap/*_fieldmap"), "ijk".index(study.direction[0])
    image, run = (nib.load(dataset.folder / f"{each}.nii.gz") for each in (stem, RUN))
    points = nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape[:3]), 0, -1)) / study.size
    place = np.array(LOBES[dataset.random.integers(len(LOBES))]) * (dataset.random.choice([-1, 1]), 1, 1)
    millimetres = (
        dataset.random.choice([-1, 1]) * BUMP * np.exp(-np.sum((points - place) ** 2, -1) / (2 * BUMP_WIDTH**2))
    )
    hertz = millimetres * study.size / run.header.get_zooms()[axis] / study.readout_time
    is_radians = json.loads((dataset.folder / f"{stem}.json").read_text())["Units"] == "rad/s"
    dataset.values(stem, lambda values: values + hertz * (2 * np.pi if is_radians else 1))


def _coverage(dataset: Dataset) -> None:
    """The reference, or one of the pair, lacks the lower slices."""
    share = dataset.random.uniform(0.45, 0.7)
    for stem in [REVERSE] if dataset.case.reference in PAIRS else dataset.stems("fmap/*"):
        dataset.crop(stem, slice(int(share * nib.load(dataset.folder / f"{stem}.nii.gz").shape[2]), None))


# Each with the references that can have it.
FAULTS = {
    "sign": (_sign, tuple(REFERENCES)),
    "axis": (_axis, tuple(REFERENCES)),
    "scale": (_scale, tuple(REFERENCES)),
    "units": (_units, ("phasediff", "map")),
    "polarity": (_polarity, PAIRS),
    "head": (_head, tuple(REFERENCES)),
    "coverage": (_coverage, tuple(REFERENCES)),
    "shim": (_shim, PAIRS),
    "region": (_bump, ("map",)),
}
SLAB_SHARE = 0.2
WRONG_PER_HEAD = 10


def draw_cases(seed: int) -> list[Case]:
    """For one head: every reference with and without the T1w, the faults in turn, and a like head's references."""
    random = np.random.default_rng([seed, 1])
    cases = [
        Case(seed, reference, t1w, bool(random.random() < SLAB_SHARE))
        for reference in REFERENCES
        for t1w in (False, True)
    ]
    for number in range(seed * WRONG_PER_HEAD, (seed + 1) * WRONG_PER_HEAD):
        fault = list(FAULTS)[number % len(FAULTS)]
        suited = [each for each in REFERENCES if each in FAULTS[fault][1]]
        slab = bool(random.random() < SLAB_SHARE) and fault not in ("coverage", "region")
        cases.append(Case(seed, str(random.choice(suited)), bool(random.integers(2)), slab, fault))
    cases += [Case(seed, reference, False, False, "head") for reference in ("phasediff", "psf")]
    return [replace(case, draw=number) for number, case in enumerate(cases)]


def write_case(case: Case, studies: Path, root: Path) -> slice:
    """`studies` holds a simulated dataset for each seed. Returns the run's slices that were kept."""
    dataset = Dataset(case, studies, root)
    if case.fault:
        FAULTS[case.fault][0](dataset)
    dataset.finish()
    return dataset.slices
