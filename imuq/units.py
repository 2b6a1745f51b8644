"""The units that imuq knows: their sizes, their spellings, and finding one in a column's name."""

import math
import re
import unicodedata
from dataclasses import dataclass

DEGREE = math.pi / 180
GRAVITY = 9.80665  # Standard gravity, m/s².


@dataclass(frozen=True)
class Unit:
    """A unit and its size. Those of mag, counts and other only serve to identify columns."""

    name: str
    quantity: str  # time, gyro, accel, angle, mag, counts or other.
    size: float = 1.0  # One of this unit in s, rad/s, m/s² or rad.


RAD_S = Unit("rad/s", "gyro")
DEG_S = Unit("deg/s", "gyro", DEGREE)
M_S2 = Unit("m/s²", "accel")
G = Unit("g", "accel", GRAVITY)
MILLI_G = Unit("mg", "accel", GRAVITY / 1000)
MDPS = Unit("mdps", "gyro", DEGREE / 1000)
COUNTS = Unit("counts", "counts")
RAD = Unit("rad", "angle")
DEG = Unit("deg", "angle", DEGREE)

# What the options offer. A header may name others too.
TIME_UNITS = {
    name: Unit(name, "time", size)
    for name, size in (("s", 1.0), ("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9))
}
GYRO_UNITS = {unit.name: unit for unit in (RAD_S, DEG_S, MDPS, RAD, DEG)}
ACCEL_UNITS = {"m/s2": M_S2, "g": G, "mg": MILLI_G, "counts": COUNTS}

_PER = r" ?(?:/|per|p| ) ?"
_SECOND = r"(?:seconds?|secs?|sek|s)"
_PER_SECOND = rf"(?:[ *·.]?{_SECOND} ?\^? ?[-−]1|{_PER}{_SECOND}|s)"
_PER_SECOND_SQUARED = (
    rf"(?:[ *·.]?{_SECOND} ?\^? ?[-−]2|(?:{_PER})?\(?{_SECOND} ?(?:\^?2|\*\*2|/?s|squared)\)?)"
)
_DEGREES = r"(?:degrees?|deg|grad|°|度)"
_RADIANS = r"(?:radians?|rad)"
_METRES = r"(?:meters?|metres?|m)"
_MILLI = r"(?:milli[- ]?|m)"
_CENTI = r"(?:centi[- ]?|c)"

_ANYWHERE = {  # Regexes for the spellings of a unit at any place in a name, tried in this order.
    rf"(?:{_RADIANS}|{_DEGREES}){_PER}{_SECOND} ?(?:\^?2|/s)": Unit("rad/s²", "other"),
    rf"{_MILLI}{_RADIANS}{_PER_SECOND}": Unit("mrad/s", "gyro", 1e-3),
    rf"{_RADIANS}{_PER_SECOND}|r/s": RAD_S,
    rf"{_MILLI}(?:dps|{_DEGREES}{_PER}{_SECOND}|{_DEGREES} ?s\^?[-−]1)": MDPS,
    rf"{_CENTI}(?:dps|{_DEGREES}{_PER}{_SECOND})": Unit("cdeg/s", "gyro", DEGREE / 100),
    rf"{_MILLI}{_DEGREES}": Unit("mdeg", "angle", DEGREE / 1000),
    rf"dps|{_DEGREES}{_PER_SECOND}|[do]/s|度/秒": DEG_S,
    rf"{_DEGREES}{_PER}(?:hour|hr|h)|dph": Unit("deg/h", "gyro", DEGREE / 3600),
    r"rpm|rev/min": Unit("rpm", "gyro", math.tau / 60),
    rf"rev{_PER}{_SECOND}": Unit("rev/s", "gyro", math.tau),
    rf"{_MILLI}{_METRES}{_PER_SECOND_SQUARED}": Unit("mm/s²", "accel", 1e-3),
    rf"{_CENTI}{_METRES}{_PER_SECOND_SQUARED}": Unit("cm/s²", "accel", 1e-2),
    rf"(?:feet|ft){_PER_SECOND_SQUARED}": Unit("ft/s²", "accel", 0.3048),
    rf"{_METRES}{_PER_SECOND_SQUARED}": M_S2,
    r"milli[- ]?g'?s?": MILLI_G,
    r"[uμnm]t|(?:micro|nano|milli)? ?teslas?|(?:milli|m)?gauss": Unit("field", "mag"),
    r"lsb|counts": COUNTS,
    rf"{_METRES}(?:/| per ){_SECOND}|km/h|° ?[cf]|deg ?c": Unit("", "other"),
    r"nanoseconds?|nanosecs?|nanos|nsecs?|ns": TIME_UNITS["ns"],
    r"microseconds?|microsecs?|micros|[uμ]secs?|[uμ]s|微秒": TIME_UNITS["us"],
    r"milliseconds?|millisecs?|millis|msecs?|ms|毫秒": TIME_UNITS["ms"],
    r"seconds?|sekunden|secs?|秒": TIME_UNITS["s"],
    rf"{_DEGREES}": DEG,
    rf"{_RADIANS}": RAD,
}
_AT_THE_END = {  # Elsewhere in a name these letters mean other things, as in g_x or w_RS_S_x.
    r"s|с": TIME_UNITS["s"],
    r"min|minutes": Unit("min", "time", 60.0),
    r"g|g'?s|gees?": G,
    r"mg": MILLI_G,
    r"[uμ]g": Unit("µg", "accel", GRAVITY / 1e6),
    r"m|mm|cm|v|mv|c": Unit("", "other"),
}
_SPELLINGS = [
    *((re.compile(rf"(?<![a-z])(?:{s})(?![a-z])"), unit) for s, unit in _ANYWHERE.items()),
    *((re.compile(rf"(?<=[(\[ /])(?:{s})(?=[)\] ]*$)"), unit) for s, unit in _AT_THE_END.items()),
]


def time_unit(text: str) -> Unit | None:
    """Parse s, ms, us, ns or a multiple such as `10us`. None if invalid or not 1e-15 to 1e6 s."""
    found = re.fullmatch(r"(\d*\.?\d+(?:e-?\d+)?)? ?([mun]?s)", str(text).replace("µ", "u"))
    size = float(f"{float(found[1] or 1) * TIME_UNITS[found[2]].size:.15g}") if found else 0.0
    return Unit(text, "time", size) if 1e-15 <= size <= 1e6 else None


def split_unit(name: str) -> tuple[str, Unit | None]:
    """Split a column's name into lower-case words without the unit, and the unit (None if it has
    none): `gyroX_dps` gives `gyro x` and deg/s. The first of _SPELLINGS that matches is used."""
    text = unicodedata.normalize("NFKC", name[:200].replace("º", "°").replace("˚", "°"))
    # Split camel case: `accXRaw` becomes `acc X Raw`.
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[a-z][XYZ])(?=[A-Z][A-Za-z])", " ", text)
    text = text.lower().replace("_", " ").replace("â°", "°").strip()  # â° is a misdecoded °.
    found = None
    for spelling, unit in _SPELLINGS:
        if "stamp" in text and unit.quantity == "accel":  # As in timeStamp_lowG.
            continue
        if matches := list(spelling.finditer(text)):
            text, found = f"{text[: matches[-1].start()]} {text[matches[-1].end() :]}", unit
            break
    return " ".join(re.findall(r"[^\W\d]+|\d+", text)), found  # Runs of letters or of digits.
