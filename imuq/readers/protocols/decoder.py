"""What all decoders share: bytes go in, cut anywhere, and the rows of a sheet come out."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import numpy as np

from imuq.readers.sheet import Heading, Rows
from imuq.report import Report

Readings = dict[str, float]
"""The values of one sample, by column name."""

SAMPLES_TO_LEARN = 24
"""Enough to meet a sensor that reports twenty times less often than the gyro."""
MONITOR_TIME = "monitor time (s)"
"""The column of the times that the Arduino serial monitor puts before each line."""


def triple(sensor: str, unit: str = "") -> tuple[str, ...]:
    """The names of a sensor's three columns."""
    return tuple(f"{sensor} {axis} ({unit})" if unit else f"{sensor} {axis}" for axis in "xyz")


def named(names: Iterable[str], values: Iterable[float], scale: float = 1.0) -> Readings:
    """Pair names with values. Values beyond the last name are left out."""
    return {name: value * scale for name, value in zip(names, values, strict=False)}


class Decoder:
    """Turns one protocol's bytes into rows. Where the bytes are cut never changes the rows."""

    format: ClassVar[str]
    advice: ClassVar[str] = "Set the device to send its angular rate."
    """What to do when the device speaks the protocol but no samples come."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.heading: Heading | None = None
        """Set before the first rows come out."""
        self.samples = 0
        """How many have been decoded, whether or not they have come out yet."""
        self.dropped = 0
        """How many frames or lines were damaged."""
        self._joined = False

    @classmethod
    def recognises(cls, data: bytes) -> bool:
        """Whether a piece of a stream, cut anywhere and perhaps noisy, is in this protocol."""
        raise NotImplementedError

    def feed(self, data: bytes) -> Rows | None:
        """The rows that these bytes complete. The first few wait until the columns are known."""
        self._consume(data)
        return self._release(hurry=False)

    def settle(self) -> Rows | None:
        """Decide on the columns from the samples so far, and release those that were waiting."""
        return self._release(hurry=True)

    def end(self) -> Rows | None:
        """The last rows before the stream ends or breaks. More bytes may be fed afterwards."""
        self._joined = False
        self._close()
        self._joined = False
        return self.settle()

    def warn_of_drops(self, report: Report) -> None:
        """Give one warning for all the damage so far."""
        if self.dropped:
            report.warn(
                "bad-frames",
                f"{self.source}: dropped {self.dropped:,} damaged "
                f"frame{'s' * (self.dropped > 1)} among {self.samples:,} samples",
                "Check the cable and the baud rate, and that no other program reads the port.",
            )

    def _consume(self, data: bytes) -> None:
        raise NotImplementedError

    def _close(self) -> None:
        """Use what is whole of the bytes left over, and forget the rest."""
        raise NotImplementedError

    def _release(self, hurry: bool) -> Rows | None:
        raise NotImplementedError

    def _drop(self, count: int = 1) -> None:
        """Count damage, unless it is only that the stream was joined or left in mid-frame."""
        self.dropped += count if self._joined else 0


class Stream(NamedTuple):
    """One of several kinds of sample on a link. Only the first in order is read."""

    rank: int
    name: str


class NamedDecoder(Decoder):
    """A decoder of samples that name their values. The first samples set the columns."""

    def __init__(self, source: str) -> None:
        super().__init__(source)
        self._preamble: tuple[str, ...] = ()
        self._stream: Stream | None = None
        self._seen: Counter[Stream] = Counter()
        self._waiting: list[tuple[Stream, Readings]] = []

    def _add(self, readings: Readings, stream: Stream | None = None) -> None:
        stream = stream or Stream(0, self.format)
        self._joined = True
        if self._stream is None:
            self._waiting.append((stream, readings))
            self._seen[stream] += 1
            self.samples = self._seen[min(self._seen)]
            if self._seen[stream] == SAMPLES_TO_LEARN:
                self._choose_columns()
        elif stream == self._stream:
            self._waiting.append((stream, readings))
            self.samples += 1

    def _choose_columns(self) -> None:
        self._stream = min(self._seen)
        self._waiting = [entry for entry in self._waiting if entry[0] == self._stream]
        names = dict.fromkeys(name for _, readings in self._waiting for name in readings)
        self.heading = Heading(self.source, self._stream.name, tuple(names), self._preamble)

    def _release(self, hurry: bool) -> Rows | None:
        if hurry and self._waiting and self.heading is None:
            self._choose_columns()
        if self.heading is None or not self._waiting:
            return None
        names, waiting, self._waiting = self.heading.names, self._waiting, []
        table = [[readings.get(name, math.nan) for name in names] for _, readings in waiting]
        return Rows.of(np.array(table, np.float64))


class Unwrapper:
    """Makes a count that wraps at one of several known limits go on rising."""

    NEAR = 0.001
    """A fall is a wrap if, read as one, it is a step of at most this share of the limit."""

    def __init__(self, *limits: int) -> None:
        self._limits, self._last, self._turns = limits, 0, 0

    def __call__(self, count: int) -> int:
        for limit in self._limits:
            if 0 < count + limit - self._last <= self.NEAR * limit:
                self._turns += limit
        self._last = count
        return count + self._turns
