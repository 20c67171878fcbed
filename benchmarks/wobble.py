"""How far from its tissue each voxel of a simulated series is read, in mm."""

import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from scipy import ndimage

import psfprep
from psfprep.numerics.arrays import Array
from psfprep.simulate.scanner import head_pose

FACE_MARGIN, WRAP_MARGIN = 2, 3  # voxels: near the grid's faces no interpolation of a ramp is right


class Wobble(NamedTuple):
    wobble: float  # the RMS over brain and time of the part that changes
    error: float  # the mean, the static part included

    def __str__(self) -> str:
        return f"wobble {self.wobble:.3f} mm, error {self.error:.3f} mm"


class Truth:
    """Of a dataset from `psfprep-tools simulate`, whose run has this direction and the default readout time.

    Positions are indices (brain voxels, volumes, 3).
    """

    def __init__(self, dataset: Path, direction: str = "j-", readout_time: float = 0.04) -> None:
        stem = dataset / "derivatives/truth/sub-01/func/sub-01_desc-true"
        self.fields = nib.Nifti1Image.from_filename(f"{stem}Series_fieldmap.nii.gz")
        affine, shape = self.fields.affine, self.fields.shape[:3]
        axis = "ijk".index(direction[0])
        self.per_hz = np.eye(3)[axis] * readout_time * shape[axis] / (shape[axis] - 1) * (-1 if "-" in direction else 1)
        brain = nib.Nifti1Image.from_filename(f"{stem}_mask.nii.gz").get_fdata() > 0
        rows = np.loadtxt(f"{stem}_timeseries.tsv", skiprows=1)
        self.moves = np.linalg.inv(affine) @ [head_pose(row[:3], np.degrees(row[3:])) for row in rows] @ affine
        self.voxels = np.argwhere(brain)
        positions = self.moved_by(self.moves) + self.fields.get_fdata()[brain][..., None] * self.per_hz
        margin = FACE_MARGIN + WRAP_MARGIN * np.eye(3)[axis]
        inner = ((positions > margin) & (positions < np.subtract(shape, 1) - margin)).all((1, 2))
        self.voxels = self.voxels[inner]
        self.positions = positions[inner]
        self.scored = np.arange(len(self.moves))  # the volumes

    def moved_by(self, moves: Array) -> Array:
        """For matrices (volumes, 4, 4) from index to index."""
        return np.asarray(np.einsum("tab,vb->vta", moves[:, :3, :3], self.voxels) + moves[:, :3, 3])

    def pose_errors(self, poses: Array) -> Array:
        """(volumes,): the RMS in mm by which each of `poses` (volumes, 4, 4) misplaces the brain."""
        affine = self.fields.affine
        miss = self.moved_by(np.linalg.inv(affine) @ poses @ affine) - self.moved_by(self.moves)
        return np.sqrt(np.mean(np.sum((miss * self.fields.header.get_zooms()[:3]) ** 2, -1), 0))

    def pose_error(self, poses: Array) -> float:
        return float(np.sqrt(np.mean(self.pose_errors(poses) ** 2)))

    def afni_poses(self, rows: Array) -> Array:
        """From rows of roll, pitch, yaw, dS, dL and dP about the grid's centre, which undo the move."""
        centre = nib.affines.apply_affine(self.fields.affine, (np.array(self.fields.shape[:3]) - 1) / 2)
        about = head_pose(centre)
        moves = [head_pose((left, back, -up), (pitch, yaw, -roll)) for roll, pitch, yaw, up, left, back in rows]
        return np.asarray(about @ moves @ np.linalg.inv(about))

    def read_by(self, operator: Path) -> Array:
        """Series whose values are their own indices tell where the operator reads each voxel's tissue."""
        follows = json.loads(str(np.load(operator)["description"]))["motion"] == "follow"
        tissue = self.moved_by(self.moves if follows else np.broadcast_to(np.eye(4), self.moves.shape))
        volumes = np.broadcast_to(np.arange(len(self.moves)), tissue.shape[:2])
        places = [*np.moveaxis(tissue, -1, 0), volumes]
        found = []
        with tempfile.TemporaryDirectory() as folder:
            ramp, out = Path(folder, "ramp.nii"), Path(folder, "out.nii")
            for index in np.indices(self.fields.shape, np.float32)[:3]:
                nib.Nifti1Image(index, self.fields.affine).to_filename(ramp)
                psfprep.apply_operator(ramp, operator, out, jacobian=False)
                found.append(ndimage.map_coordinates(nib.Nifti1Image.from_filename(out).get_fdata(), places, order=1))
        return np.stack(found, -1)

    def score(self, positions: Array) -> Wobble:
        miss = (positions - self.positions)[:, self.scored] * self.fields.header.get_zooms()[:3]
        return Wobble(float(np.sqrt(miss.var(1).sum(-1).mean())), float(np.linalg.norm(miss, axis=-1).mean()))

    def score_output(self, output: Path, pattern: str = "*") -> Wobble:
        return self.score(self.read_by(min(output.glob(f"**/{pattern}series_operator.npz"))))
