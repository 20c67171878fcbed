"""Grids and rigid poses. Affines map voxel indices to RAS millimetres."""

import math
from collections.abc import Collection

import numpy as np
from nibabel import affines, orientations

from psfprep.numerics.arrays import Array, Shape

THICK = 1.1  # times the median of a voxel's three sizes
GRID_TOLERANCE = 0.02  # voxels: more than rounding in a header, less than any real difference


def voxel_sizes(affine: Array) -> Array:
    return np.asarray(affines.voxel_sizes(affine))


def typical_voxel(affine: Array) -> float:
    """The median of its sizes, in mm."""
    return float(np.median(voxel_sizes(affine)))


def likeliest_slice_axis(shape: Shape, affine: Array, axes: Collection[int] = (0, 1, 2)) -> int:
    """Of the `axes`, the one whose voxels are clearly the thickest; else the shortest, and of equals the last."""
    sizes = voxel_sizes(affine) / typical_voxel(affine)

    def likeness(axis: int) -> tuple[float, int, int]:
        # A slice may be thinner than its voxels are wide, so only a clearly greater size tells.
        return round(sizes[axis], 2) if sizes[axis] > THICK else 1, -shape[axis], axis

    return max(axes, key=likeness)


def transform(matrix: Array, points: Array) -> Array:
    """Apply a (4, 4) matrix to points (3, ...), in float32."""
    matrix = matrix.astype(np.float32)
    moved = matrix[:3, :3] @ points.reshape(3, -1).astype(np.float32, copy=False)
    moved += matrix[:3, 3:]
    return moved.reshape(points.shape)


def grid_points(shape: Shape, matrix: Array) -> Array:
    """Every index of a grid, carried through `matrix`: (3, *shape)."""
    matrix = matrix.astype(np.float32)
    i, j, k = (np.arange(length, dtype=np.float32) for length in shape)
    in_plane = matrix[:3, 1, None, None] * j[:, None] + matrix[:3, 2, None, None] * k
    return np.asarray((matrix[:3, 0, None] * i + matrix[:3, 3:])[..., None, None] + in_plane[:, None])


def grid_centre(shape: Shape, affine: Array) -> Array:
    return affine[:3, :3] @ ((np.array(shape[:3]) - 1) / 2) + affine[:3, 3]


def largest_move(matrix: Array, shape: Shape) -> float:
    """How far, in voxels, a voxel-to-voxel matrix moves the corner of a grid that it moves most."""
    corners = np.indices((2, 2, 2)).reshape(3, -1) * (np.array(shape[:3])[:, None] - 1)
    return float(np.linalg.norm(transform(matrix, corners) - corners, axis=0).max())


def same_grid(shape: Shape, affine: Array, other_shape: Shape, other_affine: Array) -> bool:
    is_alike = tuple(shape[:3]) == tuple(other_shape[:3])
    return is_alike and largest_move(np.linalg.solve(other_affine, affine), shape) < GRID_TOLERANCE


def orientation_to(affine: Array, target: Array) -> Array:
    """The axis order and flips (3, 2) that store a grid as nearly as possible like `target`."""
    return np.asarray(orientations.io_orientation(np.linalg.solve(target, affine)))


def reorient(array: Array, orientation: Array) -> Array:
    return np.asarray(orientations.apply_orientation(array, orientation))


def reorient_affine(affine: Array, shape: Shape, orientation: Array) -> Array:
    return np.asarray(affine @ orientations.inv_ornt_aff(orientation, shape[:3]))


def translation(offset: Array) -> Array:
    """The (4, 4) matrix that moves by `offset` (3,)."""
    return np.asarray(affines.from_matvec(np.eye(3), offset))


def rigid(parameters: Array, centre: Array) -> Array:
    """The (4, 4) pose for three translations (mm) and rotations about x, y, z (radians) through `centre`."""
    (cx, cy, cz) = np.cos(parameters[3:])
    (sx, sy, sz) = np.sin(parameters[3:])
    pose = np.eye(4)
    about_x = np.array([[1, 0, 0], [0, cx, -sx], [0, sx, cx]])
    about_y = np.array([[cy, 0, sy], [0, 1, 0], [-sy, 0, cy]])
    about_z = np.array([[cz, -sz, 0], [sz, cz, 0], [0, 0, 1]])
    pose[:3, :3] = about_z @ about_y @ about_x
    pose[:3, 3] = parameters[:3] + centre - pose[:3, :3] @ centre
    return pose


def rigid_parameters(pose: Array, centre: Array) -> Array:
    """Undo `rigid`."""
    r = pose[:3, :3]
    angles = np.arctan2(r[2, 1], r[2, 2]), -np.arcsin(np.clip(r[2, 0], -1, 1)), np.arctan2(r[1, 0], r[0, 0])
    return np.array([*(r @ centre + pose[:3, 3] - centre), *angles])


def pose_size(pose: Array, centre: Array) -> tuple[float, float]:
    """Millimetres that `centre` moves, and degrees of rotation."""
    turn = pose[:3, :3]
    cosine = min(max((turn.trace() - 1) / 2, -1), 1)
    return math.dist(turn @ centre + pose[:3, 3], centre), math.degrees(math.acos(cosine))


def free_motions(shape: Shape, affine: Array) -> Array:
    """A basis (6, P) of the motions that a grid can show: in-plane only if it has under four slices."""
    thinnest = int(np.argmin(shape[:3]))
    if shape[thinnest] >= 4:
        return np.eye(6)
    axes = affine[:3, :3] / voxel_sizes(affine)
    basis = np.zeros((6, 3))
    basis[:3, :2] = np.delete(axes, thinnest, axis=1)
    basis[3:, 2] = axes[:, thinnest]
    return basis


def rigid_fit(start: Array, end: Array) -> Array:
    """The (4, 4) pose that carries the points `start` (3, M) nearest to `end` (Kabsch 1976)."""
    before, after = start.mean(1, dtype=float), end.mean(1, dtype=float)
    u, _, v = np.linalg.svd((end - after[:, None]) @ (start - before[:, None]).T)
    rotation = u @ np.diag([1, 1, np.linalg.det(u @ v)]) @ v
    return np.asarray(affines.from_matvec(rotation, after - rotation @ before))


def points_in(mask: Array, affine: Array, most: int = 2000) -> Array:
    """(3, M) in the world, spread over a mask; over its whole grid if it is empty."""
    index = np.argwhere(mask if mask.any() else ~mask)
    return transform(affine, index[:: len(index) // most + 1].T)
