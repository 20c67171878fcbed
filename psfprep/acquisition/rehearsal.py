"""Playing a Pulseq file on a digital head, so that a site can rehearse before it books the scanner."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from psfprep.acquisition.raw.mrd_writing import Setting, header_xml, heads_of, write_mrd
from psfprep.acquisition.raw.pulseq import schedule_from_sequence
from psfprep.acquisition.raw.schedule import Schedule, Shot, Slice
from psfprep.acquisition.raw.table import Description
from psfprep.acquisition.raw.timeline import Readout, Timeline, read_timeline
from psfprep.acquisition.requests import Rehearsal
from psfprep.acquisition.vendors import VENDORS
from psfprep.errors import CannotWrite, UsageError, blame
from psfprep.files.atomic import Transaction, sweeping, transaction
from psfprep.files.writer import Writer, header_for
from psfprep.numerics.arrays import TURN, Array
from psfprep.runtime.threads import thread_map
from psfprep.simulate.anatomy import RealisticHead
from psfprep.simulate.course import BREATH
from psfprep.simulate.spins import T2, T2_STAR, Lines, Marked, Receiver, Slab

LPS_TO_RAS = np.array([-1, -1, 1])
LEFT, POSTERIOR, SUPERIOR = np.eye(3)
PHASE_AND_NORMAL = {"axial": (POSTERIOR, SUPERIOR), "coronal": (LEFT, POSTERIOR), "sagittal": (POSTERIOR, LEFT)}
HUMAN_FOV, FITTING_FOV = 120.0, 220.0  # mm: under the first the head is shrunk, as if the field of view were the second
SAME = 7  # decimals of a time in seconds, and of k in 1/mm
ENDINGS = (".h5", ".mrd")
Progress = Callable[[int, int, str], None]


def _setting(request: Rehearsal) -> Setting:
    phase, normal = PHASE_AND_NORMAL[request.orientation]
    turn = Rotation.from_euler("xyz", request.rotation, degrees=True)
    directions = turn.apply([np.cross(normal, phase), phase, normal])
    from_isocentre = np.array(request.position) - request.table * SUPERIOR
    return Setting(VENDORS[request.vendor], request.tesla, request.coils, from_isocentre, directions, request.table)


def _lines(readouts: list[Readout], elapsed: Array) -> tuple[Lines, Array]:
    """The different ones among the `readouts`, and which of those each is. A run's volumes are all the same."""
    ends = np.array([each.k[0] + each.sweep[0, [0, -1]] for each in readouts]) / 1e3
    _, examples, sweep = np.unique(ends.round(SAME), axis=0, return_index=True, return_inverse=True)
    sweeps = np.array([readouts[index].k[0] + readouts[index].sweep[0] for index in examples]) / 1e3
    ky, dephased = np.transpose([(each.k[1] / 1e3, each.dephased) for each in readouts])
    different, which = np.unique(np.stack([sweep, ky, dephased, elapsed]).round(SAME), axis=1, return_inverse=True)
    return Lines(sweeps, *different), which


@dataclass(frozen=True)
class _Scan:
    request: Rehearsal
    setting: Setting
    timeline: Timeline
    schedule: Schedule
    receiver: Receiver

    @cached_property
    def readouts(self) -> list[Readout]:
        return self.timeline.readouts

    def slab(self, offset: float) -> Slab:
        signs = [[-1 if axis in self.setting.vendor.mirrored else 1] for axis in "xyz"]
        axes = self.setting.directions * signs * LPS_TO_RAS
        voxel = np.append(np.divide(self.schedule.fov, self.schedule.matrix), self.schedule.thickness)
        return Slab(self.request.position * LPS_TO_RAS + offset * axes[2], axes, voxel)

    def noise(self, first: int, count: int) -> Array:
        """(count, coils, samples), for the readouts from the `first`: so strong that the images have the asked SNR."""
        schedule = self.schedule
        tissue = np.exp(-(schedule.echo_time or 0) / (T2 if schedule.spin_echo else T2_STAR))
        samples = schedule.kx[0].size
        deviation = np.float32(tissue / self.request.snr * np.sqrt(samples * len(schedule.train)))
        random = np.random.default_rng([self.request.seed, first, len(self.readouts)])
        parts = random.standard_normal((count, self.setting.coils, 2 * samples), np.float32)
        return np.asarray(deviation * parts.view(np.complex64))

    def as_recorded(self, shot: Shot, signal: Array) -> Array:
        """With the frequency of the shot's moment, noise, and the vendor's sign of phase."""
        start, request = shot.start or 0, self.request
        hertz = request.drift * (start / self.timeline.duration - 0.5) + request.breathing * np.sin(
            TURN * start / BREATH
        )
        dephased = np.array([self.readouts[index].dephased for index in shot.readouts])
        signal = signal * np.exp(-1j * TURN * hertz * dephased).astype(np.complex64)[:, None, None]
        signal += self.noise(int(shot.readouts[0]), len(signal))
        return signal.conj() if self.setting.vendor.conjugate else signal

    def shots(self, own: Slice) -> Iterator[tuple[int, Array]]:
        """Each one's first readout and its samples. The spins are played at once, and the shots handed out later."""
        shots = [*own.calibration, *own.shots]
        readouts = [self.readouts[index] for shot in shots for index in shot.readouts]
        starts = np.repeat([shot.start or 0 for shot in shots], [len(shot.readouts) for shot in shots])
        lines, which = _lines(readouts, np.array([each.time for each in readouts]) - starts)
        signal = self.receiver.signal(self.slab(own.offset), lines)
        of_shots = np.split(which, np.cumsum([len(shot.readouts) for shot in shots[:-1]]))
        return (
            (int(s.readouts[0]), self.as_recorded(s, signal[rows])) for s, rows in zip(shots, of_shots, strict=True)
        )

    def pieces(self, progress: Progress) -> Iterator[tuple[int, Array]]:
        slices = self.schedule.slices
        if self.schedule.noise is not None:
            first = int(self.schedule.noise[0])
            yield first, self.noise(first, len(self.schedule.noise))
        for number, shots in enumerate(thread_map(self.shots, slices, self.request.threads), 1):
            yield from shots
            progress(number, len(slices), f"slices of {self.timeline.path.name}")

    def write_truth(self, files: Transaction, field: Path, image: Path) -> None:
        """On the slices' own grid, in world coordinates."""
        slabs = [self.slab(each.offset) for each in self.schedule.slices]
        first = slabs[0]
        x, y = ((np.arange(n) - n // 2) * mm for n, mm in zip(self.schedule.matrix, first.voxel, strict=False))
        points = np.stack([slab.points(x, y) for slab in slabs], -1)
        affine = np.eye(4)
        affine[:3, :3] = first.axes.T * first.voxel
        if len(slabs) > 1:
            affine[:3, 2] = (slabs[-1].centre - first.centre) / (len(slabs) - 1)
        affine[:3, 3] = points[:, 0, 0, 0]
        for path, values in ((field, self.receiver.hertz(points)), (image, self.receiver.water(points))):
            with Writer(files, path, header_for(values.shape, affine)) as writer:
                writer.add(writer.pack(values))


def _jobs(request: Rehearsal) -> list[tuple[Path, Path]]:
    """Each sequence with its raw file."""
    if not request.seq.is_dir():
        if request.output.suffix.lower() not in ENDINGS:
            raise UsageError(f"-o is {request.output}, which is no name for ISMRMRD", "End it in .h5 or .mrd.")
        return [(request.seq, request.output)]
    if request.output.suffix.lower() in ENDINGS:
        raise UsageError("a folder of sequences gives a folder of raw files", "Give a folder with -o.", request.seq)
    if not (sequences := sorted(request.seq.glob("[!.]*.seq"))):
        raise UsageError("this folder has no .seq file", "Write them with psfprep-tools sequence.", request.seq)
    return [(path, request.output / f"{path.stem}.h5") for path in sequences]


def _truth_paths(raw: Path) -> tuple[Path, Path]:
    return raw.with_name(f"{raw.stem}_true-field.nii.gz"), raw.with_name(f"{raw.stem}_true-image.nii.gz")


def _scan(request: Rehearsal, sequence: Path) -> _Scan:
    timeline = read_timeline(sequence)
    schedule = schedule_from_sequence(timeline, np.arange(len(timeline.readouts)), Description())
    size = 1.0 if max(schedule.fov) >= HUMAN_FOV else max(schedule.fov) / FITTING_FOV
    receiver = Receiver(Marked(RealisticHead(request.seed, size), size), request.tesla, request.coils, size)
    return _Scan(request, _setting(request), timeline, schedule, receiver)


def rehearse(request: Rehearsal, progress: Progress) -> list[Path]:
    """Returns the files written. `progress` is told the steps done, their number, and their name."""
    jobs = _jobs(request)
    existing = [path for _, raw in jobs for path in (raw, *_truth_paths(raw)) if path.exists()]
    if existing and not request.overwrite:
        raise CannotWrite("this file exists already", "Give another name, or pass --overwrite.", existing[0])
    scans = [_scan(request, sequence) for sequence, _ in jobs]
    folder = jobs[0][1].parent
    with sweeping(folder, [".*"]), transaction(folder) as files:
        for scan, (sequence, raw) in zip(scans, jobs, strict=True):
            with blame(sequence):
                scan.write_truth(files, *_truth_paths(raw))
                dwells, times = np.transpose([(each.dwell, each.time) for each in scan.readouts])
                xml = header_xml(scan.schedule, scan.setting, min(scan.timeline.signatures))
                heads = heads_of(scan.schedule, scan.setting, dwells, times)
                write_mrd(files.stage(raw), xml, heads, scan.pieces(progress))
    return files.paths
