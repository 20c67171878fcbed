"""The sub-voxel model of a column as a band, for readouts whose PSF has one lobe.

The full model's sinc functions never end. Here the object's voxels and the PSF both roll off about the edge of k-space
as root-raised cosines: these end soon, and two in a row still leave an undistorted image as it is.
"""

from collections.abc import Sequence

import numpy as np

from psfprep.model.psf import decay
from psfprep.model.readout import Readout
from psfprep.numerics.arrays import TINY, TURN, Array
from psfprep.runtime.array_checks import check_positions
from psfprep.runtime.compiled import SCRATCH, compiled, inlined
from psfprep.runtime.lanes import WIDE, load_wide, store, zeros

SPINS = 3  # a voxel
ROLL_OFF = 0.1  # the share of k-space over which its edge is rounded
OBJECT_REACH, PSF_REACH = 6, WIDE // 2  # voxels to each side; a kernel tapers off over the outer half of that
FRACTIONS = 256  # of a voxel, at which the PSF is tabulated
FREQUENCIES = 301
FAINT = 0.001  # of a unit signal, under which the ends of an image are cut off; 0.006 misplaces a tenth more
# What the run's values are of each image.
COMPLEX, REAL_PART, MAGNITUDE = range(3)
MARGIN = SPINS * OBJECT_REACH - 1  # spins to each side of a voxel's centre
ROW = 3 * WIDE  # a spin's taps, between zeros


def _kernel(offsets: Array, reach: int, readout: Readout | None = None, rates: Sequence[float] = ()) -> Array:
    """Complex values that sum to 1, at `offsets` (..., taps) in voxels. The `rates` act during the `readout`."""
    frequency = np.linspace(-1, 1, FREQUENCIES) * (1 + ROLL_OFF) / 2  # cycles a voxel
    weight = np.cos(np.pi / 2 * np.clip((np.abs(frequency) - 0.5) / ROLL_OFF + 0.5, 0, 1))
    if readout and rates:
        r2star, r2 = rates
        weight *= decay(readout.line_times(frequency * readout.lines), r2star, r2, readout.spin_echo)
    taper = np.cos(np.pi / 2 * np.clip(2 * np.abs(offsets) / reach - 1, 0, 1)) ** 2
    values = np.exp(1j * TURN * offsets[..., None] * frequency) @ weight * taper
    return np.asarray(values / values.sum(-1, keepdims=True))


def psf_table(readout: Readout, rates: Sequence[float], phase_sign: int) -> Array:
    """(FRACTIONS + 1, 2, WIDE): a spin's image, for each fraction of a voxel at which it arrives."""
    offsets = np.arange(1 - PSF_REACH, PSF_REACH + 1) - np.linspace(0, 1, FRACTIONS + 1)[:, None]
    table = _kernel(offsets, PSF_REACH, readout, rates)
    return np.stack([table.real, phase_sign * table.imag], 1).astype(np.float32)


def voxel_weights() -> Array:
    """Of the spins round the centre of one voxel of the object."""
    return _kernel(np.arange(-MARGIN, MARGIN + 1) / SPINS, OBJECT_REACH).real.astype(np.float32)


@inlined
def _spin_images(arrivals: Array, amplitudes: Array, table: Array, starts: Array, rows: Array) -> None:
    """Where each spin's image `starts`, and its `rows` of values (spins, 2, ROW); with a MARGIN that wraps round."""
    spins = arrivals.size
    rows[:] = 0
    for place in range(starts.size):
        turns = int(place - MARGIN >= spins) - int(place < MARGIN)
        spin = place - MARGIN - turns * spins
        whole = int(np.floor(arrivals[spin]))
        fraction = int((arrivals[spin] - whole) * FRACTIONS + 0.5)
        starts[place] = whole + turns * (spins // SPINS) + 1 - PSF_REACH
        x, y = load_wide(table, 2 * WIDE * fraction), load_wide(table, 2 * WIDE * fraction + WIDE)
        a, b = amplitudes[spin].real, amplitudes[spin].imag
        store(rows, 2 * ROW * place + WIDE, x * a - y * b)
        store(rows, 2 * ROW * place + ROW + WIDE, y * a + x * b)


@inlined
def _without_uniform_phase(starts: Array, rows: Array, uniform: Array) -> None:
    """Taking the magnitude removes the phase that a uniform object would show."""
    lines = uniform.shape[1] - WIDE
    uniform[:] = 0
    for place in range(MARGIN, starts.size - MARGIN):
        for plane in range(2):
            at = plane * (lines + WIDE) + starts[place] % lines
            store(uniform, at, load_wide(uniform, at) + load_wide(rows, (2 * place + plane) * ROW + WIDE))
    for line in range(lines):
        x, y = uniform[0, line], uniform[1, line]
        if line < WIDE:  # these have wrapped round
            x, y = x + uniform[0, lines + line], y + uniform[1, lines + line]
        length = max(np.sqrt(x * x + y * y), TINY)
        for at in range(line, lines + WIDE, lines):
            uniform[0, at], uniform[1, at] = x / length, y / length
    for place in range(starts.size):
        at, row = starts[place] % lines, 2 * ROW * place + WIDE
        real = load_wide(rows, row) * load_wide(uniform, at)
        store(rows, row, real + load_wide(rows, row + ROW) * load_wide(uniform, lines + WIDE + at))


@inlined
def _voxel_images(
    starts: Array, widths: Array, result: Array, total: Array, lowest: Array, rows: Array, voxel: Array, values: int
) -> None:
    """From the spins' images, which start at `lowest`. `total` is room for the longest, before it is wrapped."""
    lines = starts.size
    for line in range(lines):
        first = SPINS * line + SPINS // 2
        start = end = lowest[first]
        for number in range(voxel.size):
            start, end = min(start, lowest[first + number]), max(end, lowest[first + number])
        low, high = 0, min(end + WIDE - start, total.shape[1] - WIDE)
        for block in range(0, high, WIDE):
            real = imag = zeros()
            for number in range(voxel.size):
                at = 2 * ROW * (first + number) + min(max(WIDE + block + start - lowest[first + number], 0), 2 * WIDE)
                real = real + load_wide(rows, at) * voxel[number]
                imag = imag + load_wide(rows, at + ROW) * voxel[number]
            store(total, block, real)
            store(total, total.shape[1] + block, imag * np.float32(values == COMPLEX))
        while high - low > 1 and abs(total[0, low]) + abs(total[1, low]) < FAINT:
            low += 1
        while high - low > 1 and abs(total[0, high - 1]) + abs(total[1, high - 1]) < FAINT:
            high -= 1
        starts[line], widths[line] = (start + low) % lines, min(high - low, lines)
        for plane in range(2):
            for n in range(widths[line]):
                result[plane, line, n] = total[plane, low + n]
            for n in range(lines, high - low):
                result[plane, line, n % lines] += total[plane, low + n]


@compiled(
    starts=f"out int32[c, n + {WIDE}]",
    widths=f"out int32[c, n + {WIDE}]",
    result=f"out float32[c, 2, n + {WIDE}, n + {WIDE}]",
    total=f"out float32[2, t + {2 * WIDE}]",
    arrivals=f"positions float32[c, {SPINS} * n + {SPINS * WIDE}]",
    amplitudes=f"complex64[c, {SPINS} * n + {SPINS * WIDE}]",
    table=f"float32[{FRACTIONS + 1}, 2, {WIDE}]",
    voxel=f"float32[{2 * MARGIN + 1}]",
    lowest=f"scratch int64[{SPINS} * n + {SPINS * WIDE + 2 * MARGIN}]",
    rows=f"scratch float32[{SPINS} * n + {SPINS * WIDE + 2 * MARGIN}, 2, {ROW}]",
    uniform=f"scratch float32[2, n + {2 * WIDE}]",
)
def _image_columns(
    starts: Array,
    widths: Array,
    result: Array,
    total: Array,
    arrivals: Array,
    amplitudes: Array,
    table: Array,
    voxel: Array,
    values: int,
    lowest: Array = SCRATCH,
    rows: Array = SCRATCH,
    uniform: Array = SCRATCH,
) -> None:
    for column in range(len(starts)):
        _spin_images(arrivals[column], amplitudes[column], table, lowest, rows)
        if values == MAGNITUDE:
            _without_uniform_phase(lowest, rows, uniform)
        _voxel_images(starts[column], widths[column], result[column], total, lowest, rows, voxel, values)


def images(arrivals: Array, amplitudes: Array, table: Array, voxel: Array, values: int) -> tuple[Array, Array, Array]:
    """Each object voxel's image: where it starts (C, N), its width (C, N), and its values (C, 2, N, N) from there on.

    `arrivals` (C, SPINS x N) are where the spins of C columns appear. `values` is COMPLEX, REAL_PART or MAGNITUDE.
    """
    check_positions(arrivals)
    count, lines = len(arrivals), arrivals.shape[1] // SPINS
    starts, widths = np.empty((2, count, lines), np.int32)
    result = np.empty((count, 2, lines, lines), np.float32)
    total = np.empty((2, int(np.ptp(arrivals)) + 2 * lines + 3 * WIDE), np.float32)
    _image_columns(starts, widths, result, total, arrivals, amplitudes, table, voxel, values)
    return starts, widths, result
