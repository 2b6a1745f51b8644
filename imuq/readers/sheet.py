"""What every format is reduced to before its columns and units are worked out.

A text table, a bag, a flight log and a serial protocol all give a Heading, then Rows. A format
that fixes a unit says so in the name, as a header would: `gyro x (deg/s)`, `time (us)`.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from imuq.blocks import Floats, Integers
from imuq.errors import printable
from imuq.readers.numerals import parse_number

NO_INTEGER = np.iinfo(np.int64).min
"""Stands for a missing value in an int64 column."""
ABSURD = 1e30
"""A larger number is damage in any unit, and would overflow the sums that judge it."""


@dataclass(frozen=True)
class Heading:
    """What a source says about its columns."""

    source: str
    """The file or port, as the user named it."""
    format: str
    """For the summary, such as `WitMotion 11-byte frames`."""
    names: tuple[str, ...]
    """One for each column; empty where it has none."""
    preamble: tuple[str, ...] = ()
    """The text above the data, which may state the rate, a scale or the logger."""
    has_header: bool = False
    """Whether the names are the source's own, and not what imuq knows of its format."""

    @property
    def evidence(self) -> str:
        """Why a unit in a name can be believed."""
        return "header" if self.has_header else "format"

    def label(self, column: int) -> str:
        """What to call a column in a message."""
        return printable(self.names[column], 48) or f"column {column + 1}"

    def listing(self, most: int = 12) -> str:
        """The columns, for a message that asks the user to choose."""
        if not any(self.names):
            return f"{len(self.names)} columns with no header"
        labels = [self.label(column) for column in range(len(self.names))]
        more = f" and {len(labels) - most} more" if len(labels) > most else ""
        return f"found: {', '.join(labels[:most])}{more}"


@dataclass(frozen=True)
class Rows:
    """Consecutive rows of a source."""

    columns: Mapping[int, NDArray[Any]]
    """By position from 0. float64 with NaN for what is missing or unreadable; int64 where all
    values are whole and float64 might round them; or objects (str) for text such as dates."""
    lines: Integers | None = None
    """Each row's line in a text source, from 1."""
    skipped: tuple[int, ...] = ()
    """Lines among these that hold text in place of a row, such as a repeated header."""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    @classmethod
    def of(cls, table: NDArray[Any], lines: Integers | None = None) -> "Rows":
        """From a (rows, columns) array."""
        return cls(dict(enumerate(table.T)), lines)

    def take(self, rows: slice | NDArray[Any]) -> "Rows":
        """The chosen rows."""
        columns = {index: column[rows] for index, column in self.columns.items()}
        return Rows(columns, None if self.lines is None else self.lines[rows])

    def split(self, rows: int) -> Iterator["Rows"]:
        """The same rows, at most `rows` at a time."""
        return (self.take(slice(start, start + rows)) for start in range(0, len(self), rows))

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        """All the rows of the parts, in the columns that the last one has."""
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
        """A copy of k columns as (n, k), NaN where absurd. Each column is contiguous."""
        values = np.array([self.numbers(column) for column in columns])
        if values.size and not -ABSURD < values.min() <= values.max() < ABSURD:
            values[np.abs(values) > ABSURD] = np.nan
        return values.T


@dataclass
class Sheet:
    """An open source."""

    heading: Heading
    rows: Iterator[Rows]
    wanted: Collection[int] | None = None
    """Once set, the source may leave other columns out of later rows, to save time."""
