"""Experiments on arrays: the simulator on one side, psfprep's estimators and operators on the other."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from benchmarks.markers import Accuracy, accuracy
from psfprep.estimate.psf.maps import PsfScan, from_psf_scan
from psfprep.methods import method_named
from psfprep.methods.base import MethodInputs
from psfprep.model.distortion import Distortion
from psfprep.model.readout import Readout
from psfprep.model.recipe import Recipe
from psfprep.model.scan import Scan
from psfprep.model.steps import StepPattern
from psfprep.numerics.arrays import Array, columns
from psfprep.options import Options
from psfprep.simulate import markers
from psfprep.simulate.objects import Head
from psfprep.simulate.scanner import Grid, Protocol, Scanner, psf_encoding, with_noise


@dataclass(frozen=True)
class Experiment:
    grid: Grid
    protocol: Protocol = field(default_factory=Protocol)
    scanner: Scanner = field(default_factory=lambda: Scanner(Head(1)))
    snr: float = 50.0

    @property
    def lines(self) -> int:
        return self.grid.shape[self.protocol.axis]

    @property
    def readout(self) -> Readout:
        """What the sidecar would say."""
        p = self.protocol
        return replace(
            Readout.from_direction(p.direction, self.lines, p.echo_spacing),
            trajectory="center-out" if p.centre_out else "linear",
            partial_fourier=p.partial_fourier,
            filling=p.filling,
            spin_echo=p.spin_echo,
            echo_time=p.echo_time,
        )

    def reversed(self) -> "Experiment":
        return replace(self, protocol=self.protocol.reversed())

    def noisy(self, images: Array, salt: int = 0) -> Array:
        return with_noise(images, self.snr, np.random.default_rng([salt, len(self.protocol.direction)]))

    @cached_property
    def run(self) -> Array:
        """A complex marked run (i, j, k, 7), of which the first volume has noise."""
        images = self.scanner.acquire(self.grid, self.protocol, markers.markers(self.lines))
        images[..., :1] = self.noisy(images[..., :1])
        return images

    @property
    def scan(self) -> Scan:
        return Scan(np.abs(self.run[..., 0]), self.grid.affine, self.readout)

    @cached_property
    def truth(self) -> Distortion:
        image = np.abs(replace(self.scanner, tesla=0, offset=0).acquire(self.grid, self.protocol))[..., 0]
        return Distortion(
            self.scanner.true_field(self.grid), self.grid.affine, image, self.scanner.true_mask(self.grid)
        )

    def recipe(
        self, method: str, distortion: Distortion | None = None, *, phase: bool = False, **options: object
    ) -> Recipe:
        volume = self.run[..., 0] if phase else np.abs(self.run[..., 0])
        return method_named(method).recipe(
            MethodInputs(distortion or self.truth, self.readout, Options(**options), volume)
        )

    def correct(
        self, method: str, distortion: Distortion | None = None, *, phase: bool = False, **options: object
    ) -> Array:
        """The corrected run as real values. Without a `distortion`, by the true field."""
        operator = self.recipe(method, distortion, phase=phase, **options).operator()
        return np.abs(operator.apply(self.run)) if phase else operator.apply(np.abs(self.run))

    def score(self, run: Array, where: Array | bool = True) -> Accuracy:
        return accuracy(run, self.truth.image, self.truth.mask & where, self.protocol.axis)

    @cached_property
    def classic(self) -> Accuracy:
        """The yardstick: the true field, by linear interpolation and the Jacobian."""
        return self.score(self.correct("shift", interpolation="linear"))

    def psf_images(self, steps: list[int], ghosts: float = 0.0) -> Array:
        """(i, j, k, steps), with the noise set by the central step."""
        images = self.scanner.acquire(self.grid, self.protocol, psf_encoding([0, *steps], self.lines, ghosts))
        return self.noisy(images, 1)[..., 1:]

    def from_psf(self, steps: list[int], images: Array | None = None, centre: int | None = None) -> Distortion:
        view = columns(self.psf_images(steps) if images is None else images, self.protocol.axis)
        pattern, centre = StepPattern(tuple(steps), self.lines), self.lines // 2 if centre is None else centre
        return from_psf_scan(
            PsfScan(
                lambda i, volumes: view[volumes, i].transpose(1, 2, 0),
                view.shape[1],
                self.grid.affine,
                self.readout,
                pattern,
                centre,
            )
        )
