"""What to simulate, in the units of the command line."""

import math
from dataclasses import dataclass

from imuq.errors import UsageError
from imuq.settings.checks import numbers, positive
from imuq.settings.output import MAX_PRECISION

MOTIONS = ("handheld", "spin", "coning", "still", "poses")
SAMPLINGS = ("instant", "mean")
MAX_VALUE = 1_000_000
MAX_RATE = 100_000
"""Hz. Stamps have at least six decimals."""


@dataclass(frozen=True)
class SimulationSettings:
    """One field for each option of `imuq simulate`."""

    motion: str
    duration: float = 60.0
    rate: float = 100.0
    sampling: str = "instant"
    precision: int = 12
    spin: str | None = None
    cone: str | None = None
    noise: float = 0.0
    bias: str = "0,0,0"
    bias_walk: float = 0.0
    scale_error: str = "0,0,0"
    misalignment: str = "0,0,0"
    clip: float | None = None
    jitter: float = 0.0
    accel_noise: float = 0.0
    mag_noise: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        positive("--duration", self.duration)
        positive("--rate", self.rate)
        positive("--clip", self.clip)
        if self.rate > MAX_RATE:
            raise UsageError(f"--rate is {self.rate:g}. Give at most {MAX_RATE} Hz.")
        if not 1 <= self.precision <= MAX_PRECISION:
            raise UsageError(f"--precision is {self.precision}. Give 1 to {MAX_PRECISION}.")
        if not 0 <= self.jitter < 50:
            raise UsageError(f"--jitter is {self.jitter:g}. Give a percentage from 0 to under 50.")
        for name in "noise", "bias_walk", "accel_noise", "mag_noise", "seed":
            if not 0 <= (value := getattr(self, name)) < math.inf:
                raise UsageError(f"--{name.replace('_', '-')} is {value:g}. Give zero or more.")
        for option, value, motion in ("--spin", self.spin, "spin"), ("--cone", self.cone, "coning"):
            if value is not None and self.motion != motion:
                raise UsageError(f"{option} belongs to the motion {motion}. Drop it, or use that.")


def vector(option: str, text: str, unit: float) -> tuple[float, float, float]:
    """X,Y,Z times the unit."""
    x, y, z = numbers(option, text, "X,Y,Z")
    if max(abs(x), abs(y), abs(z)) > MAX_VALUE:
        raise UsageError(f"{option} is {text}. Give numbers within ±{MAX_VALUE:,}.")
    return x * unit, y * unit, z * unit
