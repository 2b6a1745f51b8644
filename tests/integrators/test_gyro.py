"""The integrator equals a scalar loop, and no rule depends on how the stream is cut."""

import math

import numpy as np
import pytest

from imuq.integrators.gyro import GyroIntegrator
from imuq.options import METHODS, RATE_FRAMES
from imuq.rotation import angle_between
from imuq.samples import Samples
from imuq.stream import Mark
from imuq.track import Track

START = np.array([0.5, -0.5, 0.5, 0.5])


def integrate(samples, rows=1 << 14, **choices):
    return Track.join(list(GyroIntegrator(START, **choices).run(samples.split(rows))))


def irregular(count, speed=3.0):
    """Uneven, zero and negative steps, and gaps."""
    random = np.random.default_rng(0)
    dt = random.uniform(0.008, 0.012, count) * random.choice(
        [1, 0, -1, 9], count, p=[0.94, *[0.02] * 3]
    )
    samples = Samples(dt.cumsum(), gyro=random.normal(0, speed, (count, 3)))
    return samples.mark(Mark.GAP, random.random(count) < 0.02)


def scalar_loop(samples, frame):
    track, gaps = [START.tolist()], samples.marked(Mark.GAP)
    side = 1 if frame == "body" else -1
    for k in range(1, len(samples)):
        w, x, y, z = track[-1]
        dt = 0 if gaps[k] else samples.t[k] - samples.t[k - 1]
        a, b, c = (0.5 * dt * samples.gyro[k]).tolist()
        q = [
            w - x * a - y * b - z * c,
            x + w * a + side * (y * c - z * b),
            y + w * b + side * (z * a - x * c),
            z + w * c + side * (x * b - y * a),
        ]
        track.append([part / math.hypot(*q) for part in q])
    return np.array(track)


@pytest.mark.parametrize("frame", RATE_FRAMES)
@pytest.mark.parametrize(("count", "rows"), [(300, 1), (3000, 7), (3000, 1000), (40_000, 1 << 14)])
def test_the_default_equals_a_scalar_loop(frame, count, rows):
    samples = irregular(count)
    track = integrate(samples, rows, rate_frame=frame)
    assert np.abs(track.q - scalar_loop(samples, frame)).max() < 1e-11


@pytest.mark.parametrize("frame", RATE_FRAMES)
@pytest.mark.parametrize("method", METHODS)
def test_block_size_and_memory_order_change_nothing(method, frame):
    samples = irregular(250)
    whole = integrate(samples, method=method, rate_frame=frame)
    by_column = Samples(samples.t, 7, samples.marks, gyro=np.asfortranarray(samples.gyro))
    for rows in 1, 3, 64:
        cut = integrate(by_column, rows, method=method, rate_frame=frame)
        assert np.abs(cut.q - whole.q).max() < 1e-12
        assert (cut.t == samples.t).all()
        assert (cut.marks == samples.marks).all()
        assert cut.origin == 7


@pytest.mark.parametrize("method", METHODS)
def test_sign_is_continuous_even_for_steps_of_several_turns(method):
    q = integrate(irregular(2000, speed=400), method=method).q
    assert (np.sum(q[1:] * q[:-1], axis=1) > 0).all()
    assert np.linalg.norm(q, axis=1) == pytest.approx(1)


@pytest.mark.parametrize("count", range(1, 10))
@pytest.mark.parametrize("method", METHODS)
def test_a_log_shorter_than_a_stencil_gives_the_angle_of_a_constant_rate(method, count):
    samples = Samples(np.arange(count) / 100, gyro=np.tile([0, 0, 1.0], (count, 1)))
    assert angle_between(integrate(samples, 2, method=method).q, START) == pytest.approx(
        samples.t, abs=1e-6
    )
