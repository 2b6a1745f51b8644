"""Links over a network: a TCP connection that notices a dead peer, and a UDP listener."""

import re
import socket
import time
from collections import Counter, deque
from contextlib import suppress
from typing import NamedTuple, Self
from urllib.parse import urlsplit

from imuq.errors import ImuqError, UsageError
from imuq.readers.ports import DETECTION_BYTES, Link, not_understood
from imuq.readers.protocols import BINARY, detect
from imuq.report import Finding

CONNECT_SECONDS = 3.0


class Endpoint(NamedTuple):
    """A network address: a host's name or IP address, and a port."""

    host: str
    port: int

    @classmethod
    def of(cls, url: str, default_port: int | None = None) -> Self:
        """Parse a URL's host and port. Raises UsageError if either is missing or invalid."""
        with suppress(ValueError):
            parts = urlsplit(url)
            port = default_port if parts.port is None else parts.port
            if parts.hostname and parts.hostname.encode("idna") and port:
                return cls(parts.hostname, port)
        problem = f"{url} lacks a valid address or port"
        raise UsageError(problem, f"Write it as {url.partition(':')[0]}://ADDRESS:PORT.")

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{host}:{self.port}" if self.port else host


def unreachable(url: str, error: Exception, remedy: str) -> ImuqError:
    """The error for a connection that cannot be made, with the system's reason."""
    cause = getattr(error, "strerror", None) or str(error)[:80] or type(error).__name__
    return ImuqError(f"{url} cannot be reached: {cause}", remedy)


def listen(url: str, kind: socket.SocketKind) -> socket.socket:
    """A non-blocking TCP server or UDP socket (by `kind`), bound to the URL's address only."""
    try:
        family, *_, address = socket.getaddrinfo(*Endpoint.of(url), type=kind)[0]
        if kind == socket.SOCK_STREAM:
            listener = socket.create_server(address, family=family)
        else:
            listener = socket.socket(family, kind)
            if family == socket.AF_INET6:
                listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            listener.bind(address)
    except OSError as error:
        raise ImuqError(
            f"Cannot listen on {url}: {(error.strerror or str(error)).partition(' (')[0]}",
            "Give an address of this computer, or 0.0.0.0 for all of them, and a port above 1023 "
            "that no other program has.",
        ) from error
    listener.setblocking(False)
    return listener


# After IDLE_SECONDS of silence a peer is probed each second; this many unanswered mean it is dead.
IDLE_SECONDS, KEEPALIVE_PROBES = 2, 3


class TcpLink(Link):
    """A TCP connection with keepalive probes, since a device that loses power closes nothing."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        try:
            self._socket = socket.create_connection(Endpoint.of(url), CONNECT_SECONDS)
        except OSError as error:
            remedy = "Check the address, and that the device is serving."
            raise unreachable(url, error, remedy) from error
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        keepalive_options = {
            "TCP_KEEPIDLE": IDLE_SECONDS,
            "TCP_KEEPALIVE": IDLE_SECONDS,  # The same, on macOS.
            "TCP_KEEPINTVL": 1,
            "TCP_KEEPCNT": KEEPALIVE_PROBES,
            # In ms. No probes are sent while written data is unacknowledged, so limit that too.
            "TCP_USER_TIMEOUT": 1000 * (IDLE_SECONDS + KEEPALIVE_PROBES),
        }
        for name, value in keepalive_options.items():
            with suppress(AttributeError, OSError):  # Each system has some of them.
                self._socket.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

    def read(self, size: int) -> bytes:
        """Up to `size` received bytes; empty if none wait. Raises OSError if the link is lost."""
        try:
            if data := self._socket.recv(size):
                return data
        except BlockingIOError:
            return b""
        raise ConnectionError("closed by the device")

    def write(self, data: bytes) -> None:
        self._socket.send(data)

    def close(self) -> None:
        self._socket.close()


LARGEST_DATAGRAM = 1 << 16
SYSTEM_BUFFER_BYTES = 1 << 22
DATAGRAMS_AT_ONCE = 256
# A sender that is silent for this long may have restarted, and so have a new port.
TAKEOVER_SECONDS = 2.0
# Limits on the number and total size of the held datagrams. The oldest are dropped.
MAX_HELD, HELD_BYTES = 4096, 1 << 20
MAX_SENDERS = 16  # The number that are tested at a time, and remembered as other devices.
MIN_PORTS = 4  # A sender with this many ports, each used once, opens a socket for each datagram.


class UdpLink(Link):
    """Receives datagrams from one sender, the "followed" one: the first to use a known protocol.
    Datagrams of senders that may yet be followed are "held". Another port of the same host takes
    over if it first sends after the followed one has stopped, as a restarted board does."""

    ordered = False

    def __init__(self, url: str, protocol: str | None) -> None:
        super().__init__(url)
        self._protocol = protocol  # From --protocol; None accepts any known one.
        self._socket = listen(url, socket.SOCK_DGRAM)
        with suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SYSTEM_BUFFER_BYTES)
        self._followed: Endpoint | None = None  # None until chosen. Port 0 stands for any port.
        self._reply_to: tuple[str | int, ...] = ()  # The socket address that `write` sends to.
        self._last_received = -TAKEOVER_SECONDS  # Monotonic s, of the last followed datagram.
        self._lacks_line_ends = False  # Whether each datagram is a text line with no newline.
        self._other_devices: deque[Endpoint] = deque(maxlen=MAX_SENDERS)  # Not to be followed.
        self._held: deque[tuple[Endpoint, bytes]] = deque()  # (sender, datagram), oldest first.
        self._held_size = 0  # Bytes, in all the held datagrams.
        self._has_new_held = False  # Whether any came since a sender was last sought among them.
        self._held_tail = b""  # The latest bytes that were held, to quote in an error message.

    def read(self, size: int) -> bytes:
        """Receive the waiting datagrams, and return the followed sender's, joined. If there is no
        such sender, or it has been silent for TAKEOVER_SECONDS, try to choose one."""
        ready, now = [], time.monotonic()
        for _ in range(DATAGRAMS_AT_ONCE):
            try:
                data, address = self._socket.recvfrom(LARGEST_DATAGRAM)
            except BlockingIOError:
                break
            except ConnectionError:  # Windows reports an undelivered reply here.
                continue
            sender = Endpoint(*address[:2])
            if self._follows(sender):
                self._reply_to, self._last_received = address, now
                self._reject_held()
                ready.append(data)
            else:
                self._hold(sender, data)
        if self._has_new_held and now - self._last_received >= TAKEOVER_SECONDS:
            ready += self._choose_sender(now)
        return b"".join(map(_as_line, ready) if self._lacks_line_ends else ready)

    def write(self, data: bytes) -> None:
        if self._reply_to:
            self._socket.sendto(data, self._reply_to)

    def close(self) -> None:
        self._socket.close()

    def silence_warning(self) -> Finding:
        """Why no samples have come, with a remedy: unrecognised datagrams, or none at all."""
        if self._held_tail:
            return not_understood(self.name, self._held_tail, self._protocol)
        return Finding(
            "silence",
            f"No datagrams have come to {self.name}",
            "Set the device to send to this computer's address and this port, and check the "
            "firewall. 127.0.0.1 is only this computer; 0.0.0.0 is every network.",
        )

    def _follows(self, sender: Endpoint) -> bool:
        """Whether a datagram's sender is the one that is followed."""
        return self._followed in (sender, (sender.host, 0))

    def _hold(self, sender: Endpoint, data: bytes) -> None:
        """Count an unfollowed datagram as ignored; hold it if the sender may yet be followed."""
        self.ignored += 1
        if self._followed and (sender.host != self._followed.host or sender in self._other_devices):
            return
        self._held.append((sender, data))
        self._held_size, self._has_new_held = self._held_size + len(data), True
        self._held_tail = (self._held_tail + data)[-DETECTION_BYTES:]
        while len(self._held) > MAX_HELD or self._held_size > HELD_BYTES:
            self._held_size -= len(self._held.popleft()[1])

    def _reject_held(self) -> None:
        """Discard the held datagrams, and remember their senders as other devices."""
        if self._held:
            self._other_devices.extend({sender for sender, _ in self._held})
            self._held.clear()
        self._held_size, self._has_new_held = 0, False

    def _choose_sender(self, now: float) -> list[bytes]:
        """Start following a held sender whose protocol is recognised, and return its datagrams; or
        [] if there is none. The ports of a host that each sent once are grouped as port 0."""
        self._has_new_held, counts = False, Counter(sender for sender, _ in self._held)
        senders: dict[Endpoint, list[bytes]] = {}
        for sender, data in self._held:
            port = sender.port if counts[sender] > 1 else 0
            senders.setdefault(sender._replace(port=port), []).append(data)
        for sender, datagrams in list(senders.items())[-MAX_SENDERS:]:
            if (sender.port or len(datagrams) >= MIN_PORTS) and self._is_recognised(datagrams):
                self._followed, self._reply_to, self._last_received = sender, sender, now
                self._held = deque(held for held in self._held if not self._follows(held[0]))
                self._reject_held()
                self.ignored -= len(datagrams)
                self.notices.append(f"Following {sender}")
                return datagrams
        return []

    def _is_recognised(self, datagrams: list[bytes]) -> bool:
        """Whether the datagrams are in a known protocol. Also sets `_lacks_line_ends`: true if they
        are not binary, and a newline after each makes their lines more alike."""
        recent = datagrams[-DATAGRAMS_AT_ONCE:]
        stream = b"".join(recent)[-DETECTION_BYTES:]
        lines = b"".join(map(_as_line, recent))[-DETECTION_BYTES:]
        try:
            is_binary = detect(stream, self._protocol) in BINARY
            more_regular = _distinct_line_bytes(lines) < _distinct_line_bytes(stream)
            self._lacks_line_ends = more_regular and not is_binary
            return bool(detect(lines if self._lacks_line_ends else stream, self._protocol))
        except ImuqError:  # Such as two different headers.
            return False


def _as_line(datagram: bytes) -> bytes:
    """The datagram with one line end, and without the zero that ends a string in C."""
    return datagram.rstrip(b"\0\r\n") + b"\n"


def _distinct_line_bytes(text: bytes) -> int:
    """The total length of the distinct lines once each number is 0; low if lines are alike."""
    return sum(map(len, set(re.sub(rb"[-+]?[\dA-F]+", b"0", text).splitlines())))
