"""Detection of stationary intervals (rests), on simulated sensors and on real ones."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat

from imuq.consistency.stationary import find_rests, mark_rests
from imuq.options import ReadSettings
from imuq.pipeline import open_log, samples_of
from imuq.report import Report
from imuq.samples import Samples
from imuq.simulation import HANDHELD, STILL, Sensor, Spin, simulate
from imuq.stream import Mark

BIAS = np.radians([1, -2, 0.5])
MEMS = Sensor(noise=np.radians(0.01), bias=BIAS, accel_noise=0.002, mag_noise=0.05)


def rest_times(samples, rows=1 << 14):
    return [(rest.start, rest.end) for rest in find_rests(samples.split(rows))]


def gyro_only(samples):
    return replace(samples, accel=None, mag=None)


def held(samples):
    """With each accelerometer and magnetometer reading repeated for 50 rows."""
    rows = np.arange(len(samples)) // 50 * 50
    return replace(samples, accel=samples.accel[rows], mag=samples.mag[rows])


def sparse(samples):
    missing = np.where(np.arange(len(samples)) % 30, np.nan, 0)[:, None]
    return replace(samples, accel=samples.accel + missing, mag=samples.mag * np.nan)


def coarse(samples):
    gyro = np.radians(np.degrees(samples.gyro).round())
    return replace(samples, gyro=gyro, accel=samples.accel.round(1), mag=samples.mag.round())


@pytest.mark.parametrize(
    ("rate", "degrade"),
    [(5, replace), *itertools.product([100, 1000], [replace, gyro_only, held, sparse, coarse])],
)
def test_the_rests_of_a_handheld_log_are_found_at_any_rate_and_resolution(rate, degrade):
    samples = degrade(simulate(HANDHELD, 27, replace(MEMS, rate=rate))[0])
    assert np.allclose(rest_times(samples), [(0, 3), (12, 15), (24, 27)], atol=0.7)


def test_block_size_changes_nothing():
    samples = simulate(STILL, 30, MEMS)[0].mark(Mark.GAP, [2500])
    (whole, _), (cut, _) = (find_rests(samples.split(rows)) for rows in (9999, 3))
    assert (whole.start, whole.end, len(whole.parts)) == (cut.start, cut.end, len(cut.parts))
    assert whole.rate == pytest.approx(cut.rate, abs=1e-15)
    assert whole.end < 25


@pytest.mark.parametrize("sensor", [MEMS, Sensor(), replace(MEMS, noise=np.radians(0.1))])
def test_a_bias_of_five_degrees_a_second_is_rest(sensor):
    bias = np.radians([5, -5, 5])
    (rest,) = find_rests([simulate(STILL, 20, replace(sensor, bias=bias))[0]])
    assert (rest.start, rest.end) == (0, 20)
    assert rest.rate == pytest.approx(bias, abs=np.radians(0.07))


@pytest.mark.parametrize("degrees", [0.2, 1, 4])
def test_a_slow_tilt_is_no_rest(degrees):
    samples, _ = simulate(Spin((np.radians(degrees), 0, 0)), 30, MEMS)
    assert rest_times(replace(samples, mag=None)) == []
    assert rest_times(gyro_only(samples)) == [(0, 30)]


@pytest.mark.parametrize("degrees", [1, 5])
def test_a_slow_turn_that_the_magnetometer_shows_is_no_rest(degrees):
    assert rest_times(simulate(Spin((0, 0, np.radians(degrees))), 30, MEMS)[0]) == []


def test_a_steady_spin_is_no_rest_even_for_a_gyro_alone():
    assert rest_times(gyro_only(simulate(Spin((0, 0, np.radians(8))), 30, MEMS)[0])) == []


@pytest.mark.parametrize("degrees", [-1, 0.6, 3])
def test_a_slow_turn_between_rests_is_rejected_by_its_rate(degrees):
    samples = gyro_only(simulate(STILL, 90, MEMS)[0])
    samples.gyro[(samples.t > 5) & (samples.t < 85), 2] += np.radians(degrees)
    assert np.allclose(rest_times(samples), [(0, 5), (85, 90)], atol=0.7)


def test_a_shaken_sensor_that_does_not_turn_is_not_at_rest():
    samples, _ = simulate(STILL, 20, MEMS)
    samples.accel[:, 0] += 2 * np.sin(5 * samples.t)
    assert rest_times(samples) == []


@pytest.mark.parametrize("t", [np.zeros(70_000), -np.arange(900.0) / 100, np.zeros(1)])
def test_a_clock_that_does_not_advance_has_no_rest(t):
    assert rest_times(Samples(t, gyro=np.zeros((len(t), 3)))) == []


def test_marks_lie_within_the_true_rests():
    samples, _ = simulate(HANDHELD, 40, MEMS)
    rests = find_rests([samples])
    marked = Samples.join([mark_rests(block, rests) for block in samples.split(130)]).marked(
        Mark.REST
    )
    assert not marked[samples.t % 12 > 3.1].any()
    assert marked[np.abs(samples.t % 12 - 1.5) < 0.8].all()


@pytest.mark.parametrize("trial", ["05_*", "18_*", "30_*"])
def test_the_rests_in_broad_agree_with_its_movement_labels(real_data, trial):
    data = loadmat(next((real_data / "broad").glob(trial)), squeeze_me=True)
    gyro, accel, mag = (data[f"imu_{name}"].astype(float) for name in ("gyr", "acc", "mag"))
    samples = Samples(np.arange(len(gyro)) / data["sampling_rate"], gyro=gyro, accel=accel, mag=mag)
    resting = mark_rests(samples, find_rests(samples.split())).marked(Mark.REST)
    assert resting[data["movement"] == 0].mean() > 0.9
    assert resting[data["movement"] == 1].mean() < 0.005


@pytest.mark.parametrize(
    ("name", "count"),
    [("px4.ulg", 1), ("betaflight.csv", 1), ("physics-toolbox.csv", 0), ("ios-sensorlog.csv", 0)],
    ids=["on the ground", "whole degrees", "steady spin", "pauses in motion"],
)
def test_real_logs_have_the_expected_number_of_rests_from_the_gyro_alone(real_data, name, count):
    with open_log(real_data / "logs" / name, ReadSettings(), Report()) as log:
        assert len(find_rests(map(gyro_only, samples_of(log, ReadSettings(), Report())))) == count
