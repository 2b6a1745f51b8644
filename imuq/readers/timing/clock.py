"""Step 5 of reading a log: choose the time column and its unit, or else the sample rate."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from imuq.errors import ImuqError, printable
from imuq.options import LATEST_SECONDS, ReadSettings
from imuq.readers.columns import CLOCK, NOT_A_CLOCK, column_index
from imuq.readers.preamble import stated_rate, stated_scale
from imuq.readers.table import ABSURD, COUNT_COLUMN, NO_INTEGER, Header, Rows
from imuq.readers.timing import timestamps
from imuq.readers.timing.timestamps import CLOCK_TIME, first_date, normalised, parse_times
from imuq.report import Finding, Report
from imuq.sampling import ESTIMATION_ROWS, Sampling
from imuq.stream import Floats
from imuq.units import TIME_UNITS, split_unit, time_unit

START_ROWS, ORIGIN_ROWS = 100, 5  # The start is the median of the first 5 readable of 100 stamps.
LARGE_CLOCK_S = 1e6  # From here on, float64 seconds lose nanoseconds, so the clock gets an origin.
RATE_TOLERANCE = 0.02  # Of --rate, against the timestamps.

# Ranking the candidate columns.
MAX_CLOCKS = 16  # Only the first so many are tried.
UNEVENNESS_GRADES = 0.1, 0.5, 1.2, 1.6  # Clocks in one grade tie, and the first column wins.
MAX_STEP_ERROR = 50  # Sample intervals: the most that one step adds to the unevenness.
MAX_FALLS_PER_RISE = 0.5
MISSING_GRADES = 10  # The fraction of unreadable stamps is compared in tenths.

# Guessing a unit that is not stated.
UNIX_YEARS_S = 9e8, 4.2e9  # 1998 to 2103,
UNIX_INTERVALS_S = 2e-5, 20  # with a sample interval in this range, is Unix time.
LIKELY_RATES_HZ = 4.5, 4500.0  # A factor of 1000 wide, so just one of s, ms, µs and ns fits.
USUAL_RATES_HZ = 9.0, 1500.0  # A guess that gives a rate outside these gets a warning,
USUAL_RATES_IN_SECONDS_HZ = 3.0, 40_000.0  # or outside these, if the guess is seconds.
SLOW_RATE_HZ = 0.9  # Some people log this slowly.
BOOT_SECONDS = 0.1  # A clock that counts from power-on has no earlier first sample.
MIN_LOGGED_ROWS = 100  # A shorter table whose time rises by 1 was typed in seconds, not ms.
BY_STEPS = "the size of its steps"


@dataclass(frozen=True)
class Timebase:
    """A column of timestamps, and how to convert it to seconds."""

    column: int
    seconds_per_count: float
    reason: str  # Why that unit was chosen, for the summary.
    origin: int = 0  # Whole seconds that are subtracted, so that Unix time keeps its precision.
    nanosecond_column: int | None = None  # For ROS stamps, with seconds and ns in two columns.
    text: bool = False  # Whether the cells are text, which `parse_times` reads.
    date_order: str | None = None  # `ymd`, `dmy` or `mdy`; None if dates are ignored.
    ambiguous_date: str | None = None  # The first date, if its order of day and month is unknown.
    unit_warning: Finding | None = None  # If the unit is an uncertain guess.

    @property
    def columns(self) -> tuple[int, ...]:
        """The indices of the one or two columns that are read."""
        extra = () if self.nanosecond_column is None else (self.nanosecond_column,)
        return (self.column, *extra)

    @property
    def guessed(self) -> bool:
        """Whether the unit is below 1 s and was guessed only from the size of the time steps."""
        return self.reason == BY_STEPS and self.seconds_per_count < 1

    @property
    def unit(self) -> str:
        """The unit's name, such as `ms`."""
        size, names = self.seconds_per_count, {unit.size: name for name, unit in TIME_UNITS.items()}
        return "text" if self.text else names.get(size, f"{size:g} s")

    def first_times(self, rows: Rows) -> Floats:
        """The readable times, in s after the origin, among the first START_ROWS rows."""
        t = self.seconds(rows.take(slice(START_ROWS)))
        return t[np.isfinite(t)]

    def seconds(self, rows: Rows) -> Floats:
        """Each row's time in s after the origin; NaN where a timestamp cannot be read."""
        cells = rows.columns[self.column]
        values = parse_times(cells, self.date_order) if self.text else cells
        per_s = 1 / self.seconds_per_count  # Counts per second. Rounding makes 1 / 1e-9 exact.
        per_s = round(per_s, 6) if self.seconds_per_count < 1 else per_s
        if values.dtype == np.int64:  # Subtract the origin as integers, to keep every digit.
            counts = values - np.int64(self.origin * round(per_s))
            t = np.where(values == NO_INTEGER, np.nan, counts / per_s)
        else:
            with np.errstate(over="ignore"):
                t = rows.numbers(self.column) - self.origin * per_s
                if per_s != 1:
                    t /= per_s
        if self.nanosecond_column is not None:
            t = t + rows.numbers(self.nanosecond_column) / 1e9
        if not max(t.max(initial=0), -t.min(initial=0)) < LATEST_SECONDS:  # Absurd, or any NaN.
            t[np.abs(t) >= LATEST_SECONDS] = np.nan
        return t


@dataclass(frozen=True)
class Clock:
    """Gives each row a time: its index over `rate` if there is one, else its timestamp.
    With neither, as for a live device that only the host can time, a row's time is its index."""

    timebase: Timebase | None
    rate: float | None  # Hz.
    start: float = 0.0  # s after the origin: the time of row 0, if rows are timed by their index.
    counter: int | None = None  # The column in which a decoder numbers samples, lost ones too.

    @property
    def is_known(self) -> bool:
        """Whether there is a timestamp or a rate, so that times are in seconds."""
        return bool(self.timebase or self.rate)

    @property
    def timestamps(self) -> Timebase | None:
        """The timebase if rows are timed by it; None if there is none, or `rate` overrides it."""
        return None if self.rate else self.timebase

    @property
    def origin(self) -> int:
        """The whole seconds that are subtracted from every time."""
        return self.timebase.origin if self.timebase else 0

    @property
    def columns(self) -> tuple[int, ...]:
        """The indices of the columns that `seconds` reads."""
        if self.timestamps:
            return self.timestamps.columns
        return () if self.counter is None else (self.counter,)

    def starting_with(self, rows: Rows) -> Self:
        """The same clock, with `start` at the first readable timestamp of these rows."""
        times = self.timebase.first_times(rows) if self.timebase else ()
        return replace(self, start=next(iter(times), 0.0))

    def seconds(self, rows: Rows, before: int = 0, counted: NDArray[Any] | None = None) -> Floats:
        """Each row's time in s: its timestamp, else start + sample number / rate. Without a counter
        column, numbers start at `before` and advance only at rows in the mask `counted`."""
        if self.timestamps:
            return self.timestamps.seconds(rows)
        if self.counter is not None:
            return self.start + rows.numbers(self.counter) / (self.rate or 1.0)
        index = np.arange(len(rows)) if counted is None else np.cumsum(counted) - 1
        return self.start + (before + index) / (self.rate or 1.0)


def choose_clock(
    header: Header,
    head: Rows,
    settings: ReadSettings,
    report: Report,
    words: str,
    live: bool = False,
) -> Clock:
    """Choose and report the clock: --rate, else the best time column in the first rows, `head`,
    else a rate in the text above the data. With none, raise ImuqError unless the stream is `live`.
    `words` is as `sensor` in `choose_timebase`. The caller reports any `unit_warning`."""
    timebase = choose_timebase(header, head, settings, words)
    if timebase and (day := timebase.ambiguous_date):
        ambiguous = f'the date "{printable(day)}" in {header.label(timebase.column)} is ambiguous'
        remedy = "The attitude is not affected. For Unix time, write dates as YYYY-MM-DD."
        report.hint("date", f"{ambiguous}, so t counts from that day's midnight", remedy)
    counter = header.names.index(COUNT_COLUMN) if COUNT_COLUMN in header.names else None
    # A live device often states a higher rate than its serial link carries, so that is ignored.
    rate = settings.rate or (None if timebase or live else stated_rate(header))
    if rate:
        reason = "--rate" if settings.rate else "the text above the data"
        report.state("time", f"{rate:g} Hz ({reason})")
        step = Sampling.of(timebase.seconds(head)).interval if timebase else 0.0
        if counter is not None:  # The step per sample sent, including the lost ones.
            step /= Sampling.of(head.numbers(counter), in_seconds=False).interval or 1.0
        if step and abs(rate * step - 1) > RATE_TOLERANCE:
            message = f"--rate is {rate:g} Hz but the timestamps give {1 / step:.4g} Hz"
            remedy = "Drop --rate unless the timestamps are wrong; --resample interpolates."
            report.warn("rate", message, remedy)
    elif timebase:
        unit = "" if timebase.text else f": {timebase.unit} ({timebase.reason})"
        report.state("time", header.label(timebase.column) + unit)
    elif not live:
        problem = f"has no time column ({header.listing()})"
        if named := named_clocks(header, head):
            values = printable(", ".join(map(str, head.columns[named[0]][:3])), 80)
            problem = f"has no rising times in {header.label(named[0])} (it starts {values})"
        remedy = "Give the sample rate with --rate, or the column with --time."
        raise ImuqError(f"{header.source} {problem}", remedy)
    return Clock(timebase, rate, counter=counter).starting_with(head)


def choose_timebase(
    header: Header, rows: Rows, settings: ReadSettings, sensor: str = ""
) -> Timebase | None:
    """The Timebase of the --time column, else of the best of `named_clocks`; None if none rises (an
    error for --time without --rate). Best is the fewest unreadable stamps, then a name with the
    first word of `sensor` (`gyro time` for `gyro`), then the most even steps."""
    rows = rows.take(slice(ESTIMATION_ROWS))
    if settings.time is not None:
        columns = [column_index(header, settings.time, "--time")]
    else:
        columns = named_clocks(header, rows)
    ranked = {}
    for column in columns:
        timebase = _timebase_of(header, rows, column, settings)
        if math.isfinite(unevenness := _unevenness(t := timebase.seconds(rows))):
            missing = round(MISSING_GRADES * np.isnan(t).mean())
            first_word = split_unit(header.names[column])[0].split()[:1]
            own = first_word == sensor.split()[:1] != []
            grade = int(np.digitize(unevenness, UNEVENNESS_GRADES))
            ranked[missing, not own, grade, timebase.text, timebase.guessed, column] = timebase
    if not ranked and settings.time is not None and not settings.rate:
        problem = f"{header.label(columns[0])} of {header.source} holds no rising times"
        raise ImuqError(problem, "Give another column with --time, or the sample rate with --rate.")
    return ranked[min(ranked)] if ranked else None


def named_clocks(header: Header, rows: Rows) -> list[int]:
    """The indices of the first MAX_CLOCKS columns with a time's name, unit or text (`1:23`)."""
    columns = []
    for column, name in enumerate(header.names):
        words, unit = split_unit(name)
        if NOT_A_CLOCK.search(words) or (unit and unit.quantity != "time"):
            continue
        cells = rows.columns[column][:3]
        dated = cells.dtype == object and any(re.search(r"\d:\d\d|\dT\d{6}", str(v)) for v in cells)
        is_ns_of_pair = _partner(header, column, "s") is not None  # As stamp.nsecs is.
        if (CLOCK.search(words) or (unit and words in ("", "x")) or dated) and not is_ns_of_pair:
            columns.append(column)
    return columns[:MAX_CLOCKS]


def _partner(header: Header, column: int, wanted: str) -> int | None:
    """For adjacent columns such as stamp.secs and stamp.nsecs, the index of the `wanted` one, `s`
    or `ns`, given the other as `column`. None if `column` is not in such a pair."""
    seconds, nanoseconds = (column, column + 1) if wanted == "ns" else (column - 1, column)
    if seconds < 0 or nanoseconds >= len(header.names):
        return None
    pair = header.names[seconds].lower(), header.names[nanoseconds].lower()
    found = re.fullmatch(r"(.*)secs?", pair[0])
    if found and re.fullmatch(re.escape(found[1]) + "n(ano)?secs?", pair[1]):
        return nanoseconds if wanted == "ns" else seconds
    return None


def _unevenness(t: Floats) -> float:
    """mean |step / interval − 1| + 2 × the fraction of NaN; infinite if the times do not rise."""
    valid = t[np.isfinite(t)]
    if len(valid) == len(t) == 1:
        return 0.0
    steps, interval = np.diff(valid), Sampling.of(valid).interval
    if not interval or np.sum(steps < 0) > MAX_FALLS_PER_RISE * np.sum(steps > 0):
        return math.inf
    errors = np.minimum(np.abs(steps / interval - 1), MAX_STEP_ERROR)
    return float(errors.mean()) + 2 * (1 - len(valid) / len(t))


def _timebase_of(header: Header, rows: Rows, column: int, settings: ReadSettings) -> Timebase:
    """A column as a Timebase. A clock that starts at LARGE_CLOCK_S or later gets an origin."""
    if (cells := rows.columns[column]).dtype == object:
        day = first_date(cells)
        order = timestamps.date_order(day) if day else None
        # A number with more digits than a float holds is kept as text too, but may have any unit.
        is_clock_time = any(CLOCK_TIME.fullmatch(normalised(cell)) for cell in cells[:START_ROWS])
        stated = None if is_clock_time else _stated_time_unit(header, column, settings)
        unit, reason = stated or (1.0, "its form")
        timebase = Timebase(column, 1e-9 * unit, reason, text=True, date_order=order)  # In ns.
        timebase = replace(timebase, ambiguous_date=None if order else day)
    else:
        timebase = _choose_time_unit(header, column, rows.numbers(column), settings)
        timebase = replace(timebase, nanosecond_column=_partner(header, column, "ns"))
    first = timebase.first_times(rows)[:ORIGIN_ROWS]
    start = float(np.median(first)) if len(first) else 0.0
    return replace(timebase, origin=math.floor(start)) if start >= LARGE_CLOCK_S else timebase


def _stated_time_unit(
    header: Header, column: int, settings: ReadSettings
) -> tuple[float, str] | None:
    """(Seconds per count, where it is stated) from --time-unit or the column's name; else None."""
    if settings.time_unit and (given := time_unit(settings.time_unit)):
        return given.size, "--time-unit"
    if (unit := split_unit(header.names[column])[1]) and unit.quantity == "time":
        return unit.size, header.name_source
    return None


def _choose_time_unit(
    header: Header, column: int, values: Floats, settings: ReadSettings
) -> Timebase:
    """A numeric column's Timebase. Its unit is the stated one or the logger's; else the one that
    fits a stated rate, Unix time or a likely sample rate. The last may get a `unit_warning`."""
    if stated := _stated_time_unit(header, column, settings):
        return Timebase(column, *stated)
    if scale := stated_scale(header, "time"):
        return Timebase(column, abs(scale), "the text above the data")
    units = header.logger.time_units or tuple(unit.size for unit in TIME_UNITS.values())
    if len(units) == 1:
        return Timebase(column, units[0], f"as {header.logger.name} writes it")
    values = np.where(np.abs(values) < ABSURD, values, np.nan)
    if not (step := Sampling.of(values, in_seconds=False).interval):
        return Timebase(column, units[0], "assumed")
    if rate := settings.rate or stated_rate(header):
        return Timebase(column, _nearest(units, 1 / (rate * step)), "the stated rate")
    middle, first = np.nanmedian(values), np.nanmin(values)
    for unit in units:
        is_date = UNIX_YEARS_S[0] < middle * unit < UNIX_YEARS_S[1]
        if is_date and UNIX_INTERVALS_S[0] < step * unit < UNIX_INTERVALS_S[1]:
            return Timebase(column, unit, "the size of Unix time")
    if step < 1 or (step == 1 and len(values) < MIN_LOGGED_ROWS):
        unit, (low, high) = units[0], USUAL_RATES_IN_SECONDS_HZ
    else:
        likeliest_rate = math.sqrt(math.prod(LIKELY_RATES_HZ))
        unit, (low, high) = _nearest(units, 1 / (likeliest_rate * step)), USUAL_RATES_HZ
    rate, warning = 1 / (unit * step), None
    # A first sample before BOOT_SECONDS suggests a unit 1000 times larger, if its rate is possible.
    too_early = unit < 1 and rate / 1000 > SLOW_RATE_HZ and 2 * step < first < BOOT_SECONDS / unit
    if step == 1 or not low < rate < high or too_early:
        rises = f"{header.label(column)} states no unit and rises by {step:.4g} a row"
        remedy = "If that is wrong, give --time-unit, or --rate if the column only counts samples."
        warning = Finding("time unit", f"{rises}, which was taken to mean {rate:.4g} Hz", remedy)
    return Timebase(column, unit, BY_STEPS, unit_warning=warning)


def _nearest(units: Sequence[float], wanted: float) -> float:
    """The one of `units` that is nearest to `wanted` on a logarithmic scale. All are in s."""
    return min(units, key=lambda unit: abs(math.log(unit / wanted)))
