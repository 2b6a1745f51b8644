"""Each motion's rate and acceleration are the derivatives of its attitude and position."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from imuq.simulation import HANDHELD, POSES, Coning, Spin
from imuq.simulation.motions import Waves

T = np.linspace(0.1, 40, 500)
H = 1e-5


@pytest.mark.parametrize(
    "motion", [Spin((0.3, -1, 2)), Coning(), Coning(1.0, 0.3), HANDHELD, POSES]
)
def test_rate_is_the_derivative_of_attitude(motion):
    before, after = (Rotation.from_quat(motion.attitude(T + h), scalar_first=True) for h in (-H, H))
    assert (before.inv() * after).as_rotvec() / (2 * H) == pytest.approx(motion.rate(T), abs=1e-6)


@pytest.mark.parametrize("motion", [HANDHELD, POSES])
def test_acceleration_integrates_to_zero_velocity_at_the_paths_next_position(motion):
    t, step = np.linspace(0, motion.rest_seconds + motion.move_seconds, 100_001, retstep=True)
    velocity = motion.acceleration(t).cumsum(axis=0) * step
    assert velocity[-1] == pytest.approx(0, abs=1e-6)
    assert velocity.sum(axis=0) * step == pytest.approx(motion.position.at(np.ones(1))[0], abs=1e-5)


def test_handheld_rests_for_three_seconds_in_twelve():
    moving = HANDHELD.rate(T).any(axis=1)
    assert (moving == (T % 12 > 3)).all()


def test_waves_are_sums_of_sines_with_frequencies_in_cycles():
    waves = Waves(amplitudes=((1, 2, 3), (0.5, 0, 0)), frequencies=((1, 0.5, 0.25), (3, 1, 1)))
    assert waves.at(np.array([0.25]))[0] == pytest.approx([1 - 0.5, 2**0.5, 3 * np.sin(np.pi / 8)])


@pytest.mark.parametrize("motion", [HANDHELD, POSES])
def test_each_rest_is_one_step_further_along_the_path(motion):
    rests = np.arange(5.0)
    t = rests * (motion.rest_seconds + motion.move_seconds) + 1
    expected = Rotation.from_euler("xyz", motion.angles.at(rests))
    errors = Rotation.from_quat(motion.attitude(t), scalar_first=True) * expected.inv()
    assert errors.magnitude() == pytest.approx(0, abs=1e-12)
    assert not motion.acceleration(t).any()
