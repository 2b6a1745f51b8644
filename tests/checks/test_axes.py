"""Sensors whose axes disagree: which one `inspect` remaps, and how."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from imuq import read_log
from tests.imu_logs import (
    BRIEF,
    STILL,
    UP,
    T,
    X,
    Y,
    car,
    gyro_scaled,
    inspected,
    modified,
    remap,
    sensed,
    waved,
)

SHORT_T = T[:1000]
NINE_AXIS = waved(SHORT_T)


def mounted(log, roll, pitch=0):
    """The same motion, as a board that starts at these angles in degrees measures it."""
    rotation = Rotation.from_euler("YX", [pitch, roll], degrees=True).inv()
    sensors = {name: getattr(log, name) for name in ("gyro", "accel", "mag")}
    return replace(log, **{name: rotation.apply(v) for name, v in sensors.items() if v is not None})


def assert_options_restore(found, log):
    """The advised maps give back every sensor of `log`."""
    words = [option.removeprefix("--").split("=") for option in found["options"]]
    read = read_log("log.npz", **{flag.replace("-", "_"): axes for flag, axes in words})
    for sensor in "gyro", "accel", "mag":
        if getattr(log, sensor) is not None:
            assert_allclose(getattr(read, sensor), getattr(log, sensor))


@pytest.mark.parametrize(
    ("log", "sensor", "fault"),
    [
        (BRIEF, "gyro", "y,-x,z"),
        (BRIEF, "gyro", "z,x,y"),
        (mounted(BRIEF, 10, 10), "accel", "z,x,y"),
        (mounted(BRIEF, 90), "gyro", "y,z,x"),
        (mounted(BRIEF, 90), "gyro", "x,z,y"),
    ],
)
def test_with_no_magnetometer_the_accelerometer_is_remapped_only_to_start_with_z_vertical(
    imuq, log, sensor, fault
):
    found = inspected(imuq, modified(log, sensor, remap(fault)))
    assert found["warnings"]["axes"]["message"].startswith(f"the {sensor}")
    assert not found["gravity"]["axes_agree"] and found["gravity"]["unit_agrees"]
    assert_options_restore(found, log)


@pytest.mark.parametrize(
    ("roll", "fault"), [(0, "-x,-y,z"), (100, "y,x,z"), (100, "y,z,x")], ids=str
)
def test_the_accelerometers_sign_is_the_one_with_z_up_or_else_with_fewer_minus_signs(
    imuq, roll, fault
):
    log = mounted(NINE_AXIS, roll)
    assert_options_restore(inspected(imuq, modified(log, "accel", remap(fault))), log)


@pytest.mark.parametrize("fault", ["-x,-y,z", "x,y,-z", "y,x,z", "z,-x,-y"])
@pytest.mark.parametrize(("offset", "noise"), [(0, 0), (90, 1)])
def test_the_magnetometers_sign_is_the_one_with_the_field_pointing_down(imuq, fault, offset, noise):
    log = modified(waved(SHORT_T, noise=noise), "mag", lambda mag: mag + offset * UP)
    found = inspected(imuq, modified(log, "mag", remap(fault)))
    assert "south of the equator" in found["warnings"]["mag axes"]["remedy"]
    assert_options_restore(found, log)


@pytest.mark.parametrize("fault", ["y,x,z", "y,z,x"])
def test_with_no_accelerometer_the_magnetometers_map_has_the_fewer_minus_signs(imuq, fault):
    log = replace(NINE_AXIS, accel=None)
    assert_options_restore(inspected(imuq, modified(log, "mag", remap(fault))), log)


def test_a_field_that_points_up_gets_no_finding(imuq):
    assert not inspected(imuq, modified(NINE_AXIS, "mag", np.negative))["findings"]


@pytest.mark.parametrize(("fault", "mirrored"), [("-x,-y,-z", True), ("x,y,-z", False)])
def test_only_three_negated_rates_get_the_advice_for_a_left_handed_board(imuq, fault, mirrored):
    found = inspected(imuq, modified(BRIEF, "gyro", remap(fault)))
    assert found["gravity"]["axes"] == fault
    remedy = found["warnings"]["axes"]["remedy"]
    assert remedy.endswith("left-handed, give only --axes -x,y,z.") == mirrored
    assert "could not be tested" not in remedy


def test_wrong_axes_that_shorten_the_mean_force_are_not_reported_as_a_wrong_unit(imuq):
    angles = np.sin(np.outer([1, 1.9, 2.3], SHORT_T)) * [[150], [15], [15]]
    log = replace(sensed(SHORT_T, *angles, noise=6), mag=None)
    found = inspected(imuq, modified(gyro_scaled(log, 1.2), "gyro", remap("z,x,y")))
    assert list(found["warnings"]) == ["axes"]
    assert found["gravity"]["scale"] == pytest.approx(1 / 1.2, rel=0.02)


def test_signs_that_the_motion_did_not_test_are_named(imuq):
    log = replace(sensed(SHORT_T, 0.0, 0.0, 40 * np.sin(SHORT_T)), mag=None)
    found = inspected(imuq, gyro_scaled(log, -1))
    assert found["gravity"]["untested"] == "yz"
    assert "the sign of y and z could not be tested" in found["warnings"]["axes"]["remedy"]


@pytest.mark.parametrize(("sensor", "kind"), [("gyro", "axes"), ("mag", "mag axes")])
def test_in_a_car_wrong_axes_of_gyro_or_magnetometer_are_reported_for_that_sensor(
    imuq, sensor, kind
):
    found = inspected(imuq, modified(car(T), sensor, remap("z,x,y")))
    assert list(found["warnings"]) == [kind] and not found["options"]


@pytest.mark.parametrize(("rocking", "advised"), [(0, False), (1.2, True)])
def test_wrong_axes_that_make_a_level_turn_a_tilt_are_reported(imuq, rocking, advised):
    """Without any rocking, several maps keep the turn about the vertical, and none is advised."""
    roll = rocking * np.sin(np.pi * T + 0.8)
    log = replace(mounted(sensed(T, 50 * np.sin(0.6 * T), 0.0, roll), 35, 15), mag=None)
    found = inspected(imuq, modified(log, "gyro", remap("-y,x,z")))
    assert list(found["warnings"]) == ["axes"]
    if advised:
        assert_options_restore(found, log)
    else:
        assert not found["options"]


def test_axes_are_not_reported_if_no_map_removes_most_of_the_residual(imuq):
    spurious = np.radians(20) * np.sin(0.6 * T)[:, None] * np.where((T < 20)[:, None], X, Y)
    assert not inspected(imuq, replace(STILL, gyro=STILL.gyro + spurious, mag=None))["findings"]
