"""The fit of a gyro's and an accelerometer's errors to rests and turns that scipy builds."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.spatial.transform import Rotation

from imuq import Samples
from imuq.calibration.multi_position import (
    Posterior,
    Turn,
    accel_correction,
    fit_poses,
    gyro_matrix,
    turns_between,
)
from imuq.consistency.stationary import Rest
from imuq.stream import Mark

G = 9.80665
GYRO_MATRIX = np.array([[1.03, 0.01, -0.02], [0.015, 0.96, 0.005], [0.01, -0.03, 1.02]])
ACCEL_MATRIX = np.array([[1.02, 0.004, 0.007], [0.004, 0.97, -0.01], [0.007, -0.01, 1.01]])
ACCEL_OFFSET = np.array([0.3, -0.2, 1.0])
PRIORS = np.repeat([0.05, 0.1, 0.03, 0.01], [9, 3, 3, 3])
POSE_SIGMA, DRIFT_SIGMA = np.radians(0.03), np.radians(0.01)
"""The least error that the fit assumes: of gravity at rest, and for each second of a turn."""


def readings(count=12, noise=0.0, seconds=4.0, seed=0, reach=1.0):
    """The poses, in g, and turns of 60 steps about a fixed axis from each to the next."""
    attitudes = Rotation.from_rotvec(reach * Rotation.random(count, 1).as_rotvec())
    gravity = attitudes.inv().apply([0, 0, 1])
    gravity += np.random.default_rng(seed).normal(0, noise, gravity.shape)
    poses = gravity @ np.linalg.inv(ACCEL_MATRIX).T + ACCEL_OFFSET / G
    angles = (attitudes[:-1].inv() * attitudes[1:]).as_rotvec() @ np.linalg.inv(GYRO_MATRIX).T
    turns = [
        Turn(before, after, np.tile(angle / 60, (60, 1)), seconds)
        for (before, after), angle in zip(itertools.pairwise(poses), angles, strict=True)
    ]
    return poses, turns


def residuals(errors, poses, turns):
    """|g| − 1 at each pose, and the (n, 3) gravity residual of each turn, in g."""
    gravity = accel_correction(errors).apply(G * poses) / G
    angles = np.array([turn.increments.sum(axis=0) for turn in turns]) @ gyro_matrix(errors).T
    carried = Rotation.from_rotvec(angles).apply(gravity[1:])
    return np.linalg.norm(gravity, axis=1) - 1, carried - gravity[:-1]


def linearised(errors, poses, turns, sigmas):
    """All residuals and the prior's, each over its sigma, and their numerical Jacobian."""

    def scaled(errors):
        norm_residuals, turn_residuals = residuals(errors, poses, turns)
        return np.concatenate(
            [norm_residuals / sigmas[0], (turn_residuals.T / sigmas[1]).T.ravel(), errors / PRIORS]
        )

    return scaled(errors), approx_fprime(errors, scaled)


def test_exact_readings_give_the_exact_errors():
    fit = fit_poses(*readings())
    accel = accel_correction(fit.errors)
    assert gyro_matrix(fit.errors) == pytest.approx(GYRO_MATRIX, abs=5e-5)
    assert accel.matrix == pytest.approx(ACCEL_MATRIX, abs=5e-5)
    assert accel.offset == pytest.approx(ACCEL_OFFSET, abs=2e-4)
    assert fit.residual < 3e-5


def test_the_norm_of_gravity_alone_gives_the_accelerometer_and_leaves_the_gyro_at_its_prior():
    fit = fit_poses(readings(30)[0], [])
    assert accel_correction(fit.errors).matrix == pytest.approx(ACCEL_MATRIX, abs=5e-5)
    assert accel_correction(fit.errors).offset == pytest.approx(ACCEL_OFFSET, abs=2e-4)
    assert gyro_matrix(fit.errors).tolist() == np.eye(3).tolist()
    assert fit.sigma(slice(9)) == pytest.approx(0.05)


@pytest.mark.parametrize(("count", "seconds"), [(12, 2), (12, 20), (4, 2)])
def test_the_fit_is_the_posterior_mode_and_its_covariance_that_of_a_numerical_jacobian(
    count, seconds
):
    """Four poses do not determine the errors, so there the prior dominates."""
    poses, turns = readings(count, seconds=seconds)
    fit = fit_poses(poses, turns)
    sigmas = POSE_SIGMA, np.hypot(POSE_SIGMA, DRIFT_SIGMA * seconds)
    scaled, jacobian = linearised(fit.errors, poses, turns, sigmas)
    expected = np.linalg.inv(jacobian.T @ jacobian)
    deviations = np.sqrt(expected.diagonal())
    assert (fit.covariance - expected) / np.outer(deviations, deviations) == pytest.approx(
        0, abs=0.05
    )
    assert expected @ jacobian.T @ scaled / deviations == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize(("reach", "turn_error"), [(0.05, 0), (1, 0.003)])
def test_the_fit_minimises_a_cauchy_loss_of_three_sigmas_and_the_prior(reach, turn_error):
    """Small turns test the prior, and a turn that is wrong by a few sigmas tests the loss."""
    poses, turns = readings(reach=reach)
    turns[5] = replace(turns[5], increments=(1 + turn_error) * turns[5].increments)
    fit = fit_poses(poses, turns)

    def cost(errors):
        norm_residuals, turn_residuals = residuals(errors, poses, turns)
        sigma = np.hypot(POSE_SIGMA, 4 * DRIFT_SIGMA)
        scaled = np.append(
            norm_residuals / POSE_SIGMA, np.linalg.norm(turn_residuals, axis=1) / sigma
        )
        return (9 * np.log1p(scaled**2 / 9).sum() + np.sum((errors / PRIORS) ** 2)) / 2

    newton_step = fit.covariance @ approx_fprime(fit.errors, cost, 1e-10)
    assert newton_step / np.sqrt(fit.covariance.diagonal()) == pytest.approx(0, abs=0.03)


def test_the_fit_residual_is_the_median_gravity_residual_of_the_turns():
    poses, turns = readings(noise=0.005)
    fit = fit_poses(poses, turns)
    turn_residuals = np.linalg.norm(residuals(fit.errors, poses, turns)[1], axis=1)
    assert fit.residual == pytest.approx(np.median(turn_residuals), rel=0.02)


def test_the_gyros_standard_deviations_match_its_actual_errors_when_the_poses_are_noisy():
    truth = fit_poses(*readings(20)).errors
    fits = [fit_poses(*readings(20, noise=0.004, seed=seed)) for seed in range(5)]
    scores = [(fit.errors - truth) / np.sqrt(fit.covariance.diagonal()) for fit in fits]
    assert 0.6 < np.sqrt(np.mean(np.square(scores)[:, :9])) < 1.1


def test_a_turn_and_a_pose_that_were_disturbed_do_not_move_the_fit():
    poses, turns = readings(16)
    turns[5] = replace(turns[5], increments=0.9 * turns[5].increments)
    fit = fit_poses(np.vstack([poses, 1.1 * poses[0]]), turns)
    assert gyro_matrix(fit.errors) == pytest.approx(GYRO_MATRIX, abs=1e-4)
    assert accel_correction(fit.errors).offset == pytest.approx(ACCEL_OFFSET, abs=5e-4)


# Holding the errors that the motion does not determine.


def test_holding_a_combination_at_zero_is_constrained_least_squares():
    random, group = np.random.default_rng(0), slice(1, 4)
    design, measured = random.normal(size=(9, 5)), random.normal(size=9)
    fit = Posterior(np.linalg.lstsq(design, measured)[0], np.linalg.inv(design.T @ design))
    held = fit.constrained(group, np.array([[0.6, 0, 0.8]]))
    free = np.array([[1, 0, 0, 0, 0], [0, 0.8, 0, -0.6, 0], [0, 0, 1, 0, 0], [0, 0, 0, 0, 1]]).T
    reduced = design @ free
    assert held.errors == pytest.approx(free @ np.linalg.lstsq(reduced, measured)[0])
    assert held.covariance == pytest.approx(free @ np.linalg.inv(reduced.T @ reduced) @ free.T)
    assert (
        fit.constrained(group, Rotation.random(None, 1).as_matrix()).errors[group].tolist()
        == [0] * 3
    )


@pytest.mark.parametrize(
    ("error", "sigma", "kept"),
    [(0.001, 0.009, True), (0.001, 0.011, False), (-0.19, 0.05, False), (-0.21, 0.05, True)],
)
def test_an_error_is_kept_if_its_sigma_is_under_the_limit_or_a_quarter_of_it(error, sigma, kept):
    axes = Rotation.random(None, 2).as_matrix()
    fit = Posterior(axes @ [error, 0.1, 0.2], axes * np.square([sigma, 1e-3, 2e-3]) @ axes.T)
    determined, held = fit.without_undetermined(slice(3), 0.01)
    assert determined.errors @ axes == pytest.approx([error * kept, 0.1, 0.2])
    assert np.abs(held @ axes) == pytest.approx(np.eye(3)[: 1 - kept])


# The turns between the rests of a log.

BIAS, RATE = np.array([0.01, -0.02, 0.03]), np.array([0.5, 0.2, -0.1])


def rests_at(*ranges):
    return [Rest(0, *times, BIAS, 1e-9, np.array([k, 0, G])) for k, times in enumerate(ranges)]


def steady_log(seconds, rate):
    t = np.arange(seconds * rate + 1) / rate
    return Samples(t, gyro=np.tile(RATE + BIAS, (len(t), 1)))


@pytest.mark.parametrize("rows", [1000, 7])
def test_a_turn_holds_the_increments_from_rest_to_rest_without_the_bias(rows):
    rests = rests_at((0, 20), (22, 25), (54, 56), (87, 88), (88.5, 90))
    turns = list(turns_between(steady_log(90, 4).split(rows), rests))
    assert [turn.duration for turn in turns] == [2, 29, 0.5]  # Not the one of over 30 s.
    for turn, first in zip(turns, [0, 1, 3], strict=True):
        assert turn.increments.sum(axis=0) == pytest.approx(RATE * turn.duration)
        assert turn.before == pytest.approx([first / G, 0, 1])
        assert turn.after == pytest.approx([(first + 1) / G, 0, 1])


@pytest.mark.parametrize("mark", [Mark.GAP, Mark.CLIPPED])
@pytest.mark.parametrize("gravity", [0, np.nan])
def test_a_turn_needs_every_rate_and_gravity_at_both_ends(mark, gravity):
    rests = rests_at((0, 1), (2, 3), (5, 6), (9, 10), (14, 15))
    rests[-1] = replace(rests[-1], gravity=np.full(3, gravity))
    log = steady_log(15, 4).mark(mark, [4 * 4])
    assert [turn.duration for turn in turns_between([log], rests)] == [1, 3]


def test_no_more_turns_are_kept_once_they_hold_a_million_rows():
    rests = rests_at(*((30 * k, 30 * k + 1) for k in range(4)))
    assert sum(1 for _ in turns_between(steady_log(91, 20_000).split(), rests)) == 2
