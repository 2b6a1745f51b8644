"""Each term of the step rules, on steps so long that none is hidden by the error of the others."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import imuq
from tests.tracks import angles_from

pytestmark = pytest.mark.filterwarnings("ignore::imuq.ImuqWarning")

RANDOM = np.random.default_rng(0)
UNEVEN = np.arange(12) / 10 + RANDOM.uniform(-0.01, 0.01, 12)
CUBIC = RANDOM.normal(0, 2, (4, 3))
AXIS = np.array([2, -1, 2]) / 3


def track_of(t, gyro, method):
    return imuq.integrate(gyro, t, method=method, timing="raw")


def cubic_rates(t):
    return np.polynomial.polynomial.polyval(t, CUBIC).T


def derivative(t, q):
    """q̇ = ½ q ω′."""
    x, y, z = cubic_rates(t)
    return np.array([[0, -x, -y, -z], [x, 0, z, -y], [y, -z, 0, x], [z, y, -x, 0]]) @ q / 2


def test_rk4_is_the_classical_four_stage_step():
    q = [np.array([1.0, 0, 0, 0])]
    for t, dt in zip(UNEVEN, np.diff(UNEVEN), strict=False):
        k1 = derivative(t, q[-1])
        k2 = derivative(t + dt / 2, q[-1] + dt / 2 * k1)
        k3 = derivative(t + dt / 2, q[-1] + dt / 2 * k2)
        k4 = derivative(t + dt, q[-1] + dt * k3)
        step = q[-1] + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        q.append(step / np.linalg.norm(step))
    assert_allclose(track_of(UNEVEN, cubic_rates(UNEVEN), "rk4").q, q, atol=1e-13)


@pytest.mark.parametrize(("method", "order"), [("rk4", 4), ("adams", 4), ("magnus", 6)])
def test_the_error_of_one_step_has_the_rules_order(method, order):
    """Every one of them interpolates a cubic exactly, so the error is that of the step alone."""
    errors = []
    for dt in 0.1, 0.05:
        t = 0.5 + dt * np.arange(-5.5, 5)
        steps = track_of(t, cubic_rates(t), method).to_scipy()
        exact = solve_ivp(derivative, t[5:7], [1, 0, 0, 0], "DOP853", rtol=1e-13, atol=1e-15)
        exact = Rotation.from_quat(exact.y[:, -1], scalar_first=True)
        errors.append((exact.inv() * steps[5].inv() * steps[6]).magnitude())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.1)


@pytest.mark.parametrize(
    ("method", "degree", "first_row"), [("magnus", 5, 0), ("adams", 1, 0), ("adams", 2, 2)]
)
def test_a_polynomial_rate_about_one_axis_is_integrated_exactly(method, degree, first_row):
    rate = Polynomial([1.0, -2, 3, -1, 2, -1][: degree + 1])
    track = track_of(UNEVEN, np.outer(rate(UNEVEN), AXIS), method)
    expected = Rotation.from_rotvec(np.outer(rate.integ(lbnd=UNEVEN[0])(UNEVEN), AXIS))
    assert angles_from(track, expected)[first_row:].max() < 1e-12


def test_adams_takes_no_curvature_from_a_second_step_that_is_far_shorter_than_the_first():
    """It would multiply the noise of that sample by the ratio of the steps."""
    t, noise = np.array([0, 0.1, 0.1001]), np.outer([0, 0, 0.01], AXIS)
    assert track_of(t, noise, "adams").to_scipy()[-1].magnitude() < 0.01 * 1e-4


@pytest.mark.parametrize("method", ["rk4", "magnus"])
def test_the_stencil_is_centred_on_its_step(method):
    """So one sample among zeros rotates the body equally before and after its own time."""
    gyro = np.outer(np.arange(21) == 10, [0, 0, 1e-3])
    steps = np.diff(track_of(np.arange(21) / 10, gyro, method).euler(radians=True)[:, 2])
    assert_allclose(steps, steps[::-1], atol=1e-15)
    assert steps.sum() == pytest.approx(1e-4)


@pytest.mark.parametrize("method", ["coning", "rk4", "magnus", "adams"])
@pytest.mark.parametrize("rows", [2, 3, 5, 12])
def test_the_rows_between_two_gaps_are_integrated_as_a_log_of_their_own(method, rows):
    t = np.concatenate([UNEVEN, UNEVEN[:rows] + 10, UNEVEN + 20])
    gyro = np.random.default_rng(1).normal(0, 1, (len(t), 3))
    between = slice(12, 12 + rows)
    whole = imuq.integrate(gyro, t, method=method).to_scipy()[between]
    alone = track_of(t[between], gyro[between], method)
    assert angles_from(alone, whole[0].inv() * whole).max() < 1e-12
