"""A gyro's noise and resolution, and the penalty that each statistic gives to a unit.

docs/troubleshooting.md has the thresholds, under "How a unit is scored".
"""

import numpy as np
import pytest

from imuq.consistency.statistics import WindowStatistics
from imuq.consistency.unit_scores import (
    MAX_PENALTY,
    MIN_UNIT_LEAD,
    UnitScore,
    resolution,
    score_units,
)
from imuq.samples import Samples
from tests.imu_logs import DEGREE, HAND, UP, G, X, ramp, sensed, windows_of

T = np.arange(24 * 48 + 1) / 48
NOISE = np.random.default_rng(0).normal(size=(len(T), 3))
SLOW = np.outer(np.sin(np.pi * T), [1, 1, 1])
FAST = np.outer((-1) ** np.arange(len(T)), [1, 1, 1])
THIRD = np.searchsorted([8, 16], T)[:, None]
"""0, 1 and 2 in the thirds of the log."""


def statistics(rate, force=None):
    """From rates in °/s and a specific force in g."""
    rows = np.zeros((len(T), 3))
    accel = None if force is None else rows + G * force
    return WindowStatistics(windows_of(Samples(T, gyro=rows + np.radians(rate), accel=accel)))


def penalties(found, kind, scales, peak=1.0):
    """The penalty of one statistic for each scale of the gyro."""
    return [score.penalties.get(kind, 0) for score in score_units(found, peak, 0.0, scales)]


@pytest.mark.parametrize(
    ("rate", "force", "noise"),
    [
        (5 + NOISE * [0.3, 0.2, 0.4], None, 0.2),
        (NOISE * np.where(THIRD, 4, 1), None, 1),
        (NOISE, UP + 0.015 * FAST, 1),
        (NOISE, UP + 0.02 * FAST, 0),
        (NOISE + 3 * SLOW, None, 0),
    ],
    ids=["quietest axis", "quietest part", "26 mg of vibration", "35 mg of vibration", "moving"],
)
def test_noise_is_measured_where_nothing_moves_or_vibrates(rate, force, noise):
    assert np.degrees(statistics(rate, force).noise) == pytest.approx(noise, rel=0.15)


@pytest.mark.parametrize(
    ("rate", "white"),
    [
        (5 + NOISE, True),
        (NOISE + 90 * SLOW * (THIRD == 1), True),
        (NOISE + THIRD, False),
        (NOISE * 1.6**THIRD, False),
        (NOISE + SLOW, False),
        (NOISE + 3 * FAST, False),
    ],
    ids=["biased", "some motion", "changing mean", "changing level", "rocking", "vibrating"],
)
def test_white_noise_is_distinguished_from_motion(rate, white):
    assert statistics(rate).is_mostly_noise == white


@pytest.mark.parametrize(
    ("values", "step"),
    [
        (np.rint(8 * NOISE) / 16.4, 1 / 16.4),
        (np.round(np.rint(8 * NOISE) / 16.4, 2), 1 / 16.4),
        (np.rint(250 * NOISE) * 0.07 + [0.013, 0.02, -0.5], 0.07),
        (np.rint(1.5 * SLOW + 0.2), 1),
        (np.arange(30.0).reshape(10, 3), 3),
        (np.arange(21.0).reshape(7, 3), 0),
        (np.rint(0.6 * SLOW + 0.4), 0),
        (NOISE, 0),
        (np.cumsum(np.where(np.arange(len(T)) % 3, 1, 1.5))[:, None] * [1, 1, 1], 0),
    ],
    ids=[
        *("counts", "rounded counts", "sparse counts", "four levels", "ten rows"),
        *("seven rows", "two levels", "continuous", "uneven steps"),
    ],
)
def test_the_resolution_is_the_common_step_between_values(values, step):
    assert resolution(values) == pytest.approx(step, rel=0.01)


def test_the_penalty_for_a_high_peak_rate_rises_in_three_steps():
    peaks = np.array([680, 700, 2050, 2150, 4650, 4750]) * DEGREE
    none, slight, same, clear, also, impossible = penalties(None, "the size of its rates", peaks)
    assert none == 0 < slight == same < MIN_UNIT_LEAD < clear == also < MAX_PENALTY < impossible / 2


@pytest.mark.parametrize("step", [250 / 32768, 2000 / 32768, 1 / 16.4, 1 / 16, 0.07])
def test_the_step_of_a_common_gyro_clearly_supports_the_unit_that_gives_it(step):
    right, negated, other, radians = score_units(
        None, 1.0, step, [DEGREE, -DEGREE, 0.95 * DEGREE, 1]
    )
    assert right.total == negated.total < -MIN_UNIT_LEAD
    assert other.total == radians.total == 0


def test_white_noise_over_1_5_degrees_a_second_has_its_full_penalty_only_with_an_accelerometer():
    kind, scales = "its noise at rest", [1.5, 1.8, 14, 18]
    none, *high = penalties(statistics(NOISE, UP), kind, scales)
    assert none == 0 and min(high) == max(high) > MIN_UNIT_LEAD
    assert penalties(statistics(NOISE), kind, scales) == [0, high[0] / 2, high[0] / 2, 0]
    assert not any(penalties(statistics(NOISE + 3 * FAST, UP), kind, scales))


@pytest.mark.parametrize(
    ("noise", "peak", "penalised"),
    [
        (0.002, 1, True),
        (0.002, 16, True),
        (0.004, 1, False),
        (0.002, 0.15, False),
        (0.002, 19, False),
        (0, 1, False),
    ],
)
def test_noise_under_0_003_degrees_a_second_is_penalised_if_the_motion_is_slow(
    noise, peak, penalised
):
    [penalty] = penalties(statistics(noise * NOISE), "its noise at rest", [1], peak * DEGREE)
    assert penalty > MIN_UNIT_LEAD if penalised else penalty == 0


def test_a_rate_at_rest_that_is_no_turn_is_penalised_per_doubling_over_7_degrees_a_second():
    kind, scales = "gravity, which is constant at rest", [0.1, 0.5, 1, 2, 3, 99]
    expected = [0, 0, 2, 4, *2 * np.log2([6, 6])]
    assert penalties(statistics(14 * X, UP), kind, scales) == pytest.approx(expected)
    assert not any(penalties(statistics(14 * UP, UP), kind, scales))


@pytest.mark.parametrize("kind", ["agreement with gravity", "agreement with the magnetic field"])
def test_agreement_with_a_reference_vector_beyond_chance_is_a_negative_penalty_up_to_a_limit(kind):
    def of_two_units(log):
        return penalties(WindowStatistics(windows_of(log)), kind, [1, DEGREE])

    assert of_two_units(HAND) == [-MAX_PENALTY, 0]
    assert of_two_units(sensed(T, 0.0, 0.0, 4 * ramp(T, 5, 6))) == [0, 0]


@pytest.mark.parametrize(("seconds", "penalty"), [(0.1, 0), (2, 4), (8, 8)])
def test_the_penalty_rises_with_the_fraction_of_windows_whose_mean_force_shrinks(seconds, penalty):
    """The force is constant; the gyro reads a large tilt throughout and at times a tumble."""
    tumbling = np.exp(-(((T - 12) / seconds) ** 2))
    found = statistics(np.outer(25 + 90 * tumbling, X) + SLOW, UP)
    assert penalties(found, "agreement with gravity", [1]) == [penalty]


def test_a_rate_under_13_degrees_a_second_per_g_is_penalised_unless_it_agrees_with_gravity():
    kind = "its rotation under acceleration"
    slow, fast = penalties(statistics(SLOW, UP + 0.2 * SLOW), kind, [2.4, 2.8])
    assert fast == 0 and MIN_UNIT_LEAD + 0.5 < slow < 4
    tilting = sensed(T, 0.0, 0.0, 10 * T, acceleration=np.outer(3 * np.sin(2 * np.pi * T), UP))
    assert penalties(WindowStatistics(windows_of(tilting)), kind, [1, 0.1]) == [0, slow]


@pytest.mark.parametrize(
    ("best", "other", "reason"),
    [((-3, 0), (0, 2), "rates"), ((3, -3), (6, 0.5), "gravity"), ((0, 0), (36, 5), "gravity")],
)
def test_the_reason_for_a_unit_is_its_largest_lead_or_the_later_of_two_clear_ones(
    best, other, reason
):
    first, second = (
        UnitScore(dict(zip(["rates", "gravity"], each, strict=True))) for each in (best, other)
    )
    assert first.reason_over(second) == reason
