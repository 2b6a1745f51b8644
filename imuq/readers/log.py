"""The steps of reading a log, in order: from a path to Samples in SI units.
The steps are numbered in imuq.readers. `head` is a table's first rows, on which choices rest."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from imuq.consistency.unit_scores import CONSUMER_LIMIT, HARD_LIMIT
from imuq.errors import ImuqError, UsageError
from imuq.options import ReadSettings
from imuq.readers import units
from imuq.readers.columns import Triple, given_triple, named_triples
from imuq.readers.companions import NAMES, Companions
from imuq.readers.decisions import Decisions, Timing
from imuq.readers.formats.files import Progress
from imuq.readers.headerless import guess_triples, rising_column
from imuq.readers.sources import Opener
from imuq.readers.streams import Recording
from imuq.readers.table import MAX_TEXT_LINES, Rows, Table
from imuq.readers.timing.clock import USUAL_RATES_IN_SECONDS_HZ, choose_clock
from imuq.readers.timing.join import NOMINAL_RATE, Joiner
from imuq.readers.timing.joined_table import JoinedTable
from imuq.report import Finding, Report
from imuq.samples import SENSORS, Samples, Source
from imuq.sampling import ESTIMATION_ROWS
from imuq.stream import Block, Mark
from imuq.units import GRAVITY, Unit

MAX_HEAD_CELLS, MIN_HEAD_ROWS = 1 << 20, 1000  # Bound the second attempt at an ambiguous unit.
LIVE_HEAD_ROWS = 64  # A live stream's first attempt; each later one has twice the rows.
SPARSE_FRACTION = 0.2  # A sensor that is absent from more of the first rows has rows of its own.
GRAVITY_LIKE = 0.03  # A "gyro" whose norm is constant and this near gravity's is an accelerometer.
MAG_SCALE = units.Scale(Unit("any unit", "mag"), "only its direction and changes matter")


@dataclass(frozen=True)
class Log:
    """An open log: how it is read, and its samples in SI units, before any cleaning or repair."""

    decisions: Decisions
    blocks: Iterator[Samples]


@contextmanager
def open_recording(
    path: str | Path,
    settings: ReadSettings,
    report: Report,
    progress: Progress | None = None,
    fuse: str | None = None,
    any_topic: bool = False,
) -> Iterator[tuple[Table, Decisions]]:
    """Steps 1 to 3: open a file, a folder or `-` (stdin), and yield the gyro's table, with the
    other sensors joined on by time, and the decisions so far. A stream that cannot be joined is
    left out with a warning; it is an error if an option names it or if `fuse` (6d or 9d) needs it.
    With `any_topic`, a --topic that matches nothing is no error."""
    needed = {sensor for sensor in NAMES if getattr(settings, f"{sensor}_from")}
    needed |= {None: set(), "6d": {"accel"}, "9d": {"accel", "mag"}}[fuse]
    with ExitStack() as stack:
        opener = Opener(stack, settings, report, progress)
        recording = opener.recording(path)
        table = recording.main_table(settings.topic, any_topic)
        recording = recording.inner.get(recording.chosen, recording)  # A file of several streams.
        yield _with_other_sensors(recording, table, opener, needed)


def as_recording(table: Table, settings: ReadSettings, report: Report) -> tuple[Table, Decisions]:
    """Steps 2 and 3 for a table in memory: the table and the decisions so far. If it holds gravity
    and linear acceleration separately, their sum is added as the accelerometer's columns."""
    if settings.accel_from or settings.mag_from:
        raise UsageError("accel_from and mag_from go with a log's path", "Give the path instead.")
    opener = Opener(ExitStack(), settings, report)
    return _with_other_sensors(Recording.of(table), table, opener, ())


def _with_other_sensors(
    recording: Recording, table: Table, opener: Opener, needed: Collection[str]
) -> tuple[Table, Decisions]:
    """The gyro's `table` with the recording's accelerometer and magnetometer joined on by time, if
    it lacks them, and the decisions so far. A `needed` sensor that is unusable is an error."""
    added, platform = Companions(recording, table, opener, needed).find()
    if not added:
        return table, Decisions(table.header, platform=platform)
    joined = JoinedTable(table, added, needed, platform, opener.settings, opener.report)
    return joined.table, Decisions(joined.table.header, joined.columns, platform, joined.sparse)


def read_samples(
    table: Table, settings: ReadSettings, report: Report, decisions: Decisions | None = None
) -> Log:
    """Steps 4 to 7: read a table as a Log in SI units. `decisions` are those of steps 1 to 3."""
    return LogReader(decisions or Decisions(table.header), settings, report).read(table)


class LogReader:
    """Buffers a table's first rows until columns, clock and units are chosen; then converts rows.
    If a file's first ESTIMATION_ROWS leave a unit ambiguous, the choice is made once more, on more
    rows. For a `live` stream it is retried each time the number of rows has doubled."""

    def __init__(
        self, decisions: Decisions, settings: ReadSettings, report: Report, live: bool = False
    ) -> None:
        self.decisions = self._initial_decisions = decisions  # `decisions` is updated at each step.
        self._settings, self._report, self._live = settings, report, live
        # Counts of buffered rows: that which forces a decision, and that for the next attempt.
        self._max_rows = max(MIN_HEAD_ROWS, MAX_HEAD_CELLS // len(decisions.header.names))
        self._next_attempt = min(LIVE_HEAD_ROWS if live else ESTIMATION_ROWS, self._max_rows)
        self._held: list[Rows] = []  # The rows that are buffered until the decisions are final.
        self._converter: _Converter | None = None  # None until then.

    @property
    def decided(self) -> bool:
        """Whether `decisions` is final."""
        return self._converter is not None

    def read(self, table: Table) -> Log:
        """Read enough rows to decide (raising if there are none); the Log reads the rest lazily."""

        def converted_blocks() -> Iterator[Samples | None]:
            yield from map(self.push, table.rows)
            yield self.flush()

        blocks = (part for block in converted_blocks() if block for part in block.split())
        if (first := next(blocks, None)) is None:
            problem = f"{table.header.source} has no rows"
            raise ImuqError(problem, "Check that it was written whole.")
        table.wanted = self.decisions.columns
        return Log(self.decisions, chain([first], blocks))

    def push(self, rows: Rows) -> Samples | None:
        """Convert rows to samples. Until the decisions are final, buffer the rows and return None;
        the call that finalises them returns the samples of all the buffered rows."""
        if self._converter:
            return self._converter.convert(rows)
        self._held.append(rows)
        count = sum(map(len, self._held))
        if count < self._next_attempt:
            too_much_text = sum(len(held.skipped) for held in self._held) > MAX_TEXT_LINES
            if too_much_text and not count:
                source = self.decisions.header.source
                raise ImuqError(f"{source} has text in place of rows", "Check the file.")
            return self.flush() if too_much_text else None
        # A file is decided on a fixed number of rows, so that block sizes cannot matter.
        head_rows = count if self._live else self._next_attempt
        if head_rows < self._max_rows and self._try_deciding(head_rows):
            return self._convert_held()
        self._next_attempt = min(2 * count, self._max_rows) if self._live else self._max_rows
        return self.flush() if count >= self._max_rows else None

    def flush(self) -> Samples | None:
        """Finalise the decisions now and convert the buffered rows; None if none are buffered. More
        rows may be pushed afterwards."""
        if not any(self._held):
            return None
        self._decide(self._max_rows, self._report)
        return self._convert_held()

    def _try_deciding(self, head_rows: int) -> bool:
        """Run `_decide`, and return whether it succeeded with no ambiguity. Only then are its
        findings added to the report; an ImuqError just gives False."""
        try:
            if certain := self._decide(head_rows, attempt := Report()):
                self._report.extend(attempt)
        except ImuqError:
            return False
        return certain

    def _decide(self, head_rows: int, report: Report) -> bool:
        """Set `decisions` from the first `head_rows` buffered rows. Returns False if more rows
        could help: a sensor's unit (live, the gyro's) is assumed, or the time unit unconfirmed."""
        head, settings = Rows.join(self._held).take(slice(head_rows)), self._settings
        self.decisions = _choose_columns(self._initial_decisions, head, settings, report)
        head = _rows_with_gyro(self.decisions, head)
        self.decisions = _choose_clock(self.decisions, head, settings, report, self._live)
        first = units.FirstRows.of(head, self.decisions.clock, self.decisions.triples)
        self.decisions = _choose_units(self.decisions, first, settings, report)
        clock, scales = self.decisions.clock, self.decisions.scales
        assumed = {s for s, scale in scales.items() if scale.basis is units.Basis.ASSUMED}
        time_factor = 1.0 if self._live else units.time_unit_factor(clock, first, scales)
        self.decisions = _settle_time_unit(self.decisions, time_factor, report, self._live)
        return "gyro" not in assumed if self._live else not assumed and time_factor is not None

    def _convert_held(self) -> Samples | None:
        """Record any sparse sensor, create the converter, and empty the buffer through it."""
        rows, self._held = Rows.join(self._held), []
        sparse = _sparse_sensors(self.decisions, rows.take(slice(ESTIMATION_ROWS)))
        if sparse & {"gyro", "accel"}:
            self.decisions = replace(self.decisions, sparse_accel=True)
        self._converter = _Converter(self.decisions, rows, interleaved="gyro" in sparse)
        return self._converter.convert(rows)


def _choose_columns(
    chosen: Decisions, head: Rows, settings: ReadSettings, report: Report
) -> Decisions:
    """Step 4: `chosen` plus each sensor's columns, from the options, else the header's names, else
    the values. Reports the choice, and raises if there is no gyro."""
    header, time = chosen.header, settings.time
    given = {
        s: Triple(chosen.joined[s], f"--{s}", s)
        if s in chosen.joined
        else given_triple(header, columns, f"--{s}")
        for s in SENSORS
        if (columns := getattr(settings, s)) is not None
    }
    taken = {column for triple in given.values() for column in triple.columns}
    if any(header.names):
        found = named_triples(header, given.get("gyro"))
        found |= {s: Triple(columns, "joined by time", s) for s, columns in chosen.joined.items()}
    else:
        may_have_clock = len(header.names) % 3 or given  # 3, 6 or 9 columns are sensors alone.
        rising = rising_column(head, taken) if may_have_clock else None
        time = rising + 1 if time is None and rising is not None else time  # --time counts from 1.
        found = guess_triples(head, int(str(time)) - 1 if str(time).isdecimal() else None)
        if "gyro" in given and given["gyro"].columns != getattr(found.get("gyro"), "columns", ()):
            found = {}  # --gyro contradicts the guess, so none of it is used.
    triples = {s: triple for s, triple in found.items() if taken.isdisjoint(triple.columns)} | given
    if "gyro" not in triples:
        problem = "has an accelerometer but no gyro, and turning is measured by a gyro"
        problem = problem if "accel" in triples else "has no gyro columns"
        remedy = "Use a log with angular rates, or give their columns with --gyro X,Y,Z."
        raise ImuqError(f"{header.source} {problem} ({header.listing()})", remedy)
    if triples["gyro"].guessed:
        numbers = ",".join(str(column + 1) for column in triples["gyro"].columns)
        problem = f"there is no header, so the gyro was guessed to be columns {numbers}"
        remedy = f"Confirm with --gyro {numbers}, or give the right ones."
        report.warn("columns", problem, remedy, options=[f"--gyro={numbers}"])
    triples = {s: triples[s] for s in SENSORS if s in triples}
    chosen = replace(chosen, triples=triples, time_column=time)
    report.state("format", chosen.format)
    for sensor in chosen.triples:
        report.state(sensor, ", ".join(chosen.labels(sensor)))
    return chosen


def _rows_with_gyro(chosen: Decisions, head: Rows) -> Rows:
    """The rows that have three numbers for the gyro. It is an error if there are none."""
    valid = np.isfinite(head.readings(chosen.triples["gyro"].columns).sum(axis=1))
    if not valid.any():
        problem = f"has no row with three numbers for the gyro ({chosen.labels('gyro')[0]}, …)"
        remedy = "Check the file, or give other columns with --gyro."
        raise ImuqError(f"{chosen.header.source} {problem}", remedy)
    return head if valid.all() else head.take(valid)


def _choose_clock(
    chosen: Decisions, head: Rows, settings: ReadSettings, report: Report, live: bool
) -> Decisions:
    """Step 5: `chosen` plus the clock (a time column and its unit, or a rate) and its Timing."""
    settings, gyro_words = replace(settings, time=chosen.time_column), chosen.triples["gyro"].words
    clock = choose_clock(chosen.header, head, settings, report, gyro_words, live)
    timing = Timing.STAMPED if clock.timestamps and chosen.marks_column is None else Timing.REPAIRED
    warning = clock.timebase.unit_warning if clock.timebase else None
    return replace(chosen, clock=clock, timing=timing, unconfirmed_time_unit=warning)


def _choose_units(
    chosen: Decisions, first: units.FirstRows, settings: ReadSettings, report: Report
) -> Decisions:
    """Step 6: `chosen` plus each sensor's scale and the gyro's resolution, peak and rate limit."""
    header, triples, scales = chosen.header, chosen.triples, {}
    if accel := triples.get("accel"):
        scales["accel"] = units.accel_scale(header, accel, settings, first, chosen.platform)
    gyro = units.gyro_scale(header, triples["gyro"], settings, first, scales.get("accel"))
    scales["gyro"] = gyro
    _warn_if_swapped(any(header.names), first, report)
    for sensor, scale in scales.items():
        report.state(sensor, f"{', '.join(chosen.labels(sensor))}: {scale} ({scale.reason})")
    if others := ", ".join(map(header.label, triples["gyro"].alternatives[:3])):
        problem = f"the log has other gyro columns too ({others}, …)"
        report.hint("two gyros", problem, "Choose them with --gyro.")
    by_option, unit = gyro.basis is units.Basis.OPTION, units.PER_SECOND.get(gyro.unit, gyro.unit)
    source = Source.in_columns(header.names) or Source(unit)
    to_rad_s = abs(gyro.factor * units.unit_size(gyro.unit, first.sampling.interval))
    return replace(
        chosen,
        sampling=first.sampling,
        scales=scales | ({"mag": MAG_SCALE} if "mag" in triples else {}),
        source=replace(source, gyro_unit=unit) if by_option else source,
        resolution=first.resolution * to_rad_s,
        peak=first.peak * to_rad_s,
        rate_limit=HARD_LIMIT if by_option or chosen.marks_column is not None else CONSUMER_LIMIT,
    )


def _warn_if_swapped(has_names: bool, first: units.FirstRows, report: Report) -> None:
    """Warn if the gyro's readings have the constant norm of gravity, and no other sensor's do."""
    norm = units.steady_norm(first.gyro)
    if first.accel is None:
        # A named gyro may well spin at 1 rad/s, and a perfectly constant one is simulated.
        gravities = [GRAVITY] if has_names else [GRAVITY, 1.0]
        swapped = any(abs(norm / g - 1) < GRAVITY_LIKE for g in gravities)
        swapped &= bool(np.ptp(first.gyro, 0).all())
    else:
        accel_is_gravity = units.gravity_unit(units.steady_norm(first.accel)) is not None
        swapped = units.gravity_unit(norm) is not None and not accel_is_gravity
    if swapped:
        message = (
            f"the gyro has a constant norm of {norm:.3g}, as an accelerometer has from gravity"
        )
        remedy = "If the columns are swapped or mislabelled, give the right ones with --gyro."
        report.warn("swapped", message, remedy)


def _settle_time_unit(
    chosen: Decisions, factor: float | None, report: Report, live: bool
) -> Decisions:
    """`chosen` with the result of checking the clock's unit. The sensors agree if that unit is
    multiplied by `factor` (1: right or untested; None: no factor fits). A warning is reported now,
    or kept in `unconfirmed_time_unit` if the later gravity check may still confirm the unit."""
    warning, wrong = chosen.unconfirmed_time_unit, False
    stamps = chosen.clock.timestamps
    if stamps and chosen.sampling.interval and not (live or stamps.text):
        rate = 1 / chosen.sampling.interval
        clock = f"the clock was read as {stamps.unit} ({stamps.reason}), which gives {rate:.4g} Hz"
        if factor and (wrong := factor != 1):
            us = stamps.seconds_per_count * factor * 1e6  # The clock's corrected unit, in µs.
            unit = {1e-3: "ns", 1: "us", 1e3: "ms", 1e6: "s"}.get(round(us, 6), f"{us:g}us")
            problem = f"{clock}, but the sensors agree only at {rate / factor:.4g} Hz"
            remedy = f"Give --time-unit {unit}, unless it is the gyro's scale that is wrong."
            warning = Finding("time unit", problem, remedy, options=(f"--time-unit={unit}",))
        elif rate > USUAL_RATES_IN_SECONDS_HZ[1] and not warning:
            problem = f"{clock}, faster than any gyro"
            warning = Finding("time unit", problem, "Check it; see --time-unit.")
    if warning and (live or wrong or "accel" not in chosen.triples):
        report.add(warning)
        warning = None
    return replace(chosen, unconfirmed_time_unit=warning, time_unit_is_wrong=wrong)


def _sparse_sensors(chosen: Decisions, head: Rows) -> set[str]:
    """The sensors that are missing in over SPARSE_FRACTION of the rows while another is present."""
    absent = {s: np.isnan(head.readings(t.columns)).all(axis=1) for s, t in chosen.triples.items()}
    all_absent = np.all(list(absent.values()), axis=0)
    return {sensor for sensor in absent if (absent[sensor] & ~all_absent).mean() > SPARSE_FRACTION}


class _Converter:
    """Step 7: converts rows to Samples in SI units. If the sensors are `interleaved`, each in rows
    of its own, the other sensors' readings are attached to the gyro's next row."""

    def __init__(self, decisions: Decisions, head: Rows, interleaved: bool) -> None:
        self._decisions, self._clock = decisions, decisions.clock.starting_with(head)
        others = decisions.triples.keys() - {"gyro"}
        self._joiner = Joiner(others, max_wait=0) if interleaved else None
        self._count = 0  # Gyro rows so far, invalid ones included: each takes a sample interval.

    def convert(self, rows: Rows) -> Samples | None:
        """The table's next rows as Samples in SI units, or None if they give none. Each skipped
        line of text becomes a row of NaN. Advances the row count, which gives times at a rate."""
        chosen = self._decisions
        sensors: dict[str, Any] = {s: rows.readings(t.columns) for s, t in chosen.triples.items()}
        for name, values in sensors.items():
            if (factor := chosen.scales[name].to_si) != 1:
                values *= factor
        has_gyro = None
        if self._joiner:  # Join by row order: t is the number of earlier gyro rows, as a time.
            has_gyro = np.isnan(sensors["gyro"]).sum(axis=1) < 3
            t = (self._count + np.cumsum(has_gyro) - has_gyro) / NOMINAL_RATE
            for name, values in sensors.items():
                own = has_gyro if name == "gyro" else slice(None)
                self._joiner.push(name, t[own], values[own])
            sensors = self._joiner.take()[1]
        t, marks, lines = self._clock.seconds(rows, self._count, has_gyro), None, rows.lines
        if chosen.marks_column is not None:
            marks = np.nan_to_num(rows.numbers(chosen.marks_column)).clip(0, Mark.TEXT - 1)
            marks = marks.astype(np.uint8)
        block = Block(t, self._clock.origin, marks)
        if has_gyro is not None:
            block, lines = block.take(has_gyro), None if lines is None else lines[has_gyro]
        samples = Samples(**vars(block), **sensors, lines=lines, source=chosen.source)
        self._count += len(samples)
        return _with_text_lines(samples, rows.skipped) if rows.skipped else samples or None


def _with_text_lines(samples: Samples, lines: tuple[int, ...]) -> Samples:
    """The samples plus a NaN row marked TEXT at each line number, for BadRowFilter to report."""
    nan = np.full((len(lines), 3), np.nan, order="F")
    sensors: dict[str, Any] = {s: None if getattr(samples, s) is None else nan for s in SENSORS}
    text = replace(samples, t=nan[:, 0], marks=None, lines=np.array(lines), **sensors)
    both = Samples.join([samples, text.mark(Mark.TEXT, slice(None))])
    assert both.lines is not None
    return both.take(np.argsort(both.lines, kind="stable"))
