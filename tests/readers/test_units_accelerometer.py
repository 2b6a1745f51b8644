"""The accelerometer's unit: stated, or else from the norm of gravity."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq import Samples
from tests.imu_logs import UP, G, saved, times
from tests.tables import lines, read, save

T = times(1, rate=100)
VERTICAL = np.array([0.36, 0.48, 0.8])


def stationary(norm, t=T):
    """A tilted sensor whose accelerometer's values have this norm."""
    return Samples(t, gyro=np.zeros((len(t), 3)), accel=np.tile(norm * VERTICAL, (len(t), 1)))


@pytest.mark.parametrize(
    ("norm", "unit", "in_g"),
    [
        (9.8, "m/s²", 9.8 / G),
        (1, "g", 1),
        (1000, "mg", 1),
        (G / 100, "m/s a step", 1),
        # A count is a power of two of a g, if one is within 10 %.
        (256, "counts, 256 to a g", 1),
        (2048 * 0.95, "counts, 2048 to a g", 0.95),
        (16384 * 1.05, "counts, 16384 to a g", 1.05),
        (10000, "counts, 10000 to a g", 1),
        (100, "counts, 100 to a g", 1),
        # An offset or a steady acceleration changes the norm, but not the unit.
        (0.7, "g", 0.7),
        (2.5, "g", 2.5),
        (4, "m/s²", 4 / G),
        (25, "m/s²", 25 / G),
        (850, "mg", 0.85),
        (1200, "mg", 1.2),
    ],
)
def test_the_unit_is_the_one_in_which_gravity_has_that_norm(tmp_path, norm, unit, in_g):
    samples, report = read(saved(tmp_path, stationary(norm), accel=""))
    assert_allclose(samples.accel, stationary(in_g * G).accel, rtol=1e-6)
    assert report.facts["accel"].endswith(f": {unit} (the size of gravity)")


def test_a_slow_log_at_2_g_is_not_taken_for_increments_of_velocity(tmp_path):
    log = stationary(2, times(4, rate=5))
    assert_allclose(read(saved(tmp_path, log, accel=""))[0].accel, log.accel * G)


@pytest.mark.parametrize(
    ("norm", "header", "preamble", "options", "in_g", "summary"),
    [
        (1, "m/s2", "", {}, 1 / G, "m/s² (header)"),
        (1, "m/s2", "", {"accel_unit": "g"}, 1, "g (--accel-unit)"),
        (2, "g", "", {"accel_scale": -0.5}, -1, "-0.5 × g (header)"),
        (256, "", "", {"accel_scale": 1 / 256}, 1, "0.00390625 × g (the size of gravity)"),
        (2, "", "# Accelerometer in m/s2", {}, 2 / G, "m/s² (the text above the data)"),
        (1, "", "# Gyroscope in deg/s", {}, 1, "g (the size of gravity)"),
        (1024, "LSB", "", {}, 1, "counts, 1024 to a g (header)"),
        (1024, "", "", {"accel_unit": "counts"}, 1, "counts, 1024 to a g (--accel-unit)"),
    ],
)
def test_a_stated_unit_or_scale_comes_before_the_norm_of_gravity(
    tmp_path, norm, header, preamble, options, in_g, summary
):
    samples, report = read(saved(tmp_path, stationary(norm), preamble, accel=header), **options)
    assert_allclose(samples.accel, stationary(in_g * G).accel)
    assert report.facts["accel"].endswith(f": {summary}")


@pytest.mark.parametrize(
    ("full_scale", "norm", "in_g"),
    [(4, 8192 * 1.2, 1.2), (4, 8192 * 1.43, 1.43), (16, 16384, 1)],
    ids=["an offset", "an offset nearer to the next range", "a range that cannot be true"],
)
def test_a_stated_range_gives_the_counts_per_g(tmp_path, full_scale, norm, in_g):
    path = saved(tmp_path, stationary(norm), f"# Accel range: {full_scale} g", accel="")
    assert_allclose(read(path)[0].accel, stationary(in_g * G).accel)


@pytest.mark.parametrize(
    ("header", "norm", "in_g"),
    [
        ("GYROFLOW IMU LOG\ntscale,1\ngscale,1\nascale,0.002\nt,gx,gy,gz,ax,ay,az", 500, 1),
        ("t,gx,gy,gz,linear_acceleration.x,linear_acceleration.y,linear_acceleration.z", 1, 1 / G),
        (
            "t,angular_velocity.x,angular_velocity.y,angular_velocity.z,"
            "linear_acceleration.x,linear_acceleration.y,linear_acceleration.z",
            1,
            1,
        ),
    ],
    ids=["Gyroflow's ascale", "linear means without gravity", "except in ROS"],
)
def test_a_loggers_conventions_give_the_accelerometers_scale(tmp_path, header, norm, in_g):
    log = stationary(norm)
    path = save(tmp_path / "log.csv", lines(log.t, log.gyro, log.accel, header=header))
    assert_allclose(read(path)[0].accel, stationary(in_g * G).accel)


@pytest.mark.parametrize(
    "accel",
    [stationary(0).accel, stationary(0.4).accel, np.outer((-1) ** np.arange(len(T)), VERTICAL)],
    ids=["all zero", "too small for any unit", "a vibration with no mean"],
)
def test_without_gravity_si_units_are_assumed(tmp_path, accel):
    report = read(saved(tmp_path, replace(stationary(0), accel=accel), accel=""))[1]
    assert report.facts["accel"].endswith(": m/s² (assumed)")


def test_gravity_is_measured_where_the_rates_are_lowest(tmp_path):
    """A rocket stands for a fifth of the log, and then spins at 8 g. Its first rows are zero."""
    t = times(2, rate=100)
    flying, started = t >= 0.6, t >= 0.2
    log = Samples(t, gyro=np.outer(3 * flying, UP), accel=np.outer(started + 7 * flying, UP))
    assert_allclose(read(saved(tmp_path, log, accel=""))[0].accel[started], G * log.accel[started])
