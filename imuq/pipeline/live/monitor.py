"""What a live run tells the person who is watching."""

from collections import deque
from collections.abc import Callable

import numpy as np

from imuq.pipeline.live.outputs import Outputs
from imuq.pipeline.live.samples import Receiver
from imuq.readers.ports.port import Port
from imuq.rotation import to_euler
from imuq.writers.live.terminal import PlainLines, Status

SILENCE_SECONDS = 3.0
"""Longer than a board takes to start after the reset that opening its port causes."""
RATE_SECONDS = 2.0


class Monitor:
    """Keeps the display fresh, and says once what is wrong while no samples come."""

    def __init__(
        self,
        port: Port,
        receiver: Receiver,
        outputs: Outputs,
        display: PlainLines,
        notify: Callable[[str], None],
    ) -> None:
        self._port, self._receiver, self._outputs = port, receiver, outputs
        self._display, self._notify = display, notify
        self._counts: deque[tuple[float, int]] = deque()  # Samples received by each recent time.
        self._last_news: float | None = None
        self._next_showing = 0.0
        self._diagnosed = ""

    def update(self, now: float) -> None:
        decoder = self._receiver.decoder
        received = decoder.samples if decoder else 0
        if self._last_news is None or received > self._counts[-1][1]:
            if self._is_silent(now) or not self._counts or not self._counts[-1][1]:
                self._counts.clear()
            self._last_news = now
        self._counts.append((now, received))
        while now - self._counts[0][0] > RATE_SECONDS:
            self._counts.popleft()
        if not received and self._is_silent(now):
            self._diagnose()
        if now >= self._next_showing:
            self._next_showing = now + self._display.interval
            self._display.show(self._status(now, received, decoder.dropped if decoder else 0))

    def _is_silent(self, now: float) -> bool:
        return self._last_news is not None and now - self._last_news > SILENCE_SECONDS

    def _diagnose(self) -> None:
        diagnosis = str(self._receiver.diagnosis())
        kind = diagnosis.split()[0]  # The sample of bytes differs each time.
        if kind != self._diagnosed:
            self._diagnosed = kind
            self._notify(f"{diagnosis} Still listening.")

    def _status(self, now: float, received: int, dropped: int) -> Status:
        attitude, (then, earlier) = self._outputs.attitude, self._counts[0]
        waiting = None
        if not self._port.connected:
            waiting = "disconnected"
        elif not received:
            waiting = f"listening at {self._port.baud} baud"
        elif self._is_silent(now):
            waiting = "silent"
        return Status(
            None if attitude is None else tuple(np.degrees(to_euler(attitude))),
            (received - earlier) / (now - then) if now > then else None,
            self._outputs.count,
            dropped,
            waiting,
        )
