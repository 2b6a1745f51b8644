"""What `imuq calibrate` saves and reports for a gyro and an accelerometer with known errors."""

import json
from dataclasses import replace
from pathlib import Path

import allantools
import numpy as np
import pytest

from imuq import Samples
from imuq.simulation import POSES, Sensor, simulate
from imuq.simulation.motions import Waves
from tests.analysis.calibrating import Calibrated, numbers, save_log, surveyed

G = 9.80665
RATE = 20
BIAS = np.radians([1, -2, 0.5])
OFFSET = np.array([0.3, -0.2, 0.5])


def stationary(
    seconds, gyro_density=(1e-4, 3e-4, 2e-4), accel_density=(3e-3, 1e-3, 2e-3), rate=RATE
):
    t = 100 + np.arange(round(seconds * rate) + 1) / rate
    gyro, accel = np.random.default_rng(0).normal(0, rate**0.5, (2, len(t), 3))
    return Samples(t, gyro=BIAS + gyro * gyro_density, accel=[0, 0, G] + accel * accel_density)


def posed(count, motion=POSES, rate=RATE, **errors):
    """Rests in that many poses, with no noise and no magnetometer."""
    samples, _ = simulate(motion, 5 * count - 2, Sensor(rate=rate, averaging=True, **errors))
    return replace(samples, accel=samples.accel + OFFSET, mag=None)


# Noise.


@pytest.mark.parametrize("still", [False, True])
def test_the_curves_are_those_of_allantools_for_each_sensor_and_axis(still):
    samples = stationary(30.15)
    samples.accel[1::2] = np.nan
    found, report = surveyed(samples, rows=77, still=still)
    for noise, values, rate in (
        (found.gyro, samples.gyro, RATE),
        (found.accel, samples.accel[::2], 10),
    ):
        assert noise.rate == pytest.approx(rate)
        for curve, axis in zip(noise.curves, values.T, strict=True):
            assert curve.deviation == pytest.approx(
                allantools.oadev(axis, rate, "freq", curve.tau)[1]
            )
    assert found.calibration.corrections["gyro"].offset == pytest.approx(
        samples.gyro.mean(axis=0), abs=1e-6
    )
    assert report.facts["still"].startswith("1 rest (t = 100.0 to 130.")


@pytest.mark.parametrize(
    ("seconds", "degrees", "joined"), [(12, 2, True), (16, 0, False), (2, 4, False)]
)
def test_rests_under_15_s_and_3_degrees_apart_are_one_for_noise(seconds, degrees, joined):
    """Rests of 10, 20 and 8 s. The first is in another pose; a bump comes before the last."""
    samples = stationary(40 + seconds)
    t, tilt = samples.t - 100, np.radians(degrees)
    shaken = ((t > 10) & (t < 12)) | ((t > 32) & (t < 32 + seconds))
    samples.gyro[shaken] += 0.5 * np.sin(9 * t[shaken, None])
    samples.accel[t < 11] += [G, 0, -G]
    samples.accel[t > 33] += G * np.array([np.sin(tilt), 0, np.cos(tilt) - 1])
    noise = surveyed(samples)[0].gyro
    assert noise.curves[0].duration == pytest.approx(27 if joined else 19.5, abs=1)
    assert noise.rate == pytest.approx(RATE)
    assert [axis.density for axis in noise.figures] == pytest.approx([1e-4, 3e-4, 2e-4], rel=0.2)


def test_constant_readings_have_no_noise_however_large_their_sum():
    found, _ = surveyed(
        stationary(200, gyro_density=0, accel_density=0, rate=100), 10_000, still=True
    )
    assert not np.any([curve.deviation for curve in found.gyro.curves + found.accel.curves])


def with_random_walk():
    """White noise on every axis, and on y a rate random walk that is measurable in the log."""
    samples = stationary(300, rate=10)
    samples.gyro[:, 1] += np.random.default_rng(1).normal(0, 2e-4 / 10**0.5, len(samples)).cumsum()
    return samples


def test_the_summary_gives_the_saved_figures_in_degrees_and_hours(imuq):
    found = Calibrated(imuq, with_random_walk(), "--still")
    saved, facts = found.saved, found.facts
    density, instability, walk = (
        saved[f"gyro_{key}"]
        for key in (
            "noise_density_rad_s_sqrt_hz",
            "bias_instability_rad_s",
            "random_walk_rad_s_sqrt_s",
        )
    )
    assert density == pytest.approx([1e-4, 3e-4, 2e-4], rel=0.05)
    assert walk == [None, pytest.approx(2e-4, rel=0.2), None]
    floor = np.sqrt(2 * density[1] * walk[1] / np.sqrt(3))  # The least of N² / τ + K² τ / 3.
    assert instability == [None, pytest.approx(floor / 0.664, rel=0.01), None]
    assert (saved["source"], saved["sample_rate_hz"]) == ("log.csv", 10)

    assert numbers(facts["bias"]) == pytest.approx(np.degrees(saved["gyro_bias_rad_s"]), abs=1e-3)
    assert numbers(facts["angle random walk"]) == pytest.approx(
        np.degrees(density) * 3600**0.5, rel=5e-3
    )
    assert facts["angle random walk"].endswith("°/√h")
    for label, value, unit in (
        ("bias instability", instability[1] * 3600, "°/h"),
        ("rate random walk", walk[1] * 3600**1.5, "°/h/√h"),
    ):
        assert numbers(facts[label])[0] == pytest.approx(np.degrees(value), rel=5e-3)
        assert facts[label].endswith(f", ? {unit} (?: 300 s of rest is too short)")
    assert facts["calibration"] == "standard output"


def test_the_file_holds_the_noise_in_the_sensors_axes_and_the_summary_in_the_bodys(imuq):
    found = Calibrated(imuq, stationary(30), "--axes=y,-z,-x")
    density = np.array(found.saved["gyro_noise_density_rad_s_sqrt_hz"])
    assert density == pytest.approx([1e-4, 3e-4, 2e-4], rel=0.15)
    in_body = np.degrees(density[[1, 2, 0]]) * 60
    assert numbers(found.facts["angle random walk"]) == pytest.approx(in_body, rel=5e-3)
    assert found.facts["rate random walk"] == "unknown: 30 s of rest is too short"


def kalibr(imuq, samples, *options):
    result = imuq("calibrate", save_log(samples), "--kalibr", "--still", *options)
    pairs = (line.split("#")[0].split(": ") for line in result.stdout.splitlines())
    return {name: json.loads(value) for name, value in pairs}, result.stderr


def test_kalibr_gets_each_sensors_worst_axis_and_an_upper_bound_for_an_unmeasured_walk(imuq):
    figures, said = kalibr(imuq, with_random_walk(), "--topic=/imu/data")
    assert figures == {
        "gyroscope_noise_density": pytest.approx(3e-4, rel=0.05),
        "gyroscope_random_walk": pytest.approx(2e-4, rel=0.2),
        "accelerometer_noise_density": pytest.approx(3e-3, rel=0.05),
        # K² τ / 3 = N² / τ at a tenth of the log.
        "accelerometer_random_walk": pytest.approx(3e-3 * np.sqrt(3) / 30, rel=0.05),
        "rostopic": "/imu/data",
        "update_rate": 10,
    }
    assert "too short to show the accelerometer's random walk" in said
    assert "gyroscope's random walk" not in said


def test_kalibr_without_an_accelerometer_warns_and_strict_then_writes_nothing(imuq):
    samples = replace(stationary(10, gyro_density=0), accel=None)
    refused = imuq("calibrate", save_log(samples), "--kalibr", "--strict", status=1)
    assert "warning: the log has no accelerometer" in refused.stderr
    assert not refused.stdout and not Path("log.calibration.json").exists()
    assert kalibr(imuq, samples)[0] == {
        "gyroscope_noise_density": 0,
        "gyroscope_random_walk": 0,
        "rostopic": "/imu0",
        "update_rate": RATE,
    }


@pytest.mark.parametrize(
    ("seconds", "options", "status", "message"),
    [
        (0, [], 1, "log.csv is too short to calibrate from"),
        (1, ["--kalibr"], 1, "too short to show the gyroscope's noise"),
        (5, ["--kalibr", "-o", "-"], 2, "both go to standard output"),
    ],
)
def test_a_short_log_or_conflicting_outputs_give_an_error_and_no_file(
    imuq, seconds, options, status, message
):
    log = save_log(stationary(seconds))
    assert message in imuq("calibrate", log, "--still", *options, status=status).stderr
    assert not Path("log.calibration.json").exists()


# Scale, misalignment and the accelerometer.


def test_the_summary_gives_the_sensors_errors_and_not_their_corrections(imuq):
    def symmetric(scales, degrees):
        """Each pair of axes, named by the third, is that far from a right angle."""
        x, y, z = np.radians(degrees) / 2
        return np.eye(3) + np.diag(scales) / 100 + [[0, z, y], [z, 0, x], [y, x, 0]]

    samples = posed(14, rate=60)
    misaligned = np.cross(np.radians([0.5, -1, 0.3]), samples.gyro)
    gyro = samples.gyro @ symmetric([2, -1, 3], [0.4, -0.2, 0.8]) + misaligned + BIAS
    accel = (samples.accel - OFFSET) @ symmetric([1, -2, 1.5], [-0.6, 0.9, 0.3]) + OFFSET
    found = Calibrated(imuq, replace(samples, gyro=gyro, accel=accel))
    figures = {label: numbers(text) for label, text in found.facts.items()}
    assert figures["still"][0] == 14
    assert figures["bias"] == pytest.approx(np.degrees(BIAS), abs=0.005)
    assert figures["scale error"][:3] == pytest.approx([2, -1, 3], abs=0.03)
    assert figures["misalignment"] == pytest.approx([0.5, -1, 0.3, 0.4, -0.2, 0.8], abs=0.03)
    assert figures["accel offset"][:3] == pytest.approx(OFFSET, abs=0.01)
    assert figures["accel scale error"][:3] == pytest.approx([1, -2, 1.5], abs=0.03)
    assert figures["accel skew"] == pytest.approx([-0.6, 0.9, 0.3], abs=0.03)
    # A few times the least error of a pose, 0.05 % of g, over the root of the number of poses.
    assert 0.01 < figures["scale error"][3] < 0.15
    assert 0.01 < figures["accel scale error"][3] < 0.15
    assert 0.001 < figures["accel offset"][3] < 0.01


def test_scale_and_the_accelerometer_need_six_poses():
    found, report = surveyed(posed(5))
    assert list(found.calibration.corrections) == ["gyro"]
    assert report.facts["scale error"] == "unknown: it takes an accelerometer and 6 poses or more"
    assert report.facts["accelerometer"] == "unknown: it takes 6 poses or more"
    accel = surveyed(posed(6))[0].calibration.corrections["accel"]
    assert accel.offset == pytest.approx(OFFSET, abs=0.05)


def turning_by(*amplitudes):
    return replace(POSES, angles=Waves((amplitudes,), POSES.angles.frequencies))


def test_rests_at_different_headings_are_one_pose():
    _, report = surveyed(posed(10, turning_by(0, 0, 2.5)))
    assert report.facts["accelerometer"] == "unknown: it takes 6 poses or more"
    assert not report.warnings


def test_turns_about_one_axis_leave_the_gyros_scale_out():
    found, report = surveyed(posed(12, turning_by(3.1, 0, 0), scale=(0.02, 0, 0)))
    assert found.calibration.corrections["gyro"].matrix.tolist() == np.eye(3).tolist()
    assert report.warnings["scale"].message.endswith("the turns are too few or too alike")
    assert report.facts["accel offset"].endswith("; 1 of its 3 terms left out, as undetermined")
    assert numbers(report.facts["accel offset"])[3] < 0.01  # Of the terms that are given.


@pytest.mark.parametrize(("error", "saved"), [(0.5, True), (3, False)])
def test_a_turn_residual_over_a_degree_leaves_out_the_gyros_scale_and_keeps_the_accelerometer(
    error, saved
):
    """In the middle of each turn the gyro is wrong by about `error` degrees on each axis."""
    samples = posed(16, scale=(0.02, 0, 0))
    middles = np.arange(4 * RATE, len(samples), 5 * RATE)
    samples.gyro[middles] += np.random.default_rng(0).normal(0, np.radians(error) * RATE, (15, 3))
    found, report = surveyed(samples)
    corrections = found.calibration.corrections
    assert corrections["gyro"].matrix[0, 0] == pytest.approx(1 / 1.02 if saved else 1, abs=0.005)
    assert corrections["accel"].offset == pytest.approx(OFFSET, abs=0.002)
    if not saved:
        assert 1 < numbers(report.warnings["scale"].message)[0] < 2 * error


@pytest.mark.parametrize(
    ("motion", "gain_sigma"),
    [pytest.param(turning_by(0.1, 0.1, 0), 0, id="alike"), pytest.param(POSES, 0.1, id="disagree")],
)
def test_poses_that_are_alike_or_disagree_leave_the_accelerometer_out(motion, gain_sigma):
    samples = posed(16, motion)
    gains = np.random.default_rng(0).normal(1, gain_sigma, (16, 1))[
        (samples.t + 1).astype(int) // 5
    ]
    found, report = surveyed(replace(samples, accel=samples.accel * gains))
    assert "accel" not in found.calibration.corrections
    assert report.facts["accelerometer"] == "left out: the poses are too alike, or do not agree"


@pytest.mark.parametrize("gain", [0.7, 1.15, 1.3])
def test_a_large_scale_error_on_all_axes_of_the_accelerometer_is_measured(gain):
    samples = posed(16)
    accel = surveyed(replace(samples, accel=samples.accel * gain))[0].calibration.corrections[
        "accel"
    ]
    assert accel.matrix * gain == pytest.approx(np.eye(3), abs=0.003)
    assert accel.offset / gain == pytest.approx(OFFSET, abs=0.01)


@pytest.mark.parametrize("gain", [0.25, 0.45, 2.2])
def test_an_accelerometer_that_is_off_by_a_whole_range_is_not_calibrated(gain):
    samples = posed(16)
    found, report = surveyed(replace(samples, accel=samples.accel * gain))
    assert "accel" not in found.calibration.corrections
    assert report.facts["accelerometer"].startswith("left out")
