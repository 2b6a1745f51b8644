"""Step 2 of reading: find the gyro's accelerometer and magnetometer. A stream is one file, sheet or
topic; a triple is x, y and z columns; a role is `gyro`, `accel`, `mag` or `gravity`."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import PurePosixPath

import numpy as np

from imuq.errors import ImuqError
from imuq.readers import columns
from imuq.readers.columns import Triple, clocks_of_one_kind, given_triple, role_of, triples_by_role
from imuq.readers.headerless import names_by_place, rising_column
from imuq.readers.platforms import Platform, phone_unit, sensor_logger_platform
from imuq.readers.sources import Opener
from imuq.readers.streams import PEEK_ROWS, Recording
from imuq.readers.table import Rows, Table
from imuq.samples import SENSORS
from imuq.stream import Floats, Spool
from imuq.units import G, Unit

NAMES = {"accel": "accelerometer", "mag": "magnetometer"}
PHONES = ("Sensor Logger", "iOS Core Motion", "a phone")  # The sign depends on their platform.
MAX_CLOCK_DIFFERENCE = 10  # Sample intervals. Sensors further apart were not read together.
MAX_REPEATED_STAMPS = 0.1  # Fraction of rows. A clock that repeats more is a held value.
# A linear acceleration's norm is small: against its own upper quartile, or against gravity's.
MAX_LINEAR_QUARTILE_RATIO, MAX_LINEAR_IN_G = 0.6, 0.5
UNIT_GRAVITY_TOLERANCE = 0.01  # g. Core Motion's gravity stream has a norm of exactly 1.


@dataclass(frozen=True, eq=False)
class Readings:
    """A sensor's three columns, and the table that holds them."""

    table: Table
    triple: Triple

    @property
    def name(self) -> str:
        """The stream's name, or else the file's."""
        return self.table.header.stream or PurePosixPath(self.table.header.source).name

    @property
    def first(self) -> Floats:
        """The (n, 3) readings in the table's first rows."""
        return self.table.peek(PEEK_ROWS).readings(self.triple.columns)

    @cached_property
    def norm_quartiles(self) -> Floats:
        """The 25th, 50th and 75th percentile of the first readings' non-zero norms; else zeros."""
        lengths = np.linalg.norm(self.first, axis=1)
        lengths = lengths[lengths > 0]
        return np.percentile(lengths, [25, 50, 75]) if len(lengths) else np.zeros(3)

    @property
    def unit(self) -> Unit | None:
        """An accelerometer's unit, if its names or its logger give one."""
        stated = columns.units_in_names(self.table.header, self.triple, "accel", "counts")
        return stated[0] if stated else self.table.header.logger.accel_unit

    def lacks_gravity(self, gravity: "Readings | None") -> bool:
        """Whether gravity was removed from these readings. With a `gravity` stream: if named so, or
        far smaller than it. Without one: if named so, and the norm's lower quartile is small."""
        header, (lower, median, upper) = self.table.header, self.norm_quartiles
        named = columns.named_without_gravity(header, self.triple)
        if header.logger.name == "Sensor Logger":  # Its plain `Accelerometer` has no gravity.
            named |= not columns.WITH_GRAVITY.search(self.triple.words)
        if gravity is None:
            return named and lower < MAX_LINEAR_QUARTILE_RATIO * max(upper, 1)
        return named or median * ratio(self, gravity) < MAX_LINEAR_IN_G * gravity.norm_quartiles[1]


def ratio(one: Readings, other: Readings) -> float:
    """The factor that converts one's values to the other's unit; 1 if either unit is unknown."""
    return one.unit.size / other.unit.size if one.unit and other.unit else 1.0


# A sensor's readings; or gravity and the rest of the acceleration, which are added.
Parts = Sequence[Readings]


def sum_of(parts: Parts, rows: Rows) -> Floats:
    """The (n, 3) sum of the parts' readings in `rows` of their table, in the first's unit."""
    return np.sum([rows.readings(p.triple.columns) * ratio(p, parts[0]) for p in parts], axis=0)


class Companions:
    """Finds the accelerometer and magnetometer for the gyro's table, `main`. `needed` holds `accel`
    or `mag` if the track uses them; it is an error if one is only there with gravity removed."""

    def __init__(
        self, recording: Recording, main: Table, opener: Opener, needed: Collection[str]
    ) -> None:
        self._recording, self._main, self._opener, self._needed = recording, main, opener, needed
        self._settings, self._report = opener.settings, opener.report
        self._from_options = {"accel": self._settings.accel_from, "mag": self._settings.mag_from}
        self._accel_recording = recording  # Replaced if --accel-from names another file.

    def find(self) -> tuple[dict[str, Parts], Platform | None]:
        """Choose the sensors and report them. Returns, by sensor, those to be joined onto the
        gyro's table (from another table, or a sum), and the accelerometer's sign or None."""
        main, recording = self._main, self._recording
        if any(self._from_options.values()) and not any(main.header.names):
            self._name_columns()
        given = self._settings.gyro
        gyro = None if given is None else given_triple(main.header, given, "--gyro")
        in_main = triples_by_role(main.header, gyro)
        if not (gyro := gyro or next(iter(in_main.get("gyro", ())), None)):
            return {}, None
        side_by_side = self._settings.time is None and _has_other_clocks(main, gyro)
        one_stream = len(recording.streams) == 1 and not any(self._from_options.values())
        plain = one_stream and "gravity" not in in_main and main.header.logger.name not in PHONES
        if plain and not side_by_side:  # An ordinary single table: there is nothing to join.
            return {}, None
        found = {sensor: parts for sensor in NAMES if (parts := self._choose(sensor, in_main))}
        if side_by_side:
            found = _split_by_clock(main, gyro, found)
        if platform := self._platform(found["accel"]) if "accel" in found else None:
            norm = found["accel"][0].norm_quartiles[1]
            unit = phone_unit(norm) if main.header.logger.name else None
            platform = replace(platform, accel_unit=unit)
            if self._settings.accel_scale is None:
                platform.add_to(self._report)
        if self._settings.topic is None and (others := recording.other_gyros):
            message = f"{recording.name} has other gyros too ({', '.join(others[:6])})"
            self._report.hint("two gyros", message, "Choose one with --topic.")
        added = {s: p for s, p in found.items() if len(p) > 1 or p[0].table is not main}
        if len(recording.streams) > 1 or added:
            self._report.state("streams", self._describe(found))
        return added, platform

    def _name_columns(self) -> None:
        """Name the time and gyro columns of a headerless `main`, so that it can be joined."""
        header, head = self._main.header, self._main.peek(PEEK_ROWS)
        exactly = role_of(PurePosixPath(header.source).stem) != "gyro"  # Allow no further columns.
        clock = rising_column(head)
        names = names_by_place(head, "gyro", exactly) if self._settings.gyro is None else None
        names = names or tuple("time" * (column == clock) for column in range(len(header.names)))
        self._main.header = replace(header, names=names)

    def _choose(self, sensor: str, own: Mapping[str, list[Triple]]) -> Parts:
        """A sensor's readings, or (): from its options, else from `own` (the triples of the gyro's
        table) or the other streams. Raises if a needed stream has gravity removed."""
        if name := self._from_options[sensor]:
            return self._from_option(sensor, name)
        if (given := getattr(self._settings, sensor)) is not None:
            return [Readings(self._main, given_triple(self._main.header, given, f"--{sensor}"))]

        def in_main(role: str) -> Iterator[Readings]:
            return (Readings(self._main, triple) for triple in own.get(role, ()))

        def in_others(role: str) -> Iterator[Readings]:
            return self._in_streams(self._recording, self._recording.companion_names(role), role)

        # A stream that is named for the gyro may have columns for other sensors that it lacks.
        sources = [in_others, in_main] if role_of(self._recording.chosen) else [in_main, in_others]
        best: Parts = ()
        for source in sources:
            parts, complete = _best_parts(sensor, source)
            if complete:
                return parts
            best = best or parts
        if best and best[0].table is not self._main:
            if sensor in self._needed:
                raise _no_gravity(best[0])
            return ()
        return best

    def _in_streams(self, recording: Recording, names: list[str], role: str) -> Iterator[Readings]:
        """Yield a role's readings in the named streams; skip an unreadable one, with a hint."""
        for name in names:
            try:
                table = recording.take_companion(name)
                table.peek(1)
            except ImuqError as error:
                self._report.hint("stream", f"{error.problem}, so it was left out", error.remedy)
                continue
            triples = triples_by_role(table.header).get(role, ())
            yield from (Readings(table, triple) for triple in triples)

    def _from_option(self, sensor: str, name: str) -> Parts:
        """The readings in the stream or path of --accel-from or --mag-from; raises if none."""
        recording, option = self._recording, f"--{sensor}-from"
        if stream := recording.find(name):
            names = [stream]
        elif name == "-" or os.path.exists(name):
            recording = self._opener.recording(name, side_by_side=len(SENSORS))
            names = list(recording.streams) if len(recording.streams) == 1 else []
        else:
            listing = f" (found: {recording.listing()})" if any(recording.streams) else ""
            problem = f"{option} {name} is neither a file nor a stream of {recording.name}{listing}"
            raise ImuqError(problem, "Check its name.")
        self._accel_recording = recording if sensor == "accel" else self._accel_recording
        table = self._main if stream == recording.chosen else None
        table = table or (recording.take_companion(names[0]) if names else None)
        if table and (given := getattr(self._settings, sensor)) is not None:
            return [Readings(table, given_triple(table.header, given, f"--{sensor}"))]
        triples = _triples_for(table, sensor) if table else {}

        def readings_for(role: str) -> Iterator[Readings]:
            if table and (role == sensor or role in triples):
                return (Readings(table, triple) for triple in triples.get(role, ()))
            return self._in_streams(recording, recording.companion_names(role), role)

        parts, complete = _best_parts(sensor, readings_for)
        if not parts:
            listing = table.header.listing() if table else f"found: {recording.listing()}"
            remedy = f"Give {option} another source, or its columns with --{sensor} X,Y,Z."
            raise ImuqError(f"{name} has no {NAMES[sensor]} ({listing})", remedy)
        if not complete:
            raise _no_gravity(parts[0])
        return parts

    def _platform(self, parts: Parts) -> Platform | None:
        """The accelerometer's sign (−1 if it points down at rest, as Apple's do) with the reason,
        if it is a phone's, or is negated in another logger's file; else None."""
        logger, norm = parts[0].table.header.logger.name, parts[0].norm_quartiles[1]
        recording = self._accel_recording
        if logger == "Sensor Logger" or (not logger and "platform" in recording.metadata):
            names = [parts[0].name, *(name for name in recording.streams if "Total" in name)]
            streams = {PurePosixPath(name).stem.lower() for name in names}
            streams.add(parts[0].triple.words.replace(" ", ""))
            norms = [norm] if norm else []  # `norm` is the median norm; 0 if there are no readings.
            return sensor_logger_platform(streams, norms, recording.metadata, parts[0].first)
        if logger in PHONES and norm:
            if phone_unit(norm) == G:
                return Platform(-1, "Core Motion's names, and g", assumed=logger == "a phone")
            return Platform(1, "assumed, as Apple's would be in g", assumed=True)
        if len(parts) > 1 and abs(norm - 1) < UNIT_GRAVITY_TOLERANCE:
            return Platform(-1, "assumed, as Core Motion gives gravity apart, in g", assumed=True)
        if parts[0].table is not self._main and parts[0].table.header.logger.accel_sign < 0:
            return Platform(-1, f"as {logger} writes it")
        return None

    def _describe(self, found: Mapping[str, Parts]) -> str:
        """Which stream each sensor came from, for the summary."""
        gyro = self._main.header.stream or PurePosixPath(self._main.header.source).name
        served = {gyro: ["gyro"]}
        for sensor, parts in found.items():
            shared = len(parts) > 1 and parts[0].table is parts[1].table
            names = (part.triple.words if shared else part.name for part in parts)
            served.setdefault(" + ".join(names), []).append(sensor)
        return "; ".join(f"{', '.join(sensors)} from {name}" for name, sensors in served.items())


def _best_parts(sensor: str, source: Callable[[str], Iterator[Readings]]) -> tuple[Parts, bool]:
    """A sensor's best readings, and whether they are complete. `source(role)` yields candidates,
    best first. An accelerometer is complete if it has gravity, or a gravity stream to add."""
    if sensor == "mag":
        parts = list(islice(source("mag"), 1))
        return parts, bool(parts)
    gravity: Readings | None = None
    linear: list[Readings] = []
    for accel in source("accel"):
        if not accel.norm_quartiles[2]:  # It has only zeros or NaN.
            continue
        if columns.WITH_GRAVITY.search(accel.triple.words):
            return [accel], True
        if not linear:  # Look for a gravity stream only once.
            gravity = next((found for found in source("gravity") if found.norm_quartiles[1]), None)
        if not accel.lacks_gravity(gravity):
            return [accel], True
        linear.append(accel)
    return ([gravity, linear[0]], True) if gravity and linear else (linear[:1], False)


def _has_other_clocks(table: Table, gyro: Triple) -> bool:
    """Whether a table holds streams side by side, each with a time column: another clock starts
    within MAX_CLOCK_DIFFERENCE sample intervals of the gyro's, and later differs by more."""
    if len(clocks := clocks_of_one_kind(table.header, gyro)) < 2:
        return False
    own, *others = table.peek(PEEK_ROWS).readings(clocks).T
    steps = np.diff(own[np.isfinite(own)])
    slack = MAX_CLOCK_DIFFERENCE * np.median(steps) if len(steps) else 0
    running = [each for each in others if (np.diff(each) == 0).mean() < MAX_REPEATED_STAMPS]
    return any(apart[0] < slack < np.nanmax(apart) for apart in (abs(c - own) for c in running))


def _split_by_clock(main: Table, gyro: Triple, found: Mapping[str, Parts]) -> dict[str, Parts]:
    """Split a table, `main`, in which each sensor has its own time column. Returns `found`, the
    readings by sensor, each on a view that hides the other time columns and drops the rows with no
    time in its own. `main` is changed in place into the gyro's view."""
    header, spool = main.header, Spool(main.rows)

    def view(triple: Triple, stream: str) -> Table:
        """The table with the triple's own clock only, and the rows in which that has a time."""
        own, *others = clocks_of_one_kind(header, triple)
        names = tuple("" if c in others else name for c, name in enumerate(header.names))

        def filled(rows: Rows) -> Rows:
            """The rows with a time on this clock, and the bad rows with a time on none."""
            untimed = np.isnan(rows.readings([own, *others]))
            return replace(rows.take(~untimed[:, 0] | untimed.all(axis=1)), skipped=rows.skipped)

        return Table(replace(header, names=names, stream=stream), map(filled, spool))

    def with_own_table(part: Readings) -> Readings:
        name = f"{header.label(part.triple.columns[0])}, …"
        return Readings(view(part.triple, name), part.triple) if part.table is main else part

    table = view(gyro, header.stream)
    main.header, main.rows = table.header, table.rows
    return {sensor: [*map(with_own_table, parts)] for sensor, parts in found.items()}


def _no_gravity(accel: Readings) -> ImuqError:
    """The error for an accelerometer from which gravity was removed."""
    problem = f"{accel.name} holds acceleration with gravity taken out, which cannot show the tilt"
    remedy = "Give the whole recording, with the gravity or the total acceleration in it too."
    return ImuqError(problem, remedy)


def _triples_for(table: Table, sensor: str) -> dict[str, list[Triple]]:
    """The triples by role of a table given for `sensor`. Names its columns if it has no header."""
    header = table.header
    if not any(header.names):
        names = names_by_place(table.peek(PEEK_ROWS), sensor, exactly=False)
        table.header = header = replace(header, names=names or header.names)
    triples = triples_by_role(header)
    return triples or triples_by_role(replace(header, stream=sensor))
