"""From the readings that Sensor Logger pushes to a recording's samples, through the command."""

import json
import re
import select
import socket
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.cli.terminal import facts_in
from tests.live.bench import read, rows_in
from tests.serial_streams import free_port

START_NS, ROWS, BATCH_ROWS = 1_700_000_000_123_456_789, 60, 10
STANDARD_GRAVITY = 9.80665
GYRO, MOTION, FIELD = np.random.default_rng(0).normal(0, 0.1, (3, ROWS, 3)).cumsum(axis=1) / 10
UP = np.array([0, 0, STANDARD_GRAVITY]) + MOTION[::-1]
FIELD += [0, 20, -40]


def readings(name, values, number, lag=0):
    """A batch's readings of one sensor at 50 Hz. From the third on, they are `lag` rows late."""
    first, end = (n * BATCH_ROWS - lag * (n > 2) for n in (number, number + 1))
    rows = range(first, min(end, ROWS))
    return [
        {"name": name, "time": START_NS + row * 20_000_000, "values": xyz(values[row])}
        for row in rows
    ]


def xyz(vector):
    return dict(zip("xyz", vector.tolist(), strict=True))


@pytest.fixture
def phone(live):
    """`post` is the script that pushes one batch, and `run` follows a script into log.csv."""
    port = free_port()

    def post(number, payload, **fields):
        message = {"messageId": number, "sessionId": "s", "deviceId": "d", "payload": payload}
        body = json.dumps(message | fields).encode()
        with socket.create_connection(("127.0.0.1", port)) as client:
            client.sendall(b"POST / HTTP/1.1\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))
            yield 0.001
            while not select.select([client], [], [], 0.01)[0]:
                yield 0.001
        yield 0.2

    def run(script, **options):
        url = f"sensorlogger://127.0.0.1:{port}"
        return live.run(script, "--record", "log.csv", port=url, **options)

    return SimpleNamespace(post=post, run=run, port=port)


@pytest.mark.parametrize(
    ("streams", "used", "platform"),
    [
        (
            {"totalacceleration": UP + MOTION, "accelerometer": 0 * UP, "gravity": UP},
            "totalacceleration",
            "up at rest",
        ),
        ({"accelerometer": -MOTION, "gravity": -UP}, "accelerometer + gravity", "down at rest"),
        (
            {"accelerometeruncalibrated": -(UP + MOTION) / STANDARD_GRAVITY, "gravity": -UP},
            "accelerometeruncalibrated",
            "down at rest",
        ),
    ],
)
def test_each_gyro_reading_gets_the_specific_force_and_field_of_its_time(
    phone, streams, used, platform
):
    streams = streams | {"magnetometer": FIELD, "gyroscopeuncalibrated": GYRO + 1}

    def script():
        for number in range(ROWS // BATCH_ROWS + 1):
            payload = readings("gyroscope", GYRO, number)
            for name, values in streams.items():
                payload += readings(name, values, number, lag=2 if name == "gravity" else 1)
            yield from phone.post(number, payload)

    facts = facts_in(phone.run(script()))
    assert facts["format"] == f"Sensor Logger (gyroscope, {used}, magnetometer)"
    assert platform in facts["platform"]
    assert_allclose(read("log.csv")[:, 1:10], np.c_[GYRO, UP + MOTION, FIELD], atol=1e-9)
    rows = Path("live.csv").read_text().splitlines()[1:]
    stamps = [int(row.split(",")[0].replace(".", "")) for row in rows]
    assert stamps == [START_NS + row * 20_000_000 for row in range(ROWS)]


def test_rows_that_wait_for_another_sensor_are_saved_when_the_phone_falls_silent(phone):
    def script():
        for number in range(4):
            payload = readings("gyroscope", GYRO, number) + readings("gravity", -UP, number)
            yield from phone.post(number, payload + readings("accelerometer", MOTION, number))
        assert rows_in() < 40
        yield 0.2
        assert rows_in() == 40
        yield from phone.post(4, readings("gyroscope", GYRO, 4))

    phone.run(script())
    recorded = np.genfromtxt("log.csv", delimiter=",", skip_header=1)
    assert_allclose(recorded[:, 1:4], GYRO[:50])
    assert_allclose(recorded[:40, 4:7], (UP - MOTION)[:40])


def test_the_rate_that_is_shown_is_that_of_the_gyro_alone(phone):
    def script():
        for number in range(6):
            payload = readings("gyroscopeuncalibrated", GYRO, number)
            yield from phone.post(number, payload + readings("magnetometer", FIELD, number))

    said = phone.run(script())
    assert facts_in(said)["format"] == "Sensor Logger (gyroscopeuncalibrated, magnetometer)"
    assert float(re.search(r"(\S+) Hz  \d+ samples", said)[1]) == pytest.approx(50, rel=0.3)


def test_lost_batches_and_other_phones_are_reported_even_at_the_end(phone):
    def script():
        for number in 0, 1, 2, 4:
            yield from phone.post(number, readings("gyroscope", GYRO, number))
        yield from phone.post(0, readings("gyroscope", GYRO, 0), deviceId="other")

    said = phone.run(script())
    assert said.index("HTTP Push") < said.index("Following the phone d") < said.index("Reading ")
    assert "warning: the phone's batch 3 never came" in said and rows_in() == 40
    assert facts_in(said)["ignored"].startswith("1 of the messages")


@pytest.mark.parametrize(
    ("sensor", "message"),
    [
        ("gravity", "sends Sensor Logger, but no usable gyro samples. Turn on Gyroscope"),
        ("location", "No readings have come"),
    ],
)
def test_the_error_for_a_phone_with_no_gyro_readings_says_what_to_turn_on(phone, sensor, message):
    said = phone.run(phone.post(0, readings(sensor, UP, 0)), status=1)
    assert message in said.splitlines()[-1]


@pytest.mark.skipif(sys.platform != "linux", reason="the interfaces are those of Linux")
@pytest.mark.parametrize(
    ("host", "interfaces", "shown"),
    [
        ("0.0.0.0", ["lo", "down", "eth0", "wlan0"], ["192.0.2.7", "198.51.100.9"]),
        ("0.0.0.0", ["lo"], ["THIS-COMPUTERS-ADDRESS"]),
        ("::", ["lo", "eth0"], ["THIS-COMPUTERS-ADDRESS"]),
        ("::1", ["lo", "eth0"], ["[::1]"]),
    ],
)
def test_the_url_for_the_phone_has_each_of_this_computers_addresses(
    live, monkeypatch, host, interfaces, shown
):
    """The listener and the interfaces are mocks, so nothing is opened to a network."""
    addresses = {b"lo": "127.0.0.1", b"eth0": "192.0.2.7", b"wlan0": "198.51.100.9"}

    def ioctl(_, request, ifreq):
        """SIOCGIFADDR, as in netdevice(7): a name of 16 bytes, then a sockaddr_in."""
        if request != 0x8915 or (name := ifreq.rstrip(b"\0")) not in addresses:
            raise OSError
        return ifreq[:16] + bytes(4) + socket.inet_aton(addresses[name]) + bytes(16)

    listener = mock.MagicMock()
    listener.getsockname.return_value = host, 8000
    listener.accept.side_effect = BlockingIOError
    monkeypatch.setattr(socket, "socket", lambda *_, **__: listener)
    monkeypatch.setattr("fcntl.ioctl", ioctl)
    monkeypatch.setattr(socket, "if_nameindex", lambda: list(enumerate(interfaces)))
    url = f"sensorlogger://[{host}]:8000" if ":" in host else f"sensorlogger://{host}:8000"
    urls = " or ".join(f"http://{address}:8000/data" for address in shown)
    assert f"HTTP Push to {urls}\n" in live.run([0.1], port=url, status=1)
