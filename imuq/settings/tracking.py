"""How to turn samples into attitude."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from imuq.errors import UsageError
from imuq.settings.checks import numbers, one_of

METHODS = ("euler", "exp", "coning", "rk4", "magnus")
RATE_FRAMES = ("body", "world")
FUSIONS = ("6d", "9d")
WORLDS = ("enu", "ned", "nwu")


@dataclass(frozen=True)
class TrackSettings:
    """One field for each integration option. The defaults give the textbook update."""

    method: str = "euler"
    rate_frame: str = "body"
    initial: str | Sequence[float] | None = None
    initial_euler: str | Sequence[float] | None = None
    bias: str | Sequence[float] | None = None
    calibration: str | Path | None = None
    fuse: str | None = None
    smooth: bool = False
    world: str = "enu"
    uncertainty: bool = False

    def __post_init__(self) -> None:
        one_of("--method", self.method, METHODS)
        one_of("--rate-frame", self.rate_frame, RATE_FRAMES)
        one_of("--fuse", self.fuse, FUSIONS)
        one_of("--world", self.world, WORLDS)
        if self.initial is not None and self.initial_euler is not None:
            raise UsageError("--initial and --initial-euler both set the start pose. Give one.")
        if self.initial_euler is not None:
            numbers("--initial-euler", self.initial_euler, "ROLL,PITCH,YAW")
