"""Single rotations and running means on plain floats, where numpy's cost per call would rule."""

import math
from collections.abc import Sequence

import numpy as np

from imuq.blocks import Floats

Quaternion = tuple[float, float, float, float]
Vector = Sequence[float]


def product(p: Quaternion, q: Quaternion) -> Quaternion:
    """p q, scaled to unit length."""
    (a, b, c, d), (w, x, y, z) = p, q
    w, x, y, z = (
        a * w - b * x - c * y - d * z,
        a * x + b * w + c * z - d * y,
        a * y - b * z + c * w + d * x,
        a * z + b * y - c * x + d * w,
    )
    size = math.hypot(w, x, y, z)
    return w / size, x / size, y / size, z / size


def turn(x: float, y: float, z: float) -> Quaternion:
    """The quaternion of a rotation vector."""
    angle = math.hypot(x, y, z)
    scale = math.sin(angle / 2) / angle if angle else 0.5
    return math.cos(angle / 2), scale * x, scale * y, scale * z


def matrix(q: Quaternion) -> Floats:
    """The rotation matrix of a unit quaternion."""
    w, x, y, z = q
    xx, yy, zz, xy, xz, yz, wx, wy, wz = (
        x * x,
        y * y,
        z * z,
        x * y,
        x * z,
        y * z,
        w * x,
        w * y,
        w * z,
    )
    halves = (
        0.5 - yy - zz, xy - wz, xz + wy,
        xy + wz, 0.5 - xx - zz, yz - wx,
        xz - wy, yz + wx, 0.5 - xx - yy,
    )  # fmt: skip
    return 2 * np.array(halves).reshape(3, 3)


def uprighting(x: float, y: float, z: float) -> Quaternion:
    """The shortest rotation that points a vector up."""
    angle, bearing = math.atan2(math.hypot(x, y), z), math.atan2(y, x)
    return turn(angle * math.sin(bearing), -angle * math.cos(bearing), 0.0)


def tilt_and_heading(p: Quaternion, q: Quaternion) -> tuple[float, float, float]:
    """(x, y, ψ) such that p = turn(0, 0, ψ) turn(x, y, 0) q."""
    difference = product(p, (q[0], -q[1], -q[2], -q[3]))
    heading = math.remainder(2 * math.atan2(difference[3], difference[0]), math.tau)
    w, x, y, _ = product(turn(0.0, 0.0, -heading), difference)
    sine = math.hypot(x, y)
    scale = math.copysign(2 * math.atan2(sine, abs(w)) / sine, w) if sine else 0.0
    return scale * x, scale * y, heading


def share(seconds: float, memory: float) -> float:
    """The weight that a running mean gives to a value which held for `seconds`."""
    return -math.expm1(-seconds / memory)


def blend(mean: Vector, value: Vector, weight: float) -> Vector:
    """A running mean of vectors, one step on."""
    (a, b, c), (x, y, z) = mean, value
    return a + weight * (x - a), b + weight * (y - b), c + weight * (z - c)
