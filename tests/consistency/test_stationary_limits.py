"""Each condition of a rest in docs/drift.md, with a case on either side of it."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from imuq.consistency.stationary import find_rests
from tests.calibration.logs import MOVING, G, piecewise

BIAS = np.array([0.5, -1.0, 0.25])
UP, FIELD = np.array([0, 0, G]), np.array([0, 20, -44])


def rest_times(samples, rows=1 << 14):
    """The start and end of each rest, to a tenth of a second."""
    return [(round(r.start, 1), round(r.end, 1)) for r in find_rests(samples.split(rows))]


def in_rotating_body(vector, axis, degrees):
    return Rotation.from_rotvec(-np.outer(degrees, axis), degrees=True).apply(vector)


# The gyro.


@pytest.mark.parametrize("rows", [1, 30, 1000])
def test_the_four_tenths_of_a_second_next_to_motion_are_left_out(rows):
    samples = piecewise((3, BIAS), (1, MOVING), (2, BIAS), (0.2, MOVING), (2, BIAS), rate=50)
    assert rest_times(samples, rows) == [(0, 2.6), (4.4, 5.6), (6.6, 8.2)]


def test_rests_are_not_merged_wherever_a_block_ends():
    samples = piecewise(*[(2, BIAS), (0.2, MOVING)] * 8, rate=20)
    assert len(rest_times(samples)) == 8
    assert rest_times(samples, rows=20) == rest_times(samples)


def test_very_large_blocks_give_the_same_rest():
    samples = piecewise((70, BIAS), rate=1000, noise=0.2)
    (large,), (small,) = (find_rests(samples.split(rows)) for rows in (1 << 16, 5000))
    assert_allclose([*large.rate, large.variance], [*small.rate, small.variance], rtol=1e-9)


@pytest.mark.parametrize(("seconds", "count"), [(1.2, 0), (1.4, 1)])
def test_a_rest_takes_about_a_second_and_a_half(seconds, count):
    assert len(rest_times(piecewise((1, MOVING), (seconds, BIAS), (1, MOVING)))) == count


@pytest.mark.parametrize(
    ("bias", "noise", "count"),
    [(6.8, 0, 1), ((0, -7.2, 0), 0, 0), (5, 1.5, 1), (0, 3, 0)],
    ids=["large bias", "too large", "noisy", "too noisy"],
)
def test_a_rest_needs_a_small_mean_rate_and_a_small_standard_deviation(bias, noise, count):
    assert rest_times(piecewise((6, bias), rate=400, noise=noise)) == [(0, 6)] * count


@pytest.mark.parametrize(
    ("noise", "bump", "count"), [(0, 0.15, 1), (0, 0.3, 2), (0.5, 0.3, 1), (0.5, 1, 2)]
)
def test_a_bump_beyond_the_gyros_noise_divides_a_rest(noise, bump, count):
    samples = piecewise((3, BIAS), (0.2, BIAS + np.array([bump, 0, 0])), (3, BIAS), noise=noise)
    assert len(rest_times(samples)) == count


def test_most_of_a_noisy_rest_is_found_at_a_low_sample_rate():
    found = rest_times(piecewise((100, BIAS), rate=10, noise=0.3))
    assert sum(end - start for start, end in found) > 88


@pytest.mark.parametrize(("pause", "count"), [(2, 1), (3, 2)])
def test_a_long_pause_in_the_samples_divides_a_rest(pause, count):
    samples = piecewise((6, BIAS))
    assert len(rest_times(replace(samples, t=samples.t + pause * (samples.t > 3)))) == count


@pytest.mark.parametrize(("seconds", "count"), [(1, 0), (8, 1)])
def test_a_noisy_gyro_needs_a_longer_rest(seconds, count):
    """Its mean has to be known to about 0.1 °/s: here to 0.21 and 0.075."""
    assert len(rest_times(piecewise((seconds, BIAS), rate=50, noise=1.5))) == count


@pytest.mark.parametrize(("slew", "count"), [(0.04, 1), (0.06, 0)])
def test_a_rate_that_changes_by_over_three_degrees_a_second_in_a_minute_is_no_rest(slew, count):
    samples = piecewise((6, BIAS), start=50, noise=0.01)
    samples.gyro[:, 1] += np.radians(slew) * (samples.t - 50)
    assert len(rest_times(samples)) == count


@pytest.mark.parametrize("seconds", [3, 30])
@pytest.mark.parametrize("every", [1, 7])
def test_a_rests_rate_and_gravity_are_the_means_of_its_readings(seconds, every):
    samples = piecewise((seconds, BIAS), noise=0.2)
    accel = UP + np.outer(samples.t, [0.002, 0, 0.003])
    readings = np.where(np.arange(len(accel))[:, None] % every, np.nan, accel)
    (rest,) = find_rests([replace(samples, accel=readings)])
    assert (rest.start, rest.end) == (samples.t[0], samples.t[-1])
    assert_allclose(rest.rate, samples.gyro.mean(axis=0), atol=1e-7)
    assert_allclose(rest.gravity, accel.mean(axis=0), atol=2e-4)


@pytest.mark.parametrize(("seconds", "repeats"), [(0.8, 60), (30, 3)])
def test_a_rests_variance_is_that_of_a_mean_of_white_noise(seconds, repeats):
    pieces = [(0.2, MOVING), (seconds + 0.8, BIAS)] * repeats
    rests = find_rests([piecewise(*pieces, (0.2, MOVING), rate=50, noise=0.1)])
    variance = np.mean([rest.variance for rest in rests])
    assert variance / np.radians(0.1) ** 2 == pytest.approx(1 / (50 * seconds), rel=0.15)


# The other sensors.


@pytest.mark.parametrize(("fraction_of_g", "count"), [(0.015, 1), (0.025, 0)])
def test_shaking_by_over_two_percent_of_g_is_no_rest(fraction_of_g, count):
    samples = piecewise((8, BIAS))
    shaking = fraction_of_g * G * np.sqrt(2) * np.cos(np.pi * samples.t)
    assert len(rest_times(replace(samples, accel=UP + np.outer(shaking, [1, 0, 0])))) == count


@pytest.mark.parametrize(("degrees", "count"), [(0.08, 1), (0.12, 0)])
@pytest.mark.parametrize(
    ("sensor", "vector"), [("accel", UP), ("mag", 1e-6 * FIELD), ("mag", 1e3 * FIELD)]
)
def test_gravity_or_a_field_that_rotates_by_over_a_tenth_of_a_degree_a_second_is_no_rest(
    sensor, vector, degrees, count
):
    samples = piecewise((6, BIAS), start=50)
    readings = in_rotating_body(vector, [1, 0, 0], degrees * samples.t)
    assert len(rest_times(replace(samples, **{sensor: readings}))) == count


def test_a_reading_that_is_held_over_many_rows_counts_once():
    """Four readings whose noise happens to line up are too few to show a turn."""
    samples = piecewise((4, BIAS))
    readings = FIELD + np.outer([0, 0.4, 0.5, 1.0], [1, 0, 0])
    assert rest_times(replace(samples, mag=readings.repeat(100, axis=0))) == [(0, 4)]


def fraction_found(seconds, degrees=0.0, correlation=0.0, repeats=150):
    """The fraction of steady intervals found as rests, with 1 % noise on the field.

    The field rotates at `degrees` °/s, and its noise has this lag-one `correlation`.
    """
    pieces = [(0.2, MOVING), (seconds + 0.8, BIAS)] * repeats
    samples = piecewise(*pieces, (0.2, MOVING), rate=5)
    white = np.random.default_rng(0).normal(0, 0.01, (len(samples), 3))
    noise = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white, axis=0)
    field = in_rotating_body([1, 0, 0], [0, 0, 1], degrees * samples.t)
    return len(rest_times(replace(samples, mag=50 * (field + noise)))) / repeats


@pytest.mark.parametrize(
    ("seconds", "correlation", "least"), [(0.6, 0, 0.98), (2, 0, 0.98), (6, 0.8, 0.9)]
)
def test_a_magnetometers_noise_is_seldom_taken_for_a_turn(seconds, correlation, least):
    assert fraction_found(seconds, correlation=correlation) >= least


@pytest.mark.parametrize(("seconds", "degrees"), [(2, 2.8), (6, 0.5)])
def test_a_turn_of_nine_standard_errors_is_seldom_missed(seconds, degrees):
    """The slope through n readings over T seconds has an error of 0.57° × √(12 / n) / T."""
    assert fraction_found(seconds, degrees, repeats=50) <= 0.1


@pytest.mark.parametrize("rows", [100, 1 << 14])
def test_a_slow_tilt_in_the_accelerometer_alone_is_cut_out_of_a_long_rest(rows):
    samples = piecewise((40, BIAS), rate=20)
    tilted = in_rotating_body(UP, [1, 0, 0], 0.15 * np.clip(samples.t - 16, 0, 8))
    assert_allclose(
        rest_times(replace(samples, accel=tilted), rows), [(0, 16), (24, 40)], atol=0.11
    )


# The other rests.


@pytest.mark.parametrize(
    ("change", "apart", "noise", "count"),
    [
        (0.3, 1, 0, 2),
        (0.4, 1, 0, 1),
        (0.7, 10, 0, 2),
        (0.9, 10, 0, 1),
        (0.55, 1, 1, 2),
        (1.2, 1, 1, 1),
    ],
)
def test_two_rests_agree_within_their_noise_and_the_drift_between_them(change, apart, noise, count):
    """Of two that do not, the one with the smaller rate is the rest."""
    pieces = (3, (change, 0, 0)), (apart, MOVING), (3, 0)
    found = rest_times(piecewise(*pieces, start=100, noise=noise))
    assert found == [(100, 102.6), (103.4 + apart, 106 + apart)][-count:]


@pytest.mark.parametrize(
    ("rates", "kept"),
    [
        ([1, 4, 1, -3, 1], [0, 2, 4]),
        ([1, 0.2, 1, 1], [0, 2, 3]),
        ([0, 2, 2], [0]),
        ([0, 2, 2, 2, 2], [1, 2, 3, 4]),
        ([0, *[3, -3, 5, -5] * 2, 0], [0, 9]),
    ],
)
def test_the_rests_kept_are_those_that_agree_with_most_others_or_have_the_least_rate(rates, kept):
    samples = piecewise(*(piece for z in rates for piece in [(2, (0, 0, z)), (1, MOVING)]), rate=20)
    assert [end // 3 for _, end in rest_times(samples)] == kept
