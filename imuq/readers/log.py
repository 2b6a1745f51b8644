"""Rows to samples: interpret a log's columns from its header and first rows, then convert them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from imuq.consistency.statistics import HARD_LIMIT, RARE_LIMIT
from imuq.errors import ImuqError
from imuq.options import ReadSettings
from imuq.readers.cleaning import Feed, Timing
from imuq.readers.columns import Triple, given_triple, named_triples, rising_column
from imuq.readers.loggers import identify
from imuq.readers.table import MOST_TEXT_LINES, Header, Rows, Table
from imuq.readers.timing.clock import (
    LIKELY_RATES_HZ,
    SLOW_RATE_HZ,
    SURE_RATES_IN_SECONDS_HZ,
    Clock,
    choose_clock,
)
from imuq.readers.timing.join import Joiner
from imuq.readers.units import (
    PER_SECOND,
    Basis,
    FirstRows,
    Scale,
    accel_scale,
    clock_factor,
    gravity_unit,
    gyro_scale,
    steady_size,
    unit_size,
)
from imuq.report import Report
from imuq.samples import MARKS_COLUMN, Samples, Source
from imuq.sampling import JUDGED_ROWS, Cadence
from imuq.stream import Block, Floats, Mark, Mask
from imuq.units import GRAVITY, Unit

AS_WRITTEN = Scale(Unit("any unit", "mag"), "only its direction and changes matter")


@dataclass(frozen=True)
class Channel:
    """Where a sensor's readings are, and their scale."""

    triple: Triple
    scale: Scale


@dataclass(frozen=True)
class Interpretation:
    """All that is needed to turn a table's rows into samples."""

    header: Header
    sensors: dict[str, Channel]
    """By `gyro`, `accel` and `mag`. The gyro is always there."""
    clock: Clock
    cadence: Cadence
    marks_column: int | None
    """In a recording."""
    resolution: float = 0.0
    peak: float = 0.0
    """Of the gyro's first values, as written."""
    settled: bool = True
    """False if more rows might change it."""

    @property
    def timed(self) -> bool:
        """False for a live stream that only the host's clock can time."""
        return bool(self.clock.timebase or self.clock.rate)

    @property
    def columns(self) -> set[int]:
        """Every column that is read."""
        columns = {c for sensor in self.sensors.values() for c in sensor.triple.columns}
        marks = () if self.marks_column is None else (self.marks_column,)
        return {*columns, *self.clock.columns, *marks}

    def feed(self, sparse_accel: bool) -> Feed:
        """What the pipeline has to know of the samples."""
        gyro, stamps = self.sensors["gyro"], self.clock.stamps
        recorded, given = self.marks_column is not None, gyro.scale.basis is Basis.OPTION
        unit = PER_SECOND.get(gyro.scale.unit, gyro.scale.unit)
        source = Source.in_columns(self.header.names) or Source(unit)
        size = gyro.scale.factor * unit_size(gyro.scale.unit, self.cadence.step)
        return Feed(
            self.header.source,
            replace(source, gyro_unit=unit) if given else source,
            self.cadence,
            Timing.STAMPED if stamps and not recorded else Timing.REPAIRED,
            tick=stamps.tick if stamps else 1.0,
            tick_is_guessed=bool(stamps and stamps.guessed),
            rate_limit=HARD_LIMIT if given or recorded else RARE_LIMIT,
            scale=gyro.scale,
            accel_scale=self.sensors["accel"].scale if "accel" in self.sensors else None,
            resolution=self.resolution * abs(size),
            peak=self.peak * abs(size),
            gyro_labels=tuple(map(self.header.label, gyro.triple.columns)),
            sparse_accel=sparse_accel or self.header.sparse,
            z_down=identify(self.header).z_down,
        )


@dataclass(frozen=True)
class Log:
    """An open log: samples in SI units, with the clock and the axes as written."""

    feed: Feed
    blocks: Iterator[Samples]
    interpretation: Interpretation | None = None
    """None for Samples that were given as they are."""


def read_samples(table: Table, settings: ReadSettings, report: Report) -> Log:
    """Interpret a table. Rows after the first are read as the blocks are taken."""
    interpreter = Interpreter(table.header, settings, report)

    def converted() -> Iterator[Samples | None]:
        yield from map(interpreter.push, table.rows)
        yield interpreter.flush()

    blocks = (part for block in converted() if block for part in block.split())
    first = next(blocks, None)
    if first is None or interpreter.interpretation is None:
        raise ImuqError(f"{table.header.source} has no rows", "Check that it was written whole.")
    table.wanted = interpreter.interpretation.columns
    return Log(interpreter.feed, chain([first], blocks), interpreter.interpretation)


def decide(
    header: Header, head: Rows, settings: ReadSettings, report: Report, live: bool
) -> Interpretation:
    """Work out the interpretation, or ask for what cannot be known."""
    triples, settings = _choose_columns(header, head, settings, report)
    logger = identify(header).name
    report.state("format", header.format + (f", from {logger}" if logger else ""))
    for name, triple in triples.items():
        report.state(name, ", ".join(map(header.label, triple.columns)))
    sound = np.isfinite(head.readings(triples["gyro"].columns).sum(axis=1))
    if not sound.any():
        label = header.label(triples["gyro"].columns[0])
        raise ImuqError(
            f"{header.source} has no row with three numbers for the gyro ({label}, …)",
            "Check the file, or give other columns with --gyro.",
        )
    if not sound.all():
        head = head.take(sound)

    clock = choose_clock(header, head, settings, report, triples["gyro"].words, live)
    t = clock.seconds(head) if clock.timebase or clock.rate else None
    if t is not None and not (timed := np.isfinite(t)).all():
        head, t = head.take(timed), t[timed]
    rows = FirstRows(t, **{name: head.readings(each.columns) for name, each in triples.items()})

    scales = {}
    if "accel" in triples:
        scales["accel"] = accel_scale(header, triples["accel"], settings, rows)
    scales["gyro"] = gyro_scale(header, triples["gyro"], settings, rows, scales.get("accel"))
    _doubt_columns(any(header.names), rows, report)
    settled = scales["gyro"].basis is not Basis.ASSUMED
    if not live:
        settled &= all(scale.basis is not Basis.ASSUMED for scale in scales.values())
        settled &= _try_clock(clock, rows, scales, report)
    interpretation = Interpretation(
        header,
        {name: Channel(triple, scales.get(name, AS_WRITTEN)) for name, triple in triples.items()},
        clock,
        rows.cadence,
        header.names.index(MARKS_COLUMN) if MARKS_COLUMN in header.names else None,
        rows.resolution,
        rows.peak,
        settled,
    )
    _state(interpretation, report)
    return interpretation


def _choose_columns(
    header: Header, head: Rows, settings: ReadSettings, report: Report
) -> tuple[dict[str, Triple], ReadSettings]:
    """The sensors' columns, and the settings with the time column of a headerless table."""
    options = {"gyro": settings.gyro, "accel": settings.accel, "mag": settings.mag}
    given = {s: given_triple(header, g, f"--{s}") for s, g in options.items() if g is not None}
    taken = {column for triple in given.values() for column in triple.columns}
    if any(header.names):
        found = named_triples(header, given.get("gyro"))
    else:
        time = rising_column(head, taken) if len(header.names) % 3 or given else None
        if settings.time is None and time is not None:
            settings = replace(settings, time=time + 1)
        time = int(str(settings.time)) - 1 if str(settings.time).isdecimal() else None
        found = guessed_triples(head, time)
        if "gyro" in given and given["gyro"].columns != getattr(found.get("gyro"), "columns", ()):
            found = {}
    triples = {s: triple for s, triple in found.items() if taken.isdisjoint(triple.columns)} | given

    if "gyro" not in triples:
        problem = "has no gyro columns"
        if "accel" in triples:
            problem = "has an accelerometer but no gyro, and turning is measured by a gyro"
        raise ImuqError(
            f"{header.source} {problem} ({header.listing()})",
            "Use a log with angular rates, or give their columns with --gyro X,Y,Z.",
        )
    if triples["gyro"].guessed:
        numbers = ",".join(str(column + 1) for column in triples["gyro"].columns)
        report.warn(
            "columns",
            f"there is no header, so the gyro was guessed to be columns {numbers}",
            f"Confirm with --gyro {numbers}, or give the right ones.",
            options=[f"--gyro={numbers}"],
        )
    return {sensor: triples[sensor] for sensor in options if sensor in triples}, settings


def _try_clock(clock: Clock, rows: FirstRows, scales: dict[str, Scale], report: Report) -> bool:
    """Whether the sensors have had their say on a unit of time that is guessed, or unlikely."""
    if not ((stamps := clock.stamps) and rows.cadence.step) or stamps.text:
        return True
    rate = 1 / rows.cadence.step
    if SLOW_RATE_HZ < rate < LIKELY_RATES_HZ[1] and not stamps.guessed:
        return True
    found = clock_factor(rows, scales["gyro"], scales.get("accel"))
    problem = f"the clock was read as {stamps.unit} ({stamps.evidence}), which gives {rate:.4g} Hz"
    if found and found != 1:
        micros = stamps.tick * found * 1e6
        unit = {1e-3: "ns", 1: "us", 1e3: "ms", 1e6: "s"}.get(round(micros, 6), f"{micros:g}us")
        report.warnings.pop("time unit", None)
        report.warn(
            "time unit",
            f"{problem}, but the sensors agree only at {rate / found:.4g} Hz",
            f"Give --time-unit {unit}, unless it is the gyro's scale that is wrong.",
            options=[f"--time-unit={unit}"],
        )
    elif rate > SURE_RATES_IN_SECONDS_HZ[1] and "time unit" not in report.warnings:
        report.warn("time unit", f"{problem}, faster than any gyro", "Check it; see --time-unit.")
    return found is not None


def _doubt_columns(named: bool, rows: FirstRows, report: Report) -> None:
    values, accel, size = rows.gyro, rows.accel, steady_size(rows.gyro)
    if accel is None:
        # A named gyro may well spin at 1 rad/s, and a perfectly constant one is simulated.
        near = any(abs(size / g - 1) < 0.03 for g in ([GRAVITY] if named else [GRAVITY, 1.0]))
        swapped = near and bool(np.ptp(values, 0).all())
    else:
        swapped = gravity_unit(size) is not None and gravity_unit(steady_size(accel)) is None
    if swapped:
        report.warn(
            "swapped",
            f"the gyro has a constant size of {size:.3g}, as an accelerometer has from gravity",
            "If the columns are swapped or mislabelled, give the right ones with --gyro.",
        )


def _state(interpretation: Interpretation, report: Report) -> None:
    header = interpretation.header
    for name in interpretation.sensors.keys() - {"mag"}:
        scale = interpretation.sensors[name].scale
        report.state(name, f"{report.facts[name]}: {scale} ({scale.evidence})")
    if rivals := interpretation.sensors["gyro"].triple.rivals:
        others = ", ".join(map(header.label, rivals[:3]))
        report.hint(
            "two gyros",
            f"the log has other gyro columns too ({others}, …)",
            "Choose them with --gyro.",
        )


# Tell the sensors apart in a table with no header, where its numbers leave no doubt.


def guessed_triples(head: Rows, time: int | None) -> dict[str, Triple]:
    """Three columns are a gyro. Of six or nine, gravity marks out the accelerometer."""
    numeric = [c for c in head.columns if c != time and np.isfinite(head.numbers(c)).any()]
    groups = [tuple(numeric[i : i + 3]) for i in range(0, len(numeric), 3)]
    if len(numeric) == 3:
        return {"gyro": Triple(groups[0], "the only three columns")}
    if len(numeric) not in (6, 9):
        return {}
    readings = [head.readings(group) for group in groups[:2]]
    step = 0.0 if time is None else Cadence.of(head.numbers(time)[:JUDGED_ROWS]).step
    like_gravity = [gravity_unit(steady_size(reading), step) is not None for reading in readings]
    if sum(like_gravity) != 1:
        return {}
    accel = like_gravity.index(True)
    found = {
        "gyro": Triple(groups[1 - accel], "guessed", guessed=True),
        "accel": Triple(groups[accel], "the size of gravity"),
    }
    return found | ({"mag": Triple(groups[2], "guessed")} if groups[2:] else {})


HEAD_CELLS = 1 << 20
"""A unit that the first JUDGED_ROWS leave open is decided on up to so many cells."""
LIVE_HEAD_ROWS = 64
SPARSE_SHARE = 0.2
"""A sensor that is absent from this share of the first rows just has rows of its own."""


class Interpreter:
    """Holds the first rows until it has interpreted them, then converts rows as they come."""

    def __init__(
        self, header: Header, settings: ReadSettings, report: Report, live: bool = False
    ) -> None:
        self.interpretation: Interpretation | None = None
        self.feed = Feed()
        """Set along with the interpretation."""
        self._header, self._settings, self._report, self._live = header, settings, report, live
        self._head_rows = max(1000, HEAD_CELLS // len(header.names))
        self._next_try = min(LIVE_HEAD_ROWS if live else JUDGED_ROWS, self._head_rows)
        self._held: list[Rows] = []
        self._converter: _Converter | None = None

    def push(self, rows: Rows) -> Samples | None:
        """Take rows and return the samples that are ready."""
        if self._converter:
            return self._converter.convert(rows)
        self._held.append(rows)
        count = sum(map(len, self._held))
        if count < self._next_try:
            mostly_text = sum(len(held.skipped) for held in self._held) > MOST_TEXT_LINES
            if mostly_text and not count:
                raise ImuqError(
                    f"{self._header.source} has text in place of rows", "Check the file."
                )
            return self.flush() if mostly_text else None
        # A file is judged on a fixed number of rows, so that block sizes cannot matter.
        head_rows = count if self._live else self._next_try
        if head_rows < self._head_rows and (sure := self._decide_if_sure(head_rows)):
            return self._begin(sure)
        self._next_try = min(2 * count, self._head_rows) if self._live else self._head_rows
        return self.flush() if count >= self._head_rows else None

    def flush(self) -> Samples | None:
        """Decide now, and return the samples that were held. More rows may follow."""
        if not any(self._held):
            return None
        return self._begin(self._decide(self._head_rows, self._report))

    def _decide(self, head_rows: int, report: Report) -> Interpretation:
        head = Rows.join(self._held).take(slice(head_rows))
        return decide(self._header, head, self._settings, report, self._live)

    def _decide_if_sure(self, head_rows: int) -> Interpretation | None:
        try:
            interpretation = self._decide(head_rows, draft := Report())
        except ImuqError:
            return None
        if not interpretation.settled:
            return None
        self._report.adopt(draft)
        return interpretation

    def _begin(self, interpretation: Interpretation) -> Samples | None:
        rows, self._held, self.interpretation = Rows.join(self._held), [], interpretation
        self._converter = _Converter(interpretation, rows)
        self.feed = self._converter.feed
        return self._converter.convert(rows)


class _Converter:
    """Applies an interpretation to rows."""

    def __init__(self, interpretation: Interpretation, head: Rows) -> None:
        self.interpretation, self._clock = interpretation, interpretation.clock.starting_with(head)
        head = head.take(slice(JUDGED_ROWS))
        absent = {
            name: np.isnan(head.readings(sensor.triple.columns)).all(axis=1)
            for name, sensor in interpretation.sensors.items()
        }
        damaged = np.all(list(absent.values()), axis=0)  # Such a row is no sensor's turn.
        sparse = {name for name in absent if (absent[name] & ~damaged).mean() > SPARSE_SHARE}
        self._count = 0
        self.feed = interpretation.feed(sparse_accel=bool(sparse & {"gyro", "accel"}))
        self._joiner = Joiner(absent.keys() - {"gyro"}, patience=0) if "gyro" in sparse else None

    def convert(self, rows: Rows) -> Samples | None:
        interpretation = self.interpretation
        sensors = {
            name: rows.readings(sensor.triple.columns)
            for name, sensor in interpretation.sensors.items()
        }
        for name, values in sensors.items():
            if (factor := interpretation.sensors[name].scale.to_si) != 1:
                values *= factor
        own = None
        if self._joiner:
            own = np.isnan(sensors["gyro"]).sum(axis=1) < 3
            sensors = self._in_turns(self._joiner, sensors, own)
        marks = interpretation.marks_column
        block = Block(
            self._clock.seconds(rows, self._count, own),
            self._clock.origin,
            None if marks is None else np.nan_to_num(rows.numbers(marks)).clip(0, 15).astype("u1"),
        )
        lines = rows.lines
        if own is not None:
            block, lines = block.take(own), None if lines is None else lines[own]
        samples = Samples(
            **vars(block),
            gyro=sensors["gyro"],
            accel=sensors.get("accel"),
            mag=sensors.get("mag"),
            lines=lines,
            source=self.feed.source,
        )
        self._count += len(samples)  # A bad row still took its turn, so it is counted.
        return _with_text_lines(samples, rows.skipped) if rows.skipped else samples or None

    def _in_turns(self, joiner: Joiner, sensors: dict[str, Floats], own: Mask) -> dict[str, Floats]:
        """Where sensors take turns, the others' readings go to the gyro's next row."""
        turns = (self._count + np.cumsum(own) - own) / 100  # As if the gyro's rows were at 100 Hz.
        for name, values in sensors.items():
            rows = own if name == "gyro" else slice(None)
            joiner.push(name, turns[rows], values[rows])
        return joiner.take()[1]


def _with_text_lines(samples: Samples, lines: tuple[int, ...]) -> Samples:
    """Put in an empty row for each line of text, so that one stage tells of all bad rows."""
    nothing = np.full((len(lines), 3), np.nan, order="F")
    text = replace(
        samples,
        t=nothing[:, 0],
        marks=None,
        gyro=nothing,
        accel=nothing,
        mag=nothing,
        lines=np.array(lines),
    )
    absent: dict[str, Any] = {
        name: None for name in ("accel", "mag") if getattr(samples, name) is None
    }
    both = Samples.join([samples, replace(text, **absent).mark(Mark.TEXT, slice(None))])
    assert both.lines is not None
    return both.take(np.argsort(both.lines, kind="stable"))
