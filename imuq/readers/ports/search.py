"""Finding a port's baud rate and protocol, and saying what is wrong until samples come."""

from collections import deque

from imuq.readers.ports.port import Arrival
from imuq.readers.protocols.decoder import Decoder
from imuq.readers.protocols.registry import DECODERS, detect
from imuq.readers.protocols.text import is_text

BAUDS = (
    *(115_200, 9600, 38_400, 57_600, 230_400, 921_600, 460_800),
    *(19_200, 250_000, 500_000, 1_000_000, 2_000_000, 4800),
)
"""The likeliest first. Never 1200, which sends many Arduino boards to their bootloader."""
DWELL_SECONDS = 1.2
"""A rate is left after this long of bytes that mean nothing, or after DWELL_BYTES of them."""
DWELL_BYTES = 4096
LEAST_DWELL_SECONDS = 0.3
"""Boot messages at another rate, as from an ESP8266, are over by then."""
GIVE_UP_SECONDS = 8.0
EVIDENCE_BYTES = 1 << 14
KEPT_BYTES = 1 << 20
SHOWN_BYTES = 60
LEAST_TEXT_BYTES = 12
SAMPLES_TO_FIT = 4


class Search:
    """Takes a port's first bytes until a decoder is known, and keeps them for that decoder.

    Silence says nothing about the rate, and readable text says that it is right. So the next
    rate is tried only after bytes that are neither text nor any protocol.
    """

    def __init__(self, source: str, protocol: str | None, baud: int | None) -> None:
        self.source, self._protocol = source, protocol
        self._bauds = BAUDS if baud is None else (baud,)
        self._changes = 0
        self._trial = DECODERS[protocol](source) if protocol else None
        self.understood = False
        self.kept: deque[Arrival] = deque()
        self._kept_bytes = 0
        self._evidence = b""
        self._rate_bytes, self._rate_start = 0, 0.0
        self._noise_start: float | None = None
        self.hopeless = False
        """Whether there has been nothing but noise for long, at every rate."""

    @property
    def baud(self) -> int:
        """The rate to be at now."""
        return self._bauds[self._changes % len(self._bauds)]

    def push(self, arrival: Arrival) -> Decoder | None:
        """A new decoder, once the bytes show which. It has not been fed `kept`."""
        self._keep(arrival)
        self._evidence = (self._evidence + arrival.data)[-max(EVIDENCE_BYTES, len(arrival.data)) :]
        if name := self._identify(arrival.data):
            self.understood = True
            return DECODERS[name](self.source)
        if arrival.data:
            self._judge_rate(arrival)
        return None

    def last_resort(self) -> Decoder | None:
        """The decoder for a stream that ended too soon to be recognised."""
        name = self._protocol or ("lines" if self._reads_as_text() else None)
        return DECODERS[name](self.source) if name else None

    def diagnosis(self) -> str:
        """Why there is no decoder yet, and what to do."""
        if not self._evidence:
            return (
                f"No bytes have come from {self.source}. Check that this is the device's port "
                "(`imuq live --list`), that it is powered and set to send, or press its reset."
            )
        sample = repr(self._evidence[-SHOWN_BYTES:])[1:]
        start = f"Bytes come from {self.source} but are not understood"
        if self._protocol and (other := detect(self._evidence)):
            return f"{start} as {self._protocol}: {sample}. They look like --protocol {other}."
        if self._reads_as_text():
            return f"{start}: {sample}. Print a line for each sample, such as time,gx,gy,gz."
        tried = ", ".join(map(str, self._bauds[: self._changes + 1]))
        return f"{start} (at {tried} baud): {sample}. Give the device's --baud and --protocol."

    def _identify(self, data: bytes) -> str | None:
        if self._trial is None:
            return detect(self._evidence)
        self._trial.feed(data)
        fits = self._trial.samples >= SAMPLES_TO_FIT or self._trial.recognises(self._evidence)
        return self._protocol if fits else None

    def _keep(self, arrival: Arrival) -> None:
        self.kept.append(arrival)
        self._kept_bytes += len(arrival.data)
        while self._kept_bytes > KEPT_BYTES:
            self._kept_bytes -= len(self.kept.popleft().data)

    def _reads_as_text(self) -> bool:
        recent = self._evidence[-min(self._rate_bytes or SHOWN_BYTES, SHOWN_BYTES) :]
        return len(recent) >= LEAST_TEXT_BYTES and is_text(recent)

    def _judge_rate(self, arrival: Arrival) -> None:
        now = arrival.time
        if not self._rate_bytes:
            self._rate_start = now
        self._rate_bytes += len(arrival.data)
        if self._reads_as_text():
            self._rate_start, self._noise_start = now, None
            return
        self._noise_start = self._noise_start or now
        dwell = LEAST_DWELL_SECONDS if self._rate_bytes >= DWELL_BYTES else DWELL_SECONDS
        if now - self._rate_start >= dwell:
            self._changes += 1
            self._rate_bytes = 0
            long_enough = now - self._noise_start >= GIVE_UP_SECONDS
            self.hopeless = long_enough and self._changes >= len(self._bauds)
