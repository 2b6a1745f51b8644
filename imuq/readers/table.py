"""What every format is reduced to before its columns and units are worked out.

A text file, a bag, a flight log and a serial protocol all give a Header, then Rows. A format that
fixes a unit says so in the name, as a header would: `gyro x (deg/s)`, `time (us)`.
"""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from imuq.errors import ImuqError, printable
from imuq.readers.loggers import Logger, identify
from imuq.stream import BLOCK_ROWS, Floats, Integers, Spool

_TO_ASCII = str.maketrans(
    {"−": "-", "–": "-", "－": "-", "．": "."}
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}'’")
)
_GROUPED = {  # By decimal mark: a number with thousands separators, as 1,234.5 or 1.234,5.
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_BLANKS = frozenset(["", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "ovf", "-"])


def plain(cell: str, decimal: str = ".") -> str:
    """A cell whose decimal mark is `decimal`, rewritten for float(): `−1.234,5` as `-1234.5`."""
    cell = cell.translate(_TO_ASCII).strip().removesuffix(";")
    if _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace("," if decimal == "." else ".", "")
    return cell if decimal == "." or cell.endswith(",") else cell.replace(",", ".")


def parse_number(cell: str, decimal: str = ".") -> float:
    """The value of a text cell whose decimal mark is `decimal`; NaN if it is not a number."""
    if "_" in cell:  # Python alone reads 1_000 as a number.
        return math.nan
    if decimal == ".":
        try:
            return float(cell)
        except ValueError:
            pass
    try:
        return float(plain(cell, decimal))
    except ValueError:
        return math.nan


def is_number(cell: str) -> bool:
    """Whether the cell is a number, with either a decimal point or a decimal comma."""
    return not (math.isnan(parse_number(cell)) and math.isnan(parse_number(cell, ",")))


def is_blank(cell: str) -> bool:
    """Whether the cell is empty, or a word for a missing number."""
    return cell.strip().lower() in _BLANKS


NO_INTEGER = np.iinfo(np.int64).min  # Stands for a missing value in an int64 column.
MAX_TEXT_LINES = 100_000  # The wait for a table's first rows ends after this many lines of text.
ABSURD = 1e30  # A larger number is damage in any unit, and would overflow sums of squares.
COUNT_COLUMN = "imuq count"  # A decoder's sample numbers, lost ones counted, so --rate stays right.


@dataclass(frozen=True)
class Header:
    """A source's column names, and the text that came with them."""

    source: str  # The file or port, as the user named it.
    format: str  # For the summary, such as `WitMotion 11-byte frames`.
    names: tuple[str, ...]  # One for each column; empty where it has none.
    preamble: tuple[str, ...] = ()  # The text above the data, which may state a rate or a scale.
    has_header: bool = False  # Whether the names are the source's own, and not given by imuq.
    delimiter: str = ""  # Between the cells of a text table.
    stream: str = ""  # Its name within a recording: a file, sheet, variable, topic or type of row.

    @cached_property
    def logger(self) -> Logger:
        """The known app or device that wrote this header; one with an empty name if none did."""
        return identify(self.names, self.preamble, self.stream, self.format)

    @property
    def name_source(self) -> str:
        """Where the names came from, for the summary: `header`, or `format` if imuq gave them."""
        return "header" if self.has_header else "format"

    def label(self, column: int) -> str:
        """The name of the column at this index, for a message; `column 3` if it has none."""
        return printable(self.names[column], 48) or f"column {column + 1}"

    def listing(self, most: int = 12) -> str:
        """The first `most` column names, or the count if unnamed, as a phrase for a message."""
        if not any(self.names):
            return f"{len(self.names)} columns with no header"
        labels = [self.label(column) for column in range(len(self.names))]
        more = f" and {len(labels) - most} more" if len(labels) > most else ""
        return f"found: {', '.join(labels[:most])}{more}"


@dataclass(frozen=True)
class Rows:
    """A block of consecutive rows of a table, stored as one array for each column."""

    # By position from 0. float64 with NaN for what is missing or unreadable; int64 where all values
    # are whole and float64 might round them; or objects (str) for text such as dates.
    columns: Mapping[int, NDArray[Any]]
    lines: Integers | None = None  # Each row's line in a text source, from 1.
    skipped: tuple[int, ...] = ()  # Lines with text in place of a row, such as a repeated header.

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    @classmethod
    def of(cls, table: NDArray[Any], lines: Integers | None = None) -> "Rows":
        """Rows from a (rows, columns) array, and optionally each row's line number."""
        return cls(dict(enumerate(table.T)), lines)

    def take(self, rows: slice | NDArray[Any]) -> "Rows":
        """The rows that a slice, a mask or indices select. `skipped` is not carried over."""
        columns = {index: column[rows] for index, column in self.columns.items()}
        return Rows(columns, None if self.lines is None else self.lines[rows])

    def split(self, rows: int) -> Iterator["Rows"]:
        """The same rows in consecutive blocks of at most `rows`, without `skipped`."""
        return (self.take(slice(start, start + rows)) for start in range(0, len(self), rows))

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        """Concatenate the parts, keeping only the last one's columns (see `Table.wanted`)."""
        if len(parts) == 1:
            return parts[0]
        columns = {i: np.concatenate([p.columns[i] for p in parts]) for i in parts[-1].columns}
        lines = [part.lines for part in parts if part.lines is not None]
        skipped = tuple(line for part in parts for line in part.skipped)
        return cls(columns, np.concatenate(lines) if lines else None, skipped)

    def numbers(self, column: int) -> Floats:
        """A column as float64, with NaN for what is not a number."""
        values = self.columns[column]
        if values.dtype == object:
            return np.array([parse_number(str(value)) for value in values], np.float64)
        if values.dtype == np.int64:
            return np.where(values == NO_INTEGER, np.nan, values)
        return values.astype(np.float64, copy=False)

    def readings(self, columns: Sequence[int]) -> Floats:
        """These k columns as a new column-major (n, k) float array, with NaN beyond ±ABSURD."""
        values = np.array([self.numbers(column) for column in columns])
        if values.size and not -ABSURD < values.min() <= values.max() < ABSURD:
            values[np.abs(values) > ABSURD] = np.nan
        return values.T


@dataclass(eq=False)
class Table:
    """An open source: its header, and an iterator over blocks of its rows."""

    header: Header
    rows: Iterator[Rows]
    wanted: Collection[int] | None = None  # Column indices. Once set, others may go unparsed.

    def peek(self, count: int) -> Rows:
        """The first `count` rows, without consuming them. It is an error if there are none."""
        parts: list[Rows] = []
        found = text_lines = 0
        while found < count and text_lines < MAX_TEXT_LINES:
            if (rows := next(self.rows, None)) is None:
                break
            parts.append(rows)
            found, text_lines = found + len(rows), text_lines + len(rows.skipped)
        if not found:
            raise ImuqError(f"{self.header.source} has no rows", "Check that it was written whole.")
        self.rows = chain(parts, self.rows)
        return Rows.join(parts).take(slice(count))


Streams = dict[str, Callable[[], Table]]  # The parts of a recording by name, and what opens each.

# For formats that give SI units.
AXIS_NAMES = {
    sensor: tuple(f"{sensor} {axis}{unit}" for axis in "xyz")
    for sensor, unit in (("gyro", " (rad/s)"), ("accel", " (m/s2)"), ("mag", ""))
}


def pack(messages: Iterable[Sequence[float]], clocks: int) -> Iterator[Rows]:
    """Blocks of Rows, one row per message: its first `clocks` values as int64 times, the rest as
    floats. All are spooled before any is yielded, as the libraries read one topic at a time."""
    messages = iter(messages)
    with Spool[Rows]() as spool:
        while batch := list(islice(messages, BLOCK_ROWS)):
            values = [*zip(*batch, strict=True)]
            types = [np.int64] * clocks + [np.float64] * (len(values) - clocks)
            spool.append(Rows(dict(enumerate(map(np.array, values, types)))))
        yield from spool
