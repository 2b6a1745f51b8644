"""`imuq live` on a simulated clock, so that seconds of a run take milliseconds and always repeat.

A device is a script: an iterable of bytes to send, seconds to wait and functions to call. When it
ends, the user presses Ctrl-C. Only the clock, the serial line and the thread that reads the link
are replaced. tests/cli/test_live.py has the real ones.
"""

import itertools
import math
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import imuq.cli.live
import imuq.live.run
import imuq.simulation.device  # noqa: F401 (loaded now, so that its clock is replaced too)
from imuq.errors import ImuqError
from imuq.readers.ports import Arrival, Link, Port, SerialLink
from tests.cli.terminal import exit_status, text_stream, written

HEADER = b"time (us),gx (deg/s),gy (deg/s),gz (deg/s)\n"
UPTIME_SECONDS = 1024.0
LONGEST_RUN_SECONDS = 100
CLOSING_SECONDS = 0.02
"""A link takes this long to close, and is read until then."""


def turning(rate=20, gyro=(0, 0, 10), start=0.0, count=None):
    """Lines of text for a steady angular rate in deg/s, with a header if `start` is 0."""
    for n in itertools.islice(itertools.count(), count):
        line = b"%d,%.3f,%.3f,%.3f\n" % (round((start + n / rate) * 1e6), *gyro)
        yield line if start or n else HEADER + line


def paced(frames, rate=20):
    """The script that sends so many frames a second."""
    for frame in frames:
        yield frame
        yield 1 / rate


def read(path="live.csv"):
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)


def rows_in(path="live.csv"):
    return max(0, Path(path).read_bytes().count(b"\n") - 1) if Path(path).exists() else 0


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


class Bench:
    """One run. `now` is in seconds from its start, and `ended` is when it began to close the link.

    `sent` holds the time and bytes of all that the device sent, and `heard` what it was sent.
    """

    def __init__(self, monkeypatch):
        self.now, self.ended, self.sent, self.heard = 0.0, None, [], bytearray()
        self.port, self.plugged, self.unread = None, True, bytearray()
        clock = {"monotonic": lambda: UPTIME_SECONDS + self.now, "sleep": self.wait}
        substitutes = {
            id(time): SimpleNamespace(**vars(time) | clock),
            id(Port): lambda *arguments: _Port(self, *arguments),
            id(SerialLink): lambda name, baud: _Line(self, name),
        }
        for module in [module for name, module in sys.modules.items() if name.startswith("imuq.")]:
            for name, value in list(vars(module).items()):
                if id(value) in substitutes:
                    monkeypatch.setattr(module, name, substitutes[id(value)])

    def run(self, script, *options, port="port", output="live.csv", status=0, **streams):
        """Run the command, require its exit status, and return its standard error."""
        self._script, self._due = itertools.chain(script, [ctrl_c, math.inf]), 0.0
        self._stderr = streams.setdefault("stderr", text_stream())
        assert exit_status("live", port, "-o", output, *options, **streams) == status, self.said
        return self.said

    @property
    def said(self):
        """Standard error so far."""
        return written(self._stderr)

    def unplug(self):
        self.plugged = False

    def plug(self):
        self.plugged = True

    def wait(self, seconds, until=lambda: False):
        """Let the time pass, while the device plays its script and the link is read."""
        end = self.now + seconds
        assert end < LONGEST_RUN_SECONDS, "the run does not end"
        while self.now < end and not until():
            self.now = max(self.now, min(end, self._due))
            while self._due <= self.now:
                self._play(next(self._script))
            self.port.poll()

    def _play(self, step):
        if isinstance(step, bytes):
            self.unread += step
            self.sent.append((self.now, step))
        elif callable(step):
            step()
        else:
            self._due += step


class _Line(Link):
    def __init__(self, bench, name):
        super().__init__(name)
        self._bench = bench
        if not bench.plugged:
            raise ImuqError(f"{name} does not exist")

    def read(self, size):
        if not (data := bytes(self._bench.unread)) and not self._bench.plugged:
            raise OSError("unplugged")
        self._bench.unread.clear()
        return data

    def write(self, data):
        self._bench.heard += data


class _Port:
    """`Port` with no thread: the link is read whenever simulated time passes."""

    def __init__(self, bench, connect, baud, reconnect):
        bench.port, self.baud, self.connected = self, baud, True
        self._bench, self._connect, self._reconnect, self._arrivals = bench, connect, reconnect, []

    def __enter__(self):
        self.link = self._connect(self.baud)
        return self

    def __exit__(self, *_):
        self.stop()

    @property
    def backlog(self):
        return sum(len(arrival.data) for arrival in self._arrivals)

    def take(self, timeout):
        self._bench.wait(timeout, until=lambda: self._arrivals)
        arrivals, self._arrivals = self._arrivals, []
        return arrivals

    def send(self, messages):
        for message in messages:
            self.link.write(message)

    def stop(self):
        if self._bench.ended is None:
            self._bench.ended, self._reconnect = self._bench.now, False
            self._bench.wait(CLOSING_SECONDS)
            if remaining := self.link.read_remaining():
                self._arrive(remaining)
            self.link.close()

    def poll(self):
        if not self.connected and self._reconnect:
            with suppress(ImuqError):
                self.link, self.connected = self._connect(self.baud), True
        try:
            while self.connected and (data := self.link.read(1 << 16)):
                self._arrive(data)
        except OSError:
            self.connected = False
            self._arrive(b"")

    def _arrive(self, data):
        self._arrivals.append(Arrival(UPTIME_SECONDS + self._bench.now, data))
