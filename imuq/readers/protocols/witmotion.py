"""WitMotion's two protocols, as its SDKs for the JY901 and the BWT901BLE read them."""

import re
import struct

from imuq.readers.protocols.binary import NO_FRAME, BinaryDecoder
from imuq.readers.protocols.decoder import Readings, Unwrapper, named, triple
from imuq.readers.protocols.text import DAY_MS
from imuq.readers.sheet import Rows

GYRO, ACCEL, MAG = triple("gyro", "deg/s"), triple("accel", "g"), triple("mag")
DPS_PER_COUNT = 2000 / 32768
G_PER_COUNT = 16 / 32768

TIME_FRAME = 0x50
SENSOR_FRAMES = {0x51: (ACCEL, G_PER_COUNT), 0x52: (GYRO, DPS_PER_COUNT), 0x54: (MAG, 1.0)}


class WitMotion(BinaryDecoder):
    """`55`, a type, eight bytes and their sum. A sample is a round of frames of rising type."""

    format = "WitMotion 11-byte frames"
    advice = "Turn on the angular velocity output in WitMotion's software."
    start = re.compile(rb"\x55[\x50-\x5a\x5f]")
    SIZE = 11

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._round: Readings = {}
        self._previous_type = self._last_type = 0
        self._time_of_day = Unwrapper(DAY_MS)

    @classmethod
    def _measure(cls, data: bytes, at: int, final: bool) -> int | None:
        frame = data[at : at + cls.SIZE]
        if len(frame) < cls.SIZE:
            return None
        return cls.SIZE if sum(frame[:-1]) & 0xFF == frame[-1] else NO_FRAME

    def _read(self, frame: bytes) -> bool:
        kind = frame[1]
        if kind <= self._previous_type:
            self._last_type = max(self._last_type, self._previous_type)
            self._end_round()
        self._previous_type = kind
        if kind == TIME_FRAME:
            hours, minutes, seconds, ms = struct.unpack_from("<3BH", frame, 5)
            time = ((hours * 60 + minutes) * 60 + seconds) * 1000 + ms
            self._round["time (ms)"] = self._time_of_day(time)
        elif kind in SENSOR_FRAMES:
            names, scale = SENSOR_FRAMES[kind]
            self._round |= named(names, struct.unpack_from("<3h", frame, 2), scale)
        if kind == self._last_type:
            self._end_round()
        return True

    def _end_round(self) -> None:
        if GYRO[0] in self._round:
            self._add(self._round)
        self._round = {}

    def _close(self) -> None:
        super()._close()
        self._end_round()


class WitMotionBle(BinaryDecoder):
    """`55 61` and nine words. With no checksum, only the start of the next frame proves one."""

    format = "WitMotion 20-byte frames"
    start = re.compile(rb"\x55[\x61\x71]")
    SIZE = 20
    MAG_REPLY = b"\x55\x71\x3a"

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._mag: Readings = {}

    @classmethod
    def _measure(cls, data: bytes, at: int, final: bool) -> int | None:
        after = data[at + cls.SIZE : at + cls.SIZE + 2]
        if len(after) == 2:
            return cls.SIZE if cls.start.match(after) else NO_FRAME
        whole = len(data) >= at + cls.SIZE and not cls.start.search(data, at + 1)
        return cls.SIZE if final and whole else None

    def settle(self) -> Rows | None:
        if len(self._buffer) == self.SIZE:  # Silence after a frame also proves it.
            self._consume(b"", final=True)
        return super().settle()

    def _read(self, frame: bytes) -> bool:
        words = struct.unpack_from("<9h", frame, 2)
        if frame.startswith(self.MAG_REPLY):
            self._mag = named(MAG, words[1:])
        elif frame[1] == 0x61:
            accel, gyro = named(ACCEL, words, G_PER_COUNT), named(GYRO, words[3:], DPS_PER_COUNT)
            self._add(accel | gyro | self._mag)
            self._mag = {}
        return True
