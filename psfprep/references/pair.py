"""PEPOLAR: EPI scans of differing phase encoding, which may be runs (reviewed by In 2012, section 2.2.2)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Self

from psfprep.errors import BadData, blame, message
from psfprep.estimate.pepolar.averaging import Average, average
from psfprep.files.group import Group, echoes_of
from psfprep.files.headers import Headers
from psfprep.files.keys.readouts import READOUT_KEYS, known_echo, read_slice_axis, read_tesla
from psfprep.files.origin import Untimed
from psfprep.files.series import EpiSeries, Series, sources_of
from psfprep.files.source import Source, as_number, join_name, sidecar_of
from psfprep.files.volumes import indices_of, survey
from psfprep.model.content import Role
from psfprep.model.distortion import Distortion, Estimation
from psfprep.model.echo import EchoKind
from psfprep.model.readout import PARALLEL
from psfprep.model.scan import Scan
from psfprep.numerics.arrays import Array
from psfprep.options import FitOptions
from psfprep.references import pair_offers
from psfprep.references.base import PORT, Linked, Offer, Reference, Workspace
from psfprep.references.pair_arrays import estimate_pair

AVERAGED_VOLUMES = 5


@dataclass(frozen=True, kw_only=True)
class Pair(Reference):
    label = "pair"
    in_words = "scans of differing phase encoding"
    acq = "pepolar"
    suffixes = ("epi", "m0scan")
    keys = (*READOUT_KEYS, "PhaseSign", "SliceEncodingDirection", "SliceThickness")
    most_threads = 2

    in_files: tuple[Source, ...] = field(metadata=PORT)  # each member's magnitude, or its real and imaginary parts

    @classmethod
    def suits(cls, group: Group) -> bool:
        return (group.is_run or cls.recognises(group.lead)) and group.has_magnitude

    @classmethod
    def offers(cls, linked: Linked, headers: Headers) -> list[Offer]:
        return [Offer(cls, **each._asdict()) for each in pair_offers.choices(linked, cls.suits, headers)]

    @classmethod
    def from_groups(cls, name: str, groups: Sequence[Group]) -> Self:
        return cls(name=name, in_files=tuple(sources_of(group.member() for group in groups)))

    @property
    def members(self) -> list[Series]:
        """Real and imaginary parts of one name are one member. A phase is of no use."""
        by_scan: dict[object, list[Source]] = {}
        for source in self.in_files:
            name = (source.path.parent, join_name(source.entities, "part"), source.suffix)
            if source.part != "phase":
                by_scan.setdefault(source.path if source.part == "mag" else name, []).append(source)
        return [echoes_of(sources)[0] for sources in by_scan.values()]

    @property
    def scans(self) -> list[Source]:
        return [member.source for member in self.members]

    @property
    def has_independent_image(self) -> bool:
        return False

    def _with_readouts(self, headers: Headers, warnings: list[str]) -> list[EpiSeries]:
        members = [headers.with_readout(member, warnings) for member in self.members]
        if all(member.readout.timed for member in members):
            return members
        return [replace(member, readout=member.readout.without_time()) for member in members]

    def checked(self, headers: Headers) -> Self:
        warnings: list[str] = []
        members = [headers.with_readout(member, warnings) for member in self.members]
        if not 2 <= len(members) <= pair_offers.MOST_SCANS:
            cause = f"this takes from 2 to {pair_offers.MOST_SCANS} scans, and {len(members)} were given"
            raise BadData(cause, "Give one of each polarity.", self.in_files[0].path)
        for member in members:
            _check_member(member, headers)
        if all(member.readout.is_undistorted for member in members):
            raise BadData("all scans of the pair are undistorted", "Give an EPI scan too.", self.in_files[0].path)
        first, *later = members
        second = min(later, key=lambda member: float(headers.direction(first) @ headers.direction(member)))
        warnings += _contrast_warnings(members, first, second)
        cosine = float(headers.direction(first) @ headers.direction(second))
        if cosine >= (pair_offers.APART if all(member.readout.timed for member in members) else -PARALLEL):
            raise pair_offers.no_pair(second.source, first.source.path.name, cosine)
        for member in later:
            headers.check_overlap(first.source, member.source)
        untimed = None
        if lacking := [member.source.path for member in members if not member.readout.timed]:
            distorted = next(member.readout for member in members if not member.readout.is_undistorted)
            untimed = Untimed(distorted.without_time(), sidecar_of(lacking[0]))
            warnings.append(
                f"{lacking[0]}: no readout time. The pair was taken to share one, which corrects its own runs "
                "but gives no field in Hz. Give TotalReadoutTime to get one."
            )
        return replace(self, untimed=untimed, warnings=tuple(warnings))

    def estimate(self, options: FitOptions, workspace: Workspace) -> Distortion:
        warnings: list[str] = []
        members = self._with_readouts(Headers(), [])
        repeats = [_repeats(member, warnings) for member in members]
        examples = [each.example for each in repeats]
        averages = [
            _averaged(each, [other for other in examples if other is not each.example], warnings) for each in repeats
        ]
        names = [source.path.name for source in self.scans]
        tesla = next(filter(None, map(read_tesla, self.scans)), None)
        echoes = list(map(known_echo, self.scans))
        distortion = estimate_pair([each.scan for each in averages], echoes, examples, names, tesla, workspace.threads)
        warnings += [f"{self.scans[0].path}: {text}" for text in distortion.warnings]
        by_name = dict(zip(names, averages, strict=True))
        return replace(distortion, warnings=tuple(warnings)).noting(
            volumes_used={name: each.used for name, each in by_name.items()},
            polarity_doubted=tuple(name for name, each in by_name.items() if each.is_doubtful) or None,
        )

    def bytes_per_voxel(self, voxels: int, volumes: int) -> float:
        return 270 * len(self.members)

    @classmethod
    def sentences(cls, estimation: Estimation) -> list[str]:
        count = len(estimation.volumes_used or ())
        scans = "two EPI scans of opposite phase-encoding polarity"
        if count > 2 or estimation.pair_opposed is False:
            scans = f"{count} EPI scans of differing phase encoding"
        sentences = [
            f"The distortion was estimated, together with the head motion between them, from {scans} (reviewed by In "
            "2012)."
        ]
        if estimation.pair_measure == "structure":
            sentences.append("Since gradient echoes do not keep their signal, only local image structure was matched.")
        if any(echo.kind is EchoKind.GRADIENT for echo in estimation.echoes or ()):
            sentences.append("The signal that gradient echoes lose to the field's gradients was modelled.")
        if estimation.prior:
            sentences.append("Where no signal was left, the field was inferred from dipole sources outside the brain.")
        return sentences


def _contrast_warnings(members: Sequence[EpiSeries], first: EpiSeries, second: EpiSeries) -> list[str]:
    """`first` and `second` are the two `members` that are most nearly opposite."""
    if any(member.source.is_suppressed for member in members) and first.source.suffix != second.source.suffix:
        cause = "it is paired with an ASL series that has background suppression, and so another contrast"
        return [message(cause, "Add an M0 scan of the series' own polarity.", first.source.path)]
    return []


def _check_member(member: EpiSeries, headers: Headers) -> None:
    source = member.source
    if not headers.has_signal(source):
        cause = "it has no volume with b under 100, and no M0, control or label, so it cannot be one of a pair"
        raise BadData(cause, "Link a b = 0 or an M0 scan.", source.path)
    if member.readout.centre_out:
        cause = "a centre-out scan has no single polarity"
        raise source.fault("EPITrajectory", cause, "Use a field map or a linear pair.")


class _Repeats(NamedTuple):
    """A member's first few volumes with signal, beginning with the sound one that gives its pose."""

    path: Path
    example: Scan  # the first
    volumes: dict[int, Array]


def _repeats(series: EpiSeries, warnings: list[str]) -> _Repeats:
    path = series.source.path
    reader = series.open()
    found = survey(series, reader, AVERAGED_VOLUMES)
    if not found.signal:
        raise BadData("it holds only noise, so it cannot be one of a pair", "Link another scan.", path)
    volumes = dict(sorted(reader.magnitudes(found.signal), key=lambda item: item[0] != found.example))
    if not series.source.companions.bval and (weighted := indices_of(found.roles, Role.WEIGHTED)):
        warnings.append(
            f"{path}: it has no bval file, and {len(weighted)} of its volumes are darker, as if diffusion-weighted; "
            "they were left out. Add the file."
        )
    image = reader.image
    slice_axis = read_slice_axis(series.source.metadata, image.shape, image.affine, series.readout.axis)
    thickness = max(as_number(series.source.metadata.get("SliceThickness")) or 0, 0) or None
    return _Repeats(path, Scan(volumes[found.example], image.affine, series.readout, slice_axis, thickness), volumes)


def _averaged(repeats: _Repeats, others: Sequence[Scan], warnings: list[str]) -> Average:
    path = repeats.path
    with blame(path):
        found = average(repeats.example, repeats.volumes, others)
    unlike = sorted(set(repeats.volumes) - {*found.used, *found.dark})
    for indices, why in ((unlike, "differs from the others or moved too far"), (found.dark, "has dark slices")):
        if indices:
            numbers = ", ".join(str(index + 1) for index in indices)
            warnings.append(f"{path}: volume {numbers} {why}, and was left out of the pair.")
    return found


REFERENCE = Pair
