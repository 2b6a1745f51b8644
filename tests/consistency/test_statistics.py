"""Window statistics that need no gyro unit: stationary periods, and the norm of gravity."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq.consistency.statistics import WindowStatistics
from imuq.samples import Samples
from tests.imu_logs import DEGREE, UP, G, X, Y, modified, orbit, windows_of

T = np.arange(12 * 96 + 1) / 96
NOISE = np.random.default_rng(0).normal(size=(len(T), 3))
SLOW = np.outer(np.sqrt(2) * np.sin(np.pi * T), [1, 1, 1])
FAST = np.outer((-1) ** np.arange(len(T)), [1, 1, 1])
"""Each has an RMS of 1 on each axis. A mean over ¼ s keeps SLOW, and removes FAST."""
CIRCLING = np.column_stack([np.cos(4 * np.pi * T), np.sin(4 * np.pi * T), 0 * T])


def log_of(rate=0, force=UP):
    """From rates in °/s and a specific force in g, which may be None."""
    rows = np.zeros((len(T), 3))
    accel = None if force is None else rows + G * force
    return Samples(T, gyro=rows + np.radians(rate), accel=accel)


def statistics(log):
    return WindowStatistics(windows_of(log))


def tilted(degrees):
    return np.sin(degrees * DEGREE) * X + np.cos(degrees * DEGREE) * UP


def in_thirds(*values):
    return np.array(values)[np.searchsorted([4, 8], T)]


@pytest.mark.parametrize(
    ("slow", "fast", "stationary"),
    [(0.28, 0, True), (0.34, 0, False), (2, 4, True), (2, 3, False)],
)
def test_a_stationary_gyro_varies_by_under_0_3_degrees_a_second_or_by_noise(slow, fast, stationary):
    assert set(statistics(log_of(5 + slow * SLOW + fast * FAST)).still) == {stationary}


def test_at_a_low_sample_rate_motion_is_not_taken_for_noise():
    assert not statistics(log_of(2 * SLOW).take(slice(None, None, 12))).still.any()


@pytest.mark.parametrize(
    ("slow", "fast", "stationary"),
    [(1.8, 0, True), (2.4, 0, False), (4, 8, True), (4, 5, False), (5.5, 99, True), (7, 99, False)],
)
@pytest.mark.parametrize("unit", [1, 1000])
def test_a_stationary_force_varies_by_2_mg_or_with_noise_by_6(slow, fast, stationary, unit):
    force = unit * (UP + (slow * SLOW + fast * FAST) / 1000)
    assert set(statistics(log_of(0, force)).still) == {stationary}


def test_the_rests_are_the_stationary_windows_with_about_the_lowest_rate():
    found = statistics(log_of(in_thirds(7 * X, 5 * X, 7.5 * X)))
    assert np.flatnonzero(found.still).tolist() == [0, 1, 2, 4, 5, 6, 8, 9, 10]
    assert np.flatnonzero(found.rests).tolist() == [0, 1, 2, 4, 5, 6]
    assert_allclose(found.rest_rate, 6 * DEGREE * X)
    assert statistics(log_of(20 * SLOW)).rest_rate is None


@pytest.mark.parametrize(
    ("rate", "quiet"), [(2.3 * NOISE, True), (2.7 * NOISE, False), (SLOW, False)]
)
def test_a_rest_is_free_of_vibration_under_2_5_degrees_a_second(rate, quiet):
    assert statistics(log_of(rate)).rests_are_quiet == quiet


def test_the_uncertainty_of_the_rate_at_rest_is_four_standard_errors():
    expected = 4 * DEGREE / np.sqrt(len(T))
    assert statistics(log_of(NOISE)).rest_uncertainty == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(
    ("log", "possible"),
    [
        (log_of(20 * tilted(19)), True),
        (log_of(20 * tilted(24)), False),
        (log_of(-20 * UP, 0.8 * UP), True),
        (log_of(20 * tilted(45), 1.41 * UP), True),
        (log_of(20 * tilted(55), 1.41 * UP), False),
    ],
    ids=["nearly vertical", "tilted", "accelerometer low", "banked", "banked too far"],
)
def test_a_steady_rate_can_be_a_turn_only_with_1_g_along_its_axis(log, possible):
    found = statistics(log)
    assert found.may_turn_steadily == possible
    assert found.gravity_excludes_turn == (not possible)


def test_a_steady_turn_needs_a_rate_over_any_bias_and_is_ruled_out_only_by_gravity():
    assert not statistics(log_of(6 * UP)).may_turn_steadily
    assert statistics(log_of(8 * UP)).may_turn_steadily
    assert not statistics(log_of(20 * X, None)).gravity_excludes_turn
    assert not statistics(log_of(20 * X, 0 * UP)).gravity_excludes_turn


@pytest.mark.parametrize(("rate", "left"), [(5 * UP, 0), (20 * X, 0), (20 * UP, 20 * UP)])
def test_the_rate_at_rest_is_removed_for_the_residual_unless_it_may_be_a_turn(rate, left):
    assert np.abs(np.degrees(statistics(log_of(rate)).gravity.gyro) - left).max() < 1e-9


@pytest.mark.parametrize(
    ("rest", "between", "recurs"),
    [
        (30 * UP + NOISE, 40 * X, True),
        (30 * UP + NOISE, 20 * X, False),
        (30 * UP + NOISE, 99 * UP, False),
        (45 * UP + NOISE, 99 * X, False),
        (30 * UP + 3 * NOISE, 99 * X, False),
        (30 * UP, 99 * X, False),
    ],
    ids=["tumbles", "hardly tumbles", "one axis", "too fast", "vibrates", "noiseless"],
)
def test_the_rest_rate_recurs_if_a_gyro_alone_tumbles_and_returns_to_it(rest, between, recurs):
    rate = rest + in_thirds(0 * X, between, 0 * X) * np.sin(np.pi * T)[:, None]
    assert statistics(log_of(rate, None)).rest_rate_recurs == recurs


def test_gravity_is_the_norm_of_the_force_in_the_slowest_stationary_windows():
    log = log_of(in_thirds(20 * UP, 0 * UP, 20 * UP), in_thirds(1.4 * UP, 1.05 * UP, 1.4 * UP))
    assert statistics(log).gravity_norm == pytest.approx(1.05 * G)


@pytest.mark.parametrize(
    ("force", "gravity"),
    [
        (1.5 * UP, 1),
        (0.95 * UP, 1),
        (1.5 * UP / G, 1 / G),
        (1.5 * UP * G, G),
        (0.85 * UP, 0.85),
        (3 * UP, 3),
        (5 * (0.6 * UP + 0.8 * CIRCLING), 5),
        (5 * (0.28 * UP + 0.96 * CIRCLING), 0),
        (1.5 * CIRCLING, 1),
        (0 * UP, 0),
        (None, 0),
    ],
)
def test_in_motion_gravity_is_1_g_in_some_unit_or_else_a_force_with_a_mean(force, gravity):
    assert statistics(log_of(20 * SLOW, force)).gravity_norm == pytest.approx(gravity * G, rel=0.01)


@pytest.mark.parametrize(
    ("rate", "force", "has_mean"),
    [
        (0, CIRCLING, False),
        (0, 0.4 * UP + CIRCLING, False),
        (0, 0.5 * UP + CIRCLING, True),
        (-720 * UP, CIRCLING, True),
        (720 * Y, UP, True),
    ],
    ids=["shaken", "0.4 g", "0.5 g", "tumbling", "wrong gyro"],
)
def test_gravity_is_a_mean_force_in_the_body_or_in_the_world(rate, force, has_mean):
    assert statistics(log_of(rate + SLOW, force)).force_has_mean == has_mean


@pytest.mark.parametrize(
    ("log", "gravity"),
    [
        (log_of(SLOW, 1.3 * UP), 1.3),
        (log_of(SLOW, 0.7 * UP), 0.7),
        (log_of(SLOW, UP + CIRCLING), 1),
        (log_of(200 * X + SLOW, 1.3 * UP), 1),
        (orbit(T, bank=45), 1),
        (modified(orbit(T, bank=45), "accel", lambda accel: 1.3 * accel), 1.3),
    ],
    ids=["high", "low", "shaken", "wrong gyro", "banked", "banked and high"],
)
def test_the_mean_of_gravity_is_the_nearest_to_1_g_that_the_motion_allows(log, gravity):
    assert statistics(log).moving_gravity_norm == pytest.approx(gravity * G, rel=0.005)


@pytest.mark.parametrize(
    ("acceleration", "expected"), [(0.06, 2 / 0.06), (0.2, 2 / 0.2), (0.04, np.inf)]
)
def test_the_rate_per_g_is_finite_only_for_accelerations_over_50_mg(acceleration, expected):
    found = statistics(log_of(2 * SLOW, UP + acceleration * SLOW))
    assert np.degrees(found.rate_per_g) == pytest.approx(expected)
