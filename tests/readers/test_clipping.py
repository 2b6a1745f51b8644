"""A gyro at the end of its range: which flat tops are clipping, and how they are reported."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from imuq import ImuqWarning, Samples, integrate
from imuq.readers.clipping import ClippingMarker
from imuq.report import Report
from imuq.stream import Mark
from tests.imu_logs import DEGREE

T = np.arange(400) / 100


def clipping(rates, axis=0, rows=1000):
    """The marked rows and the warning, of one axis's rates in deg/s. Another has fine noise."""
    gyro = np.zeros((len(rates), 3))
    gyro[:, axis] = rates
    if np.any(rates != np.rint(rates)):
        gyro[:, axis - 1] = np.random.default_rng(0).normal(0, 0.05, len(rates))
    samples, report = Samples(np.arange(len(rates)) / 100, gyro=gyro * DEGREE), Report()
    blocks = ClippingMarker(report).run(samples.split(rows))
    marked = Samples.join(list(blocks)).marked(Mark.CLIPPED)
    return np.flatnonzero(marked).tolist(), report.warnings.get("clipping")


def flat_top(level, length, slope=10.1):
    """Rates that rise by `slope` a row to the level, stay there from row 20 on, and fall."""
    rise = level - slope * np.arange(20, 0, -1)
    return np.concatenate([rise, np.full(length, level), rise[::-1]])


@pytest.mark.parametrize("rows", [1, 2, 5, 1000])
@pytest.mark.parametrize(("axis", "sign"), [(0, 1), (1, -1), (2, 1)])
def test_each_top_is_counted_and_the_first_is_named(axis, sign, rows):
    marked, found = clipping(sign * np.tile(flat_top(500, 10), 3), axis, rows)
    assert marked == [row + 50 * top for top in range(3) for row in range(22, 30)]
    assert f"{'xyz'[axis]} axis clips at 500 deg/s at t = 0.220 s" in found.message
    assert found.count == 3


@pytest.mark.parametrize(
    ("level", "length", "clips"),
    [
        (250, 2, False),
        (250, 3, True),
        (245, 3, True),
        (1998, 3, True),
        (280, 3, False),
        (280, 4, True),
    ],
)
def test_three_equal_samples_are_enough_only_at_a_common_range(level, length, clips):
    assert clipping(flat_top(level, length, slope=level / 24.1))[0] == [19 + length] * clips


@pytest.mark.parametrize(("level", "clips"), [(95, False), (105, True)])
def test_a_flat_top_under_100_degrees_a_second_is_not_clipping(level, clips):
    assert bool(clipping(flat_top(level, 10, slope=4.1))[0]) == clips


@pytest.mark.parametrize(("slope", "clips"), [(0.9, False), (1.1, True)])
def test_a_top_is_clipping_only_if_its_estimated_overshoot_exceeds_2_percent(slope, clips):
    assert bool(clipping(flat_top(500, 10, slope))[0]) == clips


@pytest.mark.parametrize(("length", "clips"), [(14, False), (16, True)])
def test_a_coarse_gyros_top_is_clipping_only_if_its_estimated_overshoot_exceeds_15_counts(
    length, clips
):
    assert bool(clipping(flat_top(250, length, slope=1))[0]) == clips


@pytest.mark.parametrize(("ripple", "clips"), [(0.05, True), (0.2, False)])
def test_a_top_may_have_the_ripple_that_a_calibration_leaves(ripple, clips):
    rates = flat_top(500, 10)
    rates[21:30:2] += ripple
    assert clipping(rates, rows=16)[0] == list(range(22, 30)) * clips


@pytest.mark.parametrize("rows", [5, 1000])
@pytest.mark.parametrize(("earlier_peak", "clips"), [(503, True), (520, False)])
def test_a_top_below_an_earlier_rate_is_not_clipping(earlier_peak, clips, rows):
    for before in flat_top(earlier_peak, 1), flat_top(earlier_peak, 2):
        rates = np.concatenate([before, flat_top(500, 10)])
        assert bool(clipping(rates, rows=rows)[0]) == clips


@pytest.mark.parametrize("rows", [100, 1000])
def test_a_top_below_a_peak_of_many_blocks_earlier_is_not_clipping(rows):
    rates = np.concatenate([flat_top(500, 1), np.zeros(759), flat_top(300, 10), flat_top(500, 10)])
    assert clipping(rates, rows=rows)[0] == list(range(872, 880))


@pytest.mark.parametrize("rows", [7, 100, 300, 1000])
def test_a_long_top_stays_marked_to_its_end_and_counts_once(rows):
    rates = np.concatenate([np.zeros(277), flat_top(500, 700)])
    marked, found = clipping(rates, rows=rows)
    assert marked == list(range(299, 997)) and found.count == 1


def test_clipping_is_a_warning_of_integrate():
    gyro = np.outer((400 * np.sin(2 * T)).clip(-250, 250), [0, 1, 0])
    with pytest.warns(
        ImuqWarning, match=r"y axis clips at 250 deg/s at t = 0\.[34]\d+ s \(3 in all\)"
    ):
        integrate(gyro, T, gyro_unit="deg/s")


# Ten seconds of a swing, in rad/s

LONG_T = np.arange(2000) / 200
SWING = 6 * np.sin(LONG_T * 4) * (LONG_T > 3)


def clipped(rates, rows=10_000):
    """Whether each row is marked, and the report, for rates about y in rad/s."""
    report = Report()
    samples = Samples(LONG_T, gyro=np.column_stack([0 * LONG_T, rates, 0 * LONG_T]))
    blocks = ClippingMarker(report).run(samples.split(rows))
    return Samples.join(list(blocks)).marked(Mark.CLIPPED), report


@pytest.mark.parametrize("limit", [np.radians(250), 3.1])
def test_the_flat_tops_of_a_clipped_swing_are_marked_whatever_the_block_size(limit):
    marks, report = clipped(SWING.clip(-limit, limit))
    over = np.abs(SWING) >= limit
    assert not marks[~over].any()
    assert marks[over].mean() > 0.9
    assert f"y axis clips at {np.degrees(limit):.0f}" in report.warnings["clipping"].message
    assert_array_equal(clipped(SWING.clip(-limit, limit), rows=7)[0], marks)


@pytest.mark.parametrize(
    "rates",
    [
        SWING,
        np.round(3 * np.sin(LONG_T), 2),
        np.pi * (LONG_T > 3),
        np.repeat(SWING[::5], 5),
        5 + np.random.default_rng(0).normal(0, 0.02, len(LONG_T)).round(3),
    ],
    ids=["smooth", "rounded", "a step", "held samples", "a noisy spin"],
)
def test_true_peaks_are_not_clipping(rates):
    assert not clipped(rates)[0].any()
