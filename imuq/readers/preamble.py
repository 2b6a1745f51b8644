"""The sample rate, range and scale that are stated in the preamble: the text above a table."""

import math
import re
from itertools import chain, pairwise

from imuq.readers.table import Header, is_number, parse_number
from imuq.units import DEG_S, Unit, split_unit

MAX_PREAMBLE_CHARACTERS = 400  # Of each line.
LONE_RATE_HZ = 10, 10_000  # A number alone under a title is a sample rate within this range.
MIN_RANGE_DPS = 100  # A smaller "range" is a register's code.
PLAUSIBLE_VALUES = 1e-12, 1e12

FULL_SCALE_COUNTS = 32768
# With this setting Betaflight logs tenths of deg/s.
_HIGH_RESOLUTION = re.compile(r"(H |\W*)blackbox_high_resolution\W+(1|ON)\b")
_VALUE = r"[)\]]?[\s:=,;\"±+/-]*(?P<value>\d+(?:[.,]\d+)?(?:e-?\d+)?) ?"  # A number.
_HERTZ = r"k?hz|hertz|[sf]ps|samples? ?(?:/|per) ?s[a-z]*"
_SECONDS = r"(?:[mu]?s|[mu]?sec\w*|milli\w*|micro\w*)\b"
_OF_SAMPLES = r"sampl\w*|update|output|data|log\w*|record\w*|acquisition|capture|frame|imu|gyr\w*"
_RATE = re.compile(  # With a label: `sample rate: 100 hz`, `dt (ms) = 10`.
    rf"(?:(?:{_OF_SAMPLES})[ _]?(?:rate|freq\w*|hz|(?P<period>period|interval|step))"
    r"|abtastrate|采样[率频]率?|\bodr|^\W*(?:rate|fs|freq\w*|hz|sps|samples per second"
    r"|(?P<step>dt|delta[ _]?t|period|interval|time[ _]?step|sampl\w*[ _]?time)))"
    rf"(?: is| of| set to)?[ _(\[]*(?P<before>{_HERTZ}|{_SECONDS})?{_VALUE}(?P<after>[a-z]*)"
)
_ANY_RATE = re.compile(  # With no label: `100 hz`, `every 10 ms`.
    rf"(?:(?P<period>every) |(?<![\w.,])){_VALUE}(?P<after>(?(period){_SECONDS}|(?:{_HERTZ})))"
)
_CLAUSES = re.compile(r"[,;|\t] *(?=[a-z])|(?<=hz), ")
_OTHER_RATES = re.compile(r"filter|cut.?off|[lh]pf|pass|notch|bandwidth|\bbw\b|gps|baro|mag|video")
_NO_TITLE = re.compile(r"\d|subject|participant|\bid\b|trial|serial|version|number|count|samples")
_COUNT_SIZE = re.compile(  # `gyro range: 2000 dps`, `gyro sensitivity: 16.4 lsb/dps`.
    r"gyr\w*?[ _]?(?P<kind>(?:full[ _]?scale[ _]?)?range|full[ _]?scale|fsr?|scale|sensitivity)"
    rf"(?:[ _]factor| set to)?(?P<before>[^\d:=,;]*?){_VALUE}(?P<after>[^,;]*)"
)
_COUNT = r"(?:lsb|digit|counts?)"
_RANGES = {
    "gyro": re.compile(r"(?<![\d.])(125|245|250|500|1000|2000|4000) ?(?:dps|(?:deg\w*|°) ?/ ?s)"),
    "accel": re.compile(r"(?<![\w.])(2|4|8|16|32) ?g\b"),
}
_UNIT_FIRST = re.compile(r"[(\[_](g|dps|deg/s|°/s)[)\]]?[\s:=,;±]+(\d+)")  # As in `(dps): 500`.
_OF_A_RANGE = re.compile(r"range|scale|\bfsr?\b|gyr|acc|±|\+/?-")


def stated_scale(header: Header, quantity: str) -> float | None:
    """The preamble's factor on `time`, `gyro` or `accel` values, as `gscale,0.00122`; or None."""
    if quantity == "gyro" and any(map(_HIGH_RESOLUTION.match, header.preamble)):
        return 0.1
    if keys := header.logger.scale_keys:
        key = keys[("time", "gyro", "accel").index(quantity)]
        for line in header.preamble:
            if found := re.match(rf"\W*{key}[\s:=,;\"]+([-+\d.,e]*\d)", line, re.I):
                scale = parse_number(found[1].replace(",", "."))
                return scale if 0 < abs(scale) < math.inf else None
    return None


def stated_rate(header: Header) -> float | None:
    """The sample rate in the preamble, in Hz; None if there is none or several differ.
    A labelled rate is preferred to a bare frequency, and the gyro's to any other."""
    rates: dict[tuple[bool, bool], set[float]] = {}  # By (unlabelled, not the gyro's).
    for line in chain.from_iterable(map(_CLAUSES.split, _lines(header))):
        for found in filter(None, [_RATE.search(line), *_ANY_RATE.finditer(line)]):
            bare = found.re is _ANY_RATE
            if (rate := _in_hertz(found)) and not (bare and _OTHER_RATES.search(line)):
                rates.setdefault((bare, "gyr" not in line), set()).add(rate)
    if rates:
        return chosen.pop() if len(chosen := rates[min(rates)]) == 1 else None
    # A number alone under a title, just above the header, as Vicon writes it.
    for title, line in pairwise(line.strip(',;\t "') for line in header.preamble[-3:]):
        plausible = LONE_RATE_HZ[0] <= parse_number(line) <= LONE_RATE_HZ[1]
        if plausible and title and not _NO_TITLE.search(title.lower()):
            return parse_number(line)
    return None


def _in_hertz(found: re.Match[str]) -> float | None:
    """The sample rate in Hz from a match of _RATE or _ANY_RATE, which may be a rate or a period.
    None for an unknown unit or a period over 1 s. A period below 1 with no unit is in s."""
    parts, value = found.groupdict(), _number(found)
    unit = parts["after"] or parts.get("before") or ""
    if not (parts["period"] or parts.get("step") or re.fullmatch(_SECONDS, unit)):
        is_hertz = re.fullmatch(f"{_HERTZ}|samples?|", unit) or found.re is _ANY_RATE
        return value * (1e3 if unit == "khz" else 1) if is_hertz else None
    period_unit = split_unit(f"({unit or 's' * (value < 1)})")[1]
    if value and period_unit and period_unit.quantity == "time" and value * period_unit.size <= 1:
        return 1 / (value * period_unit.size)
    return None


def stated_range(header: Header, sensor: str) -> float | None:
    """The preamble's full scale, for `gyro` in deg/s or `accel` in g; None unless exactly one."""
    lines = (_UNIT_FIRST.sub(r" \2 \1", s) for s in _lines(header) if _OF_A_RANGE.search(s))
    ranges = {float(value) for line in lines for value in _RANGES[sensor].findall(line)}
    return ranges.pop() if len(ranges) == 1 else None


def stated_count_size(header: Header) -> tuple[float, Unit | None] | None:
    """(size, unit) of one raw gyro count, from the range, scale or sensitivity in the preamble. The
    unit is None if it is not stated, and the result is None if the size is not."""
    for line in _lines(header):
        if not ((found := _COUNT_SIZE.search(line)) and (value := _number(found))):
            continue
        words = f"{found['before']} {found['after']}"
        unit = split_unit(re.sub(_COUNT, " ", words))[1]
        unit = unit if unit and unit.quantity == "gyro" else None
        if found["kind"] not in ("scale", "sensitivity"):  # So it is a full-scale range.
            if value >= MIN_RANGE_DPS and unit in (None, DEG_S):
                return value / FULL_SCALE_COUNTS, DEG_S
        elif unit and re.search(rf"{_COUNT} ?(/|per)", words):  # As in `16.4 lsb/dps`.
            return 1 / value, unit
        elif value < 1 or (unit and re.search(rf"(/|per) ?{_COUNT}", words)):  # As `0.06 dps/lsb`.
            return value, unit
    full_scale = stated_range(header, "gyro")
    return (full_scale / FULL_SCALE_COUNTS, DEG_S) if full_scale else None


def _lines(header: Header) -> list[str]:
    """The preamble in lower case, plus `key: value` lines for a row of keys over one of values."""
    lines = [line[:MAX_PREAMBLE_CHARACTERS].lower().replace("µ", "u") for line in header.preamble]
    for keys, values in pairwise([re.split(r"[,;\t]", line) for line in lines]):
        if len(keys) == len(values) and not any(map(is_number, keys)):
            lines += [f"{k}: {v}" for k, v in zip(keys, values, strict=True) if v[:1].isdigit()]
    return lines


def _number(found: re.Match[str]) -> float:
    """The number in a match's `value` group; 0 if it is outside PLAUSIBLE_VALUES."""
    value = parse_number(found["value"], "," if "," in found["value"] else ".")
    return value if PLAUSIBLE_VALUES[0] < value < PLAUSIBLE_VALUES[1] else 0.0
