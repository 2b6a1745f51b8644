"""How to read samples."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from imuq.errors import UsageError
from imuq.settings.checks import one_of, positive

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
GYRO_UNITS = {"rad/s": 1.0, "deg/s": math.pi / 180, "mdps": math.pi / 180e3}
ACCEL_UNITS = ("m/s2", "g", "mg", "counts")
TIMINGS = ("auto", "raw")
PROTOCOLS = (
    "lines",
    "labelled",
    "witmotion",
    "witmotion-ble",
    "ximu3",
    "ximu3-binary",
    "vectornav",
    "xsens",
    "mavlink",
)

Column = str | int
"""A column's name, or its number from 1."""


@dataclass(frozen=True)
class ReadSettings:
    """One field for each reading option. None leaves the matter to be worked out."""

    time: Column | None = None
    gyro: str | Sequence[Column] | None = None
    accel: str | Sequence[Column] | None = None
    mag: str | Sequence[Column] | None = None
    topic: str | None = None
    protocol: str | None = None
    time_unit: str | None = None
    rate: float | None = None
    gyro_unit: str | None = None
    gyro_scale: float | None = None
    gyro_range: float | None = None
    accel_unit: str | None = None
    accel_scale: float | None = None
    axes: str | None = None
    accel_axes: str | None = None
    mag_axes: str | None = None
    timing: str = "auto"
    max_gap: float | None = None
    strict: bool = False

    def __post_init__(self) -> None:
        one_of("--protocol", self.protocol, PROTOCOLS)
        one_of("--time-unit", self.time_unit, TIME_UNITS)
        one_of("--gyro-unit", self.gyro_unit, GYRO_UNITS)
        one_of("--accel-unit", self.accel_unit, ACCEL_UNITS)
        one_of("--timing", self.timing, TIMINGS)
        positive("--rate", self.rate)
        positive("--gyro-range", self.gyro_range)
        positive("--max-gap", self.max_gap)
        for option, scale in ("--gyro-scale", self.gyro_scale), ("--accel-scale", self.accel_scale):
            if scale is not None and not 0 < abs(scale) < math.inf:
                raise UsageError(f"{option} is {scale:g}. Give a finite factor other than zero.")
        if self.gyro_range and (self.gyro_scale or self.gyro_unit not in (None, "deg/s")):
            raise UsageError(
                "--gyro-range sets both the scale and the unit. Drop --gyro-scale and --gyro-unit."
            )
        for axes in self.axes, self.accel_axes, self.mag_axes:
            if axes is not None:
                parse_axes(axes)


def parse_axes(text: str) -> list[tuple[int, int]]:
    """The sensor axis (0 to 2) and the sign of body x, y and z, from text such as `x,-z,y`."""
    parts = [re.fullmatch(r"\s*([+-]?)([xyz])\s*", part) for part in text.lower().split(",")]
    axes = [("xyz".index(part[2]), -1 if part[1] == "-" else 1) for part in parts if part]
    if len(parts) != 3 or {axis for axis, _ in axes} != {0, 1, 2}:
        raise UsageError(f"The axis map {text!r} must name x, y and z once each, as in x,-z,y.")
    return axes
