"""The windows of 2 s that the checks use: their statistics, and which are kept."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from imuq.consistency.windows import MAX_SEGMENTS, WindowSampler, bin_std
from imuq.samples import Samples
from imuq.stream import Mark, observe_all
from tests.imu_logs import DEGREE, UP, G, X, Y, ramp, sensed, windows_of


def random_log(rate, seconds):
    """White noise on every axis, under a clock that jitters by a tenth of its step."""
    random, count = np.random.default_rng(0), round(rate * seconds) + 1
    gyro, accel, mag = random.normal(size=(3, count, 3)) * [1, 2, 3]
    t = (np.arange(count) + random.uniform(-0.1, 0.1, count)) / rate
    return Samples(t, gyro=gyro, accel=accel, mag=mag)


def sampled(log, block_rows=1 << 15, **settings):
    sampler = WindowSampler(**settings)
    for block in log.split(block_rows):
        sampler.observe(block)
    sampler.conclude()
    return sampler


@pytest.mark.parametrize(
    ("rate", "block_rows"), [(8, 1), (25, 3), (50, 1000), (100, 37), (833, 500), (4000, 5000)]
)
@pytest.mark.parametrize("rate_is_known", [True, False])
def test_a_window_holds_the_statistics_of_its_samples(rate, block_rows, rate_is_known):
    log = random_log(rate, 6.5)
    sampler = sampled(log, block_rows, interval=rate_is_known / rate)
    windows = sampler.windows()
    rows, bins = windows.rows, windows.dt.shape[1]
    assert rows / rate == pytest.approx(2, rel=0.1)
    assert min(rows, 32) <= bins <= 64
    starts = range(0, len(log) - rows, rows // 2)
    assert windows.number.tolist() == list(range(len(starts)))
    assert sampler.times == dict(enumerate(windows.t))

    for k, start in enumerate(starts):
        t, part = log.t[start : start + rows + 1], log.take(slice(start + 1, start + rows + 1))
        assert windows.t[k] == t[rows // 2]
        assert_allclose(windows.dt[k], np.diff(t[:: rows // bins]))
        for sensor in "gyro", "accel", "mag":
            means = [each.mean(axis=0) for each in np.split(getattr(part, sensor), bins)]
            assert_allclose(getattr(windows, sensor)[k], means, atol=1e-12)
        assert_allclose(windows.rate[k], part.gyro.mean(axis=0), atol=1e-12)
        assert_allclose(windows.force[k], part.accel.mean(axis=0), atol=1e-12)
        assert_allclose(windows.gyro_std[k], part.gyro.std(axis=0))
        assert_allclose(windows.accel_std[k], np.linalg.norm(part.accel.std(axis=0)))


@pytest.mark.parametrize("rate", [8, 50, 400])
def test_the_sampling_error_is_the_angular_acceleration_times_the_squared_interval(rate):
    t = np.arange(4 * rate) / rate
    windows = windows_of(Samples(t, gyro=np.outer(t, [3, 0, -4])))
    assert_allclose(windows.sampling_error, 5 / rate**2)


def test_the_standard_deviation_of_the_bin_means_keeps_slow_motion_and_drops_fast():
    t = (np.arange(48) + 0.5) / 24
    slow, fast = np.sign(np.sin(np.pi * t)), np.sin(2 * np.pi * 4 * t)
    signals = np.array([np.outer(slow, [2, 2, 2]), np.outer(slow, [0, 3, 0]), np.outer(fast, X)])
    assert_allclose(bin_std(signals + 7), [2, np.sqrt(3), 0], atol=1e-12)


def test_correcting_the_windows_equals_correcting_the_samples():
    log, bias = random_log(50, 5), np.array([0.1, -0.2, 0.3])
    matrix = 4 * np.array([[0, 1, 0], [0, 0, -1], [1, 0, 0]])
    corrected = windows_of(log).mapped(matrix, bias)
    expected = windows_of(replace(log, gyro=(log.gyro - bias) @ matrix.T))
    for name in "gyro", "gyro_std", "sampling_error":
        assert_allclose(getattr(corrected, name), getattr(expected, name), atol=1e-12)


def test_a_windows_reported_time_is_its_middle_on_the_clock_of_the_log():
    log = replace(random_log(24, 6), origin=1_700_000_000)
    assert windows_of(log).place(2) == "t = 1700000003 s"


@pytest.mark.parametrize(("count", "rows"), [(5, None), (16, None), (17, 16), (64, 56), (65, 64)])
def test_a_log_under_2_s_makes_one_short_window_if_it_has_16_intervals(count, rows):
    log = random_log(100, 1).take(slice(count))
    windows = windows_of(log)
    if rows is None:
        assert windows is None
    else:
        assert_allclose(windows.rate, [log.gyro[1 : rows + 1].mean(axis=0)])


@pytest.mark.parametrize("block_rows", [5, 1000])
@pytest.mark.parametrize(
    ("mark", "jump", "left_out"),
    [
        (Mark.GAP, 0, {3, 4}),
        (Mark.CLIPPED, 0, {3, 4}),
        (Mark.ZERO, 0, set()),
        (Mark.ZERO, -0.1, {3, 4}),
        (Mark.ZERO, 0.5, set()),
        (Mark.ZERO, 0.8, {3, 4}),
    ],
    ids=["gap", "clipped", "zeroed", "clock goes back", "short dropout", "long dropout"],
)
def test_only_the_windows_that_hold_a_break_at_4_5_s_are_left_out(mark, jump, left_out, block_rows):
    log = random_log(24, 9).mark(mark, [108])
    log = replace(log, t=log.t + jump * (np.arange(len(log)) >= 108))
    kept = sampled(log, block_rows, interval=1 / 24).windows().number
    assert set(range(8)) - set(kept) == left_out


@pytest.mark.parametrize("sensor", ["accel", "mag"])
def test_a_slower_sensor_is_interpolated_across_a_quarter_of_a_window_at_most(sensor):
    t = np.arange(8 * 24 + 1) / 24
    log = Samples(t, **dict.fromkeys(["gyro", "accel", "mag"], np.outer(t, [1, 2, 3])))
    absent = (np.arange(len(t)) % 3 > 0) | (np.abs(t - 1.5) < 0.2) | (np.abs(t - 5.5) < 0.35)
    sparse = replace(log, **{sensor: np.where(absent[:, None], np.nan, log.gyro)})
    windows = windows_of(sparse)
    means, complete = getattr(windows, sensor), ~np.isin(windows.number, [4, 5])
    assert np.isnan(means[~complete]).all()
    assert_allclose(means[complete, 2:], windows.gyro[complete, 2:])


def test_sensors_that_start_late_are_missing_from_the_early_windows_only():
    log, sampler = random_log(24, 9), WindowSampler(1 / 24)
    sampler.observe(replace(log.take(slice(72)), accel=None, mag=None))
    sampler.observe(replace(log.take(slice(72, 144)), mag=None))
    sampler.observe(log.take(slice(144, None)))
    windows, whole = sampler.windows(), windows_of(log)
    for means, expected, start in (windows.accel, whole.accel, 3), (windows.mag, whole.mag, 6):
        assert np.isnan(means[:start]).all()
        assert_allclose(means[start:], expected[start:])


@pytest.mark.parametrize(
    ("rate", "values", "peak"),
    [
        (24, [20, 20, 20], 20),
        (24, [-20, -19.99, -20], 20),
        (24, [20, 19.9, 20], 0),
        (24, [20, 20], 0),
        (240, [20] * 10, 20),
        (240, [20] * 8, 0),
    ],
)
def test_an_accelerometers_peak_is_a_flat_top_if_it_lasts_3_samples_and_2_percent(
    rate, values, peak
):
    log = random_log(rate, 2)
    accel = log.accel * X + G * UP
    accel[10 : 10 + len(values), 1] = values
    assert sampled(
        replace(log, accel=accel), interval=1 / rate
    ).windows().accel_flat_top.tolist() == [peak]


# Which windows are kept. At 8 Hz window k runs from k to k + 2 s.

LONG_T = np.arange(8 * 640 + 1) / 8
ZIGZAG = np.cos(2 * np.pi * 2 * LONG_T)


def during(starts):
    """Which samples of LONG_T are inside the windows that start at these seconds."""
    return (np.abs(LONG_T[:, None] - np.asarray(starts) - 1) < 1).any(axis=1)


@pytest.mark.parametrize("channel", range(6))
def test_each_segment_of_a_long_log_keeps_its_windows_of_highest_and_lowest_motion_score(channel):
    segments = np.arange(0, 624, 8)
    most, least = segments + segments % 3, segments + 4 + segments % 5 % 3
    values = np.tile([0, 0, 0, 0, 0, G], (len(LONG_T), 1))
    values[:, channel] += 0.01 * ZIGZAG * (1 + during(most) - during(least))
    log = Samples(LONG_T, gyro=values[:, :3], accel=values[:, 3:])
    kept = sampled(log, 333).windows().number
    assert_array_equal(kept[kept < 624], np.sort([*most, *least]))


@pytest.mark.parametrize(
    ("preferred", "other"),
    [((0, 0.4), (60, 0)), ((70, 0), (0, 0.3)), ((60, 0.3), (1000, 0)), ((60, 0.3), (0, 2))],
)
@pytest.mark.parametrize("axis", [X, Y, UP], ids=list("xyz"))
def test_the_motion_score_saturates_at_100_degrees_a_second_and_at_half_a_g(preferred, other, axis):
    """The pairs are a window's total change of rate in °/s, and of specific force in g."""
    rate, force = (np.outer(during([1]), preferred) + np.outer(during([5]), other)).T * ZIGZAG / 14
    log = Samples(LONG_T, gyro=np.outer(rate * DEGREE, axis), accel=G * (UP + np.outer(force, X)))
    kept = windows_of(log).number
    assert 1 in kept and 5 not in kept


@pytest.mark.parametrize(("sensors", "most"), [({}, 192), ({"accel": None, "mag": None}, 48)])
def test_the_kept_windows_are_bounded_and_cover_the_whole_log(sensors, most):
    sampler = sampled(replace(random_log(8, 700), **sensors), 500)
    windows = sampler.windows()
    assert most / 2 <= len(windows) <= most
    assert np.diff([0, *windows.t, 700]).max() < 70
    assert sampler.times == dict(zip(windows.number, windows.t, strict=True))


def test_the_kept_windows_are_bounded_include_a_brief_motion_and_ignore_the_block_size():
    t = np.arange(60_000) / 10
    log = sensed(t, 0.0, 30 * ramp(t, 5001, 5002))
    kept = []
    for rows in 999, 1 << 15:
        observe_all(log.split(rows), sampler := WindowSampler(0.1))
        kept.append(sampler.windows())
    assert_allclose(kept[0].gyro, kept[1].gyro)
    assert len(kept[0]) <= 2 * MAX_SEGMENTS
    assert kept[0].gyro.max() > 0.2


def test_all_of_the_first_192_windows_are_kept():
    assert windows_of(random_log(24, 193)).number.tolist() == list(range(192))


def test_reading_the_windows_during_a_stream_gives_the_latest_and_changes_nothing():
    log, sampler = random_log(8, 300), WindowSampler(1 / 8, latest=24)
    for block in log.split(400):
        sampler.observe(block)
        latest = range(sampler.count - 24, sampler.count)
        assert sampler.windows(latest.start).number.tolist() == list(latest)
    assert_allclose(sampler.windows().gyro, sampled(log, interval=1 / 8, latest=24).windows().gyro)


def test_memory_does_not_grow_with_the_samples_of_a_fast_stream():
    sampler, second = WindowSampler(1 / 8000), random_log(8000, 1).take(slice(8000))
    tracemalloc.start()
    try:
        for start in range(80):
            sampler.observe(replace(second, t=second.t + start, gyro=second.gyro.copy()))
            if start == 40:
                tracemalloc.reset_peak()
                early = tracemalloc.get_traced_memory()[0]
        late = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert late - early < 4e6 and late < 15e6  # The 80 s are 51 MB.
