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
from imuq.rotation.euler import from_euler, from_sequence, to_euler, to_sequence, unwrap
from imuq.rotation.interpolation import continuous, mean_rates, nlerp, slerp
from imuq.rotation.representations import (
    between_worlds,
    from_axis_angle,
    from_gibbs,
    from_matrix,
    from_mrp,
    from_rotvec,
    to_axis_angle,
    to_gibbs,
    to_matrix,
    to_mrp,
    to_rotvec,
)

__all__ = [
    "IDENTITY", "angle_between", "between_worlds", "conjugate", "continuous", "exp",
    "from_axis_angle", "from_euler", "from_gibbs", "from_matrix", "from_mrp", "from_rotvec",
    "from_sequence", "inverse", "log", "mean_rates", "multiply", "nlerp", "normalize", "power",
    "rotate", "slerp", "to_axis_angle", "to_euler", "to_gibbs", "to_matrix", "to_mrp", "to_rotvec",
    "to_sequence", "unwrap",
]  # fmt: skip
