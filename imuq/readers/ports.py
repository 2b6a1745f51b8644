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
BATCH_SECONDS, BATCH_BYTES = 0.015, 1 << 16  # Bytes are queued in batches: each has a fixed cost.
RETRY_SECONDS = 0.2  # Between attempts to reconnect.
WRITE_SECONDS = 0.05  # The timeout of a write.
SAFE_BYTES = 1500  # After a smaller batch, no read is needed until the next: the buffer holds 4096.
BACKLOG_BYTES = 1 << 24  # With this much untaken, reading waits, so that memory is bounded.
MAX_UNSENT = 32  # Messages.


class Link:
    """Base class of a connection to a device. No call blocks; an OSError from `read` means loss."""

    ordered = True  # Whether bytes arrive in the order in which they were sent.
    decoder: Decoder | None = None  # Set if the link carries only one format; else it is detected.

    def __init__(self, name: str) -> None:
        self.name = name  # The port or address, as the user gave it.
        self.notices: deque[str | Finding] = deque(maxlen=64)  # For the user, and not yet shown.
        self.ignored = 0  # How many messages were another sender's, or of no use.

    def read(self, size: int) -> bytes:
        """The bytes that have arrived, up to about `size`; empty if there are none."""
        raise NotImplementedError

    def read_remaining(self) -> bytes:
        """Return any bytes that the link still buffers, at the end of the run. By default, none."""
        return b""

    def write(self, data: bytes) -> None:
        """Send one message to the device. The default, for a read-only link, discards it."""

    def set_baud(self, baud: int) -> None:
        """Change the baud rate. Links other than a serial port ignore it."""

    def close(self) -> None:
        """Release the device."""

    def silence_warning(self) -> Finding:
        """The warning to show when no bytes arrive, with the likely cause and the remedy."""
        return Finding(
            "silence",
            f"No bytes have come from {self.name}",
            "Check that this is the device's port (`imuq live --list`), that it is powered and "
            "set to send, or press its reset. A device that waits for a request needs "
            "--protocol mavlink or --protocol xsens.",
        )


class Arrival(NamedTuple):
    """Received bytes, and time.monotonic() when the last was read. Empty data: the link is lost."""

    time: float
    data: bytes


class Port:
    """Reads a Link on a background thread, from entering the `with` block until `stop`, and queues
    the bytes for `take`. `connect(baud)` opens the link, and reopens a lost one if `reconnect`."""

    def __init__(self, connect: Callable[[int], Link], baud: int, reconnect: bool) -> None:
        self.baud = baud  # May be changed at any time; the thread applies it.
        self.connected = True  # False while the link is lost.
        self._connect, self._reconnect = connect, reconnect
        self._arrivals: queue.SimpleQueue[Arrival] = queue.SimpleQueue()  # Read, not yet taken.
        self._outbox: deque[bytes] = deque(maxlen=MAX_UNSENT)  # Messages for the device.
        self._bytes_queued = self._bytes_taken = 0  # Totals put into and taken from _arrivals.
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
        """Remove and return queued arrivals, until they reach BATCH_BYTES. Waits up to `timeout`
        seconds for the first, and returns an empty list if none comes."""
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
        """Make the thread write and read once more and close the link. `take` still works."""
        self._stopping.set()
        self._thread.join(timeout=1.0)  # It may be in a slow attempt to connect.

    def _run(self) -> None:
        """The thread's body: serve the link; on a loss, queue an empty Arrival and reconnect."""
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
        batch, link_baud = bytearray(), 0
        read_time, next_batch_time = 0.0, 0.0  # Monotonic s: of the latest read; the next queuing.
        try:
            while True:
                last_round = self._stopping.is_set()
                if link_baud != self.baud:
                    link.set_baud(link_baud := self.baud)
                while self._outbox:
                    with suppress(OSError):  # If the link is lost, reading raises.
                        link.write(self._outbox.popleft())
                while self._has_room(batch) and (data := link.read(BATCH_BYTES)):
                    batch += data
                    read_time = time.monotonic()
                if last_round:
                    batch += link.read_remaining()
                    return
                pause, now = POLL_SECONDS, time.monotonic()
                if len(batch) >= BATCH_BYTES or (batch and now >= next_batch_time):
                    pause = BATCH_SECONDS if len(batch) < SAFE_BYTES else POLL_SECONDS
                    next_batch_time = now + BATCH_SECONDS - POLL_SECONDS / 2
                    self._enqueue(read_time, batch)
                time.sleep(pause)
        finally:
            self._enqueue(read_time, batch)

    def _has_room(self, batch: bytearray) -> bool:
        """Whether both the batch and the backlog are under their limits."""
        return len(batch) < BATCH_BYTES and self.backlog < BACKLOG_BYTES

    def _enqueue(self, read_time: float, batch: bytearray) -> None:
        """Queue a non-empty batch as an Arrival at the monotonic `read_time`, and clear it."""
        if batch:
            self._bytes_queued += len(batch)
            self._arrivals.put(Arrival(read_time, bytes(batch)))
            batch.clear()


def known_ports() -> dict[str, str]:
    """The computer's serial ports, as {name: description}, USB devices first."""
    ports = sorted(list_ports.comports(), key=lambda port: (port.vid is None, port.device))
    return {
        port.device: port.description.replace("n/a", "")
        + ("" if port.vid is None else f" (USB {port.vid:04x}:{port.pid:04x})")
        for port in ports
    }


class SerialLink(Link):
    """A serial port or pyserial URL. Reads never wait: a waiting read loses bytes on unplugging."""

    def __init__(self, name: str, baud: int) -> None:
        super().__init__(name)
        write_timeout = None if "://" in name else WRITE_SECONDS  # rfc2217:// refuses to have any.
        try:
            self._port = serial.serial_for_url(
                name, baud, timeout=0, write_timeout=write_timeout, exclusive=True
            )
        except OSError as error:
            raise ImuqError(f"{name} {_explain_open_error(name, error)}.") from error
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


def _explain_open_error(name: str, error: OSError) -> str:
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
    """The name of the Unix group that owns the port; `dialout` if that is root's or unknown."""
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
DWELL_SECONDS, DWELL_BYTES = 1.2, 4096  # The next baud rate is tried after this much noise,
MIN_DWELL_SECONDS = 0.3  # but not before boot messages at another rate, as an ESP8266's, are over.
GIVE_UP_SECONDS = 8.0  # Of undecodable bytes, with every rate tried.
DETECTION_BYTES = 1 << 14  # The latest bytes, in which a protocol is sought.
KEPT_BYTES = 1 << 20  # The most that is kept for the decoder.
SHOWN_BYTES, MIN_TEXT_BYTES = 60, 12  # Quoted in a message; needed to recognise text.


def has_baud(name: str) -> bool:
    """Whether a port has a baud rate: it is a device, or a pyserial URL for a real serial line."""
    scheme, is_url, _ = name.lower().partition("://")
    return not is_url or scheme in ("rfc2217", "spy", "hwgrep", "alt", "cp2110")


class ProtocolSearch:
    """Finds a port's protocol and baud rate from its first bytes, and keeps those for the decoder.
    Silence is no evidence about the baud rate, and readable text proves it right. So the next rate
    is tried only after noise: bytes that are neither text nor any protocol."""

    def __init__(self, source: str, protocol: str | None, baud: int | None) -> None:
        self.source, self._protocol = source, protocol
        self._bauds = BAUDS if baud is None else (baud,)  # The rates to try, in a cycle.
        self._has_baud = has_baud(source)
        self._baud_changes = 0
        # The decoder of the given protocol, if any. It may have to request data from the device.
        self.expected = DECODERS[protocol](source) if protocol else None
        self.kept: deque[Arrival] = deque()  # The latest KEPT_BYTES, to be fed to the decoder.
        self._kept_bytes = 0  # The number of bytes in `kept`.
        self._recent_bytes = b""  # The latest DETECTION_BYTES, in which the protocol is sought.
        self._bytes_at_baud = 0  # How many have arrived at the current baud rate.
        self._dwell_start = 0.0  # Monotonic s, from which the time at this baud rate is counted.
        self._noise_start: float | None = None  # Monotonic s, since when all bytes were noise.
        self.failed = False  # Whether there has been nothing but noise for long, at every rate.

    @property
    def baud(self) -> int:
        """The baud rate that the port should be set to now."""
        return self._bauds[self._baud_changes % len(self._bauds)]

    def push(self, arrival: Arrival) -> Decoder | None:
        """Add an arrival to `kept`, and return a decoder if the protocol is now recognised; the
        caller must feed it `kept`. Otherwise return None, and after enough noise change `baud`."""
        self._keep(arrival)
        count = max(DETECTION_BYTES, len(arrival.data))
        self._recent_bytes = (self._recent_bytes + arrival.data)[-count:]
        if name := detect(self._recent_bytes, self._protocol):
            return self.expected or DECODERS[name](self.source)
        if arrival.data and self._has_baud:
            self._maybe_change_baud(arrival)
        return None

    def fallback_decoder(self) -> Decoder | None:
        """If detection failed: the given protocol's decoder, else `lines` for text, else None."""
        return self.expected or (DECODERS["lines"](self.source) if self._reads_as_text() else None)

    def why_no_samples(self) -> Finding | None:
        """The warning that the bytes received are not understood; None if none were received."""
        if not self._recent_bytes:
            return None
        maybe_wrong_baud = self._has_baud and not self._reads_as_text()
        tried = self._bauds[: self._baud_changes + 1] if maybe_wrong_baud else ()
        return not_understood(self.source, self._recent_bytes, self._protocol, tried)

    def _keep(self, arrival: Arrival) -> None:
        """Append an arrival to `kept`, and drop the oldest beyond KEPT_BYTES."""
        self.kept.append(arrival)
        self._kept_bytes += len(arrival.data)
        while self._kept_bytes > KEPT_BYTES:
            self._kept_bytes -= len(self.kept.popleft().data)

    def _reads_as_text(self) -> bool:
        """Whether the latest bytes at this baud rate are printable text."""
        recent = self._recent_bytes[-min(self._bytes_at_baud or SHOWN_BYTES, SHOWN_BYTES) :]
        return len(recent) >= MIN_TEXT_BYTES and is_text(recent)

    def _maybe_change_baud(self, arrival: Arrival) -> None:
        """Count the arrival, and move to the next baud rate after DWELL_SECONDS of noise, or after
        MIN_DWELL_SECONDS and DWELL_BYTES. Sets `failed` after GIVE_UP_SECONDS and every rate."""
        now = arrival.time
        if not self._bytes_at_baud:  # Silence before the first bytes counts, up to half the dwell.
            self._dwell_start = max(self._dwell_start or now, now - DWELL_SECONDS / 2)
        self._bytes_at_baud += len(arrival.data)
        if self._reads_as_text():
            self._dwell_start, self._noise_start = now, None
            return
        self._noise_start = self._noise_start or now
        dwell = MIN_DWELL_SECONDS if self._bytes_at_baud >= DWELL_BYTES else DWELL_SECONDS
        if now - self._dwell_start >= dwell:
            self._baud_changes += 1
            self._bytes_at_baud, self._dwell_start = 0, now
            long_enough = now - self._noise_start >= GIVE_UP_SECONDS
            self.failed = long_enough and self._baud_changes >= len(self._bauds)


def not_understood(
    source: str, recent_bytes: bytes, protocol: str | None, bauds: Sequence[int] = ()
) -> Finding:
    """The warning for bytes that fit no protocol, or not the given one, at the `bauds` tried."""
    how, remedy = "", "Print a line for each sample, such as time,gx,gy,gz."
    if protocol and (other := detect(recent_bytes)):
        how, remedy = f" as {protocol}", f"They look like --protocol {other}."
    elif bauds:
        how = f" (at {', '.join(map(str, bauds))} baud)"
        remedy = "Give the device's --baud and --protocol."
    sample = repr(recent_bytes[-SHOWN_BYTES:])[1:]
    message = f"Bytes come from {source} but are not understood{how}: {sample}"
    return Finding("noise", message, remedy)
