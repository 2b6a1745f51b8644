"""The gyro's unit: from the option, the header, the text above it, or the data."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq import ImuqError, Samples, read_log
from tests.imu_logs import (
    DEGREE,
    G,
    handheld,
    keywords,
    measured,
    saved,
    scaled,
    times,
)
from tests.tables import lines, read, save, wobble

HAND = handheld(times(16))
ALONE = Samples(wobble()[0], gyro=wobble()[1])
"""A gyro with no other sensor, at 100 Hz. Its values reach 1."""


def in_counts(log, to_si):
    """The log with its gyro in whole counts of so many rad/s."""
    return replace(log, gyro=np.rint(log.gyro / to_si))


@pytest.mark.parametrize(
    ("header", "preamble", "options", "to_si", "summary"),
    [
        ("deg/s", "", {}, DEGREE, "deg/s (header)"),
        ("rpm", "", {}, np.pi / 30, "rpm (header)"),
        ("deg/s", "", {"gyro_unit": "rad/s"}, 1, "rad/s (--gyro-unit)"),
        ("deg/s", "", {"gyro_scale": 4}, 4 * DEGREE, "4 × deg/s (header)"),
        ("", "", {"gyro_scale": -2, "gyro_unit": "deg/s"}, -2 * DEGREE, "-2 × deg/s (--gyro-unit)"),
        ("deg/s", "", {"gyro_range": 2048}, DEGREE / 16, "0.0625 × deg/s (--gyro-range)"),
        ("", "", {"gyro_unit": "deg"}, 100 * DEGREE, "deg a step (--gyro-unit)"),
        ("mdeg", "", {}, DEGREE / 1000, "0.001 × deg/s (header, taken to mean per second)"),
        ("", "# Gyroscope in deg/s", {}, DEGREE, "deg/s (the text above the data)"),
        ("", "# Units: deg/s", {}, DEGREE, "deg/s (the text above the data)"),
        ("rad/s", "# Gyroscope in deg/s", {}, 1, "rad/s (header)"),
        ("", "# Wheel speed in rpm", {}, 1, "rad/s (assumed)"),
        ("", "# Gyroscope temperature in °C", {}, 1, "rad/s (assumed)"),
        ("", "# Gyro range: 500 deg/s", {}, 1, "rad/s (assumed)"),
    ],
)
def test_the_option_comes_first_then_the_header_then_the_text_above_it(
    tmp_path, header, preamble, options, to_si, summary
):
    samples, report = read(saved(tmp_path, ALONE, preamble, gyro=header), **options)
    assert_allclose(samples.gyro, ALONE.gyro * to_si)
    assert report.facts["gyro"].endswith(f": {summary}")


def test_axes_in_different_units_are_refused_until_the_option_gives_one(tmp_path):
    header = "time (s),gx (deg/s),gy (rad/s),gz (rad/s)"
    path = save(tmp_path / "log.csv", lines(ALONE.t, ALONE.gyro, header=header))
    with pytest.raises(ImuqError, match=r"deg/s and rad/s.*--gyro-unit"):
        read_log(path)
    assert_allclose(read_log(path, gyro_unit="rad/s").gyro, ALONE.gyro)


@pytest.mark.parametrize(
    ("factor", "to_si"), [(4, 4 * DEGREE), (0.25, 0.25 * DEGREE), (0.005, 0.005)]
)
def test_the_unit_is_that_of_the_values_after_the_given_scale(tmp_path, factor, to_si):
    path = saved(tmp_path, scaled(HAND, gyro=1 / to_si), gyro="")
    samples, report = read(path, gyro_scale=factor)
    assert_allclose(samples.gyro, HAND.gyro, atol=1e-8)
    assert not report.warnings


@pytest.mark.parametrize(("peak", "unit"), [(10, "rad/s"), (30, "rad/s"), (40, "deg/s")])
def test_a_gyro_alone_is_in_degrees_once_radians_would_exceed_common_ranges(tmp_path, peak, unit):
    report = read(saved(tmp_path, scaled(ALONE, gyro=peak), gyro=""))[1]
    reason = "assumed" if unit == "rad/s" else "the size of its rates"
    assert report.facts["gyro"].endswith(f"{unit} ({reason})")
    assert ("gyro unit" in report.warnings) == (peak == 30)


@pytest.mark.parametrize("per_g", [1, 16384])
def test_a_rate_at_rest_that_would_have_moved_gravity_is_a_bias_in_degrees(tmp_path, per_g):
    log = scaled(measured(times(6)), gyro=10, accel=per_g / G)
    log = replace(log, gyro=log.gyro + np.array([0.9, -0.3, 0.2]))
    report = read(saved(tmp_path, log, gyro="", accel=""))[1]
    assert report.facts["gyro"].endswith("deg/s (gravity, which is constant at rest)")


@pytest.mark.parametrize(("rows", "spikes"), [(200, 3), (1500, 6)])
def test_a_few_spikes_do_not_decide_the_unit(tmp_path, rows, spikes):
    t, gyro = wobble(rows)
    gyro[20 : 20 + 10 * spikes : 10, 0] = 500
    samples, report = read(saved(tmp_path, Samples(t, gyro=gyro), gyro=""))
    assert_allclose(samples.gyro, gyro[gyro[:, 0] < 500])
    assert report.warnings["bad rows"].count == spikes


@pytest.mark.parametrize(("unit", "to_si"), [("rad", 1), ("deg", DEGREE)])
def test_an_angle_in_the_header_is_per_step_or_per_second_whichever_agrees_with_gravity(
    tmp_path, unit, to_si
):
    for per_second, reading in (1, f"{unit}/s"), (25, f"{unit} a step"):
        path = saved(tmp_path, scaled(HAND, gyro=1 / to_si / per_second), gyro=unit)
        samples, report = read(path)
        assert_allclose(samples.gyro, HAND.gyro, atol=1e-7)
        assert report.facts["gyro"].endswith(f"{reading} (agreement with gravity)")


@pytest.mark.parametrize(("header", "reading"), [("", "rad"), ("deg", "deg")])
def test_increments_of_velocity_make_increments_of_angle_the_default(tmp_path, header, reading):
    log = replace(ALONE, gyro=0 * ALONE.gyro, accel=measured(ALONE.t).accel / 100)
    report = read(saved(tmp_path, log, gyro=header, accel=""))[1]
    assert report.facts["gyro"].endswith(f"{reading} a step (as the accelerometer is)")


def test_an_angle_next_to_a_gap_is_taken_over_the_usual_sample_interval(tmp_path):
    t = np.array([0, 0.01, 0.02, 0.04, 0.05, 0.06, 0.07, 5, 5.01, 5.02])
    path = saved(tmp_path, Samples(t, gyro=np.full((10, 3), 0.001)), gyro="")
    rates = read(path, gyro_unit="rad")[0].gyro[:, 0]
    assert_allclose(rates, [0.1, 0.1, 0.1, 0.05, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1])


# Raw counts


@pytest.mark.parametrize("full_scale", [125, 250, 1000, 4000])
def test_counts_are_refused_with_the_range_that_agrees_with_gravity(tmp_path, full_scale):
    to_si = full_scale * DEGREE / 32768
    path = saved(tmp_path, in_counts(HAND, to_si), gyro="")
    with pytest.raises(ImuqError, match="raw counts") as error:
        read_log(path)
    assert error.value.options == (f"--gyro-range={full_scale}",)
    assert_allclose(read(path, **keywords(error.value.options))[0].gyro, HAND.gyro, atol=to_si)


@pytest.mark.parametrize(
    ("to_si", "given", "advised"),
    [
        (DEGREE / 1000, {}, ["gyro_unit"]),
        (1e-6, {}, ["gyro_scale", "gyro_unit"]),
        (DEGREE / 2, {}, ["gyro_scale", "gyro_unit"]),
        (DEGREE * 2, {}, ["gyro_scale", "gyro_unit"]),
        (DEGREE / 1000, {"gyro_scale": 2}, ["gyro_scale", "gyro_unit"]),
        (DEGREE / 131, {"gyro_scale": 2}, ["gyro_scale", "gyro_unit"]),
    ],
    ids=["mdps", "µrad/s", "half degrees", "two degrees", "mdps, scaled", "a common range, scaled"],
)
def test_the_options_that_the_error_advises_give_the_true_rates(tmp_path, to_si, given, advised):
    path = saved(tmp_path, in_counts(HAND, to_si), gyro="")
    with pytest.raises(ImuqError) as error:
        read_log(path, **given)
    options = keywords(error.value.options)
    assert list(options) == advised
    assert_allclose(read(path, **given | options)[0].gyro, HAND.gyro, rtol=0.05, atol=to_si)


@pytest.mark.parametrize("header", ["counts", "LSB"])
def test_stated_counts_with_a_scale_and_no_unit_give_the_rates_or_a_clear_error(
    imuq, tmp_path, header
):
    to_si = DEGREE / 131
    path = saved(tmp_path, in_counts(HAND, to_si), gyro=header)
    for factor, unit in (1 / 131, "deg/s"), (to_si, "rad/s"):
        summary = imuq("integrate", path, "--gyro-scale", factor, "-o", "-").stderr
        assert f"× {unit} (agreement with gravity)" in summary and "warning" not in summary
        assert_allclose(read_log(path, gyro_scale=factor).gyro, HAND.gyro, atol=to_si)
    message = imuq("integrate", path, "--gyro-scale", 2, "-o", "-", status=1).stderr
    assert "too large for rad/s or deg/s" in message and "--gyro-unit" in message


def test_whole_numbers_are_degrees_per_second_if_gravity_agrees(tmp_path):
    samples, report = read(saved(tmp_path, in_counts(HAND, DEGREE), gyro=""))
    assert_allclose(samples.gyro, HAND.gyro, atol=DEGREE / 2)
    assert report.facts["gyro"].endswith("deg/s (agreement with gravity)")


@pytest.mark.parametrize(
    ("log", "header"),
    [
        (in_counts(ALONE, 1e-3), ""),
        (in_counts(ALONE, 1e-3).take(slice(12)), ""),
        (in_counts(measured(times(8)), 1e-4), ""),
        (ALONE, "LSB"),
    ],
    ids=["no accelerometer", "twelve rows", "no motion", "averaged counts"],
)
def test_counts_whose_scale_cannot_be_fitted_are_refused_with_no_option(tmp_path, log, header):
    with pytest.raises(ImuqError, match=r"raw counts.*--gyro-range DPS") as error:
        read_log(saved(tmp_path, log, gyro=header))
    assert not error.value.options


def test_a_few_whole_numbers_typed_by_hand_are_not_counts(tmp_path):
    log = Samples(times(2), gyro=np.repeat([[0, 0, 1], [2, 0, 0]], 25, axis=0))
    assert_allclose(read(saved(tmp_path, log, gyro=""))[0].gyro, log.gyro)


@pytest.mark.parametrize("factor", [1, 4])
def test_values_beyond_4700_are_refused_in_either_unit(tmp_path, factor):
    options = {"gyro_scale": factor}
    samples, _ = read(saved(tmp_path, scaled(ALONE, gyro=4600.5 / factor), gyro=""), **options)
    assert samples.gyro.max() == pytest.approx(4600.5 * DEGREE)
    with pytest.raises(ImuqError, match=r"reach 4800\.\d*: too large"):
        read_log(saved(tmp_path, scaled(ALONE, gyro=4800.9 / factor), gyro=""), **options)
