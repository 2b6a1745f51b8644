"""Devices that send samples only on request, modelled on their makers' source code and manuals.

Each has `exchange(heard, now)`, which takes the host's bytes and returns its own until then.
"""

import math

from pymavlink.dialects.v20 import ardupilotmega as mavlink

from tests.serial_streams import coning

HIGHRES_IMU, SCALED_IMU, RAW_IMU = 105, 26, 27


class Autopilot:
    """ArduCopter with its factory settings by default: heartbeats, and no IMU data until asked.

    As in ArduPilot's GCS_Common.cpp, a rate above 0.8 of the loop's is denied, and so is the
    default of a message that has none. One that is `asleep` is PX4 on USB, and one with no
    `commands` supports only REQUEST_DATA_STREAM.
    """

    def __init__(
        self, knows=(SCALED_IMU, RAW_IMU), rates=(), loop=400, asleep=False, commands=True
    ):
        self.knows, self.loop, self.asleep, self.commands = knows, loop, asleep, commands
        self.defaults = {RAW_IMU: 0} | dict(rates)
        self.heard = []
        self.restart()

    def restart(self):
        self.rates = dict(self.defaults)
        self._link, self._last = mavlink.MAVLink(None, 7, 1), {}

    @property
    def streams(self):
        return {number: rate for number, rate in self.rates.items() if rate}

    def exchange(self, heard, now):
        self.heard += (messages := self._link.parse_buffer(heard) or [])
        replies = [reply for message in messages if (reply := self._handle(message))]
        for number, rate in ({} if self.asleep else {0: 1} | self.streams).items():
            count = math.floor(now * rate + 1e-6)
            last, self._last[number, rate] = self._last.get((number, rate), count - 1), count
            replies += [self._message(number, k / rate) for k in range(last + 1, count + 1)][-20:]
        return b"".join(map(self._pack, replies))

    def _handle(self, message):
        self.asleep &= message.get_type() != "HEARTBEAT"
        if getattr(message, "target_system", None) != 7:
            return None
        if message.get_type() == "REQUEST_DATA_STREAM":
            self.rates[RAW_IMU] = message.req_message_rate * message.start_stop
        elif self.commands:
            number, interval = int(message.param1), message.param2
            rate = max(0, 1e6 / interval) if interval else self.defaults.get(number)
            if granted := number in self.knows and rate is not None and rate <= 0.8 * self.loop:
                self.rates[number] = rate
            return self._link.command_ack_encode(message.command, 0 if granted else 2)
        return None

    def _message(self, number, t):
        """It turns about z at 0.2 rad/s."""
        us, link = round(t * 1e6), self._link
        if number == HIGHRES_IMU:
            return link.highres_imu_encode(us, 0, 0, -9.8, 0, 0, 0.2, 0, 0, 0, 0, 0, 0, 0, 63)
        if number == SCALED_IMU:
            return link.scaled_imu_encode(us // 1000, 0, 0, -1000, 0, 0, 200, 0, 0, 0)
        if number == RAW_IMU:
            return link.raw_imu_encode(us, 0, 0, -1000, 0, 0, 200, 0, 0, 0)
        return link.heartbeat_encode(2, 3, 81, 0, 3)

    def _pack(self, message):
        self._link.seq = (self._link.seq + 1) % 256
        return bytes(message.pack(self._link))


class Mti:
    """An Xsens in its config state, where it stays until GoToMeasurement."""

    def __init__(self, greeting=b"", measuring=False):
        self.heard, self._greeting, self._measuring = b"", greeting, measuring
        self._frames = iter(coning("xsens", 1000)[0])

    def exchange(self, heard, now):
        self.heard += heard
        sent, self._greeting = self._greeting, b""
        if heard == b"\xfa\xff\x10\x00\xf1":
            sent, self._measuring = b"\xfa\xff\x11\x00\xf0", True
        return sent + (next(self._frames) if self._measuring else b"")
