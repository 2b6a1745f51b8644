"""A recording is a set of streams. This says which has the gyro, and which others belong to it.

It goes by the streams' names first, so that files which are not needed are never opened.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import PurePosixPath
from typing import NoReturn, Self

from imuq.errors import ImuqError, printable
from imuq.readers.columns import (
    ESTIMATE,
    SENSOR_WORDS,
    WITHOUT_GRAVITY,
    name_words,
    names_by_place,
    role_of,
    sensor_rank,
    triples_by_role,
)
from imuq.readers.formats.events import one_device
from imuq.readers.table import Streams, Table

HEAD_ROWS = 2000
MOST_OPENED = 40
"""So many files are looked into, when no name says which has the gyro."""

_AUTOPILOT = ("sensor_combined", "IMU", "vehicle_angular_velocity", "GYR", "GYR1")
"""The gyros that flight logs offer, the best first. All their sensors are in one body's axes."""
_SUFFIX = re.compile(r"(\.[A-Za-z][A-Za-z0-9]{1,6})(\.gz)?$")
_WHOLE_IMU = re.compile(r"imu|inertial|motion|combined", re.I)
_LESSER = re.compile(r"uncal|filt|\braw\b(?<!data raw)")
_NO_DEVICE = re.compile(
    r"raw|uncal\w*|calibrated|filtered|total|data|samples?|type|sensors?|imu|vehicle|combined|field"
    r"|angular|velocity|rate|rotation|grav\w*|with|g|t|time\w*|[xyz]"
)
"""Words that tell the streams of one device apart, besides the sensors' own."""


@dataclass
class Recording:
    """Streams, and the tables of those that were looked into."""

    name: str
    streams: Streams
    of_files: bool = False
    """Whether the streams are the files of a folder or zip, and may be anything."""
    metadata: Mapping[str, str] = field(default_factory=dict)
    chosen: str = ""
    """The main stream, once it is known."""
    inner: dict[str, "Recording"] = field(default_factory=dict)
    """Files among the streams that have proved to be recordings of several streams themselves."""
    _topic: str | None = None
    """One that names no stream, and so a device in their rows."""
    _any_topic: bool = False
    _opened: dict[str, Table | ImuqError] = field(default_factory=dict)

    @classmethod
    def of(cls, table: Table) -> Self:
        """A recording that is one table."""
        return cls(table.header.source, {"": lambda: table})

    def find(self, wanted: str | None) -> str | None:
        """The stream that the user means by a name, with or without its folder and suffix."""
        for form in str, lambda name: name.strip("/"), _base, _stem, lambda n: _stem(n).lower():
            found = [name for name in self.streams if wanted and form(name) == wanted.strip("/")]
            if len(found) == 1:
                return found[0]
        return wanted if wanted and wanted in self.streams else None

    def whole(self) -> Table:
        """The main table, with all its devices."""
        self.chosen = self._choose()
        return self.take(self.chosen)

    def main(self, topic: str | None, any_topic: bool = False) -> Table:
        """The gyro's table, or else the only one. A topic chooses a stream, or a device in it.

        One that matches nothing is an error, unless `any_topic` will do.
        """

        def unmatched() -> NoReturn:
            listing = f" (found: {self.listing()})" if any(self.streams) else ""
            raise ImuqError(
                f"{self.name} has no stream or device {topic}{listing}",
                f"{'Choose one with' if listing else 'Drop'} --topic.",
            )

        if found := self.find(topic):
            self.chosen = found
        else:
            self._topic = topic
            try:
                self.chosen = self._choose()
            except ImuqError:
                if topic and len(self.streams) > 1:
                    unmatched()
                raise
        self._any_topic = any_topic
        return one_device(self.take(self.chosen), self._topic, None if any_topic else unmatched)

    def listing(self) -> str:
        """The streams, for a message that asks the user to choose."""
        return printable(", ".join(self.streams), 400)

    def look(self, name: str) -> Table:
        """A stream's table, opened once. With no header, its own name says what it holds."""
        if name not in self._opened:
            try:
                self._opened[name] = table = self.streams[name]()
                if not any(table.header.names) and (role := _role(name)):
                    roles = set(map(_role, self.streams)) - {None}
                    names = names_by_place(table.peek(HEAD_ROWS), role, exactly=len(roles) < 2)
                    table.header = replace(table.header, names=names or table.header.names)
            except ImuqError as error:
                self._opened[name] = error
        if isinstance(found := self._opened[name], ImuqError):
            raise found
        return found

    def take(self, name: str) -> Table:
        """A stream's table, for the caller alone to read."""
        table = self.look(name)
        del self._opened[name]
        return table

    def companion(self, name: str) -> Table:
        """As `take`, but only the rows of the gyro's device."""
        return one_device(self.take(name), self._topic, None if self._any_topic else lambda: None)

    def _holds(self, name: str, role: str) -> bool:
        try:
            return role in triples_by_role(self.look(name).header)
        except ImuqError:
            return False

    def _tiers(self) -> Iterator[list[str]]:
        """Where to look for a gyro, in turn."""
        unnamed = [name for name in self.streams if _role(name) is None]
        named = [name for name in self.streams if _role(name) == "gyro"]
        yield [name for name in self.streams if _on_autopilot(name)]
        if not self.of_files:
            yield named + unnamed
            return
        yield named
        yield [name for name in unnamed if _WHOLE_IMU.search(name)]
        yield [name for name in unnamed if name.lower().endswith((".csv", ".tsv"))]
        yield unnamed

    @cached_property
    def rivals(self) -> list[str]:
        """Other devices' gyros, as far as is known without opening a file."""
        own = _device(self.chosen)
        names = (n for n in self.streams if _role(n) in ("gyro", None) and _device(n) != own)
        return [n for n in names if (_role(n) if self.of_files else self._holds(n, "gyro"))]

    def _choose(self) -> str:
        if len(self.streams) == 1 and (self.of_files or not self._holds_only_others()):
            return next(iter(self.streams))
        for tier in self._tiers():
            if self.of_files and len({_device(n) for n in tier if _role(n)}) > 1:
                self._refuse_several(tier)
            tier = sorted(tier, key=_preference)[:MOST_OPENED]
            holding = (name for name in tier if self._holds(name, "gyro"))
            if best := next(holding, None):
                others = [] if _role(best) and self.of_files else list(holding)
                if not _on_autopilot(best) and {*map(_device, others)} - {_device(best)}:
                    self._refuse_several([best, *others])
                return best
        return self._without_gyro()

    def _holds_only_others(self) -> bool:
        """Whether the one stream is a topic whose format shows that it has no gyro."""
        header = self.look(name := next(iter(self.streams))).header
        return bool(name) and not header.has_header and not self._holds(name, "gyro")

    def _without_gyro(self) -> str:
        """The one stream that is a table, for --gyro to name its columns or as a track."""
        for tier in filter(None, self._tiers()):
            failures = [e for name in tier if isinstance(e := self._opened.get(name), ImuqError)]
            tables = [name for name in tier if isinstance(self._opened.get(name), Table)]
            tables = [name for name in tables if self.look(name).header.has_header]
            if len(tables) == 1:
                return tables[0]
            if len(failures) == len(tier) == 1:
                raise failures[0]
            if tables:
                raise ImuqError(
                    f"{self.name} holds {printable(', '.join(tables), 300)}, and none names a gyro",
                    "Choose the log with --topic NAME.",
                )
        raise ImuqError(
            f"{self.name} holds no gyro data (found: {self.listing() or 'no sensors'})",
            "Turning is measured by a gyro, so record its angular velocity as well.",
        )

    def _refuse_several(self, names: Sequence[str]) -> NoReturn:
        listing = printable(", ".join(sorted(names)), 400)
        raise ImuqError(f"{self.name} has several gyros ({listing})", "Choose one with --topic.")

    def beside(self, role: str) -> list[str]:
        """The other streams that may hold a sensor or `gravity` for the gyro, the best first.

        One whose name is as near to another device's gyro may be that device's, and is left out.
        """
        own, autopilot = _device(self.chosen), any(map(_on_autopilot, self.streams))
        rivals = [] if autopilot else [_device(name) for name in self.rivals]
        own = frozenset() if autopilot and role == "mag" else own

        def offers(name: str) -> bool:
            if _role(name) or (self.of_files and name not in self._opened):
                return _role(name) == role
            return self._holds(name, role) and (autopilot or not self._holds(name, "gyro"))

        distance = {
            n: len(own ^ _device(n)) for n in self.streams if n != self.chosen and offers(n)
        }
        near = [n for n in distance if all(distance[n] < len(r ^ _device(n)) for r in rivals)]
        return sorted(near, key=lambda name: (distance[name], _preference(name)))


def _base(name: str) -> str:
    return PurePosixPath(name).name


def _stem(name: str) -> str:
    return _SUFFIX.sub("", _base(name))


def _role(name: str) -> str | None:
    """A topic may name its sensor anywhere. A file's folder is often named for all of them."""
    if name.startswith("/") or "," in name or not _SUFFIX.search(name):
        return role_of(name, sure=False)
    return role_of(_stem(name)) or role_of(_base(name))


def _on_autopilot(name: str) -> bool:
    return name in _AUTOPILOT or "sensor_combined" in name


def _device(name: str) -> frozenset[str]:
    """The words of a stream's name that say whose sensor it is."""
    words = name_words(_SUFFIX.sub("", name)).split() if len(name) > 2 else []
    return frozenset(
        word
        for word in words
        if not (_NO_DEVICE.fullmatch(word) or WITHOUT_GRAVITY.search(word))
        and all(sensor_rank(word, sensor) != 0 for sensor in SENSOR_WORDS)
    )


def _preference(name: str) -> tuple[int, ...]:
    """Measured before estimated, and calibrated before not. ROS's `data_raw` is as measured."""
    words = name_words(name)
    lesser = (bool(pattern.search(words)) for pattern in (WITHOUT_GRAVITY, ESTIMATE, _LESSER))
    place = _AUTOPILOT.index(name) if name in _AUTOPILOT else 0
    return place, *lesser, "data raw" not in words, "total" not in words, len(name)
