"""Timestamps written as text: date and time, time of day, or long decimal seconds."""

import re
from collections.abc import Iterable
from datetime import date
from functools import lru_cache

import numpy as np

from imuq.blocks import Integers
from imuq.readers.sheet import NO_INTEGER

NANOSECONDS = 10**9

_SECONDS = re.compile(r"(\d{1,10})(?:\.(\d*))?", re.ASCII)
_CLOCK = re.compile(
    r"(?:(?P<date>.*?[^\d:]))??(?:(?P<hour>\d{1,2}):)?(?P<minute>\d{1,2}):(?P<second>\d{1,2})"
    r"(?:[.,](?P<fraction>\d+)|[:_](?P<milli>\d{1,3}))? ?(?P<half>[AaPp][Mm])? ?"
    r"(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?",
    re.ASCII,
)
_COMPACT = re.compile(r"(\d{8})[T_](\d\d)(\d\d)(\d\d.*)", re.ASCII)
_YEAR_FIRST = re.compile(r"\W*(\d{4})\D?(\d\d?)\D?(\d\d?)\D*", re.ASCII)
_EPOCH = date(1970, 1, 1).toordinal()


def parse_times(cells: Iterable[object]) -> Integers:
    """Nanoseconds since 1970 (UTC unless a zone is given), or NO_INTEGER.

    Only a date that starts with its year is used: 01/02/2024 is two different days, so such a
    stamp counts from its midnight, as a time of day does.
    """
    return np.array([_parse_time(str(cell).strip()[:64]) for cell in cells], np.int64)


def _parse_time(cell: str) -> int:
    if number := _SECONDS.fullmatch(cell):
        seconds, fraction = int(number[1]), number[2]
    elif (clock := _CLOCK.fullmatch(cell)) and (clock["hour"] or not clock["date"]):
        hour = int(clock["hour"] or 0)
        if clock["half"]:
            hour = hour % 12 + 12 * (clock["half"].lower() == "pm")
        seconds = hour * 3600 + int(clock["minute"]) * 60 + int(clock["second"])
        if midnight := _midnight(clock["date"]):
            zone = int(clock["zone_hour"] or 0) * 3600 + int(clock["zone_minute"] or 0) * 60
            seconds += midnight + (zone if clock["sign"] == "-" else -zone)
        fraction = clock["milli"].zfill(3) if clock["milli"] else clock["fraction"]
    else:
        compact = _COMPACT.fullmatch(cell)
        return _parse_time("{} {}:{}:{}".format(*compact.groups())) if compact else NO_INTEGER
    nanoseconds = seconds * NANOSECONDS + int((fraction or "")[:9].ljust(9, "0"))
    return nanoseconds if abs(nanoseconds) < 2**63 else NO_INTEGER


@lru_cache(maxsize=16)
def _midnight(text: str | None) -> int:
    if found := _YEAR_FIRST.fullmatch(text or ""):
        try:
            return (date(*map(int, found.groups())).toordinal() - _EPOCH) * 86400
        except ValueError:
            pass
    return 0
