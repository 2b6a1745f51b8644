"""Quaternions to and from matrices and the axis-and-angle family."""

import numpy as np
from numpy.typing import ArrayLike

from imuq.options import one_of
from imuq.rotation.algebra import Floats, components, length, normalize, polar

GIBBS_LIMIT = 1e12  # The length that stands for infinity in the Gibbs vector of a half turn.


def shortest(q: ArrayLike) -> Floats:
    """Of q and −q, which are one attitude, the one that turns by at most 180°."""
    q = np.asarray(q, dtype=np.float64)
    return np.where(q[..., :1] < 0, -q, q)


def to_axis_angle(q: ArrayLike) -> tuple[Floats, Floats]:
    """The unit axis and the angle in [0, π] of q. A zero rotation has the axis (1, 0, 0)."""
    axis, half_angle = polar(shortest(q))
    return axis, 2 * half_angle[..., 0]


def from_axis_angle(axis: ArrayLike, angle: ArrayLike) -> Floats:
    """The quaternion (cos θ/2, u sin θ/2). The axis is normalized; zero gives the identity."""
    size = length(axis)
    unit = np.asarray(axis, dtype=np.float64) / np.where(size == 0, 1.0, size)
    return from_rotvec(unit * np.asarray(angle, dtype=np.float64)[..., None])


def to_rotvec(q: ArrayLike) -> Floats:
    """The rotation vector u θ, with θ in [0, π]."""
    axis, angle = to_axis_angle(q)
    return axis * angle[..., None]


def from_rotvec(rotvec: ArrayLike) -> Floats:
    """The quaternion (cos θ/2, u sin θ/2) of a rotation vector u θ, in rad."""
    half = 0.5 * np.asarray(rotvec, dtype=np.float64)
    angle = np.maximum(length(half), 1e-100)  # sin(x) / x is 1 there, as it is at 0.
    return np.concatenate([np.cos(angle), half * (np.sin(angle) / angle)], axis=-1)


def to_gibbs(q: ArrayLike) -> Floats:
    """The Gibbs vector u tan(θ/2). At 180° its length is GIBBS_LIMIT in place of infinity."""
    q = shortest(q)
    return q[..., 1:] / np.maximum(q[..., :1], 1 / GIBBS_LIMIT)


def from_gibbs(gibbs: ArrayLike) -> Floats:
    """The quaternion (1, g) / √(1 + |g|²) of a Gibbs vector g."""
    return normalize(np.insert(np.asarray(gibbs, dtype=np.float64), 0, 1.0, axis=-1))


def to_mrp(q: ArrayLike) -> Floats:
    """The modified Rodrigues parameters u tan(θ/4), of length at most 1."""
    q = shortest(q)
    return q[..., 1:] / (1 + q[..., :1])


def from_mrp(mrp: ArrayLike) -> Floats:
    """The quaternion (1 − |p|², 2 p) / (1 + |p|²) of modified Rodrigues parameters p."""
    square = length(mrp) ** 2
    return np.concatenate([1 - square, 2 * np.asarray(mrp)], axis=-1) / (1 + square)


def to_matrix(q: ArrayLike) -> Floats:
    """The (..., 3, 3) matrix R of unit q, with v_world = R v_body."""
    w, x, y, z = components(q)
    rows = [
        [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
        [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
        [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
    ]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


def from_matrix(matrix: ArrayLike) -> Floats:
    """The quaternion of a rotation matrix R, with w ≥ 0, by Shepperd's method. R gives the outer
    product 4 q qᵀ. Its row with the largest diagonal entry is the multiple of q that is furthest
    from zero, so the result is accurate at every angle."""
    matrix = np.asarray(matrix, dtype=np.float64)
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = np.moveaxis(matrix, (-2, -1), (0, 1))
    rows = [
        [1 + xx + yy + zz, zy - yz, xz - zx, yx - xy],
        [zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx],
        [xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy],
        [yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz],
    ]
    outer = np.array(rows)
    largest = np.einsum("ii...->i...", outer).argmax(axis=0)
    row = np.take_along_axis(outer, largest[None, None], axis=0)[0]
    return shortest(normalize(np.moveaxis(row, 0, -1)))


# Each world's x, y and z as (east, north, up).
_AXES = {
    "enu": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "ned": [[0, 1, 0], [1, 0, 0], [0, 0, -1]],
    "nwu": [[0, 1, 0], [-1, 0, 0], [0, 0, 1]],
    "eus": [[1, 0, 0], [0, 0, 1], [0, -1, 0]],
    "nue": [[0, 1, 0], [0, 0, 1], [1, 0, 0]],
}


def between_worlds(source: str, target: str) -> Floats:
    """The quaternion c that changes the world frame of an attitude: q_target = c q_source. Frames
    are named by their x, y and z, such as `enu` for east, north, up."""
    one_of("source", source, _AXES)
    one_of("target", target, _AXES)
    return from_matrix(np.array(_AXES[target]) @ np.array(_AXES[source]).T)
