"""The unit of time, checked against gravity and the magnetic field."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq import Samples
from tests.imu_logs import DEGREE, checked, handheld, keywords, measured, saved, scaled, times
from tests.tables import read

HAND = handheld(times(16, rate=50))


def with_clock_counts(log, seconds_per_count):
    return replace(log, t=np.round(log.t / seconds_per_count, 6))


@pytest.mark.parametrize(
    ("seconds_per_count", "header", "read_as_hz", "unit"),
    [
        (1e-5, "", "500", "10us"),
        (1e-4, "", "5", "100us"),
        (1e-4, "us", "5000", "100us"),
        (1e-3, "us", "5e+04", "ms"),
        (1, "ms", "5e+04", "s"),
        (1e-6, "ms", "0.05", "us"),
        (1e-9, "us", "0.05", "ns"),
    ],
)
def test_a_clock_that_is_off_by_a_power_of_ten_gets_the_unit_that_fits(
    tmp_path, seconds_per_count, header, read_as_hz, unit
):
    path = saved(tmp_path, with_clock_counts(HAND, seconds_per_count), t=header)
    report, results = checked(path, integrate=False)
    found = report.warnings["time unit"]
    assert f" {read_as_hz} Hz" in found.message and found.message.endswith(" 50 Hz")
    assert found.options == (f"--time-unit={unit}",)
    assert list(report.warnings) == ["time unit"] or read_as_hz == "0.05"
    assert list(results.unchecked) == ["the sensors"]
    samples, report = read(path, **keywords(found.options))
    assert_allclose(samples.t, HAND.t)
    assert not report.warnings


@pytest.mark.parametrize(
    ("log", "units"),
    [
        (replace(handheld(HAND.t, mag=True), accel=None), {}),
        (scaled(HAND, gyro=1 / DEGREE), {"gyro": ""}),
    ],
    ids=["by the magnetic field", "with the gyro's unit unknown too"],
)
def test_a_wrong_unit_of_time_is_found_without_gravity_or_the_gyros_unit(tmp_path, log, units):
    report = read(saved(tmp_path, with_clock_counts(log, 1e-4), t="", **units))[1]
    assert report.warnings["time unit"].options == ("--time-unit=100us",)


@pytest.mark.parametrize(
    "log",
    [HAND, measured(HAND.t), replace(HAND, accel=None)],
    ids=["in motion", "stationary", "a gyro alone"],
)
def test_milliseconds_at_a_usual_rate_need_no_unit(tmp_path, log):
    samples, report = read(saved(tmp_path, with_clock_counts(log, 1e-3), t=""))
    assert_allclose(samples.t, log.t)
    assert not report.warnings


def test_radians_in_milliseconds_are_not_taken_for_degrees_on_a_slower_clock(tmp_path):
    log = handheld(times(8, rate=500), start=-2)
    samples, report = read(saved(tmp_path, with_clock_counts(log, 1e-3), t="", gyro=""))
    assert_allclose(np.c_[samples.t, samples.gyro], np.c_[log.t, log.gyro])
    assert not report.warnings


def test_an_unusual_rate_is_a_warning_unless_gravity_confirms_it(tmp_path):
    slow = with_clock_counts(handheld(times(20, rate=8)), 1e-3)
    assert not read(saved(tmp_path, slow, t=""))[1].warnings
    for unconfirmed in replace(slow, accel=None), scaled(slow, gyro=1.25):
        assert list(read(saved(tmp_path, unconfirmed, t=""))[1].warnings) == ["time unit"]


@pytest.mark.parametrize(("rate", "warned"), [(32_000, False), (50_000, True)])
@pytest.mark.parametrize("header", ["s", ""])
def test_a_rate_beyond_any_gyro_gets_one_warning(tmp_path, rate, warned, header):
    log = Samples(np.arange(50) / rate, gyro=np.full((50, 3), 0.1))
    warnings = read(saved(tmp_path, log, t=header))[1].warnings.values()
    assert [(each.kind, each.count) for each in warnings] == [("time unit", 1)] * warned
    assert all("5e+04 Hz" in each.message for each in warnings)
