"""Faults of the magnetometer: hard iron, a frozen reading and a disturbed field."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq import read_log
from tests.imu_logs import (
    FIELD,
    checked,
    handheld,
    keywords,
    measured,
    report_of,
    saved,
    times,
)

T = times(16)
HAND = handheld(T, mag=True)
SENSORS = "gyro", "accel", "mag"
CHECK = "magnetometer against gyro"


def with_hard_iron(fraction):
    return replace(HAND, mag=HAND.mag + fraction * np.linalg.norm(FIELD) * np.array([2, -1, 2]) / 3)


FROZEN = replace(HAND, mag=HAND.mag[np.minimum(np.arange(len(T)), 8 * 25)])
DISTURBED = replace(HAND, mag=HAND.mag + 80 * np.sin(np.outer(T, [2.3, 3.1, 4.3])))


def test_hard_iron_is_measured_and_reported_above_three_tenths_of_the_field(tmp_path):
    report, results = checked(saved(tmp_path, with_hard_iron(0.25)))
    assert not report.hints and CHECK not in results.unchecked
    found = report_of(saved(tmp_path, with_hard_iron(0.4))).hints["mag offset"]
    assert float(re.search(r"([\d.]+) times", found.message)[1]) == pytest.approx(0.4, abs=0.04)


def test_a_frozen_magnetometer_is_reported_with_its_time(tmp_path):
    assert re.search("t = (9|10) s", report_of(saved(tmp_path, FROZEN)).hints["frozen mag"].message)


@pytest.mark.parametrize(
    ("log", "kind", "warned_in_9d"),
    [
        (FROZEN, "frozen mag", True),
        (DISTURBED, "mag disturbed", True),
        (with_hard_iron(0.6), "mag offset", False),
    ],
    ids=["frozen", "disturbed", "hard iron, which the filter estimates"],
)
def test_a_fault_is_a_warning_only_if_it_makes_the_heading_wrong(tmp_path, log, kind, warned_in_9d):
    path = saved(tmp_path, log)
    report = report_of(path, fuse="6d")
    assert list(report.hints) == [kind] and not report.warnings
    report = report_of(path, fuse="9d")
    assert (kind in report.warnings, kind in report.hints) == (warned_in_9d, not warned_in_9d)


def test_wrong_axes_in_a_rotation_about_one_axis_are_reported_with_no_option(tmp_path):
    log = measured(T, yaw=60 * T, mag=True)
    report = report_of(saved(tmp_path, replace(log, mag=log.mag[:, [2, 0, 1]])))
    assert list(report.hints) == ["mag axes"] and not report.hints["mag axes"].options


@pytest.mark.parametrize("wrong", ["gyro", "accel"])
def test_the_sensor_that_differs_is_remapped_on_a_board_that_starts_on_its_side(tmp_path, wrong):
    board = replace(HAND, **{name: getattr(HAND, name)[:, [2, 0, 1]] for name in SENSORS})
    path = saved(tmp_path, replace(board, **{wrong: getattr(HAND, wrong)}))
    corrected = read_log(path, **keywords(report_of(path).warnings["axes"].options))
    for sensor in SENSORS:
        assert_allclose(getattr(corrected, sensor), getattr(board, sensor))


def test_a_turntable_is_enough_to_check_the_magnetometer(tmp_path):
    report, results = checked(saved(tmp_path, measured(T, yaw=60 * T, mag=True)))
    assert not report.hints and CHECK not in results.unchecked


def test_a_large_gyro_bias_at_rest_leaves_the_magnetometer_unchecked(tmp_path):
    log = measured(T, mag=True)
    report, results = checked(saved(tmp_path, replace(log, gyro=log.gyro + np.array([0.5, 0, 0]))))
    assert list(report.warnings) == ["gyro bias"] and not report.hints
    assert "turn the sensor" in results.unchecked[CHECK]
