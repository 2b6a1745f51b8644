"""The steps of reading a log, in order: from a path to Samples in SI units."""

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
    """An open log: samples in SI units, before `cleaning_stages`."""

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
    """Steps 1 to 3: a file, a folder or `-` as the gyro's table, with the other sensors joined on.

    A stream that cannot be joined is left out with a warning, unless an option names it or `fuse`
    needs it. With `any_topic`, a --topic that matches nothing is no error.
    """
    needed = {sensor for sensor in NAMES if getattr(settings, f"{sensor}_from")}
    needed |= {None: set(), "6d": {"accel"}, "9d": {"accel", "mag"}}[fuse]
    with ExitStack() as stack:
        opener = Opener(stack, settings, report, progress)
        recording = opener.recording(path)
        table = recording.main(settings.topic, any_topic)
        recording = recording.inner.get(recording.chosen, recording)
        yield _with_other_sensors(recording, table, opener, needed)


def as_recording(table: Table, settings: ReadSettings, report: Report) -> tuple[Table, Decisions]:
    """Steps 2 and 3 for a table in memory, which may hold gravity in columns of its own."""
    if settings.accel_from or settings.mag_from:
        raise UsageError("accel_from and mag_from go with a log's path", "Give the path instead.")
    opener = Opener(ExitStack(), settings, report)
    return _with_other_sensors(Recording.of(table), table, opener, ())


def _with_other_sensors(
    recording: Recording, table: Table, opener: Opener, needed: Collection[str]
) -> tuple[Table, Decisions]:
    """Choose the accelerometer and magnetometer, and join those that the gyro's table lacks."""
    added, platform = Companions(recording, table, opener, needed).find()
    if not added:
        return table, Decisions(table.header, platform=platform)
    joined = JoinedTable(table, added, needed, platform, opener.settings, opener.report)
    return joined.table, Decisions(joined.table.header, joined.columns, platform, joined.sparse)


def read_samples(
    table: Table, settings: ReadSettings, report: Report, decisions: Decisions | None = None
) -> Log:
    """Steps 4 to 7 for an open table, given the `decisions` of the steps before, if any."""
    return LogReader(decisions or Decisions(table.header), settings, report).read(table)


class LogReader:
    """Holds a table's first rows until columns, clock and units are chosen; then converts rows. If
    the first ESTIMATION_ROWS leave a unit ambiguous, the choice is made once more, on more rows."""

    def __init__(
        self, decisions: Decisions, settings: ReadSettings, report: Report, live: bool = False
    ) -> None:
        self.decisions = self._initial = decisions  # Updated after each step.
        self._settings, self._report, self._live = settings, report, live
        self._max_rows = max(MIN_HEAD_ROWS, MAX_HEAD_CELLS // len(decisions.header.names))
        self._next_attempt = min(LIVE_HEAD_ROWS if live else ESTIMATION_ROWS, self._max_rows)
        self._held: list[Rows] = []
        self._converter: _Converter | None = None

    @property
    def decided(self) -> bool:
        """Whether `decisions` is final."""
        return self._converter is not None

    def read(self, table: Table) -> Log:
        """Decide from the table's first rows. The others are read as the log's blocks are taken."""

        def converted() -> Iterator[Samples | None]:
            yield from map(self.push, table.rows)
            yield self.flush()

        blocks = (part for block in converted() if block for part in block.split())
        if (first := next(blocks, None)) is None:
            problem = f"{table.header.source} has no rows"
            raise ImuqError(problem, "Check that it was written whole.")
        table.wanted = self.decisions.columns
        return Log(self.decisions, chain([first], blocks))

    def push(self, rows: Rows) -> Samples | None:
        """Take rows, and return the samples that are ready."""
        if self._converter:
            return self._converter.convert(rows)
        self._held.append(rows)
        count = sum(map(len, self._held))
        if count < self._next_attempt:
            mostly_text = sum(len(held.skipped) for held in self._held) > MAX_TEXT_LINES
            if mostly_text and not count:
                source = self.decisions.header.source
                raise ImuqError(f"{source} has text in place of rows", "Check the file.")
            return self.flush() if mostly_text else None
        # A file is decided on a fixed number of rows, so that block sizes cannot matter.
        head_rows = count if self._live else self._next_attempt
        if head_rows < self._max_rows and self._try_deciding(head_rows):
            return self._convert_held()
        self._next_attempt = min(2 * count, self._max_rows) if self._live else self._max_rows
        return self.flush() if count >= self._max_rows else None

    def flush(self) -> Samples | None:
        """Decide now, and return the samples that were held. More rows may follow."""
        if not any(self._held):
            return None
        self._decide(self._max_rows, self._report)
        return self._convert_held()

    def _try_deciding(self, head_rows: int) -> bool:
        """Decide on the first `head_rows`, and report it; False after an error or an ambiguity."""
        try:
            if certain := self._decide(head_rows, attempt := Report()):
                self._report.extend(attempt)
        except ImuqError:
            return False
        return certain

    def _decide(self, head_rows: int, report: Report) -> bool:
        """Choose the columns, the clock and the units. Returns False if more rows could help."""
        head, settings = Rows.join(self._held).take(slice(head_rows)), self._settings
        self.decisions = _choose_columns(self._initial, head, settings, report)
        head = _rows_with_gyro(self.decisions, head)
        self.decisions = _choose_clock(self.decisions, head, settings, report, self._live)
        first = units.FirstRows.of(head, self.decisions.clock, self.decisions.triples)
        self.decisions = _choose_units(self.decisions, first, settings, report)
        clock, scales = self.decisions.clock, self.decisions.scales
        assumed = {s for s, scale in scales.items() if scale.basis is units.Basis.ASSUMED}
        factor = 1.0 if self._live else units.time_unit_factor(clock, first, scales)
        self.decisions = _settle_time_unit(self.decisions, factor, report, self._live)
        return "gyro" not in assumed if self._live else not assumed and factor is not None

    def _convert_held(self) -> Samples | None:
        """Make the converter, and convert the rows that were held."""
        rows, self._held = Rows.join(self._held), []
        sparse = _sparse_sensors(self.decisions, rows.take(slice(ESTIMATION_ROWS)))
        if sparse & {"gyro", "accel"}:
            self.decisions = replace(self.decisions, sparse_accel=True)
        self._converter = _Converter(self.decisions, rows, interleaved="gyro" in sparse)
        return self._converter.convert(rows)


def _choose_columns(
    known: Decisions, head: Rows, settings: ReadSettings, report: Report
) -> Decisions:
    """Step 4: each sensor's columns, from the options, else the names, else the numbers."""
    header, time = known.header, settings.time
    given = {
        s: Triple(known.joined[s], f"--{s}", s)
        if s in known.joined
        else given_triple(header, columns, f"--{s}")
        for s in SENSORS
        if (columns := getattr(settings, s)) is not None
    }
    taken = {column for triple in given.values() for column in triple.columns}
    if any(header.names):
        found = named_triples(header, given.get("gyro"))
        found |= {s: Triple(columns, "joined by time", s) for s, columns in known.joined.items()}
    else:
        rising = rising_column(head, taken) if len(header.names) % 3 or given else None
        time = rising + 1 if time is None and rising is not None else time
        found = guess_triples(head, int(str(time)) - 1 if str(time).isdecimal() else None)
        if "gyro" in given and given["gyro"].columns != getattr(found.get("gyro"), "columns", ()):
            found = {}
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
    known = replace(known, triples=triples, time_column=time)
    report.state("format", known.format)
    for sensor in known.triples:
        report.state(sensor, ", ".join(known.labels(sensor)))
    return known


def _rows_with_gyro(known: Decisions, head: Rows) -> Rows:
    """The rows that have three numbers for the gyro. It is an error if there are none."""
    valid = np.isfinite(head.readings(known.triples["gyro"].columns).sum(axis=1))
    if not valid.any():
        problem = f"has no row with three numbers for the gyro ({known.labels('gyro')[0]}, …)"
        remedy = "Check the file, or give other columns with --gyro."
        raise ImuqError(f"{known.header.source} {problem}", remedy)
    return head if valid.all() else head.take(valid)


def _choose_clock(
    known: Decisions, head: Rows, settings: ReadSettings, report: Report, live: bool
) -> Decisions:
    """Step 5: the time column and its unit, or a sample rate."""
    settings, words = replace(settings, time=known.time_column), known.triples["gyro"].words
    clock = choose_clock(known.header, head, settings, report, words, live)
    timing = Timing.STAMPED if clock.timestamps and known.marks_column is None else Timing.REPAIRED
    warning = clock.timebase.unit_warning if clock.timebase else None
    return replace(known, clock=clock, timing=timing, unconfirmed_time_unit=warning)


def _choose_units(
    known: Decisions, first: units.FirstRows, settings: ReadSettings, report: Report
) -> Decisions:
    """Step 6: each sensor's scale, and the properties of the gyro that follow from it."""
    header, triples, scales = known.header, known.triples, {}
    if accel := triples.get("accel"):
        scales["accel"] = units.accel_scale(header, accel, settings, first, known.platform)
    gyro = units.gyro_scale(header, triples["gyro"], settings, first, scales.get("accel"))
    scales["gyro"] = gyro
    _warn_if_swapped(any(header.names), first, report)
    for sensor, scale in scales.items():
        report.state(sensor, f"{', '.join(known.labels(sensor))}: {scale} ({scale.reason})")
    if others := ", ".join(map(header.label, triples["gyro"].alternatives[:3])):
        problem = f"the log has other gyro columns too ({others}, …)"
        report.hint("two gyros", problem, "Choose them with --gyro.")
    given, unit = gyro.basis is units.Basis.OPTION, units.PER_SECOND.get(gyro.unit, gyro.unit)
    source = Source.in_columns(header.names) or Source(unit)
    to_rad_s = abs(gyro.factor * units.unit_size(gyro.unit, first.sampling.interval))
    return replace(
        known,
        sampling=first.sampling,
        scales=scales | ({"mag": MAG_SCALE} if "mag" in triples else {}),
        source=replace(source, gyro_unit=unit) if given else source,
        resolution=first.resolution * to_rad_s,
        peak=first.peak * to_rad_s,
        rate_limit=HARD_LIMIT if given or known.marks_column is not None else CONSUMER_LIMIT,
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
    known: Decisions, factor: float | None, report: Report, live: bool
) -> Decisions:
    """Warn of an uncertain unit of time now, unless the gravity check may still confirm it.
    `factor` is the result of `time_unit_factor`."""
    warning, wrong = known.unconfirmed_time_unit, False
    if (stamps := known.clock.timestamps) and known.sampling.interval and not (live or stamps.text):
        rate = 1 / known.sampling.interval
        clock = f"the clock was read as {stamps.unit} ({stamps.reason}), which gives {rate:.4g} Hz"
        if factor and (wrong := factor != 1):
            us = stamps.seconds_per_count * factor * 1e6
            unit = {1e-3: "ns", 1: "us", 1e3: "ms", 1e6: "s"}.get(round(us, 6), f"{us:g}us")
            problem = f"{clock}, but the sensors agree only at {rate / factor:.4g} Hz"
            remedy = f"Give --time-unit {unit}, unless it is the gyro's scale that is wrong."
            warning = Finding("time unit", problem, remedy, options=(f"--time-unit={unit}",))
        elif rate > USUAL_RATES_IN_SECONDS_HZ[1] and not warning:
            problem = f"{clock}, faster than any gyro"
            warning = Finding("time unit", problem, "Check it; see --time-unit.")
    if warning and (live or wrong or "accel" not in known.triples):
        report.add(warning)
        warning = None
    return replace(known, unconfirmed_time_unit=warning, time_unit_is_wrong=wrong)


def _sparse_sensors(known: Decisions, head: Rows) -> set[str]:
    """The sensors that are absent from over SPARSE_FRACTION of the rows, where others are not."""
    absent = {s: np.isnan(head.readings(t.columns)).all(axis=1) for s, t in known.triples.items()}
    damaged = np.all(list(absent.values()), axis=0)
    return {sensor for sensor in absent if (absent[sensor] & ~damaged).mean() > SPARSE_FRACTION}


class _Converter:
    """Step 7: rows to Samples in SI units.

    If the sensors are `interleaved`, each in rows of its own, the other sensors' readings go to the
    gyro's next row.
    """

    def __init__(self, decisions: Decisions, head: Rows, interleaved: bool) -> None:
        self._decisions, self._clock = decisions, decisions.clock.starting_with(head)
        others = decisions.triples.keys() - {"gyro"}
        self._joiner = Joiner(others, max_wait=0) if interleaved else None
        self._count = 0  # Of the gyro's rows so far. Bad ones count, since they took their time.

    def convert(self, rows: Rows) -> Samples | None:
        """The samples in these rows, or None if there are none."""
        known = self._decisions
        sensors: dict[str, Any] = {s: rows.readings(t.columns) for s, t in known.triples.items()}
        for name, values in sensors.items():
            if (factor := known.scales[name].to_si) != 1:
                values *= factor
        has_gyro = None
        if self._joiner:
            has_gyro = np.isnan(sensors["gyro"]).sum(axis=1) < 3
            t = (self._count + np.cumsum(has_gyro) - has_gyro) / NOMINAL_RATE
            for name, values in sensors.items():
                own = has_gyro if name == "gyro" else slice(None)
                self._joiner.push(name, t[own], values[own])
            sensors = self._joiner.take()[1]
        t, marks, lines = self._clock.seconds(rows, self._count, has_gyro), None, rows.lines
        if known.marks_column is not None:
            marks = np.nan_to_num(rows.numbers(known.marks_column)).clip(0, Mark.TEXT - 1)
            marks = marks.astype(np.uint8)
        block = Block(t, self._clock.origin, marks)
        if has_gyro is not None:
            block, lines = block.take(has_gyro), None if lines is None else lines[has_gyro]
        samples = Samples(**vars(block), **sensors, lines=lines, source=known.source)
        self._count += len(samples)
        return _with_text_lines(samples, rows.skipped) if rows.skipped else samples or None


def _with_text_lines(samples: Samples, lines: tuple[int, ...]) -> Samples:
    """The samples with a NaN row for each of these lines of text, for BadRowFilter to report."""
    nan = np.full((len(lines), 3), np.nan, order="F")
    sensors: dict[str, Any] = {s: None if getattr(samples, s) is None else nan for s in SENSORS}
    text = replace(samples, t=nan[:, 0], marks=None, lines=np.array(lines), **sensors)
    both = Samples.join([samples, text.mark(Mark.TEXT, slice(None))])
    assert both.lines is not None
    return both.take(np.argsort(both.lines, kind="stable"))
