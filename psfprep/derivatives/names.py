"""What the derivatives are called."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from psfprep.dataset.pairing import concatenation_name
from psfprep.files.source import LOOSE_REFERENCE, Source, folder_of, join_name, split_name, subject_of

IMAGE = ".nii.gz"
ANATOMY = "T1w"
SERIES = ("bold", "dwi", "asl")
CONCATENATED_RECORD = "dwiConcatenated_quality.json"
OWN_URI = "bids::"
EXPORT = "export"
EXPORT_KINDS = ("raw", "fmriprep")
SHARED_LEDGER = "shared"

# Each file in the output has an owner: a run, a reference or a combination, by its name, or else one of these.
# No name of a run has a slash.
DATASET_OWNER, GROUP_OWNER = "/dataset", "/group"


def figures_owner(name: str) -> str:
    return f"{name}/figures"


def report_owner(subject: str) -> str:
    return f"{subject}/report"


def export_owner(kind: str, subject: str | None) -> str:
    """Without a subject, it owns the files that an export's subjects share."""
    return f"{subject or ''}/{EXPORT}/{kind}"


def _reference_suffix(source: Source) -> str:
    """By its folder, where it lies in one of BIDS."""
    by_folder = {"dwi": "dwi", "perf": "asl"}.get(source.datatype, "bold")
    return f"{source.suffix if source.suffix in SERIES else by_folder}ref"


class Concatenated(NamedTuple):
    name: str
    image: Path
    record: Path


@dataclass(frozen=True)
class Names:
    root: Path
    flat: bool = False  # everything in `root` itself, as for loose files and in a Nipype node's folder
    space: str = ""  # of the images, if not their own
    held_back: bool = False  # whether the images are flagged, and so get names that no script looks for

    def _beside(self, source: Source, tail: str, *without: str) -> Path:
        folder = self.root if self.flat else self.root / Path(source.relative).parent
        is_bids = "sub" in source.entities
        stem = join_name(source.entities, "desc", *without) if is_bids else source.stem
        return folder / f"{stem}_{self._space}{tail}"

    @property
    def _space(self) -> str:
        return f"space-{self.space}_" * bool(self.space)

    def _desc(self, joined: str = "") -> str:
        """Return the `desc` of a corrected image, or of one that is `joined` from several runs."""
        return f"desc-flagged{joined.title()}" if self.held_back else f"desc-{joined or 'preproc'}"

    def image(self, source: Source, ending: str = IMAGE, *, combined: bool = False, suffix: str | None = None) -> Path:
        if combined:
            return self._beside(source, f"{self._desc('combined')}_{suffix or source.suffix}{ending}", "dir")
        if source.loose and not suffix:  # its own name may have any suffix, or none
            return self._beside(source, self._desc() + ending)
        return self._beside(source, f"{self._desc()}_{suffix or source.suffix}{ending}")

    def image_files(self, source: Source) -> list[Path]:
        """The names of a corrected image, its sidecar, and the companions that it may have."""
        beside = [self.image(source, ending) for ending in (IMAGE, ".json", ".bval", ".bvec")]
        return [*beside, self.image(source, ".tsv", suffix="aslcontext")]

    def either_way(self, source: Source) -> list[Path]:
        """The `image_files` of a run that is not held back, and then those of one that is."""
        return [path for held in (False, True) for path in replace(self, held_back=held).image_files(source)]

    def _of_echo(self, source: Source, what: str, *without: str, combined: bool = False) -> Path:
        """`desc` repeats the source's suffix, since a bold run and its sbref share all entities."""
        if combined:
            return self._beside(source, f"desc-{source.suffix}Combined_{what}", "part", "dir", *without)
        return self._beside(source, f"desc-{source.suffix}_{what}", "part", *without)

    def operator(self, source: Source) -> Path:
        return self._of_echo(source, "operator.npz")

    def series_operator(self, source: Source) -> Path:
        return self._beside(source, f"desc-{source.suffix}series_operator.npz", "part")

    def shift_map(self, source: Source) -> Path:
        return self._of_echo(source, f"shiftmap{IMAGE}")

    def noise_gain(self, source: Source, *, combined: bool = False) -> Path:
        return self._of_echo(source, f"noisegain{IMAGE}", combined=combined)

    def displacements(self, source: Source) -> Path:
        return self._beside(source, f"from-{source.suffix}_to-corrected_mode-image_xfm{IMAGE}", "part")

    def reference_image(self, source: Source) -> Path:
        return self._of_echo(source, f"reference{IMAGE}", "echo")

    def run_reference(self, source: Source) -> Path:
        """An sbref, cbv or m0scan may share all entities with a series, so `desc` tells it apart."""
        desc = "" if source.suffix in SERIES else f"desc-{source.suffix}_"
        return self._beside(source, f"{desc}{_reference_suffix(source)}{IMAGE}", "part", "echo")

    def brain_mask(self, source: Source) -> Path:
        desc = "brain" + source.suffix.title() * (source.suffix not in SERIES)
        return self._beside(source, f"desc-{desc}_mask{IMAGE}", "part", "echo")

    def to_anatomy(self, source: Source) -> Path:
        start = _reference_suffix(source) if source.suffix in SERIES else source.suffix
        return self._beside(source, f"from-{start}_to-{ANATOMY}_mode-image_xfm.txt", "part", "echo")

    def gradient_deviation(self, source: Source) -> Path:
        return self._beside(source, f"graddev{IMAGE}", "part", "echo")

    def straightened(self, anatomy: Source) -> Path:
        return self._beside(anatomy, f"desc-gradunwarp_{anatomy.suffix}{IMAGE}")

    def misalignment(self, source: Source) -> Path:
        return self._of_echo(source, f"misalignment{IMAGE}", "echo")

    def record(self, source: Source, *, combined: bool = False) -> Path:
        return self._of_echo(source, "quality.json", "echo", combined=combined)

    def _time_series(self, source: Source, desc: str) -> Path:
        desc += source.suffix.title() if source.suffix in ("sbref", "m0scan") else ""
        return self._beside(source, f"desc-{desc}_timeseries.tsv", "part", "echo")

    def motion(self, source: Source) -> Path:
        return self._time_series(source, "motion")

    def confounds(self, source: Source) -> Path:
        return self._time_series(source, "confounds")

    def concatenated(self, sources: Sequence[Source], is_rejoining: bool = False) -> Concatenated:
        """If it `is_rejoining`, the `sources` are the readouts of one file, which is named like any run."""
        if is_rejoining:
            whole = sources[0].whole_file
            return Concatenated(whole.stem, self.image(whole), self.record(whole))
        folder = self.root if self.flat else self.root / Path(sources[0].relative).parent
        name = concatenation_name(sources)
        start = name.rpartition("desc-")[0]
        image = f"{start}{self._space}{self._desc('concatenated')}_dwi{IMAGE}"
        return Concatenated(name, folder / image, folder / f"{start}desc-{CONCATENATED_RECORD}")

    def of_reference(self, name: str, tail: str) -> Path:
        if self.flat:
            return self.root / f"{name.removesuffix(LOOSE_REFERENCE)}_{tail}"
        return self.root / folder_of(split_name(f"{name}_{tail}")[0]) / "fmap" / f"{name}_{tail}"

    def figures(self, name: str) -> Path:
        return (self.root if self.flat else self.root / subject_of(name)) / "figures" / f"{name}_figures.json"

    def outcomes(self, subject: str) -> Path:
        return self.root / subject / "figures" / f"{subject}_outcomes.json"

    def page(self, subject: str) -> Path:
        return self.root / f"{subject}.html"

    def ledger(self, owner: str) -> Path:
        """The record of an owner's files. Each subject of a dataset has its own."""
        first = subject_of(owner.partition("/")[0])
        return (
            self.root
            / "prov/written"
            / f"{first if first.startswith('sub-') and not self.flat else SHARED_LEDGER}.json"
        )
