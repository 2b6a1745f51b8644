"""The attitude, against simulated truth, cameras, devices and VQF."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.bias import Trial
from benchmarks.fusion import devices
from benchmarks.fusion.scenarios import SCENARIOS, consumer_imu
from benchmarks.fusion.scoring import coverage, errors, rms, score, with_imuq, with_vqf
from benchmarks.vehicles import FLICK, Timetable, Tumble
from imuq.integrators.kalman.settings import INTERVAL_SECONDS
from imuq.report import Report
from imuq.rotation import conjugate, from_euler, multiply, rotate
from imuq.simulation import HANDHELD, STILL, Sensor, Spin, simulate
from imuq.stream import Mark

both_passes = pytest.mark.parametrize("smoothed", [False, True])


def by_hand(seconds=40, motion=HANDHELD, **changes):
    return simulate(motion, seconds, consumer_imu(0, **{"rate": 50, **changes}))


def final_error(samples, truth, fuse="9d", seconds=10, **options):
    """RMS degrees over the last seconds."""
    rows = samples.t > samples.t[-1] - seconds
    return score(with_imuq(samples, fuse, **options).q[rows], truth.q[rows], fuse)


def between(samples, start, end):
    return ((samples.t > start) & (samples.t < end))[:, None]


def disturbed(samples, truth, field, start, end=np.inf):
    added = between(samples, start, end) * rotate(conjugate(truth.q), field)
    return replace(samples, mag=samples.mag + added)


def test_a_perfect_sensor_gives_the_exact_attitude():
    samples, truth = simulate(Spin((1, 2, 3)), 20, Sensor(averaging=True))
    assert errors(with_imuq(samples).q, truth.q)[2].max() < 0.05


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_tilt_error_is_at_most_a_tenth_of_a_degree_above_vqfs_in_each_scenario(name):
    samples, scored, truth = SCENARIOS[name].simulate(seed=0)
    ours, theirs = with_imuq(samples, "6d").q[scored], with_vqf(samples, "6d")[scored]
    assert score(ours, truth, "6d") < score(theirs, truth, "6d") + 0.1


@pytest.mark.parametrize("fuse", ["6d", "9d"])
def test_smoothing_removes_the_error_of_a_start_in_mid_motion(fuse):
    samples, truth = (block.take(slice(350, None)) for block in by_hand())
    filtered, smoothed = (score(with_imuq(samples, fuse, s).q, truth.q, fuse) for s in (0, 1))
    assert smoothed < 0.3 < filtered < 3


def test_recovery_from_an_inverted_specific_force_at_the_start():
    samples, truth = by_hand()
    inverted = samples.accel * np.where(between(samples, -1, 0.9), -1, 1)
    assert final_error(replace(samples, accel=inverted), truth) < 1


@pytest.mark.parametrize(
    "changes",
    [
        {"rate": 10},
        {"rate": 8000, "averaging": False, "seconds": 15},
        {"jitter": 0.4},
        {"bias": tuple(np.radians([5, -5, 5]))},
        {"noise": np.radians(0.05), "accel_noise": 0.02, "mag_noise": 0.2},
    ],
)
def test_the_error_is_under_a_degree_with_other_rates_jitter_bias_and_noise(changes):
    assert final_error(*by_hand(**changes)) < 1


def test_scale_and_misalignment_are_learned():
    samples, truth = by_hand(120, scale=(0.01, -0.01, 0.01), misalignment=(0.005, -0.005, 0.005))
    error = errors(with_imuq(samples).q, truth.q)[2]
    assert rms(error[-1200:]) < 0.6 * rms(error[:1200])


@pytest.mark.parametrize("held", [False, True])
def test_an_accelerometer_and_a_magnetometer_at_a_tenth_of_the_rate_keep_the_accuracy(held):
    samples, truth = by_hand(rate=100)
    rows = np.arange(len(samples))
    blank = 1 if held else np.where(rows % 10, np.nan, 1)[:, None]
    accel, mag = (values[rows // 10 * 10] * blank for values in (samples.accel, samples.mag))
    assert final_error(replace(samples, accel=accel, mag=mag), truth) < 0.8


@pytest.mark.parametrize("sensor", ["accel", "mag"])
@pytest.mark.parametrize("value", [0, 300, 1e9, 1e300, np.inf])
def test_one_outlier_leaves_the_error_under_a_degree(sensor, value):
    samples, truth = by_hand(30)
    getattr(samples, sensor)[900] = value
    assert final_error(samples, truth) < 1


def test_the_magnetometer_may_have_any_unit():
    samples, _ = by_hand(15)
    in_tesla = with_imuq(replace(samples, mag=samples.mag * 1e-6), smoothed=True)
    np.testing.assert_allclose(in_tesla.q, with_imuq(samples, smoothed=True).q, atol=1e-7)


@pytest.mark.parametrize("smoothed", [False, True])
def test_a_gap_widens_sigma_and_is_recovered_from(smoothed):
    samples, truth = (block.take((block.t < 17) | (block.t > 21)) for block in by_hand())
    samples = samples.mark(Mark.GAP, [gap := np.searchsorted(samples.t, 21)])
    track = with_imuq(samples, smoothed=smoothed)
    error = errors(track.q, truth.q)[2]
    assert max(error[gap - 100 : gap].max(), error[gap + 300 :].max()) < 1.5
    if not smoothed:
        assert (track.sigma[gap] > 10 * track.sigma[gap - 1]).all()


@pytest.mark.parametrize("axis", [(1, 0, 0), (0, 0, 1), (1, 1, 1)])
@pytest.mark.parametrize("marked", [False, True])
def test_recovery_from_clipping(axis, marked):
    samples, truth = by_hand(30, replace(FLICK, axis=axis), clip=np.radians(220))
    if marked:
        samples = samples.mark(Mark.CLIPPED, (np.abs(samples.gyro) > 3.8).any(axis=1))
    track = with_imuq(samples)
    error = errors(track.q, truth.q)[2]
    assert error.max() > 10
    assert error[samples.t > 18].max() < 1.5
    assert not marked or np.degrees(track.sigma[samples.t > 10].max()) > 10


@pytest.mark.parametrize("axis", [(1, 0, 0), (1, 1, 1)])
def test_the_smoother_corrects_the_seconds_after_unmarked_clipping(axis):
    samples, truth = by_hand(30, replace(FLICK, axis=axis), clip=np.radians(220))
    clipped = (np.abs(samples.gyro) > 3.8).any(axis=1)
    after = samples.t > samples.t[clipped][-1] + INTERVAL_SECONDS
    assert errors(with_imuq(samples, smoothed=True).q, truth.q)[2][after].max() < 2


@pytest.mark.parametrize("motion", [HANDHELD, STILL])
def test_a_passing_disturbance_is_rejected(motion):
    samples, truth = by_hand(50, motion)
    assert final_error(disturbed(samples, truth, (25, 0, 10), 25, 40), truth, seconds=25) < 1


@pytest.mark.parametrize("motion", [HANDHELD, STILL])
@pytest.mark.parametrize(("field", "limit"), [((20, 0, 10), 1), ((4, 0, 0), 3)])
def test_a_lasting_new_field_is_adopted(motion, field, limit):
    samples, truth = by_hand(85, motion)
    new_north = multiply(from_euler([0, 0, np.arctan2(field[0], 20)]), truth.q)
    assert final_error(disturbed(samples, truth, field, 20), replace(truth, q=new_north)) < limit


@both_passes
def test_a_magnet_fixed_to_the_sensor_in_mid_log_is_learned(smoothed):
    (samples, truth), report = by_hand(50), Report()
    magnet = between(samples, 13, np.inf) * [150, -80, 40]
    samples = replace(samples, mag=samples.mag + magnet)
    assert final_error(samples, truth, seconds=50, smoothed=smoothed, report=report) < 1.5
    assert hard_iron(report) == pytest.approx([150, -80, 40], abs=1)


def hard_iron(report):
    parts = report.facts["hard iron"].partition(" in ")[0].split(", ")
    return [None if part == "?" else float(part) for part in parts]


@pytest.mark.parametrize("offset", [(4, -3, 2), (30, 25, -35), (-90, 200, 550), (0, -20, 44)])
def test_hard_iron_of_any_size_is_learned(offset):
    (samples, truth), report = by_hand(), Report()
    raw = replace(samples, mag=samples.mag + offset)
    assert final_error(raw, truth, seconds=20, report=report) < 1.5
    assert hard_iron(report) == pytest.approx(offset, abs=1)
    assert not report.warnings
    assert final_error(raw, truth, seconds=50, smoothed=True) < 0.5


def test_level_rotation_gives_the_horizontal_hard_iron_only():
    turns = Timetable(tuple((5 + 6 * k, 8 + 6 * k, 0.8) for k in range(8)))
    (samples, truth), report = by_hand(60, Tumble((0, 0, 1), turns)), Report()
    raw = replace(samples, mag=np.add(samples.mag, (-40, 25, 300)))
    assert final_error(raw, truth, report=report) < 2
    assert hard_iron(report) == [pytest.approx(-40, abs=1), pytest.approx(25, abs=1), None]
    assert final_error(raw, truth, seconds=70, smoothed=True) < 1.5


@pytest.mark.parametrize("offset", [(0, 0, 0), (20, -35, 10)])
def test_soft_iron_is_learned(offset):
    (samples, truth), report = by_hand(90), Report()
    stretch = np.eye(3) + np.array([[0.1, -0.05, 0.08], [-0.05, -0.12, 0.04], [0.08, 0.04, 0.02]])
    raw = replace(samples, mag=samples.mag @ stretch + offset)
    assert final_error(raw, truth, report=report) < 1.5
    assert report.facts["soft iron"].endswith(("14 %", "15 %", "16 %"))
    assert final_error(raw, truth, seconds=100, smoothed=True) < 1


@both_passes
def test_an_implausible_field_with_no_rotation_gets_a_wide_heading_sigma_and_a_warning(smoothed):
    (samples, _), report = by_hand(20, STILL), Report()
    raw = replace(samples, mag=np.add(samples.mag, (60, -50, 400)))
    assert np.degrees(with_imuq(raw, smoothed=smoothed, report=report).sigma[:, 1]).min() > 45
    assert list(report.warnings) == ["magnetic offset"]


@both_passes
def test_a_magnetometer_with_other_axes_gets_a_warning_and_leaves_the_tilt_accurate(smoothed):
    (samples, truth), report = by_hand(60), Report()
    swapped = replace(samples, mag=samples.mag[:, [1, 0, 2]] * [1, 1, -1])
    track = with_imuq(swapped, smoothed=smoothed, report=report)
    assert rms(errors(track.q, truth.q)[0]) < 1
    assert list(report.warnings) == ["magnetic field"]


@pytest.mark.parametrize("motion", [HANDHELD, STILL])
@pytest.mark.parametrize("degrees", [15, 60, 170])
def test_recovery_from_a_half_second_gyro_error(motion, degrees):
    samples, truth = by_hand(45, motion)
    rate_error = rotate(conjugate(truth.q), [np.radians(2 * degrees), 0, 0])
    faulty = replace(samples, gyro=samples.gyro + between(samples, 25, 25.51) * rate_error)
    for smoothed, recovered_at in (False, 35), (True, 30):
        error = errors(with_imuq(faulty, "6d", smoothed).q, truth.q)[0]
        assert error[samples.t > recovered_at].max() < 3


def test_recovery_from_a_frozen_gyro():
    samples, truth = by_hand(45)
    frozen = np.where(between(samples, 10, 12), samples.gyro[500], samples.gyro)
    assert final_error(replace(samples, gyro=frozen), truth, "6d", seconds=23) < 1.5


def test_a_fast_steady_spin_is_not_taken_for_clipping():
    samples, _ = by_hand(20, Spin((6, 0, 0)))
    assert np.degrees(with_imuq(samples, "6d").sigma[-1, 0]) < 5


def test_the_smoother_separates_a_slow_rotation_from_the_bias_by_a_later_rest():
    turn = Tumble((0, 0, 1), Timetable(((-10, 30, np.radians(80)),)))
    samples, truth = by_hand(60, turn)
    turned = multiply(truth.q, conjugate(truth.q[0]))
    assert rms(errors(with_imuq(samples, "6d", smoothed=True).q, turned)[1]) < 1


@pytest.mark.parametrize(("axis", "fuse"), [((1, 0, 0), "6d"), ((0, 0, 1), "9d")])
@pytest.mark.parametrize("start", [-10, 10])
def test_a_slow_steady_turn_is_not_taken_for_bias(axis, fuse, start):
    turn = Tumble(axis, Timetable(((start, start + 100, np.radians(150)),)))
    assert final_error(*by_hand(50, turn, bias=(0.001, 0.001, 0.001)), fuse) < 0.5


def test_a_jump_of_the_bias_at_rest_is_followed():
    samples, truth = by_hand(60, STILL)
    jump = between(samples, 20, np.inf) * np.radians([0.5, 0.5, 0.5])
    assert final_error(replace(samples, gyro=samples.gyro + jump), truth) < 1


@pytest.mark.parametrize("smoothed", [False, True])
def test_sigma_covers_the_true_error_and_is_small(smoothed):
    samples, truth = by_hand(60)
    track = with_imuq(samples, smoothed=smoothed)
    assert (coverage(track.q, track.sigma, truth.q) > [55, 90, 55, 90]).all()
    assert (np.degrees(np.median(track.sigma, axis=0)) < [1, 2]).all()


def test_better_than_vqf_on_a_real_trial(real_data):
    trial = Trial.load(real_data / "broad" / "30_disturbed_stationary_magnet_C.mat")
    rows = np.flatnonzero(np.isfinite(trial.truth[:, 0]))
    rows = rows[rows >= trial.moving][:-1]
    for fuse in "6d", "9d":
        ours, theirs = with_imuq(trial.samples, fuse).q, with_vqf(trial.samples, fuse)
        ours, theirs = (score(q[rows + 1], trial.truth[rows], fuse) for q in (ours, theirs))
        assert ours < 0.85 * theirs


def test_the_tilt_agrees_with_real_devices(real_data):
    for samples, reference in devices.load(real_data).values():
        assert devices.tilt_difference(samples, with_imuq(samples, "6d").q, reference) < 2
