"""The protocols of IMU makers: WitMotion, x-io, VectorNav and Xsens. Bytes are given in hex.

The classes override hooks of `decoder`. `recognises` tests a piece of a stream for the protocol,
`_read` decodes one frame or line, and `_close` ends the stream. `_frame_size` returns the size of
the frame at data[at], NO_FRAME if it is invalid, or None if more bytes are needed (`final`: no more
will come). `_add` and `_add_at` store a sample. `_drop(frames, samples)` counts damaged frames and
the samples lost with them."""

import binascii
import functools
import itertools
import math
import operator
import re
import statistics
import struct
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from imuq.readers.protocols import decoder
from imuq.readers.protocols.decoder import NO_FRAME, BinaryDecoder, Line, Readings, named, triple
from imuq.readers.table import Rows
from imuq.rotation import to_rotvec

# WitMotion's two protocols, as its SDKs for the JY901 and the BWT901BLE read them.

WIT_GYRO, WIT_ACCEL, MAG = triple("gyro", "deg/s"), triple("accel", "g"), triple("mag")
DPS_PER_COUNT = 2000 / 32768
G_PER_COUNT = 16 / 32768

TIME_FRAME, GYRO_FRAME = 0x50, 0x52
SENSOR_FRAMES = {0x51: (WIT_ACCEL, G_PER_COUNT), 0x52: (WIT_GYRO, DPS_PER_COUNT), 0x54: (MAG, 1.0)}


class WitMotion(BinaryDecoder):
    """Decodes frames of `55`, a type byte, eight data bytes and a checksum (their sum). The device
    sends each sample as a cycle of frames in rising order of type, such as 51, 52, 54."""

    format = "WitMotion 11-byte frames"
    advice = "Turn on the angular velocity output in WitMotion's software."
    start = re.compile(rb"\x55[\x50-\x5a\x5f]")
    SIZE = 11

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._cycle: Readings = {}  # The values of the current cycle so far, by column name.
        self._types_seen: set[int] = set()
        self._previous_type = 0  # Of the last valid frame.
        self._closing_type = 0  # The highest type that has ended a cycle; 0 until one has.
        self._time_of_day = decoder.Unwrapper(decoder.DAY_MS)  # In ms; continues past midnight.

    @classmethod
    def _frame_size(cls, data: bytes, at: int, final: bool) -> int | None:
        frame = data[at : at + cls.SIZE]
        if len(frame) < cls.SIZE:
            return None
        return cls.SIZE if sum(frame[:-1]) & 0xFF == frame[-1] else NO_FRAME

    def _samples_in(self, damage: bytes, frames: int, following: bytes) -> int:
        """Count the gyro frames lost in `damage`, the bytes of about `frames` frames before the
        valid frame `following`, by stepping through the cycle. A loss ends the current cycle."""
        cycle = sorted({*self._types_seen, self._previous_type, following[1], GYRO_FRAME})
        damaged_types = [start[1] for start in self.start.findall(damage) if start[1] in cycle]
        types_sent, at = [], cycle.index(self._previous_type)
        for kind in *damaged_types, following[1]:
            while cycle[at := (at + 1) % len(cycle)] != kind:
                types_sent.append(cycle[at])
            types_sent.append(kind)
        whole_cycles = max(0, round((frames - len(types_sent[:-1])) / len(cycle)))
        lost = types_sent[:-1].count(GYRO_FRAME) + whole_cycles
        if lost:
            self._end_cycle()
        return lost

    def _read(self, frame: bytes) -> None:
        """Add a frame to the cycle. A cycle ends at its closing type, or if types stop rising."""
        self._types_seen.add(kind := frame[1])
        if kind <= self._previous_type:
            self._closing_type = max(self._closing_type, self._previous_type)
            self._end_cycle()
        self._previous_type = kind
        if kind == TIME_FRAME:
            hours, minutes, seconds, ms = struct.unpack_from("<3BH", frame, 5)
            time = ((hours * 60 + minutes) * 60 + seconds) * 1000 + ms
            self._cycle["time (ms)"] = self._time_of_day(time)
        elif kind in SENSOR_FRAMES:
            names, scale = SENSOR_FRAMES[kind]
            self._cycle |= named(names, struct.unpack_from("<3h", frame, 2), scale)
        if kind == self._closing_type:
            self._end_cycle()

    def _end_cycle(self) -> None:
        """Store the current cycle as a sample if it has a gyro, and start a new one."""
        if WIT_GYRO[0] in self._cycle:
            self._add(self._cycle)
        self._cycle = {}

    def _close(self) -> None:
        super()._close()
        self._end_cycle()


class WitMotionBle(BinaryDecoder):
    """Decodes `55 61` and nine int16: acceleration, rate and angles. `55 71` is a register reply.
    There is no checksum, so a frame is valid if the next one starts right after it."""

    format = "WitMotion 20-byte frames"
    start = re.compile(rb"\x55[\x61\x71]")
    SIZE = 20
    MAG_REPLY = b"\x55\x71\x3a"

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._pending_mag: Readings = {}  # The last magnetometer reply, for the next sample.

    @classmethod
    def _frame_size(cls, data: bytes, at: int, final: bool) -> int | None:
        next_start = data[at + cls.SIZE : at + cls.SIZE + 2]
        if len(next_start) == 2:
            return cls.SIZE if cls.start.match(next_start) else NO_FRAME
        is_complete_last_frame = len(data) >= at + cls.SIZE and not cls.start.search(data, at + 1)
        return cls.SIZE if final and is_complete_last_frame else None

    def release_now(self) -> Rows | None:
        """Return the waiting rows, or None, after a silence, which validates a buffered frame."""
        if len(self._buffer) == self.SIZE:
            self._consume(b"", final=True)
        return super().release_now()

    def _samples_in(self, damage: bytes, frames: int, following: bytes) -> int:
        return frames - damage.count(b"\x55\x71")  # Of the damaged frames, replies held no sample.

    def _read(self, frame: bytes) -> None:
        words = struct.unpack_from("<9h", frame, 2)
        if frame.startswith(self.MAG_REPLY):
            self._pending_mag = named(MAG, words[1:])
        elif frame[1] == 0x61:
            accel = named(WIT_ACCEL, words, G_PER_COUNT)
            self._add(accel | named(WIT_GYRO, words[3:], DPS_PER_COUNT) | self._pending_mag)
            self._pending_mag = {}


# x-io's x-IMU3, in ASCII and in binary, after its user manual. Neither has a checksum.

INERTIAL = ("time (us)", *triple("gyro", "deg/s"), *triple("accel", "g"))
ADVICE = "Turn on inertial messages: set the inertial message rate divisor above 0."
MESSAGES_TO_RECOGNISE = 3


class Ximu3(decoder.TextDecoder):
    """Decodes `I,time,gyro,accel` lines. An `M` line gives the next sample its magnetometer."""

    format = "x-IMU3 ASCII messages"
    advice = ADVICE
    _INERTIAL = re.compile(r"I,\d{1,18}(?:,-?\d{1,4}\.\d{4}){6}$", re.ASCII)
    _MAG = re.compile(r"M,\d{1,18}(?:,-?\d{1,4}\.\d{4}){3}$", re.ASCII)
    _OTHER = re.compile(r"[A-HJ-LN-Z],\d+,|\{")  # Another message, or a JSON command reply.
    _SIGNATURE = re.compile(rb"I(?<![^\r\n ]I),\d+(?:,-?\d+\.\d{4}){6}[\r\n]")  # A whole `I` line.

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._pending_mag: Readings = {}

    @classmethod
    def recognises(cls, data: bytes) -> bool:
        return len(cls._SIGNATURE.findall(data)) >= MESSAGES_TO_RECOGNISE

    def _read(self, line: Line) -> None:
        if found := self._INERTIAL.search(line.text):
            self._drop(found.start() > 0, line.text.count("I") - 1)  # Cut-off lines before it.
            values = map(float, found[0].split(",")[1:])
            self._add_at(line, named(INERTIAL, values) | self._pending_mag)
            self._pending_mag = {}
        elif self._MAG.match(line.text):
            self._pending_mag = named(MAG, map(float, line.text.split(",")[2:]))
        elif decoder.is_noise(line.text) or not self._OTHER.match(line.text):
            self._drop(1, line.text.count("I,"))


class Ximu3Binary(decoder.NamedDecoder):
    """Decodes messages of a type byte (its ASCII letter + 0x80), a time in µs, floats and LF. An LF
    inside a message is escaped. An `M` message gives the next sample its magnetometer."""

    format = "x-IMU3 binary messages"
    advice = ADVICE
    _INERTIAL, _INERTIAL_ID = struct.Struct("<xQ6f"), 0xC9
    _MAG, _MAG_ID = struct.Struct("<xQ3f"), 0xCD
    _OTHER = re.compile(rb"[\xc1-\xc8\xca-\xcc\xce-\xda{]")  # Another letter, or a JSON reply.
    _SIGNATURE = re.compile(rb"\xc9(?:[^\n\xdb]|\xdb[\xdc\xdd]){32}(?=\n)")  # An `I` message.
    _LARGEST_VALUE = 1e4
    _LATEST_US = 1 << 53
    _LONGEST_STEP_US = 10_000_000

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._partial_message = b""  # The bytes since the last LF.
        self._pending_mag: Readings = {}  # The last magnetometer reading, for the next sample.

    @classmethod
    def recognises(cls, data: bytes) -> bool:
        messages = (cls._inertial(_unescape(found)) for found in cls._SIGNATURE.findall(data))
        times = [values[0] for values in messages if values]
        valid_steps = sum(0 < b - a < cls._LONGEST_STEP_US for a, b in itertools.pairwise(times))
        return valid_steps >= MESSAGES_TO_RECOGNISE - 1

    @classmethod
    def _inertial(cls, message: bytes) -> tuple[float, ...] | None:
        """(µs, gyro, accel) from the last bytes of `message`; None if they are implausible."""
        message = message[-cls._INERTIAL.size :]
        if len(message) < cls._INERTIAL.size or message[0] != cls._INERTIAL_ID:
            return None
        time, *values = cls._INERTIAL.unpack(message)
        possible = time < cls._LATEST_US and all(abs(v) < cls._LARGEST_VALUE for v in values)
        return (time, *values) if possible else None

    def _consume(self, data: bytes) -> None:
        *messages, rest = (self._partial_message + data).split(b"\n")
        self._partial_message = rest[-decoder.LONGEST_LINE :]
        for escaped in messages:
            self._read(_unescape(escaped[-decoder.LONGEST_LINE :]))

    def _read(self, message: bytes) -> None:
        """Decode one unescaped message: a sample, a magnetic reading, another kind or damage."""
        if values := self._inertial(message):
            has_prefix = len(message) > self._INERTIAL.size  # The remains of one that lost its LF.
            self._drop(has_prefix, has_prefix and message[0] == self._INERTIAL_ID)
            self._add(named(INERTIAL, values) | self._pending_mag)
            self._pending_mag = {}
        elif len(message) == self._MAG.size and message[0] == self._MAG_ID:
            self._pending_mag = named(MAG, self._MAG.unpack(message)[1:])
        elif not self._OTHER.match(message):
            self._drop(1, message.startswith(bytes([self._INERTIAL_ID])))

    def _close(self) -> None:
        self._partial_message = b""


def _unescape(message: bytes) -> bytes:
    """The message with its escaped LF and escape bytes restored."""
    return message.replace(b"\xdb\xdc", b"\n").replace(b"\xdb\xdd", b"\xdb")


# VectorNav's ASCII sentences, after the VN-100 user manual.

VN_GYRO = triple("gyro", "rad/s")
SENSORS = (*triple("mag"), *triple("accel", "m/s2"), *VN_GYRO)


class Sentence(NamedTuple):
    """The layout of one kind of VectorNav sentence, such as `$VNYMR,…`."""

    register: str  # The register whose read reply, `$VNRRG`, holds the same numbers.
    numbers: int  # How many numbers it has.
    first_sensor: int  # The index of the first number that is a sensor reading.
    names: tuple[str, ...] = SENSORS  # The column names of the numbers from there on.


SENTENCES = {
    "YMR": Sentence("27", 12, 3),
    "QMR": Sentence("15", 13, 4),
    "IMU": Sentence("54", 11, 0),
    "MAR": Sentence("20", 9, 0),
    "GYR": Sentence("19", 3, 0, VN_GYRO),
    "YBA": Sentence("239", 9, 6, VN_GYRO),  # The accelerations of these two lack gravity.
    "YIA": Sentence("240", 9, 6, VN_GYRO),
}
REGISTERS = {sentence.register: kind for kind, sentence in SENTENCES.items()}

# `$VNYMR,+010.071,…*6A`. The groups are the body and the checksum, which is `XX` if it is unused.
_SENTENCE = re.compile(r"\$(VN[A-Z]{3},[ -#%-)+-~]*)\*([0-9A-Fa-f]{4}|[0-9A-Fa-f]{2}|XX)")
_SIGNATURE = re.compile(rb"\$VN[A-Z]{3},[-+.,\w]+\*\w\w(?:\w\w)?[\r\n]")
_FIELD_OF_TABLE = re.compile(rb"[,;\t\"']\$VN")  # A sentence that is a cell of a CSV file.


class VectorNav(decoder.TextDecoder):
    """Decodes the sentences with angular rates. An appended `T` count is ignored: no fixed unit."""

    format = "VectorNav sentences"
    advice = "Set its asynchronous output (register 6) to YMR, QMR or IMU."

    @classmethod
    def recognises(cls, data: bytes) -> bool:
        return len(_SIGNATURE.findall(data)) - len(_FIELD_OF_TABLE.findall(data)) >= 2

    def _read(self, line: Line) -> None:
        sentences = _SENTENCE.findall(line.text)
        broken = max(line.text.count("$"), line.text.count("*")) - len(sentences)
        self._drop(max(broken, not sentences), broken)  # A line with no sentence counts as damage.
        for body, check in sentences:
            try:
                self._read_sentence(line, body, check)
            except ValueError:
                self._drop(1, 1)

    def _read_sentence(self, line: Line, body: str, check: str) -> None:
        """Store the sample in one sentence. A wrong checksum or length raises ValueError."""
        if check != "XX" and int(check, 16) != checksum(body.encode(), len(check)):
            raise ValueError("wrong checksum")
        kind, *fields = body.removeprefix("VN").split(",")
        if kind == "RRG":
            kind = REGISTERS.get(fields.pop(0), kind)
        if kind not in SENTENCES:
            return
        _, count, first, names = SENTENCES[kind]
        numbers = [float(field) for field in fields if not field.startswith(("S", "T"))]
        if len(numbers) != count:
            raise ValueError("wrong length")
        self._add_at(line, named(names, numbers[first:]))


def checksum(body: bytes, digits: int) -> int:
    """The checksum of the bytes between `$` and `*`: CRC-16 if it has 4 hex `digits`, else XOR."""
    return binascii.crc_hqx(body, 0) if digits == 4 else functools.reduce(operator.xor, body, 0)


# Xsens MTData2, after the vendor's public SDK. Everything is big-endian.

MTDATA2 = 0x36
WAKE_UP = bytes.fromhex("FA FF 3E 00 C3")
GO_TO_MEASUREMENT = bytes.fromhex("FA FF 10 00 F1")
WAKING_SECONDS = 1.0  # Left alone, a device starts to measure half a second after its WakeUp.
EXTENDED_LENGTH = 0xFF
LONGEST_PAYLOAD = 2048

SAMPLE_TIME_FINE = 0x1060
US_PER_COUNT = 100.0  # Of SampleTimeFine.
MEDIAN_STEPS = 15  # The interval of an increment is the median of this many steps.
MAX_DELTA_W = 1.01  # The scalar part of a valid DeltaQ is between 0 and this.
CLOCK_LIMITS = (1 << 32, 864_000_000)  # Models differ in where the clock wraps.

RATE_OF_TURN, RATE_OF_TURN_HR, DELTA_Q, DELTA_V = 0x8020, 0x8040, 0x8030, 0x4010
XSENS_GYRO, XSENS_ACCEL = triple("gyro", "rad/s"), triple("accel", "m/s2")
OTHER_SENSORS = {0x4040: XSENS_ACCEL, 0x4020: XSENS_ACCEL, 0xC020: triple("mag")}
GYRO_KINDS = {
    RATE_OF_TURN: decoder.MessageKind(0, "Xsens MTData2 frames"),
    RATE_OF_TURN_HR: decoder.MessageKind(1, "Xsens MTData2 frames, high-rate gyro"),
    DELTA_Q: decoder.MessageKind(2, "Xsens MTData2 frames, rates from DeltaQ"),
}
VALUE_COUNTS = dict.fromkeys([*GYRO_KINDS, *OTHER_SENSORS, DELTA_V], 3) | {DELTA_Q: 4}


class XsensStarter(decoder.Dialogue):
    """Sends GoToMeasurement to a device that has sent no data for WAKING_SECONDS."""

    def __init__(self) -> None:
        super().__init__()
        self.measuring = False  # Whether data has arrived since the last `due_messages`.
        self._request_sent = False  # Whether GoToMeasurement was sent since the last data.
        self._deadline_s = math.nan  # The monotonic time at which to send it; NaN at first.

    def due_messages(self, now: float, baud: int) -> list[bytes]:
        """[GoToMeasurement] if no data came by the deadline, else []. Either data or a request
        moves the deadline to WAKING_SECONDS after `now`, in s. `baud` is unused."""
        if self.measuring and self._request_sent:
            self.outcome = "sent GoToMeasurement, and the device started"
        overdue = now >= self._deadline_s and not self.measuring
        if overdue or self.measuring or math.isnan(self._deadline_s):
            self._deadline_s = now + WAKING_SECONDS
            self._request_sent, self.measuring = overdue, False
        return [GO_TO_MEASUREMENT] * overdue


class Xsens(BinaryDecoder):
    """Decodes frames of `FA FF`, a message id, a length, items (id, size, data) and a checksum."""

    format = GYRO_KINDS[RATE_OF_TURN].name
    advice = "Add Rate of Turn and Sample Time Fine to its output in MT Manager."
    start = re.compile(rb"\xfa\xff")

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._clock = decoder.Unwrapper(*CLOCK_LIMITS)  # Undoes the wraps of SampleTimeFine.
        self._last_delta_us = {DELTA_Q: math.inf, DELTA_V: math.inf}  # When each last arrived.
        self._steps_us: deque[float] = deque(maxlen=MEDIAN_STEPS)  # Recent steps between those.
        self.dialogue: XsensStarter = XsensStarter()

    @classmethod
    def recognises(cls, data: bytes) -> bool:
        return data.endswith(WAKE_UP) or super().recognises(data)

    @classmethod
    def _frame_size(cls, data: bytes, at: int, final: bool) -> int | None:
        header = data[at : at + 6]
        if len(header) < 5:
            return None
        extended = header[3] == EXTENDED_LENGTH  # Then the length is in the next two bytes.
        size = 7 + int.from_bytes(header[4:]) if extended else 5 + header[3]
        if size > 7 + LONGEST_PAYLOAD or (extended and header[2] != MTDATA2):
            return NO_FRAME
        if len(data) < at + size:
            return None
        return NO_FRAME if sum(data[at + 1 : at + size]) & 0xFF else size

    def _is_valid(self, frame: bytes) -> bool:
        """Parse the frame's items into `_items`, for `_read`. False if their sizes are wrong."""
        payload = frame[6 if frame[3] == EXTENDED_LENGTH else 4 : -1]
        try:
            self._items = dict(_items(payload)) if frame[2] == MTDATA2 else {}
        except struct.error:
            return False
        return True

    def _read(self, frame: bytes) -> None:
        """Store a sample for each kind of gyro item, or only for `_chosen_kind`, once set."""
        self.dialogue.confirmed = True
        self.dialogue.measuring |= frame[2] == MTDATA2
        items, readings = self._items, {}
        if SAMPLE_TIME_FINE in items:
            readings["time (us)"] = self._clock(int(items[SAMPLE_TIME_FINE][0])) * US_PER_COUNT
        if rate_hz := self._increment_rate_hz(DELTA_V, readings):
            readings |= named(XSENS_ACCEL, items[DELTA_V], rate_hz)
        for item, names in OTHER_SENSORS.items():
            readings |= named(names, items.get(item, ()))
        for item, kind in GYRO_KINDS.items():
            if item in items and self._chosen_kind in (None, kind):
                rate = self._mean_rate(items[item], readings) if item == DELTA_Q else items[item]
                if rate:
                    self._add(readings | named(XSENS_GYRO, rate), kind)

    def _increment_rate_hz(self, kind: int, readings: Readings) -> float:
        """Record the time of an increment of this `kind`, DELTA_Q or DELTA_V, and return 1 / the
        median step in s. Returns 0 if the frame has no such item, or no step can be measured."""
        if kind not in self._items or (now := readings.get("time (us)")) is None:
            return 0.0
        before, self._last_delta_us[kind] = self._last_delta_us[kind], now
        if now <= before:
            return 0.0
        self._steps_us.append(now - before)  # The median ignores the long step of a lost frame.
        return 1e6 / statistics.median_low(self._steps_us)

    def _mean_rate(self, delta: tuple[float, ...], readings: Readings) -> tuple[float, ...]:
        """The mean angular rate, in rad/s, from a DeltaQ quaternion; empty if that is unusable."""
        if not ((hz := self._increment_rate_hz(DELTA_Q, readings)) and 0 < delta[0] < MAX_DELTA_W):
            return ()
        with np.errstate(all="ignore"):
            return tuple(to_rotvec(delta) * hz)


def _items(payload: bytes) -> Iterator[tuple[int, tuple[float, ...]]]:
    """Yield (id, values) for each time or sensor item. Raises struct.error if a size is wrong."""
    at = 0
    while at < len(payload):
        identifier, size = struct.unpack_from(">HB", payload, at)
        (data,) = struct.unpack_from(f"{size}s", payload, at + 3)
        at += 3 + size
        kind, number_format = identifier & 0xFFF0, identifier & 0x3
        if kind == SAMPLE_TIME_FINE:
            yield kind, struct.unpack(">I", data)
        elif kind in VALUE_COUNTS:
            yield kind, _values(data, number_format, VALUE_COUNTS[kind])


def _values(data: bytes, number_format: int, count: int) -> tuple[float, ...]:
    """An item's numbers, in format 0 to 3: float32, fixed point 12.20 or 16.32, or float64."""
    if number_format == 1:
        return tuple(value / (1 << 20) for value in struct.unpack(f">{count}i", data))
    if number_format == 2:
        parts = struct.unpack(">" + "Ih" * count, data)
        return tuple(parts[i + 1] + parts[i] / (1 << 32) for i in range(0, len(parts), 2))
    return struct.unpack(f">{count}{'d' if number_format else 'f'}", data)
