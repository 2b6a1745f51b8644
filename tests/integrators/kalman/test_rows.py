"""What a user sees of the filter: the first seconds, the sigmas, the summary and the refusals."""

import logging
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import imuq
from imuq.integrators.kalman.settings import ALIGNMENT, INTERVAL_SECONDS, PRESENCE, REST, SIGMA
from tests.integrators.kalman.inputs import EARTH, UPRIGHT

RATE = 25
with_wrong_gravity = pytest.mark.filterwarnings("ignore:the accelerometer (reads|shows)")
"""The log's checks warn of it too."""


def stationary(seconds):
    """Times, rates, forces and fields, which may be changed in place."""
    t = np.arange(round(seconds * RATE) + 1) / RATE
    return t, *(np.tile(vector, (len(t), 1)) for vector in (np.zeros(3), UPRIGHT, EARTH))


def fused(*readings, fuse="6d", **options):
    integrator = imuq.Integrator(fuse=fuse, **options)
    track = integrator.update(*readings)
    integrator.finish()
    return track


def tilts(track, forces):
    """The angle of each force from the vertical, by the track."""
    x, y, z = track.to_scipy().apply(forces).T
    return np.arctan2(np.hypot(x, y), z)


def test_the_first_rows_follow_the_mean_force_and_field_so_far():
    t, gyro, accel, mag = stationary(ALIGNMENT.averaging_seconds - ALIGNMENT.averaging_fade - 0.1)
    gyro[:] = 0.5, -0.3, 0.8
    attitudes = Rotation.from_rotvec(gyro * t[:, None])
    force, field = np.random.default_rng(0).normal([accel, mag], 2)
    accel, mag = attitudes.inv().apply(force), attitudes.inv().apply(field)
    integrator = imuq.Integrator(fuse="9d", world="nwu")
    blocks = zip(*(np.array_split(each, 3) for each in (t, gyro, accel, mag)), strict=True)
    track = Rotation.concatenate([integrator.update(*block).to_scipy() for block in blocks])
    frames = track * attitudes.inv()
    assert_allclose(frames.apply(force.cumsum(axis=0))[:, :2], 0, atol=1e-9)
    north, west, _ = frames.apply(field.cumsum(axis=0)).T
    assert_allclose(np.arctan2(west, north), 0, atol=1e-9)


@pytest.mark.parametrize("sensor", ["accel", "mag"])
def test_the_weight_of_the_mean_reading_falls_linearly_to_zero(sensor):
    """One reading is changed just before an update, so that only the mean can act on its row."""
    t, gyro, accel, mag = stationary(ALIGNMENT.averaging_seconds + 1)
    gyro[:, 2] = 0.5  # So that it does not rest.
    mag[:] = Rotation.from_rotvec(-gyro * t[:, None]).apply((20, 0, -44))
    plain, rows_between = fused(t, gyro, accel, mag, fuse="9d"), round(INTERVAL_SECONDS * RATE)
    for row in range(rows_between - 1, len(t), 3 * rows_between):
        readings = {"accel": accel[: row + 1].copy(), "mag": mag[: row + 1].copy()}
        x, y, _ = mag[row] / 20
        # Either change rotates the mean by 0.01 rad: about the field's bearing, or the vertical.
        change = (x, y, 0) * UPRIGHT[2:] if sensor == "accel" else 20 * np.array([-y, x, 0])
        readings[sensor][row] += 0.01 * (row + 1) * change
        changed = fused(t[: row + 1], gyro[: row + 1], *readings.values(), fuse="9d")
        weight = np.clip((ALIGNMENT.averaging_seconds - t[row]) / ALIGNMENT.averaging_fade, 0, 1)
        angle = imuq.rotation.angle_between(changed.q[row], plain.q[row])
        assert angle == pytest.approx(0.01 * weight, rel=0.05, abs=1e-9)


def test_a_rest_ends_the_use_of_the_mean_force_early():
    t, gyro, accel, _ = stationary((REST.intervals + 0.5) * INTERVAL_SECONDS)
    accel[-1, 0] = 5.0
    assert tilts(fused(t, gyro, accel), UPRIGHT).max() < 1e-9


@pytest.mark.parametrize(("size", "followed"), [(0.9, False), (1.1, True)])
def test_the_first_rows_do_not_follow_the_weak_force_of_a_fall(size, followed):
    t, gyro, accel, _ = stationary(1)
    accel[:] = size * ALIGNMENT.min_force, 0, 0
    track = imuq.Integrator(fuse="6d").update(t, gyro, accel)
    assert_allclose(tilts(track, accel), 0 if followed else np.pi / 2, atol=1e-9)


def test_a_known_bias_is_taken_out_of_every_row_in_blocks_of_any_size():
    t, gyro, accel, _ = stationary(12)
    gyro[:] = 0.03, -0.02, 0.04
    integrator = imuq.Integrator(fuse="6d")
    integrator.update(t[:-20], gyro[:-20], accel[:-20])
    q = [integrator.update(t[row], gyro[row], accel[row]).q[0] for row in range(-20, 0)]
    assert imuq.rotation.angle_between(q, q[0]).max() < 0.05 * 0.05 * INTERVAL_SECONDS


def test_sigma_starts_at_that_of_an_alignment_and_grows_with_the_rate_of_its_row():
    t, gyro, accel, _ = stationary(INTERVAL_SECONDS / 2)
    gyro[2] = 1, -2, 2
    squares = fused(t, gyro, accel, uncertainty=True).sigma ** 2
    assert_allclose(squares[0], (2 * ALIGNMENT.aligned**2 + SIGMA.tilt**2, 0), atol=1e-12)
    assert np.degrees(np.sqrt(squares[0, 0])) == pytest.approx(12, abs=1)
    assert_allclose(squares[2] - squares[1], (3 * SIGMA.timing) ** 2)


def test_an_implausible_field_widens_a_heading_from_north_but_not_a_given_one():
    t, gyro, accel, mag = stationary(4)
    with pytest.warns(imuq.ImuqWarning, match="strength of 520 is not the earth's"):
        found, given = (
            fused(t, gyro, accel, 10 * mag, fuse="9d", uncertainty=True, **options).sigma[-1, 1]
            for options in ({}, {"initial": (1, 0, 0, 0)})
        )
    assert 57 < np.degrees(found) < 60
    assert np.degrees(given) < 1


@pytest.mark.parametrize(
    ("options", "line"),
    [
        ({"fuse": "6d"}, "gravity, in enu"),
        ({"fuse": "9d", "world": "nwu"}, "gravity and magnetic north, in nwu"),
        ({"fuse": "6d", "smooth": True, "method": "coning"}, "gravity, smoothed, in enu"),
    ],
)
def test_the_summary_names_the_sensors_the_world_and_the_bias(options, line, caplog):
    t, gyro, accel, mag = stationary(4)
    with caplog.at_level(logging.INFO, "imuq"):
        imuq.integrate(gyro, t, accel=accel, mag=mag, gyro_unit="rad/s", **options)
    assert f"fusion: {line}" in caplog.messages
    assert "fused bias: 0.000, 0.000, 0.000 °/s at the end" in caplog.messages
    assert "no effect" not in caplog.text


@with_wrong_gravity
@pytest.mark.parametrize("seconds", [1, PRESENCE.window, 3])
@pytest.mark.parametrize(("scale", "mean"), [(0.45, "4.4"), (0.55, None), (1.9, None), (2.1, "21")])
def test_a_mean_force_must_be_within_a_factor_of_two_of_gravity(scale, mean, seconds):
    t, gyro, accel, _ = stationary(seconds)
    if mean:
        with pytest.raises(imuq.ImuqError, match=f"averages {mean} m/s² instead of 9.8"):
            fused(t, gyro, scale * accel)
    else:
        assert tilts(fused(t, gyro, scale * accel), accel).max() < 1e-9


@with_wrong_gravity
@pytest.mark.parametrize(("fall", "refused"), [(0.7, False), (1.3, True)])
def test_a_log_may_start_with_a_fall_but_not_one_that_lasts_too_long(fall, refused):
    t, gyro, accel, _ = stationary(1.5 * PRESENCE.max_wait)
    accel[t < fall * PRESENCE.max_wait] = 0, 0, 0.1
    if refused:
        with pytest.raises(imuq.ImuqError, match=r"averages 0\.1 m/s²"):
            imuq.Integrator(fuse="6d").update(t, gyro, accel)
    else:
        assert tilts(fused(t, gyro, accel), UPRIGHT).max() < 1e-9


@with_wrong_gravity
def test_a_log_may_end_with_a_fall():
    t, gyro, accel, _ = stationary(2.5 * PRESENCE.window)
    accel[t > PRESENCE.window] = 0, 0, 0.1
    assert tilts(fused(t, gyro, accel), UPRIGHT).max() < 1e-9


@pytest.mark.parametrize("sensor", ["accelerometer", "magnetometer"])
@pytest.mark.parametrize(("silence", "count"), [(0.9, 0), (1.1, 1)])
def test_a_sensor_with_no_reading_in_the_first_ten_seconds_is_warned_of(sensor, silence, count):
    t, gyro, accel, mag = stationary(1.2 * PRESENCE.max_wait)
    (accel if sensor == "accelerometer" else mag)[t < silence * PRESENCE.max_wait] = np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fused(t, gyro, accel, mag, fuse="9d")
    messages = [str(each.message).partition(",")[0] for each in caught]
    assert messages == [f"the {sensor} has no reading in the first 10 s"] * count
