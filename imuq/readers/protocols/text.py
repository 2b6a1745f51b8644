"""Text streams: whole lines, without the serial monitor's prefixes."""

import re
from collections import deque
from typing import NamedTuple

from imuq.readers.protocols.decoder import MONITOR_TIME, NamedDecoder, Readings, Unwrapper

DAY_MS = 86_400_000
LONGEST_LINE = 1 << 13
PREAMBLE_LINES = 100
TEXT_SHARE = 0.95

NUMBER = re.compile(
    r"(?<![\w.^])([-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?:nan|inf|ovf)\b))", re.ASCII
)
"""A number that is no part of a word or unit, or what Arduino prints in place of one."""
MONITOR_PREFIX = re.compile(r"(\d\d):(\d\d):(\d\d)[.:](\d{3}) -> ?", re.ASCII)
_TEXT_BYTES = bytes(range(32, 127)) + b"\t\r\n"


def is_text(data: bytes) -> bool:
    """Whether nearly all the bytes are printable ASCII."""
    return len(data.translate(None, _TEXT_BYTES)) <= (1 - TEXT_SHARE) * len(data)


def is_noise(line: str) -> bool:
    """Whether a line holds bytes that no sketch would print."""
    return "\ufffd" in line or not line.replace("\t", " ").isprintable()


def to_number(text: str) -> float:
    """The value of a match of NUMBER."""
    return float(text.replace("ovf", "nan"))


def last_lines(data: bytes, count: int) -> list[str]:
    """The last whole lines that are not empty."""
    lines = [line for line in data[-4 * LONGEST_LINE :].splitlines(True) if line.strip()]
    return [line.text for line in LineSplitter().split(b"".join(lines[-count - 1 :]))][-count:]


class Line(NamedTuple):
    text: str
    number: int
    stamp: float | None
    """The serial monitor's time for the line, in seconds."""


class LineSplitter:
    """Cuts bytes into lines at CR, LF or both, and leaves out the empty ones."""

    def __init__(self) -> None:
        self._rest = b""
        self._after_return = False
        self._count = 0
        self._recent: deque[Line] = deque(maxlen=16)
        self._time_of_day = Unwrapper(DAY_MS)

    def split(self, data: bytes) -> list[Line]:
        """The lines that these bytes complete."""
        if not data:
            return []
        fresh = data.removeprefix(b"\n") if self._after_return else data
        self._after_return = data.endswith(b"\r")
        pieces = (self._rest + fresh).replace(b"\r\n", b"\n").replace(b"\r", b"\n").split(b"\n")
        self._rest = pieces.pop()[-LONGEST_LINE:]
        lines = [line for line in map(self._line, pieces) if line.text.strip()]
        self._recent.extend(lines)
        return lines

    def close(self) -> list[Line]:
        """The line that has no ending, if it is plainly whole: it ends as an earlier one did."""
        line, self._rest = self._line(self._rest), b""
        shape = _shape(line.text)
        cut = re.search(r"(?<![\d.*])\d+$", line.text)  # Nothing shows that an integer is whole.
        return [line] if not cut and any(_shape(r.text) == shape for r in self._recent) else []

    def _line(self, piece: bytes) -> Line:
        self._count += 1
        text = piece[-LONGEST_LINE:].decode(errors="replace").removeprefix("\ufeff")
        if not (prefix := MONITOR_PREFIX.match(text)):
            return Line(text, self._count, None)
        hours, minutes, seconds, ms = map(int, prefix.groups())
        stamp = self._time_of_day(((hours * 60 + minutes) * 60 + seconds) * 1000 + ms)
        return Line(text[prefix.end() :], self._count, stamp / 1000)


def _shape(text: str) -> str:
    """A line without its values: the labels, and how many decimals and check digits it has."""
    text = re.sub(r"(?<![\d.*])[-+ ]?\d+(?![\dA-F]*$)", "", text)
    return re.sub(r"[\dA-F]", "0", text)


class TextDecoder(NamedDecoder):
    """A decoder that reads line by line."""

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._splitter = LineSplitter()

    def _read(self, line: Line) -> None:
        raise NotImplementedError

    def _consume(self, data: bytes) -> None:
        for line in self._splitter.split(data):
            self._read(line)

    def _close(self) -> None:
        for line in self._splitter.close():
            self._read(line)

    def _add_at(self, line: Line, readings: Readings) -> None:
        self._add(readings if line.stamp is None else {**readings, MONITOR_TIME: line.stamp})
