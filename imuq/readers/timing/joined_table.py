"""Step 3 of reading a log: add three columns to the gyro's table, `main`, for each other sensor.

A sensor's `Parts` are one triple of columns, or two to be added: gravity and linear acceleration.
A `Piece` is (times in s, readings). A `Timebase` is a time column with its unit and origin."""

from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from imuq.errors import ImuqError
from imuq.options import ReadSettings
from imuq.readers.companions import NAMES, Parts, ratio, sum_of
from imuq.readers.headerless import rising_column
from imuq.readers.platforms import Platform
from imuq.readers.preamble import stated_rate
from imuq.readers.streams import PEEK_ROWS
from imuq.readers.table import Header, Rows, Table
from imuq.readers.timing.clock import Timebase, choose_timebase, named_clocks
from imuq.readers.timing.join import JUMP_S, NOMINAL_RATE, GravityAdder, Joiner, Piece
from imuq.readers.units import default_accel_unit
from imuq.report import Report
from imuq.stream import Floats

MAX_START_DIFFERENCE_S = 60.0  # Clocks that start within this of each other count as one clock.
MIN_COVERAGE = 0.9  # Of the gyro's duration. A stream that covers less is reported.
LENGTH_TOLERANCE, LENGTH_MARGIN_S = 0.01, 0.1  # For streams that are joined by row number.
MIN_WHOLE_SECONDS = 3  # Distinct timestamps, for a clock to count as having no fractions.


class JoinedTable:
    """Makes `table`: the `main` table with the `added` sensors' readings joined on by time.
    A sensor that cannot be joined is an error if it is `needed`, and otherwise a warning."""

    def __init__(
        self,
        main: Table,
        added: Mapping[str, Parts],
        needed: Collection[str],
        platform: Platform | None,
        settings: ReadSettings,
        report: Report,
    ) -> None:
        self._main, self._needed, self._report = main, needed, report
        self._in_main = {sensor: parts for sensor, parts in added.items() if parts[0].table is main}
        self._in_other_tables = {s: parts for s, parts in added.items() if s not in self._in_main}
        others = [part.table for parts in self._in_other_tables.values() for part in parts]
        self._clocks = _shared_clock(main, others, settings) if others else {}  # {}: join by row.
        self._same_file = all(table.header.source == main.header.source for table in others)
        self._time_ranges: dict[Table, tuple[float, float]] = {}  # (first, last) s, as read so far.
        for sensor, parts in list(self._in_other_tables.items()) if self._clocks else ():
            if untimed := [part.name for part in parts if part.table not in self._clocks]:
                self._reject(sensor, f"{untimed[0]} has no clock to join it to the gyro by")
                del self._in_other_tables[sensor]
        header, names = main.header, list(main.header.names)
        self.columns: dict[str, tuple[int, ...]] = {}  # The added ones, by sensor.
        for sensor, parts in (self._in_main | self._in_other_tables).items():
            unit = parts[0].unit if sensor == "accel" else None  # Named, unless the default.
            is_default = unit == default_accel_unit(header, platform)
            suffix = f" ({unit.name})" if unit and not is_default else ""
            self.columns[sensor] = tuple(range(len(names), len(names) + 3))
            names += [f"{sensor} {axis}{suffix}" for axis in "xyz"]
        self.sparse = "accel" in self._in_other_tables  # Whether rows may lack an accel reading.
        self.table = Table(replace(header, names=tuple(names)), self._rows())

    def _rows(self) -> Iterator[Rows]:
        """Yield the main table's rows with the added columns, then check each stream's extent."""
        main, waiting = self._main, deque[Rows]()
        needed = self._columns_needed(main, [p for parts in self._in_main.values() for p in parts])

        def leader() -> Iterator[Piece]:
            """Yield the main table's times with no values, and queue its rows in `waiting`."""
            for t, rows in self._with_times(main):
                waiting.append(rows)
                yield t, np.empty((len(t), 0))
                if wanted := self.table.wanted:  # Parse only the columns that are still in use.
                    main.wanted = needed | {c for c in wanted if c < len(main.header.names)}

        covered = dict.fromkeys(self._in_other_tables, _EMPTY_RANGE)  # Each sensor's time range.
        others = {sensor: self._pieces(parts) for sensor, parts in self._in_other_tables.items()}
        for t, values in Joiner(others).run({"gyro": leader(), **others}):
            rows = _pop_rows(waiting, len(t))
            values |= {sensor: sum_of(parts, rows) for sensor, parts in self._in_main.items()}
            added = {c: values[s][:, i] for s, at in self.columns.items() for i, c in enumerate(at)}
            covered = {s: _widened(covered[s], t[np.isfinite(values[s][:, 0])]) for s in covered}
            yield replace(rows, columns={**rows.columns, **added})
        for sensor, unread in others.items():
            if self._clocks:
                self._check_coverage(sensor, *covered[sensor])
            else:
                self._check_length(sensor, unread)

    def _columns_needed(self, table: Table, parts: Parts) -> set[int]:
        """The indices of a table's columns that hold its clock and these parts."""
        clock = self._clocks[table].columns if table in self._clocks else ()
        return {*clock, *(column for part in parts for column in part.triple.columns)}

    def _with_times(self, table: Table) -> Iterator[tuple[Floats, Rows]]:
        """Yield (times in s, rows) for each block, and update `_time_ranges`. With no clock, a time
        is the line number (if all streams share a file) or the row index, over a rate."""
        rate = stated_rate(table.header) or stated_rate(self._main.header) or NOMINAL_RATE
        count, clock = 0, self._clocks.get(table)
        first = clock.seconds(table.peek(PEEK_ROWS)) if clock else np.empty(0)
        spread = _whole_second_spreader(first)
        for rows in table.rows:
            if clock:
                t = spread(clock.seconds(rows))
            elif self._same_file and rows.lines is not None:
                t = rows.lines / NOMINAL_RATE
            else:
                t = (count + np.arange(len(rows))) / rate
            self._time_ranges[table] = _widened(self._time_ranges.get(table, _EMPTY_RANGE), t)
            count += len(rows)
            yield t, rows

    def _pieces(self, parts: Parts) -> Iterator[Piece]:
        """Yield a sensor's blocks of (times in s, readings in the first part's unit). Two parts,
        gravity and linear acceleration, are added; from two tables, they are joined by time."""
        if (table := parts[0].table) is parts[-1].table:
            table.wanted = self._columns_needed(table, parts)
            return ((t, sum_of(parts, rows)) for t, rows in self._with_times(table))
        streams = {"linear": self._pieces(parts[1:]), "gravity": self._pieces(parts[:1])}
        adder = GravityAdder(scale=ratio(parts[1], parts[0]))
        return ((t, values["accel"]) for t, values in adder.run(streams))

    def _reject(self, sensor: str, problem: str) -> None:
        """Raise the problem if the sensor is needed; otherwise warn that it was left out."""
        remedy = "Give streams of one recording, on one clock."
        if sensor in self._needed:
            raise ImuqError(problem, remedy)
        self._report.warn(f"{NAMES[sensor]} stream", f"{problem}, so it was left out", remedy)

    def _check_coverage(self, sensor: str, first: float, last: float) -> None:
        """Report a sensor whose joined readings, from `first` to `last` in s, cover too little of
        the gyro's time. If there are none (first > last), a needed sensor raises ImuqError."""
        part, origin = self._in_other_tables[sensor][-1], self._clocks[self._main].origin
        start, end = self._time_ranges[self._main]
        gyro = f"the gyro runs from {origin + start:.3f} to {origin + end:.3f} s"
        if first > last:
            own = f"it starts at {origin + self._time_ranges[part.table][0]:.3f} s"
            self._reject(sensor, f"{part.name} shares no time with the gyro: {own}, and {gyro}")
        elif last - first < MIN_COVERAGE * (end - start) - JUMP_S:
            covers = f"{part.name} covers only {origin + first:.3f} to {origin + last:.3f} s"
            remedy = f"Outside that, the {NAMES[sensor]} corrects nothing. Check their clocks."
            add = self._report.warn if sensor in ("accel", *self._needed) else self._report.hint
            add(f"{NAMES[sensor]} stream", f"{covers}; {gyro}", remedy)

    def _check_length(self, sensor: str, unread: Iterator[Piece]) -> None:
        """Warn if a stream that was joined by row number differs in length from the gyro's."""
        deque(unread, maxlen=0)  # Read to the end, which completes the stream's time range.
        part, end = self._in_other_tables[sensor][-1], self._time_ranges[self._main][1]
        if abs(self._time_ranges[part.table][1] - end) > LENGTH_TOLERANCE * end + LENGTH_MARGIN_S:
            message = f"{part.name} was joined to the gyro with no clock, yet their lengths differ"
            remedy = "Fusion is wrong unless they have one rate and start. Give each a time column."
            self._report.warn(f"{NAMES[sensor]} stream", message, remedy)


def _whole_second_spreader(head: Floats) -> Callable[[Floats], Floats]:
    """A function that spreads rows evenly over each second, for a clock with no fractions.
    If the first times, `head`, have fractions, it changes nothing."""
    seconds, counts = np.unique(head[np.isfinite(head)], return_counts=True)
    if len(seconds) < MIN_WHOLE_SECONDS or (seconds % 1).any():
        return lambda t: t
    rate, last_second = np.median(counts[1:-1]), np.empty(0)  # Hz; the latest equal stamps.

    def spread(t: Floats) -> Floats:
        """Add k / rate to the k-th repeat of a stamp: at 2 Hz, 7, 7, 8 becomes 7, 7.5, 8."""
        nonlocal last_second
        both = np.append(last_second, t)
        index = np.arange(len(both))
        place = index - np.maximum.accumulate(index * (np.diff(both, prepend=np.nan) != 0))
        last_second = both[place.size - 1 - place[-1] :] if len(t) else last_second
        return t + np.minimum(place, rate - 1)[len(both) - len(t) :] / rate

    return spread


_EMPTY_RANGE = np.inf, -np.inf


def _widened(times: tuple[float, float], t: Floats) -> tuple[float, float]:
    """The (start, end) that covers both a range of times and the times `t`."""
    return np.fmin.reduce(t, initial=times[0]), np.fmax.reduce(t, initial=times[1])


def _pop_rows(waiting: deque[Rows], count: int) -> Rows:
    """Remove the first `count` rows from a queue of blocks, and return them."""
    parts: list[Rows] = []
    while count:
        rows = waiting.popleft()
        if len(rows) > count:
            waiting.appendleft(rows.take(slice(count, None)))
            rows = replace(rows.take(slice(count)), skipped=rows.skipped)
        parts.append(rows)
        count -= len(rows)
    return Rows.join(parts)


def _shared_clock(
    main: Table, others: Collection[Table], settings: ReadSettings
) -> dict[Table, Timebase]:
    """The timebase of `main` and of each other table that has one, on one origin; {} if none can be
    paired. Each of main's time columns is tried, and the first by which all tables start together
    wins. One that starts at zero in every file comes after those, as it may not be shared."""
    named = named_clocks(main.header, main.peek(PEEK_ROWS))
    choices: list[dict[Table, Timebase]] = []
    for column in settings.time, *(index + 1 for index in named):  # --time counts from 1.
        if own := _timebase(main, replace(settings, time=column)):
            start = _start(own, main)
            clocks = {table: _matching_timebase(own, main.header, start, table) for table in others}
            if found := {table: clock for table, clock in clocks.items() if clock}:
                choices.append({main: own} | found)

    def rank(clocks: Mapping[Table, Timebase]) -> tuple[bool, bool]:
        """The sort key, lowest best: (the starts are far apart, every clock starts at zero)."""
        starts = [_start(clock, table) for table, clock in clocks.items()]
        return not np.ptp(starts) < MAX_START_DIFFERENCE_S, not (any(starts) or clocks[main].origin)

    return min(choices, key=rank, default={})


def _timebase(table: Table, settings: ReadSettings) -> Timebase | None:
    """`choose_timebase` on a table's first rows, with None in place of an error."""
    with suppress(ImuqError):
        return choose_timebase(table.header, table.peek(PEEK_ROWS), settings)
    return None


def _matching_timebase(
    gyro: Timebase, gyro_header: Header, start: float, table: Table
) -> Timebase | None:
    """`table`'s timebase on the origin of the `gyro`'s, or None. It is the column with the name of
    the gyro's time column, else the best one. A column of that name also takes the gyro's unit,
    unless only its own unit puts its first time near the gyro's, `start`, in s."""
    name, names = gyro_header.names[gyro.column], table.header.names
    if name and name in names:
        found = _timebase(table, ReadSettings(time=names.index(name) + 1))
        if found and found.text == gyro.text:
            shared = replace(found, seconds_per_count=gyro.seconds_per_count, origin=gyro.origin)
            clocks = shared, replace(found, origin=gyro.origin)
            near = (c for c in clocks if abs(_start(c, table) - start) < MAX_START_DIFFERENCE_S)
            return next(near, shared)
    unnamed = None if any(names) else rising_column(table.peek(PEEK_ROWS))
    found = _timebase(table, ReadSettings(time=None if unnamed is None else unnamed + 1))
    return found and replace(found, origin=gyro.origin)


def _start(clock: Timebase, table: Table) -> float:
    """A table's first readable time, in s after the clock's origin; NaN if it has none."""
    return next(iter(clock.first_times(table.peek(PEEK_ROWS))), np.nan)
