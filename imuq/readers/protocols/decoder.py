"""What all decoders share: they turn bytes, in pieces of any size, into the rows of a table."""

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
    """The names of a sensor's three columns, such as `gyro x (deg/s)` and its y and z."""
    return tuple(f"{sensor} {axis} ({unit})" if unit else f"{sensor} {axis}" for axis in "xyz")


def named(names: Iterable[str], values: Iterable[float], scale: float = 1.0) -> Readings:
    """Each value times `scale`, by name. Surplus names or values are left out."""
    return {name: value * scale for name, value in zip(names, values, strict=False)}


class Dialogue:
    """The messages for a device that has to be asked for samples. This base class sends none."""

    def __init__(self) -> None:
        self.confirmed = False  # Whether a frame with a valid checksum has identified the device.
        self.outcome = ""  # What was asked for and what came of it, once that is known.

    def due_messages(self, now: float, baud: int) -> list[bytes]:
        """The messages to send at monotonic time `now`, in s, on a link of this baud rate."""
        return []

    def closing_messages(self) -> list[bytes]:
        """The messages to send before the port is closed, to undo what was asked for."""
        return []


class Decoder:
    """Turns one protocol's bytes into rows. Where the bytes are cut never changes the rows."""

    format: str
    platform: Platform | None = None  # A phone's convention; set with the header.
    sparse = False  # Whether rows with no accelerometer reading are normal.
    advice = "Set the device to send its angular rate."  # If frames arrive, but no samples.

    def __init__(self, source: str) -> None:
        self.source = source  # The file or port, for messages.
        self.header: Header | None = None  # Set before the first rows come out.
        self.samples = 0  # How many have been decoded, whether or not they have come out yet.
        self.dropped = 0  # How many frames or lines were damaged.
        self.lost = 0  # How many samples were in those.
        self.dialogue = Dialogue()  # What to send to the device.
        self._synchronised = False  # Whether a sample has come since the start or the last `end`.

    @classmethod
    def recognises(cls, data: bytes) -> bool:
        """Whether a piece of a stream, cut anywhere and perhaps noisy, is in this protocol."""
        raise NotImplementedError

    def feed(self, data: bytes) -> Rows | None:
        """Decode more bytes, and return the new rows; None if none, or no columns are set yet."""
        self._consume(data)
        return self._release(force=False)

    def release_now(self) -> Rows | None:
        """Fix the columns now, from the samples so far, and return the waiting rows or None."""
        return self._release(force=True)

    def end(self) -> Rows | None:
        """At an end or break of the stream, decode the leftover bytes and return the last rows or
        None. What is incomplete is not counted as damage. More bytes may be fed afterwards."""
        self._synchronised = False
        self._close()
        self._synchronised = False
        return self.release_now()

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
        """Decode any complete frame or line in the leftover bytes, and discard the rest."""
        raise NotImplementedError

    def _release(self, force: bool) -> Rows | None:
        """Hand over the waiting rows; None if none, or no columns are set. `force` sets them."""
        raise NotImplementedError

    def _drop(self, frames: int = 1, samples: int = 0) -> None:
        """Count damaged frames and lost samples, except before the first valid sample."""
        if self._synchronised:
            self.dropped, self.lost = self.dropped + frames, self.lost + samples


class MessageKind(NamedTuple):
    """A kind of message that carries samples. Of several on a link, the lowest rank is read."""

    rank: int
    name: str


class NamedDecoder(Decoder):
    """A decoder of samples that name their values. The first samples set the columns."""

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._preamble: tuple[str, ...] = ()  # The lines of text before the first sample.
        self._chosen_kind: MessageKind | None = None  # The only kind that is read, once set.
        self._kind_counts: Counter[MessageKind] = Counter()  # Samples of each, until then.
        self._waiting: list[tuple[MessageKind, Readings]] = []  # Samples not yet returned.

    def _add(self, readings: Readings, kind: MessageKind | None = None) -> None:
        """Queue a sample from a `kind` of message, with an index that counts lost samples. After
        SAMPLES_TO_LEARN of one kind, choose a kind; from then on, ignore the others."""
        kind = kind or MessageKind(0, self.format)
        self._synchronised = True
        index = self._kind_counts[kind] if self._chosen_kind is None else self.samples
        readings = {**readings, COUNT_COLUMN: index + self.lost}
        if self._chosen_kind is None:
            self._waiting.append((kind, readings))
            self._kind_counts[kind] += 1
            self.samples = self._kind_counts[min(self._kind_counts)]
            if self._kind_counts[kind] == SAMPLES_TO_LEARN:
                self._choose_columns()
        elif kind == self._chosen_kind:
            self._waiting.append((kind, readings))
            self.samples += 1

    def _choose_columns(self) -> None:
        """Choose the kind of lowest rank, drop others' samples, and make its names the header."""
        self._chosen_kind = min(self._kind_counts)
        self._waiting = [entry for entry in self._waiting if entry[0] == self._chosen_kind]
        names = dict.fromkeys(name for _, readings in self._waiting for name in readings)
        columns = sorted(names, key=COUNT_COLUMN.__eq__)  # The sample index goes last.
        self.header = Header(self.source, self._chosen_kind.name, tuple(columns), self._preamble)

    def _release(self, force: bool) -> Rows | None:
        """Empty the queue into Rows, with NaN for absent values; None if no header or samples."""
        if force and self._waiting and self.header is None:
            self._choose_columns()
        if self.header is None or not self._waiting:
            return None
        names, waiting, self._waiting = self.header.names, self._waiting, []
        table = [[readings.get(name, math.nan) for name in names] for _, readings in waiting]
        return Rows.of(np.array(table, np.float64))


class Unwrapper:
    """Call it with each value of a counter that wraps at one of `limits`, to get it unwrapped."""

    NEAR = 0.001  # A fall is a wrap if the unwrapped step is at most this fraction of the limit.

    def __init__(self, *limits: int) -> None:
        self._limits, self._last_count, self._wrap_offset = limits, 0, 0

    def __call__(self, count: int) -> int:
        for limit in self._limits:
            if 0 < count + limit - self._last_count <= self.NEAR * limit:
                self._wrap_offset += limit
        self._last_count = count
        return count + self._wrap_offset


NO_FRAME = 0
ADJACENT_TO_RECOGNISE = 3  # So many frames that start where another ends are not chance.
STARTS_TO_TRY = 1000
KEPT_DAMAGE_BYTES = 1 << 12


class BinaryDecoder(NamedDecoder):
    """Finds frames among noise. After a bad one it resumes at its second byte, skipping none."""

    start: ClassVar[re.Pattern[bytes]]  # Matches the first one or two bytes of a frame.

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._buffer = b""  # The bytes that may be the start of an incomplete frame.
        self._damage_size = 0  # How many bytes have been skipped since the last valid frame.
        self._damage = b""  # The last KEPT_DAMAGE_BYTES of them.

    @classmethod
    def _frame_size(cls, data: bytes, at: int, final: bool) -> int | None:
        """The size in bytes of the frame at `data[at]`; NO_FRAME if there is none; None if more
        bytes are needed. `final` means that no more will come."""
        raise NotImplementedError

    def _is_valid(self, frame: bytes) -> bool:
        """Whether a frame passes the checks that `_frame_size` omits. If so, `_read` is next."""
        return True

    def _read(self, frame: bytes) -> None:
        """Decode one valid frame."""
        raise NotImplementedError

    def _samples_in(self, damage: bytes, frames: int, following: bytes) -> int:
        """Samples lost in `damage`, the remains of `frames` frames before the frame `following`."""
        return frames

    @classmethod
    def recognises(cls, data: bytes) -> bool:
        starts = itertools.islice(cls.start.finditer(data), STARTS_TO_TRY)
        return any(cls._starts_run(data, found.start()) for found in starts)

    @classmethod
    def _starts_run(cls, data: bytes, at: int) -> bool:
        """Whether, from index `at`, ADJACENT_TO_RECOGNISE frames of one device each start exactly
        where another ends. After each such pair, about three frames' length may be damaged."""
        frames: list[bytes] = []
        pairs, end, search_end = 0, -1, 0
        while pairs < ADJACENT_TO_RECOGNISE:
            if cls.start.match(data, at) and (size := cls._frame_size(data, at, final=False)):
                frames.append(data[at : at + size])
                pairs, search_end = pairs + (at == end), (at + 3 * size + 2) * (at == end)
                end = at = at + size
            elif found := cls.start.search(data, at + 1, search_end):
                at = found.start()
            else:
                return False
        return cls._belong_together(frames)

    @classmethod
    def _belong_together(cls, frames: list[bytes]) -> bool:
        """Whether consecutive frames come from one device; for protocols with weak checks."""
        return True

    def _consume(self, data: bytes, final: bool = False) -> None:
        """Decode each valid frame, count the damage between, and buffer an incomplete last one."""
        data = self._buffer + data
        used = at = 0  # The end of the last valid frame, and the search position.
        while found := self.start.search(data, at):
            at = found.start()
            size = self._frame_size(data, at, final)
            if size is None and not final:
                break
            if size and self._is_valid(frame := data[at : at + size]):
                if at > used or self._damage_size:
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
        """Add bytes that are in no valid frame to the damage since the last valid one."""
        self._damage_size += len(data)
        self._damage = (self._damage + data)[-KEPT_DAMAGE_BYTES:]

    def _count_damage(self, following: bytes) -> None:
        """Count the frames lost before the frame `following`, by start markers or size; reset."""
        # If only a marker's first byte is left, the next frame's second byte completes it.
        starts = len(self.start.findall(self._damage + following[1:2]))
        frames = max(starts, round(self._damage_size / len(following)))
        self._drop(max(1, frames), self._samples_in(self._damage, frames, following))
        self._damage_size, self._damage = 0, b""

    def _close(self) -> None:
        self._consume(b"", final=True)
        self._buffer, self._damage_size, self._damage = b"", 0, b""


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
    """Whether a line has undecodable bytes, or unprintable characters other than tabs."""
    return "\ufffd" in line or not line.replace("\t", " ").isprintable()


def to_number(text: str) -> float:
    """The value of a match of NUMBER. Arduino's `ovf`, for overflow, is NaN."""
    return float(text.replace("ovf", "nan"))


def last_lines(data: bytes, count: int) -> list[str]:
    """The last `count` complete, non-blank lines, without any serial monitor time prefix."""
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
        self._tail = b""  # The bytes after the last line end.
        self._ended_in_cr = False  # If so, an LF that comes next is part of the same line end.
        self._line_count = 0  # Including blank lines.
        self._recent: deque[Line] = deque(maxlen=RECENT_LINES)  # For `close` to compare with.
        self._unwrap_ms = Unwrapper(DAY_MS)  # Carries the serial monitor's time past midnight.

    def split(self, data: bytes) -> list[Line]:
        """Return the non-blank lines that these bytes complete, and keep the unfinished one."""
        if not data:
            return []
        fresh = data.removeprefix(b"\n") if self._ended_in_cr else data
        self._ended_in_cr = data.endswith(b"\r")
        pieces = (self._tail + fresh).replace(b"\r\n", b"\n").replace(b"\r", b"\n").split(b"\n")
        self._tail = pieces.pop()[-LONGEST_LINE:]
        lines = [line for line in map(self._next_line, pieces) if line.text.strip()]
        self._recent.extend(lines)
        return lines

    def close(self) -> list[Line]:
        """Clear the unfinished last line. Return it, in a list, if it has the shape of a recent
        line and does not end in an integer, which may have lost digits; else return []."""
        line, self._tail = self._next_line(self._tail), b""
        shape = _shape(line.text)
        cut = re.search(r"(?<![\d.*])\d+$", line.text)
        return [line] if not cut and any(_shape(r.text) == shape for r in self._recent) else []

    def _next_line(self, piece: bytes) -> Line:
        """Count a line, decode it, and move a prefix like `12:00:01.250 -> ` into its stamp."""
        self._line_count += 1
        text = piece[-LONGEST_LINE:].decode(errors="replace").removeprefix("\ufeff")
        if not (prefix := MONITOR_PREFIX.match(text)):
            return Line(text, self._line_count, None)
        hours, minutes, seconds, ms = map(int, prefix.groups())
        stamp = self._unwrap_ms(((hours * 60 + minutes) * 60 + seconds) * 1000 + ms)
        return Line(text[prefix.end() :], self._line_count, stamp / 1000)


def _shape(text: str) -> str:
    """A line's format: `x:-12.34` gives `x:.00`. Only decimals and hex check digits stay, as 0."""
    text = re.sub(r"(?<![\d.*])[-+ ]?\d+(?![\dA-F]*$)", "", text)
    return re.sub(r"[\dA-F]", "0", text)


class TextDecoder(NamedDecoder):
    """A decoder that reads line by line."""

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._splitter = LineSplitter()

    def _read(self, line: Line) -> None:
        """Decode one non-blank line, and store any sample that it completes."""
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
