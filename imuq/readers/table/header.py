"""Cut lines into cells, and find the column names above a table's first row."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from imuq.readers.numerals import is_blank, is_number

DELIMITERS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "space"}
MOST_HEADER_ROWS = 4
MOST_NUMERIC_PREAMBLE_ROWS = 10
"""Numbers this far above a header, such as a calibration matrix, are not data."""

_DATE_AND_TIME = re.compile(r"\d+[-/.]\d+[-/.]\d+ \d+:\d")
_COMMENT = re.compile(r"\s*(#|%|//)+")


@dataclass(frozen=True)
class Header:
    """The names, and the lines [start, end) that they came from."""

    names: tuple[str, ...]
    start: int
    end: int


def is_comment(line: str) -> bool:
    """Whether the line starts with #, % or //."""
    return bool(_COMMENT.match(line))


def split(line: str, delimiter: str) -> list[str]:
    """The line's cells, unquoted and stripped."""
    if delimiter == " ":
        line = " ".join(line.split())
    cells = line.split(delimiter)
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]
    return [cell.strip() for cell in cells]


def find_header(lines: Sequence[str], delimiter: str, rows: Sequence[int], width: int) -> Header:
    """The header of the rows at the given lines, which have `width` columns."""
    above = range(rows[0] - 1, -1, -1)
    among = range(rows[0], rows[min(MOST_NUMERIC_PREAMBLE_ROWS, len(rows) - 1)])
    for index in (*above, *among):
        for names in _readings(lines[index], delimiter):
            names = _fitted(names, split(lines[rows[0]], delimiter)[:width])
            fits = len(names) == width or (delimiter != " " and len(names) > width)
            if fits and _are_names(names) and (index in above or _name_axes(names)):
                return _with_upper_rows(lines, delimiter, names, index)
    for index in above[:MOST_HEADER_ROWS]:
        names = next(_readings(lines[index], delimiter))
        if _are_names(names) and _name_axes(names):
            return Header(_trimmed(names), index, index + 1)
    return Header((), rows[0], rows[0])


def _readings(line: str, delimiter: str) -> Iterator[list[str]]:
    """The ways to cut a header into names, likeliest first."""
    line = line.lstrip("\ufeff")
    if comment := _COMMENT.match(line):
        line = line[comment.end() :].lstrip(" ")
    yield split(line, delimiter)
    if delimiter == " ":  # The names may have spaces of their own.
        line = line.strip()
        yield re.split(r"\s{2,}|\t", line)
        yield re.split(r"\s+(?![(\[])", line)
        yield re.split(r"(?<=[)\]])\s+", line)
        yield re.split(r"\s+(?![(\[]|[xyzXYZ]\b)", line)
        yield split(line, ",")


def _fitted(names: list[str], row: Sequence[str]) -> list[str]:
    """Drop the extra tabs that line names up, and name a date that a space cut off its time."""
    filled = [name for name in names if name]
    if len(_trimmed(names)) > len(filled) == len(row):
        return filled
    if len(names) == len(row) - 1 and _DATE_AND_TIME.match(" ".join(row[:2])):
        return ["date", *names]
    return names


def _are_names(cells: Sequence[str], fewest: int = 3) -> bool:
    words = sum(any(map(str.isalpha, c)) and not (is_blank(c) or is_number(c)) for c in cells)
    return words >= fewest and sum(map(is_number, cells)) <= words / 4


def _name_axes(cells: Sequence[str]) -> bool:
    """Whether three cells differ only in x, y and z, which no title or log message does."""
    lowered = {cell.lower() for cell in cells}
    return any(
        {f"{cell[:i]}y{cell[i + 1 :]}", f"{cell[:i]}z{cell[i + 1 :]}"} <= lowered
        for cell in lowered
        for i, letter in enumerate(cell[:100])
        if letter == "x"
    )


def _with_upper_rows(lines: Sequence[str], delimiter: str, names: list[str], index: int) -> Header:
    """A row of units or axes repeats itself or has holes: the rows above complete it."""
    start = index
    while start > max(0, index - MOST_HEADER_ROWS + 1):
        known = _trimmed(names)
        if all(known) and len(set(known)) == len(known):
            break
        readings = _readings(lines[start - 1], delimiter)
        upper = next((r for r in readings if abs(len(r) - len(names)) <= (delimiter != " ")), [])
        if not _are_names(upper, fewest=2):
            break
        group, joined = "", []
        for top, bottom in zip_longest(upper, names, fillvalue=""):
            group = top or group  # A merged cell names the columns to its right too.
            joined.append(f"{group} {bottom}".strip() if bottom else top)
        names, start = joined, start - 1
    return Header(_trimmed(names), start, index + 1)


def _trimmed(names: Sequence[str]) -> tuple[str, ...]:
    last = max((i for i, name in enumerate(names) if name), default=-1)
    return tuple(names[: last + 1])
