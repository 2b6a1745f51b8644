"""Representations as named columns. Writers and readers share them, so each one reads back.

Files that people keep carry these names: add to them, and never change one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from imuq.rotation.algebra import Floats, length
from imuq.rotation.euler import from_euler, from_sequence, to_euler, to_sequence
from imuq.rotation.representations import (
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

# How far an entry may be from that of a rotation: enough for matrices printed to two decimals.
MATRIX_TOLERANCE = 0.02
SIGMA_NAMES = ("tilt_sigma_deg", "heading_sigma_deg")
ACCELERATION_NAMES = {
    frame: tuple(f"acceleration_{frame}_{axis}_m_s2" for axis in "xyz")
    for frame in ("body", "world")
}


@dataclass(frozen=True)
class Form:
    """A representation of attitude as a file's columns, with its conversions."""

    meaning: str  # A description for the user, such as "rotation vector".
    names: tuple[str, ...]  # Of the columns.
    encode: Callable[[Floats], Floats]  # (n, 4) quaternions to (n, columns) values.
    decode: Callable[[Floats], Floats]  # The reverse. Rows that hold no attitude give NaN or zero.


def _per_axis(pattern: str) -> tuple[str, ...]:
    return tuple(pattern.format(axis) for axis in "xyz")


def _scalar_last(meaning: str, prefix: str) -> Form:
    """The Form of a quaternion that is stored as x, y, z, w, in columns with this prefix."""
    names = (*_per_axis(prefix + "{}"), prefix + "w")
    return Form(meaning, names, lambda q: np.roll(q, -1, -1), lambda row: np.roll(row, 1, -1))


def _decode_matrix(rows: Floats) -> Floats:
    """The quaternions of (n, 9) matrices; NaN where a matrix is not a rotation."""
    matrix = rows.reshape(-1, 3, 3)
    q = from_matrix(matrix)
    residual = np.abs(to_matrix(q) - matrix).max(axis=(1, 2))
    return np.where(residual[:, None] <= MATRIX_TOLERANCE, q, np.nan)


QUATERNION = Form("Hamilton quaternion, w first", ("qw", *_per_axis("q{}")), np.asarray, np.asarray)

# The forms that have no choice of unit or sequence.
FIXED_FORMS = {
    "quat": QUATERNION,
    "xyzw": _scalar_last("Hamilton quaternion, w last", "q"),
    # JPL's product and its direction (world to body) are both reversed, and the two cancel.
    "jpl": _scalar_last("JPL quaternion, world to body, w last", "jpl_"),
    "matrix": Form(
        "rotation matrix, body to world, row by row",
        tuple(f"r{row}{column}" for row in "123" for column in "123"),
        lambda q: to_matrix(q).reshape(-1, 9),
        _decode_matrix,
    ),
    "rotvec": Form("rotation vector", _per_axis("rotvec_{}_rad"), to_rotvec, from_rotvec),
    "gibbs": Form("Gibbs vector", _per_axis("gibbs_{}"), to_gibbs, from_gibbs),
    "mrp": Form("modified Rodrigues parameters", _per_axis("mrp_{}"), to_mrp, from_mrp),
}

PER_RADIAN = {"deg": 180 / np.pi, "rad": 1.0}


def euler_form(sequence: str | None = None, unit: str = "deg") -> Form:
    """The Form of Euler angles in `unit` (deg or rad): roll, pitch and yaw if `sequence` is None,
    or else its three angles, with column names such as `intrinsic_z1_deg`."""
    scale = PER_RADIAN[unit]
    if sequence is None:
        return Form(
            "roll, pitch and yaw (intrinsic Z-Y-X)",
            tuple(f"{angle}_{unit}" for angle in ("roll", "pitch", "yaw")),
            lambda q: to_euler(q) * scale,
            lambda angles: from_euler(angles / scale),
        )
    kind = "intrinsic" if sequence.isupper() else "extrinsic"
    return Form(
        f"{kind} {'-'.join(sequence.upper())} Euler angles",
        tuple(f"{kind}_{axis}{n}_{unit}" for n, axis in enumerate(sequence.lower(), 1)),
        lambda q: to_sequence(q, sequence) * scale,
        lambda angles: from_sequence(angles / scale, sequence),
    )


def axis_angle_form(unit: str = "deg") -> Form:
    """The Form with four columns: the unit axis, and the angle about it in `unit` (deg or rad)."""
    scale = PER_RADIAN[unit]

    def encode(q: Floats) -> Floats:
        axis, angle = to_axis_angle(q)
        return np.column_stack([axis, angle * scale])

    def decode(rows: Floats) -> Floats:
        axis, angle = rows[:, :3], rows[:, 3:]
        q = from_axis_angle(axis, angle[:, 0] / scale)
        return np.where((length(axis) == 0) & (angle != 0), np.nan, q)  # A turn needs an axis.

    return Form("axis and angle", (*_per_axis("axis_{}"), f"angle_{unit}"), encode, decode)
