"""The estimated sample interval, and which longer steps are dropouts and gaps."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq import ImuqWarning, Integrator, integrate, read_log
from imuq.sampling import Sampling
from tests.tables import HEADER, lines, read, save

ROW = np.arange(600)
T = ROW / 100
FIVES = ROW // 5 * 0.05
YAW_RATE = 0.05


def log_of(path, stamps, header=HEADER):
    return save(path, lines(stamps, np.tile([0, 0, YAW_RATE], (len(stamps), 1)), header=header))


def seconds_integrated(track):
    """The time over which YAW_RATE was integrated, from the final yaw; valid below 360°."""
    return np.radians(track.euler()[-1, 2] % 360) / YAW_RATE


@pytest.mark.parametrize(
    ("stamps", "interval"),
    [
        pytest.param(T[:3], 0.01, id="three rows"),
        pytest.param(ROW[:50] * 10.0, 10, id="slow"),
        pytest.param(T + ROW // 20 * 0.4, 0.01, id="frequent dropouts"),
        pytest.param(T % 0.25, 0.01, id="frequent restarts"),
        pytest.param(np.minimum(T, 4), 0.01, id="a clock that stops"),
        pytest.param(np.round(T * 1.25, 2), 0.0125, id="rounded"),
        pytest.param(FIVES[3:-1], 0.01, id="batches cut at both ends"),
        pytest.param(FIVES + 30 * (ROW >= 300), 0.01, id="batches and a gap"),
        pytest.param(FIVES - 3 * (ROW >= 300), 0.01, id="batches and a restart"),
        pytest.param(ROW[:300] // 100 * 1.0, 0.01, id="three whole seconds"),
    ],
)
def test_the_estimated_interval_is_that_at_which_the_samples_were_taken(imuq, stamps, interval):
    found = json.loads(imuq("inspect", log_of("log.csv", stamps), "--json").stdout)
    assert found["time"]["step_s"] == pytest.approx(interval, rel=0.01)


def test_the_estimated_interval_is_not_biased_by_rounding_or_dropouts():
    stamps = np.delete(np.round(np.arange(4000) / 300, 3), np.s_[500::500])
    assert Sampling.of(stamps).interval == pytest.approx(1 / 300, rel=0.005)


@pytest.mark.parametrize("per_second", [1e3, 1e6])
def test_the_unit_of_a_batched_clock_follows_from_the_sample_interval(tmp_path, per_second):
    stamps = ROW // 50 * 0.5 + ROW % 50 * 1e-4
    header = HEADER.replace("time (s)", "time")
    samples, _ = read(log_of(tmp_path / "log.csv", stamps * per_second, header))
    assert_allclose(samples.t, T, atol=1e-3)


@pytest.mark.parametrize(("lost", "reported"), [(1, False), (2, True)])
def test_two_lost_samples_are_a_dropout(tmp_path, lost, reported):
    _, report = read(log_of(tmp_path / "log.csv", np.delete(T, np.s_[200 : 200 + lost])))
    assert ("dropouts" in report.facts) == reported
    assert not report.warnings


@pytest.mark.parametrize(
    ("stamps", "step", "max_gap", "is_gap"),
    [
        (T + 0.21, 1.0, None, False),  # In floating point, 4.2 − 3.2 is over 1.
        (T, 1.05, None, True),
        (ROW[:20] * 2.0, 19, None, False),
        (ROW[:20] * 2.0, 21, None, True),
        (ROW // 100 * 1.0, 2, None, False),
        (ROW // 100 * 1.0, 3, None, True),
        (T, 0.15, 0.2, False),
        (T, 0.25, 0.2, True),
        (T, 4, 5, False),
    ],
)
def test_a_gap_is_over_a_second_and_well_over_the_sample_interval(
    tmp_path, stamps, step, max_gap, is_gap
):
    half = len(stamps) // 2
    stamps = np.append(stamps[:half], stamps[half:] - stamps[half] + stamps[half - 1] + step)
    _, report = read(log_of(tmp_path / "log.csv", stamps), max_gap=max_gap)
    assert ("gaps" in report.warnings) == is_gap
    if is_gap:
        assert f"ahead by {step:g} s at line {half + 2} " in report.warnings["gaps"].message


@pytest.mark.parametrize("rows", [1, 2, 6])
def test_an_integrator_holds_the_attitude_across_gaps_in_blocks_of_any_size(rows):
    t, integrator = 100 + np.array([0, 0.5, 3, 3.5, 4.25, 9]), Integrator(method="exp")
    with pytest.warns(ImuqWarning, match=r"ahead by 2\.5 s at t = 103\.000 s"):
        for block in t.reshape(-1, rows):
            track = integrator.update(block, [[0, 0, YAW_RATE]] * rows)
    assert seconds_integrated(track) == pytest.approx(0.5 + 0.5 + 0.75)


@pytest.mark.filterwarnings("ignore::imuq.ImuqWarning")
@pytest.mark.parametrize(
    ("max_gap", "bridged"), [(0.2, 0), (None, 0.5), (3, 0.5 + 2), (10, 0.5 + 2 + 5)]
)
def test_max_gap_replaces_the_gap_marks_of_samples_that_were_read_before(
    tmp_path, max_gap, bridged
):
    """The restart at row 500 is never integrated across, since its duration is unknown."""
    steps = np.full(599, 0.01)
    steps[[100, 200, 300, 499]] = 0.5, 2, 5, -7
    samples = read_log(log_of(tmp_path / "log.csv", np.append(0, steps.cumsum())))
    track = integrate(samples, max_gap=max_gap, method="exp")
    assert seconds_integrated(track) == pytest.approx(595 * 0.01 + bridged)


def test_max_gap_changes_nothing_in_samples_with_no_gap(tmp_path):
    track = integrate(read_log(log_of(tmp_path / "log.csv", T)), max_gap=5, method="exp")
    assert seconds_integrated(track) == pytest.approx(T[-1])
