"""The magnetic residual: the fraction of the field's change that the gyro does not explain."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq.consistency.magnetic import MagneticResidual
from tests.imu_logs import FIELD, HAND, T, modified, remap, sensed, windows_of

IDENTITY = np.eye(3)[None]
OFFSET = np.array([30, -20, 25])
FLOOR = 0.1


def field_in(log):
    return MagneticResidual(windows_of(log))


def turntable(rate, seconds=12):
    t = np.arange(96 * seconds + 1) / 96
    return sensed(t, rate * t, noise=0)


@pytest.mark.parametrize("scale", [1, 0.9, 0.5, 0, -1])
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_the_residual_of_a_steady_turn_under_a_wrong_scale_matches_the_closed_form(scale, unit):
    """A vector that turns θ a bin has a mean of sinc(θ/2), and its 8 means one of sinc(4θ)."""

    def variance(rate):
        cycles = rate / 360
        return np.sinc(cycles / 4) ** 2 - np.sinc(2 * cycles) ** 2

    field = field_in(modified(turntable(40), "mag", lambda mag: mag * unit))
    residuals = field.fit(scale * IDENTITY, IDENTITY, offset=False)[0]
    fraction = variance(40 * (1 - scale)) / (1.25 * variance(40))
    assert_allclose(residuals, np.sqrt(fraction + FLOOR**2), rtol=2e-3)


@pytest.mark.parametrize("factor", [0.3, 1, 5])
def test_an_offset_is_fitted_and_leaves_no_residual(factor):
    field = field_in(modified(HAND, "mag", lambda mag: mag + factor * OFFSET))
    assert_allclose(field.offset, factor * OFFSET, atol=0.3, rtol=0.01)
    assert field.residual == pytest.approx(FLOOR, rel=0.05)
    fraction = factor * np.linalg.norm(OFFSET) / np.linalg.norm(FIELD)
    assert field.relative_offset == pytest.approx(fraction, rel=0.04)


def test_an_offset_that_hardly_lowers_the_residual_has_a_relative_offset_of_zero():
    assert field_in(modified(HAND, "mag", lambda mag: mag + 0.05 * OFFSET)).relative_offset == 0


def test_a_passing_magnet_does_not_move_the_offset():
    log = modified(HAND, "mag", lambda mag: mag + OFFSET)
    log = modified(log, "mag", lambda mag: mag + np.array([0, 60, 0]), 12, 20)
    assert_allclose(field_in(log).offset, OFFSET, atol=1)


def test_maps_of_either_sensor_undo_its_wrong_axes():
    matrix = np.array([[[0, 0, 1], [1, 0, 0], [0, 1, 0]]])
    for sensor, maps in ("gyro", (matrix, IDENTITY)), ("mag", (IDENTITY, matrix)):
        log = modified(modified(HAND, "mag", lambda mag: mag + OFFSET), sensor, remap("y,z,x"))
        residuals, offsets = field_in(log).fit(*maps)
        assert_allclose(residuals, FLOOR, rtol=0.1)
        assert_allclose(offsets, [OFFSET], atol=0.8)


@pytest.mark.parametrize(
    ("rate", "seconds", "enough"), [(11, 5, True), (9, 12, False), (90, 4, False)]
)
def test_the_field_is_checked_once_four_windows_turn_by_20_degrees(rate, seconds, enough):
    field = field_in(modified(turntable(rate, seconds), "mag", lambda mag: mag + OFFSET))
    assert field.has_rotation == enough
    assert field.offset.any() == enough


def test_the_windows_with_the_most_rotation_are_used_and_at_most_24():
    t = np.arange(150 * 24) / 24
    fast = field_in(sensed(t, 15 * t + 45 * (t - 40).clip(0, 60))).windows.t
    assert len(fast) == 24 and 40 < fast.min() < fast.max() < 100 and np.ptp(fast) > 45
    brief = field_in(sensed(t, 30 * (t - 40).clip(0, 10))).windows.t
    assert_allclose(brief, np.arange(40, 51))


@pytest.mark.parametrize(
    ("rate", "end", "noise", "first"),
    [(25, 8, 0, 5), (15, 8, 0, None), (25, 7, 0, None), (25, 8, 1e-4, None)],
    ids=["two windows", "too slow", "one window", "not quite constant"],
)
@pytest.mark.parametrize("unit", [1, 1e-6], ids=["microtesla", "tesla"])
def test_a_magnetometer_is_frozen_if_it_is_constant_in_two_windows_that_turn_40_degrees(
    rate, end, noise, first, unit
):
    def held(mag):
        return unit * (mag[0] + noise * np.random.default_rng(0).normal(size=mag.shape))

    assert field_in(modified(turntable(rate), "mag", held, 5, end + 0.01)).frozen_at == first


@pytest.mark.parametrize(
    ("rate", "std", "disturbed"), [(60, 70, True), (60, 25, False), (450, 70, False)]
)
def test_a_field_is_disturbed_if_little_of_its_change_fits_a_slow_turn(rate, std, disturbed):
    noise = np.random.default_rng(0).normal(0, std, (96 * 12 + 1, 3))
    assert (
        field_in(modified(turntable(rate), "mag", lambda mag: mag + noise)).is_inconsistent
        == disturbed
    )


@pytest.mark.parametrize(
    ("sensor", "scale", "axes"),
    [("gyro", 2, "x,y,z"), ("gyro", 0.1, "x,y,z"), ("gyro", 1, "y,x,z"), ("mag", 1, "y,-z,-x")],
)
def test_the_best_hypothesis_undoes_the_fault(sensor, scale, axes):
    log = modified(HAND, sensor, lambda values: scale * remap(axes)(values))
    found = field_in(log).best_hypothesis(of_gyro=sensor == "gyro")
    assert found.unique
    assert_allclose(getattr(log, sensor) @ found.matrix.T, getattr(HAND, sensor))


def test_turns_about_one_axis_leave_the_map_ambiguous():
    found = field_in(modified(turntable(60), "gyro", np.negative)).best_hypothesis(of_gyro=True)
    assert found.axes[2, 2] == -1 and not found.unique


@pytest.mark.parametrize(
    "log",
    [
        HAND,
        modified(HAND, "gyro", lambda gyro: 1.3 * gyro),
        modified(turntable(60, 4), "gyro", np.negative),
        replace(HAND, gyro=-HAND.gyro, mag=HAND.mag + 20 * np.sin(np.outer(T, [7, 9, 11]))),
        replace(HAND, mag=HAND.mag + 6 * np.sin(np.outer(T, [7, 9, 11]))),
    ],
    ids=["right", "30 % off", "three windows", "disturbed", "right but noisy"],
)
def test_no_hypothesis_is_returned_unless_it_fits_well_and_clearly_better(log):
    assert field_in(log).best_hypothesis(of_gyro=True) is None
