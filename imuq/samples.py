"""Samples: a block of times and sensor readings, and what is known of their source."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from imuq.options import ReadSettings, compose_axes, is_level, numbers, parse_axes
from imuq.stream import Block, Floats, Integers
from imuq.units import RAD_S, Unit, split_unit

SENSORS = ("gyro", "accel", "mag")
MARKS_COLUMN = "imuq marks"  # A recording's last column. A log with it needs no clock repair.

_MAP = r"(-?[xyz] -?[xyz] -?[xyz])"  # An axis map with spaces for commas, such as `x -z y`.
_MOUNT = r"(level|(?:-?\d{1,9}\.\d+ ){2}-?\d{1,9}\.\d+)"  # `level`, or three angles.
_SOURCE_COLUMN = re.compile(
    rf"imuq source \(gyro in (\S+); axes {_MAP} / {_MAP} / {_MAP}(?:; mount {_MOUNT})?\)"
)


def mount_text(degrees: Iterable[float]) -> str:
    """Roll, pitch and yaw in degrees as the text that `--mount` takes, with nine decimals."""
    return ",".join(f"{math.remainder(angle, 360):z.9f}" for angle in degrees)


@dataclass(frozen=True)
class Source:
    """The unit, axis maps and mounting with which samples were read. `--bias X,Y,Z` and a
    calibration need these, because they refer to the sensor as it was read. A recording (a log that
    imuq wrote) stores them in the name of a column."""

    gyro_unit: Unit = RAD_S
    axes: tuple[str, ...] = ("x,y,z",) * len(SENSORS)  # The map applied to each of SENSORS.
    mount: str | None = None  # As `--mount` takes it. Not yet applied in a recording.

    def remapped(self, settings: ReadSettings) -> Self:
        """A copy with the settings' axis maps applied after its own, and their mount, if any."""
        axes, mount = tuple(map(compose_axes, self.axes, settings.axis_maps)), settings.mount
        if mount is not None and not is_level(mount):
            mount = mount_text(numbers("--mount", mount, "ROLL,PITCH,YAW"))
        return replace(self, axes=axes, mount=self.mount if mount is None else str(mount))

    @property
    def column(self) -> str:
        """This source as the name of a column of a recording, such as `imuq source (gyro in deg/s;
        axes x -z y / x -z y / x y z; mount level)`."""
        mount = f"; mount {self.mount}" if self.mount else ""
        axes = (" / ".join(self.axes) + mount).replace(",", " ")
        return f"imuq source (gyro in {self.gyro_unit.name}; axes {axes})"

    @classmethod
    def in_columns(cls, names: Iterable[str]) -> Self | None:
        """Parse the first valid name of the form that `column` gives; None if there is none."""
        for match in filter(None, map(_SOURCE_COLUMN.fullmatch, names)):
            unit, axes = split_unit(match[1])[1], match.groups()[1:4]
            if unit and unit.quantity == "gyro" and all(set("xyz") <= set(each) for each in axes):
                mount = match[5] and match[5].replace(" ", ",")
                return cls(unit, tuple(each.replace(" ", ",") for each in axes), mount)
        return None


@dataclass(frozen=True, eq=False, kw_only=True)
class Samples(Block):
    """Sensor readings, one row per gyro sample."""

    gyro: Floats
    """(n, 3) angular rate, rad/s."""
    accel: Floats | None = None
    """(n, 3) specific force, m/s², pointing up at rest. NaN in rows that have no reading."""
    mag: Floats | None = None
    """(n, 3) magnetic field in any one unit. NaN in rows that have no reading."""
    lines: Integers | None = None
    """Each row's line in a text log, from 1."""
    source: Source | None = None
    """The unit, axis maps and mounting that imuq read them with; None if it did not read them."""

    @cached_property
    def peaks(self) -> list[float]:
        """The largest |rate| on x, y and z, in rad/s; NaN for an axis with a NaN."""
        if len(self.gyro) == 1:  # Faster than numpy for a single row.
            return [abs(rate) for rate in self.gyro[0].tolist()]
        return np.maximum(self.gyro.max(axis=0), -self.gyro.min(axis=0)).tolist()

    def place(self, row: int) -> str:
        """Text that locates the row with this index in a message: `line 12 (t = 0.110 s)`."""
        time = f"t = {self.origin + self.t[row]:.3f} s"
        return time if self.lines is None else f"line {self.lines[row]} ({time})"


def axes_matrix(axes: str | None) -> Floats:
    """The 3 × 3 M with v_body = M v_sensor, for an axis map such as `x,-z,y`. None is `x,y,z`."""
    return np.array([sign * np.eye(3)[axis] for axis, sign in parse_axes(axes or "x,y,z")])
