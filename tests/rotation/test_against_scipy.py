"""Every function of imuq.rotation against scipy or a closed form."""

import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation, Slerp

from imuq import rotation

ORDERS = ["".join(a) for a in itertools.product("xyz", repeat=3) if a[0] != a[1] != a[2]]
SEQUENCES = ORDERS + [order.upper() for order in ORDERS]

# Exact zeros and ones put no rotation, half turns and gimbal lock among the examples.
_component = st.sampled_from([0.0, 1.0, -1.0]) | st.floats(-1, 1).map(lambda x: round(x, 12))
quaternions = (
    st.tuples(*[_component] * 4)
    .filter(lambda q: np.linalg.norm(q) > 0.1)
    .map(lambda q: np.array(q) / np.linalg.norm(q))
)


def scipy(q):
    return Rotation.from_quat(q, scalar_first=True)


def assert_same(q, expected, tolerance=1e-12):
    assert_allclose(np.linalg.norm(q, axis=-1), 1, atol=1e-12)
    assert np.max((scipy(q) * expected.inv()).magnitude()) < tolerance


@given(quaternions, quaternions)
def test_the_algebra_equals_scipy(p, q):
    assert_same(rotation.multiply(p, q), scipy(p) * scipy(q))
    assert_same(rotation.conjugate(q), scipy(q).inv())
    assert_allclose(rotation.multiply(rotation.inverse(3 * q), 3 * q), [1, 0, 0, 0], atol=1e-14)
    assert_allclose(rotation.normalize(3 * q), q, atol=1e-15)
    assert_allclose(rotation.rotate(q, p[1:]), scipy(q).apply(p[1:]), atol=1e-14)
    assert rotation.angle_between(p, q) == pytest.approx(
        (scipy(p).inv() * scipy(q)).magnitude(), abs=1e-12
    )


@given(quaternions, st.floats(-3, 3))
def test_exp_inverts_log_and_log_and_power_equal_scipy(q, exponent):
    assert_allclose(rotation.exp(rotation.log(2 * q)), 2 * q, atol=1e-14)
    if q[0] > 0:
        assert_allclose(2 * rotation.log(q)[1:], scipy(q).as_rotvec(), atol=1e-14)
        expected = Rotation.from_rotvec(exponent * scipy(q).as_rotvec())
        assert_same(rotation.power(q, exponent), expected)


@given(quaternions)
def test_each_representation_equals_scipy(q):
    expected = scipy(q)
    assert_allclose(rotation.to_matrix(q), expected.as_matrix(), atol=1e-14)
    assert_same(rotation.from_matrix(expected.as_matrix()), expected)
    assert_same(rotation.from_rotvec(expected.as_rotvec()), expected)
    assert_same(rotation.from_mrp(expected.as_mrp()), expected)
    assert_same(rotation.from_axis_angle(*rotation.to_axis_angle(q)), expected)
    assert_same(rotation.from_gibbs(rotation.to_gibbs(q)), expected, 3e-12)
    if abs(q[0]) > 1e-6:  # A half turn has two right answers.
        axis, angle = rotation.to_axis_angle(q)
        assert_allclose(axis * angle, expected.as_rotvec(), atol=1e-14)
        assert_allclose(rotation.to_rotvec(q), expected.as_rotvec(), atol=1e-14)
        assert_allclose(rotation.to_mrp(q), expected.as_mrp(), atol=1e-14)
        assert_allclose(rotation.to_gibbs(q), axis * np.tan(expected.magnitude() / 2), 1e-8, 1e-14)


def test_from_matrix_equals_scipy_whichever_component_is_largest():
    expected = Rotation.random(200, 0)
    q = expected.as_quat(canonical=True, scalar_first=True)
    assert set(np.abs(q).argmax(axis=1)) == {0, 1, 2, 3}
    assert_allclose(rotation.from_matrix(expected.as_matrix()), q, atol=1e-14)


def test_an_axis_may_have_any_length():
    q = rotation.from_axis_angle([[0, 3, 4], [0, 0, 0]], [1.0, 1.0])
    assert_same(q, Rotation.from_rotvec([[0, 0.6, 0.8], [0, 0, 0]]))


def test_unwrap_equals_numpy_and_goes_on_from_an_earlier_row():
    angles = np.random.default_rng(0).uniform(-1, 2, (60, 3)).cumsum(axis=0)
    wrapped = np.angle(np.exp(1j * angles))
    assert_allclose(rotation.unwrap(wrapped), np.unwrap(wrapped, axis=0))
    assert_allclose(rotation.unwrap(wrapped[40:], previous=angles[39]), angles[40:])


def test_each_representation_is_finite_at_its_singular_point():
    assert_allclose(rotation.to_gibbs([0, 0, 1, 0]), [0, 1e12, 0])
    assert_allclose(rotation.to_mrp([-1, 0, 0, 0]), [0, 0, 0])
    assert_allclose(np.append(*rotation.to_axis_angle([1, 0, 0, 0])), [1, 0, 0, 0])
    assert_allclose(rotation.to_rotvec(rotation.from_rotvec([0, 1e-20, 0])), [0, 1e-20, 0])


@given(quaternions, st.sampled_from(SEQUENCES))
def test_euler_angles_give_the_rotation(q, sequence):
    assert_same(q, Rotation.from_euler(sequence, rotation.to_sequence(q, sequence)), 1e-7)


@pytest.mark.parametrize("sequence", SEQUENCES)
def test_sequences_equal_scipy_even_at_gimbal_lock(sequence):
    poles = (0, np.pi) if sequence[0] == sequence[2] else (-np.pi / 2, np.pi / 2)
    locked = Rotation.from_euler(sequence, [[0.3, pole, 0.5] for pole in poles])
    expected = Rotation.concatenate([locked, Rotation.random(200, 1)])
    with warnings.catch_warnings(action="ignore"):
        angles = expected.as_euler(sequence)
    found = rotation.to_sequence(expected.as_quat(scalar_first=True), sequence)
    assert_allclose(found, angles, atol=1e-12)
    assert_allclose(found[:2, 2], 0)
    assert_same(rotation.from_sequence(angles, sequence), expected)


@pytest.mark.parametrize(("pitch", "yaw"), [(90, 30), (-90, 70)])
def test_at_gimbal_lock_roll_is_zero_and_yaw_has_the_rotation(pitch, yaw):
    q = rotation.from_euler(np.radians([20, pitch, 50]))
    assert_same(q, Rotation.from_euler("ZYX", [50, pitch, 20], degrees=True))
    assert_allclose(np.degrees(rotation.to_euler(q)), [0, pitch, yaw], atol=1e-9)


@given(quaternions, quaternions, st.floats(0, 1))
def test_slerp_and_the_midpoint_of_nlerp_equal_scipy(p, q, fraction):
    if abs(p @ q) > 1e-6:
        expected = Slerp([0, 1], scipy([p, q]))
        assert_same(rotation.slerp(p, q, fraction), expected(fraction))
        assert_same(rotation.nlerp(p, q, 0.5), expected(0.5))


def test_continuous_undoes_sign_flips():
    q = rotation.from_rotvec(np.outer(np.linspace(0, 20, 99), [0, 0, 1]))
    signs = np.random.default_rng(0).choice([-1, 1], (99, 1))
    assert_allclose(rotation.continuous(q * signs, previous=q[0]), q)


def test_the_quaternion_derivative_equals_a_published_example():
    q, derivative = rotation.from_rotvec([0, 0, np.pi / 4]), np.array([0, 0.1002, 0.2419, 0])
    assert_allclose(rotation.multiply([0, 0, np.pi / 6, 0], q) / 2, derivative, atol=5e-5)
    pair = np.array([q, q + 1e-6 * derivative])
    rates = rotation.mean_rates(np.array([0, 1e-6]), pair, "world")
    assert_allclose(rates, [[0, np.pi / 6, 0]], atol=2e-4)


def test_between_worlds_maps_east_north_and_up_to_each_worlds_axes():
    east, north, up = np.eye(3)
    for world, expected in ("ned", [north, east, -up]), ("nwu", [-north, east, up]):
        change = rotation.between_worlds("enu", world)
        assert_allclose(rotation.rotate(change, [east, north, up]), expected, atol=1e-15)
    assert_allclose(np.abs(rotation.between_worlds("nwu", "ned")), [0, 1, 0, 0])
