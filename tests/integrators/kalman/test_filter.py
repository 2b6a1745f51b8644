"""The filter's decisions: when the tilt is aligned anew, and when a rest measures the bias."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq.consistency.stationary import MAX_BIAS
from imuq.integrators.kalman import model
from imuq.integrators.kalman.filter import UNKNOWN_ANGLE, Alignment, Filter, RestDetector
from imuq.integrators.kalman.model import ProcessNoise
from imuq.integrators.kalman.noise import NoiseLevels
from imuq.integrators.kalman.settings import (
    ALIGNMENT,
    FIELD,
    INTERVAL_SECONDS,
    IRON,
    MOTION,
    REST,
    SENSOR,
    VEHICLE,
)
from tests.integrators.kalman.inputs import (
    EARTH,
    STRENGTH,
    UPRIGHT,
    clipped,
    constant_interval,
    estimate_with,
    rotation_matrix,
)

T = INTERVAL_SECONDS
IDENTITY = (1.0, 0.0, 0.0, 0.0)
OVERTURNED = rotation_matrix(1.2, -1.6, 0) @ UPRIGHT
"""Gravity's force, 2 rad from the vertical of a level estimate."""


def given_start(with_mag=False):
    return Filter(IDENTITY, given=True, with_mag=with_mag)


def is_levelled(kalman, force):
    return np.allclose(model.matrix(kalman.estimate.frame) @ force, UPRIGHT)


@pytest.mark.parametrize("with_mag", [False, True])
def test_a_reading_may_be_from_the_middle_or_the_end_of_its_step(with_mag):
    kalman, half_step = given_start(with_mag), 0.02
    for seconds, rows in (0, 1), (0.4, 10), (0.4, 2):
        kalman.step(constant_interval(seconds=seconds, rows=rows))
    delays = [(model.ACCEL_DELAY, SENSOR.accel_delay), (model.MAG_DELAY, FIELD.delay)]
    for state, sigma in delays[: 1 + with_mag]:
        assert kalman.estimate.values[state] == pytest.approx(-half_step)
        assert kalman.estimate.variances[state] == pytest.approx(sigma**2 + half_step**2, rel=1e-3)


def test_without_readings_the_estimate_is_the_prediction():
    kalman = given_start(with_mag=True)
    prediction = kalman.step(constant_interval((0, 0, 0), accel_seconds=0))
    assert_allclose(kalman.estimate.values, prediction.estimate.values)
    assert_allclose(kalman.estimate.covariance, prediction.estimate.covariance)
    assert kalman.estimate.tilt_variance > 2 * ALIGNMENT.aligned**2


def test_the_noise_levels_are_the_last_intervals_squared_rate_speeds_and_disturbance():
    kalman = given_start(with_mag=True)
    kalman.step(constant_interval(field=EARTH))
    force, field = np.add(UPRIGHT, (3, 4, 2)), EARTH * 1.1
    kalman.step(constant_interval(force, field, gyro=(0.3, 0.4, 0)))
    levels = kalman.levels
    found = levels.tilt_rate_square, levels.speed_square, levels.climb_square, levels.disturbance
    assert found == pytest.approx((0.5**2, (5 * T) ** 2, (2 * T) ** 2, 0.1**2), rel=0.1)


def test_only_a_second_run_allows_for_a_cruise_velocity_at_the_start():
    first = given_start(with_mag=True)
    assert not first.estimate.variances[model.CRUISE].any()
    first.step(constant_interval(field=EARTH))
    second = Filter(IDENTITY, given=True, with_mag=True, earlier=first).estimate
    assert_allclose(second.variances[model.CRUISE], MOTION.start_cruise**2)
    assert_allclose(second.variances[model.HARD_IRON], (IRON.calibrated * STRENGTH) ** 2)


def test_only_a_first_run_assumes_that_a_vehicle_may_be_accelerating():
    first = given_start()
    second = Filter(IDENTITY, given=True, with_mag=False, earlier=given_start())
    interval, added = constant_interval(), []
    for kalman in first, second:
        before = model.predict(kalman.estimate, interval).estimate
        added.append((kalman.step(interval).estimate.variances - before.variances)[model.VELOCITY])
    assert (added[0][:2] > 0.5 * T * VEHICLE.duration * VEHICLE.start**2).all()
    assert_allclose(added[1][:2], 0, atol=1e-12)


def test_the_tilt_stays_unknown_with_no_force_or_a_weak_one():
    kalman = Filter(IDENTITY, given=False, with_mag=False)
    for falling in constant_interval((0, 0, 0), accel_seconds=0), constant_interval((0.1, 0, 0)):
        kalman.step(falling)
        assert kalman.estimate.frame == IDENTITY
        assert kalman.estimate.tilt_variance == pytest.approx(2 * UNKNOWN_ANGLE, rel=0.01)


@pytest.mark.parametrize(
    ("missed", "ahead", "aligned"),
    [
        ((0.54, 0.72, 0), 0, False),
        ((0.6, 0.8, 0), 0, True),
        ((0.54, 0.72, 3), 0, False),
        ((0, 0, 0), 0.45, False),
        ((0, 0, 0), 0.49, True),
        ((0.6, 0, 0), 0.25, False),
        ((0.7, 0, 0), 0.25, True),
    ],
)
def test_a_tilt_too_uncertain_for_an_update_is_set_from_the_force(missed, ahead, aligned):
    """The tilt's variance counts both axes, and a given start already has some."""
    kalman, force = given_start(), rotation_matrix(0.06, -0.08, 0) @ UPRIGHT
    interval = clipped(constant_interval(force), ALIGNMENT.limit * np.array(missed))
    kalman.step(interval, ahead=NoiseLevels(tilt_noise=ahead * ALIGNMENT.limit**2))
    assert is_levelled(kalman, force) == aligned


def test_a_lasting_force_far_from_the_vertical_leads_to_an_alignment():
    kalman, steps = given_start(), []
    for _ in range(6):
        kalman.step(constant_interval(OVERTURNED))
        steps.append((kalman.levels.tilt_noise, kalman.estimate.tilt_variance))
    added, variances = np.transpose(steps)
    [aligned] = np.flatnonzero(2 * added > ALIGNMENT.limit**2)
    assert variances[aligned] == pytest.approx(2 * ALIGNMENT.aligned**2)
    assert added[aligned + 1 :].max() < 1e-12
    assert_allclose(model.matrix(kalman.estimate.frame) @ OVERTURNED, UPRIGHT, atol=0.01)


def test_after_a_gap_the_motion_starts_afresh_and_the_sensors_errors_are_kept():
    kalman = given_start()
    for _ in range(3):
        kalman.step(constant_interval(np.add(UPRIGHT, (0.5, 0, 0.1))))
    before = kalman.estimate
    kalman.step(constant_interval(OVERTURNED, seconds=0, accel_seconds=1e-6, gap=1))
    assert_allclose(kalman.estimate.frame, before.frame)
    assert (kalman.estimate.variances[model.ATTITUDE] > UNKNOWN_ANGLE).all()

    prediction = kalman.step(constant_interval(OVERTURNED))
    after, fresh = kalman.estimate, np.delete(np.r_[model.DYNAMIC], model.HEADING)
    assert_allclose(model.matrix(after.frame)[:2] @ OVERTURNED, 0, atol=0.01)
    assert not after.values[fresh].any()
    assert_allclose(after.covariance[fresh, model.DYNAMIC], model.aligned_covariance(0)[fresh])
    assert not after.covariance[fresh, model.DYNAMIC.stop :].any()
    assert after.variances[model.HEADING] > UNKNOWN_ANGLE
    assert_allclose(after.values[model.DYNAMIC.stop :], before.values[model.DYNAMIC.stop :])
    # The smoother needs the prediction as it was before the alignment.
    assert prediction.estimate.tilt_variance > 2 * UNKNOWN_ANGLE
    assert (prediction.estimate.variances[model.VELOCITY.start : model.CRUISE.stop] > 100).all()


def test_after_a_gap_the_heading_waits_for_a_reading_of_the_field():
    kalman = given_start(with_mag=True)
    kalman.step(constant_interval(field=EARTH))
    kalman.step(constant_interval(seconds=0, gap=1))
    for field, heading in (None, 0), (EARTH @ rotation_matrix(0, 0, 2.5), 2.5):
        kalman.step(constant_interval(field=field))
        assert kalman.estimate.values[model.HEADING] == pytest.approx(heading, abs=1e-9)


def test_an_alignment_levels_the_mean_force_since_it_began():
    alignment, frame, total = Alignment(), np.eye(3), np.zeros(3)
    for force in np.random.default_rng(0).normal(OVERTURNED, 3, (5, 3)):
        frame = model.matrix(alignment.correction(frame @ force * T, T)) @ frame
        total += force
        assert_allclose(frame @ total, (0, 0, np.linalg.norm(total)), atol=1e-12)


@pytest.mark.parametrize(("size", "aligned"), [(0.9, False), (1.1, True)])
def test_an_alignment_waits_while_the_body_falls(size, aligned):
    impulse = (size * ALIGNMENT.min_force * T, 0, 0)
    assert (Alignment().correction(impulse, T) is not None) == aligned


@pytest.mark.parametrize(
    ("angle", "seconds", "settled"), [(0.9, T, True), (1.1, T, False), (0, T / 10, False)]
)
def test_an_alignment_ends_with_a_small_correction_from_more_than_a_few_rows(
    angle, seconds, settled
):
    alignment, angle = Alignment(), angle * ALIGNMENT.settled
    alignment.correction(rotation_matrix(0.6 * angle, 0.8 * angle, 0) @ UPRIGHT * seconds, seconds)
    assert alignment.settled == settled


def stillness(intervals, detector=None):
    """Whether the body counts as still, after each interval."""
    detector, results = detector or RestDetector(), []
    for interval in intervals:
        detector.observe(interval, None)
        results.append(detector.still)
    return results


def resting(rate=0.01, count=REST.intervals, **changes):
    return [constant_interval(gyro=(0, 0, rate), **changes)] * count


FOUND = [False] * (REST.intervals - 1) + [True]
"""What `stillness` gives for a new rest."""


@pytest.mark.parametrize(("rate", "still"), [(0.9, True), (1.1, False), (-1.1, False)])
def test_a_rest_takes_some_steady_intervals_at_a_rate_that_could_be_a_bias(rate, still):
    assert stillness(resting(rate * MAX_BIAS)) == [still and each for each in FOUND]


@pytest.mark.parametrize(("change", "after"), [(0.9, [True]), (1.1, FOUND)])
def test_a_change_of_rate_starts_a_new_rest(change, after):
    second = resting(0.01 + change * REST.rate_change, len(after))
    assert stillness(resting() + second) == FOUND + after


@pytest.mark.parametrize("between", [{"gap": 1}, {"rate": 1.0}])
def test_a_rest_in_another_pose_is_found_as_soon_after_a_gap_or_a_turn(between):
    intervals = resting() + resting(count=1, **between) + resting(force=OVERTURNED)
    assert stillness(intervals) == [*FOUND, False, *FOUND]


@pytest.mark.parametrize("known", [None, False, True])
def test_an_interval_of_no_length_is_never_still_and_a_given_rest_flag_overrides(known):
    detector = RestDetector()
    stillness(resting(), detector)
    detector.observe(constant_interval(gyro=(0, 0, 0.01)), known)
    assert detector.still == (known is not False)
    detector.observe(constant_interval(gyro=(0, 0, 0.01), seconds=0), known)
    assert not detector.still


@pytest.mark.parametrize("axis", [(1, 0, 0), (0, 0, 1)], ids=["gravity", "field"])
def test_a_slow_rotation_of_gravity_or_of_the_field_is_no_rest(axis):
    rate = 0.02 * np.array(axis)
    poses = [rotation_matrix(*rate * T * count) for count in range(3 * REST.intervals)]
    assert not any(stillness(constant_interval(UPRIGHT @ r, EARTH @ r, rate) for r in poses))


def bias_reading(detector, interval, estimate):
    """Whether the interval is a measurement of the bias, and the variance that the bias gains."""
    noise = ProcessNoise()
    return detector.measures_bias(model.predict(estimate, interval), interval, noise), noise.bias


@pytest.mark.parametrize("bias_sigma", [0, 0.003])
@pytest.mark.parametrize(
    ("size", "from_vertical", "bias", "used", "widened"),
    [
        (0.95, 0, 0, True, False),
        (1.05, 0, 0, False, False),
        (1.05, 25, 0, False, False),
        (1.05, 35, 0, True, True),
        (1.05, 0, -0.4, False, False),
        (1.05, 0, -0.6, True, True),
    ],
)
def test_a_steady_rate_far_from_the_known_bias_is_used_only_if_off_vertical_or_near_zero(
    bias_sigma, size, from_vertical, bias, used, widened
):
    """A rotation off the vertical would move gravity; a reading near zero is likelier the bias."""
    difference = size * np.hypot(REST.gate * bias_sigma, REST.rate_change / 2)
    rate = rotation_matrix(0, np.radians(from_vertical), 0) @ (0, 0, difference)
    estimate = estimate_with({"gyro_bias": bias_sigma**2 / 3}, gyro_bias=bias * rate)
    detector, interval = RestDetector(), constant_interval(gyro=(1 + bias) * rate)
    detector.observe(interval, True)
    assert bias_reading(detector, interval, estimate) == (
        used,
        pytest.approx(widened * difference**2),
    )


@pytest.mark.parametrize("was_used", [False, True])
def test_a_rest_that_proves_to_be_a_rotation_adds_its_squared_rate_to_the_bias_variance_once(
    was_used,
):
    rate, detector = 0.02, RestDetector()
    estimate, added = estimate_with(gyro_bias=(0, 0, rate * was_used)), []
    for count in range(12 * REST.intervals):
        angle = rate * T * max(count - 2 * REST.intervals, 0)
        interval = constant_interval(field=EARTH @ rotation_matrix(0, 0, angle), gyro=(0, 0, rate))
        detector.observe(interval, None)
        added.append(bias_reading(detector, interval, estimate)[1])
    assert not detector.still
    assert [each for each in added if each] == [pytest.approx(rate**2)] * was_used
    assert not any(added[: 2 * REST.intervals])


def test_a_rest_measures_the_bias_about_the_vertical_which_gravity_cannot():
    for still, part in (True, 1), (False, 0):
        kalman = given_start()
        for interval in resting(0.01, count=5):
            kalman.step(interval, still)
        assert kalman.resting == still
        assert kalman.estimate.values[model.GYRO_BIAS][2] == pytest.approx(0.01 * part, abs=1e-4)
