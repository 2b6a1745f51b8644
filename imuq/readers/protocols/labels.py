"""The names of the numbers on a labelled line, such as `Rotation X: 0.01, Y: 0.2, Z: 0 rad/s`."""

import functools
import itertools
import re
from dataclasses import dataclass, field

from imuq.readers.protocols.decoder import triple

Labels = tuple[str, ...]
"""The text before, between and after a line's numbers."""

_ADAFRUIT = (*triple("accel", "m/s2"), *triple("gyro", "rad/s"))
SKETCHES = {
    "AccelX:#,AccelY:#,AccelZ:#, GyroX:#,GyroY:#,GyroZ:#": _ADAFRUIT,
    "Uni:#,#,#,#,#,#,#,#,#": (*_ADAFRUIT, *triple("mag")),
    "Raw: #, #, #, #, #, #, #, #, #": (
        *triple("accel", "m/s2"),
        *triple("gyro", "deg/s"),
        *triple("mag"),
    ),
    "a/g:\t#\t#\t#\t#\t#\t#": (*triple("accel", "counts"), *triple("gyro", "counts")),
}
"""Lines of stock sketches whose labels do not tell all. Each # is a number."""

SENSORS = {
    "gyro": r"gyro?(?:scope)?|rot(?:ation)?|angular (?:vel\w*|rate|speed)|omega"
    r"|[gw](?= [xyz]\b)|^g$",
    "accel": r"acc(?:el(?:eration|erometer)?)?|a(?= [xyz]\b)|^a$",
    "mag": r"magn?(?:etometer|etic)?|compass|m(?= [xyz]\b)|^m$",
    "time": r"time(?:stamp)?|millis|micros|^ts?\b|^[mu]s$",
}
NOT_A_READING = re.compile(
    r"\b(?:lin(?:ear)?|user|world|bias|offsets?|angles?|range|rate set|cal(?:ib\w*)?|errors?)\b"
)
UNITS = {
    "gyro": {
        "mdps": r"mdps",
        "rad/s": r"rad(?:ians?)? ?(?:/ ?|per )?s(?:ec(?:ond)?)?|rps",
        "deg/s": r"(?:deg(?:rees?)?|°|º) ?(?:/ ?|per )?s(?:ec(?:ond)?)?|dps",
        "counts": r"raw|lsb|counts",
    },
    "accel": {
        "m/s2": r"m ?/? ?s ?(?:\^?2|²|/s|s)",
        "mg": r"mg",
        "g": r"g(?! [xyz]\b| ?[:=])",
        "counts": r"raw|lsb|counts",
    },
    "time": {"us": r"[uµ]s|micros", "ms": r"ms|millis", "ns": r"ns", "s": r"s|sec(?:onds?)?"},
}


@dataclass
class _Group:
    """Consecutive numbers under one label, which may give each an axis."""

    label: str
    sensor: str | None
    axes: list[str] = field(default_factory=list)
    text: str = ""
    """The words from the label to the end of the last number's unit."""

    def names(self) -> list[str]:
        axes = list("xyz") if self.axes == [""] * 3 else self.axes
        if self.sensor == "time" and axes == [""]:
            return [f"time{self._unit()}"]
        angles = self.text.strip().startswith("rot") and not self._unit()  # For all we know.
        if self.sensor and self.sensor != "time" and all(axes) and not angles:
            return [f"{self.sensor} {axis}{self._unit()}" for axis in axes]
        if axes == [""]:  # Such as the `Gyro=3` of a calibration status.
            return [f"{self.label} status" if self.sensor else self.label]
        return [f"{self.label} {axis or n}".strip() for n, axis in enumerate(self.axes, 1)]

    def _unit(self) -> str:
        units = UNITS.get(self.sensor or "", {})
        return next((f" ({unit})" for unit in units if _has(units[unit], self.text)), "")


@functools.lru_cache(maxsize=256)
def name_numbers(labels: Labels) -> tuple[str, ...]:
    """A column name for each number: a sensor's where one is meant, or else the label itself."""
    if known := SKETCHES.get("#".join(labels).strip()):
        return known
    groups: list[_Group] = []
    for before, after in itertools.pairwise(labels):
        label = _without_unit(before) if groups else before
        words = _words(label)
        axis = re.search(r"\b[xyz]\b", words)
        if not groups or re.search(r"[a-w]", words):
            groups.append(_Group(_bare(label), _sensor(words), text=words))
        groups[-1].axes.append(axis[0] if axis else "")
        groups[-1].text += " " + _words(after.removesuffix(_without_unit(after)))
    return tuple(name for group in groups for name in group.names())


_LEADING_UNIT = re.compile(
    r"^[ (\[§]*(?:{}|[uµ]T|deg ?C|°C)(?![\w/]|\s*[:=])[)\]]?".format(
        "|".join(pattern for units in UNITS.values() for pattern in units.values())
    ),
    re.IGNORECASE,
)


def _without_unit(label: str) -> str:
    """The text after a number, less the unit that belongs to that number."""
    return _LEADING_UNIT.sub("", label)


def _bare(label: str) -> str:
    """Without the punctuation around it, or an axis at its end."""
    return re.sub(r"[\W_]*(?<![^\W_])[xyzXYZ]$", "", re.sub(r"^\W+|[^\w)]+$", "", label))


def _words(label: str) -> str:
    """Lower case, with `GyroX`, `gyro_x` and `gx` split at the axis."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", label).lower()
    return re.sub(r"\b([agmw]|gyro?|acc(?:el)?|mag|rot)([xyz])\b", r"\1 \2", spaced)


def _sensor(words: str) -> str | None:
    if NOT_A_READING.search(words):
        return None
    bare = re.sub(r"^\W+|\W+$", "", words)
    return next((sensor for sensor, pattern in SENSORS.items() if _has(pattern, bare)), None)


def _has(pattern: str, text: str) -> bool:
    return re.search(rf"(?<![\w/])(?:{pattern})(?![\w/])", text) is not None
