"""Writing simulated runs, references and their truth as BIDS."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from psfprep.simulate import markers
from psfprep.simulate.anatomy import RealisticHead
from psfprep.simulate.contrasts import CONTRASTS
from psfprep.simulate.course import BLOCK, BREATH, REPETITION_TIME, Course
from psfprep.simulate.objects import Head, RodPhantom, Values
from psfprep.simulate.scanner import (
    Flaws,
    Grid,
    Protocol,
    Scanner,
    coil_sensitivities,
    head_pose,
    psf_encoding,
    with_noise,
)
from psfprep.simulate.study import Study, psf_steps

FIELD_OF_VIEW = (176, 208, 128)  # mm
ECHO_GAP = 0.001  # seconds between the end of one echo's readout and the start of the next
SATURATION, SETTLING = 0.4, 0.35  # how much brighter the first shot is, and the share of that left in each next one
T1W_VOXEL = 2.0  # mm
FLUID_T2STAR = 0.2  # seconds
TEMPLATE_CREDIT = (
    "The brain is the ICBM152 2009a template (Fonov et al. 2011): copyright Louis Collins, McConnell Brain Imaging "
    "Centre, Montreal Neurological Institute, McGill University.\n"
)
Keys = dict[str, Any]


def _write_json(path: Path, content: Keys) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content, indent=2) + "\n")


def brain_t2star(tesla: float) -> float:
    """Seconds: 0.067 at 1.5 T, 0.048 at 3 T and 0.027 at 7 T."""
    return 1 / (9 + 4 * tesla)


def _scanner(study: Study, seed: int) -> Scanner:
    if study.phantom == "realistic":
        flaws = Flaws(study.fat, shading=0.5, nyquist_phase=0.15, slice_loss=True)
        return Scanner(
            RealisticHead(seed, study.size, study.variety, study.lesion, study.metal), study.tesla, flaws=flaws
        )
    return Scanner(RodPhantom(study.size) if study.phantom == "rods" else Head(seed, study.size), study.tesla)


class _Session:
    """One subject's visit to the scanner."""

    def __init__(self, root: Path, study: Study, number: int) -> None:
        self.root = root
        self.study = study
        self.name = f"sub-{number:02d}"
        self.random = np.random.default_rng([study.seed, number])
        self.scanner = _scanner(study, study.seed + number)
        move = study.reference_motion
        translation = np.multiply((0.6, 0, 0.8), move * study.size).tolist()
        self.moved = replace(self.scanner, pose=head_pose(translation, (0.8 * move, 0, 0.6 * move)))
        axis = "ijk".index(study.direction[0])
        self.lines = study.shape[axis]
        extent = np.array(FIELD_OF_VIEW, float)
        extent[["ijk".index(way[0]) for way in (study.direction, *study.pair_directions)]] = max(FIELD_OF_VIEW)
        voxel = np.minimum(extent / study.shape, (np.inf, np.inf, np.inf if axis == 2 else 8)) * study.size
        self.grid = Grid.centred(study.shape, voxel, centre=(0, 0, -5 * study.size))
        # The field map lies on a grid of its own: coarser in plane, tilted, and stored as RPS.
        shape = [max(round(0.85 * n), 1) for n in study.shape[:2]] + [study.shape[2] + 4]
        self.map_grid = Grid.centred(shape, voxel * (-1 / 0.85, -1 / 0.85, 1), 4, (0, 0, -5 * study.size))
        self.course = Course(study, self.scanner, self.grid, study.seed + number)
        spin_echo = study.spin_echo or study.directions > 0
        echo_time = 0.06 if spin_echo else study.echo_time or (0.005 if study.centre_out else 0.025)
        self.protocol = Protocol(
            study.direction,
            study.readout_time / (self.lines - 1),
            echo_time,
            spin_echo,
            study.partial_fourier,
            study.filling,
            study.centre_out,
        )
        if study.tissue_decay:
            self.protocol = replace(self.protocol, t2star=brain_t2star(study.tesla), fluid_t2star=FLUID_T2STAR)
        self.targets: list[str] = []

    def save(self, name: str, data: Values, grid: Grid, keys: Keys, folder: Path | None = None) -> None:
        """`name` is the datatype and what follows the subject, as in func/task-rest_bold."""
        datatype, _, stem = name.rpartition("/")
        path = (folder or self.root) / self.name / datatype / f"{self.name}_{stem}"
        _write_json(path.with_name(path.name + ".json"), keys)
        image = nib.Nifti1Image(data, grid.affine)
        image.set_qform(grid.affine, "scanner")
        image.header.set_xyzt_units("mm", "sec")
        image.header.set_zooms((*image.header.get_zooms()[:3], 2.0)[: data.ndim])
        image.to_filename(f"{path}.nii.gz")
        if datatype in ("func", "dwi", "perf"):
            self.targets.append(f"bids::{self.name}/{datatype}/{path.name}.nii.gz")

    def save_magnitude(self, name: str, data: Values, grid: Grid, keys: Keys) -> None:
        self.save(name, np.rint(np.minimum(np.abs(data) * 4, 32767)).astype(np.int16), grid, keys)

    def save_phase(self, name: str, data: Values, grid: Grid, keys: Keys) -> None:
        stored = np.minimum(np.rint(np.angle(data) / np.pi * 4096), 4095).astype(np.int16)
        self.save(name, stored, grid, keys | {"Units": "arbitrary"})

    def save_complex(self, stem: str, suffix: str, data: Values, grid: Grid, keys: Keys) -> None:
        self.save_magnitude(f"{stem}part-mag_{suffix}", data, grid, keys)
        self.save_phase(f"{stem}part-phase_{suffix}", data, grid, keys)

    def noisy(self, images: Values) -> Values:
        return with_noise(images, self.study.snr, self.random)

    def noisy_reference(self, images: Values) -> Values:
        return with_noise(images, self.study.reference_snr or self.study.snr, self.random)

    def breath(self, shots: int) -> Values:
        """(shots,) Hz."""
        return self.study.breathing * np.sin(2 * np.pi * REPETITION_TIME / BREATH * np.arange(shots))

    def epi_keys(self, protocol: Protocol) -> Keys:
        keys = {
            "PhaseEncodingDirection": protocol.direction,
            "EffectiveEchoSpacing": protocol.echo_spacing,
            "TotalReadoutTime": round(protocol.echo_spacing * (self.grid.shape[protocol.axis] - 1), 12),
            "EchoTime": protocol.echo_time,
            "RepetitionTime": 2.0,
            "MagneticFieldStrength": self.study.tesla,
            "ScanningSequence": "SE\\EP" if protocol.spin_echo else "EP",
        }
        if protocol.partial_fourier < 1:
            keys |= {"PartialFourier": protocol.partial_fourier, "PartialFourierFilling": protocol.filling}
        return keys | ({"EPITrajectory": "center-out"} if protocol.centre_out else {})

    def series(self, protocol: Protocol) -> Values:
        if not self.study.markers:
            return self.noisy(self.course.acquire(protocol))
        images = self.scanner.acquire(self.grid, protocol, markers.markers(self.lines))
        images[..., :1] = self.noisy(images[..., :1])
        return images

    def write_dwi(self, label: str, protocol: Protocol) -> None:
        keys = self.epi_keys(protocol) | {"MultibandAccelerationFactor": self.study.multiband}
        if protocol.axis != 2:
            keys["SliceTiming"] = (REPETITION_TIME * self.course.slice_times).round(4).tolist()
        self.save_magnitude(f"dwi/{label}dwi", self.series(protocol), self.grid, keys)
        stem = self.root / self.name / "dwi" / f"{self.name}_{label}dwi"
        np.savetxt(f"{stem}.bval", self.course.gradients[0][None], "%g")
        np.savetxt(f"{stem}.bvec", self.course.b_vectors(), "%.6f")

    def write_changing(self, label: str, images: Values, keys: Keys) -> None:
        contrast, count = CONTRASTS[self.study.contrast], images.shape[-1]
        keys |= contrast.asl_keys(count) if contrast.is_asl else {}
        stem = "perf/" + label if contrast.is_asl else "func/task-rest_" + label
        if self.study.complex:
            self.save_complex(stem, contrast.suffix, images, self.grid, keys)
        else:
            self.save_magnitude(stem + contrast.suffix, images, self.grid, keys)
        if contrast.is_asl:
            rows = ("volume_type", *contrast.volume_types(count))
            (self.root / self.name / "perf" / f"{self.name}_{label}aslcontext.tsv").write_text("\n".join(rows) + "\n")

    def write_runs(self) -> None:
        study = self.study
        protocols = {"": self.protocol}
        if study.both_ways:
            protocols = {"dir-forward_": self.protocol, "dir-reverse_": self.protocol.reversed()}
        if "epi-echoes" in study.references:
            readout = self.protocol.echo_spacing * self.lines
            first = (study.partial_fourier - 0.5) * readout + 2 * ECHO_GAP
            gap = study.partial_fourier * readout + ECHO_GAP
            protocols = {
                f"{label}echo-{n + 1}_": replace(p, echo_time=round(first, 4) + round(gap, 4) * n)
                for label, p in protocols.items()
                for n in range(study.echoes)
            }
        for label, protocol in protocols.items():
            if study.directions:
                self.write_dwi(label, protocol)
                continue
            images = self.series(protocol)
            keys = self.epi_keys(protocol) | {"TaskName": "rest"}
            if study.contrast in CONTRASTS:
                self.write_changing(label, images, keys)
            elif study.complex or "epi-echoes" in study.references:
                self.save_complex(f"func/task-rest_{label}", "bold", images, self.grid, keys)
            else:
                self.save_magnitude(f"func/task-rest_{label}bold", images, self.grid, keys)
        if study.activation:
            onsets = REPETITION_TIME * np.arange(BLOCK, study.volumes, 2 * BLOCK)
            rows = "".join(f"{onset:g}\t{BLOCK * REPETITION_TIME:g}\ttask\n" for onset in onsets)
            path = self.root / self.name / "func" / f"{self.name}_task-rest_events.tsv"
            path.write_text("onset\tduration\ttrial_type\n" + rows)

    def gradient_echo(self, echo_time: float) -> Values:
        protocol = Protocol(echo_spacing=0, echo_time=echo_time, proton_density=True)
        receive_phase = np.exp(2j * np.linspace(-1, 1, self.map_grid.shape[1]) ** 2)[:, None]
        return self.noisy_reference(self.moved.acquire(self.map_grid, protocol))[..., 0] * receive_phase

    def write_field_map(self, kind: str, link: Keys) -> None:
        grid = self.map_grid
        first = 0.004
        gap = round(min(0.0074 / self.study.tesla, 0.005), 6)
        if kind == "megre":
            for n in range(6):
                ramp = np.linspace(-0.6, 1, grid.shape[0])[:, None, None]
                odd_even = np.exp(1j * (n % 2) * self.study.bipolar * ramp)
                time = round(first + n * gap, 6)
                echo = self.gradient_echo(time) * odd_even
                self.save_complex(f"anat/echo-{n + 1}_", "MEGRE", echo, grid, link | {"EchoTime": time})
        elif kind == "fieldmap":
            self.save("fmap/fieldmap", self.moved.true_field(grid).astype(np.float32), grid, link | {"Units": "Hz"})
            self.save_magnitude("fmap/magnitude", self.gradient_echo(first), grid, {})
        else:
            times = (first, round(first + gap, 6))
            label = "acq-two_" * (kind == "phases" and "phasediff" in self.study.references)
            echoes = [self.gradient_echo(time) for time in times]
            for n, (echo, time) in enumerate(zip(echoes, times, strict=True), 1):
                self.save_magnitude(f"fmap/{label}magnitude{n}", echo, grid, {"EchoTime": time})
                if kind == "phases":
                    self.save_phase(f"fmap/{label}phase{n}", echo, grid, link | {"EchoTime": time})
            if kind == "phasediff":
                keys = link | {"EchoTime1": times[0], "EchoTime2": times[1]}
                self.save_phase("fmap/phasediff", echoes[1] * echoes[0].conj(), grid, keys)

    def write_pair(self, link: Keys) -> None:
        """With reference motion, the head moves after the first."""
        protocol = replace(self.protocol, spin_echo=True, echo_time=0.06, centre_out=False)
        if self.study.gradient_echo_pair:
            protocol = replace(protocol, spin_echo=False, echo_time=self.study.echo_time or 0.025)
        members = {"forward": protocol, "reverse": protocol.reversed()}
        if self.study.pair_directions:
            members = {
                way.replace("-", "minus"): replace(protocol, direction=way) for way in self.study.pair_directions
            }
        for number, (label, member) in enumerate(members.items()):
            image = self.noisy_reference((self.moved if number else self.scanner).acquire(self.grid, member))[..., 0]
            self.save_magnitude(f"fmap/dir-{label}_epi", image, self.grid, self.epi_keys(member) | link)

    def write_psf(self, link: Keys) -> None:
        """With several coils, their separate images go to sourcedata, as input for `import-psf`."""
        study = self.study
        protocol = replace(self.protocol, centre_out=False, filling="zero")
        steps = psf_steps(study.psf_pattern, self.lines, study.psf_reduction)
        drift = np.linspace(-study.drift, study.drift, len(steps)) / 2 if study.drift else None
        if drift is None:
            steps.sort(key=abs)  # centre first
        images = self.moved.acquire(self.grid, protocol, psf_encoding(steps, self.lines, study.ghosts), drift)
        images = images * self.shot_factors(len(steps))
        keys = self.epi_keys(protocol) | link | {"PSFEncodingSteps": steps, "PSFEncodingCenter": self.lines // 2}
        self.save_complex("fmap/", "psf", self.noisy_reference(images), self.grid, keys)
        if study.coils > 1:
            channels = []
            for sensitivity in np.moveaxis(coil_sensitivities(self.grid, study.coils), -1, 0):
                channels.append(self.noisy(images * sensitivity[..., None]))
            _write_json(self.root / "sourcedata" / f"{self.name}_psf.json", {"Axes": "i,j,k,step,coil", "Steps": steps})
            np.save(self.root / "sourcedata" / f"{self.name}_psf.npy", np.stack(channels, -1))

    def shot_factors(self, shots: int) -> Values:
        """(i, j, k, shots), as far as they vary: each slice is a shot of its own, and the lowest breathe most."""
        study = self.study
        slices = self.grid.shape[2]
        phase = 2 * np.pi * self.protocol.echo_time * np.outer(np.linspace(1.5, 0.5, slices), self.breath(shots))
        if study.shot_phase:
            phase = phase + self.random.normal(0, study.shot_phase, (slices, shots))
        brightness = 1 + study.no_dummy_shots * SATURATION * SETTLING ** np.arange(shots)
        return np.asarray(brightness * np.exp(1j * phase), np.complex64)

    def write_anatomy(self) -> None:
        shape = [round(extent / T1W_VOXEL) for extent in (*FIELD_OF_VIEW[:2], FIELD_OF_VIEW[0])]
        grid = Grid.centred(shape, [T1W_VOXEL * self.study.size] * 3)
        protocol = Protocol(echo_spacing=0, echo_time=0, t1_weighted=True)
        self.save_magnitude("anat/T1w", self.noisy(self.moved.acquire(grid, protocol))[..., 0], grid, {})

    def write_truth(self) -> None:
        folder = self.root / "derivatives" / "truth"
        flat = replace(self.scanner, tesla=0)
        self.save(
            "func/desc-true_fieldmap",
            self.scanner.true_field(self.grid).astype(np.float32),
            self.grid,
            {"Units": "Hz"},
            folder,
        )
        self.save(
            "func/desc-true_bold",
            4 * np.abs(flat.acquire(self.grid, self.protocol))[..., 0],
            self.grid,
            {"Description": "The run with no field"},
            folder,
        )
        self.save(
            "func/desc-true_mask",
            self.scanner.true_mask(self.grid).astype(np.uint8),
            self.grid,
            {"Type": "Brain"},
            folder,
        )
        if not self.course.is_steady and not self.study.markers:
            self.write_course(folder)

    def write_course(self, folder: Path) -> None:
        course = self.course
        fields = np.stack([scanner.field_at_rest(self.grid) for scanner in course.scanners], -1).astype(np.float32)
        keys = {"Units": "Hz", "Description": "Each volume's field, at the voxels of the head at rest"}
        self.save("func/desc-trueSeries_fieldmap", fields, self.grid, keys, folder)
        path = folder / self.name / "func" / f"{self.name}_desc-true_timeseries.tsv"
        header = "trans_x\ttrans_y\ttrans_z\trot_x\trot_y\trot_z"
        np.savetxt(path, course.motion * np.repeat([1, np.pi / 180], 3), "%.6f", "\t", header=header, comments="")


def write_dataset(root: Path, study: Study) -> None:
    """The truth goes to derivatives/truth, on the runs' grid; true motion turns about the world's origin."""
    licence = "that of the ICBM152 template" if study.phantom == "realistic" else "CC0"
    description = {"Name": "Simulated by psfprep", "BIDSVersion": "1.10.0", "DatasetType": "raw", "License": licence}
    _write_json(root / "dataset_description.json", description)
    derived = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "psfprep-tools simulate"}]}
    _write_json(root / "derivatives/truth/dataset_description.json", description | derived)
    (root / ".bidsignore").write_text("*_psf.*\n")
    (root / "README").write_text(
        "Made by `psfprep-tools simulate`; nobody was scanned. The true field, image and mask are in "
        "derivatives/truth.\n" + TEMPLATE_CREDIT * (study.phantom == "realistic")
    )
    for number in range(1, study.subjects + 1):
        session = _Session(root, study, number)
        session.write_runs()
        link = {"IntendedFor": list(session.targets)}
        for kind in study.references:
            if kind == "psf":
                session.write_psf(link)
            elif kind == "pepolar":
                session.write_pair(link)
            elif kind != "epi-echoes":
                session.write_field_map(kind, link)
        if study.t1w:
            session.write_anatomy()
        session.write_truth()
