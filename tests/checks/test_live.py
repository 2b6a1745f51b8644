"""The checks of a live stream: how soon each fault is reported."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from imuq import ImuqWarning, Integrator, Samples
from imuq.live.receiver import Receiver
from imuq.options import ReadSettings, TrackSettings
from imuq.readers.ports import Arrival, ProtocolSearch
from imuq.report import Report
from tests.imu_logs import DEGREE, G, handheld, measured, modified, scaled, times
from tests.tables import lines

RATE = 24
USES_ACCELEROMETER = {"initial_euler": "0,0,0", "acceleration": "body"}


def warned(log, **options):
    """The time and text of each warning, from an Integrator that gets a second at a time."""
    integrator, found = Integrator(**options), []
    for block in log.split(RATE):
        with warnings.catch_warnings(record=True, action="always", category=ImuqWarning) as caught:
            integrator.update(block.t, block.gyro, block.accel)
        found += [(block.t[-1], str(each.message)) for each in caught]
    return found


def test_a_fault_from_the_start_is_reported_within_seconds_and_once():
    ((when, text),) = warned(scaled(measured(times(15, RATE)), accel=1.1), **USES_ACCELEROMETER)
    assert when < 6 and "1.10 g at rest" in text


def test_a_fault_that_starts_at_rest_is_reported_before_the_streams_length_doubles():
    log = measured(times(50, RATE))
    log = replace(log, accel=log.accel * np.where(log.t < 15, 1, 1.1)[:, None])
    ((when, text),) = warned(log, **USES_ACCELEROMETER)
    assert 15 < when < 2 * 20 and "1.10 g at rest" in text


@pytest.mark.parametrize("start", [0, 40, 57])
def test_wrong_axes_are_reported_within_seconds_of_the_first_motion(start):
    log = handheld(times(start + 8, RATE), start)
    when, text = warned(modified(log, "gyro", lambda gyro: gyro[:, [1, 0, 2]]))[0]
    assert start < when < start + 7 and "axes" in text


def test_a_gyro_alone_is_checked_as_soon_as_its_rates_are_far_higher():
    t = times(50, RATE)
    degrees = np.outer(np.where(t < 40, 0.02, 100) * np.sin(t), [0, 0, 1])
    found = [when for when, text in warned(Samples(t, gyro=degrees)) if "far too high" in text]
    assert len(found) == 1 and 40 < found[0] < 46


def test_a_range_that_changes_in_mid_motion_is_reported_within_seconds():
    log = modified(handheld(times(50, RATE)), "gyro", lambda gyro: gyro / 4, 42)
    ((when, text),) = warned(log)
    assert 42 < when < 49 and "less than gravity" in text


def test_a_healthy_stream_gets_no_warning():
    assert not warned(handheld(times(30, RATE), end=20))


# Streams of text, whose units are unknown


def reports(log, header="t (s),gx,gy,gz,ax,ay,az", rows=RATE):
    """The report after every so many rows of a log that arrives as text, on a simulated clock."""
    report = Report()
    receiver = Receiver(ProtocolSearch("port", None, None), ReadSettings(), TrackSettings(), report)
    text = lines(log.t, log.gyro, log.accel, header=header)
    for first in range(0, len(log), rows):
        now = 100 + log.t[first]
        data = "".join(f"{line}\n" for line in text[first : first + rows]).encode()
        list(receiver.push([Arrival(now, data)], now))
        yield report


def test_an_assumed_unit_that_gravity_later_confirms_never_gets_a_hint():
    states = [(*each.warnings, *each.hints) for each in reports(handheld(times(16, RATE), 8))]
    assert len(states) > 6 and set(states) == {()}


def test_an_assumed_unit_that_disagrees_with_gravity_gets_one_warning_and_no_hint():
    log = scaled(handheld(times(18, RATE), 6), gyro=1 / DEGREE)
    log = modified(log, "gyro", lambda gyro: gyro / 100, end=6)
    *_, report = reports(log)
    found = report.warnings["gyro unit"]
    assert (found.count, found.options) == (1, ("--gyro-unit=deg/s",))
    assert not report.hints


def test_an_unused_sensors_fault_gets_no_hint_before_the_end():
    log = scaled(measured(times(8, RATE)), accel=1.1)
    *_, report = reports(log, "t (s),gx (rad/s),gy (rad/s),gz (rad/s),ax,ay,az")
    assert "accel" in report.facts and not report.hints and not report.warnings


def test_the_unit_is_found_for_an_accelerometer_that_starts_a_fifth_of_a_second_late():
    log = measured(times(1, rate=100))
    log = replace(log, accel=log.accel / G * (log.t >= 0.2)[:, None])
    *_, report = reports(log, rows=1)
    assert report.facts["accel"].endswith("g (the size of gravity)")
