"""Numbers as devices and spreadsheets spell them."""

import math
import re

_TIDY = str.maketrans(
    {"−": "-", "–": "-", "－": "-", "．": "."}
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}'’")
)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_BLANKS = frozenset(["", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "ovf", "-"])


def plain(cell: str, decimal: str = ".") -> str:
    """The cell with an ASCII minus, a decimal point, and no thousands separators."""
    cell = cell.translate(_TIDY).strip()
    if _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace("," if decimal == "." else ".", "")
    return cell if decimal == "." or cell.endswith(",") else cell.replace(",", ".")


def parse_number(cell: str, decimal: str = ".") -> float:
    """The cell's value, or NaN."""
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
    """Whether the cell is a number under either decimal mark."""
    return not (math.isnan(parse_number(cell)) and math.isnan(parse_number(cell, ",")))


def is_blank(cell: str) -> bool:
    """Whether the cell is empty, or a word for a missing number."""
    return cell.strip().lower() in _BLANKS
