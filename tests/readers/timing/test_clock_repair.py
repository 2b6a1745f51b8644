"""Repair of a clock: wraps, restarts, outliers, gaps, batches and stops."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from imuq import ImuqError, ImuqWarning, integrate
from imuq.readers.timing.clock_repair import BatchSpreader, ClockUnwrapper, GapMarker
from imuq.report import Report
from imuq.samples import Samples
from imuq.sampling import Sampling
from imuq.stream import Chain, Mark

T = np.arange(1000) / 100
ROW = np.arange(1000)


def repair(stamps, seconds_per_count=1e-6, max_gap=None, rows=None, gyro=0.0):
    sampling, report = Sampling.of(stamps[:4000]), Report()
    sampling = sampling if sampling.interval else Sampling(1.0)
    stages = Chain(
        ClockUnwrapper(sampling, seconds_per_count, max_gap, report),
        GapMarker(sampling, max_gap, report),
        BatchSpreader(sampling, report),
    )
    blocks = Samples(stamps, gyro=np.zeros((len(stamps), 3)) + gyro).split(rows or len(stamps))
    samples = Samples.join(list(stages.run(blocks)))
    return samples.t, np.flatnonzero(samples.marked(Mark.GAP)).tolist(), report


def test_a_valid_clock_with_jitter_is_unchanged():
    stamps = T + np.random.default_rng(0).uniform(-0.003, 0.003, len(T))
    t, gaps, report = repair(stamps)
    assert_array_equal(t, stamps)
    assert not (gaps or report.warnings or report.facts)


@pytest.mark.parametrize(
    ("period", "seconds_per_count"),
    [
        *((2**bits / 1e6, 1e-6) for bits in (16, 24, 31, 32)),
        (65.536, 1e-3),
        *((seconds, 1) for seconds in (60, 3600, 43200, 86400)),
    ],
)
def test_wraps_are_undone(period, seconds_per_count):
    stamps = (T - 5.005) % period
    t, gaps, report = repair(stamps, seconds_per_count)
    assert_allclose(t - t[0], T, atol=1e-9)
    assert not (gaps or report.warnings)
    assert report.facts["wraps"].startswith(f"{np.sum(np.diff(stamps) < 0)} of the clock")


@pytest.mark.parametrize(
    ("period", "lost", "is_wrap"),
    [(86400, 0.5, True), (86400, 2, False), (65.536, 0.05, True), (65.536, 0.5, False)],
)
def test_a_fall_is_a_wrap_only_if_little_time_is_lost_in_it(period, lost, is_wrap):
    """A restart may match a short wrap period by chance, so that has the tighter limit."""
    late = lost * (ROW > 500)
    t, gaps, report = repair((T - 5.005 + late) % period, seconds_per_count=1e-3)
    assert_allclose(t - t[0], T + late * is_wrap, atol=1e-9)
    assert gaps == ([] if is_wrap else [501])
    assert ("wraps" in report.facts) == is_wrap


def test_the_stamps_after_a_wrap_are_kept_in_every_later_block():
    true = 60 + T + np.random.default_rng(0).uniform(-0.003, 0.003, len(T))
    assert_allclose(
        repair(true % 65.536, seconds_per_count=1e-3, rows=100)[0], true, rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("rows", [1, None])
def test_a_clock_that_is_set_back_a_little_is_followed_once_it_catches_up(rows):
    stamps = T[:100] - 0.08 * (ROW[:100] >= 40)
    t, gaps, report = repair(stamps, rows=rows)
    assert np.all(np.diff(t) > 0)
    assert_array_equal(np.delete(t, np.s_[40:49]), np.delete(stamps, np.s_[40:49]))
    assert not (gaps or report.warnings)


@pytest.mark.parametrize("rows", [1, None])
def test_a_small_step_back_is_neither_a_wrap_nor_a_restart(rows):
    stamps = T[:100].copy()
    stamps[40:43] -= 0.03
    t, gaps, report = repair(stamps, rows=rows)
    assert_allclose(t, T[:100])
    assert not (gaps or report.warnings or "wraps" in report.facts)


def test_a_restart_is_marked_as_a_gap_and_time_keeps_rising():
    t, gaps, report = repair(T % 6 + 0.2)
    assert_allclose(t, T + 0.2)
    assert gaps == [600]
    assert "t = 0.200" in report.warnings["restarts"].message


@pytest.mark.parametrize("rows", [50, None])
def test_restarts_are_counted_up_to_the_last_row(rows):
    t, gaps, report = repair(ROW[:901] % 300 / 100, rows=rows)
    assert_allclose(t, T[:901])
    assert gaps == [300, 600, 900]
    assert report.warnings["restarts"].count == 3
    assert "back by 2.99 s" in report.warnings["restarts"].message


def test_a_restart_is_not_counted_as_a_gap_however_small_max_gap_is():
    report = repair(T % 6, max_gap=0.005)[2]
    assert (report.warnings["gaps"].count, report.warnings["restarts"].count) == (998, 1)


@pytest.mark.parametrize("jump", [1.5, 3e8])
def test_a_forward_jump_is_marked_as_a_gap_and_the_stamps_are_kept(jump):
    stamps = T + jump * (ROW >= 400)
    t, gaps, report = repair(stamps)
    assert_array_equal(t, stamps)
    assert gaps == [400]
    assert list(report.warnings) == ["gaps"]


@pytest.mark.parametrize("outlier", [0.0, 4.6, 1e5])
def test_one_outlier_stamp_is_put_between_its_neighbours(outlier):
    t, gaps, report = repair(np.where(ROW == 400, outlier, T))
    assert_allclose(t, T)
    assert not gaps
    assert "stray stamps" in report.warnings


@pytest.mark.parametrize("rows", [401, 402, None])
def test_a_valid_stamp_between_two_outliers_is_kept(rows):
    t, gaps, report = repair(np.where(np.isin(ROW, [400, 402]), 0, T), rows=rows)
    assert_allclose(t, T)
    assert not gaps
    assert report.warnings["stray stamps"].count == 2


@pytest.mark.parametrize(
    ("stamps", "tolerance"),
    [
        (np.where(ROW == 400, 3.99, T), 1e-9),
        (np.where((ROW > 400) & (ROW < 430), 4.3, T), 1e-9),
        (ROW // 5 * 0.05, 1e-9),
        (ROW // 100 * 1.0, 1e-9),
        ((ROW // 5 + 1) * 0.05 + ROW % 5 * 1e-4, 1e-3),
        (np.ceil(T / 0.016 - 1e-9) * 0.016, 2e-3),
    ],
    ids=["one repeat", "a stall", "batches of five", "whole seconds", "arrival", "16 ms timer"],
)
def test_repeated_and_batched_stamps_are_spread_evenly(stamps, tolerance):
    t, gaps, report = repair(stamps)
    assert_allclose(t - t[0], T, atol=tolerance)
    assert not (gaps or report.warnings)


def arrivals(t, batch, mean_delay):
    """Stamps that a host gives to batches of rows, each of which comes late by a random time."""
    last = np.minimum(np.arange(len(t)) // batch * batch + batch - 1, len(t) - 1)
    delays = np.random.default_rng(0).exponential(mean_delay, len(t))
    return np.maximum.accumulate((t + delays)[last])


@pytest.mark.parametrize("rows", [37, None])
@pytest.mark.parametrize(
    ("count", "batch", "mean_delay", "tolerance"),
    [(1000, 4, 0.01, 0.004), (990, 4, 0.01, 0.004), (1000, 40, 0.01, 0.015), (1000, 100, 0, 1e-9)],
)
def test_the_least_delayed_batches_set_the_times(count, batch, mean_delay, tolerance, rows):
    t, gaps, report = repair(arrivals(T[:count], batch, mean_delay), rows=rows)
    assert np.ptp(t - T[:count]) < tolerance
    assert not (gaps or report.warnings)


@pytest.mark.parametrize("count", [920, 940, 1000])
def test_batches_follow_a_drifting_rate_to_the_end_of_the_log(count):
    true = (T + 0.0005 * T**2)[:count]
    t, _, _ = repair(arrivals(true, 4, 0))
    assert np.ptp(t - true) < 0.003


@pytest.mark.parametrize("rows", [37, None])
def test_batches_are_spread_on_each_side_of_a_gap_and_not_across_it(rows):
    true = T + 30 * (ROW >= 430)
    t, gaps, _ = repair(ROW // 5 * 0.05 + 30 * (ROW >= 430), rows=rows)
    assert_allclose(t, true, atol=0.002)
    assert gaps == [430]


@pytest.mark.parametrize("rows", [37, None])
def test_spread_batches_keep_rising_across_a_restart(rows):
    t, gaps, _ = repair(ROW % 500 // 5 * 0.05, rows=rows)
    assert gaps == [500]
    assert_allclose(np.delete(np.diff(t), 499), 0.01, rtol=0.01)
    assert 0 < t[500] - t[499] <= 0.01


@pytest.mark.parametrize("rows", [37, 100, None])
def test_times_keep_rising_when_a_stopped_clock_restarts(rows):
    t, gaps, _ = repair(np.r_[np.minimum(T[:500], 4.5), T[:300], T[:200]], rows=rows)
    assert gaps == [500, 800]
    assert_allclose(np.delete(np.diff(t), [499, 799]), 0.01)
    assert np.all(np.diff(t) > 0)
    assert_allclose(t, T, atol=0.02)


@pytest.mark.parametrize(("rate", "rows"), [(100, 1), (100, 7), (100, None), (0.5, None)])
@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ([4.6, 0.1, 0.1, 0.1, 0.1], [1] * 5),
        ([0.1, 0.1, 0.1, 0.1, 4.6], [1] * 5),
        ([2.8, 0.1, 0.1, 2.8, 0.1, 0.1], [1] * 6),
        ([1.9, 0.1, 0.1, 1], [3.1 / 4] * 4),
        ([3, 1, 3], [3, 1, 3]),
        ([1.0] + [0.05] * 6, [1.0] + [0.05] * 6),
        ([4.0] + [0.05] * 20, [4.0] + [0.05] * 20),
    ],
    ids=[
        "a pause, then its rows",
        "rows, then their pause",
        "two batches",
        "one row more than the pause held",
        "two dropouts",
        "a higher rate",
        "more rows than the pause held",
    ],
)
def test_close_stamps_are_spread_only_over_a_pause_that_could_hold_them(
    steps, expected, rate, rows
):
    """The steps are in sample intervals."""
    before, after = (
        np.cumsum([*[1] * 42, *middle, *[1] * 20]) / rate for middle in (steps, expected)
    )
    assert_allclose(repair(before, rows=rows)[0], after, atol=1e-9)


@pytest.mark.parametrize("rows", [7, None])
@pytest.mark.parametrize(
    ("slow", "fast"),
    [
        ((20, 0.5), (200, 0.005)),
        ((3, 0.5), (200, 0.001)),
        ((400, 0.1), (30, 0.005)),
        ((4500, 0.1), (2000, 0.005)),
        ((10, 1.0), (600, 0.01)),
    ],
)
def test_a_logger_that_changes_its_rate_keeps_its_stamps(slow, fast, rows):
    stamps = np.cumsum(np.tile(np.append(np.full(*slow), np.full(*fast)), 4))
    t, gaps, report = repair(stamps, rows=rows)
    assert_allclose(t, stamps, rtol=0, atol=1e-9)
    assert not (gaps or report.warnings or report.facts)


def test_a_repair_that_changes_the_attitude_is_reported():
    stamps = ROW // 100 + ROW % 100 * 1e-3  # Either batches, or 0.1 s of each second.
    assert "by up to 0.0°" in repair(stamps, gyro=1.0)[2].facts["repeats"]
    report = repair(stamps, gyro=(ROW % 100 == 0)[:, None] * [0.1, 0, 0])[2]
    assert "--timing raw" in report.warnings["spread stamps"].remedy


@pytest.mark.parametrize("rows", [7, None])
@pytest.mark.parametrize(("degrees", "warned"), [(8, False), (12, True)])
def test_the_reported_change_of_attitude_is_that_from_the_raw_stamps(degrees, warned, rows):
    """Two stalls, each with a rate in its first row, which the raw stamps apply for all of it."""
    stamps, gyro = T.copy(), np.zeros((len(T), 3))
    stamps[401:421], stamps[601:621] = T[420], T[620]
    gyro[[401, 601], 2] = np.radians(degrees) / 2 / 0.19
    t, _, report = repair(stamps, gyro=gyro, rows=rows)
    assert np.degrees(gyro[1:, 2] @ np.diff(stamps - t)) == pytest.approx(degrees)
    assert report.facts["repeats"].startswith("38 repeated or batched stamps")
    assert report.facts["repeats"].endswith(f"by up to {degrees}.0°")
    assert list(report.warnings) == ["spread stamps"] * warned
    if warned:
        assert "over 10° from t = 6.2" in report.warnings["spread stamps"].message
        assert report.warnings["spread stamps"].count == 1


@given(
    st.lists(st.sampled_from([0.01] * 6 + [0, 0, 1e-4, 0.03, 0.2, 3, -0.02, -3]), max_size=200),
    st.integers(1, 30),
)
def test_any_clock_rises_whatever_the_block_size(steps, rows):
    stamps = np.cumsum([5.0, *steps])
    whole, gaps, _ = repair(stamps)
    pieces, same_gaps, _ = repair(stamps, rows=rows)
    assert len(whole) == len(stamps)
    assert np.all(np.diff(whole) > 0)
    assert_allclose(pieces, whole, atol=1e-9)
    assert gaps == same_gaps


@pytest.mark.parametrize("pause", [1, 1.7, 3, 6])
@pytest.mark.parametrize("close_rows", [3, 5, 300])
def test_a_run_of_close_stamps_is_timed_alike_wherever_a_block_ends(pause, close_rows):
    run = [pause, *[0.05] * close_rows]
    stamps = np.cumsum([*[1] * 700, *run, 1, 3, 0.05, 0.05, *[1] * 20]) / 100
    whole = repair(stamps)[0]
    for rows in 700, 701, 702, 699 + len(run), 700 + len(run), 703 + len(run):
        assert_allclose(repair(stamps, rows=rows)[0], whole, rtol=0, atol=1e-9)


def test_a_batch_is_spread_though_a_block_ends_between_it_and_its_pause():
    """The first block ends during a higher rate, and the second in the batch."""
    start = [*[1] * 700, *[0.05] * 300, *[1] * 976]
    stamps = np.cumsum([*start, *[0.05] * 5, 5.75, *[1] * 20]) / 100
    assert_allclose(repair(stamps, rows=990)[0], np.cumsum([*start, *[1] * 26]) / 100)


def test_a_clock_that_stops_gets_a_warning_and_the_sample_interval():
    t, _, report = repair(np.minimum(T, 6))
    assert_allclose(t, T)
    assert "t = 6.000" in report.warnings["stuck clock"].message


@pytest.mark.parametrize(
    ("rate", "stopped_rows", "warned"),
    [(100, 90, False), (100, 110, True), (2, 8, False), (2, 14, True)],
)
def test_a_stopped_clock_gets_a_warning_only_after_a_second_and_ten_rows(
    rate, stopped_rows, warned
):
    t, _, report = repair(np.minimum(ROW, 999 - stopped_rows) / rate)
    assert_allclose(t, ROW / rate)
    assert list(report.warnings) == ["stuck clock"] * warned


def test_a_clock_that_stops_for_too_many_rows_to_hold_is_an_error():
    stamps = np.minimum(np.arange(400_000), 5000) / 100
    with pytest.raises(ImuqError, match=r"stands still from t = 50\.000 s.*--rate"):
        repair(stamps, rows=100_000)


def test_raw_timing_keeps_the_stamps_as_they_are():
    stamps, gyro = ROW % 600 // 5 * 0.05, np.zeros((len(T), 3))
    with pytest.warns(ImuqWarning, match="taken as written"):
        assert_array_equal(integrate(gyro, stamps, timing="raw").t, stamps)
    with pytest.warns(ImuqWarning, match="may have restarted"):
        assert np.all(np.diff(integrate(gyro, stamps).t) > 0)
