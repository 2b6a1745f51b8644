"""`offset="auto"`, on tracks whose clocks differ by a known time."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

import imuq
from imuq import ImuqError, ImuqWarning, Track
from tests.tracks import tumble, with_gap

STEP = 0.02
MOUNT = Rotation.from_euler("xyz", [20, -50, 110], degrees=True)


def offset_of(track, reference):
    """Any warning about the offset is an error here. Warnings about frames are ignored."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", ImuqWarning)
        warnings.filterwarnings("ignore", "the reference seems|the track is upside down")
        return imuq.compare(track, reference, offset="auto")["offset_s"]


def turning_at(speeds, start=0.0):
    """A track that turns about z at each speed, rad/s, for one step."""
    angles = np.append(0, np.cumsum(speeds)) * STEP
    turns = Rotation.from_rotvec(np.outer(angles, [0, 0, 1]))
    return Track.from_scipy(start + STEP * np.arange(len(angles)), turns)


def random_signal(count, seed=0):
    """With a mean of 0 and a variance of 1."""
    signal = gaussian_filter1d(np.random.default_rng(seed).normal(size=count), 2)
    return (signal - signal.mean()) / signal.std()


@pytest.mark.parametrize("offset", [61.2345, -43.2109])
def test_a_gyro_bias_and_another_mounting_do_not_move_the_offset(offset):
    t = 100 + np.arange(1201) / 100
    truth = tumble(t - 95) * MOUNT
    increments = (truth[:-1].inv() * truth[1:]).as_rotvec() / 0.01
    gyro = np.vstack([increments[:1], increments]) + np.radians([4, -3, 5])
    track = imuq.integrate(gyro, t - offset, method="exp")
    reference = Track.from_scipy(t[300:-100], tumble(t[300:-100] - 95))
    assert offset_of(track, reference) == pytest.approx(offset, abs=2e-5)


def test_a_camera_with_jitter_and_swapped_markers_gives_the_offset_within_a_millisecond():
    t, random = np.arange(4000) / 200, np.random.default_rng(0)
    errors = random.normal(0, np.radians(0.03), (len(t), 3))
    errors[1500:1700] += [0, 0, np.radians(8)]
    camera = Track.from_scipy(t + 0.4567, tumble(t) * Rotation.from_rotvec(errors))
    assert offset_of(Track.from_scipy(t, tumble(t)), camera) == pytest.approx(0.4567, abs=1e-3)


def test_a_sparse_reference_gives_the_offset_within_a_small_part_of_its_interval():
    dense, sparse = np.arange(1500) / 50, np.arange(2, 28, 0.25)
    track, reference = (
        Track.from_scipy(dense, tumble(dense)),
        Track.from_scipy(sparse + 3.1, tumble(sparse)),
    )
    assert offset_of(track, reference) == pytest.approx(3.1, abs=2e-3)


def partly_alike(correlation):
    """Two tracks, 7 s apart, whose root speeds have that correlation over the 12 s that they share.

    Outside those they are faster, so that a mean over a whole track would be the wrong one.
    """
    shared, other = random_signal(600), random_signal(600, seed=1)
    other = other - shared * np.mean(shared * other)
    mixed = correlation * shared + np.sqrt(1 - correlation**2) * other / other.std()
    before, after = 5 + random_signal(300, seed=2), 3 + random_signal(500, seed=3)
    track = turning_at((1 + 0.1 * np.append(before, shared)) ** 2)
    return track, turning_at((2 + 0.3 * np.append(mixed, after)) ** 2, start=6 + 7)


def test_the_speeds_must_have_a_correlation_of_four_fifths_where_the_tracks_overlap():
    assert offset_of(*partly_alike(0.805)) == pytest.approx(7, abs=STEP)
    with pytest.raises(ImuqError, match="Cannot find the time offset"):
        offset_of(*partly_alike(0.795))


def test_the_tracks_must_share_a_third_of_the_shorter_one():
    speeds = (1 + 0.2 * random_signal(2000)) ** 2
    track = turning_at(speeds[:600])
    assert offset_of(track, turning_at(speeds[390:])) == pytest.approx(-390 * STEP, abs=1e-5)
    with pytest.raises(ImuqError, match="Cannot find the time offset"):
        offset_of(track, turning_at(speeds[410:]))


def test_a_turntable_whose_speed_varies_by_one_percent_is_enough_but_not_by_a_thousandth():
    def offset_with(variation):
        speeds = 0.5 * (1 + variation * random_signal(700))
        return offset_of(turning_at(speeds[:600]), turning_at(speeds[100:], start=5))

    assert offset_with(0.01) == pytest.approx(3, abs=1e-5)
    with pytest.raises(ImuqError, match="no clear changes of angular speed"):
        offset_with(0.001)


def test_a_repeating_motion_takes_the_smallest_offset_between_the_clocks_and_counts_the_others():
    """Tracks of 4 and 6 periods share a third of the shorter one at 7 whole shifts."""
    period = (1 + 0.2 * random_signal(100)) ** 2
    track = replace(turning_at(np.tile(period, 4), start=3.4), origin=1000)
    reference = replace(turning_at(np.tile(period, 6), start=5.1), origin=994)
    with pytest.warns(ImuqWarning, match="the motion repeats, so 7 time offsets fit"):
        found = imuq.compare(track, reference, offset="auto", align="mean-heading")
    assert found["offset_s"] == pytest.approx(-0.3, abs=1e-5)


def test_a_motion_that_only_nearly_repeats_gives_the_true_offset_and_no_warning():
    roots = np.tile(random_signal(100), 7) + 0.25 * random_signal(700, seed=1)
    speeds = (1 + 0.2 * roots) ** 2
    assert offset_of(turning_at(speeds[200:]), turning_at(speeds)) == pytest.approx(4, abs=1e-5)


def test_a_reference_in_short_bursts_gives_the_offset_to_the_nearest_interval():
    speeds = (1 + 0.2 * random_signal(2000)) ** 2
    track, reference = turning_at(speeds), turning_at(speeds, start=2.5)
    bursts = reference[np.arange(len(reference)) % 40 < 5]
    assert offset_of(track, bursts) == pytest.approx(2.5, abs=STEP / 2)


def test_gaps_in_both_tracks_are_left_out():
    speeds = (1 + 0.2 * random_signal(1000)) ** 2
    track, reference = turning_at(speeds), turning_at(speeds, start=-1.234)
    found = offset_of(with_gap(track, 3, 9), with_gap(reference, 10, 15))
    assert found == pytest.approx(-1.234, abs=1e-5)
