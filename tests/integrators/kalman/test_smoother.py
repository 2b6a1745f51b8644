"""The smoother: the noise that it raises ahead of time, its replays, and its rows."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import imuq
from imuq.integrators.kalman import model, smoother
from imuq.integrators.kalman.noise import NoiseLevels, lookahead_levels
from imuq.integrators.kalman.settings import (
    FAULT,
    INTERVAL_SECONDS,
    MOTION,
    SECOND_PASS,
    SENSOR,
    VEHICLE,
)
from imuq.rotation import angle_between
from imuq.samples import Samples
from imuq.simulation import HANDHELD, Sensor, simulate
from tests.integrators.kalman.inputs import UPRIGHT, constant_interval, estimate_with

SECONDS = np.append(0, np.random.default_rng(0).uniform(0.1, 0.7, 29))
"""The lengths of some intervals. A stream's first has none."""
ENDS = SECONDS.cumsum()


def future_of(rate_squares=0 * SECONDS, **levels):
    """The future NoiseLevels of every interval, as arrays, from each interval's own."""
    seen = np.column_stack([level + 0 * SECONDS for level in NoiseLevels(**levels)])
    return NoiseLevels(*lookahead_levels(seen, SECONDS, rate_squares).T)


def test_zero_noise_levels_give_zero_lookahead_levels():
    assert not np.any(future_of(rate_squares=1 + 0 * SECONDS))


@pytest.mark.parametrize("rate", [0, 0.02, 2])
def test_tilt_noise_is_divided_among_earlier_intervals_by_their_squared_rate_and_age(rate):
    rate_squares = np.random.default_rng(1).uniform(0, rate**2, len(SECONDS))
    ahead = future_of(rate_squares, tilt_noise=0.3 * (np.arange(len(SECONDS)) == 20))
    weights = SECONDS * (rate_squares + SENSOR.gyro_bias**2) * np.exp(ENDS / SECOND_PASS.lead)
    weights[21:] = 0
    assert_allclose(ahead.tilt_noise, SECOND_PASS.weight * 0.3 * weights / weights.sum())


def test_the_running_means_rise_backwards_from_the_end_with_their_time_constants():
    ahead = future_of(tilt_rate_square=0.2, speed_square=0.3, climb_square=0.4, disturbance=0.5)
    left = ENDS[-1] - ENDS + SECONDS
    assert_allclose(ahead.tilt_rate_square, 0.2 * (1 - np.exp(-left / FAULT.tilt_rate_memory)))
    rise = SECOND_PASS.weight * (1 - np.exp(-left / MOTION.speed_memory))
    assert_allclose(
        [ahead.speed_square, ahead.climb_square, ahead.disturbance], np.outer([0.3, 0.4, 0.5], rise)
    )


@pytest.mark.parametrize("tilt_rate_square", [0, 0.1])
def test_a_future_acceleration_decays_backwards_and_faster_in_a_body_that_rolls(
    tilt_rate_square,
):
    ahead = future_of(
        acceleration_square=4.0 * (np.arange(len(SECONDS)) == 20), tilt_rate_square=tilt_rate_square
    )
    assert ahead.acceleration_square[20:].tolist() == [4.0] + [0.0] * 9
    decay = np.diff(np.log(ahead.acceleration_square[1:21])) / SECONDS[1:20]
    assert_allclose(
        decay, 1 / VEHICLE.memory + VEHICLE.tilt_rate_forgetting * ahead.tilt_rate_square[1:20]
    )


def test_the_backward_step_holds_for_variances_of_any_size_and_for_states_with_none():
    """Each constant state is on its own here, so smoothing gives it the later estimate."""
    sigmas = np.zeros(model.SIZE)
    sigmas[model.HARD_IRON] = 1e-9, 1.0, 1e9
    before, later = (estimate_with(hard_iron=k * sigmas[model.HARD_IRON]) for k in (2, 1.5))
    before.covariance, later.covariance = np.diag(sigmas**2), np.diag(0.1 * sigmas**2)
    prediction = model.predict(before, constant_interval(seconds=0))
    smoothed = smoother.step_back(before, prediction, later, with_covariance=True)
    assert_allclose(smoothed.values, later.values)
    assert_allclose(smoothed.covariance, later.covariance)


def test_the_length_of_a_replay_changes_nothing(monkeypatch):
    sensor = Sensor(rate=25, averaging=True, bias=(0.05, -0.04, 0.03))
    samples, _ = simulate(HANDHELD, 7, sensor)
    samples = replace(samples, mag=np.add(samples.mag, (30, -20, 10)))
    whole = imuq.integrate(samples, fuse="9d", smooth=True, uncertainty=True)
    monkeypatch.setattr(smoother, "STRETCH", 7)
    in_parts = imuq.integrate(samples, fuse="9d", smooth=True, uncertainty=True)
    assert_allclose(in_parts.q, whole.q, atol=1e-12)
    assert_allclose(in_parts.sigma, whole.sigma, atol=1e-12)


def smoothed_steps(t, angles, bias=(0, 0, 0)):
    """The angles between the rows of a body whose roll is in the accelerometer's data only."""
    accel = Rotation.from_rotvec(np.outer(angles, (-1, 0, 0))).apply(UPRIGHT)
    samples = Samples(t, gyro=np.tile(bias, (len(t), 1)), accel=accel)
    q = imuq.integrate(samples, fuse="6d", smooth=True).q
    return angle_between(q[1:], q[:-1])


def test_each_correction_is_spread_evenly_over_the_rows_of_its_interval():
    t = np.arange(101) * INTERVAL_SECONDS / 10
    steps = smoothed_steps(t, 0.1 * (t > 2), bias=(0.05, -0.04, 0.03)).reshape(-1, 10)
    assert steps.sum() > 0.05
    assert_allclose(steps / steps.mean(axis=1, keepdims=True), 1, rtol=0.02)


@pytest.mark.filterwarnings("ignore:.*gap")
def test_a_rotation_during_a_gap_is_not_spread_over_the_rows_before_it():
    t = np.arange(100) * INTERVAL_SECONDS / 10
    t[45:] += 5
    steps = smoothed_steps(t, 1.0 * (t > 5))
    assert steps[44] == pytest.approx(1.0, abs=0.01)
    assert np.delete(steps, 44).sum() < 0.01
