"""What `inspect` reports when the gyro's unit is stated wrongly, or not at all."""

from dataclasses import replace

import numpy as np
import pytest

from imuq.samples import Samples
from tests.imu_logs import (
    BRIEF,
    DEGREE,
    G,
    T,
    X,
    gyro_alone,
    gyro_scaled,
    inspected,
    modified,
    numbers_in,
    sensed,
)

SHORT_T = T[:1000]


def smooth(peak, t=SHORT_T):
    """A gyro alone, with no noise and no rest."""
    return Samples(t, gyro=peak * np.sin(np.outer(t, [1.3, 2.1, 0.7])))


def stationary(noise):
    """With this noise in °/s, and an accelerometer."""
    return gyro_scaled(replace(sensed(SHORT_T, 0.0), mag=None), noise / 0.05)


@pytest.mark.parametrize(
    ("log", "factor", "stated", "true", "word"),
    [
        (BRIEF, 1, "deg/s", "rad/s", "low"),
        (BRIEF, 1 / DEGREE, "mdps", "deg/s", "low"),
        (BRIEF, 1 / 50, "rad/s", "rad", "low"),
        (BRIEF, 1, "rad", "rad/s", "high"),
        (gyro_alone(BRIEF), 1 / DEGREE, "rad/s", "deg/s", "high"),
    ],
)
def test_a_wrong_stated_unit_is_reported_with_the_true_one(imuq, log, factor, stated, true, word):
    found = inspected(imuq, gyro_scaled(log, factor), f"--gyro-unit={stated}", gyro="")
    finding = found["warnings"]["gyro scale"]
    assert finding["options"] == [f"--gyro-unit={true}"]
    assert f"read as {stated}" in finding["message"] and f"far too {word}" in finding["message"]


def test_millidegrees_are_advised_only_if_gravity_confirms_them(imuq):
    log = gyro_scaled(
        replace(sensed(SHORT_T, 0.0, 0.0, 30 * np.sin(0.2 * SHORT_T)), mag=None),
        1000 / DEGREE,
    )
    assert inspected(imuq, log, "--gyro-unit=deg/s")["options"] == ["--gyro-unit=mdps"]
    assert not inspected(imuq, gyro_alone(log), "--gyro-unit=deg/s")["options"]


def test_of_two_units_that_fit_alike_a_rate_is_advised_before_an_increment(imuq):
    t = np.arange(6000) / 1000
    log = gyro_alone(sensed(t, 5 * (t - 3).clip(0), noise=0.2))
    assert "--gyro-unit=rad/s" in inspected(imuq, log, gyro="deg/s")["options"]


@pytest.mark.parametrize("rate", [50, 100])
def test_increments_are_not_advised_where_they_are_about_as_large_as_rates(imuq, rate):
    """Read as degrees a sample, these values have the resolution of a common gyro."""
    log, step = smooth(0.05, np.arange(1000) / rate), 0.07 / rate
    assert not inspected(imuq, replace(log, gyro=np.rint(log.gyro / step) * step))["findings"]


@pytest.mark.parametrize(
    ("peak", "options", "severity"),
    [(2, [], "hint"), (11, [], "hint"), (13, [], "warning"), (2, ["--gyro-scale=2"], "warning")],
)
def test_assumed_radians_are_a_warning_if_the_rates_are_high_or_scaled(
    imuq, peak, options, severity
):
    [finding] = inspected(imuq, smooth(peak), *options, gyro="")["findings"]
    assert (finding["kind"], finding["severity"]) == ("gyro unit", severity)
    assert numbers_in(finding) == pytest.approx([peak * (2 if options else 1)], rel=0.01)
    assert finding["remedy"] == (
        "Give --gyro-unit deg/s if that is wrong, or --gyro-unit rad/s to confirm."
    )


@pytest.mark.parametrize("angle", ["rad", "deg"])
def test_an_angle_in_the_header_is_read_per_second_and_the_increment_is_offered(imuq, angle):
    [finding] = inspected(imuq, smooth(0.1), gyro=angle)["warnings"].values()
    assert finding["message"].startswith(f"the gyro was read as {angle}/s")
    assert finding["remedy"] == (
        f"Give --gyro-unit {angle} if that is wrong, or --gyro-unit {angle}/s to confirm."
    )


@pytest.mark.parametrize("given", [[], ["--gyro-scale=1.01"]], ids=["hint", "warning"])
def test_a_measured_scale_replaces_the_finding_that_the_unit_was_assumed(imuq, given):
    log = gyro_scaled(sensed(SHORT_T, 30 * np.sin(0.9 * SHORT_T), noise=0), 4)
    [finding] = inspected(imuq, replace(log, accel=None), *given, gyro="")["findings"]
    assert finding["kind"] == "gyro unit"
    assert "4 times more than the magnetic field" in finding["message"]


@pytest.mark.parametrize(("rate", "kind"), [(21, "gyro bias"), (26, "gyro scale")])
def test_a_rate_at_rest_is_a_bias_until_it_is_clearly_likelier_in_degrees(imuq, rate, kind):
    log = modified(stationary(0.3), "gyro", lambda gyro: gyro + rate * DEGREE * X)
    assert list(inspected(imuq, log)["warnings"]) == [kind]


@pytest.mark.parametrize(("noise", "options"), [(2.5, []), (9, ["--gyro-unit=deg/s"])])
def test_noise_gives_an_option_only_if_another_range_would_not_explain_it(imuq, noise, options):
    [finding] = inspected(imuq, stationary(noise))["warnings"].values()
    assert finding["message"].endswith("far too high, going by its noise at rest")
    assert finding["options"] == options and "--gyro-unit deg/s" in finding["remedy"]


def test_a_log_of_a_second_and_a_half_has_its_sensors_checked(imuq):
    log = modified(BRIEF.take(slice(75)), "accel", lambda accel: accel / G)
    assert inspected(imuq, log)["options"] == ["--accel-unit=g"]


def test_in_a_log_of_under_a_second_only_the_peak_rate_is_checked(imuq):
    log = modified(BRIEF.take(slice(400, 440)), "accel", lambda accel: accel / G)
    found = inspected(imuq, log)
    assert "too short" in found["unchecked"]["the sensors"] and not found["findings"]
    log = gyro_scaled(log, 100 / np.abs(log.gyro).max())
    assert inspected(imuq, log, "--gyro-unit=rad/s")["options"] == ["--gyro-unit=deg/s"]
