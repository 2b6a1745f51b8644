"""The choice of a log's time column and its unit, text timestamps, and --rate."""

from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq import ImuqError
from tests.serial_streams import coning
from tests.tables import read, save

ROW = np.arange(200)
T = ROW / 100
UNIX = 1_700_000_000
GYRO = [f"gyro {axis} (rad/s)" for axis in "xyz"]
SECONDS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


@pytest.fixture
def load(tmp_path):
    """Read a log of these columns and a stationary gyro. NaN is an empty cell."""

    def load(columns, preamble=(), **options):
        cells = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
        rows = [",".join(map(str, row)).replace("nan", "") + ",0.001,0,0" for row in cells]
        text = [*preamble, ",".join([*columns, *GYRO]), *rows]
        return read(save(tmp_path / "log.csv", text), **options)

    return load


# The unit.


@pytest.mark.parametrize(
    ("step", "first", "unit", "warned"),
    [
        (0.25, 0, "s", False),
        (0.5, 0, "s", True),
        (0.001, 0.05, "s", False),
        (1 / 32_000, 0, "s", False),
        (1, 0, "ms", True),
        (2, 0, "ms", False),
        (100, 0, "ms", False),
        (200, 0, "ms", True),
        (250, 0, "us", True),
        (800, 0, "us", False),
        (10_000, UNIX, "us", False),  # 28 minutes after the device started.
        (10**7, 5 * 10**12, "ns", False),
    ],
)
def test_a_time_column_with_no_unit_gets_the_one_that_gives_a_likely_rate(
    load, step, first, unit, warned
):
    samples, report = load({"time": first + step * ROW})
    assert_allclose(samples.t, (first + step * ROW) * SECONDS[unit], rtol=1e-12)
    assert "the size of its steps" in report.facts["time"]
    assert list(report.warnings) == ["time unit"] * warned
    if warned:
        rate = 1 / (step * SECONDS[unit])
        assert f"rises by {step} a row, which was taken to mean {rate:g} Hz" in str(
            report.warnings["time unit"]
        )


@pytest.mark.parametrize(
    ("step", "first", "warned"),
    [(1000, 5000, True), (1000, 500_000, False), (1000, 1000, False), (10_000, 50_000, False)],
)
def test_guessed_microseconds_that_start_too_soon_after_boot_get_a_warning(
    load, step, first, warned
):
    """A first sample at 5 ms and 1 kHz is less likely than one at 5 s and 1 Hz."""
    assert list(load({"time": first + step * ROW})[1].warnings) == ["time unit"] * warned


@pytest.mark.parametrize(("step", "seconds"), [(1, 1.0), (10, 0.01)])
def test_a_short_table_that_rises_by_one_is_in_seconds(load, step, seconds):
    assert_allclose(load({"time": step * ROW[:20]})[0].t, seconds * ROW[:20])


@pytest.mark.parametrize(
    ("per_second", "rate"), [(1, 0.2), (10**3, 2), (10**6, 8000), (10**9, 100)]
)
def test_the_unit_of_unix_time_is_found_at_any_rate(load, per_second, rate):
    samples, report = load({"time": UNIX * per_second + round(per_second / rate) * ROW})
    assert_allclose(samples.t + (samples.origin - UNIX), ROW / rate, rtol=0, atol=1e-10)
    assert "Unix time" in report.facts["time"]
    assert not report.warnings


def test_a_stated_rate_sets_the_unit_and_the_times_still_come_from_the_stamps(load):
    stamps = 500 * ROW + 7 * (ROW % 2)
    samples, report = load({"time": stamps}, ["# Sample rate: 2 Hz"])
    assert_allclose(samples.t, stamps / 1000)
    assert report.facts["time"] == "time: ms (the stated rate)"


@pytest.mark.parametrize(("unit", "seconds"), [("us", 1e-6), ("100us", 1e-4), ("60s", 60)])
def test_a_given_unit_overrides_the_header(load, unit, seconds):
    samples, report = load({"time (ms)": 500 * ROW}, time_unit=unit)
    assert_allclose(samples.t, 500 * ROW * seconds)
    assert "--time-unit" in report.facts["time"]


def test_a_single_row_keeps_its_time(load):
    assert load({"time": [12.5]})[0].t.tolist() == [12.5]


@pytest.mark.parametrize(("first", "origin"), [(999_000.5, 0), (1_000_000.5, 1_000_000)])
def test_a_clock_past_a_million_seconds_has_an_origin(load, first, origin):
    samples, _ = load({"time (s)": first + T})
    assert samples.origin == origin
    assert_allclose(samples.t, first - origin + T, rtol=0, atol=1e-9)


@pytest.mark.parametrize("stamp", [np.nan, 1e12, -1e12, 1e300])
def test_a_row_with_a_missing_or_impossible_stamp_is_left_out(load, stamp):
    samples, report = load({"time": np.where(ROW == 50, stamp, T)})
    assert_allclose(samples.t, np.delete(T, 50))
    assert "line 52 has no readable time" in report.warnings["bad rows"].message


@pytest.mark.parametrize("names", [("secs", "nsecs"), ("stamp.sec", "stamp.nanosec")])
def test_seconds_and_nanoseconds_in_two_columns_are_one_clock(load, names):
    columns = dict(zip(names, (UNIX + ROW // 100, ROW % 100 * 10**7 + 1), strict=True))
    samples, _ = load({"seq": ROW} | columns)
    assert_allclose(samples.t + (samples.origin - UNIX), T + 1e-9, rtol=0, atol=1e-12)


# Stamps as text.


@pytest.mark.parametrize(
    ("start", "form"),
    [
        ("2024-03-01T10:20:30-05:00", "%Y-%m-%dT%H:%M:%S.%f%z"),
        ("2024-03-01T10:20:30+05:45", "%Y-%m-%d %H:%M:%S.%f+05:45"),
        ("2024-03-01T10:20:30-03:30", "%Y%m%dT%H%M%S.%f%z"),
        ("2024-03-01T10:20:30+09:00", "%Y-%m-%d %H:%M:%S.%f +09"),
        ("2023-12-31T23:59:59Z", "%d %b %Y %I:%M:%S.%f %p"),
        ("2024-02-29T11:59:59Z", "%m/%d/%Y %I:%M:%S.%f %p"),
        ("2024-02-03T00:59:59Z", "%d.%m.%Y %H:%M:%S.%f UTC"),
        ("1970-01-01T09:59:59Z", "%H:%M:%S.%f"),
        ("1970-01-01T00:07:59Z", "%M:%S.%f"),
    ],
)
def test_text_stamps_give_the_times_that_they_were_written_from(load, start, form):
    start = datetime.fromisoformat(start)
    stamps = [(start + timedelta(seconds=t)).strftime(form) for t in T]
    samples, report = load({"recorded": stamps})
    assert_allclose(samples.t + (samples.origin - start.timestamp()), T, rtol=0, atol=1e-9)
    assert report.facts["time"] == "recorded"
    assert not (report.warnings or "date" in report.hints or "wraps" in report.facts)


@pytest.mark.parametrize("damaged", ["soon", "2024-03-01 00:0", "9999-03-01 10:00:00.5"])
def test_a_row_with_a_damaged_text_stamp_is_left_out(load, damaged):
    stamps = [f"2024-03-01 10:00:{t:06.3f}" for t in T]
    stamps[50] = damaged
    samples, report = load({"time": stamps})
    assert_allclose(samples.t, np.delete(T, 50))
    assert list(report.warnings) == ["bad rows"]


# The column.


def jittered(seconds):
    return T + np.random.default_rng(0).uniform(-seconds, seconds, len(T))


def batched(rows):
    return ROW // rows * rows / 100


FROM_EVEN_TO_UNEVEN = [T, jittered(0.003), batched(2), batched(4), batched(20)]


@pytest.mark.parametrize(
    ("better", "worse"), [*pairwise(FROM_EVEN_TO_UNEVEN), (T, np.where(ROW % 25 == 9, np.nan, T))]
)
def test_the_clock_with_the_most_even_steps_is_chosen(load, better, worse):
    _, report = load({"host time (s)": worse, "device time (s)": better})
    assert report.facts["time"].startswith("device time")


@pytest.mark.parametrize(
    ("columns", "chosen"),
    [
        ({"host time (s)": jittered(0.0005), "device time (s)": T}, "host time (s)"),
        ({"time (s)": T, "gyro time (s)": jittered(0.003)}, "gyro time (s)"),
        ({"gyro time (s)": np.where(T < 1.5, T, np.nan), "time (s)": batched(4)}, "time (s)"),
        ({"host time": 10 * ROW, "device time (ms)": 10 * ROW}, "device time (ms)"),
        ({"host time": T, "device time (ms)": 10 * ROW}, "host time"),
        ({"date": [f"10:00:{t:06.3f}" for t in T], "time": 10 * ROW}, "time"),
        ({"time to go (s)": 5 - T, "time (s)": batched(20)}, "time (s)"),
        ({"time step (s)": T, "time of flight (m)": T, "fall (s)": T, "ms": 10 * ROW}, "ms"),
    ],
    ids=[
        "the first of two even ones",
        "the gyro's own before the most even",
        "the most complete before the gyro's own",
        "a stated unit before a guessed one",
        "fractions of seconds are no guess",
        "numbers before text",
        "not one that falls",
        "not one that is named for something else",
    ],
)
def test_the_order_of_preference_among_clocks(load, columns, chosen):
    assert load(columns)[1].facts["time"].startswith(f"{chosen}:")


def test_only_the_chosen_clock_gets_a_unit_warning(load):
    columns = {"time (s)": T, "ticks": ROW}
    assert not load(columns)[1].warnings
    samples, report = load(columns, time="ticks")
    assert_allclose(samples.t, ROW / 1000)
    assert list(report.warnings) == ["time unit"]


@pytest.mark.parametrize("stamps", [7 + 0 * T, 7 - T, 7.0 + ROW % 2], ids=["still", "down", "both"])
def test_a_clock_that_does_not_rise_is_refused_unless_a_rate_is_given(load, stamps):
    with pytest.raises(ImuqError, match=r"no rising times in time \(it starts 7\.0, .*--rate"):
        load({"time": stamps})
    with pytest.raises(ImuqError, match=r"time of .*log\.csv holds no rising times"):
        load({"time": stamps}, time="time")
    assert_allclose(load({"time": stamps}, time="time", rate=50)[0].t, ROW / 50)


def test_a_column_of_other_text_is_not_taken_for_a_clock(load):
    with pytest.raises(ImuqError, match=r"has no time column .*activity.*--rate"):
        load({"activity": ["walking"] * 200})


def test_a_clock_that_often_steps_back_a_little_is_accepted(load):
    samples, _ = load({"time (s)": T - 0.012 * (ROW % 5 == 3)})
    assert_allclose(samples.t, T, atol=0.012)


# A rate in place of the stamps.


@pytest.mark.parametrize(
    ("rate", "warned"), [(97, True), (98.5, False), (101.5, False), (103, True)]
)
def test_a_given_rate_counts_from_the_first_stamp_and_is_checked_against_them(load, rate, warned):
    samples, report = load({"time (s)": 40 + T}, rate=rate)
    assert_allclose(samples.t, 40 + ROW / rate)
    assert report.facts["time"] == f"{rate} Hz (--rate)"
    assert list(report.warnings) == ["rate"] * warned
    if warned:
        assert f"is {rate} Hz but the timestamps give 100 Hz" in report.warnings["rate"].message


def test_a_rate_counts_only_the_gyros_rows_where_sensors_alternate(tmp_path):
    rows = ["# Sample rate: 50 Hz", ",".join([*GYRO, "ax", "ay", "az"])]
    samples, report = read(save(tmp_path / "a.csv", rows + [",,,0,0,9.8", "0.001,0,0,,,"] * 100))
    assert_allclose(samples.t, ROW[:100] / 50)
    assert report.facts["time"] == "50 Hz (the text above the data)"


def test_damaged_frames_keep_their_place_in_the_count(tmp_path):
    frames, _, _ = coning("xsens")
    damaged = ROW % 10 == 7
    for row in ROW[damaged]:
        frames[row] = frames[row][:-1] + bytes([frames[row][-1] ^ 1])
    samples, report = read(save(tmp_path / "log.bin", b"".join(frames)), rate=100)
    assert_allclose(samples.t - samples.t[0], T[~damaged], atol=1e-9)
    assert "rate" not in report.warnings
