"""The fit of hard and soft iron, on simulated readings."""

import itertools

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from imuq.calibration.iron import DELAY, GYRO_BIAS, GYRO_SCALE, OFFSET, TURN, fit_iron, turning_rows

FIELD = np.array([0.0, 20.0, -44.0])
HARD = np.array([35.0, -300.0, 25.0])
SOFT = np.array([[0.9, -0.1, 0.2], [-0.12, 0.85, -0.15], [0.25, -0.15, 1.25]])
SOFT /= np.cbrt(np.linalg.det(SOFT))
T = np.arange(0, 90, 0.1)


def tumbling(t):
    angles = [3 * np.sin(0.31 * t), 1.2 * np.sin(0.53 * t + 1), 2.5 * np.sin(0.41 * t + 2)]
    return Rotation.from_euler("ZYX", np.transpose(angles))


def level(t):
    return Rotation.from_rotvec(np.outer(4 * np.sin(0.1 * t), [0, 0, 1]))


def noisy_readings(truth, soft=SOFT, field=FIELD, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.3, (len(truth), 3))
    return truth.inv().apply(field) @ soft.T + HARD + noise


def heading_error(iron, truth, readings):
    east, north, _ = truth.apply((readings - iron.offset) @ iron.matrix.T).T
    return np.degrees(np.arctan2(east, north))


@pytest.mark.parametrize("unit", [1, 1e-6, 1e3])
def test_tumbling_gives_the_offset_matrix_and_strength_in_any_unit(unit):
    iron = fit_iron(T, tumbling(T).as_matrix(), noisy_readings(tumbling(T)) * unit)
    assert iron.offset / unit == pytest.approx(HARD, abs=0.15)
    assert iron.matrix @ SOFT == pytest.approx(np.eye(3), abs=0.004)
    assert iron.strength / unit == pytest.approx(np.linalg.norm(FIELD), rel=0.01)


def test_the_offsets_standard_deviation_matches_its_actual_errors():
    fits = [
        fit_iron(T, tumbling(T).as_matrix(), noisy_readings(tumbling(T), seed=k)) for k in range(12)
    ]
    scores = [(f.offset - HARD) / np.sqrt(f.covariance.diagonal()[OFFSET]) for f in fits]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_the_gyros_errors_and_a_delay_are_not_fitted_as_iron():
    drift, steps = np.radians([0.5, -1, 0.7]), tumbling(T[:-1]).inv() * tumbling(T[1:])
    attitudes = [tumbling(T)[0]]
    for step in Rotation.from_rotvec(steps.as_rotvec() * [1.02, 0.97, 1] + 0.1 * drift):
        attitudes.append(attitudes[-1] * step)
    iron = fit_iron(
        T, Rotation.concatenate(attitudes).as_matrix(), noisy_readings(tumbling(T - 0.04))
    )
    assert iron.offset == pytest.approx(HARD, abs=0.2)
    assert iron.gyro_bias == pytest.approx(drift, abs=0.001)
    assert iron.errors[DELAY] == pytest.approx(0.04, abs=0.003)


def test_local_field_changes_and_outliers_change_the_fit_little():
    rng = np.random.default_rng(1)
    rooms = rng.normal(0, 12, (9, 3))[(T // 10.7).astype(int)]
    readings = noisy_readings(tumbling(T), field=FIELD + rooms)
    readings[::37], readings[5::41], readings[7::43] = 4900, np.nan, 0
    iron = fit_iron(T, tumbling(T).as_matrix(), readings)
    assert iron.offset == pytest.approx(HARD, abs=0.5)
    assert iron.matrix @ SOFT == pytest.approx(np.eye(3), abs=0.015)


def test_a_magnetometer_mounted_at_45_degrees_is_aligned_with_the_gyro():
    mounted = Rotation.from_euler("z", 45, degrees=True).as_matrix() @ SOFT
    iron = fit_iron(T, tumbling(T).as_matrix(), noisy_readings(tumbling(T), mounted))
    assert iron.matrix @ mounted == pytest.approx(np.eye(3), abs=0.01)


def test_means_over_intervals_give_the_same_offset():
    t = np.arange(0, 90, 0.01)
    rows = t, tumbling(t).as_matrix(), noisy_readings(tumbling(t))
    iron = fit_iron(*(each.reshape(-1, 25, *each.shape[1:]).mean(axis=1) for each in rows))
    assert iron.offset == pytest.approx(HARD, abs=0.1)


@pytest.mark.parametrize("seconds", [60, 3600])
def test_level_motion_gives_the_horizontal_offset_only(seconds):
    t = np.arange(0, seconds, 0.25)
    wobble = Rotation.from_rotvec(np.random.default_rng(2).normal(0, 0.005, (len(t), 3)))
    readings = noisy_readings(level(t), np.eye(3))
    iron = fit_iron(t, (level(t) * wobble).as_matrix(), readings)
    assert abs(heading_error(iron, level(t), readings).mean()) < 0.5
    assert iron.offset == pytest.approx([*HARD[:2], 0], abs=0.7)
    assert iron.matrix == pytest.approx(np.eye(3), abs=0.02)
    x, y, z = np.sqrt(iron.covariance.diagonal()[OFFSET])
    assert max(x, y) < 3 < HARD[2] < z


def test_a_stationary_sensor_gives_no_fit_though_its_attitude_drifts():
    drifting = Rotation.from_rotvec(np.outer(T, [0, 0, np.radians(1)]))
    assert fit_iron(T, drifting.as_matrix(), noisy_readings(level(0 * T))) is None
    assert fit_iron(T, tumbling(T).as_matrix(), np.full((len(T), 3), np.nan)) is None


def test_a_stuck_magnetometer_gives_no_fit():
    iron = fit_iron(T, tumbling(T).as_matrix(), np.tile(HARD, (len(T), 1)))
    assert iron is None


# Shorter logs, for exact figures.

SHORT_T = np.arange(240) / 10
FAST = tumbling(2 * SHORT_T)


def exact_readings(truth, soft=SOFT, hard=HARD):
    return truth.inv().apply(FIELD) @ soft.T + hard


def integrated(start, increments):
    steps = Rotation.from_rotvec(increments).as_matrix()
    return np.array(list(itertools.accumulate(steps, np.matmul, initial=start.as_matrix())))


def increments_of(truth):
    return (truth[:-1].inv() * truth[1:]).as_rotvec()


def sigmas(iron):
    return np.sqrt(iron.covariance.diagonal())


def white(sigma, seed=0):
    return np.random.default_rng(seed).normal(0, sigma, (len(SHORT_T), 3))


@pytest.mark.parametrize("hard", [0 * HARD, HARD, 30 * HARD])
def test_exact_readings_give_the_exact_iron_and_strength(hard):
    iron = fit_iron(SHORT_T, FAST.as_matrix(), exact_readings(FAST, hard=hard))
    assert iron.offset == pytest.approx(hard, abs=1e-3)
    assert iron.matrix @ SOFT == pytest.approx(np.eye(3), abs=1e-4)
    assert iron.strength == pytest.approx(np.linalg.norm(FIELD), rel=1e-5)
    assert iron.residual < 2e-3


def test_the_gyros_bias_and_scale_are_found():
    bias, scale = np.radians([0.1, -0.2, 0.15]), np.array([0.004, -0.006, 0.003])
    attitudes = integrated(FAST[0], increments_of(FAST) * (1 + scale) + 0.1 * bias)
    iron = fit_iron(SHORT_T, attitudes, exact_readings(FAST))
    assert iron.gyro_bias == pytest.approx(bias, rel=0.05)
    assert iron.errors[GYRO_SCALE] == pytest.approx(scale, rel=0.05)


def test_the_covariance_is_that_of_a_numerical_jacobian_at_a_noise_of_a_thousandth_of_the_field():
    def readings(unknowns):
        offset, rotation, bias, scale, delay, soft, fields = np.split(
            unknowns, [3, 6, 9, 12, 13, 18]
        )
        xx, yy, yz, zx, xy = soft
        shape = np.array([[1 + xx, xy, zx], [xy, 1 + yy, yz], [zx, yz, 1 - xx - yy]])
        delayed = tumbling(2 * (SHORT_T - delay))
        attitudes = integrated(delayed[0], (increments_of(delayed) - 0.1 * bias) / (1 + scale))
        field = FIELD + fields.reshape(4, 3).repeat(60, axis=0)  # One for each 6 s.
        in_body = np.einsum("nji,nj->ni", attitudes, field)
        return (Rotation.from_rotvec(rotation).apply(in_body @ shape) + offset).ravel()

    jacobian = approx_fprime(np.zeros(30), readings, 1e-6) / (1e-3 * np.linalg.norm(FIELD))
    expected = np.linalg.inv(jacobian.T @ jacobian)[:13, :13]
    iron = fit_iron(SHORT_T, FAST.as_matrix(), exact_readings(FAST, np.eye(3)))
    errors = np.r_[OFFSET, TURN, GYRO_BIAS, GYRO_SCALE, DELAY]
    products = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert iron.covariance[np.ix_(errors, errors)] / products == pytest.approx(
        expected / products, abs=0.04
    )


@pytest.mark.parametrize(("correlation", "factor"), [(0, 4 / 3), (0.6, 2), (-0.6, 4 / 3)])
def test_the_uncertainty_follows_the_noise_and_its_correlation_from_row_to_row(correlation, factor):
    """The mean of such noise has (1 + ρ) / (1 − ρ) times the variance.

    Of white noise the robust weights give a third more than the bound, and never give less.
    """
    noise = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white(0.5), axis=0)
    exact, noisy = (
        fit_iron(SHORT_T, FAST.as_matrix(), exact_readings(FAST) + n) for n in (0, noise)
    )
    bound = sigmas(exact) * 0.5 / (1e-3 * np.linalg.norm(FIELD))
    assert sigmas(noisy) / bound == pytest.approx(factor, rel=0.1)
    assert noisy.residual == pytest.approx(np.median(np.linalg.norm(noise, axis=1)), rel=0.1)


def test_a_disturbed_window_gives_nearly_the_same_fit_as_leaving_it_out():
    disturbed = (SHORT_T >= 6) & (SHORT_T < 12)
    readings = exact_readings(FAST) + white(0.2) + white(8, seed=1) * disturbed[:, None]
    whole = fit_iron(SHORT_T, FAST.as_matrix(), readings)
    cut = fit_iron(SHORT_T[~disturbed], FAST[~disturbed].as_matrix(), readings[~disturbed])
    assert whole.offset == pytest.approx(cut.offset, abs=0.02)
    assert sigmas(whole) == pytest.approx(sigmas(cut), rel=0.15)


def test_a_weakly_observable_delay_is_shrunk_towards_zero_by_its_prior_of_30_ms():
    """With a normal prior the mean estimate is the truth times 1 − posterior / prior variance."""
    readings, attitudes = (
        exact_readings(tumbling(SHORT_T - 0.03), np.eye(3)),
        tumbling(SHORT_T).as_matrix(),
    )
    fits = [fit_iron(SHORT_T, attitudes, readings + sign * white(3)) for sign in (1, -1)]
    kept = 1 - np.mean([fit.covariance[DELAY, DELAY] for fit in fits]) / 0.03**2
    assert kept < 0.9
    assert np.mean([fit.errors[DELAY] for fit in fits]) == pytest.approx(0.03 * kept, rel=0.05)


def rocking(degrees):
    """An oscillation about x, with that RMS angle in every window."""
    return Rotation.from_rotvec(
        np.outer(degrees * 2**0.5 * np.sin(np.pi * SHORT_T), [1, 0, 0]), True
    )


@pytest.mark.parametrize("hard", [HARD, 10 * HARD])
@pytest.mark.parametrize(("tilt", "fraction"), [(1, 0), (2.5, 1)])
def test_the_vertical_offset_is_fitted_only_from_tilts_that_are_over_the_attitudes_error(
    hard, tilt, fraction
):
    truth = level(3 * SHORT_T) * rocking(tilt)
    iron = fit_iron(SHORT_T, truth.as_matrix(), exact_readings(truth, np.eye(3), hard))
    assert iron.offset / hard == pytest.approx([1, 1, fraction], abs=0.15)


@pytest.mark.parametrize(("noise", "fitted"), [(2, True), (4, False)])
def test_a_fit_needs_readings_that_vary_with_the_rotation_by_more_than_their_noise(noise, fitted):
    """Turns of 5° move the field by 4.2 µT, and the noise's median norm is 1.54 σ."""
    readings = exact_readings(rocking(5), np.eye(3)) + white(noise)
    assert (fit_iron(SHORT_T, rocking(5).as_matrix(), readings) is not None) == fitted


@pytest.mark.parametrize(("degrees", "count"), [(3.8, 0), (4.2, len(SHORT_T))])
def test_a_window_needs_turns_of_4_degrees_rms(degrees, count):
    assert len(turning_rows(SHORT_T, rocking(degrees).as_matrix(), exact_readings(FAST))) == count


def test_a_row_needs_a_reading_a_later_time_and_three_others_in_its_window():
    t, readings = SHORT_T.copy(), exact_readings(FAST)
    t[10], t[20], readings[30], readings[40, 1] = t[9], t[5], 0, np.nan
    for window, rows in (1, 3), (2, 4):
        lost = np.setdiff1d(np.arange(60), 15 * np.arange(rows))
        readings[60 * window + lost] = np.nan
    expected = [*np.setdiff1d(range(60), [10, 20, 30, 40]), 120, 135, 150, 165, *range(180, 240)]
    assert turning_rows(t, FAST.as_matrix(), readings).tolist() == expected


def test_of_a_long_log_at_most_256_windows_are_taken_from_all_along_it():
    t = np.arange(3600.0)
    windows = np.unique(
        t[turning_rows(t, tumbling(t).as_matrix(), noisy_readings(tumbling(t)))] // 6
    )
    assert windows.tolist() == list(range(0, 600, 3))
