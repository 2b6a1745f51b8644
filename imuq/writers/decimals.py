"""Columns of numbers to fixed-point text, without a Python call for each number.

Each number is cut into groups of four digits, whose text is looked up in a table. The groups are
laid side by side in rows of equal length, with zero bytes for the signs and leading digits that are
not needed, and one pass over the whole block then drops the zero bytes.
A piece is one such part of every row's text. A table may store its text as integers' raw bytes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from imuq.stream import Floats, Integers

GROUP = 10_000  # Four digits.
LARGEST = 1e15  # A larger value is printed by Python.
FEW_WHOLES = 200  # Below this, a value's sign and whole part come from one table.
FEW_ROWS = 100  # Fewer rows are quicker to print one by one.

# The same text for every row, or an array whose items' bytes are each row's text.
Piece = bytes | NDArray[Any]


@dataclass(frozen=True)
class Cells:
    """A column of numbers and how to print it."""

    values: Floats
    decimals: int
    prefix: bytes = b","  # Written before each number: a delimiter, a JSON key, or nothing.
    origin: int = 0  # Added to each value exactly, so that Unix time keeps its nanoseconds.


def format_rows(columns: Sequence[Cells], ending: bytes = b"\n") -> bytes:
    """The rows as text. Zero has no sign; values that are not finite print as nan, inf or -inf."""
    count = len(columns[0].values)
    if count < FEW_ROWS:
        pattern = "".join(f"{_escaped(cells.prefix)}{{:z.{cells.decimals}f}}" for cells in columns)
        return "".join(map((pattern + _escaped(ending)).format, *map(_exact, columns))).encode()

    template, varying = b"", []  # A row with zeros for the varying pieces; their (offset, piece).
    for piece in (*(piece for cells in columns for piece in _pieces(cells)), ending):
        if isinstance(piece, bytes):
            template += piece
        else:
            varying.append((len(template), piece))
            template += bytes(piece.itemsize)
    text = bytearray(template) * count
    for offset, piece in varying:
        np.ndarray(count, piece.dtype, text, offset, (len(template),))[:] = piece  # A strided view.
    codes = np.frombuffer(text, np.uint8)
    return codes[codes != 0].tobytes()


def _escaped(text: bytes) -> str:
    """The text with its braces doubled, for use in a format string."""
    return text.decode().replace("{", "{{").replace("}", "}}")


def _exact(cells: Cells) -> list[Any]:
    """The column's values as floats; or, if it has an origin, as exact Decimals with it added."""
    values: list[float] = cells.values.tolist()
    return [Decimal(value) + cells.origin for value in values] if cells.origin else values


def _pieces(cells: Cells) -> Iterator[Piece]:
    """Yield a column's text from left to right: prefix, sign, whole digits, point and decimals.
    A column beyond the tables' range, as with a NaN, is formatted by Python as a single piece."""
    values, decimals, scale = cells.values, cells.decimals, 10**cells.decimals
    low, high = values.min() + cells.origin, values.max() + cells.origin
    if not (low > -LARGEST and high < LARGEST and decimals <= 18) or (cells.origin and low < 0):
        yield np.array([cells.prefix + f"{v:z.{decimals}f}".encode() for v in _exact(cells)])
        return

    yield cells.prefix
    largest = max(-low, high)
    if largest < FEW_WHOLES - 1 and 0 < decimals <= 12 and not cells.origin:
        yield from _small_number(values, decimals, largest)
        return
    magnitude = values if cells.origin or low >= 0 else np.abs(values)
    floor = np.floor(magnitude)  # Split first, since value × scale might round away digits.
    fraction = np.rint((magnitude - floor) * scale).astype(np.int64)
    whole = floor.astype(np.int64)
    if fraction.max() == scale:  # A fraction rounded up to 1, so carry it.
        whole += fraction == scale
        fraction %= scale
    if low < 0:  # Each sign is "-" or a zero byte. A value that rounds to 0 has none.
        yield ((values < 0) & (whole + fraction > 0)).view(np.uint8) * np.uint8(ord("-"))
    yield from _whole_digits(whole + cells.origin, len(str(int(largest + 0.5))))
    if decimals:
        yield b"."
        yield from _padded_digits(fraction, decimals)


def _small_number(values: Floats, decimals: int, largest: float) -> Iterator[Piece]:
    """Yield the pieces of values within ±`largest` < FEW_WHOLES: a head from one table, then the
    other decimals. With 5 decimals, -12.34567 is `-12.3` and `4567`; with 4, `-12.` and `3457`."""
    scaled = np.rint(values * 10**decimals)
    digits = np.abs(scaled).astype(np.int64)
    head_decimals = int(decimals % 4 == 1)  # Saves a group for a single digit.
    tail_scale = 10 ** (decimals - head_decimals)
    head = digits // tail_scale
    table = _head_table(10 if largest < 9 else FEW_WHOLES, head_decimals)
    yield table.take(2 * head + (scaled < 0))
    if decimals > head_decimals:
        yield from _padded_digits(digits - head * tail_scale, decimals - head_decimals)


@cache
def _head_table(wholes: int, decimals: int) -> NDArray[Any]:
    """The texts of ±x for 0 ≤ x < `wholes`; with 1 decimal: `0.0`, `-0.0`, `0.1`, `-0.1`, …"""
    numbers = np.arange(wholes * 10**decimals) / 10**decimals
    return np.array([f"{sign}{x:#.{decimals}f}" for x in numbers for sign in ("", "-")], "S")


def _whole_digits(number: Integers, digits: int, last: bool = True) -> Iterator[Piece]:
    """Yield integers of up to `digits` digits in groups of four, with leading zeros blank.
    The number 0 is written as `0` if these are the `last` (rightmost) digits, and else is blank."""
    if digits <= 4:
        yield _unpadded_table(last).take(number)
    else:
        upper = number // GROUP
        yield from _whole_digits(upper, digits - 4, last=False)
        lower = number - upper * GROUP
        yield np.where(upper > 0, _padded_table(4).take(lower), _unpadded_table(last).take(lower))


def _padded_digits(number: Integers, digits: int) -> Iterator[Piece]:
    """Yield integers as exactly `digits` digits, with leading zeros, in groups of up to four."""
    if digits > 4:
        upper = number // GROUP
        yield from _padded_digits(upper, digits - 4)
        number = number - upper * GROUP
    yield _padded_table(min(digits, 4)).take(number)


@cache
def _padded_table(digits: int) -> NDArray[Any]:
    """A table whose item n is an integer whose bytes are n as `digits` (1 to 4) ASCII digits."""
    size = 4 if digits == 3 else digits  # No integer type has 3 bytes, so the fourth stays 0.
    codes = np.zeros((10**digits, size), np.uint8)
    places = 10 ** np.arange(digits)[::-1]
    codes[:, :digits] = np.arange(10**digits)[:, None] // places % 10 + ord("0")
    return codes.view(f"u{size}")[:, 0]


@cache
def _unpadded_table(write_zero: bool) -> NDArray[Any]:
    """`_padded_table(4)` with leading zeros as zero bytes. 0 is all blank unless `write_zero`."""
    least_per_digit = [1000, 100, 10, 0 if write_zero else 1]
    codes = _padded_table(4).view(np.uint8).reshape(GROUP, 4)
    return (codes * (np.arange(GROUP)[:, None] >= least_per_digit)).view(np.uint32)[:, 0]
