"""Which column is the clock, and what its unit is."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from imuq.blocks import Floats
from imuq.errors import ImuqError, printable
from imuq.readers.datetimes import date_order, first_date, parse_times
from imuq.readers.meaning.columns import column_number
from imuq.readers.meaning.loggers import identify, stated_scale
from imuq.readers.meaning.names import CLOCK, NOT_A_CLOCK
from imuq.readers.meaning.preamble import stated_rate
from imuq.readers.meaning.units import split_unit
from imuq.readers.sheet import ABSURD, NO_INTEGER, Heading, Rows
from imuq.report import Report
from imuq.settings.reading import TIME_UNITS, ReadSettings

SURVEYED_ROWS = 2000
LARGE_CLOCK_S = 1e6
"""From here on float64 seconds lose nanoseconds, so the clock gets an origin."""
LATEST_S = 1e11
"""A stamp beyond the year 5000 is damage."""
UNIX_YEARS_S = (9e8, 4.2e9)
"""1998 to 2103."""
LIKELY_RATES_HZ = (4.5, 4500.0)
"""A factor of 1000 wide, so that exactly one of s, ms, µs and ns gives a rate inside."""
SURE_RATES_HZ = (9.0, 2200.0)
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
    def unit(self) -> str:
        names = {tick: name for name, tick in TIME_UNITS.items()}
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
        if not max(t.max(initial=0), -t.min(initial=0)) < LATEST_S:
            t[np.abs(t) >= LATEST_S] = np.nan
        return t


def choose_timebase(
    heading: Heading, rows: Rows, settings: ReadSettings, report: Report, sensor: str = ""
) -> Timebase | None:
    """The column given, or else the evenest clock. One named for the `sensor` comes first."""
    rows = rows.take(slice(SURVEYED_ROWS))
    if settings.time is not None:
        columns = [column_number(heading, settings.time, "--time")]
    else:
        columns = list(named_clocks(heading, rows))
    candidates = []
    for column in columns:
        doubts = Report()
        timebase = _with_unit(heading, rows, column, settings, doubts)
        unevenness = _unevenness(timebase.seconds(rows))
        own = split_unit(heading.names[column])[0].split()[:1] == sensor.split()[:1] != []
        if math.isfinite(unevenness):
            # Unevenness counts in coarse grades, so that among sound clocks the first wins.
            grade = int(np.digitize(unevenness, [0.1, 0.5, 1.2, 1.6]))
            candidates.append(((not own, grade, timebase.text, column), timebase, doubts))
    if not candidates:
        if settings.time is not None and not settings.rate:
            raise ImuqError(
                f"{heading.label(columns[0])} of {heading.source} holds no rising times. "
                "Give another column with --time, or the sample rate with --rate."
            )
        return None
    _, timebase, doubts = min(candidates, key=lambda candidate: candidate[0])
    report.adopt(doubts)
    return timebase


def mean_step(t: Floats) -> float:
    """The usual time from sample to sample, whatever gaps and bursts there are. 0 if unknown."""
    steps = np.diff(t[np.isfinite(t)])
    if not np.any(steps > 0):
        return 0.0
    limit = 10 * np.median(steps[steps > 0])
    if len(steps) >= 100:  # The pauses between bursts are long, but common.
        limit = max(limit, 2 * np.percentile(steps, 97))
    return max(float(steps[np.abs(steps) <= limit].mean()), 0.0)


def named_clocks(heading: Heading, rows: Rows) -> Iterator[int]:
    for column, name in enumerate(heading.names):
        words, unit = split_unit(name)
        if NOT_A_CLOCK.search(words) or (unit and unit.quantity != "time"):
            continue
        values = rows.columns[column]
        dated = values.dtype == object and any(
            re.search(r"\d:\d\d|\dT\d{6}", str(v)) for v in values[:3]
        )
        seconds_too = _partner(heading, column, "s") is not None
        if (CLOCK.search(words) or (unit and words in ("", "x")) or dated) and not seconds_too:
            yield column


def _partner(heading: Heading, column: int, wanted: str) -> int | None:
    """The other half of a pair such as stamp.secs and stamp.nsecs."""
    seconds, nanoseconds = (column, column + 1) if wanted == "ns" else (column - 1, column)
    if seconds < 0 or nanoseconds >= len(heading.names):
        return None
    pair = heading.names[seconds].lower(), heading.names[nanoseconds].lower()
    found = re.fullmatch(r"(.*)secs?", pair[0])
    if found and re.fullmatch(re.escape(found[1]) + "n(ano)?secs?", pair[1]):
        return nanoseconds if wanted == "ns" else seconds
    return None


def _unevenness(t: Floats) -> float:
    """0 for a perfect clock, towards 2 for one that mostly stands still, infinite for no clock."""
    known = t[np.isfinite(t)]
    if len(known) == len(t) == 1:
        return 0.0
    steps, step = np.diff(known), mean_step(known)
    if not step or np.sum(steps < 0) > 0.5 * np.sum(steps > 0):
        return math.inf
    return float(np.minimum(np.abs(steps / step - 1), 50).mean()) + 2 * (1 - len(known) / len(t))


def _with_unit(
    heading: Heading, rows: Rows, column: int, settings: ReadSettings, report: Report
) -> Timebase:
    if rows.columns[column].dtype == object:
        order = _choose_date_order(heading, column, rows, report)
        timebase = Timebase(column, 1e-9, "its form", text=True, date_order=order)
    else:
        tick, evidence = _choose_tick(heading, column, rows.numbers(column), settings, report)
        timebase = Timebase(column, tick, evidence, 0, _partner(heading, column, "ns"))
    t = timebase.seconds(rows.take(slice(100)))
    t = t[np.isfinite(t)]
    start = float(np.median(t[:5])) if len(t) else 0.0
    return replace(timebase, origin=math.floor(start)) if start >= LARGE_CLOCK_S else timebase


def _choose_date_order(heading: Heading, column: int, rows: Rows, report: Report) -> str | None:
    date = first_date(rows.columns[column])
    order = date_order(date) if date else None
    if date and not order:
        report.hint(
            "date",
            f'the date "{printable(date)}" in {heading.label(column)} is ambiguous, '
            "so t counts from that day's midnight",
            "The attitude is not affected. For Unix time, write dates as YYYY-MM-DD.",
        )
    return order


def _choose_tick(
    heading: Heading, column: int, values: Floats, settings: ReadSettings, report: Report
) -> tuple[float, str]:
    if settings.time_unit:
        return TIME_UNITS[settings.time_unit], "--time-unit"
    if (unit := split_unit(heading.names[column])[1]) and unit.quantity == "time":
        return unit.size, heading.evidence
    logger = identify(heading)
    if scale := stated_scale(heading, "time"):
        return abs(scale), "the text above the data"
    if len(logger.ticks) == 1:
        return logger.ticks[0], f"as {logger.name} writes it"

    values = np.where(np.abs(values) < ABSURD, values, np.nan)
    ticks: Sequence[float] = logger.ticks or tuple(TIME_UNITS.values())
    step = mean_step(values)
    if not step:
        return ticks[0], "assumed"
    if rate := settings.rate or stated_rate(heading):
        return _nearest(ticks, 1 / (rate * step)), "the stated rate"
    start = np.nanmedian(values)
    for tick in ticks:
        if UNIX_YEARS_S[0] < start * tick < UNIX_YEARS_S[1] and 2e-5 < step * tick < 20:
            return tick, "the size of Unix time"
    if step < 1 or (step == 1 and len(values) < FEW_ROWS):
        tick, sure = ticks[0], SURE_RATES_IN_SECONDS_HZ
    else:
        tick = _nearest(ticks, 1 / (math.sqrt(math.prod(LIKELY_RATES_HZ)) * step))
        sure = SURE_RATES_HZ
    rate = 1 / (tick * step)
    if step == 1 or not sure[0] < rate < sure[1]:
        report.warn(
            "time unit",
            f"{heading.label(column)} states no unit and rises by {step:.4g} a row, "
            f"which was taken to mean {rate:.4g} Hz",
            "If that is wrong, give --time-unit, or --rate if the column only counts samples.",
        )
    return tick, "the size of its steps"


def _nearest(ticks: Sequence[float], wanted: float) -> float:
    return min(ticks, key=lambda tick: abs(math.log(tick / wanted)))
