"""A run between `resample` and `publish`: its files under hidden names, and what the checks make of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from psfprep.derivatives.names import Names
from psfprep.derivatives.records import RunRecord
from psfprep.files.atomic import Pending
from psfprep.files.source import Citation
from psfprep.options import UnwarpOptions


@dataclass(frozen=True)
class RunFiles:
    """The final names of what a correction, a combination or a concatenation gives to the next step."""

    images: tuple[tuple[Path, ...], ...]  # for each echo, its parts
    operators: tuple[Path, ...] = ()  # each repeats an echo's correction
    example: Path | None = None  # the corrected volume that stands for the run
    mask: Path | None = None
    to_anatomy: Path | None = None
    in_anatomy: tuple[Path, ...] | None = None  # every echo and part in the T1w's space

    def renamed(self, final: Callable[[Path], Path]) -> "RunFiles":
        """Return the same with the `final` name of each corrected image."""
        images = tuple(tuple(map(final, parts)) for parts in self.images)
        return replace(self, images=images, in_anatomy=self.in_anatomy and tuple(map(final, self.in_anatomy)))


@dataclass(frozen=True)
class Published:
    files: RunFiles
    record: Path
    written: list[Path]


@dataclass(frozen=True)
class Draft:
    """The sidecar of a corrected image, which still lacks the verdict."""

    path: Path
    keys: dict[str, Any]
    parameters: dict[str, Any]  # of its echo and its space
    supplied: dict[str, Any]  # the keys that came from --metadata


@dataclass(frozen=True, kw_only=True)
class Resampled:
    """What the stage `resample` has done for one run."""

    started: str
    names: Names
    options: UnwarpOptions
    inputs: tuple[Citation, ...]
    record: RunRecord  # with the figures of the alignment, and no others yet
    files: RunFiles
    pending: tuple[Pending, ...]
    sidecars: tuple[Draft, ...]
    lasting: tuple[Path, ...]  # the corrected run in its own space, with its companions
    if_held_back: dict[str, Path]  # for the name of each corrected image and companion, that of a flagged run's
    sample: Path | None = None  # some corrected volumes of a run whose motion was followed

    def place_of(self, path: Path | None) -> Path:
        """Return where the file with this final name lies now."""
        return next(each.place for each in self.pending if each.path == path)


@dataclass(frozen=True)
class Assessed:
    """What the stage `assess` has found for one run."""

    record: RunRecord
    misalignment: Path | None = None  # a .npy file with the map of what is left, in mm
