"""Gyro faults that no option corrects: frozen, dead, noisy, undersampled, or false rates."""

from dataclasses import replace

import numpy as np
import pytest

from imuq import ImuqWarning, Integrator
from imuq.samples import Samples
from tests.imu_logs import (
    DEGREE,
    SIX_AXIS,
    STILL,
    UP,
    G,
    T,
    X,
    Y,
    gyro_alone,
    gyro_scaled,
    inspected,
    modified,
    numbers_in,
    sensed,
    waved,
)

SHORT_T = T[:1000]


@pytest.mark.parametrize("start", [0.5, 8.0, 8.3, 8.56, 8.8, 16.9])
def test_a_freeze_is_reported_with_its_time_wherever_it_starts_in_a_window(imuq, start):
    log = gyro_alone(SIX_AXIS.take(slice(400, 1400)))
    log = modified(replace(log, t=SHORT_T), "gyro", lambda gyro: gyro[0], start, start + 0.8)
    assert numbers_in(inspected(imuq, log)["warnings"]["frozen gyro"]) == [start]


@pytest.mark.parametrize("start", [3.0, 3.2, 3.4, 3.6, 3.8])
def test_a_freeze_is_found_in_samples_that_come_a_few_at_a_time(start):
    log, integrator = replace(gyro_alone(SIX_AXIS.take(slice(400, 800))), t=T[:400]), Integrator()
    log = modified(log, "gyro", lambda gyro: gyro[0], start - 0.01, start + 0.8)
    with pytest.warns(ImuqWarning, match=f"freezes on one reading, from t = {start:.3f} s"):
        for block in log.split(25):
            integrator.update(block.t, block.gyro)


@pytest.mark.parametrize(("rate", "reported"), [(45, True), (30, False)])
def test_a_dead_gyro_is_reported_once_gravity_turns_35_degrees_in_a_second(imuq, rate, reported):
    log = replace(sensed(SHORT_T, 0.0, 0.0, rate * (SHORT_T - 10).clip(0, 4)), mag=None)
    found = inspected(imuq, replace(log, gyro=STILL.gyro[:1000]))["warnings"]
    assert list(found) == ["frozen gyro"] * reported
    if reported:
        assert numbers_in(found["frozen gyro"]) == [11]


@pytest.mark.parametrize(
    ("norm", "rate", "rocking"),
    [(1 + np.sin(8 * np.pi * SHORT_T), 45, 0), (1.5 + 0 * SHORT_T, 30, 5)],
    ids=["shaken", "at 1.5 g"],
)
def test_a_rotating_specific_force_whose_norm_is_not_1_g_is_not_reported_as_a_dead_gyro(
    imuq, norm, rate, rocking
):
    angle = rate * DEGREE * (SHORT_T - 10).clip(0, 4)
    force = norm[:, None] * (np.outer(np.sin(angle), X) + np.outer(np.cos(angle), UP))
    gyro = np.outer(rocking * DEGREE * np.sin(np.pi * SHORT_T), UP)
    found = inspected(imuq, Samples(SHORT_T, gyro=gyro, accel=G * force))
    assert "frozen gyro" not in found["warnings"]


@pytest.mark.parametrize(("seconds", "reported"), [(5, True), (1, False)])
def test_a_lasting_rate_with_no_movement_of_gravity_is_reported_with_its_time(
    imuq, seconds, reported
):
    log = modified(replace(waved(T, 14), mag=None), "gyro", lambda g: g + 2 * X, 5, 5 + seconds)
    found = inspected(imuq, log)["warnings"]
    assert list(found) == ["gyro changes"] * reported
    if reported:
        assert "far more than gravity allows" in found["gyro changes"]["message"]
        assert numbers_in(found["gyro changes"]) == pytest.approx([5], abs=1)


@pytest.mark.parametrize(("noise", "reported"), [(3.6, True), (2.8, False)])
def test_noise_over_3_degrees_a_second_that_no_unit_explains_is_a_warning(imuq, noise, reported):
    log = gyro_scaled(replace(sensed(SHORT_T, 0.0), mag=None), noise / 0.05 / DEGREE)
    found = inspected(imuq, log, gyro="deg/s")["warnings"]
    assert list(found) == ["gyro scale"] * reported
    if reported:
        assert numbers_in(found["gyro scale"]) == pytest.approx([noise], rel=0.1)
        assert not inspected(imuq, gyro_alone(log), gyro="deg/s")["warnings"]


@pytest.mark.parametrize(
    ("per_second", "unit", "severity"), [(1, "s", "hint"), (1000, "", "warning")]
)
def test_acceleration_with_no_rotation_is_a_warning_only_if_the_time_unit_was_guessed(
    imuq, per_second, unit, severity
):
    rail = gyro_scaled(sensed(SHORT_T, 0.0, acceleration=np.outer(3 * np.sin(3 * SHORT_T), X)), 0)
    rail = replace(rail, t=SHORT_T * per_second, mag=None)
    [finding] = inspected(imuq, rail, t=unit)["findings"]
    assert finding["severity"] == severity and "rates are very low" in finding["message"]


def test_a_slow_tilt_that_agrees_with_gravity_gets_no_finding_under_high_acceleration(imuq):
    acceleration = np.outer(3 * np.sin(2 * np.pi * SHORT_T), UP)
    assert not inspected(imuq, sensed(SHORT_T, 0.0, 0.0, 10 * SHORT_T, acceleration=acceleration))[
        "findings"
    ]


@pytest.mark.parametrize(("error", "reported"), [(8, True), (5.5, False)])
def test_undersampling_is_a_change_of_rate_times_the_interval_over_6_degrees(imuq, error, reported):
    t = np.arange(160) / 8
    rates = (t > 10) * (-1) ** np.arange(len(t)) * error * DEGREE * 8 / 2
    found = inspected(imuq, Samples(t, gyro=np.outer(rates, Y)))["warnings"]
    assert list(found) == ["undersampled"] * reported
    if reported:
        assert numbers_in(found["undersampled"]) == [8, 11, error]
