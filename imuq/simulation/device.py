"""An emulated serial IMU, and a sample as each kind of device would send it."""

import functools
import math
import operator
import struct
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from imuq.errors import import_extra
from imuq.readers.ports import Link
from imuq.samples import Samples
from imuq.simulation.motions import HANDHELD
from imuq.simulation.sensor import Sensor, stream
from imuq.units import GRAVITY

DEGREES = 180 / math.pi
GAUSS_PER_MICROTESLA = 0.01
# Counts per rad/s, and per m/s².
WITMOTION_GYRO, WITMOTION_ACCEL = DEGREES * 32768 / 2000, 32768 / 16 / GRAVITY


class Reading(NamedTuple):
    """One sample, in seconds, rad/s, m/s² and µT."""

    t: float
    gyro: Sequence[float]
    accel: Sequence[float]
    mag: Sequence[float]


class WireFormat(NamedTuple):
    """A protocol's encoder for one sample, and the bytes that the device sends first."""

    frame: Callable[[Reading], bytes]
    greeting: bytes = b""  # The bytes that the device sends when it starts.


def readings(samples: Samples) -> Iterator[Reading]:
    """Each row as a Reading. The samples must include an accelerometer and a magnetometer."""
    assert samples.accel is not None and samples.mag is not None
    columns = samples.t, samples.gyro, samples.accel, samples.mag
    return map(Reading, *(column.tolist() for column in columns))


def _text(values: Sequence[float], form: str, scale: float = 1.0) -> str:
    """The values times `scale`, formatted and joined by commas."""
    return ",".join(format(value * scale, form) for value in values)


def _int16s(values: Sequence[float], scale: float) -> bytes:
    """Three values times `scale`, as little-endian 16-bit counts, clipped to their range."""
    return struct.pack("<3h", *(max(-32768, min(32767, round(v * scale))) for v in values))


def _line(r: Reading) -> bytes:
    """Encode a sample as a CSV line: time in µs, gyro in deg/s, accel in m/s² and mag in µT."""
    sensors = _text(r.gyro, ".4f", DEGREES), _text(r.accel, ".3f"), _text(r.mag, ".2f")
    return f"{round(r.t * 1e6)},{','.join(sensors)}\r\n".encode()


def _labelled(r: Reading) -> bytes:
    """Encode a sample as the lines that Adafruit's MPU6050 example prints."""
    return (
        "Acceleration X: {:.2f}, Y: {:.2f}, Z: {:.2f} m/s^2\r\n"
        "Rotation X: {:.4f}, Y: {:.4f}, Z: {:.4f} rad/s\r\n"
        "Temperature: 24.50 degC\r\n\r\n".format(*r.accel, *r.gyro).encode()
    )


def _witmotion(r: Reading) -> bytes:
    """Encode a sample as three 11-byte WitMotion frames (accel, gyro, mag): 0x55, a type byte,
    three int16 counts, an unused int16, and the sum of those bytes modulo 256."""
    bodies = (
        b"\x55\x51" + _int16s(r.accel, WITMOTION_ACCEL) + bytes(2),
        b"\x55\x52" + _int16s(r.gyro, WITMOTION_GYRO) + bytes(2),
        b"\x55\x54" + _int16s(r.mag, 10) + bytes(2),
    )
    return b"".join(body + bytes([sum(body) & 0xFF]) for body in bodies)


def _witmotion_ble(r: Reading) -> bytes:
    """Encode a 20-byte WitMotion Bluetooth frame: header, accel, gyro, and three angles of 0."""
    sensors = _int16s(r.accel, WITMOTION_ACCEL) + _int16s(r.gyro, WITMOTION_GYRO)
    return b"\x55\x61" + sensors + bytes(6)


def _ximu3(r: Reading) -> bytes:
    """Encode a sample as an x-IMU3 ASCII inertial message: µs, gyro in deg/s and accel in g."""
    gyro, accel = _text(r.gyro, ".4f", DEGREES), _text(r.accel, ".4f", 1 / GRAVITY)
    return f"I,{round(r.t * 1e6)},{gyro},{accel}\n".encode()


def _ximu3_binary(r: Reading) -> bytes:
    """Encode an x-IMU3 binary inertial message (µs, deg/s, g), with LF and 0xDB escaped."""
    values = *(v * DEGREES for v in r.gyro), *(v / GRAVITY for v in r.accel)
    message = struct.pack("<BQ6f", 0xC9, round(r.t * 1e6), *values)  # 0xC9 is 0x80 + "I".
    return message.replace(b"\xdb", b"\xdb\xdd").replace(b"\n", b"\xdb\xdc") + b"\n"


def _vectornav(r: Reading) -> bytes:
    """Encode a VectorNav $VNIMU sentence: gauss, m/s², rad/s, fixed °C and kPa, XOR checksum."""
    mag = _text(r.mag, "+08.4f", GAUSS_PER_MICROTESLA)
    sensors = f"{mag},{_text(r.accel, '+07.3f')},{_text(r.gyro, '+010.6f')}"
    body = f"VNIMU,{sensors},+21.6,+099.761".encode()
    return b"$%s*%02X\r\n" % (body, functools.reduce(operator.xor, body))


def _xsens(r: Reading) -> bytes:
    """Encode an Xsens MTData2 frame. Each item is an identifier, a length and the data: first
    SampleTimeFine in ticks of 0.1 ms, then the three sensors as float32."""
    items = struct.pack(">HBI", 0x1060, 4, round(r.t * 1e4) % (1 << 32))
    for identifier, values in (0x4020, r.accel), (0x8020, r.gyro), (0xC020, r.mag):
        items += struct.pack(">HB3f", identifier, 12, *values)
    body = bytes([0xFF, 0x36, len(items)]) + items  # Bus identifier, message type, length.
    return b"\xfa" + body + bytes([-sum(body) & 0xFF])


@functools.cache
def _autopilot() -> Any:
    """The shared pymavlink encoder, cached so that the frames' sequence number keeps counting."""
    dialect = import_extra("pymavlink.dialects.v20.common", "mavlink", "Emulating MAVLink")
    return dialect.MAVLink(None, srcSystem=1, srcComponent=1)


def _mavlink(r: Reading) -> bytes:
    """Encode a MAVLink 2 HIGHRES_IMU frame. The mask 0x1FF marks the nine axes as updated."""
    link, mag = _autopilot(), (v * GAUSS_PER_MICROTESLA for v in r.mag)
    message = link.highres_imu_encode(round(r.t * 1e6), *r.accel, *r.gyro, *mag, 0, 0, 0, 0, 0x1FF)
    link.seq = (link.seq + 1) % 256
    return bytes(message.pack(link))


_COLUMNS = {"gyro": "deg/s", "accel": "m/s2", "mag": "uT"}
_HEADER = ",".join(f"{name} {axis} ({_COLUMNS[name]})" for name in _COLUMNS for axis in "xyz")

FORMATS = {
    "lines": WireFormat(_line, f"Simulated IMU\r\ntime (us),{_HEADER}\r\n".encode()),
    "labelled": WireFormat(_labelled, b"Simulated IMU\r\nGyro range set to: +- 500 deg/s\r\n"),
    "witmotion": WireFormat(_witmotion),
    "witmotion-ble": WireFormat(_witmotion_ble),
    "ximu3": WireFormat(_ximu3),
    "ximu3-binary": WireFormat(_ximu3_binary),
    "vectornav": WireFormat(_vectornav),
    "xsens": WireFormat(_xsens),
    "mavlink": WireFormat(_mavlink),
}


DEMO_SENSOR = Sensor(noise=math.radians(0.005), accel_noise=0.002, mag_noise=0.05)
DEMO_MOTION = replace(HANDHELD, rest_seconds=0.5)
BLOCK_ROWS = 256


class Device(Link):
    """A simulated IMU in handheld motion, which sends `rate` samples a second in real time."""

    def __init__(self, name: str, protocol: str, rate: float = DEMO_SENSOR.rate) -> None:
        super().__init__(name)
        self._encode, self._unread = FORMATS[protocol]  # The unread bytes start as the greeting.
        blocks = stream(DEMO_MOTION, math.inf, replace(DEMO_SENSOR, rate=rate), rows=BLOCK_ROWS)
        self._readings = (reading for samples, _ in blocks for reading in readings(samples))
        self._unread += self._encode(next(self._readings))
        self._next_reading = next(self._readings)  # The first that is not yet encoded.
        self._start_time = time.monotonic()  # In s. The readings' times count from it.

    def read(self, size: int) -> bytes:
        """Encode the samples that are due by now, and remove and return up to `size` bytes."""
        now = time.monotonic() - self._start_time
        while self._next_reading.t <= now and len(self._unread) < size:
            self._unread += self._encode(self._next_reading)
            self._next_reading = next(self._readings)
        data, self._unread = self._unread[:size], self._unread[size:]
        return data
