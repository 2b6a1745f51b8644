"""An emulated serial IMU."""

import math
import time
from dataclasses import replace

from imuq.samples import Samples
from imuq.simulation.device_formats import FORMATS, readings
from imuq.simulation.motions import HANDHELD
from imuq.simulation.sensor import Sensor, stream

DEMO_SENSOR = Sensor(noise=math.radians(0.005), accel_noise=0.002, mag_noise=0.05)
DEMO_MOTION = replace(HANDHELD, rest_seconds=0.5)
BLOCK_ROWS = 256


def encode(protocol: str, samples: Samples) -> list[bytes]:
    """The bytes of each sample, the first with the device's start-up text."""
    form = FORMATS[protocol]
    first, *others = map(form.frame, readings(samples))
    return [form.greeting + first, *others]


class Device:
    """Moves as if in someone's hand, in real time. It is read as a pyserial port is."""

    def __init__(self, protocol: str, baudrate: int, rate: float = DEMO_SENSOR.rate) -> None:
        self.baudrate = baudrate
        self._frame, self._unread = FORMATS[protocol]
        blocks = stream(DEMO_MOTION, math.inf, replace(DEMO_SENSOR, rate=rate), rows=BLOCK_ROWS)
        self._readings = (reading for samples, _ in blocks for reading in readings(samples))
        self._unread += self._frame(next(self._readings))
        self._next = next(self._readings)
        self._start = time.monotonic()

    def read(self, size: int) -> bytes:
        """Up to `size` of the bytes sent by now."""
        now = time.monotonic() - self._start
        while self._next.t <= now and len(self._unread) < size:
            self._unread += self._frame(self._next)
            self._next = next(self._readings)
        data, self._unread = self._unread[:size], self._unread[size:]
        return data

    def close(self) -> None:
        """There is nothing to release."""
