"""Each simulated vehicle's attitude, rate and acceleration are consistent with its model."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from benchmarks.vehicles import CAR, DRONE, FLICK, ROAD, TOSS, Shaken, Timetable
from imuq.integrators.gyro import GyroIntegrator
from imuq.rotation import angle_between, to_euler
from imuq.simulation import Sensor, simulate


def velocity(motion, t):
    return cumulative_trapezoid(motion.acceleration(t), t, axis=0, initial=0)


def test_a_timetable_makes_its_changes_at_its_slopes():
    table, t = Timetable(((10, 20, 5), (30, 40, -2))), np.array([0.0, 15, 25, 35, 50])
    np.testing.assert_allclose(table.value(t), [0, 2.5, 5, 4, 3], atol=1e-6)
    np.testing.assert_allclose(table.slope(t), [0, 0.5, 0, -0.2, 0], atol=1e-6)


@pytest.mark.parametrize("motion", [Shaken(CAR, *ROAD), DRONE, TOSS, FLICK])
def test_the_rates_integrate_to_the_attitude(motion):
    samples, truth = simulate(motion, 60, Sensor(averaging=True))
    (track,) = GyroIntegrator(truth.q[0], method="coning").push(samples)
    assert angle_between(track.q, truth.q).max() < 1e-4


def test_the_cars_velocity_is_along_its_heading():
    t = np.arange(0, 150, 0.01)
    east, north, _ = velocity(CAR, t).T
    along = (east + 1j * north) * np.exp(-1j * to_euler(CAR.attitude(t))[:, 2])
    np.testing.assert_allclose(along, CAR.speed.value(t), atol=1e-3)


def test_without_drag_the_drones_specific_force_is_along_its_z_axis():
    samples, _ = simulate(
        type(DRONE)(DRONE.velocity, DRONE.heading, drag=0.0), 120, Sensor(rate=10)
    )
    np.testing.assert_allclose(samples.accel[:, :2], 0, atol=1e-9)


def test_the_toss_is_weightless_and_ends_at_rest():
    samples, _ = simulate(TOSS, 20)
    np.testing.assert_allclose(samples.accel[(samples.t > 10.2) & (samples.t < 12.8)], 0, atol=1e-6)
    np.testing.assert_allclose(velocity(TOSS, samples.t)[-1], 0, atol=1e-3)
