"""The layout of delimited text: its delimiter, decimal mark, names and first row."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, zip_longest

from imuq.readers.table import is_blank, is_number, parse_number, plain

DELIMITERS = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "space"}
MAX_HEADER_ROWS = 4
MAX_NUMERIC_PREAMBLE_ROWS = 10  # So many above a header, such as a calibration, are not data.
MIN_NAMES, MIN_GROUP_NAMES, MAX_NUMBERS_PER_NAME = 3, 2, 0.25  # In a header, and the row above it.
MAX_NAME_CHARACTERS = 100  # In which an axis letter is sought.

_DATE_AND_TIME = re.compile(r"\d+[-/.]\d+[-/.]\d+ \d+:\d")
_RATE_OR_STEP = re.compile(r"^[\d.,]+ ?(Hz|s)$")
_COMMENT = re.compile(r"\s*(#|%|//)+")


@dataclass(frozen=True)
class NameRows:
    """A header's column names, and the range [start, end) of the indices of its lines."""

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


def find_header(lines: Sequence[str], delimiter: str, rows: Sequence[int], width: int) -> NameRows:
    """Find the column names for the data lines, whose indices are `rows` and which have `width`
    columns. Search upwards from the first, then among the first few; failing that, accept x, y, z
    names of any width just above. With no header, the names are empty."""
    above_rows = range(rows[0] - 1, -1, -1)
    among_rows = range(rows[0], rows[min(MAX_NUMERIC_PREAMBLE_ROWS, len(rows) - 1)])
    for index in (*above_rows, *among_rows):
        for names in _ways_to_split(lines[index], delimiter):
            names = _aligned_to_row(names, split(lines[rows[0]], delimiter)[:width])
            fits = len(names) == width or (delimiter != " " and len(names) > width)
            if fits and _are_names(names) and (index in above_rows or _has_xyz_names(names)):
                return _with_upper_rows(lines, delimiter, names, index)
    for index in above_rows[:MAX_HEADER_ROWS]:
        names = next(_ways_to_split(lines[index], delimiter))
        if _are_names(names) and _has_xyz_names(names):
            return NameRows(_trimmed(names), index, index + 1)
    return NameRows((), rows[0], rows[0])


def _ways_to_split(line: str, delimiter: str) -> Iterator[list[str]]:
    """Yield the candidate splits of a header line into names, likeliest first."""
    line = line.lstrip("\ufeff")
    if comment := _COMMENT.match(line):
        line = line[comment.end() :].lstrip(" ")
    yield split(line, delimiter)
    if delimiter == " ":  # The names may have spaces of their own.
        line = line.strip()
        yield re.split(r"\s{2,}|\t", line)  # At tabs and at runs of spaces.
        yield re.split(r"\s+(?![(\[])", line)  # At spaces, but not within `gx (deg/s)`.
        yield re.split(r"(?<=[)\]])\s+", line)  # Only after a bracketed unit.
        yield re.split(r"\s+(?![(\[]|[xyzXYZ]\b)", line)  # Not within `gyro x (deg/s)`.
        yield split(line, ",")


def _aligned_to_row(names: list[str], row: Sequence[str]) -> list[str]:
    """The names, made to match a data row's cells: without empty names that come from padding tabs,
    or with `date` in front if a space splits the row's date and time into two cells."""
    filled = [name for name in names if name]
    if len(_trimmed(names)) > len(filled) == len(row):
        return filled
    if len(names) == len(row) - 1 and _DATE_AND_TIME.match(" ".join(row[:2])):
        return ["date", *names]
    return names


def _are_names(cells: Sequence[str], fewest: int = MIN_NAMES) -> bool:
    """Whether cells are a header: at least `fewest` words, and few numbers (`50 Hz` is one)."""
    cells = [_RATE_OR_STEP.sub("0", cell) for cell in cells]
    words = sum(any(map(str.isalpha, c)) and not (is_blank(c) or is_number(c)) for c in cells)
    return words >= fewest and sum(map(is_number, cells)) <= MAX_NUMBERS_PER_NAME * words


def _has_xyz_names(cells: Sequence[str]) -> bool:
    """Whether three cells differ only in x, y and z, unlike those of a title or a log message."""
    lowered = {cell.lower() for cell in cells}
    return any(
        {f"{cell[:i]}y{cell[i + 1 :]}", f"{cell[:i]}z{cell[i + 1 :]}"} <= lowered
        for cell in lowered
        for i, letter in enumerate(cell[:MAX_NAME_CHARACTERS])
        if letter == "x"
    )


def _with_upper_rows(
    lines: Sequence[str], delimiter: str, names: list[str], index: int
) -> NameRows:
    """The names at line `index`. As long as some are empty or repeated, the next line above is
    prefixed to them: `Gyro,,,Acc,,` over `x,y,z,x,y,z` gives `Gyro x` … `Acc z`."""
    start = index
    while start > max(0, index - MAX_HEADER_ROWS + 1):
        known = _trimmed(names)
        if all(known) and len(set(known)) == len(known):
            break
        splits = _ways_to_split(lines[start - 1], delimiter)
        upper = next((r for r in splits if abs(len(r) - len(names)) <= (delimiter != " ")), [])
        if not _are_names(upper, fewest=MIN_GROUP_NAMES):
            break
        group, joined = "", []
        for top, bottom in zip_longest(upper, names, fillvalue=""):
            group = top or group  # A merged cell names the columns to its right too.
            joined.append(f"{group} {bottom}".strip() if bottom else top)
        names, start = joined, start - 1
    return NameRows(_trimmed(names), start, index + 1)


def _trimmed(names: Sequence[str]) -> tuple[str, ...]:
    """The names without the empty ones at the end."""
    last = max((i for i, name in enumerate(names) if name), default=-1)
    return tuple(names[: last + 1])


MIN_NUMBERS = 3  # A line with fewer numbers than one sensor gives is not taken for the first row.
SAMPLE_CELLS = 2000  # About how many cells are examined.
MIN_SAMPLE_ROWS = 20
SPACE_WEIGHT = 0.6  # On the score of the space as a delimiter, since it also cuts up text cells.
MIN_WIDTH_ROWS, MIN_WIDTH_FRACTION = 5, 0.1  # A second row width must be this common.
MIN_COMMA_RATIO = 0.1  # Cells that need a decimal comma, to those with a point, for a comma.
FLOAT_DIGITS = 15  # Only a longer cell can lose digits in a float64.
_TOO_LONG_FOR_FLOAT = re.compile(r"\d{16,19}")
_UNIX_SECONDS = re.compile(r"\d{9,10}\.\d{7,9}")


@dataclass(frozen=True)
class Layout:
    """How to cut a table's lines into numbers."""

    delimiter: str  # A space stands for any run of spaces and tabs.
    decimal: str
    names: tuple[str, ...]
    preamble: tuple[str, ...]  # The lines of text above the table.
    first_row: int  # The index of the first line after the header.
    widths: frozenset[int]  # The numbers of cells that a whole row may have.
    text_columns: frozenset[int]  # Words, dates, and Unix seconds too long for a float64.
    integer_columns: frozenset[int]  # Whole numbers too long for a float64; kept as int64.
    unnamed: int  # How many columns of data lie beyond the end of the header.
    decimal_seen: bool = True  # False while all numbers so far are whole, and the mark is assumed.

    def with_decimal_from(self, text: bytes) -> "Layout":
        """This layout, with an assumed decimal mark chosen anew if `text` has comma numbers."""
        if self.decimal_seen or b"," not in text or not (first := re.search(rb"\d,\d", text)):
            return self
        lines = text[first.start() :][: 10 * SAMPLE_CELLS].decode(errors="replace").split("\n")
        cells = [cell for line in lines for cell in split(line, self.delimiter) if is_number(cell)]
        if sum("," in cell for cell in cells) < 2:  # One alone may be damage.
            return self
        return replace(self, decimal=_choose_decimal(cells), decimal_seen=True)

    def describe(self) -> str:
        """The delimiter, the decimal mark and whether there is a header, for the summary."""
        decimal = ", decimal comma" if self.decimal == "," else ""
        header = "" if any(self.names) else ", no header"
        return f"{DELIMITERS[self.delimiter]}-separated table{decimal}{header}"


def find_layout(lines: Sequence[str]) -> Layout | None:
    """The layout of the table that starts somewhere in these lines; None if no line is a row."""
    rows = _detect_delimiter(lines)
    if rows is None:
        return None
    delimiter, data = rows  # `data` holds each row's cells, by line index.
    if _is_index_header(*islice(data.values(), 2)):
        del data[min(data)]
    counts = Counter(map(len, data.values()))
    width = counts.most_common(1)[0][0]  # The commonest number of cells in a row.
    min_count = max(MIN_WIDTH_ROWS, MIN_WIDTH_FRACTION * len(data))
    widths = {w for w, n in counts.items() if w == width or n >= min_count}
    data = {index: cells for index, cells in data.items() if len(cells) in widths}
    usual = {index: cells for index, cells in data.items() if len(cells) <= width}
    header = find_header(lines, delimiter, list(data), _filled_width(data))
    if width < _filled_width(data) and (len(header.names) == width or _ran_together(data, width)):
        data, widths = usual, {w for w in widths if w <= width}  # The wider rows are damage.
    filled = _filled_width(data)
    body = [cells for index, cells in data.items() if index >= header.end]
    columns = [[c for c in cells if not is_blank(c)] for cells in zip_longest(*body, fillvalue="")]
    every = [cell for column in columns for cell in column]
    decimal = _choose_decimal(every)
    size = max(filled, len(header.names))
    integers = (i for i, c in enumerate(columns) if _mostly_match(_TOO_LONG_FOR_FLOAT, c, decimal))
    return Layout(
        delimiter,
        decimal,
        names=header.names + ("",) * (size - len(header.names)),
        preamble=tuple(line.strip() for line in lines[: header.start] if line.strip()),
        first_row=header.end,
        widths=frozenset(widths | {size}),
        text_columns=frozenset(i for i, c in enumerate(columns) if _is_text(c, decimal)),
        integer_columns=frozenset(integers),
        unnamed=size - len(header.names) if header.names else 0,
        decimal_seen=delimiter == "," or any(is_number(c) for c in every if "." in c or "," in c),
    )


def _is_index_header(first: list[str], second: Sequence[str] = ()) -> bool:
    """Whether the first row just numbers the columns, as pandas does, above a row of decimals."""
    cells = first[not first[0].isdecimal() :]  # Skip the title of an index column.
    sequences = (list(map(str, range(start, start + len(cells)))) for start in (0, 1))
    return cells in sequences and sum("." in cell for cell in second[-3:]) == 3


def _filled_width(rows: dict[int, list[str]]) -> int:
    """The number of columns up to the last one that has a non-empty cell."""
    return max(i + 1 for cells in rows.values() for i, cell in enumerate(cells) if cell)


def _ran_together(rows: dict[int, list[str]], width: int) -> bool:
    """Whether any line is two rows of `width` cells, joined by a lost line end. It then has
    2 × `width` − 1 cells, and its middle cell has more characters than any normal last cell."""
    longest = max(len(cells[-1]) for cells in rows.values() if len(cells) == width)
    middles = [len(cells[width - 1]) for cells in rows.values() if len(cells) == 2 * width - 1]
    return max(middles, default=0) > longest


def _detect_delimiter(lines: Sequence[str]) -> tuple[str, dict[int, list[str]]] | None:
    """The delimiter that splits the lines into the most numbers, and {line index: cells} for a
    sample of the lines that it gives MIN_NUMBERS numbers. None if no line has that many."""
    found: dict[str, dict[int, list[str]]] = {delimiter: {} for delimiter in DELIMITERS}
    scores = dict.fromkeys(DELIMITERS, 0.0)
    for index, line in enumerate(lines):
        if is_comment(line):
            continue
        for delimiter in DELIMITERS:
            cells = split(line, delimiter) if delimiter in line else []
            if len(cells) < MIN_NUMBERS:
                continue
            numbers = sum(is_number(cell) or cell.lower() == "nan" for cell in cells)
            if numbers >= MIN_NUMBERS:
                found[delimiter][index] = cells
                scores[delimiter] += numbers * (SPACE_WEIGHT if delimiter == " " else 1.0)
        best = max(scores, key=scores.__getitem__)
        if scores[best] > SAMPLE_CELLS and len(found[best]) >= MIN_SAMPLE_ROWS:
            break
    best = max(scores, key=scores.__getitem__)
    return (best, found[best]) if found[best] else None


def _choose_decimal(cells: Sequence[str]) -> str:
    """The decimal mark: a comma if some numbers have one and either none has a point or enough are
    unreadable otherwise (`1,5` is, but `1,234` may be thousands). Else a point."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    commas = [cell for cell in marked if "," in cell and is_number(cell)]
    if not commas:
        return "."
    only_comma = sum(math.isnan(parse_number(cell)) for cell in commas)
    points = sum(cell.count(".") == 1 and "," not in cell and is_number(cell) for cell in marked)
    return "," if only_comma > MIN_COMMA_RATIO * points or not points else "."


def _mostly_match(pattern: re.Pattern[str], cells: Sequence[str], decimal: str) -> bool:
    """Whether over half of the cells are long numbers that match a pattern."""
    long = (plain(cell, decimal) for cell in cells if len(cell) > FLOAT_DIGITS)
    return sum(bool(pattern.fullmatch(cell)) for cell in long) > len(cells) / 2


def _is_text(cells: Sequence[str], decimal: str) -> bool:
    """Whether a column stays text: it is mostly words, or Unix seconds too long for a float."""
    non_numbers = sum(math.isnan(parse_number(cell, decimal)) for cell in cells)
    return non_numbers > len(cells) / 2 or _mostly_match(_UNIX_SECONDS, cells, decimal)
