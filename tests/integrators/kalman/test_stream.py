"""The fusion stage on any stream: block sizes, frames, the start, and refusals."""

import tracemalloc
from collections import deque
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.fusion.scenarios import consumer_imu
from benchmarks.fusion.scoring import errors, with_imuq
from imuq.errors import ImuqError
from imuq.integrators.kalman import Fusion, smooth
from imuq.options import TrackSettings
from imuq.report import Report
from imuq.rotation import angle_between, conjugate, from_euler, multiply, rotate, to_euler
from imuq.samples import Samples
from imuq.simulation import HANDHELD, STILL, Sensor, Spin, simulate, stream
from imuq.stream import Mark
from imuq.track import Track
from imuq.units import GRAVITY

SETTINGS = TrackSettings(fuse="9d", uncertainty=True)
UP_AND_NORTH = {
    "enu": ((0, 0, 1), (0, 1, 0)),
    "ned": ((0, 0, -1), (1, 0, 0)),
    "nwu": ((0, 0, 1), (1, 0, 0)),
}
both_passes = pytest.mark.parametrize("smoothed", [False, True])


@pytest.fixture(scope="module")
def irregular():
    """Uneven steps, a late and slow magnetometer, missing forces, a gap and clipped rows."""
    samples, _ = simulate(HANDHELD, 12, consumer_imu(0, rate=50, jitter=0.3))
    rows = np.arange(len(samples))[:, None]
    accel = np.where(rows % 7 == 0, np.nan, samples.accel)
    mag = np.where(rows % 4 == 3, samples.mag, np.nan)
    samples = replace(samples, accel=accel, mag=mag, origin=1_700_000_000)
    return samples.mark(Mark.GAP, [300]).mark(Mark.CLIPPED, slice(400, 403))


def lying_still(q, world, seconds=2.0):
    up, north = np.array(UP_AND_NORTH[world])
    t = np.arange(0, seconds, 0.02)
    accel, mag = (
        np.tile(rotate(conjugate(q), vector), (len(t), 1))
        for vector in (GRAVITY * up, 20 * north - 44 * up)
    )
    return Samples(t, gyro=0 * accel, accel=accel, mag=mag)


@pytest.mark.parametrize("rows", [1, 7, 100])
def test_block_size_changes_nothing_and_no_row_is_held(irregular, rows):
    whole, fusion = with_imuq(irregular), Fusion(SETTINGS, Report())
    blocks = list(irregular.split(rows))
    tracks = [next(fusion.push(block)) for block in blocks]
    assert list(map(len, tracks)) == list(map(len, blocks))
    joined = Track.join(tracks)
    np.testing.assert_allclose(joined.q, whole.q, atol=1e-9)
    np.testing.assert_allclose(joined.sigma, whole.sigma, atol=1e-9)
    assert joined.origin == irregular.origin
    assert np.array_equal(joined.marks, irregular.marks)

    smoothed = Track.join(list(smooth(blocks, SETTINGS, Report())))
    np.testing.assert_allclose(smoothed.q, with_imuq(irregular, smoothed=True).q, atol=1e-8)


def test_later_samples_change_no_row(irregular):
    whole = with_imuq(irregular)
    for end in 5, 123, 301:
        part = with_imuq(irregular.take(slice(end)))
        np.testing.assert_allclose(part.q, whole.q[:end], atol=1e-9)


@both_passes
def test_quaternions_are_unit_and_continuous_in_sign(irregular, smoothed):
    for samples in irregular, simulate(Spin((3, 1, 2)), 10)[0]:
        q = with_imuq(samples, smoothed=smoothed, world="ned").q
        np.testing.assert_allclose(np.linalg.norm(q, axis=1), 1, atol=1e-12)
        assert (np.sum(q[1:] * q[:-1], axis=1) > 0).all()


def test_a_smoothed_track_has_no_steps_at_the_updates():
    samples, truth = simulate(HANDHELD, 20, consumer_imu(1, noise=0.0))

    def largest_step(smoothed):
        error = multiply(with_imuq(samples, smoothed=smoothed).q, conjugate(truth.q))
        return np.degrees(angle_between(error[1:], error[:-1]).max())

    assert largest_step(smoothed=True) < 0.02 < largest_step(smoothed=False)


@both_passes
@pytest.mark.parametrize("world", UP_AND_NORTH)
def test_the_start_comes_from_gravity_and_north(world, smoothed):
    poses = Rotation.random(4, random_state=0).as_quat(scalar_first=True)
    for q in *poses, (1, 0, 0, 0), (0, 1, 0, 0):
        samples = lying_still(q, world)
        assert angle_between(with_imuq(samples, "9d", smoothed, world=world).q, q).max() < 1e-6
        without_yaw = from_euler(to_euler(q) * [1, 1, 0])
        track = with_imuq(samples, "6d", smoothed, world=world)
        assert angle_between(track.q, without_yaw).max() < 1e-6


@both_passes
def test_6d_starts_at_yaw_zero_in_mid_motion(smoothed):
    samples, _ = simulate(HANDHELD, 15, consumer_imu(2))
    track = with_imuq(samples.take(samples.t > 7), "6d", smoothed)
    assert to_euler(track.q[0])[2] == pytest.approx(0, abs=1e-9)


@both_passes
@pytest.mark.parametrize("fuse", ["6d", "9d"])
def test_a_given_start_is_the_first_row_and_defines_the_heading(fuse, smoothed):
    samples, truth = simulate(HANDHELD, 30, consumer_imu(3, rate=50))
    turned = multiply(from_euler([0, 0, 2.0]), truth.q)
    start = from_euler([0.05, 0, 2.0])
    track = with_imuq(samples, fuse, smoothed, start=start)
    np.testing.assert_allclose(track.q[0], start, atol=1e-12)
    assert errors(track.q, turned)[2, -500:].max() < 1.5


def test_sigma_is_given_only_on_request(irregular):
    assert next(Fusion(TrackSettings(fuse="6d"), Report()).push(irregular)).sigma is None


def test_a_healthy_log_reports_its_bias_and_no_warning():
    report = Report()
    samples, _ = simulate(STILL, 20, Sensor(bias=tuple(np.radians([5, -5, 2]))))
    with_imuq(samples, report=report, method="rk4")
    found = report.facts["fused bias"].removesuffix(" °/s at the end").split(",")
    assert list(map(float, found)) == pytest.approx([5, -5, 2], abs=0.005)
    assert "hard iron" not in report.facts
    assert "--method rk4 has no effect" in str(report.hints["fusion method"])
    assert not report.warnings


@both_passes
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: {"accel": None}, "needs the accelerometer, and none was found"),
        (lambda s: {"mag": None}, "needs the magnetometer, and none was found"),
        (lambda s: {"accel": s.accel * np.nan}, "accelerometer, and its columns hold only zeros"),
        (lambda s: {"mag": s.mag * 0}, "magnetometer, and its columns hold only zeros"),
        (lambda s: {"accel": s.accel / GRAVITY}, "needs gravity, but the accelerometer averages 1"),
        (lambda s: {"accel": s.accel * 100}, "give --accel-unit"),
    ],
)
def test_a_missing_sensor_is_refused(change, message, smoothed):
    samples, _ = simulate(HANDHELD, 3)
    with pytest.raises(ImuqError, match=message):
        with_imuq(replace(samples, **change(samples)), smoothed=smoothed)


def test_a_linear_acceleration_is_refused_before_the_stream_ends():
    samples, truth = simulate(HANDHELD, 15, consumer_imu(4, rate=50))
    linear = samples.accel - rotate(conjugate(truth.q), [0, 0, GRAVITY])
    with pytest.raises(ImuqError, match="linear acceleration"):
        next(Fusion(SETTINGS, Report()).push(replace(samples, accel=3 * linear)))


def test_a_sensor_that_starts_late_is_warned_of_and_then_used():
    samples, truth = simulate(HANDHELD, 40, consumer_imu(5, rate=50))
    late, report = np.where(samples.t[:, None] < 15, np.nan, 1), Report()
    track = with_imuq(replace(samples, mag=samples.mag * late), report=report)
    assert list(report.warnings) == ["silent magnetometer"]
    assert errors(track.q, truth.q)[2, -500:].max() < 1


@both_passes
def test_one_row_and_a_clock_that_stalls_or_runs_back(smoothed):
    pose = from_euler([0.3, -0.2, 1.0])
    samples = lying_still(pose, "enu")
    for case in samples.take(slice(1)), *(replace(samples, t=k * samples.t) for k in (0, -1)):
        assert angle_between(with_imuq(case, smoothed=smoothed).q, pose).max() < 1e-6


def test_an_empty_stream_gives_no_rows():
    assert not list(smooth([], SETTINGS, Report()))
    assert not list(Fusion(SETTINGS, Report()).run([]))


def test_memory_is_flat():
    def peak(seconds):
        blocks = (samples for samples, _ in stream(HANDHELD, seconds, Sensor(rate=50), rows=500))
        tracemalloc.start()
        deque(Fusion(SETTINGS, Report()).run(blocks), maxlen=0)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(120) < 1.1 * peak(30)
