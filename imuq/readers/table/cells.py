"""Lines to rows, cell by cell: for short logs, live streams, and the odd lines of long logs."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from imuq.readers.numerals import is_number, parse_number, plain
from imuq.readers.sheet import NO_INTEGER, Rows
from imuq.readers.table.header import is_comment, split
from imuq.readers.table.layout import Layout


def parse_lines(
    layout: Layout,
    lines: Sequence[str],
    numbers: Sequence[int] | None = None,
    wanted: Collection[int] | None = None,
) -> Rows:
    """Parse lines with the given line numbers. A row with cells missing or extra is all NaN."""
    width = len(layout.names)
    table, kept, skipped = [], [], []
    for number, line in zip(numbers or range(1, len(lines) + 1), lines, strict=True):
        cells = split(line, layout.delimiter)
        if not any(cells) or is_comment(line):
            continue
        if not any(map(is_number, cells)):
            skipped.append(number)
            continue
        whole = len(cells) in layout.widths or (len(cells) > width and not any(cells[width:]))
        table.append(cells + [""] * (width - len(cells)) if whole else [""] * width)
        kept.append(number)
    columns = {
        column: parse_column(layout, column, [cells[column] for cells in table])
        for column in (range(width) if wanted is None else wanted)
    }
    return Rows(columns, np.array(kept, np.int64), tuple(skipped))


def parse_column(layout: Layout, column: int, cells: Sequence[str]) -> NDArray[Any]:
    """One column's cells, as the type that the layout gives it."""
    if column in layout.text_columns:
        if layout.decimal == ",":
            cells = [cell.replace(",", ".") for cell in cells]
        return np.array(cells, object)
    if column in layout.integer_columns:
        return np.array([_parse_integer(plain(c, layout.decimal)) for c in cells], np.int64)
    return np.array([parse_number(cell, layout.decimal) for cell in cells], np.float64)


def _parse_integer(cell: str) -> int:
    value = int(cell) if len(cell) < 20 and cell.isdecimal() else parse_number(cell)
    return int(value) if abs(value) < 2**63 else NO_INTEGER


def is_cut_short(layout: Layout, line: str, earlier: Sequence[str]) -> bool:
    """Whether a last line with no line end lacks cells, or digits that all before it have."""
    cells = split(line, layout.delimiter)
    if not any(cells) or is_comment(line):
        return False
    if len(cells) not in layout.widths:
        return True
    peers = [row[-1] for text in earlier if len(row := split(text, layout.delimiter)) == len(cells)]
    ends = [_ending(cell) for cell in peers if not cell or any(map(str.isdigit, cell))]
    if len(ends) < len(peers) / 2:  # A column of words.
        return False
    unreadable = bool(cells[-1]) and not is_number(cells[-1]) and all(map(is_number, peers))
    return unreadable or _ending(cells[-1]) < min(ends, default=0)


def _ending(cell: str) -> int:
    """How far a number runs on after its leading digits; −1 if it has none."""
    leading = re.match(r"[+-]?\d+", cell)
    return len(cell) - leading.end() if leading else -1
