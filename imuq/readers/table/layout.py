"""Work out a table's delimiter, decimal mark, header and first row from its first lines."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from imuq.readers.numerals import is_blank, is_number, parse_number, plain
from imuq.readers.table.header import DELIMITERS, find_header, is_comment, split

FEWEST_NUMBERS = 3
"""A line with fewer numbers than one sensor gives is not taken for the first row."""
SAMPLE_CELLS = 2000
"""About how many cells are examined."""
_TOO_LONG_FOR_FLOAT = re.compile(r"\d{16,19}")
_UNIX_SECONDS = re.compile(r"\d{9,10}\.\d{7,9}")


@dataclass(frozen=True)
class Layout:
    """How to cut a table's lines into numbers."""

    delimiter: str
    """A space stands for any run of spaces and tabs."""
    decimal: str
    names: tuple[str, ...]
    preamble: tuple[str, ...]
    first_row: int
    """The index of the first line after the header."""
    widths: frozenset[int]
    """The numbers of cells that a whole row may have."""
    text_columns: frozenset[int]
    """Kept as text: words, dates, and Unix seconds with more decimals than float64 holds."""
    integer_columns: frozenset[int]
    """Kept as int64: whole numbers with more digits than float64 holds."""
    unnamed: int
    """How many columns of data lie beyond the end of the header."""

    def describe(self) -> str:
        """For the summary."""
        decimal = ", decimal comma" if self.decimal == "," else ""
        header = "" if any(self.names) else ", no header"
        return f"{DELIMITERS[self.delimiter]}-separated table{decimal}{header}"


def find_layout(lines: Sequence[str]) -> Layout | None:
    """The layout of the table that starts somewhere in these lines, if there is one."""
    rows = _choose_rows(lines)
    if rows is None:
        return None
    delimiter, data = rows
    counts = Counter(map(len, data.values()))
    width = counts.most_common(1)[0][0]
    widths = {w for w, n in counts.items() if w == width or n >= max(5, 0.1 * len(data))}
    data = {index: cells for index, cells in data.items() if len(cells) in widths}
    filled = max(i + 1 for cells in data.values() for i, cell in enumerate(cells) if cell)

    header = find_header(lines, delimiter, list(data), filled)
    body = [cells for index, cells in data.items() if index >= header.end]
    columns = [
        [cell for cell in column if not is_blank(cell)]
        for column in zip_longest(*body, fillvalue="")
    ]
    decimal = _choose_decimal([cell for column in columns for cell in column])
    size = max(filled, len(header.names))
    return Layout(
        delimiter,
        decimal,
        names=header.names + ("",) * (size - len(header.names)),
        preamble=tuple(line.strip() for line in lines[: header.start] if line.strip()),
        first_row=header.end,
        widths=frozenset(widths | {size}),
        text_columns=frozenset(i for i, c in enumerate(columns) if _is_text(c, decimal)),
        integer_columns=frozenset(
            i for i, c in enumerate(columns) if _mostly(_TOO_LONG_FOR_FLOAT, c, decimal)
        ),
        unnamed=size - len(header.names) if header.names else 0,
    )


def _choose_rows(lines: Sequence[str]) -> tuple[str, dict[int, list[str]]] | None:
    """The delimiter that yields the most numbers, and the first rows that it gives, by line."""
    found: dict[str, dict[int, list[str]]] = {delimiter: {} for delimiter in DELIMITERS}
    scores = dict.fromkeys(DELIMITERS, 0.0)
    for index, line in enumerate(lines):
        if is_comment(line):
            continue
        for delimiter in DELIMITERS:
            cells = split(line, delimiter) if delimiter in line else []
            if len(cells) < FEWEST_NUMBERS:
                continue
            numbers = sum(is_number(cell) or cell.lower() == "nan" for cell in cells)
            if numbers >= FEWEST_NUMBERS:
                found[delimiter][index] = cells
                # Spaces also cut text cells into numbers, so they must do clearly better.
                scores[delimiter] += numbers * (0.6 if delimiter == " " else 1.0)
        best = max(scores, key=scores.__getitem__)
        if scores[best] > SAMPLE_CELLS and len(found[best]) >= 20:
            break
    best = max(scores, key=scores.__getitem__)
    return (best, found[best]) if found[best] else None


def _choose_decimal(cells: Sequence[str]) -> str:
    """The mark under which more cells are numbers. `1,234` and `1.234` suit both."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    commas = [cell for cell in marked if "," in cell and is_number(cell)]
    if not commas:
        return "."
    only_comma = sum(math.isnan(parse_number(cell)) for cell in commas)
    points = sum(cell.count(".") == 1 and "," not in cell and is_number(cell) for cell in marked)
    return "," if only_comma > 0.1 * points or not points else "."


def _mostly(pattern: re.Pattern[str], cells: Sequence[str], decimal: str) -> bool:
    matches = sum(len(c) > 15 and bool(pattern.fullmatch(plain(c, decimal))) for c in cells)
    return matches > len(cells) / 2


def _is_text(cells: Sequence[str], decimal: str) -> bool:
    words = sum(math.isnan(parse_number(cell, decimal)) for cell in cells)
    return words > len(cells) / 2 or _mostly(_UNIX_SECONDS, cells, decimal)
