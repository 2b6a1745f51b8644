"""A gyro's scale against gravity and the magnetic field, as `inspect` reports it."""

from dataclasses import replace

import numpy as np
import pytest

from imuq.simulation import HANDHELD, POSES, Coning, Sensor, Spin, simulate
from tests.imu_logs import (
    BRIEF,
    DEGREE,
    SIX_AXIS,
    STILL,
    UP,
    G,
    T,
    X,
    gyro_scaled,
    inspected,
    modified,
    numbers_in,
    ramp,
    remap,
    sensed,
    waved,
)

SHORT_T = T[:1000]


@pytest.mark.parametrize(
    ("motion", "seconds", "sensor"),
    [
        (HANDHELD, 20.0, Sensor(rate=100, noise=1e-4)),
        (HANDHELD, 60.0, Sensor()),
        (HANDHELD, 24.0, Sensor(rate=25, averaging=True, bias=(0.02, -0.01, 0.03))),
        (POSES, 60.0, Sensor(rate=50, noise=2e-4, accel_noise=2e-3, jitter=0.2)),
        (Coning(0.5, 0.3), 20.0, Sensor(rate=200)),
        (Spin((0.5, 0.3, 0.2)), 10.0, Sensor()),
    ],
)
def test_the_fitted_scale_of_an_exact_gyro_is_one(imuq, motion, seconds, sensor):
    found = inspected(imuq, simulate(motion, seconds, sensor)[0])
    gravity = found["gravity"]
    assert gravity["scale"] == pytest.approx(1, abs=0.05)
    assert gravity["axes"] == "x,y,z" and gravity["axes_agree"] and gravity["unit_agrees"]
    assert "gyro against gravity" not in found["unchecked"]
    assert not found["warnings"]


@pytest.mark.parametrize("factor", [0.75, 1.35])
def test_a_scale_error_that_accelerations_could_cause_is_measured_with_no_warning(imuq, factor):
    found = inspected(imuq, gyro_scaled(BRIEF, factor))
    assert found["gravity"]["scale"] == pytest.approx(1 / factor, rel=0.02)
    assert found["gravity"]["unit_agrees"] and not found["warnings"]


@pytest.mark.parametrize("degrees", [0, 2])
def test_the_reported_residual_is_the_tilt_that_the_gyro_does_not_measure(imuq, degrees):
    """The unmeasured tilt is about another axis, and reverses from each second to the next."""
    t = np.arange(12 * 96 + 1) / 96
    roll, pitch = 20 * np.sin(np.pi * t), degrees / 2 * np.sign(np.sin(np.pi * t))
    log = sensed(t, 0.0, 0.0, roll, acceleration=np.outer(G * np.tan(pitch * DEGREE), X), noise=0)
    residual = inspected(imuq, replace(log, mag=None))["gravity"]["wander_deg"]
    assert residual == pytest.approx(degrees, abs=0.3)


@pytest.mark.parametrize(
    ("factor", "advised"),
    [(1.6, 1 / 1.6), (2, 1 / 2), (3, 1 / 3), (1 / 3, 3), (0.22, 4), (0.28, 4), (8, 1 / 8)],
)
def test_a_wrong_scale_is_measured_and_advised_as_a_power_of_two_if_near_one(imuq, factor, advised):
    found = inspected(imuq, gyro_scaled(BRIEF, factor))
    [finding] = found["warnings"].values()
    assert finding["kind"] == "gyro scale"
    assert numbers_in(finding) == pytest.approx([max(factor, 1 / factor)], rel=0.02)
    assert f"times {'more' if factor > 1 else 'less'} than gravity" in finding["message"]
    scale, unit = finding["options"]
    assert float(scale.removeprefix("--gyro-scale=")) == pytest.approx(advised, rel=0.02)
    assert unit == "--gyro-unit=rad/s"
    assert found["gravity"]["scale"] == pytest.approx(1 / factor, rel=0.02)
    assert found["gravity"]["axes_agree"] and not found["gravity"]["unit_agrees"]


@pytest.mark.parametrize(
    ("factor", "given", "advised"),
    [
        (2 / DEGREE, ["--gyro-unit=deg/s"], "--gyro-scale=0.5"),
        (20 / DEGREE, ["--gyro-unit=deg/s", "--gyro-scale=0.1"], "--gyro-scale=0.05"),
        (32768 / 500 / DEGREE, ["--gyro-range=250"], "--gyro-range=500"),
        (32768 / 250 / DEGREE * 1.3, ["--gyro-range=1000"], "--gyro-range=250"),
    ],
)
def test_the_advice_changes_the_option_that_was_given(imuq, factor, given, advised):
    found = inspected(imuq, gyro_scaled(BRIEF, factor), *given, gyro="")
    assert found["warnings"]["gyro scale"]["options"] == [advised]


@pytest.mark.parametrize("factor", [4, 1 / 4])
def test_a_wrong_unit_and_a_wrong_range_are_measured_together(imuq, factor):
    found = inspected(imuq, gyro_scaled(BRIEF, factor), gyro="deg/s")
    assert found["gravity"]["scale"] == pytest.approx(1 / DEGREE / factor, rel=0.02)


@pytest.mark.parametrize(
    ("log", "factor", "fault", "axes"),
    [
        (BRIEF, 2, "z,x,y", "y,z,x"),
        (BRIEF, 1 / 1.6, "z,x,y", "y,z,x"),
        (sensed(T, 0.0, 10 * np.sin(1.7 * T), 60 * np.sin(T)), 1 / 8, "x,-y,z", "x,-y,z"),
    ],
    ids=["neither is found alone", "the axes are found first", "the scale is found first"],
)
def test_a_wrong_scale_and_wrong_axes_are_found_together(imuq, log, factor, fault, axes):
    found = inspected(
        imuq, modified(gyro_scaled(replace(log, mag=None), factor), "gyro", remap(fault))
    )
    assert list(found["warnings"]) == ["gyro scale", "axes"]
    assert found["gravity"]["scale"] == pytest.approx(1 / factor, rel=0.02)
    assert found["gravity"]["axes"] == axes


@pytest.mark.parametrize(
    ("tilts", "factor", "reported"),
    [(1, 1 / 4, False), (3, 1 / 4, True), (3, 1 / 16, False), (5, 1 / 16, True)],
)
def test_brief_tilts_add_up_across_rests_and_a_large_scale_error_needs_more_of_them(
    imuq, tilts, factor, reported
):
    """A car tilts slightly as it accelerates, which resembles a gyro that reads far too low."""
    log = sensed(
        T, 0.0, 0.0, sum(20 * ramp(T, 3 + 8 * k, 4 + 8 * k) for k in range(tilts)), noise=0
    )
    log = replace(log, gyro=factor * log.gyro + STILL.gyro, mag=None)
    assert list(inspected(imuq, log)["warnings"]) == ["gyro scale"] * reported


def test_a_wrong_scale_is_not_taken_for_a_change_across_a_long_rest_or_a_drive(imuq):
    t = np.arange(90 * 25) / 25
    rolling = (1 - ramp(t, 7, 8)) + ramp(t, 68, 69)
    driving = np.outer(2 * np.sin(np.pi * t + 0.8) * (np.abs(t - 38) < 29), X)
    drive = sensed(t, 0.0, 0.0, 50 * np.sin(t) * rolling, acceleration=driving)
    for log in waved(T, 18), drive:
        found = inspected(imuq, gyro_scaled(replace(log, mag=None), 2))
        assert found["warnings"]["gyro scale"]["options"][0] == "--gyro-scale=0.5"


@pytest.mark.parametrize(
    ("degrees", "factor", "reported"),
    [(4, 1 / 4, False), (15, 1 / 4, True), (15, 1 / 2, False), (40, 1 / 2, True), (15, 2, True)],
)
def test_a_wrong_scale_in_a_swing_is_reported_only_if_the_pose_changes_enough(
    imuq, degrees, factor, reported
):
    """On a mast, a slow roll tilts the specific force up to three times as far as the body."""
    t = T[:1500]
    heave = np.outer(1.5 * np.sin(0.3 * t), UP)
    log = replace(sensed(t, 0.0, 0.0, degrees * np.sin(1.6 * t), acceleration=heave), mag=None)
    assert ("gyro scale" in inspected(imuq, gyro_scaled(log, factor))["warnings"]) == reported


def test_a_wrong_scale_in_rotations_about_the_vertical_is_found_from_the_magnetic_field(imuq):
    log = sensed(SHORT_T, 80 * np.sin(0.9 * SHORT_T))
    assert not inspected(imuq, replace(gyro_scaled(log, 2), mag=None))["warnings"]
    [finding] = inspected(imuq, gyro_scaled(log, 2))["warnings"].values()
    assert finding["message"] == "the gyro turns 2 times more than the magnetic field does"
    assert "--gyro-scale=0.5" in finding["options"]


@pytest.mark.parametrize(
    ("change", "start", "end", "fault"),
    [
        (lambda gyro: gyro * 3, 20, 36, "turns 3 times more than gravity"),
        (lambda gyro: gyro / 4, 12, 22, "turns 4 times less than gravity"),
        (np.radians, 12, 36, "turns 57 times less than gravity"),
        (np.radians, 4, 28, "turns 57 times less than gravity"),
        (remap("y,x,z"), 20, 36, "has other axes"),
    ],
    ids=["larger", "smaller", "unit at the end", "unit at the start", "axes"],
)
def test_a_change_in_part_of_the_log_is_reported_with_its_times_and_its_fault(
    imuq, change, start, end, fault
):
    [finding] = inspected(imuq, modified(SIX_AXIS, "gyro", change, start, end))["warnings"].values()
    assert finding["kind"] == "gyro changes" and not finding["options"]
    assert numbers_in(finding)[:2] == pytest.approx([start, end], abs=1.5)
    assert fault in finding["message"]


def test_a_wrong_scale_after_a_few_correct_seconds_is_reported_as_a_change(imuq):
    found = inspected(imuq, gyro_scaled(replace(waved(T, 18), mag=None), 2, 23))
    assert numbers_in(found["warnings"]["gyro changes"]) == pytest.approx([23, 36, 2], abs=1)


def test_a_change_of_unit_is_reported_for_the_part_in_which_the_given_unit_is_wrong(imuq):
    found = inspected(imuq, gyro_scaled(SIX_AXIS, 1 / DEGREE, 12), "--gyro-unit=rad/s")
    assert numbers_in(found["warnings"]["gyro changes"]) == pytest.approx([12, 36, 57], abs=1)


def test_five_seconds_are_enough_to_detect_another_scale_but_not_other_axes(imuq):
    """Among 47 maps and all parts of a log, one may fit that long by chance."""
    assert list(inspected(imuq, gyro_scaled(SIX_AXIS, 1 / 4, 19, 23))["warnings"]) == [
        "gyro changes"
    ]
    assert not inspected(imuq, modified(SIX_AXIS, "gyro", remap("y,x,z"), 19, 24))["warnings"]
