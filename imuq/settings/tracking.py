"""How to turn samples into attitude."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from imuq.errors import UsageError
from imuq.settings.checks import numbers, one_of
from imuq.settings.moments import Moment

METHODS = ("euler", "exp", "coning", "rk4", "magnus")
RATE_FRAMES = ("body", "world")
FUSIONS = ("6d", "9d")
WORLDS = ("enu", "ned", "nwu")

UNIT_LENGTH_TOLERANCE = 0.02
"""Lets a start pose be typed to two digits, as in 0.7,0,0,0.7."""


@dataclass(frozen=True)
class Span:
    """A part of a log. An end that is None is the log's own."""

    start: Moment | None
    end: Moment | None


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
        if self.initial is not None and not self.starts_level:
            parse_initial(self.initial)
        if self.bias is not None:
            _parse_bias(self.bias)
        self._check_combinations()

    def _check_combinations(self) -> None:
        for option, given in ("--smooth", self.smooth), ("--uncertainty", self.uncertainty):
            if given and not self.fuse:
                raise UsageError(f"{option} is part of fusion. Add --fuse 6d or --fuse 9d.")
        for option, value in ("--fuse", self.fuse), ("--calibration", self.calibration):
            if value and self.rate_frame == "world":
                raise UsageError(
                    f"{option} needs the rates that a gyro measures, which are in the body frame. "
                    f"Drop {option} or --rate-frame world."
                )

    @property
    def starts_level(self) -> bool:
        """Whether the start pose is to come from gravity."""
        return isinstance(self.initial, str) and self.initial == "level"

    @property
    def bias_choice(self) -> str | Span | tuple[float, ...] | None:
        """The word auto, a span, three rates, or None."""
        return None if self.bias is None else _parse_bias(self.bias)

    def require_live(self) -> None:
        """Refuse the choices that need the whole log."""
        if self.smooth:
            raise UsageError(
                "--smooth needs later samples, so it cannot run live. "
                "Record with --record, then give the recording to `imuq integrate --smooth`."
            )
        if isinstance(self.bias_choice, Span):
            raise UsageError(
                "--bias START:END needs the whole log, so it cannot run live. "
                "Give --bias auto and hold the sensor still at the start."
            )


def parse_initial(value: str | Sequence[float]) -> tuple[float, ...]:
    """The unit quaternion that --initial gives."""
    try:
        q = numbers("--initial", value, "W,X,Y,Z")
    except UsageError:
        raise UsageError(
            f"--initial is {value!r}. Give a quaternion W,X,Y,Z or the word level; "
            "for angles, use --initial-euler ROLL,PITCH,YAW."
        ) from None
    size = math.hypot(*q)
    if abs(size - 1) > UNIT_LENGTH_TOLERANCE:
        raise UsageError(
            f"--initial has length {size:.3g}, but an attitude's quaternion has length 1. "
            "Check the four numbers, or give angles with --initial-euler ROLL,PITCH,YAW."
        )
    return tuple(part / size for part in q)


def _parse_bias(value: str | Sequence[float]) -> str | Span | tuple[float, ...]:
    if isinstance(value, str) and value == "auto":
        return value
    try:
        if not isinstance(value, str) or ":" not in value:
            return numbers("--bias", value, "X,Y,Z")
        start, end = value.split(":")
        span = Span(Moment.parse("--bias", start or None), Moment.parse("--bias", end or None))
    except ValueError:
        raise UsageError(
            f"--bias is {value!r}. Give auto, three rates such as 0.01,-0.02,0, "
            "or the seconds of a rest such as 0:5."
        ) from None
    low, high = span.start, span.end
    if low and high and low.after_first_row == high.after_first_row and low.seconds >= high.seconds:
        raise UsageError(f"--bias is {value!r}. Give START:END in seconds, with START before END.")
    return span
