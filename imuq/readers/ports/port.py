"""A serial port, emptied by a thread of its own so that nothing else can make it overflow."""

import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Protocol, Self

from imuq.errors import ImuqError

POLL_SECONDS = 0.002
BATCH_SECONDS = 0.015
"""Bytes are handed on at most this often: each handing costs the same, however few they are."""
RETRY_SECONDS = 0.2
BATCH_BYTES = 1 << 16
SAFE_BYTES = 1500
"""A port that gave less than this need not be read between batches: its buffer holds 4096."""
BACKLOG_BYTES = 1 << 24
"""With this much untaken, reading waits, so that memory is bounded."""


class Link(Protocol):
    """The part of a pyserial port that is used. `read` never waits."""

    baudrate: int

    def read(self, size: int) -> bytes: ...

    def close(self) -> None: ...


class Arrival(NamedTuple):
    """Bytes, and the monotonic time at which the last was seen. No bytes means a lost link."""

    time: float
    data: bytes


class Port:
    """Reads from entering to `stop`. A lost link is opened again if `reconnect` is set."""

    def __init__(self, connect: Callable[[int], Link], baud: int, reconnect: bool) -> None:
        self.baud = baud
        """May be changed at any time."""
        self.connected = True
        self._connect, self._reconnect = connect, reconnect
        self._arrivals: queue.SimpleQueue[Arrival] = queue.SimpleQueue()
        self._bytes_given = self._bytes_taken = 0
        self._stopping = threading.Event()

    def __enter__(self) -> Self:
        link = self._connect(self.baud)
        self._thread = threading.Thread(target=self._run, args=[link], daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def backlog(self) -> int:
        """How many bytes wait to be taken."""
        return self._bytes_given - self._bytes_taken

    def take(self, timeout: float) -> list[Arrival]:
        """What has arrived, up to a bounded amount. Waits so many seconds for the first."""
        arrivals: list[Arrival] = []
        limit = self._bytes_taken + BATCH_BYTES
        with suppress(queue.Empty):
            while self._bytes_taken < limit:
                arrivals.append(self._arrivals.get(not arrivals, timeout))
                self._bytes_taken += len(arrivals[-1].data)
        return arrivals

    def stop(self) -> None:
        """Read once more and close. What was read can still be taken."""
        self._stopping.set()
        self._thread.join(timeout=1.0)  # It may be in a slow attempt to connect.

    def _run(self, first: Link) -> None:
        link: Link | None = first
        while link:
            try:
                self._read(link)
                return
            except OSError:
                self.connected = False
                self._arrivals.put(Arrival(time.monotonic(), b""))
            finally:
                with suppress(OSError):
                    link.close()  # At once, or the device comes back under another name.
            link = self._wait_for_link()

    def _wait_for_link(self) -> Link | None:
        while self._reconnect and not self._stopping.wait(RETRY_SECONDS):
            with suppress(ImuqError):
                link = self._connect(self.baud)
                self.connected = True
                return link
        return None

    def _read(self, link: Link) -> None:
        batch, seen, due, baud = bytearray(), 0.0, 0.0, link.baudrate
        try:
            while True:
                last_round = self._stopping.is_set()
                if baud != self.baud:
                    baud = self.baud
                    with suppress(Exception):  # Drivers refuse rates, each with its own error.
                        link.baudrate = baud
                while self._has_room(batch) and (data := link.read(BATCH_BYTES)):
                    batch += data
                    seen = time.monotonic()
                if last_round:
                    return
                pause, now = POLL_SECONDS, time.monotonic()
                if len(batch) >= BATCH_BYTES or (batch and now >= due):
                    pause = BATCH_SECONDS if len(batch) < SAFE_BYTES else POLL_SECONDS
                    due = now + BATCH_SECONDS - POLL_SECONDS / 2
                    self._give(seen, batch)
                time.sleep(pause)
        finally:
            self._give(seen, batch)

    def _has_room(self, batch: bytearray) -> bool:
        return len(batch) < BATCH_BYTES and self.backlog < BACKLOG_BYTES

    def _give(self, seen: float, batch: bytearray) -> None:
        if batch:
            self._bytes_given += len(batch)
            self._arrivals.put(Arrival(seen, bytes(batch)))
            batch.clear()
