"""The gravity residual: how far the gyro-rotated specific force moves between a window's halves.

A body that rotates at a constant rate about a level axis gives closed forms. If the gyro misses
θ rad/s of that, the rotated force moves θ rad from one half's mean to the other's, and the Hann
weights shorten each mean to `hann_response(θ)`.
"""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq.consistency.gravity import (
    ReferenceVector,
    bias_improvement,
    fit_bias,
    fit_scale,
    untested_axes,
)
from imuq.consistency.hypotheses import MAPS, axes_name
from tests.imu_logs import DEGREE, SIX_AXIS, UP, G, T, X, Y, modified, remap, sensed, windows_of

BINS = (np.arange(48) + 0.5) / 24 - 1
"""The middle of each bin, in seconds from the window's middle."""
IDENTITY = np.eye(3)
FLOOR = 1.5 * DEGREE


def hann_response(rate):
    cycles = rate / (2 * np.pi)
    return np.sinc(cycles) / (1 - cycles**2)


def chord(rate):
    """The distance between the halves' means of a unit vector that rotates at this rate."""
    return 2 * hann_response(rate) * np.sin(rate / 2)


def mean_norm(rate):
    return np.abs(hann_response(rate) * np.cos(rate / 2))


def windows(gyro, force):
    """From rates in rad/s and forces in g, both of which broadcast to (windows, bins, 3)."""
    gyro, force, _ = np.broadcast_arrays(gyro, force, np.empty((1, len(BINS), 3)))
    return ReferenceVector(
        np.arange(len(gyro)), 1.0 * gyro, np.full(gyro.shape[:2], 1 / 24), 1.0 * force
    )


def rolling(rates, measured=None):
    """A window for each rate about x, level in its middle, with the rates that the gyro gives."""
    angles = np.multiply.outer(rates, BINS)[..., None]
    measured = rates if measured is None else np.broadcast_to(measured, len(rates))
    return windows(np.outer(measured, X)[:, None], np.sin(angles) * Y + np.cos(angles) * UP)


def bouncing(std):
    """A vertical force of 1 g with this standard deviation, which each half's mean removes."""
    return np.outer(1 + np.sqrt(2) * std * np.sin(2 * np.pi * 4 * BINS), UP)


def gravity_in(log):
    found = windows_of(log)
    return ReferenceVector.of(found, found.accel, G)


def test_each_axis_map_is_named_as_the_option_takes_it():
    assert len({axes_name(matrix) for matrix in MAPS}) == 48
    for matrix in MAPS:
        assert_allclose(remap(axes_name(matrix))(IDENTITY), matrix.T)


def test_with_the_right_map_both_halves_give_gravity_at_the_middle_of_the_window():
    t = np.arange(4 * 960 + 1) / 960
    log = sensed(t, 100 * t, 50 * np.sin(2 * t), 120 * np.sin(1.3 * t), noise=0)
    matrix = 3 * np.array([[0, 0, -1], [1, 0, 0], [0, 1, 0]])
    gravity = gravity_in(replace(log, gyro=log.gyro @ np.linalg.inv(matrix).T))
    middles = t.searchsorted(windows_of(log).t)
    for half in gravity.half_means(np.array([IDENTITY, matrix])):
        assert_allclose(half[:, 1].T, log.accel[middles] / G, atol=3e-3)


@pytest.mark.parametrize("scale", [1, 0.5, 0, -1, 2, 3.5])
def test_the_residual_of_a_steady_roll_under_a_wrong_scale_matches_the_closed_form(scale):
    rates = np.array([0, 0.05, 0.4, -1, 1.5])
    missed = (1 - scale) * rates
    gravity = rolling(rates, scale * rates)
    floor = np.hypot(FLOOR, 0.1 * chord(rates))
    shortfall = np.maximum(0.9 - mean_norm(missed), 0)
    residual = np.sqrt(chord(missed) ** 2 + shortfall**2 + floor**2)
    assert_allclose(gravity.floor, floor, rtol=1e-4)
    assert_allclose(gravity.mean_norm, mean_norm(missed), atol=1e-4)
    assert_allclose(gravity.residual, residual, rtol=1e-4)
    assert_allclose(rolling(rates).residuals(scale * IDENTITY[None])[0], residual, rtol=1e-4)
    assert_allclose(gravity.baseline, rolling(rates, 0).residual, rtol=1e-4)


def test_a_fifth_of_the_standard_deviation_of_the_norm_adds_to_the_floor():
    gravity = windows(0, [bouncing(0), bouncing(0.1), bouncing(0.5)])
    assert_allclose(gravity.floor, np.hypot(FLOOR, [0, 0.02, 0.1]))
    assert_allclose(gravity.residual, gravity.floor, rtol=1e-5)


def test_a_rate_beyond_single_precision_leaves_the_residual_finite():
    assert np.isfinite(rolling([1.0], 1e30).residual).all()


@pytest.mark.parametrize(
    ("norm", "noise", "used"),
    [
        (0.65, 1, False),
        (0.75, 1, True),
        (2.4, 1, True),
        (2.6, 1, False),
        (1.85, 0, True),
        (1.95, 0, False),
    ],
)
def test_windows_in_free_fall_at_high_g_or_clipped_are_not_used(norm, noise, used):
    """A noiseless reading stays at its peak, as a clipped one does."""
    acceleration = np.outer((T > 10) * (norm - 1) * G, UP)
    found = windows_of(sensed(T[:1000], 0.0, acceleration=acceleration[:1000], noise=40 * noise))
    gravity = ReferenceVector.of(found, found.accel, G)
    assert set(range(8)) <= set(gravity.indices)
    assert np.isin(np.arange(11, len(found)), gravity.indices).tolist() == [used] * (
        len(found) - 11
    )
    assert_allclose(gravity.vectors, found.accel[gravity.indices] / G)


def test_a_clipped_accelerometer_does_not_exclude_the_magnetic_field():
    found = windows_of(sensed(T[:300], 0.0, acceleration=15 * G * UP, noise=0))
    assert ReferenceVector.of(found, found.accel, G) is None
    assert len(ReferenceVector.of(found, found.mag, 48).indices) == len(found)


@pytest.mark.parametrize(
    ("measured", "good", "bad"),
    [([1, 1, 1], 3, 0), ([1, 1, 1, -1, 1, 1], 5, 1), ([1, -1, -1, -1, 1, 1], 2, 0), ([-1], 0, 0)],
)
def test_the_log_ratio_of_residuals_is_summed_over_the_best_run_of_windows(measured, good, bad):
    """The penalty is 0.25 a window. Log ratios are limited to −1, so one does not end a run."""
    measured = np.where(np.array(measured) > 0, 0.3, -1.5)
    gravity = rolling(np.full(len(measured), 0.3), measured)
    ratio = np.hypot(1, chord(0.3) / np.hypot(FLOOR, 0.1 * chord(0.3)))
    expected = good * (np.log(ratio) - 0.25) - bad * 1.25
    assert gravity.score == pytest.approx(expected, abs=1e-3)


def test_windows_with_hardly_any_tilt_do_not_change_the_score():
    alone = rolling([0.5, 0.5]).score
    assert rolling([0.5, 0, 0.04, 0.04, 0, 0.5]).score == pytest.approx(alone)
    assert rolling([0.5, 0.06, 0.5]).score > alone + 0.5


@pytest.mark.parametrize(("missed", "large"), [([0, 0.05, 1], False), ([0, 0.07, 0.07], True)])
def test_a_residual_is_large_if_its_median_is_well_over_the_floor(missed, large):
    assert rolling(np.zeros(3), missed).has_large_residual == large


def test_a_fast_spin_about_the_vertical_does_not_lower_the_residual_of_an_acceleration():
    braking = windows(UP, UP + np.outer(0.2 * np.sign(BINS), X))
    slow, fast, reverse = braking.residuals(np.multiply.outer([2.2, 2.5, -9], IDENTITY))[:, 0]
    ratio = hann_response(2.2) * np.cos(1.1)
    assert slow == pytest.approx(np.hypot(0.4 * ratio, braking.floor[0]), rel=1e-3)
    assert fast == reverse == braking.baseline[0]


@pytest.mark.parametrize(
    ("sideways", "gyro", "allowed"),
    [
        (0, UP, 0.12),
        (0.5, 0, 0.12),
        (0.5, 0.4 * UP, 0.12 + 0.5 * 0.6),
        (0.5, np.outer(np.sign(BINS), [0.05] * 3), 0.12 + 0.5 * 0.6),
        (0.25, 10 * UP, 0.12 + 0.25 * 4),
    ],
    ids=["no acceleration", "no rotation", "turning", "rocking", "spinning"],
)
def test_a_residual_is_excessive_beyond_what_a_sideways_force_can_cause(sideways, gyro, allowed):
    gravity = windows(gyro, UP + sideways * X)
    residuals = allowed * np.array([0.5, 1, 3])
    assert_allclose(gravity.excess(residuals), [0, 0, np.log(3)], atol=1e-9)


@pytest.mark.parametrize(
    ("force", "rate", "shrunk"),
    [
        (UP, 0.85, False),
        (UP, 0.98, True),
        (bouncing(0.1), 1.2, False),
        (bouncing(0.1), 1.35, True),
        (bouncing(0.45), 3, True),
        (bouncing(0.55), 3, False),
        (0.96 * UP, 3, True),
        (0.94 * UP, 3, False),
    ],
)
def test_a_window_is_shrunk_where_a_steady_1_g_rotates_to_a_much_shorter_mean(force, rate, shrunk):
    """The mean is 0.89, 0.86, 0.80, 0.74 and 0.06 of the force at these rates."""
    assert windows(rate * X, force).shrunk.tolist() == [shrunk]


def test_each_scale_gets_its_score_and_the_fraction_of_large_residuals_that_are_shrunk():
    rates = np.array([0.2] * 4 + [0.06] * 3 + [0.02] * 2)
    gravity = rolling(rates, rates / 5)
    scores, fractions = gravity.score_scales(np.array([5.0, 50.0]))
    assert_allclose(scores, [rolling(rates).score, 0], atol=1e-4)
    # Too large a scale tilts 7 windows by over 20°. In 4 the mean force shrinks; one is allowed.
    assert fractions[0] <= 0 and fractions[1] == (4 - 1) / (7 + 1)


@pytest.mark.parametrize("factor", [0.75, 0.9, 1, 1.3])
def test_the_scale_is_fitted_to_within_its_grid(factor):
    gravity = gravity_in(modified(SIX_AXIS, "gyro", lambda gyro: gyro / (8 * factor)))
    assert fit_scale(gravity, 8 * IDENTITY) == pytest.approx(factor, rel=0.015)


@pytest.mark.parametrize(
    ("yaw", "pitch", "roll", "untested"),
    [(1, 1, 1, ""), (0, 0, 1, "yz"), (0, 1, 0, "xz"), (1, 0, 0, "xyz")],
)
def test_an_axis_is_untested_unless_a_rotation_about_it_moves_gravity(yaw, pitch, roll, untested):
    t = T[:600]
    log = sensed(t, yaw * 60 * t, pitch * 40 * np.sin(t), roll * 50 * np.sin(1.3 * t))
    assert untested_axes(gravity_in(log), IDENTITY) == untested


@pytest.mark.parametrize("bias", [[0, 0, 0], [12, -9, 15], [-30, 5, 0]])
def test_a_bias_is_fitted_in_motion_in_spite_of_a_brief_acceleration(bias):
    log = modified(SIX_AXIS.take(slice(350, 1650)), "gyro", lambda gyro: gyro + np.radians(bias))
    log = modified(log, "accel", lambda accel: accel + 0.6 * G * X, 15, 17)
    assert_allclose(np.degrees(fit_bias(gravity_in(log))), bias, atol=0.3)


def test_a_bias_about_an_axis_that_stays_vertical_is_left_at_zero():
    assert_allclose(fit_bias(windows([0.2, -0.1, 0], UP)), [0.2, -0.1, 0], atol=1e-4)
    assert_allclose(fit_bias(windows([0, 0, 0.3], UP)), 0, atol=1e-4)
    level = sensed(np.arange(1500) / 24, 0.0)
    noisy = gravity_in(modified(level, "gyro", lambda gyro: gyro + np.radians([12, -9, 20])))
    assert_allclose(np.degrees(fit_bias(noisy)), [12, -9, 0], atol=3)
    assert np.degrees(fit_bias(gravity_in(level))) == pytest.approx([0, 0, 0], abs=0.02)


def test_a_bias_is_scored_by_the_windows_whose_residual_it_changes():
    gravity = rolling(np.zeros(4), [0.3, 0.3, 0.3, 0])
    ratio = np.hypot(1, chord(0.3) / FLOOR)
    assert bias_improvement(gravity, 0.3 * X) == pytest.approx(
        3 * (np.log(ratio) - 0.25) - 1.25, 1e-3
    )
    assert bias_improvement(rolling(np.zeros(4), 0.04), 0.04 * X) == 0
