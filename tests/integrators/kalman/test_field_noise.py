"""The noise that the magnetometer's innovations set: steady states, outliers and time constants.

Innovations are fractions of the field's strength: along north, across it, and up.
"""

import numpy as np
import pytest

from imuq.integrators.kalman import model
from imuq.integrators.kalman.model import ProcessNoise
from imuq.integrators.kalman.noise import FieldNoise, NoiseLevels, fault_variance
from imuq.integrators.kalman.settings import FAULT, FIELD, INTERVAL_SECONDS, IRON, SENSOR
from tests.integrators.kalman.inputs import (
    EARTH,
    HORIZONTAL,
    STRENGTH,
    constant_interval,
    diagonal,
    estimate_with,
)

T = INTERVAL_SECONDS
SETTLED = round(20 * FIELD.memory / T)
"""Intervals after which the recent means are steady."""
DIRECTION = np.array([2, -1, 2]) / 3
NOTHING_AHEAD = NoiseLevels()


def feed(adaptive, innovations, predicted=0.0, prior=None, ahead=NOTHING_AHEAD, **changes):
    """The last interval's process noise, and its measurement's density² in strengths² s."""
    interval = constant_interval(field=EARTH, **changes)
    prior = prior or estimate_with(earth_field=EARTH)
    for innovation in np.asarray(innovations).tolist():
        noise = ProcessNoise()
        variance = adaptive.update(noise, innovation, predicted, prior, interval, ahead)
    strength = np.linalg.norm(prior.values[model.EARTH_FIELD])
    return noise, variance * interval.mag_seconds / strength**2


@pytest.mark.parametrize("field", [EARTH, EARTH * 1e-6, (0, 0, -50)], ids=["µT", "T", "at a pole"])
@pytest.mark.parametrize(("seconds", "mag_seconds"), [(T, T), (1.5, 0.2)])
def test_no_innovation_leaves_the_steady_noise_in_any_unit(field, seconds, mag_seconds):
    prior, square = estimate_with(earth_field=field), np.dot(field, field)
    times = {"seconds": seconds, "mag_seconds": mag_seconds}
    noise, density = feed(FieldNoise(), [(0, 0, 0)], prior=prior, gyro=(1, 2, 3), **times)
    assert density == pytest.approx(FIELD.noise**2)
    assert noise.heading == noise.field == 0
    assert noise.strength_and_dip / square / seconds == pytest.approx(FIELD.walk**2)
    for variance in noise.soft_iron, noise.hard_iron / square:
        assert variance * SENSOR.drift_time / seconds == pytest.approx(IRON.calibrated**2)


def test_a_future_disturbance_adds_to_the_measurement_noise():
    _, density = feed(FieldNoise(), [(0, 0, 0)], ahead=NoiseLevels(disturbance=0.04))
    assert density == pytest.approx(FIELD.noise**2 + 0.04)


def test_the_recent_means_rise_with_their_time_constant():
    adaptive = FieldNoise()
    feed(adaptive, [0.3 * DIRECTION] * 4, mag_seconds=FIELD.memory / 4)
    assert adaptive.mean == pytest.approx((1 - 1 / np.e) * 0.3 * DIRECTION)
    assert (adaptive.present, adaptive.recent) == pytest.approx((0.09, (1 - 1 / np.e) * 0.09))


def test_the_usual_square_is_the_mean_so_far_and_later_a_running_mean():
    adaptive, sizes = FieldNoise(), np.random.default_rng(0).uniform(0, FIELD.min_usual, 200)
    feed(adaptive, np.outer(sizes, DIRECTION), mag_seconds=FIELD.usual_memory / 200)
    assert adaptive.usual == pytest.approx(np.mean(sizes**2))
    feed(adaptive, np.zeros((200, 3)), mag_seconds=FIELD.usual_memory / 200)
    assert adaptive.usual == pytest.approx(np.mean(sizes**2) / np.e, rel=0.01)


@pytest.mark.parametrize("usual", [0, 0.1])
@pytest.mark.parametrize("predicted", [0, 0.01])
def test_the_measurement_noise_grows_with_an_outliers_excess_over_the_expected_square(
    usual, predicted
):
    """Twice the mean square that the covariance predicts is expected, besides the usual one."""
    adaptive, square = FieldNoise(), 0.5
    feed(adaptive, [usual * DIRECTION] * 9, predicted=1.0)
    _, density = feed(adaptive, [square**0.5 * DIRECTION], predicted)
    expected, excess = FIELD.min_usual**2 + usual**2 + 2 * predicted, square - 2 * predicted
    added = FIELD.outlier_noise * excess * (1 + excess / expected)
    assert density == pytest.approx(FIELD.noise**2 + added, rel=1e-3)
    mean_of_ten = (9 * usual**2 + FIELD.usual_growth * expected) / 10
    assert adaptive.usual == pytest.approx(mean_of_ten, rel=1e-3)


def test_an_innovation_that_the_covariance_explains_is_no_outlier():
    _, density = feed(FieldNoise(), [0.3 * DIRECTION], predicted=0.3**2)
    assert density == pytest.approx(FIELD.noise**2)


def test_one_huge_outlier_soon_leaves_the_recent_mean():
    adaptive = FieldNoise()
    feed(adaptive, [1e9 * DIRECTION, *np.zeros((SETTLED, 3))])
    assert adaptive.recent < 1e-6


def test_the_predicted_square_includes_the_noise_added_in_this_interval():
    adaptive, prior = FieldNoise(), estimate_with(earth_field=EARTH)
    interval, noise = constant_interval(field=EARTH), ProcessNoise(heading=0.02, hard_iron=30.0)
    adaptive.update(noise, (0, 0, 0), 0.004, prior, interval, NOTHING_AHEAD)
    _, jacobian = model.field_residual(prior, interval.sums)
    added = jacobian @ diagonal({"heading": 0.02, "hard_iron": 30.0}) @ jacobian.T
    assert adaptive.predicted == pytest.approx(0.004 + np.trace(added) / STRENGTH**2)


@pytest.mark.parametrize(
    ("rate", "heading_variance", "outward", "up", "probability"),
    [
        (0, 0, 0, 0, 0),
        (1, 0, 0, 0, 0.5),
        (3, 0, 0, 0, 0.9),
        (3, 0.2, 0, 0, 0.9),
        (3, 0, 0.05, 0, 0.9),
        (3, 0, 0, 0.05, 0.9),
    ],
)
def test_a_bearing_error_during_rotation_with_the_same_strength_and_dip_adds_heading_noise(
    rate, heading_variance, outward, up, probability
):
    """`outward` and `up` change the field by fractions of its horizontal component."""
    bearing = 0.4
    change = (1 + outward) * np.exp(1j * bearing) - 1
    innovation = HORIZONTAL / STRENGTH * np.array([change.real, change.imag, up])
    prior = estimate_with({"heading": heading_variance}, earth_field=EARTH)
    gyro = (0, 0, rate * FAULT.turn_rate)
    noise, _ = feed(FieldNoise(), [innovation] * SETTLED, prior=prior, gyro=gyro)
    usual = FAULT.min_bearing**2 + FAULT.angle_gate * heading_variance
    usual += FAULT.bearing_gate * (outward**2 + up**2)
    assert noise.heading == pytest.approx(
        fault_variance(bearing**2, usual, probability, T), rel=1e-5
    )


@pytest.mark.parametrize("rate", [0, 0.5, 4])
@pytest.mark.parametrize(("size", "counted_square"), [(0.1, 0.01), (1, 0.5), (10, 1)])
def test_the_iron_noise_grows_with_the_rotation_and_with_the_innovation_up_to_a_limit(
    rate, size, counted_square
):
    """Sizes are multiples of the limit."""
    limit = IRON.max_innovation
    noise, _ = feed(FieldNoise(), [size * limit * DIRECTION] * SETTLED, gyro=(0, rate, 0))
    per_radian = (IRON.walk_gain * counted_square * limit**2) ** 2
    drift = T * IRON.calibrated**2 / SENSOR.drift_time
    assert noise.soft_iron == pytest.approx(per_radian * rate * T + drift, rel=0.03)
    assert noise.hard_iron == pytest.approx(noise.soft_iron * STRENGTH**2)
