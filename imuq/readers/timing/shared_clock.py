"""A whole recording as one table: the gyro's rows, with the other sensors joined on by time."""

from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from imuq.errors import ImuqError, UsageError
from imuq.options import ReadSettings
from imuq.readers.columns import rising_column
from imuq.readers.companions import NAMES, Companions, Parts, ratio, sum_of
from imuq.readers.formats.files import Progress
from imuq.readers.loggers import identify, stated_rate
from imuq.readers.sources import Opener
from imuq.readers.streams import HEAD_ROWS, Recording
from imuq.readers.table import Header, Rows, Table
from imuq.readers.timing.clock import MOST_CLOCKS, Timebase, choose_timebase, named_clocks
from imuq.readers.timing.join import LEAP_S, Piece, join_streams
from imuq.report import Report
from imuq.stream import Floats

FUSED = {None: (), "6d": ("accel",), "9d": ("accel", "mag")}
NEAR_START_S = 60.0
"""Clocks that start within this of each other are taken for one clock."""
LEAST_COVERED = 0.9
"""A stream that spans less of the gyro's time than this is told of."""
NOMINAL_RATE = 100.0
"""Hz. Any would do for streams that are joined by counting their rows."""


@contextmanager
def open_recording(
    path: str | Path,
    settings: ReadSettings,
    report: Report,
    progress: Progress | None = None,
    fuse: str | None = None,
    any_topic: bool = False,
) -> Iterator[Table]:
    """Open a file, a folder, or standard input for `-`.

    A stream that cannot be joined is left out with a warning, unless an option names it or `fuse`
    needs it. With `any_topic`, a --topic that matches nothing is no error.
    """
    needed = {*FUSED[fuse], *(sensor for sensor in NAMES if getattr(settings, f"{sensor}_from"))}
    with ExitStack() as stack:
        opener = Opener(stack, settings, report, progress)
        recording = opener.recording(path)
        table = recording.main(settings.topic, any_topic)
        recording = recording.inner.get(recording.chosen, recording)
        added = Companions(recording, table, opener, needed).find()
        yield _Joined(table, added, needed, settings, report).table if added else table


def as_recording(table: Table, settings: ReadSettings, report: Report) -> Table:
    """A table in memory, with its gravity added and its platform's sign, as a file's would be."""
    if settings.accel_from or settings.mag_from:
        raise UsageError("accel_from and mag_from go with a log's path", "Give the path instead.")
    added = Companions(Recording.of(table), table, Opener(ExitStack(), settings, report), ()).find()
    return _Joined(table, added, (), settings, report).table if added else table


class _Joined:
    """The gyro's table with three more columns for each sensor that is added to it."""

    def __init__(
        self,
        main: Table,
        added: Mapping[str, Parts],
        needed: Collection[str],
        settings: ReadSettings,
        report: Report,
    ) -> None:
        self._main, self._needed, self._report = main, needed, report
        self._own = {sensor: parts for sensor, parts in added.items() if parts[0].table is main}
        self._apart = {sensor: parts for sensor, parts in added.items() if sensor not in self._own}
        others = [part.table for parts in self._apart.values() for part in parts]
        self._clocks = _shared_clock(main, others, settings) if others else {}
        self._by_line = all(table.header.source == main.header.source for table in others)
        self._spans: dict[Table, tuple[float, float]] = {}
        for sensor, parts in list(self._apart.items()) if self._clocks else ():
            if untimed := [part.name for part in parts if part.table not in self._clocks]:
                self._fail(sensor, f"{untimed[0]} has no clock to join it to the gyro by")
                del self._apart[sensor]

        header, names = main.header, list(main.header.names)
        self._columns = {}
        for sensor, parts in (self._own | self._apart).items():
            unit = parts[0].unit if sensor == "accel" else None
            suffix = f" ({unit.name})" if unit and unit != identify(header).accel_unit else ""
            self._columns[sensor] = tuple(range(len(names), len(names) + 3))
            names += [f"{sensor} {axis}{suffix}" for axis in "xyz"]
        sparse = header.sparse or "accel" in self._apart
        header = replace(header, names=tuple(names), sensors=self._columns, sparse=sparse)
        self.table = Table(header, self._rows())

    def _rows(self) -> Iterator[Rows]:
        main, waiting = self._main, deque[Rows]()
        own = self._used(main, [part for parts in self._own.values() for part in parts])

        def leader() -> Iterator[Piece]:
            for t, rows in self._timed(main):
                waiting.append(rows)
                yield t, np.empty((len(t), 0))
                if wanted := self.table.wanted:
                    main.wanted = own | {c for c in wanted if c < len(main.header.names)}

        served = dict.fromkeys(self._apart, _NO_SPAN)
        others = {sensor: self._pieces(parts) for sensor, parts in self._apart.items()}
        for t, values in join_streams(leader(), others):
            rows = _first_rows(waiting, len(t))
            values |= {sensor: sum_of(parts, rows) for sensor, parts in self._own.items()}
            more = {c: values[s][:, i] for s, at in self._columns.items() for i, c in enumerate(at)}
            served = {s: _spanning(served[s], t[np.isfinite(values[s][:, 0])]) for s in served}
            yield replace(rows, columns={**rows.columns, **more})
        for sensor, rest in others.items():
            if self._clocks:
                self._check_span(sensor, *served[sensor])
            else:
                self._check_length(sensor, rest)

    def _used(self, table: Table, parts: Parts) -> set[int]:
        clock = self._clocks[table].columns if table in self._clocks else ()
        return {*clock, *(column for part in parts for column in part.triple.columns)}

    def _timed(self, table: Table) -> Iterator[tuple[Floats, Rows]]:
        """Rows with their times. With no clock, events go by their lines, and others by count."""
        rate = stated_rate(table.header) or stated_rate(self._main.header) or NOMINAL_RATE
        count, clock = 0, self._clocks.get(table)
        spread = _within_seconds(clock.seconds(table.peek(HEAD_ROWS)) if clock else np.empty(0))
        for rows in table.rows:
            if clock:
                t = spread(clock.seconds(rows))
            elif self._by_line and rows.lines is not None:
                t = rows.lines / NOMINAL_RATE
            else:
                t = (count + np.arange(len(rows))) / rate
            self._spans[table] = _spanning(self._spans.get(table, _NO_SPAN), t)
            count += len(rows)
            yield t, rows

    def _pieces(self, parts: Parts) -> Iterator[Piece]:
        if (table := parts[0].table) is parts[-1].table:
            table.wanted = self._used(table, parts)
            return ((t, sum_of(parts, rows)) for t, rows in self._timed(table))
        both = join_streams(self._pieces(parts[1:]), {"gravity": self._pieces(parts[:1])})
        return ((t, v["gravity"] + v[""] * ratio(parts[1], parts[0])) for t, v in both)

    def _fail(self, sensor: str, problem: str) -> None:
        remedy = "Give streams of one recording, on one clock."
        if sensor in self._needed:
            raise ImuqError(problem, remedy)
        self._report.warn(f"{NAMES[sensor]} stream", f"{problem}, so it was left out", remedy)

    def _check_span(self, sensor: str, first: float, last: float) -> None:
        """Given the gyro's times at the sensor's first and last readings."""
        part, origin = self._apart[sensor][-1], self._clocks[self._main].origin
        start, end = self._spans[self._main]
        gyro = f"the gyro runs from {origin + start:.3f} to {origin + end:.3f} s"
        if first > last:
            own = f"it starts at {origin + self._spans[part.table][0]:.3f} s"
            self._fail(sensor, f"{part.name} shares no time with the gyro: {own}, and {gyro}")
        elif last - first < LEAST_COVERED * (end - start) - LEAP_S:
            tell = self._report.warn if sensor in ("accel", *self._needed) else self._report.hint
            tell(
                f"{NAMES[sensor]} stream",
                f"{part.name} spans only {origin + first:.3f} to {origin + last:.3f} s; {gyro}",
                f"Outside that, the {NAMES[sensor]} corrects nothing. Check their clocks.",
            )

    def _check_length(self, sensor: str, rest: Iterator[Piece]) -> None:
        deque(rest, maxlen=0)
        part, end = self._apart[sensor][-1], self._spans[self._main][1]
        if abs(self._spans[part.table][1] - end) > 0.01 * end + 10 / NOMINAL_RATE:
            self._report.warn(
                f"{NAMES[sensor]} stream",
                f"{part.name} was joined to the gyro with no clock, yet their lengths differ",
                "Fusion is wrong unless they have one rate and start. Give each a time column.",
            )


def _within_seconds(head: Floats) -> Callable[[Floats], Floats]:
    """What spreads the rows over each second, if these first stamps are all whole seconds."""
    seconds, counts = np.unique(head[np.isfinite(head)], return_counts=True)
    if len(seconds) < 3 or (seconds % 1).any():
        return lambda t: t
    rate, run = np.median(counts[1:-1]), np.empty(0)

    def spread(t: Floats) -> Floats:
        nonlocal run
        both = np.append(run, t)
        index = np.arange(len(both))
        since = index - np.maximum.accumulate(index * (np.diff(both, prepend=np.nan) != 0))
        run = both[since.size - 1 - since[-1] :] if len(t) else run
        return t + np.minimum(since, rate - 1)[len(both) - len(t) :] / rate

    return spread


_NO_SPAN = np.inf, -np.inf


def _spanning(span: tuple[float, float], t: Floats) -> tuple[float, float]:
    return np.fmin.reduce(t, initial=span[0]), np.fmax.reduce(t, initial=span[1])


def _first_rows(waiting: deque[Rows], count: int) -> Rows:
    """Take so many rows from the front."""
    parts: list[Rows] = []
    while count:
        rows = waiting.popleft()
        if len(rows) > count:
            waiting.appendleft(rows.take(slice(count, None)))
            rows = replace(rows.take(slice(count)), skipped=rows.skipped)
        parts.append(rows)
        count -= len(rows)
    return Rows.join(parts)


# The clock that streams have in common.


def _shared_clock(
    main: Table, others: Collection[Table], settings: ReadSettings
) -> dict[Table, Timebase]:
    """Timebases from one origin, for the gyro's table and those others that have a clock.

    Of the gyro's clocks it is the best by which all start at about one time. One that each file
    starts at zero is a last resort.
    """
    named = islice(named_clocks(main.header, main.peek(HEAD_ROWS)), MOST_CLOCKS)
    choices: list[dict[Table, Timebase]] = []
    for column in settings.time, *(index + 1 for index in named):
        if own := _timebase(main, replace(settings, time=column)):
            start = _start(own, main)
            clocks = {table: _like(own, main.header, start, table) for table in others}
            if found := {table: clock for table, clock in clocks.items() if clock}:
                choices.append({main: own} | found)

    def rank(clocks: Mapping[Table, Timebase]) -> tuple[bool, bool]:
        starts = [_start(clock, table) for table, clock in clocks.items()]
        return not np.ptp(starts) < NEAR_START_S, not (any(starts) or clocks[main].origin)

    return min(choices, key=rank, default={})


def _timebase(table: Table, settings: ReadSettings) -> Timebase | None:
    with suppress(ImuqError):
        return choose_timebase(table.header, table.peek(HEAD_ROWS), settings, Report())
    return None


def _like(own: Timebase, header: Header, start: float, table: Table) -> Timebase | None:
    """Another table's clock of the same name, or else its best.

    One name means one unit, unless only the unit that the clock shows for itself starts it right.
    """
    name, names = header.names[own.column], table.header.names
    if name and name in names:
        found = _timebase(table, ReadSettings(time=names.index(name) + 1))
        if found and found.text == own.text:
            units = (
                replace(found, tick=tick, origin=own.origin) for tick in (own.tick, found.tick)
            )
            return min(
                units, key=lambda clock: not abs(_start(clock, table) - start) < NEAR_START_S
            )
    unnamed = None if any(names) else rising_column(table.peek(HEAD_ROWS))
    found = _timebase(table, ReadSettings(time=None if unnamed is None else unnamed + 1))
    return found and replace(found, origin=own.origin)


def _start(clock: Timebase, table: Table) -> float:
    t = clock.seconds(table.peek(HEAD_ROWS).take(slice(100)))
    return next(iter(t[np.isfinite(t)]), np.nan)
