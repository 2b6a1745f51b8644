"""What `imuq calibrate` saves and reports for a magnetometer with known iron."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from imuq.simulation import POSES, Sensor, Spin, simulate
from imuq.simulation.motions import Waves
from imuq.stream import Mark
from tests.analysis.calibrating import Calibrated, numbers, save_log, surveyed

RATE = 20
STRENGTH = np.hypot(20, 44)
HARD = np.array([35.12, -300.23, 25.34])


def swinging(amplitude, rest_seconds=0.0, move_seconds=1.5):
    """Roll, pitch and yaw each swing by up to that many radians."""
    angles = Waves((np.broadcast_to(amplitude, 3),), POSES.angles.frequencies)
    return replace(POSES, rest_seconds=rest_seconds, move_seconds=move_seconds, angles=angles)


TUMBLING = swinging([3, 1.4, 2.5])


def recorded(motion, soft=None, hard=HARD, noise=0.2, seconds=30, **errors):
    """A gyro's and a magnetometer's samples. `noise` is that of one reading, in µT."""
    sensor = Sensor(rate=RATE, averaging=True, mag_noise=noise / RATE**0.5, **errors)
    samples, _ = simulate(motion, seconds, sensor)
    mag = samples.mag if soft is None else samples.mag @ soft.T
    return replace(samples, accel=None, mag=mag + hard)


def rotation(*degrees):
    return Rotation.from_rotvec(degrees, degrees=True).as_matrix()


def stretched(*gains):
    """A symmetric matrix with these gains along axes that are not the sensor's."""
    return rotation(20, 30, 40) @ np.diag(gains) @ rotation(20, 30, 40).T


@pytest.mark.parametrize(("unit", "decimals"), [(1, 1), (0.01, 3), (1000, 0)])
def test_the_summary_gives_the_iron_in_the_logs_unit(imuq, unit, decimals):
    samples = recorded(TUMBLING, rotation(2, -3, 5) @ stretched(0.8, 1, 1.25))
    found = Calibrated(imuq, replace(samples, mag=samples.mag * unit))
    assert np.divide(found.saved["mag_offset"], unit) == pytest.approx(HARD, abs=0.05)
    assert found.saved["mag_strength"] / unit == pytest.approx(STRENGTH, rel=1e-3)

    offset = ", ".join(f"{value:.{decimals}f}" for value in found.saved["mag_offset"])
    assert found.facts["hard iron"].startswith(f"{offset} in the log's unit")
    assert 0.02 < numbers(found.facts["hard iron"])[3] < 0.1  # Per cent, as the error above is.
    *gains, sigma = numbers(found.facts["soft iron"])
    assert gains == pytest.approx([0.8, 1.25], abs=3 * sigma) and sigma < 0.001
    *angles, sigma = numbers(found.facts["mag alignment"])
    assert angles == pytest.approx([2, -3, 5], abs=3 * sigma) and sigma < 0.06
    strength, residual, _ = numbers(found.facts["field"])
    assert strength == pytest.approx(STRENGTH * unit, rel=2e-3)
    median_norm_of_means_of_two = 1.54 * 0.2 / np.sqrt(2)
    assert residual == pytest.approx(100 * median_norm_of_means_of_two / STRENGTH, abs=0.1)
    assert "more motion" not in found.said
    assert found.facts["still"].startswith("never")


def test_the_covered_directions_are_those_of_the_true_field_and_not_of_a_magnet():
    samples = recorded(swinging(1), noise=0)
    east, north, up = ((samples.mag - HARD) / STRENGTH).T
    expected = np.zeros((6, 12), bool)
    expected[
        (3 * (up + 1)).astype(int), (np.arctan2(north, east) // (np.pi / 6) + 6).astype(int)
    ] = 1
    samples.mag[300:306] = HARD + np.array([0, 0, 1.3 * STRENGTH])
    found, report = surveyed(samples)
    assert not found.field.covered[-1].any()
    assert np.sum(found.field.covered != expected) <= 3  # It takes means over 0.1 s.
    assert numbers(report.facts["field"])[2] == pytest.approx(100 * expected.mean(), abs=4)


@pytest.mark.parametrize(
    ("errors", "saved"),
    [
        pytest.param({"soft": rotation(0, 0, 58)}, True, id="turned by 58°"),
        pytest.param({"soft": rotation(0, 0, 68)}, False, id="turned by 68°"),
        pytest.param({"soft": stretched(0.5, 0.8, 1.4)}, True, id="gains of 2.8 to 1"),
        pytest.param({"soft": stretched(0.5, 0.8, 1.6)}, False, id="gains of 3.2 to 1"),
        pytest.param({"noise": 8}, True, id="residual of 18 %"),
        pytest.param({"noise": 11}, False, id="residual of 24 %"),
        pytest.param({"soft": np.zeros((3, 3))}, False, id="stuck"),
    ],
)
def test_readings_that_iron_cannot_explain_are_left_out(errors, saved):
    found, report = surveyed(recorded(TUMBLING, **errors))
    assert ("mag" in found.calibration.corrections) == saved
    assert ("magnetometer" in report.warnings) != saved


@pytest.mark.parametrize(
    ("amplitude", "noise", "sigmas", "warnings", "hints"),
    [
        (0.2, 0.2, (10, 25), ["hard iron"], []),
        (0.5, 0.2, (2, 10), [], ["iron"]),
        (0.7, 0.2, (0, 2), [], []),
    ],
)
def test_an_offset_uncertain_by_2_percent_gets_a_hint_and_by_10_a_warning(
    amplitude, noise, sigmas, warnings, hints
):
    found, report = surveyed(recorded(swinging(amplitude), noise=noise))
    assert found.calibration.corrections["mag"].offset == pytest.approx(HARD, abs=0.5)
    assert sigmas[0] < (sigma := numbers(report.facts["hard iron"])[3]) < sigmas[1]
    assert (list(report.warnings), list(report.hints)) == (warnings, hints)
    for warning in report.warnings.values():
        assert numbers(warning.message) == pytest.approx([sigma], abs=0.5)


def test_soft_iron_below_the_noise_is_not_corrected():
    found, report = surveyed(recorded(TUMBLING, stretched(0.99, 1, 1.01), noise=8, seconds=6))
    assert found.calibration.corrections["mag"].matrix == pytest.approx(np.eye(3))
    assert report.facts["soft iron"] == "left out: the motion does not show it"
    assert report.facts["mag alignment"] == "left out: the motion does not show it"
    assert list(report.hints) == ["iron"]


@pytest.mark.parametrize("axis", [(0, 0, 1), (0, 0, -1), (0.6, 0, -0.8), (0.8, 0.6, 0)])
def test_rotation_about_one_axis_gives_the_offset_across_it_and_a_warning_with_the_axis(axis):
    found, report = surveyed(recorded(Spin(tuple(0.5 * np.array(axis)))))
    across = HARD - np.multiply(axis, HARD @ axis)
    assert found.calibration.corrections["mag"].offset == pytest.approx(across, abs=0.5)
    named = numbers(report.warnings["hard iron"].message)
    assert np.cross(named, axis) == pytest.approx(0, abs=0.01) and max(named) == max(np.abs(axis))


@pytest.mark.parametrize(("sweep", "saved"), [(60, False), (240, True)])
def test_a_level_robot_must_sweep_about_half_a_circle(sweep, saved):
    found, report = surveyed(recorded(swinging([0, 0, np.radians(sweep / 2)]), hard=HARD / 10))
    assert ("mag" in found.calibration.corrections) == saved
    assert (report.facts.get("magnetometer") == "unknown: the sensor turned too little") != saved


def test_a_vehicle_that_also_rolls_and_pitches_gets_the_whole_offset():
    found, report = surveyed(recorded(swinging([0.4, 0.4, 2.5])))
    assert found.calibration.corrections["mag"].offset == pytest.approx(HARD, abs=0.3)
    assert not report.warnings


def test_a_sensor_that_never_turns_has_no_iron_and_no_warning(imuq):
    found = Calibrated(imuq, recorded(Spin((0, 0, 0)), seconds=5), "--strict")
    assert found.facts["magnetometer"] == "unknown: it takes readings while the sensor turns"
    assert "mag_offset" not in found.saved


def test_too_small_turns_with_no_rest_are_an_error_that_says_what_to_record(imuq):
    log = save_log(recorded(swinging(0.15), hard=0 * HARD))
    said = imuq("calibrate", log, status=1).stderr
    assert "log.csv has no rest, nor a magnetometer that turns enough" in said
    assert ".png" not in said


@pytest.mark.parametrize("rest_seconds", [0, 3])
def test_a_large_gyro_bias_is_not_fitted_as_iron_with_or_without_rests(rest_seconds):
    motion = swinging([3, 1.4, 2.5], rest_seconds, move_seconds=2)
    samples = recorded(motion, noise=0, seconds=50, bias=np.radians([5, -4, 6]))
    correction = surveyed(samples)[0].calibration.corrections["mag"]
    assert correction.offset == pytest.approx(HARD, abs=0.02)
    assert correction.matrix == pytest.approx(np.eye(3), abs=1e-3)


@pytest.mark.parametrize("mark", [Mark.GAP, Mark.CLIPPED])
def test_gaps_and_clipped_rows_do_not_change_the_fit(mark):
    samples = recorded(TUMBLING, noise=0, seconds=48)
    unbroken = numbers(surveyed(samples)[1].facts["mag alignment"])[3]
    rows = np.arange(50, len(samples), 4 * RATE)
    samples.gyro[rows] += 10
    found, report = surveyed(samples.mark(mark, rows))
    assert found.calibration.corrections["mag"].offset == pytest.approx(HARD, abs=0.02)
    assert numbers(report.facts["field"])[1] < 0.1
    assert numbers(report.facts["mag alignment"])[3] <= unbroken + 0.01  # No readings are lost.
    assert np.diff(found.field.t) == pytest.approx(0.1, abs=0.051)


def test_readings_are_averaged_over_a_tenth_of_a_second_and_a_long_rests_middle_is_left_out():
    found, _ = surveyed(recorded(swinging([3, 1.4, 2.5], 30, 8), seconds=45))
    t = found.field.t
    (cut,) = np.flatnonzero(np.diff(t) > 1)
    assert t[[0, cut, cut + 1, -1]] == pytest.approx([0, 6, 24, 45], abs=0.5)
    assert np.median(np.diff(t)) == pytest.approx(0.1, abs=0.03)
