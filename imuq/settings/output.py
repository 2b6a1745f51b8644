"""How to write a track."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from imuq.errors import UsageError
from imuq.settings.checks import one_of, positive
from imuq.settings.moments import Moment, check_span
from imuq.settings.tracking import RATE_FRAMES

if TYPE_CHECKING:
    from imuq.blocks import Block

MAX_PRECISION = 15
MAX_RESAMPLE_HZ = 1e6
KINDS = (
    *("track", "quat", "xyzw", "jpl", "euler", "matrix", "axis-angle", "rotvec", "gibbs", "mrp"),
    *("rates", "tum", "jsonl"),
)
FORMATS = ("tum", "jsonl")
"""The kinds that are not CSV. Each is also the ending of its files."""
WITH_EULER_ANGLES = ("track", "euler", "jsonl")
INTERPOLATIONS = ("slerp", "nlerp")
_ORDERS = ["".join(axes) for axes in itertools.product("XYZ", repeat=3)]
SEQUENCES = tuple(
    case(order)
    for case in (str.upper, str.lower)
    for order in _ORDERS
    if order[0] != order[1] != order[2]
)


@dataclass(frozen=True)
class OutputSettings:
    """One field for each output option. The defaults give the standard track file."""

    to: str = "track"
    sequence: str | None = None
    radians: bool = False
    unwrap: bool = False
    rate_frame: str = "body"
    precision: int = 9
    resample: float | None = None
    at: "Iterable[Block] | None" = None
    """Blocks whose times, in order, are the times to write."""
    interpolation: str = "slerp"
    start: str | float | None = None
    end: str | float | None = None
    zero: str | float | None = None

    def __post_init__(self) -> None:
        one_of("--to", self.to, KINDS)
        one_of("--rate-frame", self.rate_frame, RATE_FRAMES)
        check_sequence(self.sequence)
        check_resampling(self.resample, self.at is not None, self.interpolation)
        check_span(self.start, self.end)
        Moment.parse("--zero", self.zero)
        if not 1 <= self.precision <= MAX_PRECISION:
            raise UsageError(f"--precision is {self.precision}. Give 1 to {MAX_PRECISION}.")
        for option, given, kinds in (
            ("--sequence", self.sequence, WITH_EULER_ANGLES),
            ("--unwrap", self.unwrap, WITH_EULER_ANGLES),
            ("--radians", self.radians, (*WITH_EULER_ANGLES, "axis-angle", "rotvec", "rates")),
        ):
            if given and self.to not in kinds:
                raise UsageError(
                    f"{option} has no effect on --to {self.to}. Drop it, or give --to euler."
                )

    @property
    def suffix(self) -> str:
        """What follows the input's stem in the name of an output that the user did not name."""
        return f".{self.to}" if self.to in FORMATS else f".{self.to}.csv"


def kind_for(target: str | Path | None) -> str:
    """The kind to write when none is chosen: the standard track, unless the name says otherwise."""
    ending = Path(target or "").suffix.lower()[1:]
    return ending if ending in FORMATS else "track"


def check_sequence(sequence: str | None) -> None:
    """Require one of the 24 Euler sequences, or None."""
    if sequence is not None and sequence not in SEQUENCES:
        raise UsageError(
            f"--sequence is {sequence!r}. Give three axes, none twice in a row: in capitals for "
            "intrinsic angles (ZYX, ZXZ), or in lower case for extrinsic ones (xyz)."
        )


def check_resampling(rate: float | None, has_times: bool, interpolation: str) -> None:
    """Require at most one way to choose new times, and a known interpolation."""
    one_of("--interpolation", interpolation, INTERPOLATIONS)
    positive("--resample", rate)
    if rate is not None and rate > MAX_RESAMPLE_HZ:
        raise UsageError(f"--resample is {rate:g}. Give at most {MAX_RESAMPLE_HZ:,.0f} Hz.")
    if rate is not None and has_times:
        raise UsageError("--resample and --at both choose the times to write. Give one.")
