"""HostClock's times against the true times of a simulated link, and the reordering of samples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq.integrators.gyro import GyroIntegrator
from imuq.live.clock import HostClock, Reorder
from imuq.report import Report
from imuq.rotation import angle_between
from imuq.samples import Samples
from imuq.simulation import HANDHELD

START = 5000.0


def released(sent, deliveries):
    """The blocks that the clock returns at each delivery and at the end, and the clock."""
    clock, blocks, done = HostClock(), [], 0
    for now in deliveries:
        count = int(np.searchsorted(sent, now, "right"))
        clock.observe(count, START + now)
        index, done = np.arange(done, count, dtype=float), count
        block = Samples(index, gyro=np.zeros((len(index), 3)))
        blocks.append(clock.push(block) if len(block) else clock.release_if_ready())
    return [*blocks, clock.flush()], clock


def timed(sent, deliveries):
    """The clock's times for samples sent at these times and delivered in batches at those."""
    blocks, clock = released(sent, deliveries)
    return Samples.join([block for block in blocks if block]).t, clock


def waits(sent, deliveries):
    """How long each sample takes from being sent to having a time."""
    blocks, _ = released(sent, deliveries)
    return np.repeat([*deliveries, np.inf], [len(block or ()) for block in blocks]) - sent


def batches(seconds, every, jitter=0.002):
    times = np.arange(every, seconds + 2 * every, every)
    return times + np.random.default_rng(0).uniform(0, jitter, len(times))


@pytest.mark.parametrize(("rate", "every"), [(100, 0.016), (100, 0.05), (83, 0.25), (1000, 0.01)])
def test_batching_does_not_become_rotation_error(rate, every):
    sent = np.arange(0, 20, 1 / rate)
    t, clock = timed(sent, batches(20, every))
    gyro = HANDHELD.rate(sent + 3)  # In motion from the start.
    exact, got = (next(GyroIntegrator().push(Samples(times, gyro=gyro))).q for times in (sent, t))
    assert np.degrees(angle_between(exact, got)).max() < 1
    assert np.abs(t - sent).max() < 0.015
    assert np.abs(np.diff(t) * rate - 1).max() < 0.05
    assert not clock.rate_is_guessed


def test_a_stalled_link_that_catches_up_does_not_change_the_times():
    sent, deliveries = np.arange(0, 6, 0.01), batches(6, 0.01)
    t, _ = timed(sent, deliveries[(deliveries < 2) | (deliveries > 3.5)])
    assert np.abs(t - sent).max() < 0.01


def test_a_backlog_that_comes_in_several_pieces_is_no_pause():
    sent = np.arange(600) / 100
    arrived = np.where(sent < 2, sent, np.maximum(sent, 3.5 + (sent - 2) / 10))
    t, _ = timed(arrived, batches(6, 0.01))
    assert np.abs(t - sent).max() < 0.02


@pytest.mark.parametrize("pause", [0.5, 30])
def test_a_pause_of_the_device_keeps_its_position_and_length(pause):
    sent = np.arange(0, 6, 0.01)
    sent[300:] += pause
    t, _ = timed(sent, batches(6 + pause, 0.016))
    assert np.abs(t - sent).max() < 0.02


def test_a_drifting_rate_is_followed():
    sent = np.cumsum(np.linspace(0.01, 0.0105, 6000)) - 0.01
    t, _ = timed(sent, batches(sent[-1], 0.016))
    assert np.abs(t - sent).max() < 0.1  # A fixed period would be 1.5 s out.


def test_a_slow_device_gets_steps_with_less_jitter_than_its_arrivals():
    arrived = 5 * np.arange(100) + np.random.default_rng(0).uniform(0, 0.1, 100)
    t, _ = timed(arrived, arrived)
    assert np.diff(t).std() < np.diff(arrived).std()


def test_a_single_batch_gets_rising_times_and_its_rate_is_marked_as_guessed():
    t, clock = timed(np.zeros(50), [0.1, 3.0])
    assert len(t) == 50 and (np.diff(t) > 0).all() and clock.rate_is_guessed


@pytest.mark.parametrize("batch", [1, 5])
@pytest.mark.parametrize("pauses", [{}, {100: 0.5, 200: 7}, {290: 2}], ids=["none", "two", "last"])
def test_times_are_exact_on_a_link_with_a_constant_delay(pauses, batch):
    sent = np.arange(300) / 100
    for row, seconds in pauses.items():
        sent[row:] += seconds
    assert_allclose(timed(sent, sent[batch - 1 :: batch] + 0.003)[0], sent, atol=1e-9)


@pytest.mark.parametrize(("rate", "delay"), [(100, 0.1), (2, 0.4)])
def test_a_small_rise_in_the_delay_is_spread_over_many_steps(rate, delay):
    """Neither rise is both 0.15 s and three periods, as a pause has to be."""
    sent = np.arange(300) / rate
    sent[150:] += delay
    t, _ = timed(sent, sent)
    assert np.abs(np.diff(t) - 1 / rate).max() < delay / 2
    assert t[-1] == pytest.approx(sent[-1], abs=delay / 2)


@pytest.mark.parametrize(("rate", "first_wait"), [(128, 0.3), (2, 1.0)])
def test_only_the_first_samples_wait_for_the_rate_to_be_measured(rate, first_wait):
    sent = np.arange(100) / rate
    assert_allclose(waits(sent, sent), np.maximum(first_wait - sent, 0), atol=0.008)


def test_samples_after_a_pause_are_held_for_a_fifth_of_a_second():
    sent = np.arange(300) / 128
    sent[150:] += 3
    expected = np.maximum(sent[150] + 0.2 - sent[150:], 0)
    assert_allclose(waits(sent, sent)[150:], expected, atol=0.008)


def test_samples_too_few_to_be_timed_are_released_after_two_seconds_of_silence():
    assert_allclose(waits(np.zeros(5), np.arange(20) / 4), 2)


@pytest.mark.parametrize("seed", range(5))
def test_times_rise_however_abruptly_the_rate_changes(seed):
    rng = np.random.default_rng(seed)
    periods = np.repeat(rng.choice([1e-4, 0.01, 0.3, 1], 12), rng.integers(3, 40, 12))
    sent = periods.cumsum()
    t, _ = timed(sent, np.append(sent[rng.random(len(sent)) < 0.3], sent[-1]))
    assert len(t) == len(sent) and np.all(np.diff(t) > 0)


def reordered(stamps, rows):
    samples, report = Samples(np.array(stamps), gyro=np.zeros((len(stamps), 3))), Report()
    return Samples.join(list(Reorder(report).run(samples.split(rows)))).t.tolist(), report


def test_only_the_first_overtaken_sample_is_lost_and_a_restart_is_kept():
    stamps = [5.0, 5.02, 5.01, 5.03, 5.05, 5.04, 5.06, 0.0, 0.02, 0.01, 0.03]
    assert reordered(stamps, 99)[0] == sorted(stamps[:7]) + sorted(stamps[7:])
    t, report = reordered(stamps, 1)
    assert t == [5.0, 5.02, 5.03, 5.04, 5.05, 5.06, 0.0, 0.01, 0.02, 0.03]
    assert report.facts["late"].startswith("1 ")


@pytest.mark.parametrize(("overtaken_by", "rows_held"), [(0, 0), (3, 7), (40, 33)])
def test_rows_wait_twice_the_worst_delay_up_to_a_quarter_second(overtaken_by, rows_held):
    """At 128 Hz. The rows held are those within the wait of the newest, at both its ends."""
    rows = list(range(200))
    rows.insert(50 + overtaken_by, rows.pop(50))
    samples = Samples(5 + np.array(rows) / 128, gyro=np.zeros((200, 3)))
    passed = Samples.join(list(Reorder(Report()).feed(samples.split(100))))
    assert_allclose(passed.t, 5 + np.arange(200 - rows_held) / 128)
