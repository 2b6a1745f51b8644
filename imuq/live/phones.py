"""Phones as live IMUs: phyphox is polled, and Sensor Logger pushes.

A "stream" is an app's series of readings of one kind, such as `gyroscope` or `gravity`. Each link
turns its app's JSON into lines of `stream,time,x,y,z` (see COLUMNS), and `PhoneReadings` joins
those into samples, by the same rules as for the apps' saved recordings."""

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


def _line(stream: str, nanoseconds: Any, values: Iterable[Any]) -> bytes:
    """One reading as a CSV line in the order of COLUMNS; empty if its time or a value is bad."""
    with suppress(*MALFORMED):
        x, y, z = map(float, values)
        if 0 <= int(nanoseconds) < 2**63 and math.isfinite(x + y + z):
            return f"{stream},{int(nanoseconds)},{x!r},{y!r},{z!r}\n".encode()
    return b""


@dataclass(frozen=True)
class App:
    """A phone app's names for the streams of each sensor, in order of preference."""

    name: str
    advice: str  # The remedy to print if the app sends no gyro readings.
    gyros: tuple[str, ...]
    forces: tuple[tuple[str, ...], ...]  # Each entry lists streams that sum to the specific force.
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

    MAX_UNJOINED = 1 << 16  # Readings kept per stream; the oldest are dropped.

    def __init__(self, source: str, app: App) -> None:
        super().__init__(source)
        self.format, self.advice, self._app = app.name, app.advice, app
        self._readings: defaultdict[str, deque[tuple[int, list[float]]]] = defaultdict(
            lambda: deque(maxlen=self.MAX_UNJOINED)  # Per stream: unjoined (time in ns, [x, y, z]).
        )
        self._sensor_streams: dict[str, tuple[str, ...]] = {}  # Chosen for gyro, accel and mag.
        self.sparse = True  # A row may have no accelerometer reading.
        self._origin_ns = 0  # The first gyro time, floored to a second. Joining uses s after it.

    def _consume(self, data: bytes) -> None:
        """Store whole lines by stream, and update `samples`, the count of gyro readings so far."""
        for line in data.removeprefix(COLUMNS).decode().splitlines():
            stream, nanoseconds, *values = line.split(",")
            self._readings[stream].append((int(nanoseconds), list(map(float, values))))
        gyros = self._sensor_streams.get("gyro") or self._app.gyros
        unjoined = max(len(self._readings.get(gyro, ())) for gyro in gyros)
        self.samples = unjoined + self.samples * bool(self._sensor_streams)

    def _close(self) -> None:
        """Do nothing: the links pass on only whole lines, so no bytes are left over."""

    def _release(self, force: bool) -> Rows | None:
        """Join the stored readings, and return the complete rows, or None. `force` chooses the
        streams if that is still to do, and stops gyro readings waiting for the other sensors."""
        if force and self.samples and not self.header:
            self._choose_streams()
        if not self.header:
            return None
        for sensor, (stream, *gravity) in self._sensor_streams.items():
            t, values = self._pop(stream)
            if gravity:  # A second stream is gravity, and the first is then linear acceleration.
                t, values = self._add_gravity(t, values, gravity[0], force)
            self._joiner.push(sensor, t, values)
        self._readings.clear()
        if force:
            self._joiner.end()
        t, sensors = self._joiner.take()
        if force:
            self._start_joining()
        times_ns = np.round(t * 1e9).astype(np.int64) + self._origin_ns
        columns = [times_ns, *np.hstack([sensors[sensor] for sensor in self._sensor_streams]).T]
        return Rows(dict(enumerate(columns))) or None

    def _choose_streams(self) -> None:
        """Pick each sensor's preferred streams among those received, set the time origin, and make
        the header. For Sensor Logger, also infer the accelerometer's sign and unit."""
        app, present = self._app, set(self._readings)
        choices = {"gyro": zip(app.gyros), "accel": app.forces, "mag": zip(app.mags)}
        for sensor, candidates in choices.items():
            if parts := next((parts for parts in candidates if present.issuperset(parts)), None):
                self._sensor_streams[sensor] = parts
        first_gyro_ns = self._readings[self._sensor_streams["gyro"][0]][0][0]
        self._origin_ns = first_gyro_ns // 10**9 * 10**9
        units = {"gyro": "rad/s", "accel": M_S2.name, "mag": "uT"}
        if app is SENSOR_LOGGER and "accel" in self._sensor_streams:
            norms = {  # The median norm of each received stream that includes gravity.
                stream: float(np.median([math.hypot(*xyz) for _, xyz in self._readings[stream]]))
                for *_, stream in app.forces
                if stream in present
            }
            self.platform = sensor_logger_platform(norms, norms.values())
            units["accel"] = phone_unit(norms[self._sensor_streams["accel"][-1]]).name
        streams = ", ".join(" + ".join(parts) for parts in self._sensor_streams.values())
        names = (name for sensor in self._sensor_streams for name in triple(sensor, units[sensor]))
        self.header = Header(self.source, f"{app.name} ({streams})", ("time (ns)", *names))
        self._start_joining()

    def _start_joining(self) -> None:
        """Make empty joiners: one matches readings to gyro times, and one adds gravity."""
        self._joiner = Joiner(self._sensor_streams.keys() - {"gyro"}, MAX_WAIT_SECONDS)
        self._gravity_adder = GravityAdder(MAX_WAIT_SECONDS)

    def _pop(self, stream: str) -> tuple[Floats, Floats]:
        """Remove a stream's readings; return their times in s after the origin, and (n, 3) xyz."""
        readings = self._readings.pop(stream, ())
        t = np.array([(nanoseconds - self._origin_ns) / 1e9 for nanoseconds, _ in readings])
        return t, np.array([values for _, values in readings]).reshape(-1, 3)

    def _add_gravity(
        self, t: Floats, linear: Floats, gravity_stream: str, force: bool
    ) -> tuple[Floats, Floats]:
        """Consume the gravity readings, add them to the (n, 3) `linear` accelerations at `t` s, and
        return the sums' times and values. Unless `force`, a row may wait for a later call."""
        self._gravity_adder.push("linear", t, linear)
        self._gravity_adder.push("gravity", *self._pop(gravity_stream))
        if force:
            self._gravity_adder.end()
        t, parts = self._gravity_adder.take()
        return t, parts["accel"]


# phyphox's remote interface.

PHYPHOX_PORT = 8080  # Android's. An iPhone serves on 80.
POLL_SECONDS = 0.05
LOST_SECONDS = 2.0  # The phone buffers its readings, so a shorter failure loses nothing.


class Phyphox(Link):
    """Polls the phyphox app over HTTP for new readings, so its `read`, unlike others, blocks.
    phyphox keeps each of a stream's t, x, y and z in a named array that it calls a buffer."""

    def __init__(self, url: str, listen_only: bool) -> None:
        super().__init__(url)
        self.decoder = PhoneReadings(url, PHYPHOX)
        self._endpoint = Endpoint.of(url, PHYPHOX_PORT)
        self._may_start = not listen_only  # Whether `connect` is to start the experiment.
        self._pending_header = COLUMNS  # Goes before the first lines; empty after that.
        self._buffer_names: dict[str, list[str]] = {}  # Per stream, for t, x, y and z.
        self._since: dict[str, float] = {}  # Per stream: fetch readings after this time, in s.
        self._separators = ["%7C", "|"]  # For queries. Older Androids do not decode the first.
        self._next_poll = self._last_answer = 0.0  # Monotonic s.

    def connect(self) -> Self:
        """Find the experiment's buffers, and start it if `_may_start`; raise ImuqError on failure.
        On reconnection with the same buffers, polling resumes after the last reading fetched."""
        try:
            buffers = _sensor_buffers(self._get("/config"))
            if "gyroscope" not in buffers:
                problem = f"The experiment at {self.name} gives no gyroscope with its times"
                raise ImuqError(problem, PHYPHOX.advice)
            if buffers != self._buffer_names:
                self._buffer_names, self._since = buffers, self._latest_times(buffers)
            if self._may_start and self._get("/control?cmd=start")["result"] is False:
                raise ImuqError(f"{self.name} will not start", "Start it on the phone.")
        except OSError as error:
            remedy = "Choose `Allow remote access` in phyphox, and give the address that it shows."
            raise unreachable(self.name, error, remedy) from error
        except MALFORMED as error:
            remedy = "Give the address and port that the app shows, and update it if it is old."
            raise ImuqError(f"{self.name} does not answer as phyphox does", remedy) from error
        self._may_start, self._last_answer = False, time.monotonic()
        return self

    def read(self, size: int) -> bytes:
        """Poll if that is due, and return the new lines, if any. A failed poll returns none, or
        raises ConnectionError once there has been no good answer for LOST_SECONDS."""
        if time.monotonic() < self._next_poll:
            return b""
        try:
            lines, self._last_answer = self._poll(), time.monotonic()
        except (OSError, *MALFORMED) as error:
            lines = b""
            self._separators.reverse()  # Try the other spelling of | next time.
            self.ignored += not isinstance(error, OSError)
            if time.monotonic() - self._last_answer > LOST_SECONDS:
                raise ConnectionError from error
        self._next_poll = time.monotonic() + POLL_SECONDS
        if lines:
            lines, self._pending_header = self._pending_header + lines, b""
        return lines

    def silence_warning(self) -> Finding:
        return Finding("silence", f"{self.name} is not measuring", "Press play in phyphox.")

    def _poll(self) -> bytes:
        """Fetch the readings after `_since`, advance it, and return them as lines of COLUMNS."""
        queries = []  # `t=1.5&x=1.5|t` asks for t and x where t > 1.5; `x=full` for all of x.
        for stream, names in self._buffer_names.items():
            t_name, *axes = (quote(name, "") for name in names)
            since = f"{self._since[stream]:.9f}" if self._since[stream] > 0 else "full"
            by_time = f"{self._separators[0]}{t_name}" * (since != "full")
            queries += [f"{t_name}={since}", *(f"{axis}={since}{by_time}" for axis in axes)]
        try:
            answer = self._get("/get?" + "&".join(queries))["buffer"]
        except OverflowError:  # The link was lost for so long that the phone has too many readings.
            self._since = self._latest_times(self._buffer_names)
            return b""
        lines, newest = [], dict(self._since)
        for stream, names in self._buffer_names.items():
            for t, *values in zip(*(answer[name]["buffer"] for name in names), strict=False):
                if t is not None and self._since[stream] < t < math.inf:
                    lines.append(_line(stream, round(t * 1e9), values))
                    newest[stream] = t
        if lines and self._since["gyroscope"] > 0:
            del self._separators[1:]  # This spelling works, so keep only it.
        if not lines and self._latest_times(self._buffer_names)["gyroscope"] < newest["gyroscope"]:
            newest = dict.fromkeys(newest, -math.inf)  # The experiment was cleared.
        self._since = newest
        return b"".join(lines)

    def _latest_times(self, buffers: dict[str, list[str]]) -> dict[str, float]:
        """Ask the phone for the time of each stream's last reading, in s; −inf if it has none."""
        t_names = {stream: names[0] for stream, names in buffers.items()}
        answer = self._get("/get?" + "&".join(quote(name, "") for name in t_names.values()))
        times = {stream: answer["buffer"][name]["buffer"] for stream, name in t_names.items()}
        valid = {stream: [float(t) for t in times[stream] if t is not None] for stream in times}
        return {stream: max(each, default=-math.inf) for stream, each in valid.items()}

    def _get(self, path: str) -> Any:
        """GET a path from the phone and parse its JSON; unlike urllib, with no proxy or redirect.
        Raises OverflowError if the answer is too long or too slow, ValueError if it is invalid."""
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
    """The t, x, y and z buffer names of each usable stream, from phyphox's /config JSON."""
    buffers: dict[str, list[str]] = {}
    for sensor in config["inputs"]:
        outputs = {key: str(name) for out in sensor.get("outputs", ()) for key, name in out.items()}
        if sensor["source"] in PHYPHOX.streams and outputs.keys() >= set("txyz"):
            buffers.setdefault(sensor["source"], [outputs[key] for key in "txyz"])
    return buffers


# Sensor Logger's HTTP push.

MAX_CLIENTS = 16  # One more replaces the oldest, so that slow clients cannot shut the phone out.
CLIENT_SECONDS = 10.0  # The time allowed for sending one request.
MAX_HEADER_BYTES = 1 << 14
# The wait for a lower-numbered batch: at the start of a session, and at a gap in the numbers.
FIRST_WAIT_SECONDS, WAIT_SECONDS = 0.3, 2.0
MAX_WAITING, WAITING_BYTES = 1024, 1 << 24  # Limits on the batches that wait: count and size.
SHOWN_IN_APP = 499  # The status whose text the app shows to its user.


@dataclass
class _Client:
    """An open HTTP connection, its deadline in monotonic s, and its request so far."""

    socket: socket.socket
    deadline: float
    request: bytearray = field(default_factory=bytearray)


class SensorLogger(Link):
    """A non-blocking HTTP server for the Sensor Logger app, which accepts only the first phone.
    Each POST is a "batch" of readings, numbered from 0 within its "session" (one recording)."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        self.decoder = PhoneReadings(url, SENSOR_LOGGER)
        self._listener = listen(url, socket.SOCK_STREAM)
        self._clients: deque[_Client] = deque()
        self._device: str | None = None  # The ID of the accepted phone.
        self._sessions: deque[str] = deque(maxlen=16)  # IDs seen; the last is the current one.
        self._next_id: int | None = None  # The number of the batch due next; None if not yet known.
        self._waiting: dict[int, tuple[float, bytes]] = {}  # Number: (monotonic arrival s, lines).
        self._ready = [COLUMNS]  # Released lines for `read` to return, the header first.
        self._push_url = _push_url(Endpoint(*self._listener.getsockname()[:2]))
        self.notices.append(f"In Sensor Logger's settings, turn on HTTP Push to {self._push_url}")

    def read(self, size: int) -> bytes:
        """Accept a connection, serve all clients, and return the lines now in order, if any."""
        now = time.monotonic()
        with suppress(OSError):
            connection = self._listener.accept()[0]
            connection.setblocking(False)
            self._clients.append(_Client(connection, now + CLIENT_SECONDS))
        for client in list(self._clients):
            if status := self._serve(client, now):
                self._answer(client, status)
        if len(self._clients) > MAX_CLIENTS:
            self._answer(self._clients[0], 408)  # Request Timeout.
        self._release_batches(now)
        return self._take_ready()

    def read_remaining(self) -> bytes:
        self._release_batches(math.inf)
        return self._take_ready()

    def close(self) -> None:
        for connection in self._listener, *(client.socket for client in self._clients):
            connection.close()

    def silence_warning(self) -> Finding:
        return Finding(
            "silence",
            f"No readings have come to {self.name}",
            f"Turn on HTTP Push to {self._push_url} and start recording. Check the firewall, and "
            "that the phone is on this network: 127.0.0.1 is only this computer.",
        )

    def _serve(self, client: _Client, now: float) -> int | None:
        """Read a client's available bytes, and queue its batch once the request is complete.
        Returns the HTTP status to answer with, on success or failure; None to wait for more."""
        try:
            piece = client.socket.recv(1 << 18)
        except BlockingIOError:
            return 408 if now > client.deadline else None
        except OSError:
            return 400
        client.request += piece
        if (head_end := client.request.find(b"\r\n\r\n", 0, MAX_HEADER_BYTES)) < 0:
            return 400 if len(client.request) > MAX_HEADER_BYTES or not piece else None
        length = re.search(rb"(?im)^content-length: *(\d{1,18})\s*$", client.request[:head_end])
        if not (client.request.startswith(b"POST ") and length):
            return 400
        if (body_size := int(length[1])) > LARGEST_MESSAGE:
            problem = f"a batch of over {LARGEST_MESSAGE >> 20} MB was refused"
            self.notices.append(Finding("large batch", problem, "Shorten the app's batch period."))
            return 413
        if len(client.request) < head_end + 4 + body_size:
            return None if piece else 400  # An empty piece means that the client has closed.
        try:
            return self._queue_batch(json.loads(client.request[head_end + 4 :][:body_size]), now)
        except MALFORMED:
            return 400

    def _answer(self, client: _Client, status: int) -> None:
        """Send an HTTP status and close the connection. Any but 200 counts as `ignored`."""
        self._clients.remove(client)
        self.ignored += status != 200
        text = "imuq is following another phone." * (status == SHOWN_IN_APP)
        head = f"HTTP/1.1 {status} {http.client.responses.get(status, 'Refused')}\r\n"
        head += f"Content-Length: {len(text)}\r\nConnection: close\r\n\r\n"
        with closing(client.socket), suppress(OSError):
            client.socket.send((head + text).encode())

    def _queue_batch(self, batch: Any, now: float) -> int:
        """Queue a batch's readings, sorted by time, under its number; a new session first releases
        the old one's batches. Returns HTTP status 200, or SHOWN_IN_APP for another phone."""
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
            self._release_batches(math.inf)
            self._sessions.append(session)
            self._next_id = None
        if self._next_id is not None and number < self._next_id - MAX_WAITING:
            self._next_id = None  # Far above this batch, so it came from a bad number.
        if session == self._sessions[-1] and (self._next_id is None or number >= self._next_id):
            self._waiting.setdefault(number, (now, lines))
        else:
            self.ignored += 1  # It is a repeat, or too late.
        return 200

    def _release_batches(self, now: float) -> None:
        """Move waiting batches to `_ready` in number order. Stop at a missing one, unless the wait
        has expired by monotonic `now` (inf forces that) or too much waits; then skip it."""
        while self._waiting:
            number = min(self._waiting)
            if number != (self._next_id or 0):
                arrival_times, texts = zip(*self._waiting.values(), strict=True)
                max_wait = FIRST_WAIT_SECONDS if self._next_id is None else WAIT_SECONDS
                has_room = len(texts) < MAX_WAITING and sum(map(len, texts)) < WAITING_BYTES
                if now - min(arrival_times) < max_wait and has_room:
                    return
                if self._next_id is not None:
                    problem = f"the phone's batch {self._next_id} never came, so a turn may be lost"
                    self.notices.append(Finding("lost batches", problem, "Check the network."))
            self._ready.append(self._waiting.pop(number)[1])
            self._next_id = number + 1

    def _take_ready(self) -> bytes:
        """Remove and return the released lines; nothing while there is only the header."""
        if self._ready == [COLUMNS]:
            return b""
        ready, self._ready = self._ready, []
        return b"".join(ready)


def _push_url(bound: Endpoint) -> str:
    """The URL to enter in the app; if `bound` is 0.0.0.0, one per interface, joined by "or"."""
    hosts = [bound.host]
    if bound.host in ("0.0.0.0", "::"):
        hosts = (bound.host == "0.0.0.0" and own_addresses()) or ["THIS-COMPUTERS-ADDRESS"]
    return " or ".join(f"http://{Endpoint(host, bound.port)}/data" for host in hosts)


def own_addresses() -> list[str]:
    """This computer's IPv4 addresses, except loopback; none on Windows. No packet is sent."""
    addresses = []
    if sys.platform != "win32":
        import fcntl

        get_address = 0x8915 if sys.platform == "linux" else 0xC0206921  # SIOCGIFADDR
        with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as unbound:
            for _, interface in socket.if_nameindex():
                with suppress(OSError):
                    answer = fcntl.ioctl(unbound, get_address, interface.encode().ljust(64, b"\0"))
                    addresses.append(socket.inet_ntoa(answer[20:24]))  # struct ifreq's sin_addr.
    return [address for address in addresses if not address.startswith("127.")]
