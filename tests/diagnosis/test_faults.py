import numpy as np
import pytest
from numpy.testing import assert_array_equal

from imuq.readers.clipping import ClippingMarker
from imuq.report import Report
from imuq.samples import Samples
from imuq.stream import Mark

T = np.arange(2000) / 200
SWING = 6 * np.sin(T * 4) * (T > 3)


def clipped(rates, rows=10_000):
    report = Report()
    samples = Samples(T, gyro=np.column_stack([0 * T, rates, 0 * T]))
    blocks = ClippingMarker(report).run(samples.split(rows))
    return Samples.join(list(blocks)).marked(Mark.CLIPPED), report


@pytest.mark.parametrize("limit", [np.radians(250), 3.1])
def test_flat_tops_are_found(limit):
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
        np.round(3 * np.sin(T), 2),
        np.pi * (T > 3),
        np.repeat(SWING[::5], 5),
        5 + np.random.default_rng(0).normal(0, 0.02, len(T)).round(3),
    ],
    ids=["smooth", "rounded", "a step", "held samples", "a noisy spin"],
)
def test_true_peaks_are_not_clipping(rates):
    assert not clipped(rates)[0].any()
