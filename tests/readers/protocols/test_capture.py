"""Saved captures as logs, and tables that must not be taken for them."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq.options import PROTOCOLS
from imuq.readers.sources import open_capture
from imuq.report import Report
from tests.serial_streams import coning


def is_capture(data):
    rest = iter([b"rest"])
    table = open_capture(data, rest, "log", None, Report())
    assert table or next(rest) == b"rest"
    return table is not None


@pytest.mark.parametrize(
    "row",
    [
        "{n},0.1,0.2,0.3",
        "{n},gyro,0.1,0.2,0.3",
        "gyro,{n},0.1,0.2,0.3",
        "{n}\tgyro\t0.1\t0.2\t0.3",
        "imu\t{n}\t0.1\t0.2\t0.3",
        "IMU {n} 0.1 0.2 0.3",
        "2024-01-01T10:00:00.{n:03},0.1,0.2,0.3,fix:3",
        "10:00:00.{n:03},0.1,0.2,0.3,lat=1.5 lon=2.5 alt=3.5",
        "{n},0.1,0.2,0.3,$VNYPR,+010.071,+000.278,-002.026*29F8",
        "Ua,{n:03},0.10,0.2,0.3",
    ],
)
def test_a_table_is_not_taken_for_a_capture(row):
    comments = "# gyro: 0.1, 0.2, 0.3\n" * 4
    assert not is_capture((comments + "".join(row.format(n=n) + "\n" for n in range(99))).encode())


def test_of_the_real_logs_only_the_capture_is_read_as_one(real_data):
    logs = (path for path in (real_data / "logs").iterdir() if path.suffix != ".json")
    captures = [path.name for path in logs if is_capture(path.read_bytes()[: 1 << 16])]
    assert captures == ["vectornav-vnymr.txt"]


def monitored(frames, start_ms):
    """Lines with the serial monitor's time prefix, for 100 Hz frames in batches of three."""
    for n, frame in enumerate(frames):
        seconds, ms = divmod((start_ms + 30 * (n // 3)) % 86_400_000, 1000)
        prefix = b"%02d:%02d:%02d.%03d -> " % (
            seconds // 3600,
            seconds // 60 % 60,
            seconds % 60,
            ms,
        )
        yield from (prefix + line for line in frame.splitlines(True))


@pytest.mark.parametrize("protocol", ["lines", "ximu3", "labelled", "vectornav", "bare"])
def test_the_monitor_is_the_clock_only_when_the_device_has_none(imuq, protocol):
    frames = [b"0.5,-0.25,0.125\r\n"] * 300 if protocol == "bare" else coning(protocol, 300)[0]
    Path("log.txt").write_bytes(b"".join(monitored(frames, 86_399_000)))
    imuq("integrate", "log.txt", "--strict")
    t = np.loadtxt("log.track.csv", delimiter=",", skiprows=1)[:, 0]
    assert t[0] == (0 if protocol in ("lines", "ximu3") else 86_399)
    assert_allclose(t - t[0], np.arange(300) / 100, atol=1e-3)


def test_damage_gets_one_warning_with_its_count(imuq):
    frames = coning("xsens")[0]
    for n in 20, 21, 90:
        frames[n] = frames[n][:-1] + bytes([frames[n][-1] ^ 1])
    Path("log.bin").write_bytes(b"".join(frames))
    stderr = imuq("integrate", "log.bin").stderr
    assert stderr.count("warning:") == 1 and "3 damaged frames among 197 samples" in stderr


def test_a_capture_without_a_gyro_says_what_to_turn_on(imuq):
    Path("log.txt").write_bytes(b"$VNYPR,+010.071,+000.278,-002.026*29F8\r\n" * 9)
    assert "register 6" in imuq("integrate", "log.txt", status=1).stderr


@pytest.mark.parametrize("protocol", [name for name in PROTOCOLS if name != "lines"])
@pytest.mark.parametrize("kept", [0.2, 0.5])
def test_every_fourth_frame_cut_short_keeps_its_time(imuq, protocol, kept):
    frames = coning(protocol, 202)[0]
    frames[3::4] = [frame[: round(kept * len(frame))] for frame in frames[3::4]]
    Path("log.bin").write_bytes(b"".join(frames))
    assert "damaged" in imuq("integrate", "log.bin", "--rate", 100).stderr
    t = np.loadtxt("log.track.csv", delimiter=",", skiprows=1)[:, 0]
    assert t[-1] == pytest.approx(2.01) and not (np.round(100 * t) % 4 == 3).any()


@pytest.mark.parametrize(("protocol", "kept"), [("xsens", 1), ("witmotion-ble", 1), ("mavlink", 9)])
def test_a_frame_cut_in_its_header_keeps_its_time(imuq, protocol, kept):
    frames = coning(protocol, 100)[0]
    frames[50] = frames[50][:kept]
    Path("log.bin").write_bytes(b"".join(frames))
    imuq("integrate", "log.bin", "--rate", 100)
    t = np.loadtxt("log.track.csv", delimiter=",", skiprows=1)[:, 0]
    assert_allclose(t[-49:], np.arange(51, 100) / 100)


@pytest.mark.parametrize("protocol", ["witmotion", "xsens", "vectornav", "labelled"])
def test_noise_between_frames_does_not_advance_the_time(imuq, protocol):
    frames = coning(protocol)[0]
    frames[50::50] = [b"\xf0\x00\r\n" + frame for frame in frames[50::50]]
    Path("log.bin").write_bytes(b"".join(frames))
    imuq("integrate", "log.bin", "--rate", 100)
    assert_allclose(
        np.loadtxt("log.track.csv", delimiter=",", skiprows=1)[:, 0], np.arange(200) / 100
    )
