"""Rotations as Hamilton quaternions: scalar first, body to world, v_world = q v_body q*.

Functions take arrays of shape (..., 4) or (..., 3) and broadcast. Angles are in radians.
"""

from imuq.rotation.algebra import (
    IDENTITY,
    angle_between,
    conjugate,
    exp,
    inverse,
    log,
    multiply,
    normalize,
    power,
    rotate,
)
from imuq.rotation.euler import from_euler, to_euler
from imuq.rotation.representations import (
    from_axis_angle,
    from_matrix,
    from_rotvec,
    to_axis_angle,
    to_matrix,
    to_rotvec,
)

__all__ = [
    "IDENTITY",
    "angle_between",
    "conjugate",
    "exp",
    "from_axis_angle",
    "from_euler",
    "from_matrix",
    "from_rotvec",
    "inverse",
    "log",
    "multiply",
    "normalize",
    "power",
    "rotate",
    "to_axis_angle",
    "to_euler",
    "to_matrix",
    "to_rotvec",
]
