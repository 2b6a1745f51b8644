"""Parsing plain lines, whose wanted cells are all decimals such as -12.345, with numpy alone.

Most long logs hold nothing else, and importing pandas takes longer than reading a million such
rows. A cell is fetched as the 8, 16 or 24 bytes that end where it ends, and what precedes it is
blanked. Its digits are then added up in pairs, fours and eights by multiplying 8-byte words.
"""

from collections.abc import Collection
from functools import cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from imuq.readers.formats.layout import Layout
from imuq.stream import Integers, Mask

WORD = 8
MAX_BYTES = 3 * WORD
MAX_NOT_PLAIN = 0.02  # With a larger share of other lines, pandas is the quicker way.

# By a cell's place: 0 if it has no decimal mark, else 1 + the digits after the mark.
_DIVISOR = np.array([10.0 ** max(place - 1, 0) for place in range(256)])
_MARK_AND_DECIMALS = np.array([10**p if 0 < p < 20 else 2**64 - 1 for p in range(256)], np.uint64)


def parse_plain(
    layout: Layout, text: bytes, wanted: Collection[int]
) -> tuple[dict[int, NDArray[Any]], Mask] | None:
    """The `wanted` columns, by index, of the plain lines of `text`, and a mask of those lines. None
    if the text has quotes, a wanted column is text or absent, or too few lines are plain."""
    if b'"' in text or not layout.text_columns.isdisjoint(wanted):
        return None
    codes = np.frombuffer(b"\n".rjust(MAX_BYTES) + text, np.uint8)  # The first window must fit.
    breaks = np.flatnonzero((codes == ord(layout.delimiter)) | (codes == ord("\n")))
    line_ends = np.flatnonzero(codes.take(breaks) == ord("\n"))  # Indices into `breaks`.
    widths = np.diff(line_ends)
    width = max(layout.widths, key=lambda width: np.count_nonzero(widths == width))
    first_byte = codes[1:].take(breaks.take(line_ends[:-1]))
    comment = (first_byte == ord("#")) | (first_byte == ord("%")) | (first_byte == ord("/"))
    plain = (widths == width) & ~comment
    if max(wanted) >= width or _too_few(plain):
        return None
    line_starts = line_ends[:-1][plain]
    columns, valid = {}, np.ones(len(line_starts), bool)
    edges = {k: breaks[k:].take(line_starts) for k in {*wanted, *(column + 1 for column in wanted)}}
    for column in wanted:
        before, ends, whole = edges[column], edges[column + 1], column in layout.integer_columns
        columns[column], parsed = _parse_cells(codes, before, ends, layout.decimal, whole)
        valid &= parsed
        if _too_few(valid):
            return None
    if not valid.all():
        plain[plain] = valid
        columns = {column: values[valid] for column, values in columns.items()}
    return columns, plain


def _too_few(plain: Mask) -> bool:
    """Whether more than MAX_NOT_PLAIN of the lines are not plain."""
    return int(np.count_nonzero(plain)) < (1 - MAX_NOT_PLAIN) * len(plain)


def _parse_cells(
    codes: NDArray[np.uint8], before: Integers, ends: Integers, decimal: str, whole: bool
) -> tuple[NDArray[Any], Mask]:
    """The cells' values (int64 if `whole`, else float64), and a mask of the plain cells. `before`
    and `ends` index the separators on either side of each cell in `codes`, the text's bytes."""
    negative = codes[1:].take(before) == ord("-")
    lengths = ends - before
    lengths -= negative + np.uint8(1)  # In bytes, without the sign.
    size = min(max(-(-int(lengths.max()) // WORD), 1) * WORD, MAX_BYTES)  # Rounded up to words.
    windows: NDArray[Any] = np.ndarray(len(codes) - size + 1, f"V{size}", codes, 0, (1,))
    digits = windows[ends - size].view(np.uint8)  # The `size` bytes up to each cell's end.
    digits -= np.uint8(ord("0"))
    digits &= _tail_masks(size).take(lengths, mode="clip").view(np.uint8)
    marks = digits == (ord(decimal) - ord("0")) % 256
    digits *= (~marks).view(np.uint8)
    place = _mark_position(marks.view("<u8").reshape(len(ends), -1))
    plain = (lengths > (place > 0)) & (lengths <= size)  # It has a digit, and fits its window.
    if digits.max() > 9 or np.count_nonzero(marks) != np.count_nonzero(place):
        faults = np.concatenate([np.flatnonzero(digits > 9) // size, _with_two_marks(marks, size)])
        plain[faults] = False
    groups = _join_eight_digits(digits).reshape(len(ends), -1)
    if size == MAX_BYTES:
        plain &= groups[:, 0] < 900  # More would overflow.
    number = groups[:, 0]
    for word in groups.T[1:]:
        number = number * np.uint64(10**WORD) + word
    if whole:
        return number.view(np.int64), plain & (place == 0) & ~negative
    if place.min() == place.max():  # A fixed number of decimals.
        place = place[0]
    # The mark counted as a digit 0, which made what precedes it ten times too large.
    scale = _MARK_AND_DECIMALS.take(place)
    number -= number // scale * (scale - scale // np.uint64(10))
    values = number.view(np.int64) / _DIVISOR.take(place)
    values *= 1 - 2 * negative.view(np.int8)
    return values, plain


@cache
def _tail_masks(size: int) -> NDArray[Any]:
    """Masks of `size` bytes each. Mask n, from 0 to `size`, is zeros and then n bytes of 0xFF."""
    kept = np.arange(size)[::-1] < np.arange(size + 1)[:, None]
    return (kept * 255).astype(np.uint8).view(f"V{size}")[:, 0]


def _mark_position(marks: NDArray[np.uint64]) -> Integers:
    """For each cell, 1 + the digits after its decimal mark, or 0. `marks` is a row of words per
    cell, with byte 1 at the mark. Times the bytes 1, 2, 3 …, the top byte is that count."""
    weights = np.arange(1, MAX_BYTES + 1, dtype=np.uint8).view("<u8")
    place = reduce(np.add, map(np.multiply, marks.T[::-1], weights))
    place >>= np.uint64(56)
    return place.view(np.int64)


def _with_two_marks(marks: Mask, size: int) -> Integers:
    """The indices of the cells, of `size` bytes each, that have several decimal marks."""
    cells = np.flatnonzero(marks) // size
    return cells[1:][cells[1:] == cells[:-1]]


def _join_eight_digits(digits: NDArray[np.uint8]) -> NDArray[np.uint64]:
    """Turn each eight digit bytes into one uint64, in place: 1, 2 … 8 into 12345678."""
    for width in 1, 2, 4:  # Neighbours a, b of `width` digits become a × 10**width + b.
        pairs = digits.view(f"<u{2 * width}")
        pairs *= pairs.dtype.type((10**width << 8 * width) + 1)
        pairs >>= pairs.dtype.type(8 * width)
    return pairs
