"""Links to devices: serving one on its own thread, serial ports, and finding the protocol."""

import errno
import os
import queue
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, Self

import serial
from serial.tools import list_ports

from imuq.errors import ImuqError, UsageError
from imuq.readers.protocols import DECODERS, detect
from imuq.readers.protocols.decoder import Decoder, is_text
from imuq.report import Finding

POLL_SECONDS = 0.002  # Between reads.
BATCH_SECONDS, BATCH_BYTES = (
    0.015,
    1 << 16,
)  # Bytes are queued in batches, as each has a fixed cost.
RETRY_SECONDS = 0.2  # Between attempts to reconnect.
WRITE_SECONDS = 0.05  # The timeout of a write.
SAFE_BYTES = 1500  # After a smaller batch, no read is needed until the next: the buffer holds 4096.
BACKLOG_BYTES = 1 << 24  # With this much untaken, reading waits, so that memory is bounded.
MAX_UNSENT = 32  # Messages.


class Link:
    """A connection to a device. No call waits, and an OSError from `read` means that it is lost."""

    ordered = True  # Whether bytes arrive in the order in which they were sent.
    decoder: Decoder | None = None  # That of a link which carries only one format.

    def __init__(self, name: str) -> None:
        self.name = name
        self.notices: deque[str | Finding] = deque(maxlen=64)  # For the user, and not yet shown.
        self.ignored = 0  # How many messages were another sender's, or of no use.

    def read(self, size: int) -> bytes:
        """The bytes that have arrived, up to about `size`; empty if there are none."""
        raise NotImplementedError

    def read_remaining(self) -> bytes:
        """The bytes that were held back, at the end of the run."""
        return b""

    def write(self, data: bytes) -> None:
        """Send one message, if the link can."""

    def set_baud(self, baud: int) -> None:
        """Change the baud rate. Links other than a serial port ignore it."""

    def close(self) -> None:
        """Release the device."""

    def silence(self) -> Finding:
        """The likely cause and the remedy, if no bytes arrive."""
        return Finding(
            "silence",
            f"No bytes have come from {self.name}",
            "Check that this is the device's port (`imuq live --list`), that it is powered and "
            "set to send, or press its reset. A device that waits for a request needs "
            "--protocol mavlink or --protocol xsens.",
        )


class Arrival(NamedTuple):
    """Bytes, and the monotonic time at which the last was seen. No bytes means a lost link."""

    time: float
    data: bytes


class Port:
    """Reads a link on a thread, from entry until `stop`, and reopens a lost one if `reconnect`."""

    def __init__(self, connect: Callable[[int], Link], baud: int, reconnect: bool) -> None:
        self.baud = baud  # May be changed at any time.
        self.connected = True
        self._connect, self._reconnect = connect, reconnect
        self._arrivals: queue.SimpleQueue[Arrival] = queue.SimpleQueue()
        self._outbox: deque[bytes] = deque(maxlen=MAX_UNSENT)
        self._bytes_queued = self._bytes_taken = 0
        self._stopping = threading.Event()

    def __enter__(self) -> Self:
        self.link = self._connect(self.baud)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def backlog(self) -> int:
        """How many bytes wait to be taken."""
        return self._bytes_queued - self._bytes_taken

    def take(self, timeout: float) -> list[Arrival]:
        """What has arrived, up to a bounded amount. Waits so many seconds for the first."""
        arrivals: list[Arrival] = []
        limit = self._bytes_taken + BATCH_BYTES
        with suppress(queue.Empty):
            while self._bytes_taken < limit:
                arrivals.append(self._arrivals.get(not arrivals, timeout))
                self._bytes_taken += len(arrivals[-1].data)
        return arrivals

    def send(self, messages: list[bytes]) -> None:
        """Queue messages for the thread to write. Nothing else writes to the device."""
        self._outbox.extend(messages)

    def stop(self) -> None:
        """Write and read once more, and close. What was read can still be taken."""
        self._stopping.set()
        self._thread.join(timeout=1.0)  # It may be in a slow attempt to connect.

    def _run(self) -> None:
        """The thread: serve the link, and after a loss queue an empty Arrival and reconnect."""
        while self.connected:
            try:
                self._serve(self.link)
                return
            except OSError:
                self.connected = False
                self._arrivals.put(Arrival(time.monotonic(), b""))
            finally:
                with suppress(OSError):
                    self.link.close()  # At once, or the device comes back under another name.
            self._wait_for_link()

    def _wait_for_link(self) -> None:
        """Try to reopen the link every RETRY_SECONDS, until that works or the port is stopped."""
        while self._reconnect and not self.connected and not self._stopping.wait(RETRY_SECONDS):
            self._outbox.clear()
            with suppress(ImuqError):
                self.link = self._connect(self.baud)
                self.connected = True

    def _serve(self, link: Link) -> None:
        """Write queued messages and queue the bytes read, in batches, until the port is stopped."""
        batch, seen, due, baud = bytearray(), 0.0, 0.0, 0
        try:
            while True:
                last_round = self._stopping.is_set()
                if baud != self.baud:
                    link.set_baud(baud := self.baud)
                while self._outbox:
                    with suppress(OSError):  # If the link is lost, reading raises.
                        link.write(self._outbox.popleft())
                while self._has_room(batch) and (data := link.read(BATCH_BYTES)):
                    batch += data
                    seen = time.monotonic()
                if last_round:
                    batch += link.read_remaining()
                    return
                pause, now = POLL_SECONDS, time.monotonic()
                if len(batch) >= BATCH_BYTES or (batch and now >= due):
                    pause = BATCH_SECONDS if len(batch) < SAFE_BYTES else POLL_SECONDS
                    due = now + BATCH_SECONDS - POLL_SECONDS / 2
                    self._enqueue(seen, batch)
                time.sleep(pause)
        finally:
            self._enqueue(seen, batch)

    def _has_room(self, batch: bytearray) -> bool:
        """Whether both the batch and the backlog are under their limits."""
        return len(batch) < BATCH_BYTES and self.backlog < BACKLOG_BYTES

    def _enqueue(self, seen: float, batch: bytearray) -> None:
        """Queue a non-empty batch as an Arrival at the time `seen`, and clear it."""
        if batch:
            self._bytes_queued += len(batch)
            self._arrivals.put(Arrival(seen, bytes(batch)))
            batch.clear()


def known_ports() -> dict[str, str]:
    """Each port's description by its name, USB devices first."""
    ports = sorted(list_ports.comports(), key=lambda port: (port.vid is None, port.device))
    return {
        port.device: port.description.replace("n/a", "")
        + ("" if port.vid is None else f" (USB {port.vid:04x}:{port.pid:04x})")
        for port in ports
    }


class SerialLink(Link):
    """A serial port or pyserial URL. Reads never wait, or an unplugging would lose their bytes."""

    def __init__(self, name: str, baud: int) -> None:
        super().__init__(name)
        write_timeout = None if "://" in name else WRITE_SECONDS  # rfc2217:// refuses to have any.
        try:
            self._port = serial.serial_for_url(
                name, baud, timeout=0, write_timeout=write_timeout, exclusive=True
            )
        except OSError as error:
            raise ImuqError(f"{name} {_explain(name, error)}.") from error
        except Exception as error:  # pyserial's URL handlers let many kinds through.
            problem = f"Cannot open {name} at {baud} baud: {error}"
            raise UsageError(problem, "Check the name and --baud.") from error

    def read(self, size: int) -> bytes:
        return self._port.read(size)

    def write(self, data: bytes) -> None:
        self._port.write(data)

    def set_baud(self, baud: int) -> None:
        if baud != self._port.baudrate:
            with suppress(Exception):  # Drivers refuse rates, each with its own error.
                self._port.baudrate = baud

    def close(self) -> None:
        self._port.close()


def _explain(name: str, error: OSError) -> str:
    """Why a port could not be opened and what to do, as the end of a sentence."""
    text = str(error)  # On Windows the cause is only in the text.
    if "://" in name:
        cause = text.rpartition(f"{name}: ")[2]
        return f"cannot be reached: {cause}. Check the address, and that the device is serving"
    if os.path.isfile(name) or os.path.isdir(name):
        return "is not a serial port. For a saved capture, use `imuq integrate`"
    if error.errno == errno.ENOENT or "FileNotFoundError" in text:
        found = ", ".join(known_ports()) or "none"
        return f"does not exist. Plug the device in and see `imuq live --list` (now: {found})"
    if error.errno in (errno.EACCES, errno.EPERM):
        join = f"Join its group with `sudo usermod -aG {_group(name)} $USER`, then log in again"
        return f"needs a permission that you lack. {join}"
    if error.errno in (errno.EAGAIN, errno.EBUSY) or "PermissionError" in text:
        return "is in use. Close the program that has it, such as the Arduino serial monitor"
    return f"cannot be opened as a serial port: {text}. See `imuq live --list`"


def _group(name: str) -> str:
    """The group that owns the port, unless that is root's."""
    if sys.platform != "win32":
        import grp

        with suppress(OSError, KeyError):
            if group := os.stat(name).st_gid:  # noqa: PTH116
                return grp.getgrgid(group).gr_name
    return "dialout"


# The search for a port's baud rate and protocol.

# The likeliest first. Never 1200, which sends many Arduino boards to their bootloader.
BAUDS = (
    *(115_200, 9600, 38_400, 57_600, 230_400, 921_600, 460_800),
    *(19_200, 250_000, 500_000, 1_000_000, 2_000_000, 4800),
)
DWELL_SECONDS, DWELL_BYTES = 1.2, 4096  # A rate is left after this much that cannot be decoded,
MIN_DWELL_SECONDS = 0.3  # but not before boot messages at another rate, as an ESP8266's, are over.
GIVE_UP_SECONDS = 8.0  # Of undecodable bytes, with every rate tried.
DETECTION_BYTES = 1 << 14  # The latest bytes, in which a protocol is sought.
KEPT_BYTES = 1 << 20  # The most that is kept for the decoder.
SHOWN_BYTES, MIN_TEXT_BYTES = 60, 12  # Quoted in a message; needed to recognise text.


def has_baud(name: str) -> bool:
    """Whether a port's name is that of a serial line, here or behind one of pyserial's URLs."""
    scheme, is_url, _ = name.lower().partition("://")
    return not is_url or scheme in ("rfc2217", "spy", "hwgrep", "alt", "cp2110")


class Search:
    """Takes a port's first bytes until a decoder is known, and keeps them for that decoder.

    Silence does not show whether the baud rate is right, and readable text shows that it is. So the
    next rate is tried only after bytes that are neither text nor any protocol.
    """

    def __init__(self, source: str, protocol: str | None, baud: int | None) -> None:
        self.source, self._protocol = source, protocol
        self._bauds = BAUDS if baud is None else (baud,)
        self._has_baud = has_baud(source)
        self._changes = 0
        self.expected = DECODERS[protocol](source) if protocol else None  # It may send a request.
        self.kept: deque[Arrival] = deque()
        self._kept_bytes = 0
        self._recent_bytes = b""
        self._rate_bytes, self._rate_start = 0, 0.0
        self._noise_start: float | None = None
        self.failed = False  # Whether there has been nothing but noise for long, at every rate.

    @property
    def baud(self) -> int:
        """The rate to be at now."""
        return self._bauds[self._changes % len(self._bauds)]

    def push(self, arrival: Arrival) -> Decoder | None:
        """The decoder, once the bytes show which. It has not been fed `kept`."""
        self._keep(arrival)
        count = max(DETECTION_BYTES, len(arrival.data))
        self._recent_bytes = (self._recent_bytes + arrival.data)[-count:]
        if name := detect(self._recent_bytes, self._protocol):
            return self.expected or DECODERS[name](self.source)
        if arrival.data and self._has_baud:
            self._maybe_change_baud(arrival)
        return None

    def fallback_decoder(self) -> Decoder | None:
        """The decoder for a stream that ended too soon to be recognised."""
        return self.expected or (DECODERS["lines"](self.source) if self._reads_as_text() else None)

    def why_no_samples(self) -> Finding | None:
        """Why the bytes that have come, if any have, gave no decoder."""
        if not self._recent_bytes:
            return None
        maybe_wrong_baud = self._has_baud and not self._reads_as_text()
        tried = self._bauds[: self._changes + 1] if maybe_wrong_baud else ()
        return not_understood(self.source, self._recent_bytes, self._protocol, tried)

    def _keep(self, arrival: Arrival) -> None:
        """Append an arrival to `kept`, and drop the oldest beyond KEPT_BYTES."""
        self.kept.append(arrival)
        self._kept_bytes += len(arrival.data)
        while self._kept_bytes > KEPT_BYTES:
            self._kept_bytes -= len(self.kept.popleft().data)

    def _reads_as_text(self) -> bool:
        """Whether the latest bytes at this baud rate are printable text."""
        recent = self._recent_bytes[-min(self._rate_bytes or SHOWN_BYTES, SHOWN_BYTES) :]
        return len(recent) >= MIN_TEXT_BYTES and is_text(recent)

    def _maybe_change_baud(self, arrival: Arrival) -> None:
        """Move to the next baud rate once undecodable bytes have come for the dwell time."""
        now = arrival.time
        if not self._rate_bytes:  # Some of the wait for a sparse stream's first bytes counts too.
            self._rate_start = max(self._rate_start or now, now - DWELL_SECONDS / 2)
        self._rate_bytes += len(arrival.data)
        if self._reads_as_text():
            self._rate_start, self._noise_start = now, None
            return
        self._noise_start = self._noise_start or now
        dwell = MIN_DWELL_SECONDS if self._rate_bytes >= DWELL_BYTES else DWELL_SECONDS
        if now - self._rate_start >= dwell:
            self._changes += 1
            self._rate_bytes, self._rate_start = 0, now
            long_enough = now - self._noise_start >= GIVE_UP_SECONDS
            self.failed = long_enough and self._changes >= len(self._bauds)


def not_understood(
    source: str, recent_bytes: bytes, protocol: str | None, bauds: Sequence[int] = ()
) -> Finding:
    """The finding for bytes that are in no protocol, or not in the one that was given."""
    how, remedy = "", "Print a line for each sample, such as time,gx,gy,gz."
    if protocol and (other := detect(recent_bytes)):
        how, remedy = f" as {protocol}", f"They look like --protocol {other}."
    elif bauds:
        how = f" (at {', '.join(map(str, bauds))} baud)"
        remedy = "Give the device's --baud and --protocol."
    sample = repr(recent_bytes[-SHOWN_BYTES:])[1:]
    message = f"Bytes come from {source} but are not understood{how}: {sample}"
    return Finding("noise", message, remedy)
