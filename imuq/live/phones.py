"""Phones as live IMUs: phyphox is polled, and Sensor Logger pushes.

Each link turns its app's JSON into lines of `sensor,time,x,y,z`, and `PhoneReadings` joins those
into samples, by the rules that serve the apps' saved recordings.
"""

import http.client
import json
import math
import re
import socket
import sys
import time
from collections import defaultdict, deque
from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Any, Self
from urllib.parse import quote

import numpy as np

from imuq.errors import ImuqError, printable
from imuq.live.network import CONNECT_SECONDS, Endpoint, listen, unreachable
from imuq.readers.platforms import SENSOR_LOGGER_FORCES, phone_unit, sensor_logger_platform
from imuq.readers.ports import Link
from imuq.readers.protocols.decoder import Decoder, triple
from imuq.readers.table import Header, Rows
from imuq.readers.timing.join import GravityAdder, Joiner
from imuq.report import Finding
from imuq.stream import Floats
from imuq.units import M_S2

LARGEST_MESSAGE = 1 << 22  # Bytes, in one request or answer.
# The exceptions that JSON of an unexpected shape can cause.
MALFORMED = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError)
MAX_WAIT_SECONDS = 0.1  # A gyro's sample waits this long for the other sensors.
COLUMNS = b"sensor,time (ns),x,y,z\n"


def _line(sensor: str, nanoseconds: Any, values: Iterable[Any]) -> bytes:
    """One reading as a line of COLUMNS; empty if it has no time or lacks a number."""
    with suppress(*MALFORMED):
        x, y, z = map(float, values)
        if 0 <= int(nanoseconds) < 2**63 and math.isfinite(x + y + z):
            return f"{sensor},{int(nanoseconds)},{x!r},{y!r},{z!r}\n".encode()
    return b""


@dataclass(frozen=True)
class App:
    """An app's names for its streams, the best first."""

    name: str
    advice: str
    gyros: tuple[str, ...]
    forces: tuple[tuple[str, ...], ...]  # Each is the streams whose sum holds gravity.
    mags: tuple[str, ...]

    @property
    def streams(self) -> set[str]:
        """The names of all the streams that imuq uses."""
        return {*self.gyros, *self.mags}.union(*self.forces)


PHYPHOX = App(
    "phyphox",
    "Open an experiment that has the gyroscope. For --fuse, make one with + and `Add simple "
    "experiment`, and tick the accelerometer too.",
    ("gyroscope",),
    (("accelerometer",), ("linear_acceleration", "gravity")),
    ("magnetic_field",),
)
SENSOR_LOGGER = App(
    "Sensor Logger",
    "Turn on Gyroscope in the app, and for --fuse Accelerometer and Gravity too.",
    ("gyroscope", "gyroscopeuncalibrated"),
    SENSOR_LOGGER_FORCES,
    ("magnetometer", "magnetometeruncalibrated"),
)


class PhoneReadings(Decoder):
    """Decodes lines of COLUMNS into one row per gyro reading, with the other sensors joined."""

    MAX_UNJOINED = 1 << 16

    def __init__(self, source: str, app: App) -> None:
        super().__init__(source)
        self.format, self.advice, self._app = app.name, app.advice, app
        self._readings: defaultdict[str, deque[tuple[int, list[float]]]] = defaultdict(
            lambda: deque(maxlen=self.MAX_UNJOINED)
        )
        self._parts: dict[str, tuple[str, ...]] = {}  # The streams that make each sensor.
        self.sparse = True
        self._origin = 0  # Nanoseconds, in whole seconds.

    def _consume(self, data: bytes) -> None:
        for line in data.removeprefix(COLUMNS).decode().splitlines():
            stream, nanoseconds, *values = line.split(",")
            self._readings[stream].append((int(nanoseconds), list(map(float, values))))
        gyros = self._parts.get("gyro") or self._app.gyros
        waiting = max(len(self._readings.get(gyro, ())) for gyro in gyros)
        self.samples = waiting + self.samples * bool(self._parts)

    def _close(self) -> None:
        """Do nothing: the links pass on only whole lines, so no bytes are left over."""

    def _release(self, force: bool) -> Rows | None:
        if force and self.samples and not self.header:
            self._choose_streams()
        if not self.header:
            return None
        for sensor, (stream, *others) in self._parts.items():
            t, values = self._pop(stream)
            if others:
                t, values = self._add_gravity(t, values, others[0], force)
            self._joiner.push(sensor, t, values)
        self._readings.clear()
        if force:
            self._joiner.end()
        t, sensors = self._joiner.take()
        if force:
            self._start_joining()
        stamps = np.round(t * 1e9).astype(np.int64) + self._origin
        columns = [stamps, *np.hstack([sensors[sensor] for sensor in self._parts]).T]
        return Rows(dict(enumerate(columns))) or None

    def _choose_streams(self) -> None:
        """Pick each sensor's best stream among those received, and make the header."""
        app, present = self._app, set(self._readings)
        choices = {"gyro": zip(app.gyros), "accel": app.forces, "mag": zip(app.mags)}
        for sensor, candidates in choices.items():
            if parts := next((parts for parts in candidates if present.issuperset(parts)), None):
                self._parts[sensor] = parts
        self._origin = self._readings[self._parts["gyro"][0]][0][0] // 10**9 * 10**9
        units = {"gyro": "rad/s", "accel": M_S2.name, "mag": "uT"}
        if app is SENSOR_LOGGER and "accel" in self._parts:
            norms = {
                stream: float(np.median([math.hypot(*xyz) for _, xyz in self._readings[stream]]))
                for *_, stream in app.forces
                if stream in present
            }
            self.platform = sensor_logger_platform(norms, norms.values())
            units["accel"] = phone_unit(norms[self._parts["accel"][-1]]).name
        streams = ", ".join(" + ".join(parts) for parts in self._parts.values())
        names = (name for sensor in self._parts for name in triple(sensor, units[sensor]))
        self.header = Header(self.source, f"{app.name} ({streams})", ("time (ns)", *names))
        self._start_joining()

    def _start_joining(self) -> None:
        """Make new, empty joiners."""
        self._joiner = Joiner(self._parts.keys() - {"gyro"}, MAX_WAIT_SECONDS)
        self._adder = GravityAdder(MAX_WAIT_SECONDS)

    def _pop(self, stream: str) -> tuple[Floats, Floats]:
        """Remove a stream's waiting readings, and return their times in s and (n, 3) values."""
        readings = self._readings.pop(stream, ())
        t = np.array([(nanoseconds - self._origin) / 1e9 for nanoseconds, _ in readings])
        return t, np.array([values for _, values in readings]).reshape(-1, 3)

    def _add_gravity(
        self, t: Floats, values: Floats, gravity: str, force: bool
    ) -> tuple[Floats, Floats]:
        """The times and specific forces from linear accelerations and the `gravity` stream."""
        self._adder.push("linear", t, values)
        self._adder.push("gravity", *self._pop(gravity))
        if force:
            self._adder.end()
        t, parts = self._adder.take()
        return t, parts["accel"]


# phyphox's remote interface.

PHYPHOX_PORT = 8080  # Android's. An iPhone serves on 80.
POLL_SECONDS = 0.05
LOST_SECONDS = 2.0  # The phone buffers its readings, so a shorter failure loses nothing.


class Phyphox(Link):
    """Polls the phone over HTTP, and no other host, for readings newer than the last.
    A request takes a moment, so this is the one link whose `read` waits."""

    def __init__(self, url: str, listen_only: bool) -> None:
        super().__init__(url)
        self.decoder = PhoneReadings(url, PHYPHOX)
        self._endpoint = Endpoint.of(url, PHYPHOX_PORT)
        self._may_start, self._pending_header = not listen_only, COLUMNS
        self._buffers: dict[str, list[str]] = {}  # Each stream's, for t, x, y and z.
        self._since: dict[str, float] = {}
        self._separators = ["%7C", "|"]  # Older Android versions do not decode the first.
        self._due = self._answered = 0.0

    def connect(self) -> Self:
        """Find the experiment's sensors and start it. After a lost link, go on where it broke."""
        try:
            buffers = _sensor_buffers(self._get("/config"))
            if "gyroscope" not in buffers:
                problem = f"The experiment at {self.name} gives no gyroscope with its times"
                raise ImuqError(problem, PHYPHOX.advice)
            if buffers != self._buffers:
                self._buffers, self._since = buffers, self._latest(buffers)
            if self._may_start and self._get("/control?cmd=start")["result"] is False:
                raise ImuqError(f"{self.name} will not start", "Start it on the phone.")
        except OSError as error:
            remedy = "Choose `Allow remote access` in phyphox, and give the address that it shows."
            raise unreachable(self.name, error, remedy) from error
        except MALFORMED as error:
            remedy = "Give the address and port that the app shows, and update it if it is old."
            raise ImuqError(f"{self.name} does not answer as phyphox does", remedy) from error
        self._may_start, self._answered = False, time.monotonic()
        return self

    def read(self, size: int) -> bytes:
        if time.monotonic() < self._due:
            return b""
        try:
            lines, self._answered = self._poll(), time.monotonic()
        except (OSError, *MALFORMED) as error:
            lines = b""
            self._separators.reverse()
            self.ignored += not isinstance(error, OSError)
            if time.monotonic() - self._answered > LOST_SECONDS:
                raise ConnectionError from error
        self._due = time.monotonic() + POLL_SECONDS
        if lines:
            lines, self._pending_header = self._pending_header + lines, b""
        return lines

    def silence(self) -> Finding:
        return Finding("silence", f"{self.name} is not measuring", "Press play in phyphox.")

    def _poll(self) -> bytes:
        """Fetch each stream's new readings, as lines of COLUMNS."""
        queries = []
        for stream, names in self._buffers.items():
            clock, *axes = (quote(name, "") for name in names)
            since = f"{self._since[stream]:.9f}" if self._since[stream] > 0 else "full"
            by_clock = f"{self._separators[0]}{clock}" * (since != "full")
            queries += [f"{clock}={since}", *(f"{axis}={since}{by_clock}" for axis in axes)]
        try:
            answer = self._get("/get?" + "&".join(queries))["buffer"]
        except OverflowError:  # The link was lost for so long that the phone has too many readings.
            self._since = self._latest(self._buffers)
            return b""
        lines, newest = [], dict(self._since)
        for stream, names in self._buffers.items():
            for t, *values in zip(*(answer[name]["buffer"] for name in names), strict=False):
                if t is not None and self._since[stream] < t < math.inf:
                    lines.append(_line(stream, round(t * 1e9), values))
                    newest[stream] = t
        if lines and self._since["gyroscope"] > 0:
            del self._separators[1:]
        if not lines and self._latest(self._buffers)["gyroscope"] < newest["gyroscope"]:
            newest = dict.fromkeys(newest, -math.inf)  # The experiment was cleared.
        self._since = newest
        return b"".join(lines)

    def _latest(self, buffers: dict[str, list[str]]) -> dict[str, float]:
        """The time of each stream's last reading, in s; −inf if it has none."""
        clocks = {stream: names[0] for stream, names in buffers.items()}
        answer = self._get("/get?" + "&".join(quote(name, "") for name in clocks.values()))
        times = {stream: answer["buffer"][name]["buffer"] for stream, name in clocks.items()}
        known = {stream: [float(t) for t in times[stream] if t is not None] for stream in times}
        return {stream: max(each, default=-math.inf) for stream, each in known.items()}

    def _get(self, path: str) -> Any:
        """The JSON at a path on the phone. Unlike urllib, this uses no proxy and no redirect."""
        deadline, body = time.monotonic() + CONNECT_SECONDS, bytearray()
        with closing(http.client.HTTPConnection(*self._endpoint, CONNECT_SECONDS)) as connection:
            try:
                connection.request("GET", path)
                with connection.getresponse() as response:
                    while response.status == 200 and (piece := response.read1(1 << 16)):
                        body += piece
                        if len(body) > LARGEST_MESSAGE or time.monotonic() > deadline:
                            raise OverflowError("the answer is too long")
            except http.client.HTTPException as error:
                raise ValueError("the answer is not HTTP") from error
        return json.loads(body)


def _sensor_buffers(config: Any) -> dict[str, list[str]]:
    """The names of each sensor's buffers, which are the experiment's author's to choose."""
    buffers: dict[str, list[str]] = {}
    for sensor in config["inputs"]:
        outputs = {key: str(name) for out in sensor.get("outputs", ()) for key, name in out.items()}
        if sensor["source"] in PHYPHOX.streams and outputs.keys() >= set("txyz"):
            buffers.setdefault(sensor["source"], [outputs[key] for key in "txyz"])
    return buffers


# Sensor Logger's HTTP push.

# One more takes the place of the oldest, so that slow clients cannot shut the phone out.
MAX_CLIENTS = 16
CLIENT_SECONDS = 10.0
LONGEST_HEAD = 1 << 14
# For an earlier batch: when a recording is joined, and when one is known to be missing.
FIRST_WAIT_SECONDS, WAIT_SECONDS = 0.3, 2.0
MAX_WAITING, WAITING_BYTES = 1024, 1 << 24
SHOWN_IN_APP = 499  # The status whose text the app shows to its user.


@dataclass
class _Client:
    """An open HTTP connection, its deadline in monotonic s, and its request so far."""

    socket: socket.socket
    deadline: float
    request: bytearray = field(default_factory=bytearray)


class SensorLogger(Link):
    """A non-blocking HTTP server for the app's pushes. It follows the first phone that sends."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        self.decoder = PhoneReadings(url, SENSOR_LOGGER)
        self._listener = listen(url, socket.SOCK_STREAM)
        self._clients: deque[_Client] = deque()
        self._device: str | None = None
        self._sessions: deque[str] = deque(maxlen=16)  # The last is the one that is followed.
        self._next: int | None = None
        self._waiting: dict[int, tuple[float, bytes]] = {}  # Since when, and the lines.
        self._ready = [COLUMNS]
        self._push_url = _push_url(Endpoint(*self._listener.getsockname()[:2]))
        self.notices.append(f"In Sensor Logger's settings, turn on HTTP Push to {self._push_url}")

    def read(self, size: int) -> bytes:
        now = time.monotonic()
        with suppress(OSError):
            connection = self._listener.accept()[0]
            connection.setblocking(False)
            self._clients.append(_Client(connection, now + CLIENT_SECONDS))
        for client in list(self._clients):
            if status := self._serve(client, now):
                self._answer(client, status)
        if len(self._clients) > MAX_CLIENTS:
            self._answer(self._clients[0], 408)
        self._put_in_order(now)
        return self._take_ready()

    def read_remaining(self) -> bytes:
        self._put_in_order(math.inf)
        return self._take_ready()

    def close(self) -> None:
        for connection in self._listener, *(client.socket for client in self._clients):
            connection.close()

    def silence(self) -> Finding:
        return Finding(
            "silence",
            f"No readings have come to {self.name}",
            f"Turn on HTTP Push to {self._push_url} and start recording. Check the firewall, and "
            "that the phone is on this network: 127.0.0.1 is only this computer.",
        )

    def _serve(self, client: _Client, now: float) -> int | None:
        """Read a client's available bytes. Returns the HTTP status once its request is complete."""
        try:
            piece = client.socket.recv(1 << 18)
        except BlockingIOError:
            return 408 if now > client.deadline else None
        except OSError:
            return 400
        client.request += piece
        if (end := client.request.find(b"\r\n\r\n", 0, LONGEST_HEAD)) < 0:
            return 400 if len(client.request) > LONGEST_HEAD or not piece else None
        length = re.search(rb"(?im)^content-length: *(\d{1,18})\s*$", client.request[:end])
        if not (client.request.startswith(b"POST ") and length):
            return 400
        if (size := int(length[1])) > LARGEST_MESSAGE:
            problem = f"a batch of over {LARGEST_MESSAGE >> 20} MB was refused"
            self.notices.append(Finding("large batch", problem, "Shorten the app's batch period."))
            return 413
        if len(client.request) < end + 4 + size:
            return None if piece else 400
        try:
            return self._take(json.loads(client.request[end + 4 :][:size]), now)
        except MALFORMED:
            return 400

    def _answer(self, client: _Client, status: int) -> None:
        """Send the client an HTTP status, and close its connection."""
        self._clients.remove(client)
        self.ignored += status != 200
        text = "imuq is following another phone." * (status == SHOWN_IN_APP)
        head = f"HTTP/1.1 {status} {http.client.responses.get(status, 'Refused')}\r\n"
        head += f"Content-Length: {len(text)}\r\nConnection: close\r\n\r\n"
        with closing(client.socket), suppress(OSError):
            client.socket.send((head + text).encode())

    def _take(self, batch: Any, now: float) -> int:
        """Queue a batch's readings under its message number, and return the HTTP status."""
        streams = SENSOR_LOGGER.streams
        readings = [
            _line(reading["name"], reading.get("time"), map(values.get, "xyz"))
            for reading in batch["payload"]
            if isinstance(reading, dict) and str(reading.get("name")) in streams
            if isinstance(values := reading.get("values"), dict)
        ]
        readings.sort(key=lambda line: int(line.split(b",")[1]) if line else 0)
        lines = b"".join(readings)
        device, session = (str(batch.get(key))[:100] for key in ("deviceId", "sessionId"))
        if not lines and session not in self._sessions:  # As from the app's test button.
            return 200
        number = int(batch["messageId"])
        if self._device is None:
            self._device = device
            self.notices.append(f"Following the phone {printable(device, 40)}")
        if device != self._device:
            return SHOWN_IN_APP
        if session not in self._sessions:
            self._put_in_order(math.inf)
            self._sessions.append(session)
            self._next = None
        if self._next is not None and number < self._next - MAX_WAITING:
            self._next = None  # The number that led here was wrong.
        if session == self._sessions[-1] and (self._next is None or number >= self._next):
            self._waiting.setdefault(number, (now, lines))
        else:
            self.ignored += 1  # It is a repeat, or too late.
        return 200

    def _put_in_order(self, now: float) -> None:
        """Release the waiting batches by number, and skip a missing one after a wait."""
        while self._waiting:
            number = min(self._waiting)
            if number != (self._next or 0):
                arrivals, texts = zip(*self._waiting.values(), strict=True)
                max_wait = FIRST_WAIT_SECONDS if self._next is None else WAIT_SECONDS
                has_room = len(texts) < MAX_WAITING and sum(map(len, texts)) < WAITING_BYTES
                if now - min(arrivals) < max_wait and has_room:
                    return
                if self._next is not None:
                    problem = f"the phone's batch {self._next} never came, so a turn may be lost"
                    self.notices.append(Finding("lost batches", problem, "Check the network."))
            self._ready.append(self._waiting.pop(number)[1])
            self._next = number + 1

    def _take_ready(self) -> bytes:
        """Remove and return the released lines; nothing while there is only the header."""
        if self._ready == [COLUMNS]:
            return b""
        ready, self._ready = self._ready, []
        return b"".join(ready)


def _push_url(bound: Endpoint) -> str:
    """The URL, or the alternatives, to enter in the app for a server at this address."""
    hosts = [bound.host]
    if bound.host in ("0.0.0.0", "::"):
        hosts = (bound.host == "0.0.0.0" and own_addresses()) or ["THIS-COMPUTERS-ADDRESS"]
    return " or ".join(f"http://{Endpoint(host, bound.port)}/data" for host in hosts)


def own_addresses() -> list[str]:
    """The IPv4 addresses of this computer's interfaces, where available. Nothing is sent."""
    addresses = []
    if sys.platform != "win32":
        import fcntl

        get_address = 0x8915 if sys.platform == "linux" else 0xC0206921  # SIOCGIFADDR
        with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as unbound:
            for _, interface in socket.if_nameindex():
                with suppress(OSError):
                    answer = fcntl.ioctl(unbound, get_address, interface.encode().ljust(64, b"\0"))
                    addresses.append(socket.inet_ntoa(answer[20:24]))
    return [address for address in addresses if not address.startswith("127.")]
