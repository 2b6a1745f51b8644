"""Quaternion algebra."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

IDENTITY: Floats = np.array([1.0, 0.0, 0.0, 0.0])
IDENTITY.flags.writeable = False


def components(array: ArrayLike) -> Floats:
    """The array as floats with its last axis moved first, so that `w, x, y, z = components(q)`."""
    return np.moveaxis(np.asarray(array, dtype=np.float64), -1, 0)


def length(array: ArrayLike) -> Floats:
    """The Euclidean norm along the last axis. The shape is (..., 1), so that it broadcasts."""
    array = np.asarray(array, dtype=np.float64)
    squares: Floats = np.einsum("...i,...i->...", array, array)
    return np.sqrt(squares)[..., None]


def cross(a: Floats, b: Floats) -> Floats:
    """a × b for arrays of shape (3, ...). In this layout it is several times np.cross's speed."""
    return np.array(
        [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
    )


def multiply(p: ArrayLike, q: ArrayLike) -> Floats:
    """The Hamilton product p q (ij = k): the rotation q, then the rotation p."""
    pw, px, py, pz = components(p)
    qw, qx, qy, qz = components(q)
    w = pw * qw - px * qx - py * qy - pz * qz
    x = pw * qx + px * qw + py * qz - pz * qy
    y = pw * qy - px * qz + py * qw + pz * qx
    z = pw * qz + px * qy - py * qx + pz * qw
    return np.stack([w, x, y, z], axis=-1)


def conjugate(q: ArrayLike) -> Floats:
    """q* = (w, −x, −y, −z)."""
    return np.asarray(q, dtype=np.float64) * np.array([1.0, -1.0, -1.0, -1.0])


def inverse(q: ArrayLike) -> Floats:
    """q⁻¹ = q* / |q|²."""
    return conjugate(q) / length(q) ** 2


def normalize(q: ArrayLike) -> Floats:
    """q / |q|."""
    return np.asarray(q, dtype=np.float64) / length(q)


def exp(q: ArrayLike) -> Floats:
    """The quaternion exponential of q = (w, v): eʷ (cos |v|, v sin |v| / |v|)."""
    q = np.asarray(q, dtype=np.float64)
    angle = length(q[..., 1:])
    unit = np.concatenate([np.cos(angle), q[..., 1:] * np.sinc(angle / np.pi)], axis=-1)
    return unit * np.exp(q[..., :1])


def polar(q: ArrayLike) -> tuple[Floats, Floats]:
    """The unit axis u and angle φ in [0, π] of q = |q| (cos φ, u sin φ). Real q: u = (1, 0, 0)."""
    q = np.asarray(q, dtype=np.float64)
    sine = length(q[..., 1:])
    axis = np.where(sine == 0, [1.0, 0.0, 0.0], q[..., 1:] / np.where(sine == 0, 1.0, sine))
    return axis, np.arctan2(sine, q[..., :1])


def log(q: ArrayLike) -> Floats:
    """The quaternion logarithm (ln |q|, u φ), with u and φ from `polar`. It inverts `exp`."""
    axis, angle = polar(q)
    return np.concatenate([np.log(length(q)), axis * angle], axis=-1)


def power(q: ArrayLike, exponent: ArrayLike) -> Floats:
    """qᵗ = exp(t log q), for t = `exponent`: the same axis and t times the angle."""
    return exp(log(q) * np.asarray(exponent, dtype=np.float64)[..., None])


def rotate(q: ArrayLike, vector: ArrayLike) -> Floats:
    """q v q* for unit q: body coordinates to world coordinates."""
    q, vector = np.asarray(q, dtype=np.float64), np.asarray(vector, dtype=np.float64)
    twice_cross = 2 * np.cross(q[..., 1:], vector)
    return vector + q[..., :1] * twice_cross + np.cross(q[..., 1:], twice_cross)


def angle_between(p: ArrayLike, q: ArrayLike) -> Floats:
    """The angle in [0, π] of the rotation that takes one attitude to the other."""
    difference = multiply(conjugate(p), q)
    return 2 * np.arctan2(length(difference[..., 1:])[..., 0], np.abs(difference[..., 0]))
