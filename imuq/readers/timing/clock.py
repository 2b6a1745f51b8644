"""What times the rows of a table: which column is the clock and in what unit, or a rate."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import lru_cache
from itertools import islice
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from imuq.errors import ImuqError, printable
from imuq.options import LATEST_SECONDS, ReadSettings
from imuq.readers.columns import CLOCK, NOT_A_CLOCK, column_number
from imuq.readers.loggers import identify, stated_rate, stated_scale
from imuq.readers.protocols.decoder import COUNT_COLUMN
from imuq.readers.table import ABSURD, NO_INTEGER, Header, Rows
from imuq.report import Report
from imuq.sampling import JUDGED_ROWS, Cadence
from imuq.stream import Floats, Integers
from imuq.units import TIME_UNITS, split_unit, time_unit

MOST_CLOCKS = 16
"""Only the first so many columns that are named like clocks are tried."""
RATE_TOLERANCE = 0.02
LARGE_CLOCK_S = 1e6
"""From here on float64 seconds lose nanoseconds, so the clock gets an origin."""
UNIX_YEARS_S = (9e8, 4.2e9)
"""1998 to 2103."""
LIKELY_RATES_HZ = (4.5, 4500.0)
"""A factor of 1000 wide, so that exactly one of s, ms, µs and ns gives a rate inside."""
SURE_RATES_HZ = (9.0, 1500.0)
SLOW_RATE_HZ = 0.9
"""People log as slowly as this too."""
BOOT_SECONDS = 0.1
"""No clock that counts from a device's start gives an earlier first sample."""
BY_STEPS = "the size of its steps"
SURE_RATES_IN_SECONDS_HZ = (3.0, 40_000.0)
FEW_ROWS = 100
"""A shorter table whose time rises by 1 was typed in seconds, and not logged at 1 kHz."""


@dataclass(frozen=True)
class Timebase:
    """How to get seconds from a source's rows."""

    column: int
    tick: float
    """Seconds to a unit of the column."""
    evidence: str
    origin: int = 0
    nanosecond_column: int | None = None
    """For ROS stamps, whose whole seconds and nanoseconds stand apart."""
    text: bool = False
    date_order: str | None = None
    """Of year, month and day, in stamps whose dates count."""

    @property
    def columns(self) -> tuple[int, ...]:
        extra = () if self.nanosecond_column is None else (self.nanosecond_column,)
        return (self.column, *extra)

    @property
    def guessed(self) -> bool:
        """Whether nothing but a likely rate speaks for a unit below the second."""
        return self.evidence == BY_STEPS and self.tick < 1

    @property
    def unit(self) -> str:
        names = {unit.size: name for name, unit in TIME_UNITS.items()}
        return "text" if self.text else names.get(self.tick, f"{self.tick:g} s")

    def seconds(self, rows: Rows) -> Floats:
        """Seconds after the origin; NaN where a stamp cannot be read."""
        cells = rows.columns[self.column]
        values = parse_times(cells, self.date_order) if self.text else cells
        per_second = round(1 / self.tick, 6) if self.tick < 1 else 1 / self.tick
        if values.dtype == np.int64:
            ticks = values - np.int64(self.origin * round(per_second))
            t = np.where(values == NO_INTEGER, np.nan, ticks / per_second)
        else:
            with np.errstate(over="ignore"):
                t = rows.numbers(self.column) - self.origin * per_second
                if per_second != 1:
                    t /= per_second
        if self.nanosecond_column is not None:
            t = t + rows.numbers(self.nanosecond_column) / 1e9
        if not max(t.max(initial=0), -t.min(initial=0)) < LATEST_SECONDS:
            t[np.abs(t) >= LATEST_SECONDS] = np.nan
        return t


@dataclass(frozen=True)
class Clock:
    """Times rows by their stamps, or by their count if there is a rate.

    With neither, as for a device that only the host can time, a row's time is its number.
    """

    timebase: Timebase | None
    rate: float | None
    start: float = 0.0
    """The time of the first row that is counted."""
    counter: int | None = None
    """The column in which a decoder numbers its samples, skipping those that were lost."""

    @property
    def stamps(self) -> Timebase | None:
        """The timebase, if it is what times the rows."""
        return None if self.rate else self.timebase

    @property
    def origin(self) -> int:
        return self.timebase.origin if self.timebase else 0

    @property
    def columns(self) -> tuple[int, ...]:
        if self.stamps:
            return self.stamps.columns
        return () if self.counter is None else (self.counter,)

    def starting_with(self, rows: Rows) -> Self:
        """The clock that counts from the first stamp among these rows."""
        stamps = self.timebase.seconds(rows.take(slice(100))) if self.timebase else ()
        return replace(self, start=next((t for t in stamps if np.isfinite(t)), 0.0))

    def seconds(self, rows: Rows, before: int = 0, counted: NDArray[Any] | None = None) -> Floats:
        """The times of rows that follow so many others. `counted` marks those that count."""
        if self.stamps:
            return self.stamps.seconds(rows)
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
    """--rate; or else a column, by preference one named with the `words`; or a stated rate."""
    timebase = choose_timebase(header, head, settings, report, words)
    counter = header.names.index(COUNT_COLUMN) if COUNT_COLUMN in header.names else None
    # A sketch's stated rate is often more than its serial link carries.
    rate = settings.rate or (None if timebase or live else stated_rate(header))
    if rate:
        evidence = "--rate" if settings.rate else "the text above the data"
        report.state("time", f"{rate:g} Hz ({evidence})")
        step = Cadence.of(timebase.seconds(head)).step if timebase else 0.0
        if counter is not None:  # Lost frames took their time too.
            step /= Cadence.of(head.numbers(counter), in_seconds=False).step or 1.0
        if step and abs(rate * step - 1) > RATE_TOLERANCE:
            report.warn(
                "rate",
                f"--rate is {rate:g} Hz but the timestamps give {1 / step:.4g} Hz",
                "Drop --rate unless the timestamps are wrong; --resample interpolates.",
            )
    elif timebase:
        unit = "" if timebase.text else f": {timebase.unit} ({timebase.evidence})"
        report.state("time", header.label(timebase.column) + unit)
    elif not live:
        problem = f"has no time column ({header.listing()})"
        if (column := next(named_clocks(header, head), None)) is not None:
            values = printable(", ".join(map(str, head.columns[column][:3])), 80)
            problem = f"has no rising times in {header.label(column)} (it starts {values})"
        raise ImuqError(
            f"{header.source} {problem}",
            "Give the sample rate with --rate, or the column with --time.",
        )
    return Clock(timebase, rate, counter=counter).starting_with(head)


def choose_timebase(
    header: Header, rows: Rows, settings: ReadSettings, report: Report, sensor: str = ""
) -> Timebase | None:
    """The column given, or else the evenest clock. One named for the `sensor` comes first."""
    rows = rows.take(slice(JUDGED_ROWS))
    if settings.time is not None:
        columns = [column_number(header, settings.time, "--time")]
    else:
        columns = list(islice(named_clocks(header, rows), MOST_CLOCKS))
    candidates = []
    for column in columns:
        doubts = Report()
        timebase = _with_unit(header, rows, column, settings, doubts)
        unevenness = _unevenness(t := timebase.seconds(rows))
        own = split_unit(header.names[column])[0].split()[:1] == sensor.split()[:1] != []
        if math.isfinite(unevenness):
            # Unevenness counts in coarse grades, so that among sound clocks the first wins.
            grade = int(np.digitize(unevenness, [0.1, 0.5, 1.2, 1.6]))
            # Rows with no time are lost, so the fullest clock comes first whatever its name.
            empty = round(10 * np.isnan(t).mean())
            rank = empty, not own, grade, timebase.text, timebase.guessed, column
            candidates.append((rank, timebase, doubts))
    if not candidates:
        if settings.time is not None and not settings.rate:
            raise ImuqError(
                f"{header.label(columns[0])} of {header.source} holds no rising times",
                "Give another column with --time, or the sample rate with --rate.",
            )
        return None
    _, timebase, doubts = min(candidates, key=lambda candidate: candidate[0])
    report.adopt(doubts)
    return timebase


def named_clocks(header: Header, rows: Rows) -> Iterator[int]:
    """The columns whose names, units or cells say that they hold times."""
    for column, name in enumerate(header.names):
        words, unit = split_unit(name)
        if NOT_A_CLOCK.search(words) or (unit and unit.quantity != "time"):
            continue
        values = rows.columns[column]
        dated = values.dtype == object and any(
            re.search(r"\d:\d\d|\dT\d{6}", str(v)) for v in values[:3]
        )
        seconds_too = _partner(header, column, "s") is not None
        if (CLOCK.search(words) or (unit and words in ("", "x")) or dated) and not seconds_too:
            yield column


def _partner(header: Header, column: int, wanted: str) -> int | None:
    """The other half of a pair such as stamp.secs and stamp.nsecs."""
    seconds, nanoseconds = (column, column + 1) if wanted == "ns" else (column - 1, column)
    if seconds < 0 or nanoseconds >= len(header.names):
        return None
    pair = header.names[seconds].lower(), header.names[nanoseconds].lower()
    found = re.fullmatch(r"(.*)secs?", pair[0])
    if found and re.fullmatch(re.escape(found[1]) + "n(ano)?secs?", pair[1]):
        return nanoseconds if wanted == "ns" else seconds
    return None


def _unevenness(t: Floats) -> float:
    """0 for a perfect clock, towards 2 for one that mostly stands still, infinite for no clock."""
    known = t[np.isfinite(t)]
    if len(known) == len(t) == 1:
        return 0.0
    steps, step = np.diff(known), Cadence.of(known).step
    if not step or np.sum(steps < 0) > 0.5 * np.sum(steps > 0):
        return math.inf
    return float(np.minimum(np.abs(steps / step - 1), 50).mean()) + 2 * (1 - len(known) / len(t))


def _with_unit(
    header: Header, rows: Rows, column: int, settings: ReadSettings, report: Report
) -> Timebase:
    if rows.columns[column].dtype == object:
        order = _choose_date_order(header, column, rows, report)
        # A number with more digits than a float holds is kept as text too, but may have any unit.
        is_clock_time = any(_CLOCK.fullmatch(_stamp(cell)) for cell in rows.columns[column][:100])
        stated = None if is_clock_time else _stated_tick(header, column, settings)
        unit, evidence = stated or (1.0, "its form")
        timebase = Timebase(column, 1e-9 * unit, evidence, text=True, date_order=order)
    else:
        tick, evidence = _choose_tick(header, column, rows.numbers(column), settings, report)
        timebase = Timebase(column, tick, evidence, 0, _partner(header, column, "ns"))
    t = timebase.seconds(rows.take(slice(100)))
    t = t[np.isfinite(t)]
    start = float(np.median(t[:5])) if len(t) else 0.0
    return replace(timebase, origin=math.floor(start)) if start >= LARGE_CLOCK_S else timebase


def _choose_date_order(header: Header, column: int, rows: Rows, report: Report) -> str | None:
    day = first_date(rows.columns[column])
    order = date_order(day) if day else None
    if day and not order:
        report.hint(
            "date",
            f'the date "{printable(day)}" in {header.label(column)} is ambiguous, '
            "so t counts from that day's midnight",
            "The attitude is not affected. For Unix time, write dates as YYYY-MM-DD.",
        )
    return order


def _stated_tick(header: Header, column: int, settings: ReadSettings) -> tuple[float, str] | None:
    """The seconds per count from --time-unit or else the column's name, and that source's name."""
    if settings.time_unit and (given := time_unit(settings.time_unit)):
        return given.size, "--time-unit"
    if (unit := split_unit(header.names[column])[1]) and unit.quantity == "time":
        return unit.size, header.evidence
    return None


def _choose_tick(
    header: Header, column: int, values: Floats, settings: ReadSettings, report: Report
) -> tuple[float, str]:
    if stated := _stated_tick(header, column, settings):
        return stated
    logger = identify(header)
    if scale := stated_scale(header, "time"):
        return abs(scale), "the text above the data"
    if len(logger.ticks) == 1:
        return logger.ticks[0], f"as {logger.name} writes it"

    values = np.where(np.abs(values) < ABSURD, values, np.nan)
    ticks: Sequence[float] = logger.ticks or [unit.size for unit in TIME_UNITS.values()]
    step = Cadence.of(values, in_seconds=False).step
    if not step:
        return ticks[0], "assumed"
    if rate := settings.rate or stated_rate(header):
        return _nearest(ticks, 1 / (rate * step)), "the stated rate"
    start, first = np.nanmedian(values), np.nanmin(values)
    for tick in ticks:
        if UNIX_YEARS_S[0] < start * tick < UNIX_YEARS_S[1] and 2e-5 < step * tick < 20:
            return tick, "the size of Unix time"
    if step < 1 or (step == 1 and len(values) < FEW_ROWS):
        tick, sure = ticks[0], SURE_RATES_IN_SECONDS_HZ
    else:
        tick = _nearest(ticks, 1 / (math.sqrt(math.prod(LIKELY_RATES_HZ)) * step))
        sure = SURE_RATES_HZ
    rate = 1 / (tick * step)
    too_early = rate / 1000 > SLOW_RATE_HZ and 2 * step < first < BOOT_SECONDS / tick
    if step == 1 or not sure[0] < rate < sure[1] or (tick < 1 and too_early):
        report.warn(
            "time unit",
            f"{header.label(column)} states no unit and rises by {step:.4g} a row, "
            f"which was taken to mean {rate:.4g} Hz",
            "If that is wrong, give --time-unit, or --rate if the column only counts samples.",
        )
    return tick, BY_STEPS


def _nearest(ticks: Sequence[float], wanted: float) -> float:
    return min(ticks, key=lambda tick: abs(math.log(tick / wanted)))


# Timestamps written as text: date and time, time of day, or long decimal seconds.

NANOSECONDS = 10**9

_DECIMAL_SECONDS = re.compile(r"(\d{1,10})(?:\.(\d*))?", re.ASCII)
_CLOCK = re.compile(
    r"(?:(?P<date>.*?[^\d:]))??(?:(?P<hour>\d{1,2}):)?(?P<minute>\d{1,2}):(?P<second>\d{1,2})"
    r"(?:[.,](?P<fraction>\d+)|[:_](?P<milli>\d{1,3}))? ?(?P<half>[AaPp][Mm])? ?"
    r"(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?",
    re.ASCII,
)
_COMPACT_TIME = re.compile(r"(\d{8})[T_](\d\d)(\d\d)(\d\d.*)", re.ASCII)
_COMPACT_DATE = re.compile(r"(\d{4})(\d\d)(\d\d)", re.ASCII)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE_FIELD = re.compile("|".join([r"\d+", *_MONTHS]), re.ASCII)
_ORDERS = ("ymd", "dmy", "mdy")
_EPOCH = date(1970, 1, 1).toordinal()


def parse_times(cells: Iterable[object], order: str | None) -> Integers:
    """Nanoseconds since 1970 (UTC unless a zone is given), or NO_INTEGER.

    With no `order` for its date, a stamp counts from its midnight, as a time of day does.
    """
    return np.array([_parse_time(_stamp(cell), order) for cell in cells], np.int64)


def first_date(cells: Iterable[object]) -> str | None:
    """The date of the first stamp that has one, as written."""
    for cell in cells:
        clock = _CLOCK.fullmatch(_stamp(cell))
        if clock and clock["hour"] and _DATE_FIELD.search(clock["date"] or ""):
            return clock["date"].strip(" ,T_")
    return None


def date_order(text: str) -> str | None:
    """`ymd`, `dmy` or `mdy`, if only one fits the date. With dots, the day comes first by custom.

    One order serves a whole log, so that 01/04/2024 is the day after 31/03/2024.
    """
    orders = [order for order in _ORDERS if _midnight(text, order) is not None]
    return orders[0] if len(orders) == 1 or (orders and "." in text) else None


def _stamp(cell: object) -> str:
    text = str(cell).strip()[:64]
    compact = _COMPACT_TIME.fullmatch(text)
    return "{} {}:{}:{}".format(*compact.groups()) if compact else text


def _parse_time(cell: str, order: str | None) -> int:
    if number := _DECIMAL_SECONDS.fullmatch(cell):
        seconds, fraction = int(number[1]), number[2]
    elif (clock := _CLOCK.fullmatch(cell)) and (clock["hour"] or not clock["date"]):
        hour = int(clock["hour"] or 0)
        if clock["half"]:
            hour = hour % 12 + 12 * (clock["half"].lower() == "pm")
        seconds = hour * 3600 + int(clock["minute"]) * 60 + int(clock["second"])
        if order and (midnight := _midnight(clock["date"] or "", order)) is not None:
            zone = int(clock["zone_hour"] or 0) * 3600 + int(clock["zone_minute"] or 0) * 60
            seconds += midnight + (zone if clock["sign"] == "-" else -zone)
        fraction = clock["milli"].zfill(3) if clock["milli"] else clock["fraction"]
    else:
        return NO_INTEGER
    nanoseconds = seconds * NANOSECONDS + int((fraction or "")[:9].ljust(9, "0"))
    return nanoseconds if abs(nanoseconds) < 2**63 else NO_INTEGER


@lru_cache(maxsize=16)
def _midnight(text: str, order: str) -> int | None:
    """The Unix time at which a date begins, or None if it is no date in this order."""
    written = _DATE_FIELD.findall(_COMPACT_DATE.sub(r"\1-\2-\3", text.lower()))
    try:
        fields = dict(zip(order, written, strict=True))
        month = _MONTHS.index(fields["m"]) + 1 if fields["m"] in _MONTHS else int(fields["m"])
        day = date(int(fields["y"]), month, int(fields["d"]))
    except (ValueError, OverflowError):
        return None
    return (day.toordinal() - _EPOCH) * 86400 if len(fields["y"]) == 4 else None
