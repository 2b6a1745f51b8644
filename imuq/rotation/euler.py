"""Quaternions to and from Euler angles.

A sequence is named as in scipy: `ZYX` turns about the body's moving axes (intrinsic) and `zyx`
about the world's fixed axes (extrinsic). An extrinsic sequence is the intrinsic one backwards.
"""

import numpy as np
from numpy.typing import ArrayLike

from imuq.options import check_sequence
from imuq.rotation.algebra import Floats, components, multiply
from imuq.rotation.representations import from_rotvec

POLE = 1e-8  # rad. An attitude this close to gimbal lock counts as being at it.
TURN = 2 * np.pi


def to_euler(q: ArrayLike) -> Floats:
    """(roll, pitch, yaw) of the intrinsic Z-Y-X sequence. At pitch ±90°, roll is 0."""
    return to_sequence(q, "ZYX")[..., ::-1]


def from_euler(angles: ArrayLike) -> Floats:
    """The quaternion of (roll, pitch, yaw) in the intrinsic Z-Y-X sequence."""
    return from_sequence(angles, "xyz")  # Extrinsic x-y-z is intrinsic Z-Y-X.


def to_sequence(q: ArrayLike, sequence: str) -> Floats:
    """The Euler angles of q, in rad, in the sequence's order. At gimbal lock the third is 0.

    The outer angles lie in [−π, π]. The middle one lies in [−π/2, π/2], or in [0, π] if the first
    axis is also the last. The method is Bernardes and Viollet's (PLoS ONE 17(11), 2022).
    """
    check_sequence("sequence", sequence)
    intrinsic = sequence.isupper()
    # The axis indices of the equivalent extrinsic sequence.
    i, j, k = ("xyz".index(axis) for axis in sequence.lower()[:: -1 if intrinsic else 1])
    w, *vector = components(q)
    cyclic = (j - i) % 3 == 1  # Whether the first two axes are xy, yz or zx.
    a, b, c, d = w, vector[i], vector[j], vector[3 - i - j]
    if not cyclic:
        d = -d
    if i != k:  # A quarter turn about the middle axis makes the last axis the same as the first.
        a, b, c, d = a - c, b + d, c + a, d - b
    # (a, b) points along half the sum of the outer angles and (c, d) along half their difference.
    # Each is zero at one of the two gimbal locks, where its direction is undefined.
    sum_norm, difference_norm = np.sqrt(a * a + b * b), np.sqrt(c * c + d * d)
    half_sum, half_difference = np.arctan2(b, a), np.arctan2(d, c)
    if np.minimum(sum_norm, difference_norm).min(initial=1.0) < POLE:
        sign = 1 if intrinsic else -1
        half_sum = np.where(sum_norm < POLE, sign * half_difference, half_sum)
        half_difference = np.where(difference_norm < POLE, sign * half_sum, half_difference)
    angles = np.empty((3, *np.shape(w)))  # Filled in place, for speed.
    first, middle, last = (angles[row, ...] for row in range(3))
    np.subtract(half_sum, half_difference, out=first)
    np.add(half_sum, half_difference, out=last)
    np.arctan2(difference_norm, sum_norm, out=middle)
    middle *= 2
    if i != k:
        middle -= np.pi / 2
        last *= 1 if cyclic else -1
    for outer in first, last:
        outer -= TURN * np.rint(outer / TURN)  # Wrap to [−π, π].
    return np.moveaxis(angles[::-1] if intrinsic else angles, 0, -1)


def from_sequence(angles: ArrayLike, sequence: str) -> Floats:
    """The quaternion of (..., 3) Euler angles, in rad, given in the sequence's order."""
    check_sequence("sequence", sequence)
    turns = [
        from_rotvec(angle[..., None] * np.eye(3)["xyz".index(axis)])
        for angle, axis in zip(components(angles), sequence.lower(), strict=True)
    ]
    left, middle, right = turns if sequence.isupper() else turns[::-1]
    return multiply(multiply(left, middle), right)


def unwrap(angles: ArrayLike, previous: ArrayLike | None = None) -> Floats:
    """Add multiples of 2π to (n, k) angles, so that none differs by over π from the row before it.
    `previous` is the unwrapped row before the first, to continue an earlier call."""
    angles = np.asarray(angles, dtype=np.float64)
    first = angles[:1] if previous is None else np.asarray(previous)[None]
    steps = np.diff(angles, axis=0, prepend=first)
    return angles - TURN * np.cumsum(np.rint(steps / TURN), axis=0)
