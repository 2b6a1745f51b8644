"""Labelled text, as Arduino sketches print it for the serial monitor, its plotter and Teleplot.

A sample may take several lines, and nothing marks its end. So the decoder first learns the cycle
of lines that repeats, and from then on a sample is whole when the cycle's last line arrives. Lines
are matched by their form: no spaces, and # for each number, so `gx: 0.1` has the form `gx:#`.
"""

import functools
import re
from collections import Counter, deque
from dataclasses import dataclass, field
from typing import NamedTuple

from imuq.readers.columns import CLOCK, NOT_A_CLOCK, WITHOUT_GRAVITY, named_triples
from imuq.readers.protocols import decoder
from imuq.readers.protocols.decoder import NUMBER, Line, Readings, TextDecoder, to_number, triple
from imuq.readers.table import Header
from imuq.units import COUNTS, Unit, split_unit

CYCLES_WITH_GYRO = 3
CYCLES_WITHOUT_GYRO = 20  # With no gyro label, more are needed to rule out start-up messages.
LINES_TO_LEARN = 400
SCREENED_BYTES = 4096  # The end of a stream must look labelled before it is parsed.

_TELEPLOT = re.compile(r">([^:|]+):([-+.\w:;]+)(?:[§\ufffd]([^|]*))?(?:\|(.*))?")
_BARE_AXIS = re.compile(r"[XYZxyz]1?\s*[:=]\s*")
_NAME_AND_VALUE = re.compile(r"[A-Za-z)\]\"]\d?\s*[:=\[][\s(]*#")
_WORD_AND_VALUE = re.compile(r"[A-Za-z][\w ]*[ \t]#")
_COULD_BE_LABELLED = re.compile(
    rb"[A-Za-z)\]\"]\d?\s*[:=\[][\s(]*[-+]?\d|[\n>] ?[A-Za-z]\w*[ \t]+-?\d"
)


class ParsedLine(NamedTuple):
    """A line with its form and its labelled values."""

    line: Line
    form: str  # The line without its numbers or spaces; empty if it has no labelled number.
    points: list[Readings]  # The values for each sample on the line. Only Teleplot has several.

    @property
    def names(self) -> list[str]:
        return list(self.points[0]) if self.points else []  # The column names of its values.


class Labelled(TextDecoder):
    """Decodes samples that are printed as one or more lines of labelled numbers."""

    format = "labelled text"
    advice = "Print the gyro with labels such as gx:, gy: and gz:."

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._parser = _Parser()
        self._held_lines: deque[ParsedLine] = deque(maxlen=LINES_TO_LEARN)  # While learning.
        self._positions: dict[str, int] = {}  # Each form's index in the cycle; empty until then.
        self._required: set[str] = set()  # The gyro and time columns, which a sample must have.
        self._samples: list[Readings] = []  # Those being assembled. Only Teleplot has several.
        self._position = -1  # The index in the cycle of the latest line; −1 between cycles.
        self._last_line = Line("", 0, None)  # The cycle's latest line, for its serial monitor time.
        self._damage_counted = False  # Whether the current cycle's damage is already in `dropped`.

    @classmethod
    def recognises(cls, data: bytes) -> bool:
        """Whether the last lines repeat in a cycle that most recent lines with numbers are in."""
        if not _COULD_BE_LABELLED.search(data[-SCREENED_BYTES:]):
            return False
        parser = _Parser()
        parts = [
            parser.parse(Line(text, 0, None)) for text in decoder.last_lines(data, LINES_TO_LEARN)
        ]
        order = _find_cycle(parts)
        numeric = [part for part in parts if NUMBER.search(part.line.text)]
        recent = numeric[-CYCLES_WITH_GYRO * len(order) :]
        return bool(order) and 2 * sum(part.form in order for part in recent) > len(recent)

    def _read(self, line: Line) -> None:
        """Add a line to the current sample; or, until a cycle is found, hold it and seek one."""
        part = self._parser.parse(line)
        if self._positions:
            self._assemble(part)
            return
        self._held_lines.append(part)
        if part.form and (order := _find_cycle(list(self._held_lines))):
            self._adopt_cycle(order)

    def _adopt_cycle(self, order: list[str]) -> None:
        """Adopt a cycle of line forms, and decode the lines that were held while learning it."""
        self._positions = {form: place for place, form in enumerate(order)}
        early = list(self._held_lines)
        names = {name for part in early if part.form in order for name in part.names}
        self._required = {name for name in names if name.startswith(("gyro ", "time"))}
        first = next(index for index, part in enumerate(early) if part.form == order[0])
        above = tuple(part.line.text for part in early[:first] if part.form not in order)
        self._preamble = above[-decoder.PREAMBLE_LINES :]
        for part in early[first:]:
            self._assemble(part)

    def _assemble(self, part: ParsedLine) -> None:
        """Add a line to the current sample, which ends when the cycle ends or starts again."""
        place = self._positions.get(part.form)
        if place is None:
            self._handle_other_line(part)
            return
        if place <= self._position:
            self._end_cycle()
        self._position, self._last_line = place, part.line
        self._merge(part)
        if place == len(self._positions) - 1:
            self._end_cycle()

    def _handle_other_line(self, part: ParsedLine) -> None:
        """Handle a line whose form is not in the cycle: count it as damage, merge it into the
        sample if it is from a slower accelerometer or magnetometer, or else ignore it."""
        first, *others = self._positions  # The cycle's forms.
        form = "".join(NUMBER.sub("#", part.line.text).split())
        prefix = form.removesuffix(first).rstrip("-+.")
        if form.endswith(first) and prefix and any(f.startswith(prefix) for f in self._positions):
            if self._position < 0:  # A line that was cut short has run on into the next sample.
                self._drop(1, 1 + (not others))  # A one-line cycle loses both samples.
            self._end_cycle()
            self._damage_counted = bool(others)
        elif decoder.is_noise(part.line.text) or self._required.intersection(part.names):
            self._drop(1, not others and "#" in form)
            self._damage_counted = bool(others)
        elif not others and first.startswith(prefix):  # A one-line sample that was cut short.
            self._drop(1, 1)
        elif part.names and all(name.startswith(("accel ", "mag ")) for name in part.names):
            self._merge(part)

    def _merge(self, part: ParsedLine) -> None:
        """Add a line's values to the current cycle's samples."""
        self._samples += [{} for _ in part.points[len(self._samples) :]]
        for readings, point in zip(self._samples, part.points, strict=False):
            readings |= point

    def _end_cycle(self) -> None:
        """Store the cycle's samples that are complete, count the others as lost, and start anew."""
        for readings in self._samples:
            if self._required <= readings.keys():
                self._add_at(self._last_line, readings)
            else:
                self._drop(not self._damage_counted, 1)
        self._samples, self._position, self._damage_counted = [], -1, False

    def _close(self) -> None:
        super()._close()
        self._end_cycle()


class _Parser:
    """Parses lines one by one. A line like `X = 0.1` is labelled by the title line above it."""

    def __init__(self) -> None:
        self._title = ""  # The line with no number, such as `Gyroscope:`, above `X = …` lines.

    def parse(self, line: Line) -> ParsedLine:
        """A line's form and named values; both are empty if it has no labelled number."""
        text = line.text.strip()
        if teleplot := _TELEPLOT.fullmatch(text):
            return _parse_teleplot(line, *teleplot.groups(""))
        pieces = NUMBER.split(text)  # Labels at even indices, and numbers at odd ones.
        if _BARE_AXIS.fullmatch(pieces[0]):
            pieces[0] = f"{self._title} {pieces[0]}"
        else:
            self._title = text if len(pieces) == 1 else ""
        form = "#".join(pieces[::2])
        if not (_NAME_AND_VALUE.search(form) or _WORD_AND_VALUE.match(form)):
            return ParsedLine(line, "", [])
        names = name_numbers(tuple(pieces[::2]))
        readings: Readings = {}
        for name, number in zip(names, pieces[1::2], strict=False):
            readings.setdefault(name, to_number(number))  # A `loop time` is not the `time`.
        return ParsedLine(line, "".join(form.split()), [readings])


def _parse_teleplot(line: Line, label: str, series: str, unit: str, flags: str) -> ParsedLine:
    """Parse the parts of Teleplot's `>label:series§unit|flags`, where the series is `value` or
    `time:value;time:value`. Only the gyro's x gives times. Text and xy plots give no form."""
    points = [point.split(":") for point in series.rstrip(";").split(";")]
    numeric = all(len(p) <= 2 and all(map(NUMBER.fullmatch, p)) for p in points)
    if not numeric or {"t", "xy"} & set(flags.split(",")):
        return ParsedLine(line, "", [])
    (name,) = name_numbers((f"{label}:", f" {unit}"))
    is_gyro_x = name.startswith("gyro x")
    readings = [
        {name: to_number(p[-1])} | ({"time (ms)": to_number(p[0])} if is_gyro_x and p[1:] else {})
        for p in points
    ]
    return ParsedLine(line, f">{label}", readings)


def _find_cycle(parts: list[ParsedLine]) -> list[str]:
    """The forms of the lines that make up a sample, in order; [] until they have repeated. The
    cycle is the forms common to the last two periods of an anchor line, preferably the gyro's x."""
    parts = [part for part in parts if part.form]
    counts = Counter(part.form for part in parts)
    anchors = [
        part.form
        for part in parts
        if counts[part.form] >= CYCLES_WITH_GYRO and any(n.startswith("gyro x") for n in part.names)
    ] or [form for form, count in counts.items() if count >= CYCLES_WITHOUT_GYRO]
    if not anchors:
        return []
    forms = [part.form for part in parts]
    *_, first, second, third = (index for index, form in enumerate(forms) if form == anchors[0])
    order = list(dict.fromkeys(f for f in forms[second:third] if f in forms[first:second]))
    members = [part for part in parts if part.form in order]
    if len({name for part in members for name in part.names}) < 3:
        return []
    # A stream may be joined anywhere, but a sample does not begin with a y or a z.
    possible_firsts = (part.form for part in members if not re.search(r" [yz]\b", part.names[0]))
    start = order.index(next(possible_firsts, order[0]))
    return order[start:] + order[:start]


Labels = tuple[str, ...]  # The text before, between and after a line's numbers.

_ADAFRUIT = (*triple("accel", "m/s2"), *triple("gyro", "rad/s"))
_LSM6DS3 = {"Accelerometer": triple("accel", "g"), "Gyroscope": triple("gyro", "deg/s")}
# Lines of stock sketches whose labels omit the unit or the sensor. Each # is a number.
SKETCHES = {
    "AccelX:#,AccelY:#,AccelZ:#, GyroX:#,GyroY:#,GyroZ:#": _ADAFRUIT,
    "Uni:#,#,#,#,#,#,#,#,#": (*_ADAFRUIT, *triple("mag")),
    "Raw: #, #, #, #, #, #, #, #, #": (*_ADAFRUIT[:3], *triple("gyro", "deg/s"), *triple("mag")),
    "a/g:\t#\t#\t#\t#\t#\t#": (*triple("accel", "counts"), *triple("gyro", "counts")),
    **{
        f"{title}: {axis}1 = #": (name,)
        for title, names in _LSM6DS3.items()
        for axis, name in zip("XYZ", names, strict=True)
    },
}

_NOT_A_READING = re.compile(r"\b(?:world|angles?|rate set|cal(?:ib\w*)?)\b")  # Only in sketches.
_MEASURES = ("gyro", "accel", "counts")


@dataclass
class _NumberGroup:
    """Consecutive numbers under one label, such as the three in `Gyro X: 1 Y: 2 Z: 3`."""

    label: str
    words: str  # The label in lower case, without its unit or axis.
    unit: Unit | None
    axes: list[str] = field(default_factory=list)  # Each number's axis letter, or "".

    def names(self) -> list[str]:
        """A column name for each number: a sensor's axis, the time, or else the label."""
        axes = list("xyz") if self.axes == [""] * 3 else self.axes
        unit = self.unit or (COUNTS if "raw" in self.words.split() else None)
        if axes == [""] and self._is_clock():
            return [f"time ({unit.name})" if unit and unit.quantity == "time" else "time"]
        suffix = f" ({unit.name})" if unit and unit.quantity in _MEASURES else ""
        sensor = self._sensor(suffix)
        if sensor and all(axes):
            return [f"{sensor} {axis}{suffix * (sensor != 'mag')}" for axis in axes]
        if axes == [""]:  # Such as the `Gyro=3` of a calibration status.
            return [f"{self.label} status" if sensor else self.label]
        return [f"{self.label} {axis or n}".strip() for n, axis in enumerate(self.axes, 1)]

    def _is_clock(self) -> bool:
        """Whether the label names a time; or, if it has no words, whether the unit is a time's."""
        if not self.words:
            return self.unit is not None and self.unit.quantity == "time"
        return bool(CLOCK.search(self.words) and not NOT_A_CLOCK.search(self.words))

    def _sensor(self, suffix: str) -> str | None:
        """The sensor that the label and a unit `suffix` like ` (deg/s)` name, or None."""
        if WITHOUT_GRAVITY.search(self.words) or _NOT_A_READING.search(self.words):
            return None
        names = tuple(name + suffix for name in triple(self.words))
        return next(iter(named_triples(Header("", "", names))), None)


@functools.lru_cache(maxsize=256)
def name_numbers(labels: Labels) -> tuple[str, ...]:
    """A column name for each number of a line, from the texts around the numbers: `("gx:", " gy:",
    "")` gives `gyro x` and `gyro y`. A label that names no sensor or time is kept."""
    if sketch_names := SKETCHES.get("#".join(labels).strip()):
        return sketch_names
    groups: list[_NumberGroup] = []
    label = labels[0]
    for after in labels[1:]:
        words, unit = split_unit(re.sub(r"[^\w)\]²]+$", "", label))
        words = _GLUED_AXIS.sub(r"\1 \2", words).replace("x y z", "")
        axis = _AXIS.search(words)
        words = " ".join(_AXIS.sub("", words).split())
        if not groups or words or unit:  # A bare axis or separator continues the group.
            groups.append(_NumberGroup(_stripped_label(label), words, unit))
        groups[-1].axes.append(axis[0] if axis else "")
        unit, label = _leading_unit(after)
        groups[-1].unit = groups[-1].unit or unit
    return tuple(name for group in groups for name in group.names())


_AXIS = re.compile(r"\b[xyz]\b")
_GLUED_AXIS = re.compile(r"\b([agmw]|gy(?:ro?)?|ac(?:c|cel)?|mag|rot)([xyz])\b")  # As in `gx`.
_WORD_END = re.compile(r"(?<=\S)(?=$|[\s,;|])(?!\s*[:=])(?<![:=])")
_NEXT_IS_X = re.compile(r" [xX]\s*[:=]")
LONGEST_UNIT = 32


def _leading_unit(text: str) -> tuple[Unit | None, str]:
    """Split the text after a number into the unit that starts it, or None, and the next label."""
    for end in reversed([found.start() for found in _WORD_END.finditer(text)]):
        spelling = text[:end].strip(" ([)]") if end <= LONGEST_UNIT else ""
        words, unit = split_unit(f"({spelling})")
        is_label = len(spelling) == 1 and _NEXT_IS_X.match(text, end)  # As in `G X: 0.1`.
        if unit and not words and not is_label:
            return unit, text[end:]
    return None, text


def _stripped_label(label: str) -> str:
    """A label without the punctuation around it, or an axis at its end."""
    return re.sub(r"[\W_]*(?<![^\W_])[xyzXYZ]$", "", re.sub(r"^\W+|[^\w)]+$", "", label))
