"""Mocks of phyphox (after its RemoteServer.java) and Sensor Logger (its PUSHING.md) on loopback."""

import http.client
import json
import re
import select
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace
from urllib.parse import unquote

import numpy as np
import pytest

from imuq.errors import ImuqError
from imuq.live import phones
from imuq.live.phones import Phyphox, SensorLogger
from imuq.rotation import angle_between, conjugate, rotate
from imuq.simulation import Coning, Sensor, simulate
from imuq.units import GRAVITY
from tests.serial_streams import TIMEOUT_SECONDS, free_port, wait_until

SAMPLES, TRUTH = simulate(Coning(0.4, 0.3), 2.99, Sensor(rate=100, averaging=True))
UP = rotate(conjugate(TRUTH.q), [0, 0, GRAVITY])


def assert_fused():
    track = np.loadtxt("live.csv", delimiter=",", skiprows=1)
    assert len(track) == 300 and np.diff(track[:, 0]) == pytest.approx(0.01, abs=1e-6)
    assert np.degrees(angle_between(track[:, 1:5], TRUTH.q)).max() < 1.5


@pytest.fixture
def clock(monkeypatch):
    """A simulated clock for the links."""
    clock = SimpleNamespace(now=100.0)
    monkeypatch.setattr(phones, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


class PhyphoxApp(BaseHTTPRequestHandler):
    """While it measures, each request for data finds 0.25 s more."""

    def do_GET(self):
        phone, (path, _, query) = self.server, self.path.partition("?")
        phone.asked.append(self.path)
        if phone.queued_replies:
            self.wfile.write(phone.queued_replies.pop(0))
            return
        phone.measuring |= query == "cmd=start"
        answer = {"result": phone.can_start}
        if path == "/config":
            answer = {"inputs": [{"source": "bluetooth"}, *map(self._input, phone.sensors)]}
        elif path == "/get":
            phone.now += 0.25 * phone.measuring
            if "%7C" in query and phone.is_old:
                return
            answer = {"buffer": dict(map(self._buffer, query.split("&")))}
        self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + json.dumps(answer).encode())

    def _input(self, sensor):
        return {"source": sensor, "outputs": [{key: f"{sensor} {key}"} for key in "xyzt"]}

    def _buffer(self, request):
        name, _, threshold = unquote(request).partition("=")
        sensor, key = name.split()
        table = self.server.sensors[sensor]
        table = table[table[:, 0] < self.server.now]
        if threshold != "full":
            table = table[table[:, 0] > float(threshold.split("|")[0])] if threshold else table[-1:]
        values = [float(f"{value:.7e}") for value in table[:, "txyz".index(key)]]
        return name, {"buffer": values if threshold else values or [None]}


@pytest.fixture
def phyphox():
    with HTTPServer(("127.0.0.1", 0), PhyphoxApp) as phone:
        t = SAMPLES.t + 0.003
        phone.sensors = {
            "gyroscope": np.c_[t, SAMPLES.gyro],
            "accelerometer": np.c_[t + 0.001, SAMPLES.accel][::2],
            "magnetic_field": np.c_[t, SAMPLES.mag][::5],
        }
        vars(phone).update(now=0.0, measuring=False, is_old=False, asked=[], queued_replies=[])
        phone.can_start = True
        phone.url = f"phyphox://127.0.0.1:{phone.server_port}"
        threading.Thread(target=phone.serve_forever, args=[0.01]).start()
        yield phone
        phone.shutdown()


@pytest.mark.parametrize("is_old", [False, True])
def test_phyphox_is_started_polled_and_fused(imuq, phyphox, monkeypatch, is_old):
    phyphox.is_old = is_old
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{free_port()}")
    monkeypatch.setenv("no_proxy", "")
    options = "--fuse", "9d", "--count", 300, "--duration", TIMEOUT_SECONDS, "--strict"
    stderr = imuq("live", phyphox.url, "-o", "live.csv", *options).stderr
    assert "gyroscope, accelerometer, magnetic_field" in stderr
    assert_fused()


def poll(link, clock):
    """The gyro's times in the next answer, in hundredths of a second."""
    clock.now += 0.1
    lines = link.read(1).splitlines()
    return [int(line.split(b",")[1]) // 10**7 for line in lines if line.startswith(b"gyroscope")]


def test_no_phyphox_reading_is_lost_to_malformed_answers_or_a_lost_link(phyphox, clock):
    link = Phyphox(phyphox.url, listen_only=False).connect()
    got = poll(link, clock) + poll(link, clock)
    ok = b"HTTP/1.0 200 OK\r\n\r\n"
    phyphox.queued_replies = [b"", b"\x1b[2J", ok + b"[" * 9999, ok + b'{"buffer": 7}', ok + b"{"]
    while phyphox.queued_replies:
        got += poll(link, clock)
    assert link.ignored >= 4
    clock.now, phyphox.queued_replies = clock.now + phones.LOST_SECONDS, [b""]
    with pytest.raises(ConnectionError):
        poll(link, clock)
    phyphox.now += 1
    assert got + poll(link.connect(), clock) == list(range(175))
    assert phyphox.asked.count("/control?cmd=start") == 1


def test_phyphox_is_read_from_now_and_again_after_it_is_cleared(phyphox, clock):
    phyphox.now = 2.0
    link = Phyphox(phyphox.url, listen_only=True).connect()
    assert not poll(link, clock) and not phyphox.measuring
    phyphox.measuring = True
    assert poll(link, clock) == list(range(200, 225))
    phyphox.now = 0.0
    assert poll(link, clock) + poll(link, clock) == list(range(75))


def test_phyphox_skips_an_answer_that_is_too_long(phyphox, clock, monkeypatch):
    link = Phyphox(phyphox.url, listen_only=False).connect()
    monkeypatch.setattr(phones, "LARGEST_MESSAGE", 5000)
    phyphox.now = 2.0
    assert poll(link, clock) + poll(link, clock) == list(range(250, 275))


def test_each_failure_to_connect_to_phyphox_has_its_error_and_a_redirect_is_not_followed(phyphox):
    link = Phyphox(phyphox.url, listen_only=False)
    phyphox.queued_replies = [b"HTTP/1.0 302 Found\r\nLocation: /elsewhere\r\n\r\n"]
    with pytest.raises(ImuqError, match="does not answer as phyphox"):
        link.connect()
    del phyphox.sensors["gyroscope"]
    with pytest.raises(ImuqError, match="no gyroscope"):
        link.connect()
    assert phyphox.asked == ["/config"] * 2
    with socket.socket() as not_listening, pytest.raises(ImuqError, match="Allow remote access"):
        not_listening.bind(("127.0.0.1", 0))
        Phyphox(f"phyphox://127.0.0.1:{not_listening.getsockname()[1]}", False).connect()


def test_phyphox_is_asked_twenty_times_a_second_and_only_for_what_is_new(live, phyphox):
    live.run([0.005] * 100, port=phyphox.url)
    polls = [unquote(path) for path in phyphox.asked if "gyroscope%20x" in path]
    assert len(polls) == pytest.approx(20 * live.now, abs=1)
    newest = SAMPLES.t[:25][-1] + 0.003
    assert "gyroscope x=full&" in polls[0]
    assert f"gyroscope t={newest:.9f}&gyroscope x={newest:.9f}|gyroscope t&" in polls[1]


def test_a_phyphox_that_does_not_measure_is_reported(live, phyphox):
    phyphox.can_start = False
    with pytest.raises(ImuqError, match="will not start"):
        Phyphox(phyphox.url, listen_only=False).connect()
    phyphox.measuring = False
    said = live.run([0.1], "--listen-only", port=phyphox.url, status=1)
    assert f"{phyphox.url} is not measuring. Press play" in said


def test_phyphox_is_lost_after_two_seconds_with_no_answer(phyphox, clock):
    link = Phyphox(phyphox.url, listen_only=False).connect()
    poll(link, clock)
    clock.now, phyphox.queued_replies = clock.now + 1.75, [b""] * 3
    assert not poll(link, clock) + poll(link, clock)
    with pytest.raises(ConnectionError):
        poll(link, clock)


@pytest.mark.parametrize("is_old", [False, True])
def test_a_failure_does_not_change_a_form_of_request_that_has_worked(phyphox, clock, is_old):
    link, phyphox.is_old = Phyphox(phyphox.url, listen_only=False).connect(), is_old
    for _ in range(3):
        poll(link, clock)
    phyphox.queued_replies = [b""]
    assert not poll(link, clock) and poll(link, clock)
    assert ("|" in phyphox.asked[-1]) == is_old


def answer(content):
    return b"HTTP/1.0 200 OK\r\n\r\n" + json.dumps(content).encode()


def test_readings_of_phyphox_that_lack_a_number_or_are_old_are_left_out(phyphox, clock):
    phyphox.sensors = {"gyroscope": phyphox.sensors["gyroscope"]}
    link = Phyphox(phyphox.url, listen_only=False).connect()
    assert poll(link, clock) == list(range(25))
    t = [0.1, 0.255, None, 0.265, 0.275, float("inf"), 0.285]
    columns = {"t": t, "x": [0] * 7, "y": [0, 0, 0, None, float("nan"), 0, 0], "z": [0] * 7}
    buffers = {f"gyroscope {key}": {"buffer": values} for key, values in columns.items()}
    phyphox.queued_replies = [answer({"buffer": buffers})]
    assert poll(link, clock) == [25, 28] and poll(link, clock) == list(range(29, 50))


def test_a_sensor_of_phyphox_needs_its_times_and_other_sensors_are_not_asked_for(phyphox, clock):
    link = Phyphox(phyphox.url, listen_only=False)
    untimed = {"source": "gyroscope", "outputs": [{key: f"gyroscope {key}"} for key in "xyz"]}
    phyphox.queued_replies = [answer({"inputs": [untimed]})]
    with pytest.raises(ImuqError, match="no gyroscope with its times"):
        link.connect()
    phyphox.sensors["attitude"] = phyphox.sensors["gyroscope"]
    assert poll(link.connect(), clock) and "attitude" not in "".join(phyphox.asked)


START_NS = 1_700_000_000_123_456_789


def batch(number, streams, rows=20, **fields):
    payload = [
        {
            "name": name,
            "time": START_NS + row * 10**7,
            "values": dict(zip("zyx", values[row, ::-1].tolist(), strict=True)),
        }
        for name, values in streams.items()
        for row in range(number * rows, (number + 1) * rows)
    ]
    payload.append({"name": "location", "time": 0, "values": {"latitude": 1}})
    message = {"messageId": number, "sessionId": "s", "deviceId": "d", "payload": payload}
    return json.dumps(message | fields).encode()


PUSH = np.array([0.1, -0.1, 0.1])
PHONES = {
    "Android": {"totalacceleration": UP, "accelerometer": 0 * UP, "gravity": UP},
    "iOS": {"accelerometer": 0 * UP + 9 * PUSH, "gravity": -UP - 9 * PUSH},
    "iOS, uncalibrated": {"accelerometeruncalibrated": -UP / GRAVITY},
}


@pytest.mark.parametrize("phone", PHONES)
def test_sensor_logger_is_put_in_order_and_fused(imuq, phone):
    port, streams = free_port(), {"gyroscope": SAMPLES.gyro, "magnetometer": SAMPLES.mag}

    def post(number):
        connection = http.client.HTTPConnection("127.0.0.1", port, TIMEOUT_SECONDS)
        with suppress(ConnectionRefusedError), closing(connection):
            connection.request("POST", "/any", batch(number, streams | PHONES[phone]))
            return connection.getresponse().status == 200

    def push():
        for number in 1, 0, 2, 5, 3, 4, 4, *range(6, 15):
            wait_until(lambda: post(number))  # noqa: B023

    with ThreadPoolExecutor() as pool:
        pushing = pool.submit(push)
        options = "--fuse", "9d", "--count", 300, "--duration", TIMEOUT_SECONDS, "--strict"
        stderr = imuq("live", f"sensorlogger://127.0.0.1:{port}", "-o", "live.csv", *options).stderr
        pushing.result()
    assert f"http://127.0.0.1:{port}/data" in stderr
    assert ("--accel-scale" in stderr) == (phone == "iOS")
    assert_fused()


@pytest.fixture
def listener(clock):
    """A link; `connect`, for a client that sends any bytes; and `post`, for a whole request."""
    address, got = ("127.0.0.1", free_port()), []
    with ExitStack() as stack:
        link = stack.enter_context(closing(SensorLogger("sensorlogger://{}:{}".format(*address))))

        def read():
            lines = link.read(1).splitlines()
            got.extend(line for line in lines if line.startswith(b"gyroscope"))
            return len(got)

        def connect(data):
            client = stack.enter_context(socket.create_connection(address))
            client.sendall(data)
            read()
            return client

        def post(body, head=b"POST / HTTP/1.1\r\ncontent-length: %d\r\n\r\n"):
            client = connect(head % len(body) + body)
            client.setblocking(False)

            def status():
                with suppress(BlockingIOError):
                    read()
                    return int(client.recv(999).split()[1])

            return wait_until(status)

        yield SimpleNamespace(link=link, read=read, connect=connect, post=post, got=got)


GYRO = {"gyroscope": SAMPLES.gyro}


def test_the_readings_of_a_batch_are_put_in_order(listener):
    message = json.loads(batch(0, GYRO))
    listener.post(batch(0, GYRO, payload=message["payload"][::-1]))
    assert listener.read() == 20 and listener.got == sorted(listener.got)


def test_a_lost_batch_is_waited_for_and_then_reported(listener, clock):
    for number in 0, 2, 3:
        listener.post(batch(number, GYRO))
    assert listener.read() == 20
    clock.now += phones.WAIT_SECONDS
    assert listener.read() == 60 and listener.link.notices[-1].kind == "lost batches"
    listener.post(batch(1, GYRO))
    listener.post(batch(5, GYRO))
    assert listener.read() == 60 and listener.link.read_remaining().count(b"\n") == 20


def test_one_phone_is_followed_through_its_recordings(listener):
    assert listener.post(b'{"payload": [{"name": "test"}], "deviceId": "other"}') == 200
    assert listener.post(batch(0, GYRO, deviceId="\x1b[2J")) == 200
    assert listener.post(batch(1, GYRO)) == 499
    assert listener.post(batch(0, GYRO, deviceId="\x1b[2J", sessionId="next")) == 200
    assert (listener.read(), listener.link.ignored) == (40, 1)
    assert "\x1b" not in "".join(listener.link.notices)


def test_malformed_requests_and_slow_clients_do_not_block_a_phone(listener):
    unfinished = b"POST / HTTP/1.1\r\nContent-Length: 99\r\n\r\n{"
    slow = [listener.connect(unfinished) for _ in range(32)]
    listener.connect(b"POST /").close()
    for body in b"", b"\xff", b"7", b"[" * 9999, b'{"payload": 7}', batch(0, GYRO, messageId=None):
        assert listener.post(body) == 400
    assert listener.post(b"", b"GET /%d HTTP/1.1\r\n\r\n") == 400
    assert listener.post(b"", b"POST / HTTP/1.1\r\nContent-Length: 9999999%d\r\n\r\n") == 413
    odd = [7, {"name": []}, *({"name": "gyroscope", "time": 1, "values": v} for v in (1, {}))]
    assert listener.post(batch(0, GYRO, payload=odd)) == 200
    assert listener.post(batch(0, GYRO)) == 200 and listener.read() == 20
    assert sum(not status_of(client) for client in slow) <= 16
    assert status_of(slow[0]) == 408 and "over 4 MB" in warnings_of(listener.link)[0]


def status_of(client):
    """The status of the answer that has come, if one has."""
    if select.select([client], [], [], 0)[0]:
        return int(client.recv(999, socket.MSG_PEEK).split()[1])
    return None


def request_for(body):
    return b"POST /data HTTP/1.1\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)


def answer_to(listener, client):
    wait_until(lambda: (listener.read(), status_of(client))[1])
    client.settimeout(TIMEOUT_SECONDS)
    with closing(http.client.HTTPResponse(client)) as response:
        response.begin()
        return response.status, response.read().decode()


@pytest.mark.parametrize("cut", [10, 60, -1])
@pytest.mark.parametrize(("then", "status"), [("the rest", 200), ("closes", 400), ("waits", 408)])
def test_a_partial_request_times_out_after_ten_seconds(listener, clock, cut, then, status):
    request = request_for(batch(0, GYRO))
    client = listener.connect(request[:cut])
    clock.now += 9.9
    assert not listener.read() and not status_of(client)
    if then == "the rest":
        client.sendall(request[cut:])
    elif then == "closes":
        client.shutdown(socket.SHUT_WR)
    else:
        clock.now += 0.2
    assert answer_to(listener, client) == (status, "") and client.recv(1) == b""
    assert (listener.read(), listener.link.ignored) == ((20, 0) if status == 200 else (0, 1))


def test_a_put_a_missing_length_or_an_overlong_head_gets_status_400(listener):
    put = request_for(batch(0, GYRO)).replace(b"POST", b"PUT")
    for request in put, b"POST / HTTP/1.1\r\n\r\n", b"POST /" + b"x" * 20_000:
        assert answer_to(listener, listener.connect(request))[0] == 400


def test_a_second_phone_is_shown_why_it_is_refused(listener):
    listener.post(batch(0, GYRO, deviceId="first"))
    second = listener.connect(request_for(batch(0, GYRO, deviceId="second")))
    assert answer_to(listener, second) == (499, "imuq is following another phone.")
    assert list(listener.link.notices)[1:] == ["Following the phone first"]


def test_closing_disconnects_clients_and_frees_the_port(listener):
    client = listener.connect(b"")
    listener.link.close()
    client.settimeout(TIMEOUT_SECONDS)
    assert client.recv(1) == b""
    SensorLogger(listener.link.name).close()


def batches_in(listener):
    """The numbers of the batches of 20 readings that the link has given, in order."""
    listener.read()
    return [(int(line.split(b",")[1]) - START_NS) // (2 * 10**8) for line in listener.got[::20]]


def warnings_of(link):
    return [notice.message for notice in link.notices if not isinstance(notice, str)]


@pytest.mark.parametrize(
    ("steps", "given", "ignored", "missing"),
    [
        pytest.param([7, 0.25], [], 0, [], id="joined late, waits"),
        pytest.param([7, 0.25, 6, 0.1], [6, 7], 0, [], id="joined late"),
        pytest.param([0, 2, 1.9, 1], [0, 1, 2], 0, [], id="overtaken"),
        pytest.param([0, 2, 1.9, 3, 0.2, 1], [0, 2, 3], 1, [1], id="too late"),
        pytest.param([0, 1, 1, 0, 2], [0, 1, 2], 2, [], id="repeated"),
        pytest.param([0, 2, (0, "next")], [0, 2, 0], 0, [1], id="next recording"),
        pytest.param([0, (0, "next"), 1, 2.1], [0, 0], 1, [], id="earlier recording"),
        pytest.param([0, (1, "empty"), 2], [0, 2], 0, [], id="no readings"),
        pytest.param([0, (1, "misnumbered"), 2.1, 2, 0.4], [0, 1, 2], 0, [1], id="wrong number"),
    ],
)
def test_batches_are_sorted_and_late_or_repeated_ones_are_ignored(
    listener, clock, steps, given, ignored, missing
):
    """A step is the number of a batch to post, or with a decimal point the seconds to wait."""
    kinds = {
        "next": {"sessionId": "n"},
        "empty": {"payload": []},
        "misnumbered": {"messageId": 9e3},
    }
    for step in steps:
        if isinstance(step, float):
            clock.now += step
            listener.read()
        else:
            number, kind = step if isinstance(step, tuple) else (step, None)
            assert listener.post(batch(number, GYRO, **kinds.get(kind, {}))) == 200
    assert (batches_in(listener), listener.link.ignored) == (given, ignored)
    assert re.findall(r"batch (\d+) never came", str(warnings_of(listener.link))) == [
        *map(str, missing)
    ]


@pytest.mark.parametrize(("limit", "value"), [("MAX_WAITING", 3), ("WAITING_BYTES", 4500)])
def test_the_batches_held_behind_a_lost_one_are_bounded(listener, monkeypatch, limit, value):
    monkeypatch.setattr(phones, limit, value)
    for number in 0, 2, 3:
        listener.post(batch(number, GYRO))
    assert batches_in(listener) == [0]
    listener.post(batch(4, GYRO))
    assert batches_in(listener) == [0, 2, 3, 4]
