"""The papers' claims, tried on psfprep's simulator. A claim that does not hold is a finding, not a failure."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from benchmarks.lab import Experiment
from psfprep.numerics.columnwise import jacobian, push, scatter_shift
from psfprep.operators import combine
from psfprep.simulate.objects import Head, RodPhantom
from psfprep.simulate.scanner import Grid, Protocol, Scanner
from psfprep.simulate.study import psf_steps

Claim = tuple[str, bool, str]


def slab(lines: int, tesla: float, **protocol: object) -> Experiment:
    grid = Grid.centred((lines * 3 // 4, lines, 8), (220 / lines, 220 / lines, 6), centre=(0, 0, -2))
    return Experiment(grid, Protocol(**{"echo_spacing": 0.045 / lines} | protocol), Scanner(Head(1), tesla))


def sparse_steps() -> Iterator[Claim]:
    lab, full, sparse = slab(128, 3), psf_steps("full", 128), psf_steps("sparse", 128)
    images = lab.psf_images(full)
    maps = [lab.from_psf(steps, images[..., np.isin(full, steps)]).psf.shifts.distorted for steps in (full, sparse)]
    brain = push(lab.truth.mask, lab.readout.shift(lab.truth.field), 1) > 0.5
    median, p99, worst = np.percentile(np.abs(maps[0] - maps[1])[brain], (50, 99, 100))
    yield (
        f"Dragonu: {len(sparse)} of 128 steps stay within 0.15 voxel of full sampling",
        worst <= 0.15,
        f"median {median:.3f}, 99th percentile {p99:.3f}, maximum {worst:.2f} voxel",
    )


def psf_methods() -> Iterator[Claim]:
    lab, full = slab(160, 7), psf_steps("full", 160)
    images = lab.psf_images(full)
    measured, errors = lab.from_psf(full, images), {}
    for factor in (1, 2, 4, 8, 16):
        steps = psf_steps("reduced", 160, factor)
        errors[factor] = lab.score(lab.correct("kernel", lab.from_psf(steps, images[..., np.isin(full, steps)]))).error
    figure = "kernel's error at 1, 2, 4, 8, 16: " + ", ".join(f"{error:.3f}" for error in errors.values()) + " voxel"
    yield (
        "In: PSF-FOV reduction 2 to 16 with four extra steps costs nothing (under 10%)",
        max(errors.values()) <= 1.1 * errors[1],
        figure,
    )

    haunted = lab.from_psf(full, lab.psf_images(full, ghosts=0.8))
    columns = lab.truth.mask & (lab.truth.image > 1.5 * np.median(lab.truth.image[lab.truth.mask]))
    near = ndimage.maximum_filter1d(columns, 130, 1) & lab.truth.mask
    s, y = (
        np.abs(getattr(haunted.psf.shifts, name) - getattr(measured.psf.shifts, name))[near].mean()
        for name in ("undistorted", "distorted")
    )
    yield (
        "In: shift(y) survives ghosts that corrupt shift(s)",
        y < 0.05 and s > 5 * y,
        f"ghosts change shift(y) by {y:.3f} and shift(s) by {s:.3f} voxel",
    )

    stretch = jacobian(lab.readout.shift(lab.truth.field), 1)
    # The maps themselves are compared, at true positions: the methods' interpolations would blur the comparison.
    carried = scatter_shift(measured.psf.shifts.distorted, np.ones_like(stretch), 1)[0]
    misses = [
        np.abs(shift - lab.readout.shift(lab.truth.field))
        for shift in (measured.psf.shifts.undistorted, carried, measured.psf.shifts.combined)
    ]
    for name, region in (("stretched", stretch > 1.1), ("compressed", stretch < 0.9)):
        s, y, both = (miss[region & lab.truth.mask].mean() for miss in misses)
        yield (
            f"Oh: the combined map is at least as good as either (within 10%), where {name}",
            both <= 1.1 * min(s, y),
            f"map error {both:.3f}; shift(s) {s:.3f}, shift(y) {y:.3f} voxel",
        )

    kernels = {weights: lab.correct("kernel", measured, kernel_weights=weights) for weights in ("magnitude", "squared")}
    published, squared, spline = (
        lab.score(run).detail for run in (*kernels.values(), lab.correct("shift-distorted", measured))
    )
    yield (
        "In: the kernel is sharper than the B-spline",
        published > spline,
        f"detail {published:.2f} ({squared:.2f} squared) against {spline:.2f}",
    )


def ringing() -> Iterator[Claim]:
    lab = replace(slab(128, 3), scanner=Scanner(RodPhantom()))
    measured, liquid = (
        lab.from_psf(psf_steps("full", 128)),
        lab.truth.image > 0.8 * np.median(lab.truth.image[lab.truth.mask]),
    )
    flat = ndimage.minimum_filter1d(liquid, 9, 1)
    # Ripple where the liquid is uniform. The mean of two marked volumes is the plain one without its noise.
    runs = lab.correct("kernel", measured, kernel_weights="magnitude"), lab.correct("fourier", measured)
    images = ((run[..., 1] + run[..., 2]) / 2 for run in runs)
    kernel, fourier = (
        np.std(ndimage.convolve1d(image, [-0.25, 0.5, -0.25], 1)[flat]) / image[flat].mean() for image in images
    )
    yield (
        "In: the kernel rings less than the Fourier method",
        kernel < fourier,
        f"ripple {kernel:.2%} against {fourier:.2%}",
    )


def exponents() -> Iterator[Claim]:
    # The paper's noise has a mean magnitude of 22% of the signal, and its field is amplified by half.
    first = replace(slab(96, 4.5), snr=np.sqrt(np.pi / 2) / 0.22)
    labs = first, first.reversed()
    a, b = (lab.recipe("deconvolve", phase=True, deconvolution_model="published", alpha=0.01) for lab in labs)
    mean, weighted, binary = (
        first.score(np.abs(combine.weighted((a, b), c, 2, lambda: None).apply(labs[0].run, labs[1].run))).nrmse
        for c in (0, -4, -np.inf)
    )
    yield (
        "Patzig: c = -4 beats c = 0 and c = -inf at the paper's noise",
        weighted < min(mean, binary),
        f"NRMSE {weighted:.4f} against {mean:.4f} and {binary:.4f}",
    )


def deconvolution() -> Iterator[Claim]:
    lab = slab(96, 7, centre_out=True, echo_time=0.005)
    published, subvoxel = (
        lab.score(lab.correct("deconvolve", phase=True, deconvolution_model=model)).nrmse
        for model in ("published", "subvoxel")
    )
    mfr = lab.score(lab.correct("mfr", phase=True)).nrmse
    yield (
        "Patzig: deconvolution restores intensity better than MFR",
        published < mfr,
        f"NRMSE {published:.3f} ({subvoxel:.3f} sub-voxel) against {mfr:.3f}",
    )

    def rods(deblur: str | float = "none", **protocol: object) -> float:
        lab = replace(slab(96, 3, t2star=0.027, **protocol), scanner=Scanner(RodPhantom()))
        return lab.score(
            lab.correct("deconvolve", phase=True, deconvolution_model="published", alpha=0.01, t2star=deblur)
        ).detail

    before, after = (rods(deblur, centre_out=True, echo_time=0.004) for deblur in ("none", 0.027))
    yield (
        "Patzig: T2* deblurring sharpens centre-out images",
        after > 1.1 * before,
        f"detail {before:.2f} to {after:.2f}",
    )
    before, after = (rods(deblur) for deblur in ("none", 0.027))
    yield (
        "Patzig: T2* deblurring hardly changes full-Fourier images",
        abs(after / before - 1) < 0.1,
        f"detail {before:.2f} to {after:.2f}",
    )
    zero, conjugate = (
        rods(spin_echo=True, echo_time=0.05, partial_fourier=5 / 8, filling=filling)
        for filling in ("zero", "conjugate")
    )
    yield (
        "Patzig: conjugate filling is sharper than zero filling",
        conjugate > zero,
        f"detail {conjugate:.2f} against {zero:.2f}",
    )


def main() -> None:
    print("| Claim | Verdict | Figure |\n| --- | --- | --- |")
    for group in (sparse_steps, psf_methods, ringing, exponents, deconvolution):
        for claim, held, figure in group():
            print(f"| {claim} | {'held' if held else '**not held**'} | {figure} |", flush=True)


if __name__ == "__main__":
    main()
