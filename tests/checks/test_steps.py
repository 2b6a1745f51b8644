"""The summary of a log's steps: their count and rate, dropouts, and large rotations per step."""

import numpy as np
import pytest

from imuq import ImuqWarning, Integrator, Samples
from tests.imu_logs import DEGREE, saved
from tests.tables import read

T = np.arange(101) / 100


def spinning(t, degrees_per_second=10):
    return Samples(t, gyro=np.outer(0 * t + degrees_per_second, [2, -1, 2]) * DEGREE / 3)


@pytest.mark.parametrize(
    ("t", "samples", "dropouts"),
    [
        (50 + T, "101 over 1.000 s, 100 Hz", None),
        (np.delete(T, 50), "100 over 1.000 s, 99 Hz", None),
        (np.delete(T, [20, 21, 50, 51, 52]), "96 over 1.000 s, 95 Hz", "2, integrated across"),
        (T + 9 * (T > 0.5), "101 over 10.000 s, 100 Hz", None),
        (T[:1], "1 over 0.000 s", None),
    ],
    ids=["even", "one sample lost", "two dropouts", "a gap is not in the rate", "one row"],
)
def test_the_summary_counts_samples_and_dropouts(tmp_path, t, samples, dropouts):
    facts = read(saved(tmp_path, spinning(t)))[1].facts
    assert (facts["samples"], facts.get("dropouts")) == (samples, dropouts)


def test_a_raw_clock_that_goes_back_is_a_warning(tmp_path):
    report = read(saved(tmp_path, spinning(np.concatenate([T, T, T]))), timing="raw")[1]
    assert "goes back at line 103 " in report.warnings["restarts"].message
    assert report.warnings["restarts"].count == 2
    repeated = saved(tmp_path, spinning(np.sort([*T, 0.5])))
    assert "restarts" not in read(repeated, timing="raw")[1].warnings


@pytest.mark.parametrize("interval", [0.1, 2])
def test_a_rotation_of_over_45_degrees_in_one_step_is_a_warning(tmp_path, interval):
    t = interval * np.arange(20)
    assert not read(saved(tmp_path, spinning(t, 44 / interval)))[1].warnings
    rates = np.where(np.arange(20) < 15, 44, 46) / interval
    found = read(saved(tmp_path, spinning(t, rates)))[1].warnings["large steps"]
    assert "46° in one step at line 17 " in found.message and found.count == 5


def test_the_step_across_a_gap_is_not_reported_as_a_large_rotation():
    log = spinning(np.array([0, 0.01, 5, 5.01]), 100)
    with pytest.warns(ImuqWarning) as caught:
        Integrator().update(log.t, log.gyro)
    assert ["jumps ahead" in str(each.message) for each in caught] == [True]
