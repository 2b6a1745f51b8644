"""Where intervals end and what is summed over them, against closed forms and a scalar loop."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from imuq.integrators.kalman import strapdown
from imuq.integrators.kalman.settings import CLIPPING, INTERVAL_SECONDS
from imuq.rotation import angle_between, multiply
from imuq.samples import Samples
from imuq.simulation import Coning, Sensor, simulate
from imuq.stream import Mark
from tests.integrators.kalman.inputs import intervals_of

ROWS = 80
"""In an interval of `evenly_sampled`."""
STEP = INTERVAL_SECONDS / ROWS
TOP = 1.5 * CLIPPING.min_range
"""A rate at which a gyro may clip."""


def evenly_sampled(gyro, **sensors):
    return Samples(np.arange(len(gyro)) * STEP, gyro=np.asarray(gyro, float), **sensors)


@pytest.mark.parametrize("block_rows", [None, 37])
def test_an_interval_ends_on_the_grid_at_a_gap_and_at_each_sensors_first_reading(block_rows):
    accel, mag = np.ones((2, 5 * ROWS + 2, 3))
    accel[:3], mag[:50] = np.nan, 0.0
    samples = evenly_sampled(0 * mag, accel=accel, mag=mag).mark(Mark.GAP, [3 * ROWS + 9])
    intervals = intervals_of(samples, block_rows)
    last_rows = np.cumsum([interval.rows for interval in intervals]) - 1
    # The step across the gap takes no time, so the grid is one row later from there.
    on_grid = [ROWS, 2 * ROWS, 3 * ROWS, 4 * ROWS + 1, 5 * ROWS + 1]
    assert last_rows.tolist() == sorted([0, 3, 50, 3 * ROWS + 9, *on_grid])
    assert last_rows[[bool(interval.gap) for interval in intervals]].tolist() == [3 * ROWS + 9]


def test_the_strapdown_attitude_converges_at_fourth_order_in_coning():
    def error(rate):
        samples, truth = simulate(Coning(), 10, Sensor(rate=rate, averaging=True))
        q = strapdown.Strapdown(with_mag=False).push(samples).q[-1]
        return angle_between(multiply(truth.q[0], q), truth.q[-1])

    assert np.log2(error(20) / error(40)) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("block_rows", [None, 5])
def test_sums_match_a_scalar_loop_with_uneven_steps_and_missing_readings(block_rows):
    random, axis = np.random.default_rng(0), np.array([2, -1, 2]) / 3
    dt = np.append(0, random.uniform(0.02, 0.06, 45))
    t, rates = dt.cumsum(), random.normal(1, 0.5, len(dt))
    gyro, accel, mag = np.outer(rates, axis), *random.normal(0, 5, (2, len(t), 3))
    accel[1::3], mag[1::4], mag[2::4], mag[3::4, 0] = np.nan, np.nan, 0.0, np.inf
    halfway = Rotation.from_rotvec(np.outer((rates * dt).cumsum() - rates * dt / 2, axis))
    first, *others = intervals_of(Samples(t, gyro=gyro, accel=accel, mag=mag), block_rows)
    assert_allclose([first.accel, first.mag], [accel[0], mag[0]])
    assert len(others) == t[-1] // INTERVAL_SECONDS

    row = last_accel = last_mag = 0
    for interval in others:
        rows = range(row + 1, row + 1 + int(interval.rows))
        sums, means, seconds = np.zeros_like(interval.sums), np.zeros((3, 3)), np.zeros(3)
        for row in rows:
            axes, rate = halfway[row].as_matrix(), gyro[row]
            weights = np.array([dt[row], 0.0, 0.0])
            sums[:, strapdown.GYRO_ERRORS] += dt[row] * np.hstack([axes, np.kron(axes, rate)])
            if row % 3 != 1:
                w = weights[1] = t[row] - t[last_accel]
                force, last_accel = axes @ accel[row], row
                delayed = axes @ np.cross(rate, accel[row])
                sums[:, strapdown.ACCEL_ERRORS] += w * np.column_stack([axes, delayed])
                sums[:, strapdown.IMPULSE] += w * force
                middle = (t[row - 1] + t[row]) / 2
                sums[:, strapdown.DISPLACEMENT] += w * force * (t[rows[-1]] - middle)
            if row % 4 == 0:
                w, last_mag = t[row] - t[last_mag], row
                weights[2] = w
                sums[:, strapdown.MAG_AXES] += w * axes
                sums[:, strapdown.FIELD] += w * axes @ mag[row]
                sums[:, strapdown.MAG_RATE] += w * axes @ rate
            readings = np.nan_to_num([rate, accel[row], mag[row]], posinf=0)
            means, seconds = means + weights[:, None] * readings, seconds + weights
        sums[:, strapdown.MAG_AXES.start :] /= seconds[2]
        assert_allclose(interval.sums, sums, atol=1e-12)
        assert_allclose([interval.seconds, interval.accel_seconds, interval.mag_seconds], seconds)
        assert_allclose([interval.gyro, interval.accel, interval.mag], means / seconds[:, None])
        assert_allclose(interval.rate_square, np.average(rates[rows] ** 2, weights=dt[rows]))


def test_a_constant_force_gives_the_velocity_and_displacement_of_uniform_acceleration():
    t, force = np.random.default_rng(1).uniform(0.01, 0.1, 20).cumsum(), np.array([1.0, -2.0, 3.0])
    interval = intervals_of(Samples(t, gyro=np.zeros((20, 3)), accel=np.tile(force, (20, 1))))[-1]
    assert_allclose(interval.sums[:, strapdown.IMPULSE], force * interval.seconds)
    assert_allclose(interval.sums[:, strapdown.DISPLACEMENT], force * interval.seconds**2 / 2)


@pytest.mark.parametrize("accel_every", [1, 4])
def test_white_noise_is_measured_as_the_variance_of_its_integral(accel_every):
    gyro_sigma, accel_sigma, count = 0.02, 0.3, 100 * ROWS + 1
    gyro, accel = np.random.default_rng(2).normal(size=(2, count, 3))
    accel[np.arange(count) % accel_every > 0] = np.nan
    ramp = np.linspace([0, 0, 0], [1, -1, 2], count)
    samples = evenly_sampled(gyro_sigma * gyro + ramp, accel=accel_sigma * accel + 10 * ramp)
    intervals = intervals_of(samples, 1000)[1:]
    angle, velocity = np.mean([(each.angle_noise, each.velocity_noise) for each in intervals], 0)
    assert angle == pytest.approx(ROWS * (gyro_sigma * STEP) ** 2, rel=0.05)
    readings, weight = ROWS / accel_every, STEP * accel_every
    assert velocity == pytest.approx(readings * (accel_sigma * weight) ** 2, rel=0.1)


def missed_angle(rates, marked=None):
    """About z, in the last interval of a rotation about z. Each interval is a block of its own."""
    samples = evenly_sampled(np.outer(np.append(rates[0], rates), [0, 0, 1]))
    if marked is not None:
        samples = samples.mark(Mark.CLIPPED, np.append(False, marked))
    interval = intervals_of(samples, ROWS + 1)[-1]
    x, y, z = interval.sums[:, strapdown.CLIPPED_ANGLE]
    assert (x, y, interval.clipped) == pytest.approx((0, 0, z * z))
    return z


def flat_top(top, rows=ROWS // 2, base=0.0):
    """One interval's rates: at `top` for the first rows, and then at `base`."""
    return np.where(np.arange(ROWS) < rows, top, base)


@pytest.mark.parametrize("top", [TOP, -TOP, CLIPPING.min_range / 4])
def test_marked_clipping_misses_a_multiple_of_the_measured_angle_at_any_range(top):
    rates = flat_top(top, rows=10, base=top / 3)
    assert missed_angle(rates, rates == top) == pytest.approx(CLIPPING.loss * top * 10 * STEP)


def test_only_the_axes_at_the_end_of_the_range_miss_an_angle():
    gyro = np.zeros((ROWS + 1, 3))
    gyro[1] = TOP, -0.99 * TOP, 0.8 * TOP
    interval = intervals_of(evenly_sampled(gyro).mark(Mark.CLIPPED, [1]))[-1]
    measured = Rotation.from_rotvec(gyro[1] * STEP / 2).apply(gyro[1] * [1, 1, 0] * STEP)
    assert_allclose(interval.sums[:, strapdown.CLIPPED_ANGLE], CLIPPING.loss * measured)


@pytest.mark.parametrize("part", [0.25, 0.5])
def test_an_unmarked_flat_top_misses_more_the_longer_it_lasts(part):
    measured = TOP * part * INTERVAL_SECONDS
    expected = part * CLIPPING.loss * measured
    assert missed_angle(flat_top(TOP, part * ROWS)) == pytest.approx(expected, rel=0.02)


def test_a_rate_that_hardly_varies_is_a_spin_and_not_a_flat_top():
    def with_variation(relative_deviation):
        base = TOP * (1 - relative_deviation) / (1 + relative_deviation)
        return missed_angle(flat_top(TOP, base=base)) / missed_angle(flat_top(TOP))

    assert with_variation(0) < 1e-4
    assert with_variation(CLIPPING.steadiness) == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize(("slope", "counted"), [(0.7, 1), (1.4, 0)])
def test_a_top_counts_as_flat_up_to_a_slope(slope, counted):
    wobble = slope * CLIPPING.flatness * STEP * (np.arange(ROWS) % 2)
    part = missed_angle(flat_top(TOP) * (1 - wobble)) / missed_angle(flat_top(TOP))
    assert part == pytest.approx(counted, abs=0.02)


@pytest.mark.parametrize("earlier_peak", [0, TOP])
@pytest.mark.parametrize(("shortfall", "counts"), [(0.5, True), (1.5, False)])
def test_a_top_must_be_near_the_highest_rate_so_far_and_the_least_range(
    earlier_peak, shortfall, counts
):
    top = max(earlier_peak, CLIPPING.min_range) * (1 - shortfall * (1 - CLIPPING.nearness))
    rates = np.concatenate([flat_top(earlier_peak), np.zeros(ROWS), flat_top(top)])
    assert (missed_angle(rates) > 0) == counts


def test_the_weight_of_a_reading_after_a_long_dropout_is_limited():
    samples = evenly_sampled(np.zeros((20 * ROWS + 1, 3)))
    accel = np.zeros_like(samples.gyro)
    accel[[0, -1]] = 1.0
    *silent, last = intervals_of(replace(samples, accel=accel))[1:]
    assert not any(interval.accel_seconds for interval in silent)
    assert last.accel_seconds == strapdown.MAX_WEIGHT
