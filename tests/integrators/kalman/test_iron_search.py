"""The least-squares search for hard iron, on a sensor that spins steadily about its z axis."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from imuq.integrators.kalman.compass import HardIronSearch
from imuq.integrators.kalman.settings import FIELD, IRON
from tests.integrators.kalman.inputs import EARTH, STRENGTH, estimate_with, frequency_response

T, COUNT = 2.0, 150
"""The length and number of the intervals: enough for the start's weight to be negligible."""
SECONDS = T * np.exp(-T * np.arange(COUNT) / IRON.memory).sum()
"""The sum of the search's exponential weights, in s."""
SLOW, FAST = 0.15, 0.8
"""rad in an interval."""
IRON_AXIS = np.array([0.6, -0.8, 0.0])
either_side = pytest.mark.parametrize(("margin", "found"), [(0.85, False), (1.15, True)])


def searched(step, iron, disturbance=0.0, angle_square=0.0, drift=(0, 0, 0)):
    """The disturbance is vertical, and has the period of the spin."""
    search, counts = HardIronSearch(), np.arange(COUNT)
    axes = Rotation.from_rotvec(np.outer(step * counts, (0, 0, 1))).as_matrix()
    fields = axes @ iron + EARTH + np.outer(disturbance * np.sin(step * counts), (0, 0, 1))
    frames = Rotation.from_rotvec(np.outer(counts, drift)).as_matrix()
    for readings in frames @ np.dstack([axes, fields]):
        search.observe(readings, drift, angle_square, T)
    return search


def excitation(step):
    """x and y each leave their running mean by the response of a high-pass filter, rad² s."""
    mean_before = frequency_response(FIELD.memory, step, T) * np.exp(-1j * step)
    return 2 * abs(1 - mean_before) ** 2 * SECONDS


def gate(step):
    return IRON.gate / (1 + IRON.rotation_credit * excitation(step))


@pytest.mark.parametrize("drift", [(0, 0, 0), (0.05, -0.1, 0.08)])
@pytest.mark.parametrize("step", [SLOW, FAST])
def test_a_spin_gives_the_iron_error_across_its_axis_even_if_the_frame_drifts(step, drift):
    search = searched(step, (30, -20, 70), drift=drift)
    assert search.rotation_sum == pytest.approx(excitation(step), rel=0.01)
    assert search.axes_observed == [True, True, False]
    offset = search.offset_error(estimate_with(hard_iron=(10, 5, -3)), STRENGTH)
    # Each of the two axes has half of the excitation, and the ridge is a fraction of the whole.
    assert offset == pytest.approx(np.array([20, -25, 0]) / (1 + 2 * IRON.ridge), abs=1e-6)


def test_no_iron_is_found_for_a_stationary_sensor_in_a_changing_field():
    search = HardIronSearch()
    for scale in 1, 2, 3:
        search.observe(np.column_stack([np.eye(3), scale * EARTH]), (0, 0, 0), 0.0, T)
    assert search.offset_error(estimate_with(), STRENGTH) is None
    assert not any(search.axes_observed)


@either_side
def test_an_offset_must_be_far_beyond_the_filters_variance(margin, found):
    search = searched(FAST, 10 * IRON_AXIS)
    # The variances of x and y add up.
    estimate = estimate_with({"hard_iron": 10**2 / (2 * IRON.significance * margin)})
    assert (search.offset_error(estimate, STRENGTH) is not None) == found


@either_side
@pytest.mark.parametrize("step", [SLOW, FAST])
@pytest.mark.parametrize("gyro_part", [0, 0.5, 1])
def test_an_offset_must_explain_more_than_disturbances_and_gyro_errors_could(
    margin, found, step, gyro_part
):
    explained = 10**2 * excitation(step) / 2
    others = explained / (gate(step) * margin)
    disturbance = np.sqrt((1 - gyro_part) * others * 4 / excitation(step))
    angle_square = gyro_part * others / (STRENGTH**2 * SECONDS)
    search = searched(step, 10 * IRON_AXIS, disturbance, angle_square)
    assert (search.offset_error(estimate_with(), STRENGTH) is not None) == found


@either_side
@pytest.mark.parametrize("step", [SLOW, FAST])
def test_no_offset_is_found_if_the_rotation_is_within_the_gyros_errors(margin, found, step):
    angle_square = excitation(step) / (gate(step) * margin * SECONDS)
    search = searched(step, 10 * STRENGTH * IRON_AXIS, angle_square=angle_square)
    assert (search.offset_error(estimate_with(), STRENGTH) is not None) == found
