"""The times of a live track: the device's clock, a given rate, or this computer's clock."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq.simulation import Spin, simulate
from tests.cli.terminal import facts_in
from tests.live.bench import HEADER, paced, read, rows_in, turning
from tests.serial_streams import encode

NO_CLOCK = b"0.0\t0.0\t90.0\r\n"
IN_DEGREES = "--gyro-unit", "deg/s"


def test_bursts_from_a_device_with_no_clock_get_even_steps(imuq, live):
    intervals = 0.05 + np.diff(np.random.default_rng(0).uniform(0, 0.015, 21))
    script = [step for interval in intervals for step in (NO_CLOCK * 5, interval)]
    said = live.run(script, "--count", 100, *IN_DEGREES, "--record", "log.csv")
    steps = np.diff(read()[:, 0])
    period = (live.sent[-1][0] - live.sent[0][0]) / 95
    assert steps.min() > period / 3  # By arrival, four steps in five would be zero.
    assert np.median(steps) == pytest.approx(period, rel=0.3)
    assert_allclose(steps, period, rtol=0.1)
    assert "this computer's clock" in facts_in(said)["time"] and "warning" not in said
    imuq("integrate", "log.csv", "-o", "file.csv")
    assert_allclose(read()[:, :5], read("file.csv")[:, :5], rtol=0, atol=2e-9)


def test_a_devices_own_clock_is_used_however_its_samples_arrive(live):
    said = live.run(paced(turning(100, count=30), 20))
    assert_allclose(read()[:, 0], np.arange(30) / 100)
    assert "computer" not in said and "warning" not in said


def test_serial_samples_keep_their_order_when_two_timestamps_are_swapped(live):
    stamps = [*range(50), 51, 50, *range(52, 60)]
    rows = [b"%d,0.0,0.0,%d.0\n" % (10_000 * stamp, row) for row, stamp in enumerate(stamps)]
    live.run([HEADER, *paced(rows[:45], 100), b"".join(rows[45:])], "--record", "log.csv")
    assert_allclose(np.degrees(read("log.csv")[:, 3]), np.arange(60))


@pytest.mark.parametrize("burst", [1, 5])
def test_counting_at_a_given_rate_skips_the_time_of_each_disconnection(live, burst):
    frame = encode("vectornav", simulate(Spin((0, 0, np.pi / 2)), 0.01)[0])[0]
    connected = [burst / 50, frame * burst] * (20 // burst)
    script = [*connected]
    for seconds in 1.5, 0.5:
        script += [live.unplug, seconds, live.plug, *connected]
    live.run(script, "--rate", 50)
    t, yaw = read()[:, [0, -1]].T
    assert_allclose(t, np.arange(60) / 50 + np.repeat([0, 1.5, 2.0], 20), atol=1e-6)
    assert yaw[-1] == pytest.approx(90 * 57 / 50, abs=0.05)  # Two of the 59 steps are gaps.


def test_a_connection_that_is_lost_before_the_first_sample_leaves_no_gap(live):
    script = [b"Starting the sensor\n", 0.1, live.unplug, 1, live.plug, *paced([NO_CLOCK] * 10)]
    said = live.run(script, "--rate", 20, *IN_DEGREES, "--record", "log.csv")
    assert_allclose(read()[:, 0], np.arange(10) / 20)
    assert not read("log.csv")[:, -1].any() and "ahead by" not in said


def test_a_cut_line_is_not_joined_to_what_comes_after_a_reconnection(live):
    before, after = list(turning(count=11)), list(turning(start=0.6, count=10))
    script = [*paced(before[:10]), before[10][:3], live.unplug, 0.1, live.plug, *paced(after)]
    live.run(script)
    assert_allclose(read()[:, 0], np.delete(np.arange(22), [10, 11]) / 20)


def test_a_reconnection_keeps_its_pause_under_a_given_rate(live):
    lines = list(paced([b"0.0\t0.0\t90.0\r\n"] * 30, 50))
    live.run([*lines, live.unplug, 1.5, live.plug, *lines], "--rate", 50, "--gyro-unit", "deg/s")
    steps = np.diff(read()[:, 0])
    assert steps.max() == pytest.approx(1.52, abs=0.05) and np.sum(steps > 0.021) == 1


@pytest.mark.parametrize(("unit", "rate"), [("us", None), ("ns", "1e+04"), ("ms", "0.01")])
def test_a_wrong_unit_of_time_is_reported_with_both_rates(live, unit, rate):
    frames = turning(10, gyro=(0, 0, 0.01), count=30)
    said = live.run(paced(frames, 10), "--time-unit", unit)
    found = re.findall(
        r"clock, read as (\w+), gives (\S+) Hz, but samples arrive at (\S+) Hz", said
    )
    assert [row[:2] for row in found] == [(unit, rate)] * bool(rate)
    assert all(float(row[2]) == pytest.approx(10, rel=0.06) for row in found)
    assert "in all" not in said


def test_a_backlog_at_the_start_is_not_taken_for_a_wrong_unit_of_time(live):
    backlog = b"".join(turning(0.5, gyro=(0, 0, 0.01), count=100))
    script = [backlog, 0.4, *paced(turning(0.5, (0, 0, 0.01), start=200, count=2), 0.5)]
    assert "--time-unit" not in live.run(script)


@pytest.mark.parametrize(("rate", "seconds"), [(50, 0.3), (2, 1.5)])
def test_columns_are_decided_from_0_3_s_or_four_samples(live, rate, seconds):
    lines = (b"millis:%d gx:0.1 gy:0.2 gz:0.3 rad/s\n" % (1000 * n / rate) for n in range(99))
    empty = []

    def device():
        for line in lines:
            yield line
            for _ in range(100 // rate):
                if not rows_in():
                    empty.append(live.now)
                yield 0.01

    live.run(device(), "--duration", seconds + 0.3)
    assert seconds - 0.011 <= empty[-1] < seconds + 0.1


def test_one_line_of_three_numbers_is_a_sample(live):
    live.run([NO_CLOCK, 0.1], "--rate", 20, *IN_DEGREES)
    assert rows_in() == 1
