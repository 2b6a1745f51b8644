"""Which columns hold an attitude, and in what form. It goes by names, never by position."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from imuq.errors import ImuqError, UsageError
from imuq.options import SEQUENCES, Column
from imuq.readers.columns import NOT_READINGS, column_index
from imuq.readers.table import Header, Rows
from imuq.rotation import forms
from imuq.rotation.forms import PER_RADIAN, QUATERNION, Form, axis_angle_form, euler_form
from imuq.units import split_unit

TUM_NAMES = ("timestamp", "tx", "ty", "tz", "qx", "qy", "qz", "qw")
TUM_QUATERNION = 7, 4, 5, 6  # The column indices of w, x, y and z.
UNIT_TOLERANCE = 0.02  # How far from 1 the norm of a quaternion printed to two decimals may be.
MIN_UNIT_ROWS = 0.5  # The fraction of a TUM trajectory's rows that must have such a length.

_COMPONENTS = [*map(str.split, ("w x y z", "real i j k", "r i j k", "scalar x y z", "0 1 2 3"))]
_NUMBERED_QUATERNION = re.compile(r"q\b|quat|orient|attitude")
_OWN_AXIS = re.compile(r"(?<=roll) x\b|(?<=pitch) y\b|(?<=yaw) z\b")  # The x of `roll x`.
_OWN_FORMS = [  # The forms, other than quaternions, that imuq writes.
    *(form for kind, form in forms.FIXED_FORMS.items() if kind not in ("quat", "xyzw")),
    *(axis_angle_form(unit) for unit in PER_RADIAN),
    *(euler_form(sequence, unit) for sequence in (None, *SEQUENCES) for unit in PER_RADIAN),
]


@dataclass(frozen=True)
class Attitude:
    """The columns of a table that hold an attitude, in the order of their Form's names."""

    form: Form
    columns: tuple[int, ...]
    description: str  # How they are read and why, for the summary.
    assumption: str = ""  # What the names leave open.


def named_attitudes(header: Header, angle_unit: str | None = None) -> list[Attitude]:
    """The attitudes that the column names give, all of the first kind found: quaternions, imuq's
    other forms, or roll, pitch and yaw. An `angle_unit` puts the last kind first. May be empty."""
    names = [name.lstrip("#% ").lower() for name in header.names]
    own = [
        Attitude(form, tuple(map(names.index, form.names)), form.meaning)
        for form in _OWN_FORMS
        if set(form.names) <= set(names)
    ]
    taken = {column for attitude in own for column in attitude.columns}
    quaternions = [found for found in _quaternions(header) if found.columns[0] not in taken]
    angles = list(_euler_angles(header, angle_unit))
    return angles if angle_unit and angles else quaternions or own or angles


def given_quaternion(header: Header, given: str | Sequence[Column]) -> Attitude:
    """The attitude in the four columns W,X,Y,Z that --quat names; raises if they are invalid."""
    parts = given if isinstance(given, tuple) else str(given).split(",")
    if len(set(parts)) != 4 or len(parts) != 4:
        raise UsageError(f"--quat is {given!r}", "Give four different columns, as W,X,Y,Z.")
    columns = tuple(column_index(header, part, "--quat") for part in parts)
    return Attitude(QUATERNION, columns, "w, x, y, z (--quat)")


def tum_quaternion(header: Header, head: Rows) -> Attitude | None:
    """The attitude of a TUM trajectory (rows of `t x y z qx qy qz qw`); None for other tables."""
    unnamed = ("",) * len(TUM_NAMES)
    if header.names not in (unnamed, TUM_NAMES) or header.delimiter != " ":
        return None
    lengths = np.linalg.norm([head.numbers(column) for column in TUM_QUATERNION], axis=0)
    if np.mean(np.abs(lengths - 1) < UNIT_TOLERANCE) < MIN_UNIT_ROWS:
        return None
    return Attitude(QUATERNION, TUM_QUATERNION, "w, x, y, z (the shape of a TUM trajectory)")


def no_attitude(header: Header) -> ImuqError:
    """The error for a source whose column names give no attitude."""
    return ImuqError(
        f"{header.source} has no columns whose names give an attitude and its convention "
        f"({header.listing()})",
        "Give a quaternion's columns with --quat W,X,Y,Z, or the unit of columns named roll, pitch "
        "and yaw with --angle-unit; or, for a log, run `imuq integrate`.",
    )


def _quaternions(header: Header) -> Iterator[Attitude]:
    """Yield an Attitude for each four columns named like `q_w, q_x, q_y, q_z` or `q0` to `q3`."""
    names = [split_unit(name)[0] for name in header.names]
    for components in _COMPONENTS:
        numbered = components[0] == "0"  # Then the names leave open which one is the scalar.
        for stem, columns in _siblings(names, components):
            if NOT_READINGS.search(stem) or (numbered and not _NUMBERED_QUATERNION.search(stem)):
                continue
            assumption = f"{header.label(columns[0])} was taken to be the scalar part, w"
            reason = "numbered from 0" if numbered else "by their names"
            yield Attitude(QUATERNION, columns, f"w, x, y, z ({reason})", assumption * numbered)


def _euler_angles(header: Header, given_unit: str | None) -> Iterator[Attitude]:
    """Each set of roll, pitch and yaw columns whose unit is given or is in their names."""
    names, units = zip(*map(split_unit, header.names), strict=True)
    bare = [_OWN_AXIS.sub("", name) for name in names]
    for stem, columns in _siblings(bare, ("roll", "pitch", "yaw")):
        unit, *other_units = {units[column] for column in columns}
        named_unit = unit.name if unit and unit.quantity == "angle" and not other_units else None
        if (chosen := given_unit or named_unit) and not re.search("rate|vel", stem):
            form = euler_form(None, chosen)
            assumption = "roll, pitch and yaw were taken to be intrinsic Z-Y-X angles"
            yield Attitude(form, columns, form.meaning, assumption)


def _siblings(names: Sequence[str], parts: Sequence[str]) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Yield (shared words, column indices) for each set of names that differ only in `parts`."""
    for name in dict.fromkeys(names):
        for match in re.finditer(parts[0], name):
            before, after = name[: match.start()], name[match.end() :]
            if all(before + part + after in names for part in parts):
                columns = tuple(names.index(before + part + after) for part in parts)
                yield f"{before.strip()} {after.strip()}".strip(), columns
