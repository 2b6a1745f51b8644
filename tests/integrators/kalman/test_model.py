"""The model's parts, against finite differences, scipy and the textbook's batch solution."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from imuq.integrators.kalman import model, strapdown
from imuq.integrators.kalman.model import (
    SIZE,
    Estimate,
    Measurement,
    cruise_measurement,
    field_residual,
    predict,
    update,
    zero_rate_measurement,
)
from imuq.integrators.kalman.smoother import step_back
from imuq.integrators.kalman.strapdown import Preintegrator, Strapdown, unpack
from imuq.rotation import angle_between, multiply
from imuq.simulation import HANDHELD, Coning, Sensor, simulate

STEP = 1e-6


def scipy_rotation(q):
    return Rotation.from_quat(q, scalar_first=True)


def random_covariance(random):
    root = random.normal(0, 1e-3, (SIZE, 2 * SIZE))
    return root @ root.T


@pytest.fixture(scope="module")
def interval():
    """From the middle of a brisk movement."""
    samples, _ = simulate(HANDHELD, 7.0, Sensor(averaging=True))
    return list(unpack(Preintegrator().push(Strapdown(with_mag=True).push(samples))))[-1]


@pytest.fixture
def estimate():
    random = np.random.default_rng(0)
    values = random.normal(0, 1e-3, SIZE)
    values[model.TILT], values[model.HEADING], values[model.CRUISE] = 0.0, 0.7, (0.02, -0.01)
    return Estimate(model.rotation(0.3, -0.2, 1.0), values, random_covariance(random))


def difference(a, b):
    """The error state that takes b to a."""
    error = a.values - b.values
    error[model.ATTITUDE] += (scipy_rotation(a.frame) * scipy_rotation(b.frame).inv()).as_rotvec()
    return error


def derivative(function, estimate):
    """The Jacobian of a function of the state by the error state, from central differences."""

    def at(error):
        return function(estimate.corrected(error, estimate.covariance))

    changes = [at(step) - at(-step) for step in STEP * np.eye(SIZE)]
    return np.transpose(changes) / (2 * STEP)


def left_out_of_the_transition(estimate, prediction, seconds):
    """The two effects that the docstring of F names."""
    sums, omitted = prediction.sums, np.zeros((SIZE, SIZE))
    half_drift = np.zeros((3, SIZE))
    half_drift[:, model.GYRO_ERRORS] = -sums[:, strapdown.GYRO_ERRORS] / 2
    accel_error = sums[:, strapdown.ACCEL_ERRORS] @ estimate.values[model.ACCEL_ERRORS]
    displacement = sums[:, strapdown.DISPLACEMENT] - seconds * accel_error / 2
    omitted[model.VELOCITY] = np.cross(half_drift, prediction.impulse, axis=0)
    omitted[model.POSITION] = np.cross(half_drift, displacement, axis=0)[:2]

    tilt = np.eye(3, SIZE) * [[1], [1], [0]]
    yaw = np.cross(tilt + half_drift, prediction.angle, axis=0)[2]
    yaw[model.GYRO_BIAS] -= sums[2, strapdown.TIME_INTEGRAL]
    x, y = prediction.estimate.values[model.CRUISE]
    omitted[model.CRUISE] = np.outer([-y, x], yaw)
    omitted[model.POSITION] -= seconds / 2 * omitted[model.CRUISE]
    return omitted


def transition_error(estimate, interval):
    """F less the numerical Jacobian, and the same with what F is said to leave out."""
    prediction = predict(estimate, interval)

    def predicted(state):
        return difference(predict(state, interval).estimate, prediction.estimate)

    error = prediction.transition - derivative(predicted, estimate)
    return error, error + left_out_of_the_transition(estimate, prediction, interval.seconds)


def test_transition_is_the_derivative_of_the_prediction(estimate, interval):
    error, unexplained = transition_error(estimate, interval)
    np.testing.assert_allclose(error[model.POSITION, model.TILT], 0, atol=2e-3)
    np.testing.assert_allclose(unexplained, 0, atol=5e-4)


def test_transition_lacks_only_the_terms_that_it_names(estimate, interval):
    """With no gyro error in the state, every entry is exact, even at a car's speed."""
    estimate.values[model.GYRO_ERRORS] = 0.0
    estimate.values[model.CRUISE], estimate.values[model.VELOCITY] = (12, -16), (11, -17, 1)
    estimate.values[model.ACCEL_ERRORS] = 0.3, -0.2, 0.4, 0.01
    np.testing.assert_allclose(transition_error(estimate, interval)[1], 0, atol=1e-7)


def magnetic_jacobian_error(estimate, interval):
    """H less the numerical Jacobian, where the reading is what the state expects."""
    estimate.values[model.EARTH_FIELD], estimate.values[model.HARD_IRON] = (15, -12, -44), (3, 2, 1)
    level, sums = model.matrix(estimate.frame), interval.sums.copy()
    sums[:, strapdown.FIELD] -= field_residual(estimate, level @ sums)[0] @ level

    def measure(state):
        return field_residual(state, model.matrix(state.frame) @ sums)

    residual, jacobian = measure(estimate)
    np.testing.assert_allclose(residual, 0, atol=1e-12)
    return jacobian + derivative(lambda state: measure(state)[0], estimate)


def test_magnetic_jacobian_is_the_derivative_of_the_residual(estimate, interval):
    estimate.values[model.DISTORTIONS] = 0.0
    np.testing.assert_allclose(magnetic_jacobian_error(estimate, interval), 0, atol=1e-7)


def test_magnetic_jacobian_lacks_only_terms_in_the_soft_iron_and_the_delay(estimate, interval):
    distortions = np.array([0.03, -0.02, 0.01, 0.04, -0.01, 0.005])
    estimate.values[model.DISTORTIONS] = distortions
    error = magnetic_jacobian_error(estimate, interval)
    np.testing.assert_allclose(error[:, model.HEADING + 1 : model.EARTH_FIELD.start], 0, atol=1e-7)
    assert 0 < np.abs(error[:, model.EARTH_FIELD]).max() < np.abs(distortions).sum()
    estimate.values[model.DISTORTIONS] = distortions / 10
    np.testing.assert_allclose(magnetic_jacobian_error(estimate, interval), error / 10, atol=1e-7)


def test_linear_jacobians_are_the_derivatives_of_their_residuals(estimate, interval):
    for measure in (
        (lambda e: cruise_measurement(e, 1, 1)),
        (lambda e: zero_rate_measurement(e, interval, 0)),
    ):
        numeric = -derivative(lambda state: np.array(measure(state).residual), estimate)  # noqa: B023
        np.testing.assert_allclose(measure(estimate).jacobian, numeric, atol=1e-6)


def test_the_prediction_removes_known_sensor_errors():
    """With the true errors in the state, the prediction follows the true attitude and velocity."""
    sensor = Sensor(rate=500, averaging=True, bias=(0.01, -0.02, 0.03), scale=(0.002, 0, -0.003))
    samples, truth = simulate(HANDHELD, 12.0, sensor)
    steps = Strapdown(with_mag=False).push(
        replace(samples, accel=np.add(samples.accel, (0.1, 0, -0.2)))
    )
    state = Estimate((1.0, 0.0, 0.0, 0.0), np.zeros(SIZE), np.zeros((SIZE, SIZE)))
    inverse_gain = np.linalg.inv(sensor.gain)
    state.values[model.GYRO_BIAS] = inverse_gain @ sensor.bias
    state.values[model.GYRO_GAIN] = (np.eye(3) - inverse_gain).ravel()
    state.values[model.ACCEL_ERRORS] = 0.1, 0, -0.2, -0.5 / sensor.rate
    for interval in unpack(Preintegrator().push(steps)):
        state = predict(state, interval).estimate
    assert angle_between(multiply(state.frame, steps.q[-1]), truth.q[-1]) < 1e-4
    assert angle_between(steps.q[-1], truth.q[-1]) > 0.1
    np.testing.assert_allclose(state.values[model.VELOCITY], 0, atol=0.02)  # It is at rest again.
    assert interval.sums[:, strapdown.FIELD].tolist() == [0, 0, 0]


def test_update_and_backward_step_match_the_information_form(estimate, interval):
    """Smoothing back one step is the same as measuring the earlier state through F."""
    random = np.random.default_rng(1)
    jacobian, residual = random.normal(size=(4, SIZE)), random.normal(0, 1e-5, 4)
    noise, variances = 1e-5 * np.eye(SIZE), [1e-4] * 4
    prediction = predict(estimate, interval)
    prediction.estimate.covariance += noise
    measurement = Measurement(residual, jacobian, variances)
    later = prediction.estimate.corrected(*update(prediction.estimate, [measurement]))
    smoothed = step_back(estimate, prediction, later, with_covariance=True)

    through = jacobian @ prediction.transition
    weight = np.linalg.inv(jacobian @ noise @ jacobian.T + np.diag(variances))
    covariance = np.linalg.inv(np.linalg.inv(estimate.covariance) + through.T @ weight @ through)
    np.testing.assert_allclose(smoothed.covariance, covariance, atol=1e-12)
    error = covariance @ through.T @ weight @ residual
    np.testing.assert_allclose(difference(smoothed, estimate), error, atol=1e-10)
    quick = step_back(estimate, prediction, later, with_covariance=False)
    np.testing.assert_allclose(difference(quick, estimate), error, atol=1e-10)


def test_quick_rotations_match_scipy():
    vectors, others = np.random.default_rng(2).normal(0, 1.5, (2, 20, 3))
    a, b = Rotation.from_rotvec(vectors), Rotation.from_rotvec(others)
    p, q = a.as_quat(scalar_first=True), b.as_quat(scalar_first=True)
    np.testing.assert_allclose(strapdown.cross(vectors, others), np.cross(vectors, others))
    np.testing.assert_allclose(strapdown.to_matrix(strapdown.multiply(p, q)), (a * b).as_matrix())
    for k, (vector, other) in enumerate(zip(vectors, others, strict=True)):
        both = model.product(model.rotation(*vector), model.rotation(*other))
        np.testing.assert_allclose(model.matrix(both), (a[k] * b[k]).as_matrix())
        upright = scipy_rotation(model.rotation_to_vertical(*vector)).apply(vector)
        np.testing.assert_allclose(upright, [0, 0, np.linalg.norm(vector)], atol=1e-12)
        level = model.rotation(*vector[:2], 0)
        np.testing.assert_allclose(model.tilted(level, other), scipy_rotation(level).apply(other))
        x, y, heading = model.tilt_and_heading(tuple(p[k]), tuple(q[k]))
        rebuilt = Rotation.from_rotvec([0, 0, heading]) * Rotation.from_rotvec([x, y, 0]) * b[k]
        assert rebuilt.approx_equal(a[k])


def test_the_coning_term_undoes_the_error_of_mean_rates():
    samples, truth = simulate(Coning(), 20, Sensor(averaging=True))
    q = Strapdown(with_mag=False).push(samples).q[-1]
    assert np.degrees(angle_between(multiply(truth.q[0], q), truth.q[-1])) < 0.01
