"""Lines of any cells, with quotes, exponents, blanks and text, through pandas' C parser.

pandas reads a row with cells missing or extra without complaint, and slows tenfold on a column
with one stray word. So each line's shape, what is left of it without its numbers, is compared with
the usual one, and the few odd lines are left to the careful parser.
"""

import io
from collections import Counter
from collections.abc import Collection
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from imuq.blocks import Mask
from imuq.readers.table.cells import parse_column
from imuq.readers.table.header import is_comment, split
from imuq.readers.table.layout import Layout

MOST_ODD = 0.1
"""With a larger share of odd lines, the table has cells of varying text, which shapes must omit."""


def parse_general(
    layout: Layout, text: bytes, wanted: Collection[int]
) -> tuple[dict[int, NDArray[Any]], Mask]:
    """The wanted columns of the usual lines, and which lines those are: none if pandas fails."""
    usual = _usual_lines(layout, text)
    if not usual.all():
        text = b"\n".join([*compress(text.split(b"\n"), usual), b""])
    columns = _read(layout, text, int(usual.sum()), wanted)
    return (columns, usual) if columns else ({}, np.zeros_like(usual))


def _usual_lines(layout: Layout, text: bytes) -> Mask:
    """Which lines have the commonest shape of a whole row."""
    structure = set(f'{layout.delimiter}"#%\n'.encode())
    numeric = set(f"0123456789+-eE {layout.decimal}".encode()) - structure
    for omitted in numeric, set(range(256)) - structure:
        shapes = text.translate(None, bytes(omitted))
        first = shapes[:20_000].split(b"\n")[:-1]
        shape = next((s for s, _ in Counter(first).most_common() if _is_whole(layout, s)), b"\n")
        count = shapes.count(b"\n")
        if len(shapes) == count * (len(shape) + 1) and shapes == (shape + b"\n") * count:
            return np.ones(count, bool)
        usual = np.array(shapes.split(b"\n")[:-1], object) == shape
        if usual.mean() > 1 - MOST_ODD:
            break
    return usual


def _is_whole(layout: Layout, shape: bytes) -> bool:
    line = shape.decode(errors="replace")
    width = line.count(" ") + 1 if layout.delimiter == " " else len(split(line, layout.delimiter))
    return width in layout.widths and not is_comment(line) and line.count('"') % 2 == 0


def _read(
    layout: Layout, text: bytes, count: int, wanted: Collection[int]
) -> dict[int, NDArray[Any]] | None:
    """The wanted columns of `count` lines of one shape, or None if pandas cannot give them."""
    import pandas as pd

    try:
        frame = pd.read_csv(
            io.BytesIO(text),
            sep=layout.delimiter,
            decimal=layout.decimal,
            header=None,
            usecols=sorted(wanted),
            dtype={column: object for column in wanted if column in layout.text_columns},
            skipinitialspace=layout.delimiter not in " \t" and b' "' in text[:4096],
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
            encoding_errors="replace",
        )
    except (ValueError, OverflowError):
        return None
    if len(frame) != count:
        return None
    columns = {column: frame[column].to_numpy() for column in wanted}
    for column, values in columns.items():
        if values.dtype.kind not in "if":
            columns[column] = parse_column(layout, column, _as_text(values, layout.decimal))
        elif column not in layout.integer_columns:
            columns[column] = values.astype(np.float64, copy=False)
        elif values.dtype.kind == "f":  # Rounded already.
            return None
    # A row with no values may be blank, text or bad, which only the careful parser can tell.
    return None if _has_empty_row(columns.values()) else columns


def _as_text(values: NDArray[Any], decimal: str) -> list[str]:
    """pandas gives NaN for an empty cell, and numbers in a column that it failed to convert."""
    return [v.strip() if isinstance(v, str) else str(v).replace(".", decimal) for v in values]


def _has_empty_row(columns: Collection[NDArray[Any]]) -> bool:
    numeric = [values for values in columns if values.dtype != object]
    if not numeric or not np.isnan(numeric[0]).any():
        return False
    return bool(np.isnan(numeric).all(axis=0).any())
