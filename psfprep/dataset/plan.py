"""The plan: plain data that says what will be done to each run and why, or why not."""

from dataclasses import dataclass, field
from pathlib import Path

from psfprep.dataset.by_volume import ByVolume
from psfprep.errors import PsfprepError
from psfprep.files.series import EpiSeries, Series, sources_of
from psfprep.files.source import Source, shortened
from psfprep.options import Options
from psfprep.references.base import Reference


@dataclass(frozen=True)
class Run:
    """All echoes and parts of one acquisition, which share a reference, a pose and their motion."""

    name: str
    echoes: tuple[EpiSeries, ...]
    reference: Reference
    method: str
    why: str
    opposite: EpiSeries | None = None  # a scan of the other polarity that is no part of the reference
    stand_in: Series | None = None  # aligned in its place, if it has too little signal of its own
    warnings: tuple[str, ...] = ()
    anatomy: tuple[Source, ...] = ()  # the T1w and T2w that it is checked against
    anatomy_note: str = ""  # how they were chosen
    second_references: tuple[Reference, ...] = ()
    partner: Series | None = None  # if it is one of a pair: the member most opposite to it
    has_rivals: bool = False  # whether other references would have served
    by_volume: ByVolume = field(default_factory=ByVolume)
    other_polarity: Series | None = None  # a DWI whose eddy currents are fitted along with its own
    other_runs: tuple[EpiSeries, ...] = ()  # further such DWIs. If it has no b = 0, the first is its stand-in

    @property
    def motion(self) -> str:
        """The value of --motion for this run."""
        return self.by_volume.motion.kind

    @property
    def dynamic(self) -> str:
        """That of --dynamic: phase or eddy, if each volume gets a field of its own."""
        return self.by_volume.dynamic.kind

    @property
    def fitted_with(self) -> list[Series]:
        return [*self.other_runs, *filter(None, [self.other_polarity])]

    @property
    def source(self) -> Source:
        return self.echoes[0].source

    @property
    def sources(self) -> list[Source]:
        return sources_of(self.echoes)


@dataclass(frozen=True)
class Pairing:
    """Two runs of opposite polarity to be combined."""

    name: str
    runs: tuple[Run, Run]
    method: str


@dataclass(frozen=True)
class Concatenation:
    """Diffusion runs, to be written as one series."""

    name: str
    runs: tuple[Run, ...]
    is_rejoining: bool = False  # whether they are the readouts of one loose file, whose volumes get their order back


@dataclass(frozen=True)
class Omission:
    """A run that is skipped (status 0) or has failed."""

    name: str
    message: str
    status: int = 0
    further: tuple[str, ...] = ()  # its other faults
    is_exempt: bool = False  # whether it needs no correction
    source: Source | None = None  # a run's first file

    @classmethod
    def failure(cls, name: str, error: PsfprepError) -> "Omission":
        return cls(name, str(error), error.status)


@dataclass
class Plan:
    """What `plan_dataset` decided. docs/api.md lists the attributes that are public."""

    root: Path
    options: Options
    subjects: list[str] = field(default_factory=list)
    runs: list[Run] = field(default_factory=list)
    pairings: list[Pairing] = field(default_factory=list)
    omissions: list[Omission] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    concatenations: list[Concatenation] = field(default_factory=list)
    # Of a plan for loose files, whose `root` holds only what had to be cut out of them:
    title: str = ""  # the first run's stem
    loose_folders: tuple[Path, ...] = ()

    def add(self, outcome: Run | Omission) -> None:
        if isinstance(outcome, Run):
            self.runs.append(outcome)
        else:
            self.omissions.append(outcome)

    @property
    def of_several(self) -> list[Pairing | Concatenation]:
        return [*self.pairings, *self.concatenations]

    @property
    def names(self) -> list[str]:
        """Of the runs and combinations that are to be written."""
        return [run.name for run in self.runs] + [each.name for each in self.of_several]

    @property
    def owners(self) -> list[str]:
        """The names under which its results are recorded in the output."""
        return [*(reference.name for reference in self.references), *self.names]

    def shortened(self, text: str) -> str:
        return shortened(text, self.root)

    @property
    def references(self) -> list[Reference]:
        return list({run.reference.name: run.reference for run in self.runs}.values())
