"""The simulated sensor has the errors that its settings specify."""

import itertools
import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from imuq.samples import Samples
from imuq.simulation import HANDHELD, STILL, Coning, Sensor, Spin, simulate, stream


def test_a_perfect_sensor_measures_gravity_and_the_earths_field():
    samples, truth = simulate(Spin((1, 2, 3)), 2.3)
    to_world = Rotation.from_quat(truth.q, scalar_first=True)
    assert samples.t == pytest.approx(np.arange(231) / 100)
    assert np.allclose(to_world.apply(samples.accel), [0, 0, 9.80665])
    assert np.allclose(to_world.apply(samples.mag), [0, 20, -44])


def test_mean_rates_are_the_integral_over_each_step():
    samples, _ = simulate(Coning(), 1, Sensor(averaging=True, jitter=0.3))
    integral = math.sin(math.radians(10)) * np.cos(4 * math.pi * samples.t)
    assert samples.gyro[1:, 0] == pytest.approx(np.diff(integral) / np.diff(samples.t), abs=1e-12)


def test_scale_misalignment_bias_and_clipping_apply_to_the_rate():
    sensor = Sensor(scale=(0.1, 0, 0), misalignment=(0, 0, 0.01), bias=(0, 0, -9), clip=3)
    assert simulate(Spin((2, 0, 0)), 1, sensor)[0].gyro[50] == pytest.approx([2.2, 0.02, -3])


def test_random_errors_have_the_stated_standard_deviations():
    noisy, _ = simulate(STILL, 50, Sensor(rate=400, noise=0.01, accel_noise=0.02, mag_noise=0.03))
    deviations = [values[:, 2].std() for values in (noisy.gyro, noisy.accel, noisy.mag)]
    assert deviations == pytest.approx([0.2, 0.4, 0.6], rel=0.02)
    walking, _ = simulate(STILL, 50, Sensor(rate=400, bias_walk=0.01, jitter=0.2))
    assert np.diff(walking.gyro, axis=0).std() == pytest.approx(0.01 / 20, rel=0.02)
    assert np.abs(walking.t * 400 - np.arange(len(walking))).max() == pytest.approx(0.2, rel=0.01)


def test_an_endless_stream_in_small_blocks_has_the_same_values():
    sensor = Sensor(averaging=True, noise=0.01, bias_walk=0.01, jitter=0.2, accel_noise=0.01)
    whole, _ = simulate(HANDHELD, 6.99, sensor, seed=3)
    blocks = itertools.islice(stream(HANDHELD, math.inf, sensor, seed=3, rows=7), 100)
    joined = Samples.join([samples for samples, _ in blocks])
    for name in "t", "gyro", "accel":
        assert np.allclose(getattr(joined, name), getattr(whole, name), rtol=0, atol=1e-12)


def test_the_accelerometer_reads_the_acceleration_and_gravity_in_the_body():
    samples, truth = simulate(HANDHELD, 6)
    in_world = truth.to_scipy().apply(samples.accel) - [0, 0, 9.80665]
    assert in_world == pytest.approx(HANDHELD.acceleration(samples.t), abs=1e-12)
    assert np.abs(in_world).max() > 0.5


@pytest.mark.parametrize(("duration", "rows"), [(0.29, 30), (0.2899, 29), (0.295, 30)])
def test_the_last_sample_is_at_the_duration_or_before_it(duration, rows):
    assert len(simulate(STILL, duration)[0]) == rows


def test_adding_one_error_leaves_the_others_as_they_were():
    def errors(**sizes):
        return simulate(STILL, 1, Sensor(**sizes), seed=5)[0]

    both = errors(noise=0.01, bias_walk=0.02, accel_noise=0.03, mag_noise=0.04)
    assert both.gyro == pytest.approx(errors(noise=0.01).gyro + errors(bias_walk=0.02).gyro)
    assert np.array_equal(both.accel, errors(accel_noise=0.03).accel)
    assert np.array_equal(both.mag, errors(mag_noise=0.04).mag)
