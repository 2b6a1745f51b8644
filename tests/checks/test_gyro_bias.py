"""A bias that is too large for `--bias auto`, and the `--bias X,Y,Z` that `inspect` advises."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.imu_logs import (
    BRIEF,
    DEGREE,
    SIX_AXIS,
    UP,
    T,
    X,
    gyro_alone,
    inspected,
    modified,
    numbers_in,
    orbit,
    ramp,
    remap,
    sensed,
    waved,
)
from tests.tables import save

BIAS = np.array([12, -9, 15])
MOVING = SIX_AXIS.take(slice(350, 1650))
IN_DEGREES = {"gyro": "deg/s"}


def biased(log, bias=BIAS):
    """The log with its gyro in °/s, and this bias."""
    return modified(log, "gyro", lambda gyro: np.degrees(gyro) + bias)


def advised(found):
    """The three numbers of the advised --bias."""
    [option] = found["warnings"]["gyro bias"]["options"]
    return [float(word) for word in option.removeprefix("--bias=").split(",")]


def tumbling_after_a_spin(rate):
    """Level for 6 s, turning at this rate in °/s; then rolled over and over."""
    later = ramp(T, 6, 8) * (T - 6)
    return replace(sensed(T, rate * T.clip(0, 7), 50 * np.sin(0.5 * later), 40 * later), mag=None)


@pytest.mark.parametrize(
    ("log", "bias", "where", "error"),
    [
        (BRIEF, BIAS, "seems still", 0.01),
        (BRIEF.take(slice(180)), 7.5 * X, "seems still", 0.01),
        (gyro_alone(BRIEF), BIAS, "seems still", 0.01),
        (MOVING, BIAS, "more than gravity turns", 0.3),
        (tumbling_after_a_spin(0), 15 * UP, "more than gravity turns", 0.01),
        (tumbling_after_a_spin(60), 12 * X, "more than gravity turns", 0.5),
        (tumbling_after_a_spin(5), 15 * UP, "more than gravity turns", 0.5),
    ],
    ids=[
        "rests",
        "one rest",
        "gyro alone",
        "no rest",
        "vertical at rest",
        "turning at first",
        "turning slowly",
    ],
)
def test_a_large_bias_is_measured(imuq, log, bias, where, error):
    found = inspected(imuq, biased(log, bias), **IN_DEGREES)
    [finding] = found["warnings"].values()
    assert_allclose(advised(found), bias, atol=error)
    assert numbers_in(finding) == pytest.approx([np.linalg.norm(bias)], abs=error + 0.05)
    assert where in finding["message"]
    assert ("about the vertical" in finding["remedy"]) == (where != "seems still")
    assert "bias" not in found["unchecked"]


@pytest.mark.parametrize(
    ("log", "bias"),
    [(MOVING, [6, -6, 0]), (MOVING.take(slice(250)), BIAS), (replace(orbit(T), mag=None), 0)],
    ids=["small", "too few windows", "a banked turn"],
)
def test_with_no_rest_a_bias_that_is_small_or_uncertain_is_listed_as_unchecked(imuq, log, bias):
    found = inspected(imuq, biased(log, bias), **IN_DEGREES)
    assert not found["findings"] and "bias" in found["unchecked"]


@pytest.mark.parametrize(("vibration", "options"), [(0, ["--bias=auto"]), (4, [])])
def test_a_bias_under_7_degrees_a_second_is_a_hint_unless_the_rest_vibrates(
    imuq, vibration, options
):
    bias = 6.5 * X + np.outer(vibration * (-1) ** np.arange(len(BRIEF)), [1, 1, 1])
    found = inspected(imuq, biased(BRIEF, bias), **IN_DEGREES)
    assert not found["warnings"] and found["options"] == options


@pytest.mark.parametrize("given", ["2,-1,3", "auto"])
def test_the_advised_bias_includes_the_one_that_was_given(imuq, given):
    found = inspected(imuq, biased(BRIEF), f"--bias={given}", **IN_DEGREES)
    assert_allclose(advised(found), BIAS, atol=0.01)


@pytest.mark.parametrize(
    ("sensor", "change", "bias"),
    [
        ("gyro", remap("y,-x,z"), BIAS),
        ("accel", remap("z,x,y"), BIAS),
        ("gyro", np.radians, BIAS * DEGREE),
    ],
    ids=["gyro's axes", "accelerometer's axes", "unit"],
)
def test_the_advised_bias_is_in_the_advised_unit_and_axes(imuq, sensor, change, bias):
    log = biased(replace(waved(np.arange(2000) / 100), mag=None))
    found = inspected(imuq, modified(log, sensor, change), **IN_DEGREES)
    assert len(found["warnings"]) == 2
    assert_allclose(advised(found), bias, rtol=0.002)


def test_no_numbers_are_advised_on_top_of_a_calibration_or_of_a_bias_in_wrong_axes(imuq):
    stored = {"format": "imuq calibration", "version": 2}
    stored |= {"accel_offset_m_s2": [0, 0, 0], "accel_matrix": np.eye(3).tolist()}
    save("c.json", json.dumps(stored))
    for axes, option in ("x,y,z", "--calibration=c.json"), ("y,-x,z", "--bias=1,0,0"):
        found = inspected(imuq, modified(biased(BRIEF), "gyro", remap(axes)), option, **IN_DEGREES)
        finding = found["warnings"]["gyro bias"]
        assert not finding["options"] and "--bias X,Y,Z" in finding["remedy"]
