"""The protocols of IMU makers: WitMotion, x-io, VectorNav and Xsens."""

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
    """`55`, a type, eight bytes and their sum. A sample is a cycle of frames of rising type."""

    format = "WitMotion 11-byte frames"
    advice = "Turn on the angular velocity output in WitMotion's software."
    start = re.compile(rb"\x55[\x50-\x5a\x5f]")
    SIZE = 11

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._cycle: Readings = {}
        self._types: set[int] = set()
        self._previous_type = self._last_type = 0
        self._time_of_day = decoder.Unwrapper(decoder.DAY_MS)

    @classmethod
    def _frame_size(cls, data: bytes, at: int, final: bool) -> int | None:
        frame = data[at : at + cls.SIZE]
        if len(frame) < cls.SIZE:
            return None
        return cls.SIZE if sum(frame[:-1]) & 0xFF == frame[-1] else NO_FRAME

    def _samples_in(self, damage: bytes, frames: int, following: bytes) -> int:
        """The gyro frames in the damage, by counting through the cycle of frame types."""
        order = sorted({*self._types, self._previous_type, following[1], GYRO_FRAME})
        cut = [start[1] for start in self.start.findall(damage) if start[1] in order]
        passed, at = [], order.index(self._previous_type)
        for kind in *cut, following[1]:
            while order[at := (at + 1) % len(order)] != kind:
                passed.append(order[at])
            passed.append(kind)
        whole_cycles = max(0, round((frames - len(passed[:-1])) / len(order)))
        lost = passed[:-1].count(GYRO_FRAME) + whole_cycles
        if lost:
            self._end_cycle()
        return lost

    def _read(self, frame: bytes) -> None:
        self._types.add(kind := frame[1])
        if kind <= self._previous_type:
            self._last_type = max(self._last_type, self._previous_type)
            self._end_cycle()
        self._previous_type = kind
        if kind == TIME_FRAME:
            hours, minutes, seconds, ms = struct.unpack_from("<3BH", frame, 5)
            time = ((hours * 60 + minutes) * 60 + seconds) * 1000 + ms
            self._cycle["time (ms)"] = self._time_of_day(time)
        elif kind in SENSOR_FRAMES:
            names, scale = SENSOR_FRAMES[kind]
            self._cycle |= named(names, struct.unpack_from("<3h", frame, 2), scale)
        if kind == self._last_type:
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
    """`55 61` and nine words. There is no checksum, so the next frame's start validates one."""

    format = "WitMotion 20-byte frames"
    start = re.compile(rb"\x55[\x61\x71]")
    SIZE = 20
    MAG_REPLY = b"\x55\x71\x3a"

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._mag: Readings = {}

    @classmethod
    def _frame_size(cls, data: bytes, at: int, final: bool) -> int | None:
        after = data[at + cls.SIZE : at + cls.SIZE + 2]
        if len(after) == 2:
            return cls.SIZE if cls.start.match(after) else NO_FRAME
        whole = len(data) >= at + cls.SIZE and not cls.start.search(data, at + 1)
        return cls.SIZE if final and whole else None

    def settle(self) -> Rows | None:
        if len(self._buffer) == self.SIZE:  # Silence after a frame also validates it.
            self._consume(b"", final=True)
        return super().settle()

    def _samples_in(self, damage: bytes, frames: int, following: bytes) -> int:
        return frames - damage.count(b"\x55\x71")

    def _read(self, frame: bytes) -> None:
        words = struct.unpack_from("<9h", frame, 2)
        if frame.startswith(self.MAG_REPLY):
            self._mag = named(MAG, words[1:])
        elif frame[1] == 0x61:
            accel = named(WIT_ACCEL, words, G_PER_COUNT)
            self._add(accel | named(WIT_GYRO, words[3:], DPS_PER_COUNT) | self._mag)
            self._mag = {}


# x-io's x-IMU3, in ASCII and in binary, after its user manual. Neither has a checksum.

INERTIAL = ("time (us)", *triple("gyro", "deg/s"), *triple("accel", "g"))
ADVICE = "Turn on inertial messages: set the inertial message rate divisor above 0."
MESSAGES_TO_RECOGNISE = 3


class Ximu3(decoder.TextDecoder):
    """`I,time,gyro,accel` lines. An `M` line gives the next sample its magnetometer."""

    format = "x-IMU3 ASCII messages"
    advice = ADVICE
    _INERTIAL = re.compile(r"I,\d{1,18}(?:,-?\d{1,4}\.\d{4}){6}$", re.ASCII)
    _MAG = re.compile(r"M,\d{1,18}(?:,-?\d{1,4}\.\d{4}){3}$", re.ASCII)
    _OTHER = re.compile(r"[A-HJ-LN-Z],\d+,|\{")
    _SIGNATURE = re.compile(rb"I(?<![^\r\n ]I),\d+(?:,-?\d+\.\d{4}){6}[\r\n]")

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._mag: Readings = {}

    @classmethod
    def recognises(cls, data: bytes) -> bool:
        return len(cls._SIGNATURE.findall(data)) >= MESSAGES_TO_RECOGNISE

    def _read(self, line: Line) -> None:
        if found := self._INERTIAL.search(line.text):
            self._drop(found.start() > 0, line.text.count("I") - 1)
            self._add_at(line, named(INERTIAL, map(float, found[0].split(",")[1:])) | self._mag)
            self._mag = {}
        elif self._MAG.match(line.text):
            self._mag = named(MAG, map(float, line.text.split(",")[2:]))
        elif decoder.is_noise(line.text) or not self._OTHER.match(line.text):
            self._drop(1, line.text.count("I,"))


class Ximu3Binary(decoder.NamedDecoder):
    """The letter plus 0x80, a time and floats, then LF. LF inside a message is escaped."""

    format = "x-IMU3 binary messages"
    advice = ADVICE
    _INERTIAL, _INERTIAL_ID = struct.Struct("<xQ6f"), 0xC9
    _MAG, _MAG_ID = struct.Struct("<xQ3f"), 0xCD
    _OTHER = re.compile(rb"[\xc1-\xc8\xca-\xcc\xce-\xda{]")
    _SIGNATURE = re.compile(rb"\xc9(?:[^\n\xdb]|\xdb[\xdc\xdd]){32}(?=\n)")
    _LARGEST_VALUE = 1e4
    _LATEST_US = 1 << 53
    _LONGEST_STEP_US = 10_000_000

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._rest = b""
        self._mag: Readings = {}

    @classmethod
    def recognises(cls, data: bytes) -> bool:
        messages = (cls._inertial(_unescape(found)) for found in cls._SIGNATURE.findall(data))
        times = [values[0] for values in messages if values]
        steps = sum(0 < b - a < cls._LONGEST_STEP_US for a, b in itertools.pairwise(times))
        return steps >= MESSAGES_TO_RECOGNISE - 1

    @classmethod
    def _inertial(cls, message: bytes) -> tuple[float, ...] | None:
        """The time in µs and six values of a plausible inertial message at the end, or None."""
        message = message[-cls._INERTIAL.size :]
        if len(message) < cls._INERTIAL.size or message[0] != cls._INERTIAL_ID:
            return None
        time, *values = cls._INERTIAL.unpack(message)
        possible = time < cls._LATEST_US and all(abs(v) < cls._LARGEST_VALUE for v in values)
        return (time, *values) if possible else None

    def _consume(self, data: bytes) -> None:
        *messages, rest = (self._rest + data).split(b"\n")
        self._rest = rest[-decoder.LONGEST_LINE :]
        for escaped in messages:
            self._read(_unescape(escaped[-decoder.LONGEST_LINE :]))

    def _read(self, message: bytes) -> None:
        """Decode one unescaped message: a sample, a magnetic reading, another kind or damage."""
        if values := self._inertial(message):
            cut = len(message) > self._INERTIAL.size
            self._drop(cut, cut and message[0] == self._INERTIAL_ID)
            self._add(named(INERTIAL, values) | self._mag)
            self._mag = {}
        elif len(message) == self._MAG.size and message[0] == self._MAG_ID:
            self._mag = named(MAG, self._MAG.unpack(message)[1:])
        elif not self._OTHER.match(message):
            self._drop(1, message.startswith(bytes([self._INERTIAL_ID])))

    def _close(self) -> None:
        self._rest = b""


def _unescape(message: bytes) -> bytes:
    """The message with its escaped LF and escape bytes restored."""
    return message.replace(b"\xdb\xdc", b"\n").replace(b"\xdb\xdd", b"\xdb")


# VectorNav's ASCII sentences, after the VN-100 user manual.

VN_GYRO = triple("gyro", "rad/s")
SENSORS = (*triple("mag"), *triple("accel", "m/s2"), *VN_GYRO)


class Sentence(NamedTuple):
    """The layout of a sentence: its count of numbers, and where the sensors' values begin."""

    register: str  # Whose `$VNRRG` reply holds the same numbers.
    numbers: int
    first_sensor: int
    names: tuple[str, ...] = SENSORS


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

_SENTENCE = re.compile(r"\$(VN[A-Z]{3},[ -#%-)+-~]*)\*([0-9A-Fa-f]{4}|[0-9A-Fa-f]{2}|XX)")
_SIGNATURE = re.compile(rb"\$VN[A-Z]{3},[-+.,\w]+\*\w\w(?:\w\w)?[\r\n]")
_FIELD_OF_TABLE = re.compile(rb"[,;\t\"']\$VN")


class VectorNav(decoder.TextDecoder):
    """The sentences that carry rates. An appended `T` count has no fixed unit, so is not read."""

    format = "VectorNav sentences"
    advice = "Set its asynchronous output (register 6) to YMR, QMR or IMU."

    @classmethod
    def recognises(cls, data: bytes) -> bool:
        return len(_SIGNATURE.findall(data)) - len(_FIELD_OF_TABLE.findall(data)) >= 2

    def _read(self, line: Line) -> None:
        sentences = _SENTENCE.findall(line.text)
        remains = max(line.text.count("$"), line.text.count("*")) - len(sentences)
        self._drop(max(remains, not sentences), remains)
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
    """The check of the bytes between `$` and `*`: two hex digits of XOR, or four of CRC-16."""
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
STREAMS = {
    RATE_OF_TURN: decoder.MessageKind(0, "Xsens MTData2 frames"),
    RATE_OF_TURN_HR: decoder.MessageKind(1, "Xsens MTData2 frames, high-rate gyro"),
    DELTA_Q: decoder.MessageKind(2, "Xsens MTData2 frames, rates from DeltaQ"),
}
VALUE_COUNTS = dict.fromkeys([*STREAMS, *OTHER_SENSORS, DELTA_V], 3) | {DELTA_Q: 4}


class XsensStarter(decoder.Dialogue):
    """Sends GoToMeasurement to a device that has sent no data for WAKING_SECONDS."""

    def __init__(self) -> None:
        super().__init__()
        self.measuring = False
        self._asked, self._due = False, math.nan

    def due_messages(self, now: float, baud: int) -> list[bytes]:
        if self.measuring and self._asked:
            self.outcome = "sent GoToMeasurement, and the device started"
        overdue = now >= self._due and not self.measuring
        if overdue or self.measuring or math.isnan(self._due):
            self._due, self._asked, self.measuring = now + WAKING_SECONDS, overdue, False
        return [GO_TO_MEASUREMENT] * overdue


class Xsens(BinaryDecoder):
    """`FA FF`, a message id, a length, items of id, size and data, then a checksum."""

    format = STREAMS[RATE_OF_TURN].name
    advice = "Add Rate of Turn and Sample Time Fine to its output in MT Manager."
    start = re.compile(rb"\xfa\xff")

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._clock = decoder.Unwrapper(*CLOCK_LIMITS)
        self._last_delta_us = {DELTA_Q: math.inf, DELTA_V: math.inf}
        self._steps_us: deque[float] = deque(maxlen=MEDIAN_STEPS)
        self.dialogue: XsensStarter = XsensStarter()

    @classmethod
    def recognises(cls, data: bytes) -> bool:
        return data.endswith(WAKE_UP) or super().recognises(data)

    @classmethod
    def _frame_size(cls, data: bytes, at: int, final: bool) -> int | None:
        header = data[at : at + 6]
        if len(header) < 5:
            return None
        extended = header[3] == EXTENDED_LENGTH
        size = 7 + int.from_bytes(header[4:]) if extended else 5 + header[3]
        if size > 7 + LONGEST_PAYLOAD or (extended and header[2] != MTDATA2):
            return NO_FRAME
        if len(data) < at + size:
            return None
        return NO_FRAME if sum(data[at + 1 : at + size]) & 0xFF else size

    def _is_valid(self, frame: bytes) -> bool:
        payload = frame[6 if frame[3] == EXTENDED_LENGTH else 4 : -1]
        try:
            self._items = dict(_items(payload)) if frame[2] == MTDATA2 else {}
        except struct.error:
            return False
        return True

    def _read(self, frame: bytes) -> None:
        self.dialogue.confirmed = True
        self.dialogue.measuring |= frame[2] == MTDATA2
        items, readings = self._items, {}
        if SAMPLE_TIME_FINE in items:
            readings["time (us)"] = self._clock(int(items[SAMPLE_TIME_FINE][0])) * US_PER_COUNT
        if per_second := self._per_second(DELTA_V, readings):
            readings |= named(XSENS_ACCEL, items[DELTA_V], per_second)
        for kind, names in OTHER_SENSORS.items():
            readings |= named(names, items.get(kind, ()))
        for kind, stream in STREAMS.items():
            if kind in items and self._stream in (None, stream):
                rate = self._mean_rate(items[kind], readings) if kind == DELTA_Q else items[kind]
                if rate:
                    self._add(readings | named(XSENS_GYRO, rate), stream)

    def _per_second(self, kind: int, readings: Readings) -> float:
        """1 / the interval in s that the frame's increment covers; 0 if absent or unknown."""
        if kind not in self._items or (now := readings.get("time (us)")) is None:
            return 0.0
        before, self._last_delta_us[kind] = self._last_delta_us[kind], now
        if now <= before:
            return 0.0
        self._steps_us.append(now - before)  # A long one has lost a frame, and its increment.
        return 1e6 / statistics.median_low(self._steps_us)

    def _mean_rate(self, delta: tuple[float, ...], readings: Readings) -> tuple[float, ...]:
        """The mean angular rate, in rad/s, from a DeltaQ quaternion; empty if that is unusable."""
        if not ((per_second := self._per_second(DELTA_Q, readings)) and 0 < delta[0] < MAX_DELTA_W):
            return ()
        with np.errstate(all="ignore"):
            return tuple(to_rotvec(delta) * per_second)


def _items(payload: bytes) -> Iterator[tuple[int, tuple[float, ...]]]:
    """The type and values of each item that is of use. Raises struct.error if sizes are wrong."""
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
