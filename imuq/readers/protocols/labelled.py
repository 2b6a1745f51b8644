"""Labelled text, as Arduino sketches print it for the serial monitor, its plotter and Teleplot.

A sample may take several lines, and nothing marks its end. So the decoder first learns the round
of lines that repeats, and from then on a sample is whole when the round's last line arrives.
"""

import re
from collections import Counter, deque
from typing import NamedTuple

from imuq.readers.protocols.decoder import Readings
from imuq.readers.protocols.labels import name_numbers
from imuq.readers.protocols.text import (
    NUMBER,
    PREAMBLE_LINES,
    Line,
    TextDecoder,
    is_noise,
    last_lines,
    to_number,
)

ROUNDS_WITH_GYRO = 3
ROUNDS_WITHOUT_GYRO = 20
"""With no label that means a gyro, it takes longer to tell samples from start-up chatter."""
LINES_TO_LEARN = 400

_TELEPLOT = re.compile(r">([^:|]+):([-+.\w:;]+)(?:[§\ufffd]([^|]*))?(?:\|(.*))?")
_BARE_AXIS = re.compile(r"[XYZxyz]\s*[:=]\s*")
_NAME_AND_VALUE = re.compile(r"[A-Za-z)\]\"]\s*[:=\[]\s*#")
_WORD_AND_VALUE = re.compile(r"[A-Za-z][\w ]*[ \t]#")
_COULD_BE_LABELLED = re.compile(rb"[A-Za-z)\]\"]\s*[:=\[]\s*[-+]?\d|[\n>] ?[A-Za-z]\w*[ \t]+-?\d")


class Part(NamedTuple):
    """A line, read."""

    line: Line
    form: str
    """The line without its numbers or spaces; empty if it has no labelled number."""
    points: list[Readings]
    """One for each sample that the line speaks of. Only Teleplot has several."""

    @property
    def names(self) -> list[str]:
        return list(self.points[0]) if self.points else []


class Labelled(TextDecoder):
    format = "labelled text"
    advice = "Print the gyro with labels such as gx:, gy: and gz:."

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._parser = _Parser()
        self._early: deque[Part] = deque(maxlen=LINES_TO_LEARN)
        self._places: dict[str, int] = {}  # Of each form in the round.
        self._needed: set[str] = set()
        self._round: list[Readings] = []
        self._place = -1
        self._line = Line("", 0, None)
        self._spoiled = False

    @classmethod
    def recognises(cls, data: bytes) -> bool:
        if not _COULD_BE_LABELLED.search(data[-4096:]):
            return False
        parser = _Parser()
        parts = [parser.parse(Line(text, 0, None)) for text in last_lines(data, LINES_TO_LEARN)]
        order = _find_round(parts)
        numeric = [part for part in parts if NUMBER.search(part.line.text)]
        recent = numeric[-ROUNDS_WITH_GYRO * len(order) :]
        return bool(order) and 2 * sum(part.form in order for part in recent) > len(recent)

    def _read(self, line: Line) -> None:
        part = self._parser.parse(line)
        if self._places:
            self._assemble(part)
            return
        self._early.append(part)
        if part.form and (order := _find_round(list(self._early))):
            self._begin(order)

    def _begin(self, order: list[str]) -> None:
        self._places = {form: place for place, form in enumerate(order)}
        early = list(self._early)
        names = {name for part in early if part.form in order for name in part.names}
        self._needed = {name for name in names if name.startswith(("gyro ", "time"))}
        first = next(index for index, part in enumerate(early) if part.form == order[0])
        self._preamble = tuple(p.line.text for p in early[:first] if p.form not in order)[
            -PREAMBLE_LINES:
        ]
        for part in early[first:]:
            self._assemble(part)

    def _assemble(self, part: Part) -> None:
        place = self._places.get(part.form)
        if place is None:
            self._take_stray(part)
            return
        if place <= self._place:
            self._end_round()
        self._place, self._line = place, part.line
        self._merge(part)
        if place == len(self._places) - 1:
            self._end_round()

    def _take_stray(self, part: Part) -> None:
        """A line from outside the round is damage, a slower sensor, or chatter."""
        if is_noise(part.line.text) or self._needed.intersection(part.names):
            self._drop()
            self._spoiled = len(self._places) > 1
        elif part.names and all(name.startswith(("accel ", "mag ")) for name in part.names):
            self._merge(part)

    def _merge(self, part: Part) -> None:
        self._round += [{} for _ in part.points[len(self._round) :]]
        for readings, point in zip(self._round, part.points, strict=False):
            readings |= point

    def _end_round(self) -> None:
        for readings in self._round:
            if self._needed <= readings.keys():
                self._add_at(self._line, readings)
            elif not self._spoiled:
                self._drop()
        self._round, self._place, self._spoiled = [], -1, False

    def _close(self) -> None:
        super()._close()
        self._end_round()


class _Parser:
    """Reads each line alone, but for `X = 0.1`, which takes its meaning from a title above it."""

    def __init__(self) -> None:
        self._title = ""

    def parse(self, line: Line) -> Part:
        text = line.text.strip()
        if teleplot := _TELEPLOT.fullmatch(text):
            return _parse_teleplot(line, *teleplot.groups(""))
        pieces = NUMBER.split(text)
        if _BARE_AXIS.fullmatch(pieces[0]):
            pieces[0] = f"{self._title} {pieces[0]}"
        else:
            self._title = text if len(pieces) == 1 else ""
        form = "#".join(pieces[::2])
        if not (_NAME_AND_VALUE.search(form) or _WORD_AND_VALUE.match(form)):
            return Part(line, "", [])
        names = name_numbers(tuple(pieces[::2]))
        readings = dict(zip(names, map(to_number, pieces[1::2]), strict=False))
        return Part(line, "".join(form.split()), [readings])


def _parse_teleplot(line: Line, label: str, series: str, unit: str, flags: str) -> Part:
    """`>name:value` or `>name:time:value;time:value`, then perhaps `§unit` and `|flags`."""
    points = [point.split(":") for point in series.rstrip(";").split(";")]
    numeric = all(len(p) <= 2 and all(map(NUMBER.fullmatch, p)) for p in points)
    if not numeric or {"t", "xy"} & set(flags.split(",")):
        return Part(line, "", [])
    (name,) = name_numbers((f"{label}:", f" {unit}"))
    timed = name.startswith("gyro x")
    readings = [
        {name: to_number(p[-1])} | ({"time (ms)": to_number(p[0])} if timed and p[1:] else {})
        for p in points
    ]
    return Part(line, f">{label}", readings)


def _find_round(parts: list[Part]) -> list[str]:
    """The forms of the lines that make up a sample, in order; none until they have repeated."""
    parts = [part for part in parts if part.form]
    counts = Counter(part.form for part in parts)
    anchors = [
        part.form
        for part in parts
        if counts[part.form] >= ROUNDS_WITH_GYRO and any(n.startswith("gyro x") for n in part.names)
    ] or [form for form, count in counts.items() if count >= ROUNDS_WITHOUT_GYRO]
    if not anchors:
        return []
    forms = [part.form for part in parts]
    *_, first, second, third = (index for index, form in enumerate(forms) if form == anchors[0])
    order = list(dict.fromkeys(f for f in forms[second:third] if f in forms[first:second]))
    members = [part for part in parts if part.form in order]
    if len({name for part in members for name in part.names}) < 3:
        return []
    # A stream may be joined anywhere, but a sample does not begin with a y or a z.
    openers = (part.form for part in members if not re.search(r" [yz]\b", part.names[0]))
    start = order.index(next(openers, order[0]))
    return order[start:] + order[:start]
