"""`imuq live`, through real pseudo-terminals and real pyserial."""

import itertools
import json
import os
import random
import re
import select
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import serial
from numpy.testing import assert_allclose

from imuq.options import PROTOCOLS
from imuq.rotation import angle_between, conjugate, multiply
from tests.devices import RAW_IMU, Autopilot
from tests.live.bench import read, rows_in
from tests.serial_streams import TIMEOUT_SECONDS, coning, free_port, pieces, wait_until

pytest.importorskip("termios", reason="no pseudo-terminals")
from tests.wire import Wire

NO_CLOCK = ("labelled", "witmotion", "witmotion-ble", "vectornav")


@pytest.fixture
def wire(imuq):
    wire = Wire(Path("port"))
    yield wire
    wire.unplug()


@pytest.fixture
def live(imuq, wire):
    """Run the command into live.csv while `device()` writes to the port; return stderr."""

    def run(device, *options, status=0):
        def play():
            wire.wait_for_host()
            device()

        with ThreadPoolExecutor() as pool:
            playing = pool.submit(play)
            limit = "--duration", TIMEOUT_SECONDS
            result = imuq("live", "port", "-o", "live.csv", *limit, *options, status=status)
            playing.result()
        return result.stderr

    return run


@pytest.fixture
def spawn(wire):
    """Start the command as a process of its own, and wait until it has opened the port."""
    processes = []

    def start(*options, **streams):
        command = [sys.executable, "-m", "imuq", "live", "port", *map(str, options)]
        streams = {"stdin": subprocess.DEVNULL, "stderr": subprocess.PIPE} | streams
        processes.append(subprocess.Popen(command, **streams))
        wire.wait_for_host()
        return processes[-1]

    yield start
    for process in processes:
        with process:
            process.kill()


def assert_integrates_to_live_track(imuq, log, *options):
    imuq("integrate", log, "-o", "file.csv", *options)
    assert_allclose(read("live.csv")[:, :5], read("file.csv")[:, :5], rtol=0, atol=2e-9)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_port_gives_the_track_of_the_same_bytes_in_a_file(imuq, live, wire, protocol):
    frames, _, truth = coning(protocol)
    data = b"".join(frames)
    options = ("--rate", 100) if protocol in NO_CLOCK else ()
    chunks = pieces(data, random.Random(1), 90)
    stderr = live(lambda: wire.send(*chunks), "--count", 200, "--strict", *options)
    assert "warning" not in stderr
    Path("capture").write_bytes(data)
    assert_integrates_to_live_track(imuq, "capture", *options)
    exact = multiply(conjugate(truth.q[0]), truth.q)
    assert np.degrees(angle_between(read("live.csv")[:, 1:5], exact)).max() < 1.5


@pytest.mark.parametrize(
    ("path", "count", "options"),
    [
        ("captures/witmotion-11-byte.bin", 2017, ["--rate", 100]),
        ("captures/arduino-three-lines.txt", 490, []),
        ("logs/vectornav-vnymr.txt", 1500, ["--rate", 40]),
    ],
)
def test_a_real_capture_gives_the_same_track_from_a_port_and_from_its_file(
    imuq, live, wire, real_data, path, count, options
):
    live(lambda: wire.send((real_data / path).read_bytes()), "--count", count, *options)
    assert rows_in("live.csv") == count
    assert_integrates_to_live_track(imuq, real_data / path, *options)


def test_count_cuts_the_track_and_the_recording_short(live, wire):
    live(lambda: wire.send(*coning("ximu3", 70)[0]), "--count", 33, "--record", "log.csv")
    assert rows_in("live.csv") == rows_in("log.csv") == 33


def test_the_recording_of_a_device_with_no_clock_gives_the_same_track(imuq, live, wire):
    options = "--count", 100, "--gyro-unit", "deg/s", "--record", "log.csv"
    live(lambda: wire.send(*[b"0.0\t0.0\t90.0\r\n" * 5] * 20), *options)
    assert_integrates_to_live_track(imuq, "log.csv")


@pytest.mark.parametrize(
    ("protocol", "options"), [("lines", []), ("xsens", []), ("vectornav", ["--rate", 1000])]
)
def test_the_pause_of_a_reconnection_is_a_gap(imuq, live, wire, protocol, options):
    frames = coning(protocol, rate=1000)[0]

    def device():
        wire.send(*frames[:100], frames[100][:9])
        wait_until(lambda: rows_in("live.csv") == 100)
        wire.unplug()
        wire.plug()
        wire.wait_for_host()
        wire.send(frames[129][2:], *frames[130:])

    stderr = live(device, "--count", 170, "--record", "log.csv", *options)
    track = read("live.csv")
    assert "disconnected after 100 samples" in stderr and "damaged" not in stderr
    assert np.flatnonzero(np.diff(track[:, 0]) > 0.02).tolist() == [99]
    assert (track[100, 1:] == track[99, 1:]).all() and (track[101, 1:] != track[100, 1:]).any()
    assert_integrates_to_live_track(imuq, "log.csv")


def test_no_reconnect_fails_with_everything_saved(live, wire):
    def device():
        wire.send(*coning("lines", 10)[0], b"100000,1.0")
        wire.drain()
        wire.unplug()

    assert "disconnected" in live(device, "--no-reconnect", status=1)
    assert rows_in("live.csv") == 10


def test_a_board_that_restarts_gets_one_warning_and_its_attitude_is_held(live, wire):
    frames = coning("lines", 80)[0]
    stderr = live(lambda: wire.send(*frames, b"\xff\x00\r\n", *frames), "--count", 160)
    track = read("live.csv")
    assert re.findall("warning: (.{19})", stderr) == ["the clock goes back"]
    assert (np.diff(track[:, 0]) > 0).all() and (track[80, 1:] == track[79, 1:]).all()


def test_an_error_loses_nothing_that_was_received(imuq, live, wire):
    lines = [b"a/g:\t-70\t178\t16144\t%d\t-18\t-4\r\n" % n for n in range(50)]
    stderr = live(lambda: wire.send(*lines), "--rate", 100, status=1)
    assert "--gyro-range" in stderr and not Path("live.csv").exists()
    (rescued,) = Path().glob("live-*.capture")
    assert rescued.name in stderr
    imuq("integrate", rescued, "--rate", 100, "--gyro-range", 250, "-o", "file.csv")
    assert rows_in("file.csv") == 50


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no device that is always full")
def test_a_full_disk_for_one_file_leaves_the_other_whole(live, wire):
    stderr = live(lambda: wire.send(*coning("ximu3", 30)[0]), "--record", "/dev/full", status=1)
    assert "Cannot write /dev/full" in stderr and rows_in("live.csv") == 30


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_ends_the_run_with_every_sample_saved(spawn, wire, name):
    number = getattr(signal, name)
    not_ignored = partial(signal.signal, number, signal.SIG_DFL)  # Even if pytest runs under nohup.
    process = spawn("--method", "magnus", preexec_fn=not_ignored)  # It holds samples back.
    wire.send(*coning("lines", 40)[0], b"400000,1.")
    wire.drain()
    process.send_signal(number)
    assert process.wait(TIMEOUT_SECONDS) == 0, process.stderr.read()
    (track,) = Path().glob("*.track.csv")
    assert re.fullmatch(r"live-\d{4}-\d\d-\d\d-\d{6}\.track\.csv", track.name)
    assert rows_in(track) == 40


def test_rows_reach_a_pipe_as_they_come_and_its_end_is_quiet(spawn, wire):
    process = spawn("-o", "-", "--record", "log.csv", stdout=subprocess.PIPE)
    frames = coning("lines", 12)[0]
    wire.send(*frames[:11])
    assert [process.stdout.readline() for _ in range(12)][-1].startswith(b"0.100000000,")
    process.stdout.close()
    wire.send(frames[11])
    assert process.wait(TIMEOUT_SECONDS) == 0
    assert b"rror" not in process.stderr.read() and rows_in("log.csv") == 12


def test_at_a_terminal_the_panel_is_drawn_z_zeroes_and_q_quits(imuq, spawn, wire, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    keyboard, terminal = os.openpty()
    os.set_blocking(keyboard, False)
    process = spawn("-o", "live.csv", "--record", "log.csv", stdin=terminal, stderr=terminal)
    frames, screen = iter(coning("lines", 6000)[0]), bytearray()

    def step():
        wire.send(next(frames))
        try:
            screen.extend(os.read(keyboard, 1 << 16))
        except BlockingIOError:
            return

    wait_until(lambda: step() or b"yaw" in screen)
    os.write(keyboard, b"\x1bOQ\x1b[Z\x1b[1;2Qz")  # F2, Shift-Tab and Shift-F2 do nothing.
    wait_until(lambda: step() or b",2\n" in Path("log.csv").read_bytes())
    os.write(keyboard, b"q")
    assert wait_until(lambda: step() or process.poll() is not None) and process.returncode == 0
    os.close(keyboard)
    os.close(terminal)
    (zeroed,) = np.flatnonzero(read("log.csv")[:, -1] == 2)
    assert zeroed > 0 and read("live.csv")[zeroed, 1:5].tolist() == [1, 0, 0, 0]
    assert re.search(rb"\d Hz +\d+ samples +0 bad frames", screen) and b"\x1b[2A" in screen
    assert_integrates_to_live_track(imuq, "log.csv")


def test_the_baud_rate_is_found(live, wire):
    def device():
        noise = random.Random(0)
        wait_until(lambda: wire.send(noise.randbytes(200)) or wire.is_at(38400))
        wire.send(*coning("witmotion", 100)[0])

    stderr = live(device, "--count", 100, "--rate", 100, "--strict")
    assert "WitMotion 11-byte frames at 38400 baud" in stderr


def test_silence_and_noise_give_different_errors(imuq, live, wire, monkeypatch):
    monkeypatch.setattr("imuq.live.run.SILENCE_SECONDS", 0.1)
    stderr = imuq("live", "port", "--duration", 0.1, status=1).stderr
    assert "No bytes" in stderr and "--protocol mavlink" in " ".join(stderr.split())
    assert not wire.heard()

    wire.unplug()
    wire.plug()

    def device():
        wire.send(b"\x1b[2J\xf0\x00" * 9)
        wire.drain()
        wire.unplug()

    stderr = live(device, "--no-reconnect", status=1)
    assert "not understood" in stderr and r"\x1b[2J\xf0\x00" in stderr and "\x1b" not in stderr
    assert not list(Path().iterdir())


def test_no_sample_is_lost_from_a_socket_that_sends_and_closes_at_once(imuq):
    frames = coning("ximu3-binary", 5000, 1000)[0]

    def serve():
        with server.accept()[0] as connection:
            connection.sendall(b"".join(frames))

    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor() as pool:
        server.settimeout(TIMEOUT_SECONDS)
        pool.submit(serve)
        url = f"socket://127.0.0.1:{server.getsockname()[1]}"
        imuq("live", url, "-o", "live.csv", "--no-reconnect", status=1)
    assert_allclose(read("live.csv")[:, 0], np.arange(5000) / 1000, atol=1e-9)


def test_a_socket_is_connected_again(imuq):
    frames = coning("ximu3", 100)[0]

    def serve():
        for part in frames[:50], frames[50:]:
            with server.accept()[0] as connection:
                connection.sendall(b"".join(part))

    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor() as pool:
        server.settimeout(TIMEOUT_SECONDS)
        pool.submit(serve)
        url = f"socket://127.0.0.1:{server.getsockname()[1]}"
        assert "disconnected" in imuq("live", url, "-o", "live.csv", "--count", 100).stderr
    assert rows_in("live.csv") == 100


@pytest.mark.parametrize("listen_only", [False, True])
def test_an_autopilot_on_a_port_is_sent_requests_unless_listen_only_is_given(
    live, wire, listen_only
):
    autopilot = Autopilot(knows=[RAW_IMU], rates={RAW_IMU: 20})

    def device():
        wire.send(autopilot.exchange(wire.heard(), time.monotonic()))
        return rows_in("live.csv") >= 25

    live(lambda: wait_until(device), "--count", 25, *["--listen-only"] * listen_only)
    device()
    intervals = [message.param2 for message in autopilot.heard if hasattr(message, "param2")]
    assert not autopilot.heard if listen_only else intervals[-2:] == [10_000, 50_000]


@pytest.fixture
def over_udp(imuq):
    """Run the command on a UDP port, and `step(device's socket)` until the command has ended."""

    def run(step, *options):
        def play():
            with suppress(ConnectionRefusedError):  # Nothing listens yet, or any more.
                step(device)
            return ended

        port, ended = free_port(socket.SOCK_DGRAM), False
        with socket.socket(type=socket.SOCK_DGRAM) as device, ThreadPoolExecutor() as pool:
            device.bind(("127.0.0.1", 0))
            device.connect(("127.0.0.1", port))
            playing = pool.submit(wait_until, play)
            try:
                limit = "--duration", TIMEOUT_SECONDS
                return imuq("live", f"udp://127.0.0.1:{port}", "-o", "live.csv", *limit, *options)
            finally:
                ended = True
                playing.result()

    return run


def test_requests_go_back_to_the_sender_of_datagrams(over_udp):
    autopilot = Autopilot()

    def step(device):
        heard = device.recv(999) if select.select([device], [], [], 0)[0] else b""
        if data := autopilot.exchange(heard, 3 * time.monotonic()):
            device.send(data)

    assert "MAVLink SCALED_IMU" in over_udp(step, "--count", 30).stderr


def test_lost_and_reordered_datagrams_give_a_rising_clock_and_the_right_angle(over_udp):
    counter = itertools.count()

    def step(device):
        first = 10 * next(counter)
        for n in 0, 1, 3, 2, 4, 6, 9, 7, 8:
            device.send(b"millis:%d gx:0.0 gy:0.0 gz:0.5 rad/s" % (10 * (first + n)))

    stderr, track = over_udp(step, "--count", 180).stderr, read("live.csv")
    assert set(np.round(np.diff(track[:, 0]), 6)) == {0.01, 0.02} and "clock" not in stderr
    assert track[-1, 7] == pytest.approx(np.degrees(0.5 * np.ptp(track[:, 0])), abs=0.01)


def test_each_port_failure_has_its_remedy(imuq, wire):
    assert "--list" in imuq("live", "absent", status=1).stderr
    assert "protocol" in imuq("live", "nonesuch://x", status=2).stderr
    Path("capture").touch()
    assert "imuq integrate" in imuq("live", "capture", status=1).stderr
    with serial.Serial("port", exclusive=True):
        assert "in use" in imuq("live", "port", status=1).stderr
    assert sorted(path.name for path in Path().iterdir()) == ["capture", "port"]


def test_a_port_without_permission_gives_the_command_to_join_its_group(imuq, wire, monkeypatch):
    def refuse(*_, **__):
        raise serial.SerialException(13, "could not open port")

    Path("port").chmod(0)
    if os.access("port", os.R_OK):  # Nothing is denied to root.
        monkeypatch.setattr(serial, "serial_for_url", refuse)
    assert "usermod -aG" in imuq("live", "port", status=1).stderr


@pytest.mark.parametrize("option", ["-o", "--record"])
def test_a_file_is_replaced_only_when_asked_and_only_by_samples(imuq, option):
    Path("old.csv").write_text("precious")
    assert "--overwrite" in imuq("live", "--demo", option, "old.csv", status=1).stderr
    imuq("live", "absent", option, "old.csv", "--overwrite", status=1)
    assert Path("old.csv").read_text() == "precious"
    imuq("live", "--demo", "--rate", 1000, "--count", 5, option, "old.csv", "--overwrite")
    assert rows_in("old.csv") == 5


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["port", "--demo"],
        ["--demo", "--count", 0],
        ["--demo", "--baud", -1],
        ["--demo", "--fuse", "6d", "--smooth"],
        ["--demo", "-o", "same.csv", "--record", "./same.csv"],
    ],
)
def test_invalid_options_are_a_usage_error_and_write_nothing(imuq, options):
    assert imuq("live", *options, status=2).stderr.startswith("error: ")
    assert not list(Path().iterdir())


def test_the_demos_recording_gives_the_same_fused_track(imuq):
    options = "--fuse", "9d"
    imuq("live", "--demo", "--count", 50, "-o", "live.csv", "--record", "log.csv", *options)
    assert read("live.csv")[-1, 0] == 0.49
    assert_integrates_to_live_track(imuq, "log.csv", *options)


def test_list_gives_usb_ports_first_and_escapes_their_descriptions(imuq, monkeypatch):
    ports = [
        SimpleNamespace(device="/dev/ttyS0", description="n/a", vid=None, pid=None),
        SimpleNamespace(device="/dev/ttyUSB0", description="CH340\x07", vid=0x1A86, pid=0x7523),
    ]
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: ports)
    listed = imuq("live", "--list").stdout
    assert listed == "/dev/ttyUSB0  CH340\\x07 (USB 1a86:7523)\n/dev/ttyS0\n"


def test_an_empty_list_says_what_to_do(imuq, monkeypatch):
    monkeypatch.setattr("serial.tools.list_ports.comports", list)
    result = imuq("live", "--list")
    assert not result.stdout and "No serial ports" in result.stderr


@pytest.mark.parametrize("drift", [["--bias", "0,90,0"], ["--calibration", "c.json"]])
def test_drift_options_follow_the_unit_and_axes_live_and_on_replay(imuq, live, wire, drift):
    stored = {"format": "imuq calibration", "version": 1, "gyro_bias_rad_s": [-np.pi / 2, 0, 0]}
    Path("c.json").write_text(json.dumps(stored | {"gyro_matrix": np.eye(3).tolist()}))
    rows = [b"t (ms),gx (deg/s),gy (deg/s),gz (deg/s)\n"]
    rows += [b"%d,-90.0,0.0,10.0\n" % (10 * n) for n in range(101)]
    live(
        lambda: wire.send(*rows), "--count", 101, "--axes", "y,-x,z", "--record", "log.csv", *drift
    )
    assert_allclose(read("live.csv")[-1, 5:], [0, 0, 10], atol=1e-3)
    assert_integrates_to_live_track(imuq, "log.csv", *drift)
