"""What all decoders share: bytes go in, cut anywhere, and the rows of a table come out."""

import itertools
import math
import re
from collections import Counter, deque
from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import numpy as np

from imuq.readers.platforms import Platform
from imuq.readers.table import COUNT_COLUMN, Header, Rows
from imuq.report import Report

Readings = dict[str, float]  # The values of one sample, by column name.

SAMPLES_TO_LEARN = 24  # Enough to meet a sensor that reports twenty times less often than the gyro.
MONITOR_TIME = "monitor time (s)"  # The column for the Arduino serial monitor's line prefixes.
CHECK_THE_LINK = "Check the cable and the baud rate, and that no other program reads the port."


def triple(sensor: str, unit: str = "") -> tuple[str, ...]:
    """The names of a sensor's three columns."""
    return tuple(f"{sensor} {axis} ({unit})" if unit else f"{sensor} {axis}" for axis in "xyz")


def named(names: Iterable[str], values: Iterable[float], scale: float = 1.0) -> Readings:
    """Pair names with values. Values beyond the last name are left out."""
    return {name: value * scale for name, value in zip(names, values, strict=False)}


class Dialogue:
    """The messages for a device that has to be asked for samples. This base class sends none."""

    def __init__(self) -> None:
        self.confirmed = False  # Whether a frame with a valid checksum has identified the device.
        self.outcome = ""  # What was asked for and what came of it, once that is known.

    def due_messages(self, now: float, baud: int) -> list[bytes]:
        """The messages that are due by this monotonic time."""
        return []

    def closing_messages(self) -> list[bytes]:
        """The messages that undo what was asked for."""
        return []


class Decoder:
    """Turns one protocol's bytes into rows. Where the bytes are cut never changes the rows."""

    format: str
    platform: Platform | None = None  # A phone's convention; set with the header.
    sparse = False  # Whether rows with no accelerometer reading are normal.
    advice = "Set the device to send its angular rate."  # If frames arrive, but no samples.

    def __init__(self, source: str) -> None:
        self.source = source
        self.header: Header | None = None  # Set before the first rows come out.
        self.samples = 0  # How many have been decoded, whether or not they have come out yet.
        self.dropped = 0  # How many frames or lines were damaged.
        self.lost = 0  # How many samples went with them.
        self.dialogue = Dialogue()
        self._synchronised = False

    @classmethod
    def recognises(cls, data: bytes) -> bool:
        """Whether a piece of a stream, cut anywhere and perhaps noisy, is in this protocol."""
        raise NotImplementedError

    def feed(self, data: bytes) -> Rows | None:
        """The rows that these bytes complete. The first few wait until the columns are known."""
        self._consume(data)
        return self._release(force=False)

    def settle(self) -> Rows | None:
        """Decide on the columns from the samples so far, and release those that were waiting."""
        return self._release(force=True)

    def end(self) -> Rows | None:
        """The last rows before the stream ends or breaks. More bytes may be fed afterwards."""
        self._synchronised = False
        self._close()
        self._synchronised = False
        return self.settle()

    def warn_of_drops(self, report: Report, remedy: str = CHECK_THE_LINK) -> None:
        """Give one warning for all the damaged frames so far."""
        if self.dropped:
            frames = f"{self.dropped:,} damaged frame{'s' * (self.dropped > 1)}"
            problem = f"{self.source}: dropped {frames} among {self.samples:,} samples"
            report.warn("bad-frames", problem, remedy)

    def _consume(self, data: bytes) -> None:
        """Decode the bytes, and keep any incomplete frame for the next call."""
        raise NotImplementedError

    def _close(self) -> None:
        """Use what is whole of the bytes left over, and forget the rest."""
        raise NotImplementedError

    def _release(self, force: bool) -> Rows | None:
        """The decoded rows, once the columns are known; `force` chooses the columns now."""
        raise NotImplementedError

    def _drop(self, frames: int = 1, samples: int = 0) -> None:
        """Count damaged frames and lost samples, except before the first valid frame."""
        if self._synchronised:
            self.dropped, self.lost = self.dropped + frames, self.lost + samples


class MessageKind(NamedTuple):
    """One of several kinds of sample on a link. Only the one of lowest rank is read."""

    rank: int
    name: str


class NamedDecoder(Decoder):
    """A decoder of samples that name their values. The first samples set the columns."""

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._preamble: tuple[str, ...] = ()
        self._stream: MessageKind | None = None
        self._seen: Counter[MessageKind] = Counter()
        self._waiting: list[tuple[MessageKind, Readings]] = []

    def _add(self, readings: Readings, stream: MessageKind | None = None) -> None:
        """Store one sample, unless the columns were already chosen from another kind of message."""
        stream = stream or MessageKind(0, self.format)
        self._synchronised = True
        before = self._seen[stream] if self._stream is None else self.samples
        readings = {**readings, COUNT_COLUMN: before + self.lost}
        if self._stream is None:
            self._waiting.append((stream, readings))
            self._seen[stream] += 1
            self.samples = self._seen[min(self._seen)]
            if self._seen[stream] == SAMPLES_TO_LEARN:
                self._choose_columns()
        elif stream == self._stream:
            self._waiting.append((stream, readings))
            self.samples += 1

    def _choose_columns(self) -> None:
        """Make the header from the names in the waiting samples of the best kind."""
        self._stream = min(self._seen)
        self._waiting = [entry for entry in self._waiting if entry[0] == self._stream]
        names = dict.fromkeys(name for _, readings in self._waiting for name in readings)
        columns = sorted(names, key=COUNT_COLUMN.__eq__)
        self.header = Header(self.source, self._stream.name, tuple(columns), self._preamble)

    def _release(self, force: bool) -> Rows | None:
        if force and self._waiting and self.header is None:
            self._choose_columns()
        if self.header is None or not self._waiting:
            return None
        names, waiting, self._waiting = self.header.names, self._waiting, []
        table = [[readings.get(name, math.nan) for name in names] for _, readings in waiting]
        return Rows.of(np.array(table, np.float64))


class Unwrapper:
    """A function object that undoes the wraps of a counter at any of several limits."""

    NEAR = 0.001  # Of the limit. A fall is a wrap if it is then a step of at most this size.

    def __init__(self, *limits: int) -> None:
        self._limits, self._last, self._offset = limits, 0, 0

    def __call__(self, count: int) -> int:
        for limit in self._limits:
            if 0 < count + limit - self._last <= self.NEAR * limit:
                self._offset += limit
        self._last = count
        return count + self._offset


NO_FRAME = 0
JOINTS_TO_RECOGNISE = 3  # So many frames that start where another ends do not come about by chance.
STARTS_TO_TRY = 1000
KEPT_DAMAGE_BYTES = 1 << 12


class BinaryDecoder(NamedDecoder):
    """Finds frames among noise. After a bad one it resumes at its second byte, skipping none."""

    start: ClassVar[re.Pattern[bytes]]  # Matches the first one or two bytes of a frame.

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._buffer = b""
        self._skipped, self._damage = 0, b""  # How many bytes since a frame, and the last of them.

    @classmethod
    def _frame_size(cls, data: bytes, at: int, final: bool) -> int | None:
        """The size of the frame that starts here, NO_FRAME, or None if more bytes are needed."""
        raise NotImplementedError

    def _is_valid(self, frame: bytes) -> bool:
        """Check what `_frame_size` could not. `_read` follows at once if the frame passes."""
        return True

    def _read(self, frame: bytes) -> None:
        """Decode one valid frame."""
        raise NotImplementedError

    def _samples_in(self, damage: bytes, frames: int, following: bytes) -> int:
        """How many samples were in the remains of so many frames, before a valid one."""
        return frames

    @classmethod
    def recognises(cls, data: bytes) -> bool:
        starts = itertools.islice(cls.start.finditer(data), STARTS_TO_TRY)
        return any(cls._starts_run(data, found.start()) for found in starts)

    @classmethod
    def _starts_run(cls, data: bytes, at: int) -> bool:
        """Whether frames follow end to end. After each joint, one may be damaged."""
        frames: list[bytes] = []
        joints, end, resume_before = 0, -1, 0
        while joints < JOINTS_TO_RECOGNISE:
            if cls.start.match(data, at) and (size := cls._frame_size(data, at, final=False)):
                frames.append(data[at : at + size])
                joints, resume_before = joints + (at == end), (at + 3 * size + 2) * (at == end)
                end = at = at + size
            elif found := cls.start.search(data, at + 1, resume_before):
                at = found.start()
            else:
                return False
        return cls._belong_together(frames)

    @classmethod
    def _belong_together(cls, frames: list[bytes]) -> bool:
        """Whether consecutive frames come from one device; for protocols with weak checks."""
        return True

    def _consume(self, data: bytes, final: bool = False) -> None:
        data = self._buffer + data
        used = at = 0
        while found := self.start.search(data, at):
            at = found.start()
            size = self._frame_size(data, at, final)
            if size is None and not final:
                break
            if size and self._is_valid(frame := data[at : at + size]):
                if at > used or self._skipped:
                    self._skip(data[used:at])
                    self._count_damage(frame)
                self._read(frame)
                used = at = at + size
            else:
                at += 1
        else:
            at = max(used, len(data) - 1)  # The last byte may be half of a start.
        self._skip(data[used:at])
        self._buffer = data[at:]

    def _skip(self, data: bytes) -> None:
        """Note bytes that are in no valid frame."""
        self._skipped += len(data)
        self._damage = (self._damage + data)[-KEPT_DAMAGE_BYTES:]

    def _count_damage(self, following: bytes) -> None:
        """Count the frames lost in the skipped bytes, by their start markers or their length."""
        # The next frame's second byte completes a start of which only the first is left.
        starts = len(self.start.findall(self._damage + following[1:2]))
        frames = max(starts, round(self._skipped / len(following)))
        self._drop(max(1, frames), self._samples_in(self._damage, frames, following))
        self._skipped, self._damage = 0, b""

    def _close(self) -> None:
        self._consume(b"", final=True)
        self._buffer, self._skipped, self._damage = b"", 0, b""


DAY_MS = 86_400_000
LONGEST_LINE = 1 << 13
RECENT_LINES = 16  # With which an unfinished last line is compared.
PREAMBLE_LINES = 100
TEXT_SHARE = 0.95

# A number that is no part of a word or unit, or what Arduino prints in place of one.
NUMBER = re.compile(
    r"(?<![\w.^])([-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?:nan|inf|ovf)\b))", re.ASCII
)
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
    """A line of text, its number from 1, and the serial monitor's time for it."""

    text: str
    number: int
    stamp: float | None  # The serial monitor's time for the line, in seconds.


class LineSplitter:
    """Cuts bytes into lines at CR, LF or both, and leaves out the empty ones."""

    def __init__(self) -> None:
        self._rest = b""
        self._after_return = False
        self._count = 0
        self._recent: deque[Line] = deque(maxlen=RECENT_LINES)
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
        """The next Line from its bytes, with any serial monitor prefix parsed and removed."""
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
        """Store a sample, with the serial monitor's time of its line if it has one."""
        self._add(readings if line.stamp is None else {**readings, MONITOR_TIME: line.stamp})
