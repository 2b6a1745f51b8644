"""Quaternions to and from Euler angles."""

import numpy as np
from numpy.typing import ArrayLike

from imuq.rotation.algebra import Floats, components, multiply
from imuq.rotation.representations import from_rotvec

POLE = 1e-8
"""Within about this many radians of gimbal lock, the attitude counts as being at it."""


def to_euler(q: ArrayLike) -> Floats:
    """(roll, pitch, yaw) of the intrinsic Z-Y-X sequence. At pitch ±90°, roll is 0."""
    w, x, y, z = components(q)
    # With s = (yaw + roll) / 2 and d = (yaw − roll) / 2, these are (cos s, sin s) and
    # (cos d, sin d), scaled by factors that vanish at pitch +90° and −90° in turn.
    cos_s, sin_s, cos_d, sin_d = w - y, z + x, w + y, z - x
    below, above = np.sqrt(cos_s**2 + sin_s**2), np.sqrt(cos_d**2 + sin_d**2)
    half_sum, half_difference = np.arctan2(sin_s, cos_s), np.arctan2(sin_d, cos_d)
    half_sum = np.where(below < POLE, half_difference, half_sum)
    half_difference = np.where(above < POLE, half_sum, half_difference)
    pitch = 2 * np.arctan2(above, below) - np.pi / 2
    angles = np.array([half_sum - half_difference, pitch, half_sum + half_difference])
    angles -= 2 * np.pi * np.rint(angles / (2 * np.pi))
    return np.moveaxis(angles, 0, -1)


def from_euler(angles: ArrayLike) -> Floats:
    """The quaternion of (roll, pitch, yaw) in the intrinsic Z-Y-X sequence."""
    roll, pitch, yaw = (
        from_rotvec(angle[..., None] * axis)
        for angle, axis in zip(components(angles), np.eye(3), strict=True)
    )
    return multiply(multiply(yaw, pitch), roll)
