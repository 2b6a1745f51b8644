"""The predicted state, its covariance and the measurements' noise, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from imuq.integrators.kalman import model
from imuq.integrators.kalman.model import (
    ProcessNoise,
    cruise_measurement,
    predict,
    zero_rate_measurement,
)
from imuq.integrators.kalman.settings import (
    ALIGNMENT,
    FAULT,
    FIELD,
    INTERVAL_SECONDS,
    MOTION,
    REST,
    SENSOR,
)
from imuq.integrators.kalman.strapdown import Strapdown
from imuq.integrators.kalman.tracker import NODE, Propagator
from imuq.rotation import angle_between
from imuq.samples import Samples
from imuq.simulation import Sensor, Spin, simulate
from tests.integrators.kalman.inputs import (
    EARTH,
    HORIZONTAL,
    UPRIGHT,
    clipped,
    constant_interval,
    diagonal,
    estimate_with,
    intervals_of,
    rotation_matrix,
)

POSE = rotation_matrix(0.5, -0.9, 0.4)


def test_uniform_acceleration_is_predicted_exactly():
    acceleration, bias, seconds = np.array([1.5, -0.7, 0.4]), np.array([0.1, -0.2, 0.3]), 0.7
    velocity, position, cruise = np.array([2.0, 1.0, -0.5]), np.array([0.3, -0.4]), (1.2, -0.6)
    before = estimate_with(
        velocity=velocity, position=position, cruise=cruise, accel_bias=bias, gravity_error=0.05
    )
    before.frame = model.rotation(0.2, 0.1, -1.0)
    force = acceleration + UPRIGHT + (0, 0, 0.05)
    reading = force @ rotation_matrix(0.2, 0.1, -1.0) @ POSE + bias
    prediction = predict(before, constant_interval(reading, axes=POSE, seconds=seconds))

    expected = before.values.copy()
    expected[model.VELOCITY] += acceleration * seconds
    expected[model.POSITION] += (velocity[:2] - cruise) * seconds
    expected[model.POSITION] += acceleration[:2] * seconds**2 / 2
    assert_allclose(prediction.estimate.values, expected, atol=1e-12)
    assert_allclose(prediction.impulse, force * seconds)


def test_a_body_in_a_steady_curve_keeps_its_cruise_velocity():
    speed, rate, bias = 8.0, 0.3, 0.02
    t = np.arange(401) / 1000
    # The forces are means over each step, and the centre of the curve is to the left.
    gyro, accel = (np.tile(v, (len(t), 1)) for v in [(0, 0, rate + bias), (0, speed * rate, 9.8)])
    interval = intervals_of(Samples(t, gyro=gyro, accel=accel))[-1]
    start, end = (speed * np.exp(1j * angle) for angle in (0.6, 0.6 + rate * interval.seconds))
    before = estimate_with(
        velocity=(start.real, start.imag, 0),
        cruise=(start.real, start.imag),
        gyro_bias=(0, 0, bias),
    )
    before.frame = model.rotation(0, 0, 0.6)
    after = predict(before, interval).estimate.values
    assert_allclose(after[model.CRUISE], (end.real, end.imag), atol=1e-9)
    assert_allclose(after[model.VELOCITY][:2], (end.real, end.imag), atol=1e-4)
    # The trapezoidal rule for the cruise velocity errs by |c″| T³ / 12.
    error = speed * rate**2 * interval.seconds**3 / 12
    assert np.hypot(*after[model.POSITION]) == pytest.approx(error, rel=0.1)


def test_the_gyros_bias_is_taken_out_of_the_frame_and_of_the_angle():
    bias, rate, seconds = np.array([0.02, -0.03, 0.01]), np.array([0.05, 0.04, -0.06]), 0.7
    interval = constant_interval(gyro=rate + bias, axes=POSE, seconds=seconds)
    prediction = predict(estimate_with(gyro_bias=bias), interval)
    halfway = rotation_matrix(*-POSE @ bias * seconds / 2)
    assert_allclose(prediction.drift_rate, POSE @ bias)
    assert_allclose(model.matrix(prediction.halfway), halfway)
    assert_allclose(model.matrix(prediction.estimate.frame), halfway @ halfway)
    assert_allclose(prediction.angle, halfway @ POSE @ rate * seconds)


def test_the_rows_after_an_update_are_corrected_for_the_gyros_known_errors():
    sensor = Sensor(bias=(0.02, -0.03, 0.01), scale=(0.01, 0, -0.02), misalignment=(0, 0.01, 0))
    samples, truth = simulate(Spin((1, -2, 1.5)), 0.9 * INTERVAL_SECONDS, sensor)
    inverse_gain, node = np.linalg.inv(sensor.gain), np.zeros(1, NODE)
    node["q"] = truth.q[0]
    node["gyro_errors"] = np.append(inverse_gain @ sensor.bias, np.eye(3) - inverse_gain)
    steps = Strapdown(with_mag=False).push(samples)
    corrected = Propagator(with_sigma=False).track(steps, node).q
    uncorrected = angle_between(steps.q, truth.q)
    assert (angle_between(corrected, truth.q) <= 0.01 * uncorrected).all()


def test_an_interval_of_no_length_changes_nothing():
    before = estimate_with({"tilt": 0.1, "velocity": 2}, velocity=1, cruise=2, gyro_bias=0.1)
    prediction = predict(before, constant_interval(seconds=0))
    assert_allclose(prediction.estimate.values, before.values)
    assert_allclose(prediction.estimate.covariance, before.covariance)
    assert prediction.drift_rate == (0, 0, 0)


def test_variances_of_the_angles_and_of_the_bias_match_a_monte_carlo_sample():
    random = np.random.default_rng(0)
    root = random.normal(0, 1e-3, (model.SIZE, 4))
    root[model.EARTH_FIELD] *= HORIZONTAL
    errors = random.normal(size=(200, 4)) @ root.T
    estimate = estimate_with(heading=0.7, earth_field=EARTH)
    estimate.covariance = errors.T @ errors / len(errors)
    states = [estimate.corrected(error, estimate.covariance) for error in errors]

    tilts = [np.arccos(model.matrix(state.frame)[2, 2]) for state in states]
    assert estimate.tilt_variance == pytest.approx(np.mean(np.square(tilts)))
    biases = [np.linalg.norm(state.values[model.GYRO_BIAS]) for state in states]
    assert estimate.bias_variance == pytest.approx(np.mean(np.square(biases)))
    for from_north in False, True:
        changes = [state.heading(from_north) - estimate.heading(from_north) for state in states]
        mean_square = np.mean(np.square(changes))
        assert estimate.heading_variance(from_north) == pytest.approx(mean_square, rel=0.01)


def test_a_vertical_field_gives_no_heading_from_north():
    assert estimate_with(earth_field=(0, 0, -50)).heading_variance(from_north=True) == np.inf


def test_the_first_covariance_holds_the_sensors_tolerances():
    scale, misalignment = SENSOR.scale, SENSOR.misalignment
    sigmas = {
        "gravity_error": SENSOR.gravity,
        "gyro_bias": SENSOR.gyro_bias,
        "gyro_gain": [scale, *[misalignment] * 3, scale, *[misalignment] * 3, scale],
        "accel_bias": SENSOR.accel_bias,
        "accel_delay": SENSOR.accel_delay,
        "mag_delay": FIELD.delay,
    }
    covariance = model.first_estimate((1.0, 0.0, 0.0, 0.0), with_mag=True).covariance
    assert_allclose(covariance, diagonal(sigmas) ** 2)


def test_an_unknown_cruise_velocity_adds_variance_to_the_velocity_but_not_to_their_difference():
    covariance = model.aligned_covariance(start_cruise=3.0)
    about_cruise = np.eye(len(covariance))
    about_cruise[model.VELOCITY, model.CRUISE] = -np.eye(3, 2)
    sigmas = {
        "tilt": ALIGNMENT.aligned,
        "velocity": MOTION.start_speed,
        "position": ALIGNMENT.position,
        "cruise": 3.0,
    }
    expected = diagonal(sigmas)[model.DYNAMIC, model.DYNAMIC] ** 2
    assert_allclose(about_cruise @ covariance @ about_cruise.T, expected, atol=1e-12)


def process_covariance(interval=None, earth=EARTH, **noise):
    """Q. The default interval has no length, so that the sensors' steady noise adds nothing."""
    interval = interval or constant_interval(seconds=0)
    prediction = predict(estimate_with(earth_field=earth), interval)
    root = np.random.default_rng(1).normal(0, 1e-4, (model.SIZE, model.SIZE))
    prediction.estimate.covariance = root @ root.T
    model.add_noise(prediction, interval, ProcessNoise(**noise))
    return prediction.estimate.covariance - root @ root.T


@pytest.mark.parametrize(
    ("name", "variances"),
    [
        ("tilt", {"tilt": 0.3}),
        ("heading", {"heading": 0.3}),
        ("velocity", {"velocity": (0.3, 0.3, 0)}),
        ("climb", {"climb": 0.3}),
        ("position", {"position": 0.3}),
        ("cruise", {"cruise": 0.3}),
        ("bias", {"gyro_bias": 0.3}),
        ("hard_iron", {"hard_iron": 0.3}),
        ("soft_iron", {"soft_iron": 0.3}),
        ("field", {"earth_field": 0.3}),
    ],
)
def test_each_process_noise_goes_to_its_own_states(name, variances):
    assert_allclose(process_covariance(**{name: 0.3}), diagonal(variances), atol=1e-15)


def test_the_measured_white_noise_goes_to_every_axis_of_attitude_and_velocity():
    interval = constant_interval(seconds=0, angle_noise=0.2, velocity_noise=0.3)
    expected = diagonal({"attitude": 0.2, "velocity": 0.3})
    assert_allclose(process_covariance(interval), expected, atol=1e-15)


@pytest.mark.parametrize("rate", [0, 3])
def test_the_sensors_errors_are_random_walks(rate):
    seconds = 2.5
    first = model.first_estimate((1.0, 0.0, 0.0, 0.0), with_mag=True)
    per_second = first.covariance / SENSOR.drift_time
    per_second[model.GYRO_BIAS, model.GYRO_BIAS] = SENSOR.bias_walk**2 * np.eye(3)
    per_second += diagonal({"attitude": SENSOR.gyro_noise**2 + (SENSOR.rate_noise * rate) ** 2})
    interval = constant_interval(gyro=(0, rate, 0), seconds=seconds)
    assert_allclose(process_covariance(interval), seconds * per_second, atol=1e-20)


def test_an_earlier_tilt_error_has_the_covariance_that_predicting_since_then_gives():
    since = predict(estimate_with({"tilt": 0.3}), constant_interval(seconds=FAULT.lag))
    expected = since.estimate.covariance
    expected[model.POSITION] = expected[:, model.POSITION] = 0.0
    assert_allclose(process_covariance(past_tilt=0.3), expected, atol=1e-12)


def test_clipping_adds_variance_about_the_clipped_axis_alone():
    missed = np.array([0.2, -0.4, 0.4])
    covariance = process_covariance(clipped(constant_interval(seconds=0), missed))
    assert_allclose(covariance[model.ATTITUDE, model.ATTITUDE] @ missed, 0.6**2 * missed)
    assert np.trace(covariance) == pytest.approx(0.6**2)


def test_noise_of_strength_and_dip_leaves_north_where_it_is():
    north, up = EARTH * (1, 1, 0) / HORIZONTAL, np.array([0, 0, 1])
    axes = np.array([north, np.cross(up, north), up])
    block = model.EARTH_FIELD, model.EARTH_FIELD
    covariance = process_covariance(strength_and_dip=0.3)[block]
    assert_allclose(axes @ covariance @ axes.T, np.diag([0.3, 0, 0.3]), atol=1e-12)
    vertical = process_covariance(earth=-50 * up, strength_and_dip=0.3)[block]
    assert_allclose(vertical, np.diag([0, 0, 0.3]), atol=1e-12)


@pytest.mark.parametrize("seconds", [0.1, 2.5])
def test_measurement_noise_is_white_so_its_variance_falls_with_the_interval(seconds):
    estimate = estimate_with(position=(0.1, -0.2), climb=0.3, gyro_bias=(0.01, 0.02, 0.03))
    cruise = cruise_measurement(estimate, climb_square=3.0**2, seconds=seconds)
    densities = MOTION.position_noise, MOTION.position_noise, 3.0 * MOTION.climb_noise
    assert_allclose(np.sqrt(cruise.variances), densities / np.sqrt(seconds))
    assert_allclose(cruise.residual, (-0.1, 0.2, -0.3))

    interval = constant_interval(gyro=(0.03, 0.02, 0.01), seconds=seconds)
    steady, changing = (zero_rate_measurement(estimate, interval, change) for change in (0, 0.005))
    assert_allclose(np.sqrt(steady.variances), [REST.noise / np.sqrt(seconds)] * 3)
    assert_allclose(steady.residual, (0.02, 0, -0.02))
    added = np.subtract(changing.variances, steady.variances)
    assert_allclose(np.sqrt(added), 0.005 * REST.change_noise)


def test_the_magnetic_residual_is_zero_for_the_true_state():
    """m = f + h + K f + τ ω × f, for the true field f in the body."""
    hard, soft, delay, rate = (30, -20, 10), (0.05, -0.03, 0.02, 0.04, -0.06), 0.02, (1, -2, 0.5)
    field = EARTH @ rotation_matrix(0, 0, 0.7) @ POSE
    stretch = np.tensordot(soft, model.SOFT_SHAPES, 1)
    reading = field + hard + stretch @ field + delay * np.cross(rate, field)
    truth = estimate_with(
        heading=0.7, earth_field=EARTH, hard_iron=hard, soft_iron=soft, mag_delay=delay
    )
    sums = constant_interval(field=np.add(reading, (1, 2, 3)), gyro=rate, axes=POSE).sums
    assert_allclose(model.field_residual(truth, sums)[0] - POSE @ (1, 2, 3), 0, atol=1e-12)


def test_soft_iron_has_an_orthogonal_basis_of_symmetric_matrices_with_no_trace():
    shapes = model.SOFT_SHAPES
    assert_allclose(shapes, shapes.swapaxes(1, 2))
    assert_allclose(np.einsum("kii", shapes), 0, atol=1e-15)
    assert_allclose(np.einsum("kij,lij->kl", shapes, shapes), 2 * np.eye(5), atol=1e-15)


def test_a_product_of_quaternions_is_scaled_to_unit_length():
    p, q = np.random.default_rng(2).normal(0, 3, (2, 4))
    expected = Rotation.from_quat(p, scalar_first=True) * Rotation.from_quat(q, scalar_first=True)
    assert_allclose(model.product(p, q), expected.as_quat(scalar_first=True))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("angles", [(0, 0, 0), (0.3, -0.2, 3.0), (-2.0, 1.0, -0.4)])
def test_tilt_and_heading_are_the_shortest_for_either_sign_of_a_quaternion(angles, sign):
    x, y, heading = angles
    start = Rotation.from_rotvec([0.4, 1.0, -0.3])
    end = Rotation.from_rotvec([0, 0, heading]) * Rotation.from_rotvec([x, y, 0]) * start
    p, q = (each.as_quat(scalar_first=True) for each in (end, start))
    assert_allclose(model.tilt_and_heading(sign * p, q), angles, atol=1e-12)
