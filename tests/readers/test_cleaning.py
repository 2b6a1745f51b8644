"""Rows with no time or rate, impossible rates, and missing readings of the other sensors."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from imuq import ImuqError, ImuqWarning, Integrator, Samples, integrate, read_log
from tests.imu_logs import DEGREE, G, saved
from tests.tables import HEADER, lines, read, save, wobble

T, GYRO = wobble()


def with_rates(rows, rate, axis=0):
    gyro = GYRO.copy()
    gyro[rows, axis] = rate
    return Samples(T, gyro=gyro)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("0.5,0.1,,0.3", "has no number for gy (rad/s)"),
        ("0.5,0.1,0.2,nan", "has no number for gz (rad/s)"),
        ("0.5,0.1", "has cells missing, extra or unreadable"),
        (",0.1,0.2,0.3", "has no readable time"),
        ("0.5,900,0.2,0.3", "has an impossible rate"),
        ("0.5,0.1,-900,0.3", "has an impossible rate"),
        ("0.5,0.1,0.2,900", "has an impossible rate"),
        (HEADER, "is text and not a row"),
    ],
)
def test_one_warning_counts_the_bad_rows_and_names_the_first(tmp_path, row, cause):
    text = lines(T, GYRO)
    text[51] = text[91] = row
    samples, report = read(save(tmp_path / "log.csv", text))
    assert_allclose(np.c_[samples.t, samples.gyro], np.delete(np.c_[T, GYRO], [50, 90], axis=0))
    (found,) = report.warnings.values()
    assert found.message.startswith(f"line 52 {cause};") and found.count == 2


def test_bad_rows_do_not_keep_the_unit_from_being_found(tmp_path):
    text = lines(T, GYRO * 200, header="t,gx,gy,gz")
    text[1::10] = [f"{t},,," for t in T[::10]]
    text[2] = ",1,2,3"
    samples, report = read(save(tmp_path / "log.csv", text))
    assert report.facts["gyro"].endswith("deg/s (the size of its rates)")
    assert len(samples) == len(T) - report.warnings["bad rows"].count == 179


@pytest.mark.parametrize(
    ("options", "limit"), [({}, 4700), ({"gyro_unit": "rad/s"}, 25_000)], ids=["header", "option"]
)
def test_the_limit_on_a_rate_is_higher_if_the_user_gave_the_unit(tmp_path, options, limit):
    log = with_rates([50, 90], np.array([0.99, 1.01]) * limit * DEGREE)
    assert_allclose(read(saved(tmp_path, log), **options)[0].t, np.delete(T, 90))


def test_a_recording_keeps_the_rate_and_the_pause_that_its_options_allowed(tmp_path):
    t, gyro = T + 5 * (T > 1), with_rates(50, 6000 * DEGREE).gyro
    text = lines(t, gyro, 0 * t, header=f"{HEADER},imuq marks")
    samples, report = read(save(tmp_path / "log.csv", text))
    assert_allclose(samples.t, t)
    assert not {"bad rows", "gaps"} & report.warnings.keys()


def test_rows_that_are_followed_by_very_many_lines_of_text_are_still_read(tmp_path):
    samples, report = read(save(tmp_path / "log.csv", lines(T, GYRO) + ["x"] * 100_001))
    assert_allclose(samples.gyro, GYRO)
    assert report.warnings["bad rows"].count == 100_001


@pytest.mark.parametrize(
    ("start", "value", "header", "options"),
    [
        (10, 200, "rad/s", ["--gyro-unit=deg/s"]),
        (150, 200, "rad/s", ["--gyro-unit=deg/s"]),
        (10, 20_000, "rad/s", []),
        (150, 20_000, "deg/s", []),
    ],
)
def test_three_impossible_rates_in_a_row_stop_the_run(tmp_path, start, value, header, options):
    twice = with_rates([start, start + 1, start + 3], value)
    assert read(saved(tmp_path, twice, gyro=header))[1].warnings["bad rows"].count == 3
    with pytest.raises(ImuqError, match=f"line {start // 10}[234] .* read as {header} ") as error:
        read_log(saved(tmp_path, with_rates(slice(start, start + 3), value), gyro=header))
    degrees = value / DEGREE if header == "rad/s" else value
    assert f"impossible {degrees:,.0f} deg/s" in str(error.value)
    assert list(error.value.options) == options


def test_after_100_valid_rows_rates_that_no_unit_explains_are_only_left_out(tmp_path):
    samples, report = read(saved(tmp_path, with_rates(slice(100, 110), 1e6)))
    assert len(samples) == 190 and report.warnings["bad rows"].count == 10
    with pytest.raises(ImuqError, match="impossible"):
        read_log(saved(tmp_path, with_rates(slice(95, 110), 1e6)))


def update_each(log, rows=1):
    integrator = Integrator()
    return [integrator.update(b.t, b.gyro, b.accel) for b in log.split(rows)]


@pytest.mark.parametrize("rows", [1, 2, 3])
def test_impossible_rates_are_counted_across_calls(rows):
    with pytest.warns(ImuqWarning, match=r"the row at t = 0\.050 s has an impossible rate"):
        tracks = update_each(with_rates([5, 6, 9, 10, 15, 17, 18], 900).take(slice(24)), rows)
    assert sum(map(len, tracks)) == 24 - 7
    with warnings.catch_warnings(action="ignore"), pytest.raises(ImuqError, match=r"t = 0\.0[67]"):
        update_each(with_rates([5, 6, 7], 900), rows)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ([HEADER, "0,900,0,0", "0.01,0,900,0"], "has no usable samples"),
        ([HEADER, "0,1,2,", "0.01,1,,3", "0.02,,2,3"], "no row with three numbers for the gyro"),
    ],
)
def test_a_log_with_no_valid_row_is_refused(tmp_path, text, problem):
    with pytest.raises(ImuqError, match=problem):
        read_log(save(tmp_path / "log.csv", text))


# The accelerometer and the magnetometer


def blanked(vector, rows):
    """Constant readings, except in the rows for which the dict gives another."""
    return np.array([rows.get(row, vector) for row in range(len(T))], float)


ZERO, PARTIAL, MISSING = [0, 0, 0], [0, np.nan, G], [np.nan] * 3


@pytest.mark.parametrize(
    ("bad", "first", "count"),
    [
        ({70: ZERO, 80: PARTIAL, 90: MISSING}, 70, 3),
        ({0: ZERO, 1: MISSING, 2: ZERO}, None, 0),
        ({0: ZERO, 1: ZERO, 30: MISSING}, 30, 1),
        (dict.fromkeys(range(len(T)), ZERO), None, 0),
        (dict.fromkeys(range(1, len(T), 2), MISSING), None, 0),
        (dict.fromkeys(range(1, len(T), 2), MISSING) | {70: ZERO}, 70, 1),
        (dict.fromkeys(range(5, len(T), 10), MISSING), 5, 20),
    ],
    ids=["damage", "a late start", "both", "no sensor", "half the rate", "that and damage", "10 %"],
)
def test_a_bad_accelerometer_reading_is_ignored_and_its_gyro_kept(tmp_path, bad, first, count):
    samples, report = read(saved(tmp_path, Samples(T, gyro=GYRO, accel=blanked([0, 0, G], bad))))
    assert_allclose(samples.gyro, GYRO)
    assert_array_equal(samples.accel, blanked([0, 0, G], dict.fromkeys(bad, MISSING)))
    found = report.warnings.get("bad accelerometer rows")
    assert (found.count if found else 0) == count
    assert not found or f"line {first + 2} " in found.message


def test_a_bad_magnetometer_reading_is_ignored_without_a_warning(tmp_path):
    mag = blanked([0, 20, -44], {70: ZERO, 80: PARTIAL})
    samples, report = read(saved(tmp_path, Samples(T, gyro=GYRO, mag=mag)))
    assert_array_equal(samples.mag, blanked([0, 20, -44], {70: MISSING, 80: MISSING}))
    assert not report.warnings


@pytest.mark.parametrize("rows", [1, 4])
def test_an_accelerometer_that_drops_to_zero_is_reported_across_calls(rows):
    accel = blanked([0, 0, G], dict.fromkeys([0, 1, 2, 3, 8, 9, 10, 11], ZERO))
    with pytest.warns(ImuqWarning, match=r"all zero at t = 0\.080 s"):
        update_each(Samples(T, gyro=GYRO, accel=accel).take(slice(16)), rows)


def test_a_bad_row_still_advances_the_time_at_a_given_rate():
    with pytest.warns(ImuqWarning, match="no number for gyro x"):
        track = integrate(with_rates(50, np.nan).gyro, rate=100)
    assert_allclose(track.t, np.delete(T, 50))
