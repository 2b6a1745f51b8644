"""The emulated device sends the simulated readings, in each protocol's units and in real time."""

import time

import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mavlink

import imuq
from imuq.simulation import Coning, Sensor, Spin, simulate
from imuq.simulation.device import FORMATS, Device, readings

MAG_PER_MICROTESLA = {"lines": 1, "witmotion": 10, "vectornav": 0.01, "xsens": 1, "mavlink": 0.01}
TIMESTAMPED = {"lines", "ximu3", "ximu3-binary", "xsens", "mavlink"}


def capture(protocol, samples):
    frame, greeting = FORMATS[protocol]
    return greeting + b"".join(map(frame, readings(samples)))


@pytest.mark.parametrize("protocol", FORMATS)
def test_a_capture_reads_back_as_the_samples(tmp_path, protocol):
    samples, _ = simulate(Coning(0.4, 0.7), 2, Sensor(rate=50))
    (tmp_path / "capture").write_bytes(capture(protocol, samples))
    read = imuq.read_log(tmp_path / "capture", rate=None if protocol in TIMESTAMPED else 50)
    assert read.t == pytest.approx(samples.t)
    assert read.gyro == pytest.approx(samples.gyro, abs=6e-4)  # Half of the coarsest count.
    assert read.accel == pytest.approx(samples.accel, abs=5e-3)
    if unit := MAG_PER_MICROTESLA.get(protocol):
        assert read.mag / unit == pytest.approx(samples.mag, abs=0.05)


def test_counts_saturate_at_the_ends_of_16_bits():
    frame = capture("witmotion-ble", simulate(Spin((50, -50, 0)), 0)[0])
    assert np.frombuffer(frame, "<i2")[4:7].tolist() == [32767, -32768, 0]


def test_pymavlink_reads_the_messages_with_none_lost():
    messages = mavlink.MAVLink(None).parse_buffer(capture("mavlink", simulate(Spin(), 3)[0]))
    assert [message.time_usec for message in messages] == list(range(0, 3_000_001, 10_000))
    assert set(np.diff([message.get_seq() for message in messages]) % 256) == {1}


@pytest.fixture
def clock(monkeypatch):
    """The seconds that `time.monotonic` gives, as the one item of a list."""
    now = [1000.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


def test_each_sample_is_sent_once_its_time_has_come(clock):
    device = Device("demo", "lines", rate=50)
    assert "demo" in device.silence_warning().message
    greeting, header, first = device.read(10_000).splitlines()
    assert (greeting, header[:9], first[:2]) == (b"Simulated IMU", b"time (us)", b"0,")
    clock[0] += 0.019
    assert device.read(10_000) == b""
    clock[0] += 6
    times = [int(line.split(b",")[0]) for line in device.read(100_000).splitlines()]
    assert times == list(range(20_000, 6_000_001, 20_000))


def test_small_reads_give_the_same_bytes(clock):
    whole, pieces = Device("demo", "xsens"), Device("demo", "xsens")
    clock[0] += 0.5
    reads = list(iter(lambda: pieces.read(40), b""))
    assert b"".join(reads) == whole.read(10_000)
    assert {len(read) for read in reads[:-1]} == {40}
