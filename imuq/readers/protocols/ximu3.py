"""x-io's x-IMU3, in ASCII and in binary, after its user manual. Neither has a checksum."""

import itertools
import re
import struct

from imuq.readers.protocols.decoder import NamedDecoder, Readings, named, triple
from imuq.readers.protocols.text import LONGEST_LINE, Line, TextDecoder, is_noise

INERTIAL = ("time (us)", *triple("gyro", "deg/s"), *triple("accel", "g"))
MAG = triple("mag")
ADVICE = "Turn on inertial messages: set the inertial message rate divisor above 0."
MESSAGES_TO_RECOGNISE = 3


class Ximu3(TextDecoder):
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
            self._drop(found.start() > 0)
            self._add_at(line, named(INERTIAL, map(float, found[0].split(",")[1:])) | self._mag)
            self._mag = {}
        elif self._MAG.match(line.text):
            self._mag = named(MAG, map(float, line.text.split(",")[2:]))
        elif is_noise(line.text) or not self._OTHER.match(line.text):
            self._drop()


class Ximu3Binary(NamedDecoder):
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
        """The values of the message that ends these bytes, if it is inertial and they could be."""
        message = message[-cls._INERTIAL.size :]
        if len(message) < cls._INERTIAL.size or message[0] != cls._INERTIAL_ID:
            return None
        time, *values = cls._INERTIAL.unpack(message)
        possible = time < cls._LATEST_US and all(abs(v) < cls._LARGEST_VALUE for v in values)
        return (time, *values) if possible else None

    def _consume(self, data: bytes) -> None:
        *messages, rest = (self._rest + data).split(b"\n")
        self._rest = rest[-LONGEST_LINE:]
        for escaped in messages:
            self._read(_unescape(escaped[-LONGEST_LINE:]))

    def _read(self, message: bytes) -> None:
        if values := self._inertial(message):
            self._drop(len(message) > self._INERTIAL.size)
            self._add(named(INERTIAL, values) | self._mag)
            self._mag = {}
        elif len(message) == self._MAG.size and message[0] == self._MAG_ID:
            self._mag = named(MAG, self._MAG.unpack(message)[1:])
        elif not self._OTHER.match(message):
            self._drop()

    def _close(self) -> None:
        self._rest = b""


def _unescape(message: bytes) -> bytes:
    return message.replace(b"\xdb\xdc", b"\n").replace(b"\xdb\xdd", b"\xdb")
