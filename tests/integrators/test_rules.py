"""Each rule's accuracy on closed-form motions, and its results on irregular timestamps."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from imuq.integrators.gyro import GyroIntegrator
from imuq.options import METHODS
from imuq.rotation import IDENTITY, angle_between, rotate, to_rotvec
from imuq.samples import Samples
from imuq.simulation import Coning, Sensor, Spin, simulate
from imuq.stream import Mark
from imuq.track import Track


def attitudes(samples, method, start=IDENTITY, frame="body"):
    return Track.join(list(GyroIntegrator(start, frame, method).run([samples]))).q


def max_error(method, motion, seconds, sensor, frame="body"):
    samples, truth = simulate(motion, seconds, sensor)
    if frame == "world":
        samples = replace(samples, gyro=rotate(truth.q, samples.gyro))
    return angle_between(attitudes(samples, method, truth.q[0], frame), truth.q).max()


@pytest.mark.parametrize("jitter", [0, 0.1])
@pytest.mark.parametrize(
    ("method", "averaging", "frame", "order"),
    [
        ("euler", False, "body", 1),
        ("exp", False, "world", 1),
        ("euler", True, "body", 2),
        ("exp", True, "body", 2),
        ("coning", True, "body", 3),  # 4, but for the first step, which has none before it.
        ("rk4", False, "body", 4),
        ("rk4", False, "world", 4),
        ("magnus", False, "body", 6),
        ("magnus", False, "world", 6),
    ],
)
def test_each_rule_converges_at_its_order(method, averaging, frame, order, jitter):
    rates = np.array([50, 100, 200, 400])
    seconds = 0.5 if order == 1 else 20
    errors = [
        max_error(method, Coning(0.8, 1), seconds, Sensor(rate, averaging, jitter=jitter), frame)
        for rate in rates
    ]
    slope = -np.polyfit(np.log(rates), np.log(errors), 1)[0]
    assert order - 0.3 < slope < order + 1.1


@pytest.mark.parametrize(("method", "degrees"), [("adams", 0.02), ("rk4", 0.01), ("magnus", 1e-6)])
def test_the_error_after_a_minute_of_coning_is_within_each_rules_bound(method, degrees):
    assert np.degrees(max_error(method, Coning(), 60, Sensor())) < degrees


@pytest.mark.parametrize("speed", [0.01, 7.9, 100])
@pytest.mark.parametrize("method", ["exp", "coning", "magnus"])
def test_a_constant_spin_is_exact(method, speed):
    assert max_error(method, Spin((speed, 2 * speed, -3 * speed)), 1, Sensor()) < 1e-12


def test_coning_is_bortzs_formula_on_even_steps():
    gyro = np.random.default_rng(0).normal(0, 5, (3, 3))
    first, second = gyro[1:] / 100
    expected = Rotation.from_rotvec(first) * Rotation.from_rotvec(
        second + np.cross(first, second) / 12
    )
    q = attitudes(Samples(np.arange(3) / 100, gyro=gyro), "coning")
    assert to_rotvec(q[-1]) == pytest.approx(expected.as_rotvec(), abs=1e-14)


@pytest.mark.parametrize("method", METHODS)
def test_no_rule_reads_across_a_gap(method):
    gyro = np.zeros((40, 3))
    gyro[20:] = 1, 2, 3
    samples = Samples(np.arange(40) / 100, gyro=gyro).mark(Mark.GAP, [20])
    q = attitudes(samples, method)
    assert (q[:21] == IDENTITY).all()
    assert to_rotvec(q[21]) == pytest.approx([0.01, 0.02, 0.03], rel=1e-3)


@pytest.mark.parametrize("method", ["rk4", "magnus"])
@pytest.mark.parametrize(
    "pattern",
    [[1], [1e-9, 2], [0.2, 1.8], [0.05, 0.05, 0.05, 4], [1] * 9 + [0], [1] * 15 + [20], None],
    ids=["even", "twins", "pairs", "bursts", "repeats", "dropouts", "random"],
)
def test_uneven_stamps_do_not_amplify_noise(method, pattern):
    random = np.random.default_rng(1)
    dt = np.resize(pattern, 8000) if pattern else random.exponential(size=8000)
    samples = Samples(dt.cumsum() / 100, gyro=random.normal(0, 1e-3, (len(dt), 3)))
    ours, plain = (to_rotvec(attitudes(samples, name)) for name in (method, "exp"))
    assert np.std(ours[20:] - ours[:-20]) < 1.1 * np.std(plain[20:] - plain[:-20])
