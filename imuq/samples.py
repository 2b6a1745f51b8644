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
MARKS_COLUMN = "imuq marks"  # A recording's last column. It shows that the clock needs no repair.

_MAP = r"(-?[xyz] -?[xyz] -?[xyz])"
_MOUNT = r"(level|(?:-?\d{1,9}\.\d+ ){2}-?\d{1,9}\.\d+)"
_SOURCE_COLUMN = re.compile(
    rf"imuq source \(gyro in (\S+); axes {_MAP} / {_MAP} / {_MAP}(?:; mount {_MOUNT})?\)"
)


def mount_text(degrees: Iterable[float]) -> str:
    """Roll, pitch and yaw in degrees as the text that `--mount` takes, with nine decimals."""
    return ",".join(f"{math.remainder(angle, 360):z.9f}" for angle in degrees)


@dataclass(frozen=True)
class Source:
    """The unit, axis maps and mounting with which samples were read.

    `--bias X,Y,Z` and a calibration refer to the sensor as it was read, so they need these.
    """

    gyro_unit: Unit = RAD_S
    axes: tuple[str, ...] = ("x,y,z",) * len(SENSORS)  # The map applied to each of SENSORS.
    mount: str | None = None  # As `--mount` takes it. A recording holds samples from before it.

    def remapped(self, settings: ReadSettings) -> Self:
        """The source of the same samples, once they have been through the settings' maps too."""
        axes, mount = tuple(map(compose_axes, self.axes, settings.axis_maps)), settings.mount
        if mount is not None and not is_level(mount):
            mount = mount_text(numbers("--mount", mount, "ROLL,PITCH,YAW"))
        return replace(self, axes=axes, mount=self.mount if mount is None else str(mount))

    @property
    def column(self) -> str:
        """The name of the column in which a recording stores this source."""
        mount = f"; mount {self.mount}" if self.mount else ""
        axes = (" / ".join(self.axes) + mount).replace(",", " ")
        return f"imuq source (gyro in {self.gyro_unit.name}; axes {axes})"

    @classmethod
    def in_columns(cls, names: Iterable[str]) -> Self | None:
        """The source that a recording's header gives, if any."""
        for found in filter(None, map(_SOURCE_COLUMN.fullmatch, names)):
            unit, axes = split_unit(found[1])[1], found.groups()[1:4]
            if unit and unit.quantity == "gyro" and all(set("xyz") <= set(each) for each in axes):
                mount = found[5] and found[5].replace(" ", ",")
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
    """None unless imuq read them."""

    @cached_property
    def peaks(self) -> list[float]:
        """The largest absolute rate about each axis, in rad/s; NaN if one is missing."""
        if len(self.gyro) == 1:
            return [abs(rate) for rate in self.gyro[0].tolist()]
        return np.maximum(self.gyro.max(axis=0), -self.gyro.min(axis=0)).tolist()

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        time = f"t = {self.origin + self.t[row]:.3f} s"
        return time if self.lines is None else f"line {self.lines[row]} ({time})"


def axes_matrix(axes: str | None) -> Floats:
    """The matrix that takes the sensor's axes to the body's."""
    return np.array([sign * np.eye(3)[axis] for axis, sign in parse_axes(axes or "x,y,z")])
