"""Timestamps written as text: a date and time, a time of day, or seconds with many decimals."""

import re
from collections.abc import Iterable
from datetime import date
from functools import lru_cache

import numpy as np

from imuq.readers.table import NO_INTEGER
from imuq.stream import Integers

MAX_STAMP_CHARACTERS = 64

NANOSECONDS = 10**9
_DECIMAL_SECONDS = re.compile(r"(\d{1,10})(?:\.(\d*))?", re.ASCII)
CLOCK_TIME = re.compile(  # Such as `2024-01-31T12:00:00.25+01:00`, `1:02:03 PM` or `02:03,5`.
    r"(?:(?P<date>.*?[^\d:]))??(?:(?P<hour>\d{1,2}):)?(?P<minute>\d{1,2}):(?P<second>\d{1,2})"
    r"(?:[.,](?P<fraction>\d+)|[:_](?P<milli>\d{1,3}))? ?(?P<half>[AaPp][Mm])? ?"
    r"(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?",
    re.ASCII,
)
_COMPACT_TIME = re.compile(r"(\d{8})[T_](\d\d)(\d\d)(\d\d.*)", re.ASCII)
_COMPACT_DATE = re.compile(r"(\d{4})(\d\d)(\d\d)", re.ASCII)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE_FIELD = re.compile("|".join([r"\d+", *_MONTHS]), re.ASCII)
_ORDERS = ("ymd", "dmy", "mdy")
_EPOCH = date(1970, 1, 1).toordinal()


def parse_times(cells: Iterable[object], order: str | None) -> Integers:
    """Each cell in ns since 1970 (UTC unless it has a zone); NO_INTEGER if it is unreadable.
    `order` is that of the date's fields, such as `dmy`. With None, times count from midnight."""
    return np.array([_parse_time(normalised(cell), order) for cell in cells], np.int64)


def first_date(cells: Iterable[object]) -> str | None:
    """The date, as written, of the first timestamp that has one; None if none has."""
    for cell in cells:
        clock = CLOCK_TIME.fullmatch(normalised(cell))
        if clock and clock["hour"] and _DATE_FIELD.search(clock["date"] or ""):
            return clock["date"].strip(" ,T_")
    return None


def date_order(text: str) -> str | None:
    """`ymd`, `dmy` or `mdy` if only one fits the date, else None; with dots, the day is first by
    custom. One order serves a whole log, so that 01/04/2024 is the day after 31/03/2024."""
    orders = [order for order in _ORDERS if _midnight(text, order) is not None]
    return orders[0] if len(orders) == 1 or (orders and "." in text) else None


def normalised(cell: object) -> str:
    """A cell as stripped text, with `20240131T120000` rewritten as `20240131 12:00:00`."""
    text = str(cell).strip()[:MAX_STAMP_CHARACTERS]
    compact = _COMPACT_TIME.fullmatch(text)
    return "{} {}:{}:{}".format(*compact.groups()) if compact else text


def _parse_time(cell: str, order: str | None) -> int:
    """Decimal seconds, or a time of day with an optional date, in ns; NO_INTEGER if neither."""
    if number := _DECIMAL_SECONDS.fullmatch(cell):
        seconds, fraction = int(number[1]), number[2]
    elif (clock := CLOCK_TIME.fullmatch(cell)) and (clock["hour"] or not clock["date"]):
        hour = int(clock["hour"] or 0)
        if clock["half"]:  # AM or PM.
            hour = hour % 12 + 12 * (clock["half"].lower() == "pm")
        seconds = hour * 3600 + int(clock["minute"]) * 60 + int(clock["second"])
        if order and (midnight := _midnight(clock["date"] or "", order)) is not None:
            zone = int(clock["zone_hour"] or 0) * 3600 + int(clock["zone_minute"] or 0) * 60
            seconds += midnight + (zone if clock["sign"] == "-" else -zone)
        fraction = clock["milli"].zfill(3) if clock["milli"] else clock["fraction"]
    else:
        return NO_INTEGER
    nanoseconds = seconds * NANOSECONDS + int((fraction or "")[:9].ljust(9, "0"))
    return nanoseconds if abs(nanoseconds) < 2**63 else NO_INTEGER


@lru_cache(maxsize=16)
def _midnight(text: str, order: str) -> int | None:
    """The Unix time, in s, of a date's start; None if it is no date in an `order` such as `dmy`."""
    written = _DATE_FIELD.findall(_COMPACT_DATE.sub(r"\1-\2-\3", text.lower()))
    try:
        fields = dict(zip(order, written, strict=True))
        month = _MONTHS.index(fields["m"]) + 1 if fields["m"] in _MONTHS else int(fields["m"])
        day = date(int(fields["y"]), month, int(fields["d"]))
    except (ValueError, OverflowError):
        return None
    return (day.toordinal() - _EPOCH) * 86400 if len(fields["y"]) == 4 else None
