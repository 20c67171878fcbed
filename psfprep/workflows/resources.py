"""The threads and memory that each step declares. benchmarks/resources.py compares these with what is used."""

import math
from typing import NamedTuple

from psfprep.dataset.plan import Run
from psfprep.errors import PsfprepError
from psfprep.files.nifti import open_image
from psfprep.files.source import Source
from psfprep.files.streaming import BATCH_BYTES, STORE_BUDGET
from psfprep.methods import method_named
from psfprep.motion.eddy.fit import MANY
from psfprep.options import Options
from psfprep.references.base import Reference
from psfprep.stages.motion.eddy import HELD_BYTES, LARGEST_SLICE

GB = 2**30
PROCESS = 0.25  # GB: Python with its libraries
REFINING = 0.2  # GB
PUBLISH_BYTES, ONE_VOLUME_BYTES = 100, 100  # for each voxel of a volume
ONE_VOLUME_THREADS = 2
TRACKING_BYTES = 20  # for each voxel, file and thread
EDDY_VOLUME_BYTES, EDDY_PAIR_BYTES = 2 * 2**20, 1300  # the samples of one volume, and the equations of two
REALIGNING_BYTES = 50  # for each voxel and thread
ANATOMY_BYTES = 16
FLOAT_BYTES = 4
VOLUMES_IN_FLIGHT = 5  # on each thread
VOLUMES_PER_THREAD = 16  # resampling is threaded over volumes, and fewer keep only one thread busy
COMBINATION_FACTOR = 1.3


class Needs(NamedTuple):
    gigabytes: float
    threads: int = 1


FILES_ONLY = Needs(PROCESS)  # of a step that computes nothing


def _size(source: Source) -> tuple[int, int]:
    """The voxels of a volume, and the volumes."""
    image = open_image(source.path)
    return math.prod(image.shape), image.count


def _gigabytes(held: float) -> float:
    return round(PROCESS + held / GB, 2)


def spare_threads(most_threads: int, steps: int) -> int:
    """For each of so many steps that can run at once, and that use a core better alone than as a second thread."""
    return max(most_threads // max(steps, 1), 1)


def estimate(reference: Reference, most_threads: int) -> Needs:
    voxels, volumes = _size(reference.sources[0])
    threads = min(reference.most_threads or most_threads, most_threads)
    return Needs(_gigabytes(voxels * reference.bytes_per_voxel(voxels, volumes)), threads)


def prepare(anatomy: Source, options: Options) -> Needs:
    try:
        return Needs(_gigabytes(_size(anatomy)[0] * (REALIGNING_BYTES if options.gradient_file else ANATOMY_BYTES)))
    except PsfprepError:  # for the step itself to note
        return Needs(PROCESS)


def publish(reference: Reference) -> Needs:
    return Needs(_gigabytes(_size(reference.sources[0])[0] * PUBLISH_BYTES))


def one_volume(run: Run, most_threads: int = 1) -> Needs:
    """For a step that holds a few volumes of a run at a time."""
    return Needs(_gigabytes(_size(run.source)[0] * ONE_VOLUME_BYTES), min(most_threads, ONE_VOLUME_THREADS))


def align(run: Run, options: Options) -> Needs:
    return Needs(one_volume(run).gigabytes + REFINING * options.refine)


def register(run: Run, most_threads: int) -> Needs:
    """It takes a thread for each anatomy."""
    return one_volume(run, min(most_threads, len(run.anatomy)))


def _eddy_bytes(run: Run, options: Options, threads: int) -> float:
    """Copies of the series spill to a file. What grows with it are the samples and the equations."""
    voxels, volumes = _size(run.source)
    volumes += sum(_size(other.source)[1] for other in run.fitted_with)
    reduced = min(voxels, LARGEST_SLICE**2 * min(open_image(run.source.path).shape))
    copies = 2 * min(volumes * FLOAT_BYTES * reduced, HELD_BYTES)
    fitting = volumes * EDDY_VOLUME_BYTES * min(MANY / volumes, 1) ** 0.5 + EDDY_PAIR_BYTES * volumes**2
    predicting = min(volumes * FLOAT_BYTES * voxels, HELD_BYTES) + threads * REALIGNING_BYTES * voxels
    return copies + max(fitting, predicting * bool(options.for_prediction))


def track(run: Run, options: Options, threads: int) -> Needs:
    held = _size(run.source)[0] * (ONE_VOLUME_BYTES + threads * TRACKING_BYTES * len(run.sources))
    return Needs(_gigabytes(held + (_eddy_bytes(run, options, threads) if run.dynamic == "eddy" else 0)), threads)


def _streaming_bytes(run: Run, threads: int, dense: bool) -> float:
    voxels, volumes = _size(run.source)
    volume = FLOAT_BYTES * len(run.echoes[0].parts) * voxels
    held = method_named(run.method).bytes_per_voxel * voxels + VOLUMES_IN_FLIGHT * threads * volume
    if not dense:
        return held
    # A batch and its result; and with several batches, the matrices that are kept between them.
    return held + (2 * volume * volumes if volume * volumes <= BATCH_BYTES else 2 * BATCH_BYTES + STORE_BUDGET)


def resample(run: Run, options: Options, most_threads: int) -> Needs:
    dense = method_named(run.method).recipe_type.dense
    threads = most_threads
    if not dense and not options.by_volume:
        threads = min(most_threads, math.ceil(_size(run.source)[1] / VOLUMES_PER_THREAD))
    is_chained = bool(options.by_volume or options.gradient_file or options.output_spaces)
    moving = is_chained * threads * REALIGNING_BYTES * _size(run.source)[0]
    return Needs(_gigabytes(_streaming_bytes(run, threads, dense) + moving), threads)


def assess(run: Run, options: Options, most_threads: int) -> Needs:
    """It may have to correct a volume or two by the run's method."""
    corrects = bool(run.stand_in or run.partner or options.gradient_file)
    own = one_volume(run, most_threads)
    return own._replace(gigabytes=max(own.gigabytes, corrects * resample(run, options, 1).gigabytes))


def combine(run: Run, threads: int) -> Needs:
    return Needs(COMBINATION_FACTOR * _gigabytes(_streaming_bytes(run, threads, dense=True)), threads)
