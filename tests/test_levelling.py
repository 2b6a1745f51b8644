"""The results and warnings of a level start and a mount, from the first half second of force."""

import logging
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import imuq

G = 9.80665
T = np.arange(51) / 100
STILL, UPRIGHT = np.zeros((51, 3)), np.array([0, 0, G])


def warnings_of(accel, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        imuq.integrate(imuq.Samples(T, gyro=STILL, accel=np.zeros((51, 3)) + accel), **options)
    return " ".join(str(each.message) for each in caught)


def vibrating(amplitude):
    return np.outer((-1) ** np.arange(51), [amplitude, 0, 0]) + UPRIGHT


def with_step(amplitude):
    """Gravity, with a horizontal step of this many m/s² halfway through."""
    return np.outer(T > 0.25, [amplitude, 0, 0]) + UPRIGHT


@pytest.mark.parametrize(
    ("accel", "for_initial", "for_mount"),
    [
        ([0, 0, 1.08 * G], False, False),
        ([0, 0, 1.12 * G], True, True),
        (vibrating(0.08 * G), False, False),
        (vibrating(0.12 * G), True, True),
        (with_step(0.015 * G), False, False),
        (with_step(0.025 * G), False, True),
    ],
)
def test_a_start_that_is_not_at_rest_is_warned_of(accel, for_initial, for_mount):
    assert ("--initial level is uncertain" in warnings_of(accel, initial="level")) == for_initial
    assert ("--mount level is uncertain" in warnings_of(accel, mount="level")) == for_mount


@pytest.mark.parametrize(
    ("pitch", "mount", "warned"), [(78, "level", False), (82, "level", True), (82, "0,82,0", False)]
)
def test_a_forward_axis_near_the_vertical_matters_only_to_mount_level(caplog, pitch, mount, warned):
    up = Rotation.from_euler("y", pitch, degrees=True).inv().apply([0, 0, G])
    with caplog.at_level(logging.INFO, "imuq"):
        assert ("almost vertical" in warnings_of(up, mount=mount)) == warned
    stated = f"mount: roll 0.00°, pitch {pitch}.00°, yaw 0.00°"
    assert stated + ", from gravity" * (mount == "level") in caplog.messages


def test_the_start_pose_and_true_north_are_stated(caplog):
    up = Rotation.from_euler("xy", [10, -20], degrees=True).inv().apply([0, 0, G])
    log = imuq.Samples(T, gyro=STILL, accel=STILL + up, mag=np.tile([0, 20, -44], (51, 1)))
    with caplog.at_level(logging.INFO, "imuq"):
        imuq.integrate(log, initial="level")
        imuq.integrate(log, fuse="9d", declination=-3)
    assert "start: roll 10.00°, pitch -20.00°, yaw 0.00°, from gravity" in caplog.messages
    assert "north: true, with a declination of -3°" in caplog.messages


def test_a_body_that_lies_on_its_back_has_a_roll_of_plus_180_in_either_world():
    for world, sign in ("enu", -1), ("ned", 1):
        log = imuq.Samples(T, gyro=STILL, accel=STILL + sign * UPRIGHT)
        assert_allclose(
            imuq.integrate(log, initial="level", world=world).q[0], [0, 1, 0, 0], atol=1e-12
        )


@pytest.mark.parametrize(("degrees", "warned"), [(13, False), (16, True)])
def test_a_wrong_start_pose_gets_a_warning_that_gives_the_remaining_gravity(degrees, warned):
    said = warnings_of([0, 0, G], initial_euler=(degrees, 0, 0), acceleration="world")
    left = 2 * G * np.sin(np.radians(degrees) / 2)
    assert (f"averages {left:.1f} m/s² in one direction" in said) == warned


def test_each_row_gets_its_own_acceleration_though_the_rule_holds_rows_back():
    pushed = np.outer(T, [1, 2, 3])
    integrator = imuq.Integrator(method="magnus", initial_euler=(0, 0, 0), acceleration="world")
    parts = [
        integrator.update(T[rows], STILL[rows], pushed[rows] + [0, 0, G])
        for rows in np.array_split(np.arange(51), 5)
    ]
    found = np.concatenate([part.acceleration for part in (*parts, integrator.finish())])
    assert_allclose(found, pushed, atol=1e-12)
