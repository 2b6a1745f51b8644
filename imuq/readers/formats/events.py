"""Tables whose rows take turns: a row for each sensor's event, or for each of several devices.

Events may have one header, a header for each type, ArduPilot's FMT lines or none; or they stand in
sections, each under its own header. They are sorted into a temporary file for each sensor, so the
order in which they were written does not matter.
"""

import re
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import chain, count, islice, pairwise, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from imuq.errors import ImuqError, printable
from imuq.readers.columns import named_triples, names_axes, role_of, triples_by_role
from imuq.readers.formats.delimited import (
    MAX_PREAMBLE_LINES,
    NumberedLines,
    is_whole_line,
    table_of_lines,
)
from imuq.readers.formats.files import ByteStream, choose_encoding, whole_lines
from imuq.readers.formats.layout import DELIMITERS, find_layout, is_comment, split
from imuq.readers.table import Header, Rows, Streams, Table, is_number, parse_number
from imuq.report import Report
from imuq.stream import Mask, Spool
from imuq.units import split_unit

SAMPLED_LINES = 300
MOST_TYPES = 64
SHORTEST_SECTION = 500
"""Bytes."""
STRAY = 0.02
"""A label with under this share of the rows of another for the same sensor is a damaged one."""
ANDROID_TYPES = {
    "1": "TYPE_ACCELEROMETER",
    "2": "TYPE_MAGNETIC_FIELD",
    "4": "TYPE_GYROSCOPE",
    "9": "TYPE_GRAVITY",
    "10": "TYPE_LINEAR_ACCELERATION",
    "14": "TYPE_MAGNETIC_FIELD_UNCALIBRATED",
    "16": "TYPE_GYROSCOPE_UNCALIBRATED",
    "35": "TYPE_ACCELEROMETER_UNCALIBRATED",
}
_LABEL = re.compile(r"\$?[^\W\d][\w ./()-]{0,79}")
_WORD = re.compile(r"[^\W\deE]")
_HAS_NUMBER = re.compile(rb"(^|[\s,;|\"])[-+]?\.?\d")
_ROW = re.compile(r"(?:[,;|\s]\"?[-+]?\.?\d[-+.\deE]*\"?\s?){3}")
_WHOLE_IMU = re.compile(r"\$?imu|inertial|.*motion|headphone", re.I)
_TYPE_COLUMN = re.compile(r"(sensor|event)( ?(type|id))?|type")
_LEGEND = re.compile(r"(?m)^[#%/ ]+([A-Za-z][\w ]*?) *= *(\d+)\s*$")
_TEXT_LINES = re.compile(rb"(\n(?:(?![ \t\"]*[-+]?\.?\d+[^\d\n]+\d)[^\n]*\n)+)")
_FMT = re.compile(rb"(?m)^FMT, *\d+, *\d+, *(\w+), *\w+, *(.*)")


@lru_cache(maxsize=1024)
def role_of_label(label: str) -> str | None:
    """What rows of this type hold: a sensor, `gravity`, or `imu` for several sensors."""
    if not _LABEL.fullmatch(label):
        return None
    return role_of(label, sure=False) or ("imu" if _WHOLE_IMU.match(label) else None)


def sort_by_label(
    batches: Iterable[Iterable[tuple[str, int, bytes]]],
) -> dict[str, Spool[NumberedLines]]:
    """Put batches of (label, line number, line) aside, each label by itself."""
    spools: dict[str, Spool[NumberedLines]] = {}
    counts: Counter[str] = Counter()
    for batch in batches:
        picked = defaultdict(list)
        for label, number, line in batch:
            picked[label].append((number, line))
        for label, entries in picked.items():
            if label in spools or len(spools) < MOST_TYPES:
                numbers, lines = zip(*entries, strict=True)
                spools.setdefault(label, Spool()).append((list(lines), np.array(numbers)))
                counts[label] += len(lines)
    most = {role_of_label(label): n for label, n in reversed(counts.most_common())}
    return {k: spool for k, spool in spools.items() if counts[k] > STRAY * most[role_of_label(k)]}


@dataclass(frozen=True)
class Typing:
    """Where a row gives its type."""

    delimiter: str
    column: int
    numbers: Mapping[str, str] | None = None
    """The types' names, if rows give numbers."""

    def label(self, cells: Sequence[str]) -> str:
        cell = cells[self.column] if len(cells) > self.column else ""
        return self.numbers.get(cell, "") if self.numbers else cell


def open_events(stream: ByteStream, report: Report) -> Streams | None:
    """A stream for each sensor's rows; or None, with the rest unread, if they have no types."""
    start = b"\n".join(stream.head[: 1 << 18].splitlines()[:MAX_PREAMBLE_LINES])
    above = start.decode(choose_encoding(start), "replace").split("\n")
    ardupilot = bool(_FMT.search(start))
    if not (typing := Typing(",", 0) if ardupilot else _find_typing(stream.head, above)):
        return _open_sections(stream)
    formats: dict[str, tuple[str, ...]] = {}
    spools = sort_by_label(_labelled(stream, typing, formats, report))
    preamble = tuple(line.strip() for line in above if is_comment(line))
    kind = "text log" if ardupilot else "a row for each event"
    streams: Streams = {}
    for label, spool in spools.items():
        names = formats.get(label) or formats.get(label.rstrip("0123456789"))
        names = names or _own_header(above, typing, label) or _one_header(above, typing)
        names = tuple("" if c == typing.column else name for c, name in enumerate(names))
        header = Header(stream.name, kind, names, preamble, stream=label)
        streams[label] = partial(table_of_lines, header, spool)
    if not streams:
        raise ImuqError(f"{stream.name} holds no gyro messages", "Log the IMU as well.")
    return streams


def _find_typing(head: bytes, above: Sequence[str]) -> Typing | None:
    """The column whose cells name sensors, in lines from all over the start of the file."""
    sample = list(above[:SAMPLED_LINES])
    step = max(len(head) // 10, 4096)
    for at in range(0, len(head), step):
        sample += head[at : at + 4096].decode(errors="replace").splitlines()[1:-1]
    sample = [line for line in sample if not is_comment(line)]
    worded = list(filter(_WORD.search, sample))
    for delimiter in DELIMITERS:
        if not any(delimiter in line for line in sample):
            continue
        header = _one_header(above, Typing(delimiter, 0))
        rows = [split(line, delimiter) for line in worded if delimiter in line]
        for column, labels in sorted(_labels_by_column(rows, 3 if header else 4).items()):
            typing = Typing(delimiter, column)
            headed = any(_own_header(above, typing, label) for label in set(labels))
            if headed or _are_types(labels, header, column):
                return typing
        for column, name in enumerate(header):
            if _TYPE_COLUMN.fullmatch(split_unit(name)[0]) and not _sensors_in(header):
                legend = {n: kind for kind, n in _LEGEND.findall("\n".join(above))}
                if "gyro" in map(role_of, legend.values()):
                    return Typing(delimiter, column, legend)
                typing = Typing(delimiter, column, ANDROID_TYPES)
                seen = {role_of_label(typing.label(split(line, delimiter))) for line in sample}
                if {"gyro", "accel"} <= seen:
                    return typing
    return None


def _are_types(labels: Sequence[str], header: tuple[str, ...], column: int) -> bool:
    """A label may also name a phase or a class, such as `gyro test` or G. Those change seldom."""
    roles = set(map(role_of_label, labels))
    several = len(roles) > 1 and "gyro" in roles
    if several and np.mean([a != b for a, b in pairwise(labels)]) > 2 * TAKING_TURNS:
        return True
    if _sensors_in(header) or roles == {"imu"}:
        return False
    titled = any(_TYPE_COLUMN.fullmatch(split_unit(name)[0]) for name in header[column:][:1])
    return titled or (all(len(label) > 2 for label in labels) and (several or bool(header)))


def _sensors_in(names: tuple[str, ...]) -> bool:
    return bool(named_triples(Header("", "", names)))


def _labels_by_column(rows: Sequence[Sequence[str]], numbers: int) -> dict[int, list[str]]:
    """In each column, the sensors' labels that recur in rows of so many numbers, in their order."""
    found = defaultdict(list)
    for cells in rows:
        named = {c: cell for c, cell in enumerate(cells[:40]) if role_of_label(cell)}
        # A line that names several sensors holds them all.
        one = named and len({*map(role_of_label, named.values())} - {"imu"}) <= 1
        if one and sum(cell[:1].isdigit() or is_number(cell) for cell in cells) >= numbers:
            for column, label in named.items():
                found[column].append(label)
    counts = {column: Counter(labels) for column, labels in found.items()}
    recurring = {c: [label for label in found[c] if counts[c][label] > 2] for c in found}
    return {column: labels for column, labels in recurring.items() if labels}


def _one_header(above: Sequence[str], typing: Typing) -> tuple[str, ...]:
    """The last line above the first row that names axes."""
    header: tuple[str, ...] = ()
    for line in above:
        if _ROW.search(line) and not is_comment(line):
            break
        cells = split(line.lstrip("#%/ "), typing.delimiter)
        if len(cells) > 3 and not any(map(is_number, cells)) and names_axes(cells):
            header = tuple(cells)
    return header


def _own_header(above: Sequence[str], typing: Typing, label: str) -> tuple[str, ...]:
    """The line that has the label and then names, with the units from a like line below it."""
    label, found = label.removeprefix("$"), []
    for line in (line for line in above if label in line and not _ROW.search(line)):
        start = line.find(label + typing.delimiter) if typing.column == 0 else 0
        cells = split(line[max(start, 0) :].strip("#%/' "), typing.delimiter)
        if typing.label(cells) == label and not any(map(is_number, cells)):
            found.append(cells if typing.column else list(filter(None, cells)))
    for names, units in pairwise([*found, []]):
        if names_axes(names):
            if len(units) != len(names) or names_axes(units):
                return tuple(names)
            return tuple(map("{} ({})".format, names, units))
    return ()


def _labelled(
    stream: ByteStream, typing: Typing, formats: dict[str, tuple[str, ...]], report: Report
) -> Iterator[Iterator[tuple[str, int, bytes]]]:
    """The sensors' lines, in batches. FMT lines fill `formats` as they pass."""
    delimiter = None if typing.delimiter == " " else typing.delimiter.encode()

    @lru_cache(maxsize=1024)
    def label_of(cell: bytes) -> str:
        label = replace(typing, column=0).label([cell.decode(errors="replace").strip(' "')])
        return label if role_of_label(label) else ""

    def picked(lines: list[bytes], first: int) -> Iterator[tuple[str, int, bytes]]:
        for number, line in enumerate(lines, first):
            cells = line.split(delimiter, typing.column + 3)
            if len(cells) > typing.column and (label := label_of(cells[typing.column])):
                if formats.get(label, ())[2:3] == ("I",) and cells[2:3] != []:
                    label = instance_name(label, parse_number(cells[2].decode(errors="replace")))
                if _HAS_NUMBER.search(line):  # Not the type's header.
                    yield label, number, line

    number, lines = 1, list[bytes]()
    for text in whole_lines(chain([stream.head], stream.rest), stream.name):
        for name, fields in _FMT.findall(text) if b"FMT," in text else ():
            names = split(fields.decode(errors="replace").replace("SampleUS", "SampleTimeUS"), ",")
            formats[name.decode()] = ("type", *names)
        if text.endswith(b"\n"):
            lines = text.split(b"\n")[:-1]
            yield picked(lines, number)
            number += len(lines)
        for label, _, _ in () if text.endswith(b"\n") else picked([text], number):
            alike = (line for own, _, line in picked(lines[-SAMPLED_LINES:], 0) if own == label)
            *peers, last = (line.decode(errors="replace") for line in (*alike, text))
            if not (layout := find_layout(peers)) or is_whole_line(
                layout, last, peers, number, report
            ):
                yield picked([text], number)


def instance_name(kind: str, instance: float) -> str:
    """Newer ArduPilot numbers its sensors in a field, where older has IMU2 and MAG2 messages."""
    return f"{kind}{instance + 1:.0f}" if instance > 0 else kind


# Sections, one after the other.


def _open_sections(stream: ByteStream) -> Streams | None:
    """A stream for each sensor's section, if the file's first chunk shows a change of header."""
    headers: dict[str, Header] = {}

    def labelled(chunks: Iterable[bytes]) -> Iterator[Iterator[tuple[str, int, bytes]]]:
        label, number, above = "", 1, b""
        for chunk in whole_lines(chunks, stream.name):
            _, *parts = _TEXT_LINES.split(b"\n\n" + chunk)
            for text, rows in zip(parts[::2], parts[1::2], strict=True):
                above += text[1:]
                number += text.count(b"\n") - 1
                if lines := rows.splitlines():
                    if header := _section_header(stream.name, above, lines):
                        headers.setdefault(label := header.stream, header)
                    yield zip(repeat(label), count(number - 1), lines)
                    number, above = number + len(lines), b""
            number -= 1

    breaks = islice(_TEXT_LINES.finditer(stream.head), MOST_TYPES)
    if not any(b"z" in found[0].lower() for found in breaks if found.start() > SHORTEST_SECTION):
        return None
    deque(islice(labelled([stream.head]), MOST_TYPES), maxlen=0)
    if len(headers) < 2 or not any("gyro" in named_triples(each) for each in headers.values()):
        return None
    spools = sort_by_label(labelled(chain([stream.head], stream.rest)))
    return {k: partial(table_of_lines, headers[k], spool) for k, spool in spools.items() if k}


def _section_header(source: str, above: bytes, rows: Sequence[bytes]) -> Header | None:
    """A section is named for its gyro, or else its first sensor. One with no sensor has no name."""
    text = b"\n".join([above.strip(), *rows[:20]])
    layout = above.strip() and find_layout(
        text.decode(choose_encoding(text), "replace").split("\n")
    )
    if not layout or layout.unnamed or not names_axes(layout.names):
        return None
    header = Header("", "a section for each sensor", layout.names, layout.preamble)
    found = sorted(triples_by_role(header).items(), key=lambda item: item[0] != "gyro")
    words = (triples[0].words or role for role, triples in found)
    return replace(header, source=source, stream=next(words, ""))


# Several devices that take turns in one table.

WINDOW_ROWS = 1000
MOST_DEVICES = 32
TAKING_TURNS = 0.02
"""The share of rows whose device differs from the one before. A label changes less often."""
_SURELY_DEVICE = re.compile(r"(device|imu|node) ?(name|id|number|no)?|sensor ?id|设备名称|设备")
_DEVICE = re.compile(
    rf"{_SURELY_DEVICE.pattern}|(device|sensor|imu|node) ?(name|type|index|number|no)?"
    r"|(mac )?address|instance|type|id|i"
)


def one_device(table: Table, wanted: str | None, unmatched: Callable[[], None] | None) -> Table:
    """The rows of the wanted device. Mixed up, they would give a smooth and meaningless track.

    If no row is the wanted device's, `unmatched` is called; without it, all rows are kept.
    """
    header = table.header
    columns = [c for c, name in enumerate(header.names) if _DEVICE.fullmatch(split_unit(name)[0])]
    if columns:
        head = table.peek(WINDOW_ROWS)
        labels = {column: set(_labels(head.columns[column])) for column in columns}
        columns = [c for c in columns if len(labels[c]) <= MOST_DEVICES]
        if holding := [c for c in columns if wanted in labels[c]]:
            columns = holding[:1]
        elif not unmatched:
            wanted = None
    if not columns:
        if wanted is not None and unmatched:
            unmatched()
        return table
    chosen = Table(header, iter(()))

    def rows_of() -> Iterator[Rows]:
        found, gyro = wanted is None, getattr(named_triples(header).get("gyro"), "columns", ())[:1]
        for rows in table.rows:
            if wanted is None:
                _refuse_turns(header, rows, columns, gyro)
            else:
                own = np.any([_are(rows.columns[c], wanted) for c in columns], axis=0)
                found |= bool(own.any())
                rows = rows.take(own | (_are(rows.columns[columns[0]], "") & found))
            yield rows
            table.wanted = chosen.wanted and {*chosen.wanted, *columns, *gyro}
        if not found and unmatched:
            unmatched()

    chosen.rows = rows_of()
    return chosen


def _refuse_turns(
    header: Header, rows: Rows, columns: Collection[int], gyro: Sequence[int]
) -> None:
    """Rows with no gyro are other sensors of the same device."""
    with_gyro = np.isfinite(rows.numbers(gyro[0])) if gyro else slice(None)
    for column in columns:
        values = rows.columns[column][with_gyro]
        often = 0 if _SURELY_DEVICE.fullmatch(split_unit(header.names[column])[0]) else TAKING_TURNS
        for start in range(0, len(values), WINDOW_ROWS):
            if np.all((window := values[max(start - 3, 0) : start + WINDOW_ROWS]) == window[0]):
                continue
            labels = _labels(window)
            devices = [name for name, n in Counter(labels).items() if name and n > 2]
            turns = np.array([label for label in labels if label in devices])
            if 1 < len(devices) <= MOST_DEVICES and np.mean(turns[1:] != turns[:-1]) > often:
                raise ImuqError(
                    f"{header.source} mixes the rows of several sensors ({header.label(column)}: "
                    f"{printable(', '.join(sorted(devices)), 200)})",
                    "Choose one with --topic.",
                )


def _are(values: NDArray[Any], label: str) -> Mask:
    if values.dtype == np.float64:
        return values == parse_number(label) if label else np.isnan(values)
    return np.array(_labels(values), str) == label


def _labels(values: NDArray[Any]) -> list[str]:
    """As text, with an empty label for a damaged row."""
    texts = (str(value).removesuffix(".0")[:100] for value in values.tolist())
    return ["" if text == "nan" else text for text in texts]
