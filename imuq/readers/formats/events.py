"""Tables with interleaved rows: a row for each sensor's event, or for each of several devices.

An event's label is its type, such as `GYR` in `GYR,12,0.1,0.2,0.3`. Events may have one header, one
for each type, ArduPilot's FMT lines (which name a type's columns) or none; or they stand in
sections, each under its own header. They are sorted into a spool (a temporary file) for each label,
so their order does not matter. `head` is a file's first chunk, and `above` its first lines.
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
from imuq.readers.formats import delimited
from imuq.readers.formats.delimited import MAX_PREAMBLE_LINES, NumberedLines, table_of_lines
from imuq.readers.formats.files import ByteStream, choose_encoding, whole_lines
from imuq.readers.formats.layout import DELIMITERS, find_layout, is_comment, split
from imuq.readers.table import Header, Rows, Streams, Table, is_number, parse_number
from imuq.report import Report
from imuq.stream import Mask, Spool
from imuq.units import split_unit

SAMPLED_LINES = 300
PREAMBLE_BYTES, SAMPLED_PLACES, SAMPLED_BYTES = 1 << 18, 10, 4096  # Where types are sought.
MAX_LABEL_COLUMN, MIN_LABEL_ROWS = 40, 3  # A label is in the first 40 columns, in 3 rows or more.
SECTION_SAMPLE_ROWS = 20
MAX_TYPES = 64
SHORTEST_SECTION = 500  # Bytes.
MIN_LABEL_FRACTION = 0.02  # Of the rows of its sensor's commonest label. A rarer one is damaged.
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
_WORD = re.compile(r"[^\W\deE]")  # A letter that is not an exponent's.
_HAS_NUMBER = re.compile(rb"(^|[\s,;|\"])[-+]?\.?\d")
_THREE_NUMBERS = re.compile(r"(?:[,;|\s]\"?[-+]?\.?\d[-+.\deE]*\"?\s?){3}")
_WHOLE_IMU = re.compile(r"\$?imu|inertial|.*motion|headphone", re.I)
_TYPE_COLUMN = re.compile(r"(sensor|event)( ?(type|id))?|type")
_LEGEND = re.compile(r"(?m)^[#%/ ]+([A-Za-z][\w ]*?) *= *(\d+)\s*$")  # As in `# gyro = 2`.
_TEXT_LINES = re.compile(rb"(\n(?:(?![ \t\"]*[-+]?\.?\d+[^\d\n]+\d)[^\n]*\n)+)")  # Non-data lines.
_FMT = re.compile(rb"(?m)^FMT, *\d+, *\d+, *(\w+), *\w+, *(.*)")  # A type and its column names.


@lru_cache(maxsize=1024)
def role_of_label(label: str) -> str | None:
    """What rows with this label hold: a sensor, `gravity`, `imu` (several sensors), or None."""
    if not _LABEL.fullmatch(label):
        return None
    return role_of(label, sure=False) or ("imu" if _WHOLE_IMU.match(label) else None)


def sort_by_label(
    batches: Iterable[Iterable[tuple[str, int, bytes]]],
) -> dict[str, Spool[NumberedLines]]:
    """Sort batches of (label, line number, line) into a spool for each label that is not rare."""
    spools: dict[str, Spool[NumberedLines]] = {}
    counts: Counter[str] = Counter()
    for batch in batches:
        by_label = defaultdict(list)
        for label, number, line in batch:
            by_label[label].append((number, line))
        for label, entries in by_label.items():
            if label in spools or len(spools) < MAX_TYPES:
                numbers, lines = zip(*entries, strict=True)
                spools.setdefault(label, Spool()).append((list(lines), np.array(numbers)))
                counts[label] += len(lines)
    peak = {role_of_label(label): n for label, n in reversed(counts.most_common())}  # By role.
    common = (k for k in spools if counts[k] > MIN_LABEL_FRACTION * peak[role_of_label(k)])
    return {label: spools[label] for label in common}


@dataclass(frozen=True)
class TypeColumn:
    """The column in which each row names its sensor, and the table's delimiter."""

    delimiter: str
    column: int
    numbers: Mapping[str, str] | None = None  # Each type number's label, if rows give numbers.

    def label(self, cells: Sequence[str]) -> str:
        """The type that a row's cells give; empty if they give none."""
        cell = cells[self.column] if len(cells) > self.column else ""
        return self.numbers.get(cell, "") if self.numbers else cell


def open_events(stream: ByteStream, report: Report) -> Streams | None:
    """A stream for each sensor's rows, by label or else by section. None if the file has neither;
    `stream.rest` is then still unread. Raises if it has labels but no sensor's rows."""
    start = b"\n".join(stream.head[:PREAMBLE_BYTES].splitlines()[:MAX_PREAMBLE_LINES])
    above = start.decode(choose_encoding(start), "replace").split("\n")
    ardupilot = bool(_FMT.search(start))
    type_column = TypeColumn(",", 0) if ardupilot else _find_type_column(stream.head, above)
    if not type_column:
        return _open_sections(stream)
    formats: dict[str, tuple[str, ...]] = {}
    spools = sort_by_label(_sensor_lines(stream, type_column, formats, report))
    preamble = tuple(line.strip() for line in above if is_comment(line))
    kind = "text log" if ardupilot else "a row for each event"
    streams: Streams = {}
    for label, spool in spools.items():
        names = formats.get(label) or formats.get(label.rstrip("0123456789"))
        names = names or _own_header(above, type_column, label) or _one_header(above, type_column)
        names = tuple("" if c == type_column.column else name for c, name in enumerate(names))
        header = Header(stream.name, kind, names, preamble, stream=label)
        streams[label] = partial(table_of_lines, header, spool)
    if not streams:
        raise ImuqError(f"{stream.name} holds no gyro messages", "Log the IMU as well.")
    return streams


def _find_type_column(head: bytes, above: Sequence[str]) -> TypeColumn | None:
    """The column that holds each row's sensor type, in lines sampled from all over `head`; or None.
    A type is a label, or a number from Android's list or from a comment such as `# gyro = 2`."""
    sample = list(above[:SAMPLED_LINES])
    step = max(len(head) // SAMPLED_PLACES, SAMPLED_BYTES)
    for at in range(0, len(head), step):
        sample += head[at : at + SAMPLED_BYTES].decode(errors="replace").splitlines()[1:-1]
    sample = [line for line in sample if not is_comment(line)]
    with_words = list(filter(_WORD.search, sample))
    for delimiter in DELIMITERS:
        if not any(delimiter in line for line in sample):
            continue
        header = _one_header(above, TypeColumn(delimiter, 0))
        rows = [split(line, delimiter) for line in with_words if delimiter in line]
        for column, labels in sorted(_labels_by_column(rows, 3 if header else 4).items()):
            type_column = TypeColumn(delimiter, column)
            has_header = any(_own_header(above, type_column, label) for label in set(labels))
            if has_header or _are_types(labels, header, column):
                return type_column
        for column, name in enumerate(header):
            if _TYPE_COLUMN.fullmatch(split_unit(name)[0]) and not _names_a_sensor(header):
                legend = {n: kind for kind, n in _LEGEND.findall("\n".join(above))}
                if "gyro" in map(role_of, legend.values()):
                    return TypeColumn(delimiter, column, legend)
                type_column = TypeColumn(delimiter, column, ANDROID_TYPES)
                seen = {role_of_label(type_column.label(split(line, delimiter))) for line in sample}
                if {"gyro", "accel"} <= seen:
                    return type_column
    return None


def _are_types(labels: Sequence[str], header: tuple[str, ...], column: int) -> bool:
    """Whether a column's labels, in row order, are sensor types and not a phase like `gyro test`.
    They are if a gyro's and others alternate often; or, where the header names no sensor, if the
    column is titled as a type or the labels have three or more characters."""
    roles = set(map(role_of_label, labels))
    several = len(roles) > 1 and "gyro" in roles
    if several and np.mean([a != b for a, b in pairwise(labels)]) > 2 * MIN_SWITCH_RATE:
        return True
    if _names_a_sensor(header) or roles == {"imu"}:
        return False
    titled = any(_TYPE_COLUMN.fullmatch(split_unit(name)[0]) for name in header[column:][:1])
    return titled or (all(len(label) > 2 for label in labels) and (several or bool(header)))


def _names_a_sensor(names: tuple[str, ...]) -> bool:
    """Whether the column names include the x, y and z of a sensor."""
    return bool(named_triples(Header("", "", names)))


def _labels_by_column(rows: Sequence[Sequence[str]], fewest: int) -> dict[int, list[str]]:
    """By column index, the recurring cells that name a sensor, in row order. Only rows that name a
    single sensor and have at least `fewest` numbers count."""
    found = defaultdict(list)
    for cells in rows:
        named = {c: cell for c, cell in enumerate(cells[:MAX_LABEL_COLUMN]) if role_of_label(cell)}
        single = named and len({*map(role_of_label, named.values())} - {"imu"}) <= 1
        if single and sum(cell[:1].isdigit() or is_number(cell) for cell in cells) >= fewest:
            for column, label in named.items():
                found[column].append(label)
    counts = {column: Counter(labels) for column, labels in found.items()}
    recurring = {c: [k for k in found[c] if counts[c][k] >= MIN_LABEL_ROWS] for c in found}
    return {column: labels for column, labels in recurring.items() if labels}


def _one_header(above: Sequence[str], type_column: TypeColumn) -> tuple[str, ...]:
    """The header for all types: the last line above the data that names three axes; or ()."""
    header: tuple[str, ...] = ()
    for line in above:
        if _THREE_NUMBERS.search(line) and not is_comment(line):
            break
        cells = split(line.lstrip("#%/ "), type_column.delimiter)
        if len(cells) > 3 and not any(map(is_number, cells)) and names_axes(cells):
            header = tuple(cells)
    return header


def _own_header(above: Sequence[str], type_column: TypeColumn, label: str) -> tuple[str, ...]:
    """The column names from this type's own header line, such as `GYR,time,x,y,z`; or (). If the
    type's next such line holds units, they are appended, as in `x (deg/s)`."""
    label, found = label.removeprefix("$"), []
    for line in (line for line in above if label in line and not _THREE_NUMBERS.search(line)):
        start = line.find(label + type_column.delimiter) if type_column.column == 0 else 0
        cells = split(line[max(start, 0) :].strip("#%/' "), type_column.delimiter)
        if type_column.label(cells) == label and not any(map(is_number, cells)):
            found.append(cells if type_column.column else list(filter(None, cells)))
    for names, units in pairwise([*found, []]):
        if names_axes(names):
            if len(units) != len(names) or names_axes(units):
                return tuple(names)
            return tuple(map("{} ({})".format, names, units))
    return ()


def _sensor_lines(
    stream: ByteStream, type_column: TypeColumn, formats: dict[str, tuple[str, ...]], report: Report
) -> Iterator[Iterator[tuple[str, int, bytes]]]:
    """Yield batches of (label, line number, line) for the rows whose label names a sensor, except a
    last line that is cut short. Stores each FMT line's column names in `formats`, by type."""
    delimiter = None if type_column.delimiter == " " else type_column.delimiter.encode()

    @lru_cache(maxsize=1024)
    def label_of(cell: bytes) -> str:
        label = replace(type_column, column=0).label([cell.decode(errors="replace").strip(' "')])
        return label if role_of_label(label) else ""  # Empty if the cell names no sensor.

    def select(lines: list[bytes], first_number: int) -> Iterator[tuple[str, int, bytes]]:
        """Yield (label, line number, line) for each data line whose label names a sensor. If an
        ArduPilot FMT line gave its type an instance column, `I`, the instance joins the label."""
        for number, line in enumerate(lines, first_number):
            cells = line.split(delimiter, type_column.column + 3)
            if len(cells) > type_column.column and (label := label_of(cells[type_column.column])):
                if formats.get(label, ())[2:3] == ("I",) and len(cells) > 2:
                    label = instance_name(label, parse_number(cells[2].decode(errors="replace")))
                if _HAS_NUMBER.search(line):  # Not the type's header.
                    yield label, number, line

    number, lines = 1, list[bytes]()
    for text in whole_lines(chain([stream.head], stream.rest), stream.name):
        format_lines = _FMT.findall(text) if b"FMT," in text else []  # `in` is faster than a regex.
        for name, fields in format_lines:
            names = split(fields.decode(errors="replace").replace("SampleUS", "SampleTimeUS"), ",")
            formats[name.decode()] = ("type", *names)
        if text.endswith(b"\n"):
            lines = text.split(b"\n")[:-1]
            yield select(lines, number)
            number += len(lines)
        for label, _, _ in () if text.endswith(b"\n") else select([text], number):  # A last line.
            alike = (line for kind, _, line in select(lines[-SAMPLED_LINES:], 0) if kind == label)
            *peers, last = (line.decode(errors="replace") for line in (*alike, text))
            layout = find_layout(peers)
            if not layout or delimited.is_whole_line(layout, last, peers, number, report):
                yield select([text], number)


def instance_name(kind: str, instance: float) -> str:
    """ArduPilot's older name for an instance of a message: `IMU2` for IMU number 1."""
    return f"{kind}{instance + 1:.0f}" if instance > 0 else kind


def _open_sections(stream: ByteStream) -> Streams | None:
    """A stream for each section (a header and its rows) of a file. None, with `stream.rest` unread,
    unless the first chunk has headers for at least two sensors, one of them a gyro."""
    headers: dict[str, Header] = {}

    def section_rows(chunks: Iterable[bytes]) -> Iterator[Iterator[tuple[str, int, bytes]]]:
        """Yield batches of (section name, line number, line), and add each header to `headers`."""
        label, number, heading = "", 1, b""
        for chunk in whole_lines(chunks, stream.name):
            _, *parts = _TEXT_LINES.split(b"\n\n" + chunk)
            for text, rows in zip(parts[::2], parts[1::2], strict=True):  # Headings and data.
                heading += text[1:]
                number += text.count(b"\n") - 1
                if lines := rows.splitlines():
                    if header := _section_header(stream.name, heading, lines):
                        headers.setdefault(label := header.stream, header)
                    yield zip(repeat(label), count(number - 1), lines)
                    number, heading = number + len(lines), b""
            number -= 1

    texts = islice(_TEXT_LINES.finditer(stream.head), MAX_TYPES)  # A header must name a z axis.
    if not any(b"z" in found[0].lower() for found in texts if found.start() > SHORTEST_SECTION):
        return None
    deque(islice(section_rows([stream.head]), MAX_TYPES), maxlen=0)  # Run only to fill `headers`.
    if len(headers) < 2 or not any("gyro" in named_triples(each) for each in headers.values()):
        return None
    spools = sort_by_label(section_rows(chain([stream.head], stream.rest)))
    return {k: partial(table_of_lines, headers[k], spool) for k, spool in spools.items() if k}


def _section_header(source: str, heading: bytes, rows: Sequence[bytes]) -> Header | None:
    """The Header in the text above a section, named for its gyro or first sensor; or None."""
    text = b"\n".join([heading.strip(), *rows[:SECTION_SAMPLE_ROWS]])
    lines = text.decode(choose_encoding(text), "replace").split("\n")
    layout = heading.strip() and find_layout(lines)
    if not layout or layout.unnamed or not names_axes(layout.names):
        return None
    header = Header("", "a section for each sensor", layout.names, layout.preamble)
    found = sorted(triples_by_role(header).items(), key=lambda item: item[0] != "gyro")
    words = (triples[0].words or role for role, triples in found)
    return replace(header, source=source, stream=next(words, ""))


WINDOW_ROWS = 1000
MAX_DEVICES = 32
MIN_SWITCH_RATE = 0.02  # Changes per row. A device's name changes more often than a trial's label.
_SURELY_DEVICE = re.compile(r"(device|imu|node) ?(name|id|number|no)?|sensor ?id|设备名称|设备")
_DEVICE = re.compile(
    rf"{_SURELY_DEVICE.pattern}|(device|sensor|imu|node) ?(name|type|index|number|no)?"
    r"|(mac )?address|instance|type|id|i"
)


def one_device(table: Table, wanted: str | None, unmatched: Callable[[], None] | None) -> Table:
    """The table with only the rows whose device column (`id`, `node` …) holds `wanted`. With None,
    all rows are kept, and reading them raises if devices alternate. If no row has `wanted`,
    `unmatched` is called; or, if that is None, `wanted` is ignored."""
    header = table.header
    columns = [c for c, name in enumerate(header.names) if _DEVICE.fullmatch(split_unit(name)[0])]
    if columns:
        head = table.peek(WINDOW_ROWS)
        labels = {column: set(_as_labels(head.columns[column])) for column in columns}
        columns = [c for c in columns if len(labels[c]) <= MAX_DEVICES]
        if with_wanted := [c for c in columns if wanted in labels[c]]:
            columns = with_wanted[:1]
        elif not unmatched:
            wanted = None
    if not columns:
        if wanted is not None and unmatched:
            unmatched()
        return table
    chosen = Table(header, iter(()))

    def device_rows() -> Iterator[Rows]:
        """Yield each block, filtered to `wanted` or else checked for alternating devices."""
        found, gyro = wanted is None, getattr(named_triples(header).get("gyro"), "columns", ())[:1]
        for rows in table.rows:
            if wanted is None:
                _refuse_interleaved(header, rows, columns, gyro)
            else:
                own = np.any([_has_label(rows.columns[c], wanted) for c in columns], axis=0)
                found |= bool(own.any())
                rows = rows.take(own | (_has_label(rows.columns[columns[0]], "") & found))
            yield rows
            table.wanted = chosen.wanted and {*chosen.wanted, *columns, *gyro}
        if not found and unmatched:
            unmatched()

    chosen.rows = device_rows()
    return chosen


def _refuse_interleaved(
    header: Header, rows: Rows, columns: Collection[int], gyro_x: Sequence[int]
) -> None:
    """Raise if the device named in any of these columns alternates from row to row. `gyro_x` holds
    the gyro's first column index, if any; rows with no gyro reading are then ignored."""
    with_gyro = np.isfinite(rows.numbers(gyro_x[0])) if gyro_x else slice(None)
    for column in columns:
        values = rows.columns[column][with_gyro]
        sure = _SURELY_DEVICE.fullmatch(split_unit(header.names[column])[0])
        for start in range(0, len(values), WINDOW_ROWS):
            window = values[max(start - MIN_LABEL_ROWS, 0) : start + WINDOW_ROWS]
            labels = [] if np.all(window == window[0]) else _as_labels(window)
            devices = [name for name, n in Counter(labels).items() if name and n >= MIN_LABEL_ROWS]
            if not 1 < len(devices) <= MAX_DEVICES:
                continue
            sequence = np.array([label for label in labels if label in devices])
            if np.mean(sequence[1:] != sequence[:-1]) > (0 if sure else MIN_SWITCH_RATE):
                listing = f"{header.label(column)}: {printable(', '.join(sorted(devices)), 200)}"
                problem = f"{header.source} mixes the rows of several sensors ({listing})"
                raise ImuqError(problem, "Choose one with --topic.")


def _has_label(values: NDArray[Any], label: str) -> Mask:
    """A mask of the values that equal a label, as numbers or text. An empty label matches NaN."""
    if values.dtype == np.float64:
        return values == parse_number(label) if label else np.isnan(values)
    return np.array(_as_labels(values), str) == label


def _as_labels(values: NDArray[Any]) -> list[str]:
    """The values as text of at most 100 characters: 2.0 becomes `2`, and NaN becomes empty."""
    texts = (str(value).removesuffix(".0")[:100] for value in values.tolist())
    return ["" if text == "nan" else text for text in texts]
