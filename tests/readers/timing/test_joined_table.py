"""Joining the files of a recording: the choice of clock, and the findings if they do not match."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from imuq import ImuqError, integrate
from tests.tables import lines, read, save

UNIX = 1_700_000_000
G = 9.80665
UNITS = {"gyro": "rad/s", "accel": "m/s2", "mag": "uT"}


def readings(sensor, t):
    """A stationary sensor's readings, with x = 1e-4 × the time at which each was taken."""
    return np.column_stack([1e-4 * t, 0 * t, 0 * t + {"gyro": 0, "accel": G, "mag": -40}[sensor]])


@pytest.fixture
def write(tmp_path):
    """Write a sensor's file, with these clocks, or by default the true time in seconds."""

    def write(sensor, t, clocks=None, preamble=()):
        clocks = {"time (s)": t} if clocks is None else clocks
        header = ",".join([*clocks, *(f"{axis} ({UNITS[sensor]})" for axis in "xyz")])
        rows = lines(*clocks.values(), readings(sensor, t), header=header, form="{:.7f}")
        save(tmp_path / f"{sensor}.csv", [*preamble, *rows])

    return write


@pytest.fixture
def small_chunks(monkeypatch):
    """Read these small files in several blocks, as large ones are."""
    monkeypatch.setattr("imuq.readers.formats.files.CHUNK_BYTES", 18_000)
    monkeypatch.setattr("imuq.readers.formats.delimited.SMALL_BYTES", 2000)


def accel_times(folder, **options):
    """For each row of the gyro, when its accelerometer reading was taken."""
    samples, report = read(folder, **options)
    assert not report.warnings
    return samples.accel[:, 0] / 1e-4


T = np.arange(200) / 100
LATER = T[50:]


@pytest.mark.parametrize(
    ("gyro_clocks", "accel_clocks"),
    [
        pytest.param(
            {"elapsed (s)": T, "uptime (s)": 900 + T},
            {"elapsed (s)": LATER - 0.5, "uptime (s)": 900 + LATER},
            id="not a clock that each file starts at zero",
        ),
        pytest.param(
            {"sensor time (s)": 70 + T, "host time (s)": 900 + T},
            {"sensor time (s)": 200 + LATER, "host time (s)": 900 + LATER},
            id="not one by which they start minutes apart",
        ),
        pytest.param(
            {"host time (s)": 900 + T},
            {"sensor time (s)": 903 + LATER, "host time (s)": 900 + LATER},
            id="that of the same name",
        ),
        pytest.param(
            {"time (s)": UNIX + T},
            {"stamp (ms)": 1e3 * (UNIX + LATER)},
            id="or else the only one",
        ),
        pytest.param(
            {"time (s)": 900 + T},
            {"time (s)": 0 * LATER, "stamp (s)": 900 + LATER},
            id="or another if that one stands still",
        ),
        pytest.param(
            {"time": 1e3 * (70 + T)},
            {"time": 1e6 * (70 + LATER)},
            id="one name in two units",
        ),
    ],
)
def test_two_files_are_joined_by_the_clock_that_they_share(
    tmp_path, write, gyro_clocks, accel_clocks
):
    write("gyro", T, gyro_clocks)
    write("accel", LATER, accel_clocks)
    assert_allclose(accel_times(tmp_path), np.where(T < 0.5, np.nan, T))


@pytest.mark.parametrize("start", [0, 900])
def test_a_slow_stream_takes_its_unit_from_the_gyros_clock_of_that_name(tmp_path, write, start):
    """By itself, a step of 500 would be read as microseconds."""
    write("gyro", T, {"time": 1e3 * (start + T)})
    write("accel", T[::50], {"time": 1e3 * (start + T[::50])})
    assert_allclose(accel_times(tmp_path), np.where(np.arange(200) % 50, np.nan, T))


def test_unix_time_that_starts_on_a_whole_second_is_not_a_files_own_zero(tmp_path, write):
    write("gyro", T, {"elapsed (s)": T, "unix (s)": UNIX + T})
    write("accel", T, {"elapsed (s)": 1.1 * T, "unix (s)": UNIX + T})
    assert_allclose(accel_times(tmp_path), T)


def test_a_numeric_clock_is_joined_to_a_text_clock_of_the_same_name(tmp_path, write):
    write("gyro", T, {"time": 1e3 * (36_000 + T)})
    rows = lines(readings("accel", LATER), header="")
    rows = [f"10:00:{t:06.3f},{row}" for t, row in zip(LATER, rows, strict=True)]
    save(tmp_path / "accel.csv", ["time,x,y,z", *rows])
    assert_allclose(accel_times(tmp_path), np.where(T < 0.5, np.nan, T))


def test_a_file_with_no_header_is_joined_by_its_rising_column(tmp_path, write):
    """The readings are in reverse order, so that only the clock rises."""
    write("gyro", T)
    accel = readings("accel", LATER)
    other = save(tmp_path / "b.txt", lines(LATER, -accel, accel[::-1], header=""))
    found = accel_times(tmp_path / "gyro.csv", accel_from=str(other), accel="5,6,7")
    assert_allclose(found, np.append(np.full(50, np.nan), LATER[::-1]))


@pytest.mark.parametrize("accel_rate", [100, 50])
def test_rows_stamped_in_whole_seconds_are_spread_over_each(
    tmp_path, write, small_chunks, accel_rate
):
    t, own = np.arange(800) / 100, np.arange(8 * accel_rate) / accel_rate
    write("gyro", t, {"time (s)": UNIX + t // 1})
    write("accel", own, {"time (s)": UNIX + own // 1})
    assert_allclose(accel_times(tmp_path), np.where(np.isin(t, own), t, np.nan))


def test_a_surplus_row_of_a_whole_second_stays_in_that_second(tmp_path, write):
    t = np.arange(80) / 10
    own = np.insert(t, 40, 3.9)
    write("gyro", t)
    write("accel", own, {"time (s)": own // 1})
    assert_allclose(accel_times(tmp_path), t)


# Streams that cover only a part of the gyro's time.

LONG_T = np.arange(501) / 5


@pytest.mark.parametrize(
    ("first", "last", "warned"), [(0, 91, False), (9, 100, False), (0, 85, True), (15, 100, True)]
)
def test_an_accelerometer_that_covers_under_nine_tenths_of_the_gyros_time_gets_a_warning(
    tmp_path, write, first, last, warned
):
    own = LONG_T[5 * first : 5 * last + 1]
    write("gyro", LONG_T, {"time (s)": 500 + LONG_T})
    write("accel", own, {"time (s)": 500 + own})
    warnings = read(tmp_path)[1].warnings
    assert list(warnings) == ["accelerometer stream"] * warned
    if warned:
        assert warnings["accelerometer stream"].message == (
            f"accel.csv covers only {500 + first}.000 to {500 + last}.000 s; "
            "the gyro runs from 500.000 to 600.000 s"
        )


def test_a_short_magnetometer_stream_is_a_hint_unless_it_was_asked_for(tmp_path, write):
    write("gyro", LONG_T, {"time (s)": UNIX + LONG_T})
    write("mag", LONG_T[:251], {"time (s)": UNIX + LONG_T[:251]})
    report = read(tmp_path)[1]
    assert f"only {UNIX}.000 to {UNIX + 50}.000 s" in report.hints["magnetometer stream"].message
    assert not report.warnings
    assert list(read(tmp_path, mag_from="mag")[1].warnings) == ["magnetometer stream"]


def test_a_stream_with_no_clock_is_an_error_if_it_is_needed(tmp_path, write):
    write("gyro", T)
    write("accel", T)
    write("mag", T, {})
    with pytest.raises(ImuqError, match=r"mag\.csv has no clock"):
        integrate(tmp_path, fuse="9d")


# Streams with no clocks at all.


@pytest.mark.parametrize(
    ("gyro_rows", "accel_rows", "warned"),
    [(100, 108, False), (100, 80, True), (2000, 1980, False), (2000, 1940, True), (500, 900, True)],
)
def test_streams_joined_row_by_row_get_a_warning_if_their_lengths_differ(
    tmp_path, write, small_chunks, gyro_rows, accel_rows, warned
):
    t, both = np.arange(2000) / 100, min(gyro_rows, accel_rows) - 1
    write("gyro", t[:gyro_rows], {})
    write("accel", t[:accel_rows], {})
    samples, report = read(tmp_path, rate=100)
    assert_allclose(samples.accel[:both], readings("accel", t[:both]), atol=1e-9)
    assert list(report.warnings) == ["accelerometer stream"] * warned


def test_long_streams_are_joined_and_measured_to_their_ends(tmp_path, write, monkeypatch):
    monkeypatch.setattr("imuq.readers.formats.files.CHUNK_BYTES", 3000)
    monkeypatch.setattr("imuq.readers.formats.delimited.SMALL_BYTES", 2000)
    t = np.arange(5000) / 100
    write("gyro", t[:4500], {})
    write("accel", t, {})
    samples, report = read(tmp_path, rate=100)
    assert_allclose(samples.gyro, readings("gyro", t[:4500]), atol=1e-9)
    assert_allclose(samples.accel[:-1], readings("accel", t[:4499]), atol=1e-9)
    assert "lengths differ" in report.warnings["accelerometer stream"].message


@pytest.mark.parametrize(("preamble", "every"), [([], 1), (["# Sample rate: 20 Hz"], 2)])
def test_a_stream_with_no_clock_has_its_own_stated_rate_or_else_the_gyros(
    tmp_path, write, preamble, every
):
    t = np.arange(200) / 40
    write("gyro", t, {}, ["# Sample rate: 40 Hz"])
    write("accel", t[::every], {}, preamble)
    assert_allclose(accel_times(tmp_path)[::every], t[::every])


# Units.


def test_a_joined_accelerometer_keeps_the_unit_of_its_own_header(tmp_path, write):
    """A centrifuge's 10 g, which by its norm alone would be read as m/s²."""
    write("gyro", T)
    rows = lines(T, np.tile([0, 0, 10], (200, 1)), header="time (s),x (g),y (g),z (g)")
    save(tmp_path / "accel.csv", rows)
    assert_allclose(read(tmp_path)[0].accel[:, 2], 10 * G)


def test_gravity_and_linear_acceleration_are_added_in_one_unit(tmp_path, write):
    write("gyro", T)
    linear = 0.1 * np.sin(T[:, None] * [3, 5, 7])
    parts = {"gravity": ("m/s2", readings("accel", T)), "linear_acc": ("mm/s2", 1e3 * linear)}
    for name, (unit, values) in parts.items():
        header = f"time (s),x ({unit}),y ({unit}),z ({unit})"
        save(tmp_path / f"{name}.csv", lines(T, values, header=header))
    assert_allclose(read(tmp_path)[0].accel, readings("accel", T) + linear, atol=1e-6)


@pytest.mark.parametrize("option", ["accel_from", "mag_from"])
def test_a_dataframe_cannot_take_a_sensor_from_a_file(option):
    frame = pd.DataFrame({"time": T, "gx": 0.1, "gy": 0.2, "gz": 0.3})
    with pytest.raises(ImuqError, match="go with a log's path"):
        integrate(frame, **{option: "other.csv"})
