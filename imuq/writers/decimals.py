"""Columns of numbers to fixed-point text, without a Python call for each number."""

from collections.abc import Sequence
from dataclasses import dataclass

from imuq.blocks import Floats


@dataclass(frozen=True)
class Cells:
    """A column of numbers and how to print it."""

    values: Floats
    decimals: int
    prefix: bytes = b","
    """What stands before each number: the delimiter, or nothing in the first column."""
    origin: int = 0
    """Added to each value exactly, so that Unix time keeps its nanoseconds."""


def format_rows(columns: Sequence[Cells], ending: bytes = b"\n") -> bytes:
    """The rows as text. Zero has no sign; values that are not finite print as nan, inf or -inf."""
    from decimal import Decimal

    def cell(c: Cells, v: float) -> bytes:
        return (
            c.prefix + format(Decimal(v) + c.origin if c.origin else v, f"z.{c.decimals}f").encode()
        )

    rows = zip(*(c.values.tolist() for c in columns), strict=True)
    return b"".join(b"".join(map(cell, columns, row)) + ending for row in rows)
