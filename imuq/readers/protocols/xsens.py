"""Xsens MTData2, after the vendor's public SDK. Everything is big-endian."""

import re
import struct
from collections.abc import Iterator

import numpy as np

from imuq.readers.protocols.binary import NO_FRAME, BinaryDecoder
from imuq.readers.protocols.decoder import Readings, Stream, Unwrapper, named, triple
from imuq.rotation import to_rotvec

MTDATA2 = 0x36
EXTENDED_LENGTH = 0xFF
LONGEST_PAYLOAD = 2048

SAMPLE_TIME_FINE = 0x1060
US_PER_TICK = 100
TICK_LIMITS = (1 << 32, 864_000_000)
"""Models differ in where the clock wraps."""

RATE_OF_TURN, RATE_OF_TURN_HR, DELTA_Q = 0x8020, 0x8040, 0x8030
GYRO, ACCEL = triple("gyro", "rad/s"), triple("accel", "m/s2")
OTHER_SENSORS = {0x4040: ACCEL, 0x4020: ACCEL, 0xC020: triple("mag")}
STREAMS = {
    RATE_OF_TURN: Stream(0, "Xsens MTData2 frames"),
    RATE_OF_TURN_HR: Stream(1, "Xsens MTData2 frames, high-rate gyro"),
    DELTA_Q: Stream(2, "Xsens MTData2 frames, rates from DeltaQ"),
}
VALUE_COUNTS = {RATE_OF_TURN: 3, RATE_OF_TURN_HR: 3, DELTA_Q: 4} | dict.fromkeys(OTHER_SENSORS, 3)


class Xsens(BinaryDecoder):
    """`FA FF`, a message id, a length, items of id, size and data, then a checksum."""

    format = STREAMS[RATE_OF_TURN].name
    advice = "Add Rate of Turn and Sample Time Fine to its output in MT Manager."
    start = re.compile(rb"\xfa\xff")

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._ticks = Unwrapper(*TICK_LIMITS)
        self._last_delta_us: float | None = None

    @classmethod
    def _measure(cls, data: bytes, at: int, final: bool) -> int | None:
        header = data[at : at + 6]
        if len(header) < 6:
            return None
        extended = header[3] == EXTENDED_LENGTH
        size = 7 + int.from_bytes(header[4:]) if extended else 5 + header[3]
        if size > 7 + LONGEST_PAYLOAD or (extended and header[2] != MTDATA2):
            return NO_FRAME
        if len(data) < at + size:
            return None
        return NO_FRAME if sum(data[at + 1 : at + size]) & 0xFF else size

    def _read(self, frame: bytes) -> bool:
        if frame[2] != MTDATA2:
            return True
        try:
            items = dict(_items(frame[6 if frame[3] == EXTENDED_LENGTH else 4 : -1]))
        except struct.error:
            return False
        readings: Readings = {}
        if SAMPLE_TIME_FINE in items:
            readings["time (us)"] = self._ticks(int(items[SAMPLE_TIME_FINE][0])) * US_PER_TICK
        for kind in OTHER_SENSORS.keys() & items.keys():
            readings |= named(OTHER_SENSORS[kind], items[kind])
        for kind, stream in STREAMS.items():
            if kind in items and self._stream in (None, stream):
                rate = self._mean_rate(items[kind], readings) if kind == DELTA_Q else items[kind]
                if rate:
                    self._add(readings | named(GYRO, rate), stream)
        return True

    def _mean_rate(self, delta: tuple[float, ...], readings: Readings) -> tuple[float, ...]:
        """The rate that gives this turn in the time since the one before, if that is known."""
        before, now = self._last_delta_us, readings.get("time (us)")
        self._last_delta_us = now
        if before is None or now is None or now <= before or not 0 < delta[0] < 1.01:
            return ()
        with np.errstate(all="ignore"):
            return tuple(to_rotvec(delta) * 1e6 / (now - before))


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
    """The formats are float32, fixed point 12.20, fixed point 16.32 and float64."""
    if number_format == 1:
        return tuple(value / (1 << 20) for value in struct.unpack(f">{count}i", data))
    if number_format == 2:
        parts = struct.unpack(">" + "Ih" * count, data)
        return tuple(parts[i + 1] + parts[i] / (1 << 32) for i in range(0, len(parts), 2))
    return struct.unpack(f">{count}{'d' if number_format else 'f'}", data)
