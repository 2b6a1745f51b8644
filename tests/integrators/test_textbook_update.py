"""The default result equals the plain loop q ← normalize(q + ½ Δt q ω′), to rounding."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import imuq
from imuq.integrators.gyro import MAX_LOOP_STEPS, GyroIntegrator, running_product
from imuq.integrators.rules import textbook_update
from imuq.rotation import normalize
from imuq.stream import SPLIT_ROWS

START = normalize([0.3, -0.5, 0.7, 0.4])
ROWS = SPLIT_ROWS + 1000  # More than one block of `imuq.integrate`.
TOLERANCE = {"rtol": 0, "atol": 1e-12}


@pytest.fixture(scope="module")
def random_log():
    """Uneven times, random rates, and the loop's attitude at each time."""
    random = np.random.default_rng(0)
    t, gyro = random.uniform(0.008, 0.012, ROWS).cumsum(), random.normal(0, 2, (ROWS, 3))
    return t, gyro, np.vstack([START, textbook_update(START, np.diff(t), gyro[1:])])


def test_integrate_with_default_options_equals_the_loop(random_log):
    t, gyro, expected = random_log
    assert_allclose(imuq.integrate(gyro, t, initial=START).q, expected, **TOLERANCE)


@pytest.mark.parametrize("block_rows", [MAX_LOOP_STEPS, 1000])
def test_the_integrator_equals_the_loop_in_short_and_long_blocks(random_log, block_rows):
    t, gyro, expected = random_log
    tracks = GyroIntegrator(START).run(imuq.Samples(t, gyro=gyro).split(block_rows))
    assert_allclose(np.concatenate([track.q for track in tracks]), expected, **TOLERANCE)


def test_the_blocked_product_of_the_normalized_steps_equals_the_loop(random_log):
    t, gyro, expected = random_log
    steps = normalize(np.c_[np.ones(ROWS - 1), 0.5 * np.diff(t)[:, None] * gyro[1:]])
    assert_allclose(running_product(START, steps), expected[1:], **TOLERANCE)


def test_each_step_about_a_fixed_axis_rotates_by_twice_the_arctangent_of_half_its_angle():
    """From 90° about x, a rotation by 2h about the body's z is (cos h, cos h, −sin h, sin h)/√2."""
    start, dt, rate = np.array([1, 1, 0, 0]) / np.sqrt(2), np.array([0.1, 0.3, 0.2]), 2.0
    half = np.arctan(0.1) + np.arctan(0.3) + np.arctan(0.2)
    expected = np.array([np.cos(half), np.cos(half), -np.sin(half), np.sin(half)]) / np.sqrt(2)
    q = textbook_update(start, dt, np.tile([0, 0, rate], (3, 1)))
    assert_allclose(q[-1], expected, rtol=0, atol=1e-15)
