"""What the text above a table says of its rate and of its gyro's counts."""

import re

from imuq.readers.meaning.units import DEG_S, Unit, split_unit
from imuq.readers.numerals import parse_number
from imuq.readers.sheet import Heading

FULL_SCALE_COUNTS = 32768

_VALUE = r"[)\]]?[\s:=,;\"±+/-]*(?P<value>\d+(?:[.,]\d+)?(?:e-?\d+)?) ?"
_RATE = re.compile(
    r"(?:(?:sampl\w*|update|output|data)[ _]?(?:rate|freq\w*|(?P<period>period|interval))"
    r"|abtastrate|采样率|^\W*(?:rate|fs|odr))"
    rf"[ _(\[]*(?P<before>k?hz|[mu]?s\b)?{_VALUE}(?P<after>[a-z]*)"
)
_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6}
_COUNT_SIZE = re.compile(
    r"gyr\w*?[ _]?(?P<kind>(?:full[ _]?scale[ _]?)?range|full[ _]?scale|fsr?|scale|sensitivity)"
    rf"(?:[ _]factor| set to)?(?P<before>[^\d:=,;]*?){_VALUE}(?P<after>[^,;]*)"
)
_COUNT = r"(?:lsb|digit|counts?)"


def stated_rate(heading: Heading) -> float | None:
    """The sample rate in Hz, the gyro's if several are given."""
    rates: dict[bool, set[float]] = {True: set(), False: set()}
    for line in _lines(heading):
        if (found := _RATE.search(line)) and (value := _number(found)):
            unit = found["after"] or found["before"] or ""
            if unit in (_SECONDS if found["period"] else _HERTZ):
                rate = 1 / (value * _SECONDS[unit]) if found["period"] else value * _HERTZ[unit]
                rates["gyr" in line].add(rate)
    chosen = rates[True] or rates[False]
    return chosen.pop() if len(chosen) == 1 else None


def stated_count_size(heading: Heading) -> tuple[float, Unit | None] | None:
    """What one of the gyro's counts stands for, from its range, scale or sensitivity."""
    for line in _lines(heading):
        if not ((found := _COUNT_SIZE.search(line)) and (value := _number(found))):
            continue
        words = f"{found['before']} {found['after']}"
        unit = split_unit(re.sub(_COUNT, " ", words))[1]
        unit = unit if unit and unit.quantity == "gyro" else None
        if found["kind"] not in ("scale", "sensitivity"):
            if value >= 100 and unit in (None, DEG_S):  # A smaller number is a register's code.
                return value / FULL_SCALE_COUNTS, DEG_S
        elif unit and re.search(rf"{_COUNT} ?(/|per)", words):
            return 1 / value, unit
        elif value < 1 or (unit and re.search(rf"(/|per) ?{_COUNT}", words)):
            return value, unit
    return None


def _lines(heading: Heading) -> list[str]:
    return [line[:200].lower().replace("µ", "u") for line in heading.preamble]


def _number(found: re.Match[str]) -> float:
    """The value, or 0 if it is absurd."""
    value = parse_number(found["value"], "," if "," in found["value"] else ".")
    return value if 1e-12 < value < 1e12 else 0.0
