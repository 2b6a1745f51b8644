"""The process noise that the accelerometer's innovations set: steady states and time constants."""

import numpy as np
import pytest
from scipy.stats import norm

from imuq.integrators.kalman import model
from imuq.integrators.kalman.model import Prediction, ProcessNoise
from imuq.integrators.kalman.noise import ForceNoise, NoiseLevels, fault_variance
from imuq.integrators.kalman.settings import FAULT, INTERVAL_SECONDS, MOTION, VEHICLE
from imuq.units import GRAVITY
from tests.integrators.kalman.inputs import (
    UPRIGHT,
    constant_interval,
    estimate_with,
    frequency_response,
    rotation_matrix,
)

T = INTERVAL_SECONDS
SETTLED = round(12 * FAULT.tilt_rate_memory / T)
"""Intervals after which every running mean is steady."""
FAST_TILTING = (600 * FAULT.tilt_rate, 800 * FAULT.tilt_rate, 0)
"""A rate of roll and pitch that makes a gyro fault certain."""
NO_CORRECTION = np.zeros(model.SIZE)
NOTHING_AHEAD = NoiseLevels()


def feed(
    adaptive, forces=(UPRIGHT,), rate=(0, 0, 0), prior=None, *,
    tilt_aligned=True, still=False, ahead=NOTHING_AHEAD, **changes,
):  # fmt: skip
    """The process noise of the last of some intervals, given each one's mean force."""
    interval, prior = constant_interval(**changes), prior or estimate_with()
    angle = [interval.seconds * part for part in rate]
    for impulse in (interval.accel_seconds * np.asarray(forces)).tolist():
        prediction = Prediction(prior, None, None, None, None, angle, impulse)
        noise = adaptive.noise(prediction, interval, tilt_aligned, still, ahead)
    return noise


def steady(force):
    return np.tile(force, (SETTLED, 1))


def tilted_gravity(angle):
    return rotation_matrix(0.6 * angle, -0.8 * angle, 0) @ UPRIGHT


@pytest.mark.parametrize(("ratio", "part"), [(0.2, 0), (1, 0.5), (5, 1)])
@pytest.mark.parametrize("probability", [1, 0.3])
def test_an_angle_gains_variance_only_from_an_innovation_beyond_the_usual(ratio, part, probability):
    attributed, seconds = 0.02, 0.3
    gained = fault_variance(attributed / probability, attributed / ratio, probability, seconds)
    assert gained / (FAULT.growth * seconds * attributed) == pytest.approx(part, abs=0.01)


def test_gravity_alone_adds_no_noise_to_the_attitude_the_bias_or_the_velocity():
    noise = feed(ForceNoise(0.0), steady(UPRIGHT), rate=(1, 2, 3))
    assert noise.tilt == noise.past_tilt == noise.heading == noise.bias == noise.velocity == 0
    assert noise.cruise == pytest.approx(T * MOTION.cruise_walk**2)


def test_an_interval_of_no_length_adds_no_noise():
    adaptive = ForceNoise(2.0)
    assert feed(adaptive, steady(tilted_gravity(0.5))).past_tilt > 0
    assert feed(adaptive, seconds=0, accel_seconds=1e-6) == ProcessNoise()


@pytest.mark.parametrize("unusable", [{"tilt_aligned": False}, {"accel_seconds": 0}])
def test_the_force_is_ignored_before_alignment_and_without_readings(unusable):
    noise = feed(ForceNoise(0.0), steady(tilted_gravity(0.5)), **unusable)
    assert noise.past_tilt == noise.velocity == 0


@pytest.mark.parametrize("seconds", [T, 3 * T])
def test_a_force_with_the_norm_of_gravity_is_a_tilt_error(seconds):
    noise = feed(ForceNoise(0.0), steady(tilted_gravity(0.5)), seconds=seconds, accel_seconds=0.3)
    assert noise.past_tilt == pytest.approx(FAULT.growth * seconds * 0.5**2)
    assert noise.heading == pytest.approx(FAULT.heading_fraction * noise.past_tilt)
    assert noise.bias == pytest.approx(seconds * FAULT.max_bias_walk**2)


def test_a_small_tilt_error_adds_bias_noise_in_proportion():
    noise = feed(ForceNoise(0.0), steady(tilted_gravity(0.02)), FAST_TILTING)
    assert noise.bias / noise.past_tilt == pytest.approx(FAULT.bias_fraction)


@pytest.mark.parametrize(
    ("acceleration", "part"), [(12 * VEHICLE.threshold, 1), (VEHICLE.threshold, 0.25), (0.05, 0)]
)
def test_a_force_with_the_vertical_part_of_gravity_is_an_acceleration(acceleration, part):
    noise = feed(ForceNoise(0.0), steady(UPRIGHT + acceleration * np.array([0.6, -0.8, 0])))
    assert noise.velocity / (T * VEHICLE.duration * acceleration**2) == pytest.approx(
        part, abs=0.02
    )
    assert noise.cruise - T * MOTION.cruise_walk**2 == pytest.approx(
        VEHICLE.along_cruise * noise.velocity
    )
    assert noise.past_tilt < 1e-6


@pytest.mark.parametrize(
    ("still", "roll_and_pitch", "gravity_error", "gravity_sigma", "bounce"),
    [
        (False, 0, 0, 0, 0),
        (True, 0, 0, 0, 0),
        (False, 0.5, 0, 0, 0),
        (False, 0, 0.05, 0, 0),
        (False, 0, 0, 0.1, 0),
        (False, 0, 0, 0, 1.5),
    ],
)
def test_the_probability_of_a_gyro_fault_follows_bayes_rule(
    still, roll_and_pitch, gravity_error, gravity_sigma, bounce
):
    """A fault keeps the force's norm at g, and an acceleration keeps its vertical part at g."""
    force = np.array([1.2, -1.6, GRAVITY - 0.15])
    forces = force + np.outer((-1) ** np.arange(SETTLED)[::-1], (0, 0, bounce))
    prior = estimate_with({"gravity_error": gravity_sigma**2}, gravity_error=gravity_error)
    adaptive = ForceNoise(0.0)
    feed(adaptive, forces, (0.6 * roll_and_pitch, 0.8 * roll_and_pitch, 5), prior, still=still)

    gain = frequency_response(FAULT.force_memory, np.pi).real
    force[2] += gain**2 * bounce
    variance = FAULT.norm_variance_weight * (gain * (1 - gain) * bounce) ** 2
    variance += FAULT.norm_tolerance**2 + gravity_sigma**2
    likelihoods = norm.pdf(
        [np.linalg.norm(force), force[2]], GRAVITY + gravity_error, variance**0.5
    )
    odds = FAULT.odds + FAULT.resting_odds * still + (roll_and_pitch / FAULT.tilt_rate) ** 2
    fault, no_fault = likelihoods * (odds, 1)
    assert adaptive.acceleration_square == pytest.approx(
        2.0**2 * no_fault / (fault + no_fault), rel=1e-4
    )
    assert adaptive.tilt_rate_square == pytest.approx(roll_and_pitch**2)


@pytest.mark.parametrize("tilt_variance", [0, 0.002])
def test_a_tilt_error_that_the_covariance_explains_counts_half(tilt_variance):
    square = (FAULT.min_force / GRAVITY) ** 2 + FAULT.angle_gate * tilt_variance
    prior = estimate_with({"tilt": tilt_variance / 2})
    noise = feed(ForceNoise(0.0), steady(tilted_gravity(square**0.5)), FAST_TILTING, prior)
    assert noise.past_tilt == pytest.approx(FAULT.growth * T * square / 2, rel=1e-4)


@pytest.mark.parametrize("phase_step", [0.1, 0.3])
def test_a_force_that_keeps_changing_direction_raises_the_usual_innovation(phase_step):
    circle = np.exp(1j * phase_step * np.arange(SETTLED))
    forces = np.column_stack([circle.real, circle.imag, np.full(SETTLED, GRAVITY)])
    noise = feed(ForceNoise(0.0), forces, FAST_TILTING)
    gain = frequency_response(FAULT.force_memory, phase_step)
    usual = (FAULT.min_force**2 + FAULT.variance_gate * abs(gain * (1 - gain)) ** 2) / GRAVITY**2
    expected = fault_variance(np.arctan(abs(gain**2) / GRAVITY) ** 2, usual, 1, T)
    assert noise.past_tilt == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("restarted", [False, True])
def test_a_tilt_error_that_was_corrected_adds_no_more_noise(restarted):
    adaptive, estimate = ForceNoise(0.0), estimate_with()
    feed(adaptive, steady(tilted_gravity(0.5)), FAST_TILTING)
    if restarted:
        adaptive.restart()
    else:
        adaptive.after_update(estimate, np.array([-0.3, 0.4]), estimate, T)
    assert feed(adaptive).past_tilt < 1e-12


@pytest.mark.parametrize("assumed", [False, True])
@pytest.mark.parametrize("roll_rate", [0, 0.1])
def test_the_acceleration_noise_decays_slowly_and_faster_in_a_body_that_rolls(assumed, roll_rate):
    large = 1e4  # Stays far above the threshold, so that the noise is proportional to its square.
    adaptive, rate = ForceNoise(large * assumed), (roll_rate, 0, 0)
    feed(adaptive, [np.add(UPRIGHT, (0 if assumed else large, 0, 0))] * 10)
    earlier, later = (feed(adaptive, [UPRIGHT] * n, rate).velocity for n in (SETTLED, 10))
    decay = 1 / VEHICLE.memory + VEHICLE.tilt_rate_forgetting * roll_rate**2
    assert np.log(earlier / later) / (10 * T) == pytest.approx(decay, rel=1e-3)


@pytest.mark.parametrize(
    ("still", "noise_density", "excess_force", "dropped"),
    [
        (True, 0.8, 0.8, True),
        (False, 0.8, 0.8, False),
        (True, 1.2, 0.8, False),
        (True, 0.8, 1.2, False),
        (True, 0.8, -1.2, False),
    ],
)
def test_only_a_quiet_rest_drops_the_acceleration_assumed_at_the_start(
    still, noise_density, excess_force, dropped
):
    force = np.add(UPRIGHT, (0, 0, excess_force * VEHICLE.quiet_force))
    variance = (noise_density * VEHICLE.quiet_noise) ** 2 * T
    noise = feed(ForceNoise(1.0), [force], still=still, velocity_noise=variance)
    assert (noise.velocity == 0) == dropped


@pytest.mark.parametrize("updates", [0, 3, SETTLED])
def test_position_and_climb_noise_follow_the_speed_less_the_cruise_velocity(updates):
    adaptive = ForceNoise(0.0)
    prior = estimate_with(velocity=(5.3, -2.4, 0.7), position=(9, 9), cruise=(5, -2))
    for _ in range(updates):
        adaptive.after_update(prior, NO_CORRECTION, prior, T)
    noise = feed(adaptive)
    start = np.exp(-updates * T / MOTION.speed_memory)
    speed, climb = (1 - start) * np.square([0.5, 0.7]) + start * MOTION.start_speed**2
    assert noise.position == pytest.approx(
        T * MOTION.position_walk**2 * (speed + MOTION.min_speed**2)
    )
    assert noise.climb == pytest.approx(T * MOTION.climb_walk**2 * (climb + MOTION.min_speed**2))


@pytest.mark.parametrize("removed", [0, 1e-4, 1.0])
def test_corrections_in_one_direction_add_noise_by_their_excess_over_independent_ones(removed):
    """Independent corrections c[k] give Σ w[k] c[k] the variance Σ w[k]² var c[k]."""
    adaptive, correction = ForceNoise(0.0), np.array([0.006, -0.008])
    prior, posterior = estimate_with({"tilt": 0.01 + removed / 2}), estimate_with({"tilt": 0.01})
    for _ in range(12):
        adaptive.after_update(prior, correction, posterior, T)
    weights = np.exp(-T * np.arange(12) / FAULT.drift_memory)
    excess = max((0.01 * weights.sum()) ** 2 - removed * weights @ weights, 0)
    noise = feed(adaptive, tilt_aligned=False)
    assert noise.tilt == pytest.approx(FAULT.drift_growth * T * excess)
    assert noise.heading == pytest.approx(FAULT.heading_fraction * noise.tilt)


def test_future_noise_levels_add_the_same_noise_as_present_ones():
    ahead = NoiseLevels(0.01, acceleration_square=2.0**2, speed_square=0.5, climb_square=0.7)
    with_future, plain = (
        feed(ForceNoise(0.0), ahead=ahead),
        feed(ForceNoise(2.0), tilt_aligned=False),
    )
    assert (with_future.tilt, with_future.heading) == pytest.approx(
        (0.01, 0.01 * FAULT.heading_fraction)
    )
    assert (with_future.velocity, with_future.cruise) == pytest.approx(
        (plain.velocity, plain.cruise)
    )
    assert with_future.position - plain.position == pytest.approx(0.5 * T * MOTION.position_walk**2)
    assert with_future.climb - plain.climb == pytest.approx(0.7 * T * MOTION.climb_walk**2)
