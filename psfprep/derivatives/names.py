"""What the derivatives are called."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from psfprep.dataset.pairing import concatenation_name
from psfprep.files.source import Source, folder_of, join_name, split_name, stem_of, subject_of

IMAGE = ".nii.gz"
ANATOMY = "T1w"
SERIES = ("bold", "dwi", "asl")
CONCATENATED_RECORD = "dwiConcatenated_quality.json"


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
    flat: bool = False  # everything in `root` itself, as in a Nipype node's folder
    space: str = ""  # of the images, if not their own

    def _beside(self, source: Source, tail: str, *without: str) -> Path:
        folder = self.root if self.flat else self.root / Path(source.relative).parent
        is_bids = "sub" in source.entities
        stem = join_name(source.entities, "desc", *without) if is_bids else stem_of(source.path.name)
        return folder / f"{stem}_{self._space}{tail}"

    @property
    def _space(self) -> str:
        return f"space-{self.space}_" * bool(self.space)

    def image(self, source: Source, ending: str = IMAGE, *, combined: bool = False, suffix: str | None = None) -> Path:
        if combined:
            return self._beside(source, f"desc-combined_{suffix or source.suffix}{ending}", "dir")
        return self._beside(source, f"desc-preproc_{suffix or source.suffix}{ending}")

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

    def concatenated(self, sources: Sequence[Source]) -> Concatenated:
        folder = self.root if self.flat else self.root / Path(sources[0].relative).parent
        name = concatenation_name(sources)
        record = name.replace("concatenated_dwi", CONCATENATED_RECORD)
        return Concatenated(name, folder / f"{name.replace('desc-', f'{self._space}desc-')}{IMAGE}", folder / record)

    def concatenations_beside(self, source: Source) -> list[Path]:
        """Their quality files."""
        return sorted(self.record(source).parent.glob(f"*{CONCATENATED_RECORD}"))

    def of_reference(self, name: str, tail: str) -> Path:
        return self.root / folder_of(split_name(f"{name}_{tail}")[0]) / "fmap" / f"{name}_{tail}"

    def figures(self, name: str) -> Path:
        return self.root / subject_of(name) / "figures" / f"{name}_figures.json"

    def outcomes(self, subject: str) -> Path:
        return self.root / subject / "figures" / f"{subject}_outcomes.json"


@dataclass(frozen=True)
class Destination:
    """Where a stage writes its derivatives, and the command to name in their provenance."""

    names: Names
    command: str = ""
