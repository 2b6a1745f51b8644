"""Arrivals to a track, on a simulated clock."""

import numpy as np
import pytest

from imuq.live.receiver import Receiver
from imuq.options import PROTOCOLS, ReadSettings, TrackSettings
from imuq.readers.ports import Arrival, ProtocolSearch
from imuq.report import Report
from imuq.stream import Mark
from imuq.track import Track
from tests.serial_streams import coning

POLL_SECONDS = 0.02


def receive(times, frames, bias=None, **options):
    """The track, each row's delay in s, and the report. The stream is never finished."""
    report, blocks, waits = Report(), [], []
    receiver = Receiver(
        ProtocolSearch("port", None, None),
        ReadSettings(**options),
        TrackSettings(bias=bias),
        report,
    )
    arrivals = list(map(Arrival, times, frames))
    for now in np.arange(times[0], times[-1] + 1, POLL_SECONDS):
        due = [arrival for arrival in arrivals if arrival.time <= now]
        del arrivals[: len(due)]
        for block in receiver.push(due, now):
            blocks.append(block)
            waits += [now] * len(block)
    sent = [time for time, frame in zip(times, frames, strict=True) if frame]
    return Track.join(blocks), np.subtract(waits, sent), report


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_every_sample_is_passed_on_within_half_a_second(protocol):
    _, waits, report = receive(100 + np.arange(40) / 40, coning(protocol, 40, 40)[0])
    assert waits.max() < 0.5 and not report.warnings


def test_every_sample_is_passed_on_within_half_a_second_with_bias_auto():
    _, waits, _ = receive(100 + np.arange(120) / 40, coning("lines", 120, 40)[0], bias="auto")
    assert waits.max() < 0.5


@pytest.mark.parametrize("unplugged", [False, True])
def test_a_long_pause_of_a_device_with_no_clock_is_a_gap(unplugged):
    times, frames = [100 + n / 100 + 2 * (n >= 60) for n in range(120)], coning("vectornav", 120)[0]
    if unplugged:
        times.insert(60, 100.7)
        frames.insert(60, b"")
    samples, _, report = receive(times, frames)
    assert np.flatnonzero(samples.marked(Mark.GAP)).tolist() == [60] and "gaps" in report.warnings
    assert samples.t[-1] == pytest.approx(3.19, abs=0.01)


def test_milliseconds_read_as_microseconds_get_a_clock_speed_warning():
    lines = [b"time:%d gx:0.01 gy:0.02 gz:0.03\n" % (500 * n) for n in range(8)]
    report = receive(100 + np.arange(8) / 2, lines)[2]
    assert "--time-unit" in str(report.warnings["clock speed"])


def test_batches_from_a_device_with_no_clock_get_even_steps():
    times = 100 + np.arange(100) // 5 * 0.05
    track, _, report = receive(times, [b"0.0\t0.0\t90.0\r\n"] * 100, gyro_unit="deg/s")
    assert np.diff(track.t) == pytest.approx(0.01, rel=0.05) and not report.warnings


@pytest.mark.parametrize("protocol", ["lines", "labelled", "witmotion-ble", "vectornav"])
@pytest.mark.parametrize("options", [{"rate": 100}, {}])
def test_every_fourth_frame_cut_short_keeps_its_time(protocol, options):
    frames = coning(protocol, 202)[0]
    frames[3::4] = [frame[: len(frame) // 2] for frame in frames[3::4]]
    report = Report()
    receiver = Receiver(
        ProtocolSearch("port", None, None), ReadSettings(**options), TrackSettings(), report
    )
    blocks = [
        b
        for n, f in enumerate(frames)
        for b in receiver.push([Arrival(9 + n / 100, f)], 9 + n / 100)
    ]
    t = Track.join([*blocks, *receiver.finish()]).t
    assert t[-1] == pytest.approx(2.01, abs=0.01) and np.diff(t).max() > 0.019


def test_a_single_batch_with_no_clock_is_passed_on_with_a_rate_warning():
    report = Report()
    receiver = Receiver(ProtocolSearch("port", None, None), ReadSettings(), TrackSettings(), report)
    blocks = list(receiver.push([Arrival(100, b"0.0,0.0,0.1\n" * 100)], 100))
    blocks += [block for k in range(1, 60) for block in receiver.push([], 100 + k / 20)]
    assert sum(map(len, blocks)) == 100 and "rate" in report.warnings
