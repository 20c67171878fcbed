"""Where psfprep has code of its own for a job that an installed library can do, the two side by side."""

import io
import sys
import tempfile
import timeit
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import linalg, ndimage
from skimage.restoration import unwrap_phase
from threadpoolctl import threadpool_limits

from benchmarks.lab import Experiment
from benchmarks.measure import measure
from psfprep.files.atomic import transaction
from psfprep.files.nifti import open_image
from psfprep.files.writer import header_for, write_image
from psfprep.numerics.arrays import TURN
from psfprep.numerics.geometry import voxel_sizes
from psfprep.numerics.masks import phase_mask
from psfprep.numerics.sampling import sample, sample_with_gradient
from psfprep.numerics.unwrap import unwrap
from psfprep.operators.deconvolution.ridge import ridge_inverse
from psfprep.operators.resample import resampling_operator
from psfprep.report import figures
from psfprep.report.mosaic import Mosaic
from psfprep.runtime.machine import available_cores
from psfprep.runtime.threads import thread_map
from psfprep.simulate.objects import Head
from psfprep.simulate.scanner import Grid, Protocol, Scanner, with_noise

Row = tuple[str, str, str, str]  # the job, ours, the library, and its figure
SHAPE = (104, 104, 72)
RANDOM = np.random.default_rng(0)


def time_of(job: Callable[[], object]) -> str:
    return f"{1e3 * min(timeit.repeat(job, number=1, repeat=4)):.0f} ms"


def import_time(module: str) -> float:
    """Seconds beyond what psfprep loads anyway."""
    loaded = "import nibabel, numpy"
    return measure(sys.executable, "-c", f"{loaded}, {module}").seconds - measure(sys.executable, "-c", loaded).seconds


def unwrapping() -> Iterator[Row]:
    grid = Grid.centred((64, 76, 36), (3, 3, 3.5), centre=(0, 0, -5))
    wrong = np.zeros((2, 2), int)  # ours and theirs; in the brain and in the whole mask
    for seed, interval in product(range(3), (0.001, 0.0025, 0.005)):
        scanner = Scanner(Head(seed), 7)
        protocols = (Protocol(echo_spacing=0, echo_time=t, proton_density=True) for t in (0.003, 0.003 + interval))
        clean = np.concatenate([scanner.acquire(grid, each) for each in protocols], -1)
        true_turns, brain = scanner.true_field(grid) * interval, scanner.true_mask(grid)
        for snr in (6, 15, 50):
            echoes = with_noise(clean, snr, RANDOM)
            phase, magnitude = np.angle(echoes[..., 1] * echoes[..., 0].conj()), np.abs(echoes[..., 0])
            mask = phase_mask(phase, magnitude)
            ours = unwrap(phase, magnitude, mask, voxel_sizes(grid.affine))
            for counts, found in zip(wrong, (ours, unwrap_phase(np.ma.array(phase, mask=~mask)).data), strict=True):
                turns = np.round(found / TURN - true_turns)[mask]
                off = turns != np.median(turns)
                counts += off[brain[mask]].sum(), off.sum()
    ours, theirs = ("{} in the brain, {} in all".format(*counts) for counts in wrong)
    yield "Voxels a turn off in 27 unwrapped 7 T maps, SNR 6 to 50", ours, "scikit-image", theirs


def resampling() -> Iterator[Row]:
    volume = np.asfortranarray(RANDOM.random(SHAPE, np.float32))
    shift = ndimage.gaussian_filter(100 * volume, 4)
    points = np.indices(SHAPE, np.float32)
    points[1] += shift
    operator = resampling_operator(shift, 1)
    along_columns = time_of(lambda: operator.apply(volume[..., None]))
    # SciPy reads along one axis alone if the columns are laid end to end.
    columns = np.moveaxis(volume, 1, -1).ravel()
    places = np.arange(columns.size) + np.moveaxis(shift, 1, -1).ravel()
    theirs = time_of(lambda: ndimage.map_coordinates(columns, [places], mode="grid-wrap"))
    yield "A 104×104×72 volume by cubic splines along one axis", along_columns, "SciPy", theirs
    theirs = time_of(lambda: ndimage.map_coordinates(volume, points, mode="nearest"))
    yield "The same along three", time_of(lambda: sample(volume, points, "cubic")), "SciPy", theirs
    theirs = time_of(lambda: [ndimage.map_coordinates(v, points, order=1) for v in (volume, *np.gradient(volume))])
    yield (
        "Its values and gradients at moved points",
        time_of(lambda: sample_with_gradient(volume, points)),
        "SciPy",
        theirs,
    )


def solving() -> Iterator[Row]:
    stacks = [RANDOM.standard_normal((4, 192, 384), np.float32).view(np.complex64) for _ in range(16)]
    penalty = np.eye(192, dtype=np.float32)

    def by_scipy(stack: np.ndarray) -> object:
        return [linalg.cho_solve(linalg.cho_factor(a.conj() @ a.T + penalty), a.conj()) for a in stack]

    def timed(solve: Callable[[np.ndarray], object]) -> str:
        return time_of(lambda: list(thread_map(solve, stacks, available_cores())))

    ours = timed(lambda stack: ridge_inverse(stack.copy(), penalty))
    yield "64 ridge inverses of 192×192, on all cores", ours, "SciPy's wrappers", timed(by_scipy)


def streaming() -> Iterator[Row]:
    series = np.asfortranarray(RANDOM.normal(1000, 30, (*SHAPE, 5)).astype(np.float32))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "series.nii.gz"

        def write() -> None:
            with transaction(path) as files:
                write_image(files, path, series, header_for(series.shape, np.eye(4)))

        theirs = time_of(lambda: nib.Nifti1Image(series, np.eye(4)).to_filename(path))
        yield "Writing five such volumes with gzip", time_of(write), "nibabel", theirs
        theirs = time_of(lambda: nib.load(path).get_fdata(dtype="f4"))
        yield "Reading them", time_of(open_image(path).all_volumes), "nibabel", theirs


def drawing() -> Iterator[Row]:
    from matplotlib.figure import Figure

    lab = Experiment(Grid.centred((64, 76, 36), (3, 3, 3.5)))
    scan, truth, shift = lab.scan, lab.truth, lab.readout.shift(lab.truth.field)

    def by_matplotlib() -> None:
        mosaic = Mosaic(scan, truth.mask, shift, np.zeros((3, 0)))
        for volume in (scan.data, scan.data, shift):
            figure = Figure((14, 2.8))
            figure.subplots().imshow(mosaic(volume, scan.affine))
            figure.savefig(io.BytesIO(), format="png")

    def by_pillow() -> None:
        mosaic = Mosaic(scan, truth.mask, shift, np.zeros((3, 0)))
        figures.before_and_after(mosaic, scan, scan.data, truth.mask)
        figures.field_figure(mosaic, scan, shift, truth.mask)

    yield "A run's mosaics, with Pillow", time_of(by_pillow), "Matplotlib", time_of(by_matplotlib)


def transforms() -> Iterator[Row]:
    cost = f"{1e3 * import_time('nitransforms.io.itk'):.0f} ms"
    yield "Loading the code that writes ITK transforms", "none", "nitransforms", cost


if __name__ == "__main__":
    print("| Job | psfprep | Library | Its figure |\n| --- | --- | --- | --- |")
    with threadpool_limits(1):
        for part in (unwrapping, resampling, solving, streaming, drawing, transforms):
            for row in part():
                print("|", " | ".join(row), "|", flush=True)
