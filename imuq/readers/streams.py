"""Step 2: which of a recording's streams (files, sheets or topics) is the main one, with the gyro,
and which others belong to its device. A role is `gyro`, `accel`, `mag` or `gravity`. Streams are
chosen by name first, so that files which are not needed are never opened."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import PurePosixPath
from typing import NoReturn, Self

from imuq.errors import ImuqError, printable
from imuq.readers import columns
from imuq.readers.formats.events import one_device
from imuq.readers.headerless import names_by_place
from imuq.readers.table import Streams, Table

PEEK_ROWS = 2000
MAX_OPENED = 40  # So many files are looked into, when no name says which has the gyro.

# The gyros that flight logs offer, the best first. All their sensors are in one body's axes.
_AUTOPILOT = ("sensor_combined", "IMU", "vehicle_angular_velocity", "GYR", "GYR1")
_SUFFIX = re.compile(r"(\.[A-Za-z][A-Za-z0-9]{1,6})(\.gz)?$")
_WHOLE_IMU = re.compile(r"imu|inertial|motion|combined", re.I)
_LESS_PREFERRED = re.compile(r"uncal|filt|\braw\b(?<!data raw)")
# Words that differ between the streams of one device, besides the sensors' names.
_NO_DEVICE = re.compile(
    r"raw|uncal\w*|calibrated|filtered|total|data|samples?|type|sensors?|imu|vehicle|combined|field"
    r"|angular|velocity|rate|rotation|grav\w*|with|g|t|time\w*|[xyz]"
)


@dataclass
class Recording:
    """A file, folder or archive as named streams, with the tables of those that were opened."""

    name: str
    streams: Streams  # For each stream's name, the function that opens its table.
    of_files: bool = False  # Whether the streams are a folder's or zip's files, of any content.
    metadata: Mapping[str, str] = field(default_factory=dict)
    chosen: str = ""  # The main stream's name, once it is chosen.
    # Files among the streams that have proved to be recordings of several streams themselves.
    inner: dict[str, "Recording"] = field(default_factory=dict)
    _device_id: str | None = None  # A --topic that names no stream: it selects rows by device.
    _any_topic: bool = False  # Whether a --topic that matches nothing is ignored.
    _opened: dict[str, Table | ImuqError] = field(default_factory=dict)  # Table, or why it failed.

    @classmethod
    def of(cls, table: Table) -> Self:
        """A recording that is one table."""
        return cls(table.header.source, {"": lambda: table})

    def find(self, wanted: str | None) -> str | None:
        """The one stream named `wanted`, ignoring if need be folder, suffix and case; else None."""
        for form in str, lambda n: n.strip("/"), _base_name, _stem, lambda n: _stem(n).lower():
            found = [name for name in self.streams if wanted and form(name) == wanted.strip("/")]
            if len(found) == 1:
                return found[0]
        return wanted if wanted and wanted in self.streams else None

    def unfiltered_main_table(self) -> Table:
        """Set `chosen` to the main stream and return its table, with no filtering by device."""
        self.chosen = self._choose_main()
        return self.take(self.chosen)

    def main_table(self, topic: str | None, any_topic: bool = False) -> Table:
        """Set `chosen` and return its table: the gyro's, or else the only one. `topic` names a
        stream, or a device whose rows are kept; matching neither is an error unless `any_topic`."""

        def no_match() -> NoReturn:
            listing = f" (found: {self.listing()})" if any(self.streams) else ""
            problem = f"{self.name} has no stream or device {topic}{listing}"
            raise ImuqError(problem, f"{'Choose one with' if listing else 'Drop'} --topic.")

        if found := self.find(topic):
            self.chosen = found
        else:
            self._device_id = topic
            try:
                self.chosen = self._choose_main()
            except ImuqError:
                if topic and len(self.streams) > 1:
                    no_match()
                raise
        self._any_topic = any_topic
        return one_device(self.take(self.chosen), self._device_id, None if any_topic else no_match)

    def listing(self) -> str:
        """The streams' names, joined by commas, for a message that asks the user to choose."""
        return printable(", ".join(self.streams), 400)

    def open_stream(self, name: str) -> Table:
        """Open a stream's table, caching it or its error. If it has no column names and the stream
        is named for a sensor, its columns are given names such as `time` and `gyro x`."""
        if name not in self._opened:
            try:
                self._opened[name] = table = self.streams[name]()
                if not any(table.header.names) and (role := _role(name)):
                    roles = set(map(_role, self.streams)) - {None}
                    names = names_by_place(table.peek(PEEK_ROWS), role, exactly=len(roles) < 2)
                    table.header = replace(table.header, names=names or table.header.names)
            except ImuqError as error:
                self._opened[name] = error
        if isinstance(found := self._opened[name], ImuqError):
            raise found
        return found

    def take(self, name: str) -> Table:
        """A stream's table, removed from the cache so that only the caller reads it."""
        table = self.open_stream(name)
        del self._opened[name]
        return table

    def take_companion(self, name: str) -> Table:
        """As `take`, but only the rows of the device that --topic names, which may be absent."""
        on_no_match = None if self._any_topic else lambda: None  # With None, all rows are kept.
        return one_device(self.take(name), self._device_id, on_no_match)

    def _holds(self, name: str, role: str) -> bool:
        """Whether a stream can be opened and has columns for a role."""
        try:
            return role in columns.triples_by_role(self.open_stream(name).header)
        except ImuqError:
            return False

    def _search_order(self) -> Iterator[list[str]]:
        """Groups of stream names in which to look for a gyro, the likeliest group first."""
        no_role = [name for name in self.streams if _role(name) is None]
        gyro_named = [name for name in self.streams if _role(name) == "gyro"]
        yield [name for name in self.streams if _on_autopilot(name)]
        if not self.of_files:
            yield gyro_named + no_role
            return
        yield gyro_named
        yield [name for name in no_role if _WHOLE_IMU.search(name)]
        yield [name for name in no_role if name.lower().endswith((".csv", ".tsv"))]
        yield no_role

    @cached_property
    def other_gyros(self) -> list[str]:
        """The names of other devices' gyro streams. Of a file, only the name is examined."""
        own = _device(self.chosen)
        names = (n for n in self.streams if _role(n) in ("gyro", None) and _device(n) != own)
        return [n for n in names if (_role(n) if self.of_files else self._holds(n, "gyro"))]

    def _choose_main(self) -> str:
        """The name of the stream to read the gyro from: the only one, unless it cannot have a gyro;
        else the first with gyro columns, by `_search_order` and `_preference`; else the only table
        with a header. Raises if several devices have a gyro, except in a flight log."""
        if len(self.streams) == 1 and (self.of_files or not self._sole_topic_lacks_gyro()):
            return next(iter(self.streams))
        for group in self._search_order():
            if self.of_files and len({_device(n) for n in group if _role(n)}) > 1:
                self._refuse_several(group)
            group = sorted(group, key=_preference)[:MAX_OPENED]
            with_gyro = (name for name in group if self._holds(name, "gyro"))
            if best := next(with_gyro, None):
                # Files that are named for a gyro were compared above, without opening them.
                others = [] if _role(best) and self.of_files else list(with_gyro)
                if not _on_autopilot(best) and {*map(_device, others)} - {_device(best)}:
                    self._refuse_several([best, *others])
                return best
        return self._fallback_stream()

    def _sole_topic_lacks_gyro(self) -> bool:
        """Whether the only stream has a name and no gyro, and its format fixes its columns."""
        header = self.open_stream(name := next(iter(self.streams))).header
        return bool(name) and not header.has_header and not self._holds(name, "gyro")

    def _fallback_stream(self) -> str:
        """For a recording in which no gyro was found: the name of the only opened table with a
        header, in the likeliest group of streams that has any. Otherwise raises, saying why."""
        for group in filter(None, self._search_order()):
            failures = [e for name in group if isinstance(e := self._opened.get(name), ImuqError)]
            tables = [name for name in group if isinstance(self._opened.get(name), Table)]
            tables = [name for name in tables if self.open_stream(name).header.has_header]
            if len(tables) == 1:
                return tables[0]
            if len(failures) == len(group) == 1:
                raise failures[0]
            if tables:
                problem = f"holds {printable(', '.join(tables), 300)}, and none names a gyro"
                raise ImuqError(f"{self.name} {problem}", "Choose the log with --topic NAME.")
        problem = f"{self.name} holds no gyro data (found: {self.listing() or 'no sensors'})"
        remedy = "Turning is measured by a gyro, so record its angular velocity as well."
        raise ImuqError(problem, remedy)

    def _refuse_several(self, names: Sequence[str]) -> NoReturn:
        """Raise the error that asks the user to choose among several gyros."""
        listing = printable(", ".join(sorted(names)), 400)
        raise ImuqError(f"{self.name} has several gyros ({listing})", "Choose one with --topic.")

    def companion_names(self, role: str) -> list[str]:
        """The names of the other streams that may hold `role` for the main gyro's device, best
        first. The distance between two streams is the number of device words that only one has. A
        stream that is no nearer to the main stream than to another device's gyro is left out."""
        own, autopilot = _device(self.chosen), any(map(_on_autopilot, self.streams))
        other_gyros = [] if autopilot else [_device(name) for name in self.other_gyros]
        own = frozenset() if autopilot and role == "mag" else own

        def offers(name: str) -> bool:
            """Whether a stream has `role`: by its name if that gives one or it is an unopened file;
            else by its columns, if it has no gyro of its own or this is a flight log."""
            if _role(name) or (self.of_files and name not in self._opened):
                return _role(name) == role
            return self._holds(name, role) and (autopilot or not self._holds(name, "gyro"))

        offering = [name for name in self.streams if name != self.chosen and offers(name)]
        distance = {name: len(own ^ _device(name)) for name in offering}
        near = [n for n in distance if all(distance[n] < len(g ^ _device(n)) for g in other_gyros)]
        return sorted(near, key=lambda name: (distance[name], _preference(name)))


def _base_name(name: str) -> str:
    return PurePosixPath(name).name


def _stem(name: str) -> str:
    """The name without its folder and suffix: `logs/gyro.csv.gz` gives `gyro`."""
    return _SUFFIX.sub("", _base_name(name))


def _role(name: str) -> str | None:
    """The role that a stream's name implies, or None. A file's folder is ignored."""
    if name.startswith("/") or "," in name or not _SUFFIX.search(name):  # Not a file's name.
        return columns.role_of(name, sure=False)
    return columns.role_of(_stem(name)) or columns.role_of(_base_name(name))


def _on_autopilot(name: str) -> bool:
    """Whether a stream's name is that of a flight log's gyro topic."""
    return name in _AUTOPILOT or "sensor_combined" in name


def _device(name: str) -> frozenset[str]:
    """The words of a stream's name that identify its device: {`left`} for `left_gyro_raw.csv`."""
    words = columns.name_words(_SUFFIX.sub("", name)).split() if len(name) > 2 else []
    words = [w for w in words if not (_NO_DEVICE.fullmatch(w) or columns.WITHOUT_GRAVITY.search(w))]
    sensors = columns.SENSOR_WORDS
    return frozenset(w for w in words if all(columns.sensor_rank(w, s) != 0 for s in sensors))


def _preference(name: str) -> tuple[int, ...]:
    """A sort key for stream names, best first: _AUTOPILOT's order, then with gravity, measured and
    not estimated, not uncalibrated, filtered or raw; then ROS's `data_raw`, `total`, shortest."""
    words = columns.name_words(name)
    patterns = columns.WITHOUT_GRAVITY, columns.ESTIMATE, _LESS_PREFERRED
    drawbacks = (bool(pattern.search(words)) for pattern in patterns)
    autopilot_rank = _AUTOPILOT.index(name) if name in _AUTOPILOT else 0
    return autopilot_rank, *drawbacks, "data raw" not in words, "total" not in words, len(name)
