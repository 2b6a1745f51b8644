"""Every option, once: its keyword and flag, default, check and help.

An option is a field of a frozen dataclass. The commands make their flags and `--help` from the
fields, and the API takes them as keywords. Nothing here imports numpy.
"""

import itertools
import math
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any, Self

from imuq.errors import UsageError
from imuq.units import ACCEL_UNITS, GYRO_UNITS, time_unit

PROTOCOLS = (
    *("lines", "labelled", "witmotion", "witmotion-ble", "ximu3", "ximu3-binary"),
    *("vectornav", "xsens", "mavlink"),
)
KINDS = (  # The kinds of output, which --to chooses from.
    *("track", "quat", "xyzw", "jpl", "euler", "matrix", "axis-angle", "rotvec", "gibbs", "mrp"),
    *("rates", "tum", "jsonl", "opensim"),
)
FORMATS = {"tum": "tum", "jsonl": "jsonl", "opensim": "sto"}  # File endings of the non-CSV KINDS.
WITH_EULER_ANGLES = ("track", "euler", "jsonl")
INTERPOLATIONS = ("slerp", "nlerp")
_INTRINSIC = [a + b + c for a, b, c in itertools.product("XYZ", repeat=3) if a != b != c]
SEQUENCES = (*_INTRINSIC, *map(str.lower, _INTRINSIC))
ALIGNMENTS = {
    "start": "the attitudes agree at the start",
    "heading": "the headings agree at the start",
    "mean-heading": "the headings agree on average",
    "fit": "the world and the mounting are fitted",
    "none": "none",
}
METHODS = ("euler", "exp", "coning", "rk4", "magnus", "adams")
RATE_FRAMES = ("body", "world")
WORLDS = ("enu", "ned", "nwu")
Y_UP_WORLDS = ("eus", "nue")
PANELS = ("rates", "euler", "quat", "sigma", "acceleration", "sphere")
OVERLAY_PANELS = ("euler", "sphere")
MOTIONS = ("handheld", "spin", "coning", "still", "poses")

LATEST_SECONDS = 1e11  # A time beyond the year 5000 is a mistake.
MAX_SIMULATED_ROWS = 100_000_000
MAX_SIMULATED_VALUE = 1_000_000
UNIT_LENGTH_TOLERANCE = 0.02  # Lets a start pose be typed to two digits, as in 0.7,0,0,0.7.

Column = str | int  # A column's name, or its number from 1.
Numbers = str | Sequence[float]  # Comma-separated text, or the numbers themselves.
Check = Callable[[str, Any], object]  # Takes a flag and its value; raises if the value is invalid.


@dataclass(frozen=True)
class Option:
    """The help text of a Settings field, and the rule that its value must follow."""

    help: str
    metavar: str | None = None  # The placeholder for the value in --help, such as HZ.
    check: Check | None = None
    choices: Collection[str] = ()
    kind: type = str  # What the command line's text, or a keyword's number, is converted to.
    section: str = "Options"  # Its heading in --help.

    def accept(self, flag: str, value: Any) -> Any:
        """Convert a value to text, one number or a tuple, and return it; raise if invalid."""
        value = _unpacked(value)
        if self.kind in (float, int):
            value = _one_number(flag, value, whole=self.kind is int)
        if self.choices:
            one_of(flag, value, self.choices)
        if self.check:
            self.check(flag, value)
        return value


def option(default: Any, *args: Any, **kwargs: Any) -> Any:
    """A dataclass field with this default, and Option(*args, **kwargs) in its metadata."""
    return field(default=default, metadata={"option": Option(*args, **kwargs)})


def flag_of(keyword: str) -> str:
    """`--gyro-unit` for `gyro_unit`."""
    return "--" + keyword.replace("_", "-")


@dataclass(frozen=True)
class Settings:
    """A group of options, validated on construction. None means that imuq decides."""

    def __post_init__(self) -> None:
        """Convert and check each option that is not None, then check their combination."""
        for each in fields(self):
            spec, value = each.metadata.get("option"), getattr(self, each.name)
            if spec and value is not None:
                object.__setattr__(self, each.name, spec.accept(flag_of(each.name), value))
        self._check_together()

    def _check_together(self) -> None:
        """Raise UsageError if options contradict each other. Subclasses override this."""

    @classmethod
    def pop_from(cls, keywords: dict[str, Any]) -> Self:
        """Remove this class's fields from `keywords`, and return the settings made of them."""
        return cls(**{f.name: keywords.pop(f.name) for f in fields(cls) if f.name in keywords})


def _invalid(flag: str, value: object, remedy: str) -> UsageError:
    """Build, but do not raise, the error "--flag is 'value'", followed by the remedy."""
    return UsageError(f"{flag} is {value!r}", remedy)


def _unpacked(value: Any) -> Any:
    """Convert a list, array or Series to nested tuples, dropping each dimension of length 1: [[1,
    0, 0, 0]] gives (1, 0, 0, 0), and [5] gives 5. Any other value is returned unchanged."""
    if hasattr(value, "__array__") and hasattr(value, "__len__"):
        value = value.__array__().tolist()
    if not isinstance(value, Sequence) or isinstance(value, str | bytes):
        return value
    items = tuple(map(_unpacked, value))
    return items[0] if len(items) == 1 else items


def _one_number(flag: str, value: Any, whole: bool) -> float:
    """The value as a Python float, or as an int if `whole`. Raises UsageError if it is not one."""
    with suppress(TypeError, ValueError, OverflowError):
        if not whole:
            return float(value)
        if int(value) == value:
            return int(value)
    raise _invalid(flag, value, f"Give one {'whole ' * whole}number.")


def one_of(flag: str, value: str | None, choices: Collection[str]) -> None:
    """Raise UsageError, naming the option's `flag`, unless the value is a choice or None."""
    if value is not None and value not in choices:
        raise _invalid(flag, value, f"Give one of: {', '.join(choices)}.")


def within(low: float, high: float) -> Check:
    """Make a Check that raises UsageError unless low ≤ value ≤ high."""

    def check(flag: str, value: float) -> None:
        if not low <= value <= high:
            raise UsageError(f"{flag} is {value}", f"Give a number from {low:g} to {high:g}.")

    return check


def _check_factor(flag: str, value: float) -> None:
    """Raise UsageError unless a scale factor, of either sign, is finite and not near zero."""
    if not 1e-30 <= abs(value) <= 1e30:
        raise UsageError(f"{flag} is {value:g}", "Give a finite factor other than zero.")


def numbers(flag: str, value: Numbers, names: str) -> tuple[float, ...]:
    """Parse one finite number for each of `names`, such as "X,Y,Z", or raise UsageError."""
    try:
        parsed = tuple(map(float, value.split(",") if isinstance(value, str) else value))
    except (TypeError, ValueError):
        parsed = ()
    if len(parsed) != len(names.split(",")) or not all(map(math.isfinite, parsed)):
        raise _invalid(flag, value, f"Give numbers in the form {names}.")
    return parsed


def _bounded(names: str) -> Check:
    """Make a Check for one number per name, as in "X,Y,Z", each within ±MAX_SIMULATED_VALUE."""

    def check(flag: str, value: Numbers) -> None:
        if max(map(abs, numbers(flag, value, names))) > MAX_SIMULATED_VALUE:
            remedy = f"Give numbers within ±{MAX_SIMULATED_VALUE:,}."
            raise UsageError(f"{flag} is {value}", remedy)

    return check


@dataclass(frozen=True)
class Moment:
    """A time that an option gives: on the track's clock, or after its first row (`+T`)."""

    seconds: Decimal  # A Decimal, so that Unix time keeps its nanoseconds.
    after_first_row: bool

    @classmethod
    def parse(cls, flag: str, value: str | float | None) -> "Moment | None":
        """Parse an option's seconds, `12.5` or `+12.5`. None gives None; a bad value raises."""
        if value is None:
            return None
        text = str(value).strip()
        with suppress(ValueError, ArithmeticError):
            if abs(float(text)) < LATEST_SECONDS:
                return cls(Decimal(text), text.startswith("+"))
        forms = "on the track's clock, such as 12.5, or seconds after its first row, such as +12.5"
        raise _invalid(flag, text, f"Give seconds {forms}.")

    def locate(self, origin: int, first: float) -> float:
        """This time in s after a track's `origin`. `first` is its first row's, likewise."""
        return first + float(self.seconds) if self.after_first_row else float(self.seconds - origin)


@dataclass(frozen=True)
class TimeRange:
    """A range of time in a log. A start or end of None means the first or last row."""

    start: Moment | None
    end: Moment | None


def _check_order(start: str | float | None, end: str | float | None) -> None:
    """Raise if --start is after --end. A time `+T` is not compared with a clock time `T`."""
    low, high = Moment.parse("--start", start), Moment.parse("--end", end)
    if low and high and low.after_first_row == high.after_first_row and low.seconds > high.seconds:
        raise UsageError(f"--start {start} is after --end {end}", "Swap them.")


def _check_mount(flag: str, value: Numbers) -> None:
    """Raise UsageError unless --mount is the word `level`, or roll, pitch and yaw."""
    if not is_level(value):
        _bounded("ROLL,PITCH,YAW")(flag, value)


def is_level(value: object) -> bool:
    """Whether an option has the word `level` in place of numbers."""
    return isinstance(value, str) and value == "level"


def _check_time_unit(flag: str, value: str) -> None:
    if not time_unit(value):
        raise _invalid(flag, value, "Give s, ms, us, ns, or a multiple such as 10us.")


def _check_offset(flag: str, value: str | float) -> None:
    """Raise UsageError unless --offset is `auto` or seconds, which Moment.parse validates."""
    try:
        Moment.parse(flag, None if value == "auto" else value)
    except UsageError:
        raise _invalid(flag, value, "Give seconds, or auto.") from None


def check_sequence(flag: str, sequence: str | None) -> None:
    """Raise UsageError unless this is one of the 24 Euler sequences, such as ZYX, or None."""
    if sequence is not None and sequence not in SEQUENCES:
        cases = "in capitals for intrinsic angles (ZYX, ZXZ), or in lower case for extrinsic ones"
        raise _invalid(flag, sequence, f"Give three axes, none twice in a row: {cases} (xyz).")


def parse_axes(text: str) -> list[tuple[int, int]]:
    """Parse an axis map into a (sensor axis index, sign) for each of the body's x, y and z:
    `x,-z,y` gives [(0, 1), (2, -1), (1, 1)]. Raises unless each axis occurs once."""
    parts = [re.fullmatch(r"\s*([+-]?)([xyz])\s*", part) for part in text.lower().split(",")]
    axes = [("xyz".index(part[2]), -1 if part[1] == "-" else 1) for part in parts if part]
    if len(parts) != 3 or {axis for axis, _ in axes} != {0, 1, 2}:
        raise UsageError(f"The axis map {text!r} must name x, y and z once each, as in x,-z,y.")
    return axes


def compose_axes(first: str | None, second: str | None) -> str:
    """The axis map, such as `x,-z,y`, that equals `first` and then `second`. None is `x,y,z`."""
    first_map = parse_axes(first or "x,y,z")
    return ",".join(
        ("-" if sign * first_map[axis][1] < 0 else "") + "xyz"[first_map[axis][0]]
        for axis, sign in parse_axes(second or "x,y,z")
    )


def parse_initial(value: Numbers) -> tuple[float, ...]:
    """Parse --initial as W,X,Y,Z and normalize it. Raises if its length is not nearly 1."""
    try:
        q = numbers("--initial", value, "W,X,Y,Z")
    except UsageError:
        angles = "for angles, use --initial-euler ROLL,PITCH,YAW"
        remedy = f"Give a quaternion W,X,Y,Z or the word level; {angles}."
        raise _invalid("--initial", value, remedy) from None
    size = math.hypot(*q)
    if abs(size - 1) > UNIT_LENGTH_TOLERANCE:
        problem = f"--initial has length {size:.3g}, but an attitude's quaternion has length 1"
        remedy = "Check the four numbers, or give angles with --initial-euler ROLL,PITCH,YAW."
        raise UsageError(problem, remedy)
    return tuple(part / size for part in q)


def _parse_bias(value: Numbers) -> str | TimeRange | tuple[float, ...]:
    """Parse --bias: `auto` stays, START:END gives a TimeRange, and X,Y,Z three gyro rates."""
    if isinstance(value, str) and value == "auto":
        return value
    try:
        if not isinstance(value, str) or ":" not in value:
            return numbers("--bias", value, "X,Y,Z")
        start, end = value.split(":")
        low, high = Moment.parse("--bias", start or None), Moment.parse("--bias", end or None)
    except ValueError:
        forms = "auto, three rates such as 0.01,-0.02,0, or the seconds of a rest such as 0:5"
        raise _invalid("--bias", value, f"Give {forms}.") from None
    if low and high and low.after_first_row == high.after_first_row and low.seconds >= high.seconds:
        raise _invalid("--bias", value, "Give START:END in seconds, with START before END.")
    return TimeRange(low, high)


def kind_for(target: str | Path | None) -> str:
    """The output kind (one of KINDS) for a file name: by its ending in FORMATS, else `track`."""
    ending = Path(target or "").suffix.lower()[1:]
    return next((kind for kind in FORMATS if FORMATS[kind] == ending), "track")


# The headings in --help, and the kinds of option that several groups share.
_TIMES = "Times (T is on the track's clock, +T is seconds after its first row)"
_REFERENCE_TIMES = "Times (T is on REFERENCE's clock, +T is seconds after the first shared time)"
_UNITS = "Units and axes (worked out when not given)"
_COLUMNS = "Columns, by name or by number from 1 (found when not given)"
_CHECKS = "Clock and checks"
_DRIFT = "Against drift"
_START = "Start pose and integration"
_FORM = "Form of the output"
_ENDING = "Ending (or press q or Ctrl-C)"
_MOTION = "Motion and sampling"
_ERRORS = "Sensor errors (none by default)"
_POSITIVE = within(1e-9, 1e12)

_flag = partial(option, False, kind=bool)
_number = partial(option, kind=float)
_unit = partial(option, None, section=_UNITS)
_scale = partial(_number, None, metavar="F", check=_check_factor, section=_UNITS)
_axes = partial(_unit, metavar="MAP", check=lambda _, value: parse_axes(value))
_columns = partial(option, None, metavar="X,Y,Z", section=_COLUMNS)
_source = partial(_columns, metavar="SOURCE")
_drift = partial(option, None, section=_DRIFT)
_pose = partial(option, None, section=_START)
_time = partial(option, None, metavar="T", check=Moment.parse, section=_TIMES)
_start = partial(_time, "Leave out what is earlier.")
_end = partial(_time, "Leave out what is later.")
_SEQUENCE_HELP = "Euler angles other than roll, pitch, yaw: ZXZ is intrinsic, zxz extrinsic."
_sequence = partial(option, None, _SEQUENCE_HELP, "AXES", check_sequence)
_unwrap = partial(_flag, "Let Euler angles run on past ±180°.")
_precision = partial(option, help="Decimals, up to 15.", metavar="N", check=within(1, 15), kind=int)
_rate_frame = partial(option, "body", "Frame of the rates.", choices=RATE_FRAMES)
_form = partial(option, section=_FORM)


@dataclass(frozen=True)
class ReadSettings(Settings):
    """How to read samples."""

    rate: float | None = _unit(
        "Rows a second; overrides any timestamps.", "HZ", within(1e-6, 1e9), kind=float
    )
    time_unit: str | None = _unit(
        "Of the timestamps: s, ms, us, ns, or a multiple such as 10us.", "UNIT", _check_time_unit
    )
    gyro_unit: str | None = _unit(
        "Of the gyro. rad and deg mean the angle of each step.", choices=GYRO_UNITS
    )
    gyro_scale: float | None = _scale("Multiply gyro values by F first.")
    gyro_range: float | None = _unit(
        "The gyro is 16-bit counts of ±DPS.", "DPS", _POSITIVE, kind=float
    )
    accel_unit: str | None = _unit("Of the accelerometer.", choices=ACCEL_UNITS)
    accel_scale: float | None = _scale(
        "Multiply accelerometer values by F first: -1 if they point down at rest."
    )
    axes: str | None = _axes("Body x, y, z as the sensor's axes, such as x,-z,y.")
    accel_axes: str | None = _axes("The accelerometer's map, if it is not --axes.")
    mag_axes: str | None = _axes("The magnetometer's, if not the accelerometer's.")
    mount: Numbers | None = _unit(
        "The sensor's attitude on the body in degrees, after --axes; or level, if the body "
        "starts level and at rest.",
        "ROLL,PITCH,YAW|level",
        _check_mount,
    )
    time: Column | None = _columns("Timestamps.", metavar="COL")
    gyro: str | Sequence[Column] | None = _columns("Gyro.")
    accel: str | Sequence[Column] | None = _columns("Accelerometer.")
    mag: str | Sequence[Column] | None = _columns("Magnetometer.")
    accel_from: str | None = _source(
        "The accelerometer's own file, or a member or topic of the log."
    )
    mag_from: str | None = _source("The magnetometer's, likewise.")
    topic: str | None = _columns(
        "Which of several: a bag's topic, a zip's file, a table's device.", metavar="NAME"
    )
    protocol: str | None = _columns(
        f"A port's or capture's format: {', '.join(PROTOCOLS)}.", metavar="NAME", choices=PROTOCOLS
    )
    timing: str = option(
        "auto",
        "auto repairs the clock; raw takes every timestamp as written.",
        choices=("auto", "raw"),
        section=_CHECKS,
    )
    max_gap: float | None = _number(
        None,
        "Assume no motion across a longer step. Default: 1 s, or 10 sample intervals if longer.",
        "S",
        within(1e-9, math.inf),
        section=_CHECKS,
    )
    strict: bool = _flag("Make a warning exit with status 1.", section=_CHECKS)

    def _check_together(self) -> None:
        if self.gyro_range and (self.gyro_scale or self.gyro_unit not in (None, "deg/s")):
            problem = "--gyro-range sets both the scale and the unit"
            raise UsageError(problem, "Drop --gyro-scale and --gyro-unit.")

    @property
    def axis_maps(self) -> tuple[str | None, ...]:
        """The axis maps of gyro, accel and mag, each defaulting to the one before, or None."""
        accel = self.accel_axes or self.axes
        return self.axes, accel, self.mag_axes or accel


# The reading options that mean something for a file of attitudes.
FOR_TRACKS = (
    *("quat", "angle_unit", "invert", "axes"),
    *("time", "time_unit", "rate", "topic", "max_gap", "strict"),
)


@dataclass(frozen=True)
class TrackReadSettings(ReadSettings):
    """How to read a file of attitudes, or one that may be either that or a log."""

    quat: str | Sequence[Column] | None = _columns(
        "A quaternion that the file holds, by name or by number from 1.", metavar="W,X,Y,Z"
    )
    angle_unit: str | None = _unit(
        "Of roll, pitch and yaw columns that name none.", choices=("deg", "rad")
    )
    invert: bool = _flag("The file's attitudes run from world to body.", section=_UNITS)


@dataclass(frozen=True)
class TrackSettings(Settings):
    """How to turn samples into attitude. The defaults give the textbook update."""

    bias: Numbers | None = _drift(
        "Remove the gyro's bias: measured at rest (auto), given in the log's gyro unit, "
        "or the mean over a range of seconds (+0:+5 is the first five).",
        "auto|X,Y,Z|START:END",
        lambda _, value: _parse_bias(value),
    )
    calibration: str | Path | None = _drift("Apply a file from `imuq calibrate`.", "FILE")
    fuse: str | None = _drift(
        "Correct tilt by gravity (6d), and heading too by magnetometer (9d).", choices=("6d", "9d")
    )
    smooth: bool = _flag("With --fuse, also use later samples (files only).", section=_DRIFT)
    uncertainty: bool = _flag("With --fuse, add 1-sigma tilt and heading.", section=_DRIFT)
    declination: float | None = _drift(
        "With --fuse 9d, give headings from true north. East is positive.",
        "DEG",
        within(-180, 180),
        kind=float,
    )
    acceleration: str | None = _form(
        None, "Add the acceleration without gravity, in this frame.", choices=RATE_FRAMES
    )
    initial: Numbers | None = _pose(
        "Start pose as a quaternion, or level to take the tilt from gravity.", "W,X,Y,Z|level"
    )
    initial_euler: Numbers | None = _pose(
        "Start pose in degrees.", "ROLL,PITCH,YAW", _bounded("ROLL,PITCH,YAW")
    )
    world: str = option(
        "enu", "World frame of --fuse and --initial level.", choices=WORLDS, section=_START
    )
    method: str = option(
        "euler",
        "Step rule. euler, exp and coning read a sample as the mean rate since the one before; "
        "rk4, magnus and adams as the rate at its instant.",
        "RULE",
        choices=METHODS,
        section=_START,
    )
    rate_frame: str = _rate_frame(section=_START)

    def _check_together(self) -> None:
        if self.initial is not None and self.initial_euler is not None:
            raise UsageError("--initial and --initial-euler both set the start pose", "Give one.")
        if self.initial is not None and not self.starts_level:
            parse_initial(self.initial)
        for flag, given in ("--smooth", self.smooth), ("--uncertainty", self.uncertainty):
            if given and not self.fuse:
                raise UsageError(f"{flag} is part of fusion", "Add --fuse 6d or --fuse 9d.")
        if self.declination is not None and self.fuse != "9d":
            raise UsageError("--declination needs magnetic north", "Add --fuse 9d.")
        if self.declination is not None and self.has_start_pose:
            raise UsageError("A start pose and --declination both set the heading", "Give one.")
        for flag, value in ("--fuse", self.fuse), ("--calibration", self.calibration):
            if value and self.rate_frame == "world":
                problem = (
                    f"{flag} needs the rates that a gyro measures, which are in the body frame"
                )
                raise UsageError(problem, f"Drop {flag} or --rate-frame world.")

    @property
    def starts_level(self) -> bool:
        """Whether the start pose is to come from gravity."""
        return is_level(self.initial)

    @property
    def has_start_pose(self) -> bool:
        """Whether the start pose is given in numbers."""
        return self.initial_euler is not None or not (self.initial is None or self.starts_level)

    @property
    def bias_choice(self) -> str | TimeRange | tuple[float, ...] | None:
        """--bias, parsed: the word `auto`, a TimeRange, three rates, or None."""
        return None if self.bias is None else _parse_bias(self.bias)

    def require_live(self) -> None:
        """Raise UsageError for an option that needs the whole log, and so cannot run live."""
        if self.smooth:
            remedy = "Record with --record, then give the recording to `imuq integrate --smooth`."
            raise UsageError("--smooth needs later samples, so it cannot run live", remedy)
        if isinstance(self.bias_choice, TimeRange):
            problem = "--bias START:END needs the whole log, so it cannot run live"
            raise UsageError(problem, "Give --bias auto and hold the sensor still at the start.")


@dataclass(frozen=True)
class OutputSettings(Settings):
    """How to write a track. The defaults give the standard track file."""

    to: str = _form("track", f"{', '.join(KINDS)}.", "KIND", choices=KINDS)
    sequence: str | None = _sequence(section=_FORM)
    radians: bool = _flag("Angles in radians, not degrees.", section=_FORM)
    unwrap: bool = _unwrap(section=_FORM)
    precision: int = _precision(9, section=_FORM)
    rate_frame: str = _rate_frame(section=_FORM)
    resample: float | None = _number(
        None, "Write rows at a steady rate.", "HZ", within(1e-9, 1e6), section=_TIMES
    )
    at: str | None = option(None, "Write rows at this file's timestamps.", "FILE", section=_TIMES)
    interpolation: str = option(
        "slerp", "For --resample and --at.", choices=INTERPOLATIONS, section=_TIMES
    )
    start: str | float | None = _start()
    end: str | float | None = _end()
    zero: str | float | None = _time("Give attitudes relative to the one at this time.")

    def _check_together(self) -> None:
        _check_order(self.start, self.end)
        if self.resample is not None and self.at is not None:
            raise UsageError("--resample and --at both choose the times to write", "Give one.")
        if self.to == "opensim" and self.zero is not None:
            raise UsageError("OpenSense finds its own zero, in the first row", "Drop --zero.")
        for flag, given, kinds in (
            ("--sequence", self.sequence, WITH_EULER_ANGLES),
            ("--unwrap", self.unwrap, WITH_EULER_ANGLES),
            ("--radians", self.radians, (*WITH_EULER_ANGLES, "axis-angle", "rotvec", "rates")),
        ):
            if given and self.to not in kinds:
                problem = f"{flag} has no effect on --to {self.to}"
                raise UsageError(problem, "Drop it, or give --to euler.")

    @property
    def suffix(self) -> str:
        """The ending of a default output name, such as `.track.csv` or `.tum`."""
        return f".{FORMATS[self.to]}" if self.to in FORMATS else f".{self.to}.csv"


_world = partial(option, choices=WORLDS + Y_UP_WORLDS, section="Frames")


@dataclass(frozen=True)
class FrameSettings(Settings):
    """The frames that `imuq convert` goes between."""

    relative_to: str | None = option(
        None,
        "Give the attitude in the frame of this other track's body.",
        "TRACK",
        section="Frames",
    )
    world: str | None = _world(None, "Re-express the track in this world. eus and nue have y up.")
    from_world: str = _world("enu", "The one that it is in.")

    def _check_together(self) -> None:
        if self.relative_to and (self.world or self.from_world != "enu"):
            raise UsageError("An attitude --relative-to another has no world", "Drop one of them.")


@dataclass(frozen=True)
class PlotSettings(Settings):
    """What to draw."""

    panels: str | Sequence[str] | None = option(
        None, f"Some of {','.join(PANELS)}, in any order.", "LIST"
    )
    sequence: str | None = _sequence()
    unwrap: bool = _unwrap()
    title: str | None = option(None, "Default: the file's name. '' gives none.", "TEXT")
    start: str | float | None = _start()
    end: str | float | None = _end()

    def _check_together(self) -> None:
        if not (panels := self.panels_for(1)):
            raise UsageError("--panels is empty", f"Give some of: {', '.join(PANELS)}.")
        for panel in panels:
            one_of("--panels", panel, PANELS)
        _check_order(self.start, self.end)

    def panels_for(self, track_count: int) -> tuple[str, ...]:
        """The names in --panels, without repeats; else the default for this many tracks."""
        if self.panels is None:
            return PANELS if track_count == 1 else OVERLAY_PANELS
        names = self.panels.split(",") if isinstance(self.panels, str) else self.panels
        return tuple(dict.fromkeys(name.strip() for name in names))


@dataclass(frozen=True)
class CompareSettings(Settings):
    """How to compare a track with a reference."""

    align: str = option(
        "start",
        "Match the first attitude (start), the first heading (heading), "
        "the mean heading (mean-heading), the world and the mounting (fit), or nothing (none).",
        "HOW",
        choices=ALIGNMENTS,
    )
    offset: str | float = option(
        0.0,
        "Seconds to add to TRACK's times; auto finds them from the motion.",
        "auto|S",
        _check_offset,
    )
    start: str | float | None = _start(section=_REFERENCE_TIMES)
    end: str | float | None = _end(section=_REFERENCE_TIMES)

    def _check_together(self) -> None:
        _check_order(self.start, self.end)


@dataclass(frozen=True)
class LiveSettings(Settings):
    """The options of `imuq live`: which port to read, what to save, and when to stop."""

    port: str | None = None
    output: str | None = None
    demo: bool = _flag("Use a simulated device in place of a port.")
    baud: int | None = option(None, "Default: try the usual rates.", "N", within(1, 1e8), kind=int)
    listen_only: bool = _flag("Never write to the device.")
    record: str | None = option(None, "Also save the samples as a log.", "FILE")
    overwrite: bool = _flag("Replace those files if they exist.")
    plot: bool = _flag("Also show a turning body in a window.")
    count: int | None = option(
        None, "After so many samples.", "N", within(1, 1e18), kind=int, section=_ENDING
    )
    duration: float | None = _number(
        None, "So many seconds after the first sample.", "S", _POSITIVE, section=_ENDING
    )
    no_reconnect: bool = _flag(
        "When the device is unplugged, with status 1. Default: wait for it.", section=_ENDING
    )

    def _check_together(self) -> None:
        if self.demo and self.port:
            raise UsageError("--demo needs no port", f"Drop either it or {self.port}.")


_density = partial(_number, 0.0, metavar="D", check=within(0, MAX_SIMULATED_VALUE), section=_ERRORS)
_vector = partial(option, None, metavar="X,Y,Z", check=_bounded("X,Y,Z"), section=_ERRORS)
_motion = partial(option, section=_MOTION)


@dataclass(frozen=True)
class SimulationSettings(Settings):
    """What to simulate, in the units of the command line."""

    motion: str = "handheld"
    duration: float = _number(60.0, "Seconds.", "S", _POSITIVE, section=_MOTION)
    rate: float = _number(100.0, "Samples a second.", "HZ", within(1e-6, 1e5), section=_MOTION)
    sampling: str = _motion(
        "instant",
        "A gyro sample is the rate at its instant, or (as in most IMUs) the mean since the last.",
        choices=("instant", "mean"),
    )
    spin: str | None = _vector("Rate of spin, deg/s. Default: 0,0,90.", section=_MOTION)
    cone: str | None = _motion(
        None, "Half-angle and frequency of coning. Default: 10,2.", "DEG,HZ", _bounded("DEG,HZ")
    )
    precision: int = _precision(12, section=_MOTION)
    noise: float = _density("Gyro noise, deg/s/√Hz. Typical: 0.01.")
    bias: str | None = _vector("Gyro bias, deg/s.")
    bias_walk: float = _density("deg/s/√s. Typical: 0.001.")
    scale_error: str | None = _vector("Of the gyro, per cent.")
    misalignment: str | None = _vector("Of the gyro, degrees.")
    clip: float | None = _number(
        None, "The gyro's range, ±deg/s.", "DPS", _POSITIVE, section=_ERRORS
    )
    jitter: float = _density(
        "Uneven sampling, up to ± this.", metavar="PERCENT", check=within(0, 49.999)
    )
    accel_noise: float = _density("m/s²/√Hz. Typical: 0.002.")
    mag_noise: float = _density("µT/√Hz. Typical: 0.05.")
    seed: int = option(
        0, "Of the random errors.", "N", within(0, math.inf), kind=int, section=_ERRORS
    )

    def _check_together(self) -> None:
        if (rows := self.duration * self.rate) > MAX_SIMULATED_ROWS:
            problem = f"That would be {rows:.3g} rows, and the limit is {MAX_SIMULATED_ROWS:,}"
            raise UsageError(problem, "Lower --duration or --rate.")
        for flag, value, motion in ("--spin", self.spin, "spin"), ("--cone", self.cone, "coning"):
            if value is not None and self.motion != motion:
                raise UsageError(f"{flag} belongs to the motion {motion}", "Drop it, or use that.")
