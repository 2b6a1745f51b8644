"""Samples: a block of times and sensor readings."""

from dataclasses import dataclass

from imuq.blocks import Block, Floats, Integers

GRAVITY = 9.80665
"""Standard gravity, m/s²."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Samples(Block):
    """Sensor readings, one row per gyro sample. Times and rates are always finite."""

    gyro: Floats
    """(n, 3) angular rate, rad/s."""
    accel: Floats | None = None
    """(n, 3) specific force, m/s², pointing up at rest. NaN in rows that have no reading."""
    mag: Floats | None = None
    """(n, 3) magnetic field in any one unit. NaN in rows that have no reading."""
    lines: Integers | None = None
    """Each row's line in a text log, from 1."""

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        time = f"t = {self.origin + self.t[row]:.3f} s"
        return time if self.lines is None else f"line {self.lines[row]} ({time})"
