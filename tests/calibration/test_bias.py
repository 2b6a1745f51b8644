"""The bias that --bias removes: from all rests, from a time range, and from the rests so far."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from imuq import ImuqError, ImuqWarning, Integrator, Track
from imuq.calibration.bias import WALKS, BiasCurve
from imuq.consistency.stationary import Rest
from tests.calibration.logs import MOVING, integrated_rates, piecewise, run

BIAS = np.array([0.5, -1.0, 0.25])
UNIX = 1_700_000_000


def removed(samples, track):
    """The bias removed from each sample, in °/s. The first sample is never integrated."""
    bias = np.degrees(samples.gyro[1:]) - integrated_rates(track)
    return np.vstack([bias[:1], bias])


# From all the rests of a log.


def test_the_bias_follows_a_straight_line_from_rest_to_rest():
    """The 0.4 s next to the motion is left out, so the rests' middles are at 1.3 and 24.7 s."""
    samples = piecewise((3, BIAS), (20, MOVING), (3, BIAS + 0.3), rate=20)
    outcome = run(samples, bias="auto")
    share = np.interp(samples.t[1:], [1.3, 24.7], [0, 1])
    assert_allclose(removed(samples, outcome.track)[1:], BIAS + 0.3 * share[:, None], atol=1e-9)
    assert not outcome.warnings


def test_a_noisy_rest_has_little_weight_beside_quiet_ones():
    samples = piecewise((3, BIAS), (2, MOVING), (3, BIAS + 0.15), (2, MOVING), (3, BIAS))
    samples.gyro[500:800] += np.radians(np.random.default_rng(0).normal(0, 1, (300, 3)))
    outcome = run(samples, bias="auto")
    assert "from 3 rests" in outcome.summary
    assert np.abs(removed(samples, outcome.track) - BIAS).max() < 0.01


def test_a_bias_that_drifts_during_one_long_rest_is_followed():
    samples = piecewise((60, BIAS), rate=20, noise=0.02)
    true = BIAS + 0.01 * samples.t[:, None]
    samples = replace(samples, gyro=samples.gyro + np.radians(true - BIAS))
    errors = removed(samples, run(samples, bias="auto").track) - true
    assert np.abs(errors[(samples.t > 5) & (samples.t < 53)]).max() < 0.01


@pytest.mark.parametrize("walk", [0, 0.001, 0.01, 0.05])
def test_the_curve_is_the_posterior_mean_of_the_likeliest_random_walk(walk):
    """Against the same model solved in one piece, with dense matrices."""
    rng = np.random.default_rng(0)
    t, sigmas = rng.uniform(2, 20, 15).cumsum(), np.radians(rng.uniform(0.002, 0.05, 15))
    steps = np.radians(walk) * np.sqrt(np.diff(t, prepend=0))[:, None] * rng.normal(size=(15, 3))
    rates = 0.01 + steps.cumsum(axis=0) + sigmas[:, None] * rng.normal(size=(15, 3))
    difference, noise = np.diff(np.eye(15), axis=0), np.diag(sigmas**2)

    def log_likelihood(walk):
        covariance = difference @ noise @ difference.T + np.diag(walk**2 * np.diff(t))
        return multivariate_normal(cov=covariance).logpdf((difference @ rates).T).sum()

    prior = difference.T / (max(WALKS, key=log_likelihood) ** 2 * np.diff(t)) @ difference
    expected = np.linalg.solve(np.eye(15) + noise @ prior, rates)
    rests = [
        Rest(0, middle - 1, middle + 1, rate, sigma**2, np.zeros(3))
        for middle, rate, sigma in zip(t, rates, sigmas, strict=True)
    ]
    assert_allclose(BiasCurve.through(rests).at(t), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("count", "words"),
    [
        (1, "1 rest (t = 100.0 to 102.6 s)"),
        (3, "3 rests (t = 100.0 to 102.6, 104.4 to 106.6, 108.4 to 110.6 s)"),
        (4, "4 rests (t = 100.0 to 102.6, 104.4 to 106.6, 108.4 to 110.6 s, …)"),
    ],
)
def test_the_summary_gives_the_bias_and_the_first_rests(count, words):
    samples = piecewise(*[(3, BIAS), (1, MOVING)] * count, start=100)
    assert f"bias: 0.500, -1.000, 0.250 °/s from {words}" in run(samples, bias="auto").summary


def test_the_summarys_bias_weighs_the_rests_by_their_lengths():
    samples = piecewise((2.4, 0), (9, MOVING), (6.4, (0.4, 0, 0)))
    assert "bias: 0.300, 0.000, 0.000 °/s" in run(samples, bias="auto").summary


@pytest.mark.parametrize(
    ("bias", "rests", "hinted"), [(2, 1, True), (1.5, 1, False), (2, 2, False)]
)
def test_over_three_degrees_a_second_from_a_single_rest_gets_a_hint(bias, rests, hinted):
    summary = run(piecewise(*[(3, bias), (1, MOVING)] * rests, rate=20), bias="auto").summary
    assert ("the bias is large" in summary) == hinted


def test_with_no_rest_nothing_is_removed_and_a_time_range_is_suggested():
    samples = piecewise((3, MOVING))
    outcome = run(samples, bias="auto")
    assert_allclose(removed(samples, outcome.track), 0, atol=1e-9)
    assert "bias: not removed" in outcome.summary
    assert "--bias START:END" in outcome.warnings


# From a time range.


@pytest.mark.parametrize(
    ("time_range", "start", "end"),
    [
        ("102:105", 102, 105),
        (":103", 100, 103),
        ("107:", 107, 110),
        ("90:104", 100, 104),
        ("+1.002:+4.002", 101, 104),
        ("1.002:4.002", 101, 104),
        (":4.002", 100, 104),
    ],
)
def test_a_time_range_gives_the_mean_of_its_samples(time_range, start, end):
    samples = piecewise((10, BIAS), start=100, noise=0.5)
    within = (samples.t > start) & (samples.t < end)
    if time_range.endswith("4.002"):  # From the first sample, which is half an interval late.
        within = (samples.t > start + 0.01 * (start > 100)) & (samples.t < end + 0.01)
    mean = np.degrees(samples.gyro[within].mean(axis=0))
    outcome = run(samples, bias=time_range)
    assert np.abs(removed(samples, outcome.track) - mean).max() < 1e-9
    assert f"{mean[2]:.3f} °/s from t = {start}.0 to {end}.0 s" in outcome.summary
    assert not outcome.warnings


@pytest.mark.parametrize(("deviation", "warned"), [(2.5, False), (3.5, True)])
def test_a_time_range_in_which_the_rates_vary_gets_a_warning(deviation, warned):
    samples = piecewise(*[(0.5, (5 + deviation, 5, 5)), (0.5, (5 - deviation, 5, 5))] * 3)
    warnings = run(samples, bias="1:3").warnings
    assert ("moved in the time range of --bias, t = 1.0 to 3.0 s" in warnings) == warned


def test_a_time_range_after_the_log_is_refused_with_the_logs_times():
    samples = replace(piecewise((2, BIAS)), origin=UNIX)
    with pytest.raises(ImuqError, match=rf"from t = {UNIX}\.005 to {UNIX + 1}\.995 s"):
        run(samples, bias="+5:+6")


# From the rests so far.


def live(samples, rows=1000):
    integrator = Integrator(bias="auto", method="exp")
    tracks = [integrator.update(block.t, block.gyro) for block in samples.split(rows)]
    return Track.join([*tracks, integrator.finish()])


@pytest.mark.parametrize("rows", [7, 1000])
@pytest.mark.parametrize("start", [0, 100.2])
def test_live_the_drift_of_a_stationary_start_is_undone(start, rows):
    track = live(piecewise((6, BIAS), start=start, rate=50), rows)
    drift = np.degrees(track.to_scipy().magnitude())
    assert 0.5 < drift.max() < 2.5 * np.linalg.norm(BIAS)
    assert drift[track.t > start + 4].max() < 0.03


def test_live_a_rest_is_used_within_half_a_second_of_being_found_in_blocks_of_any_size():
    """It takes 0.4 s of margin, 0.6 s of rest and 0.4 s of margin again."""
    samples = piecewise((2.8, MOVING), (3, BIAS), rate=20, noise=0.01)
    whole, single = (removed(samples, live(samples, rows)) for rows in (1000, 1))
    assert_allclose(single, whole, atol=1e-9)
    assert 4.2 < samples.t[whole[:, 0] > 0.4][0] < 4.7


@pytest.mark.parametrize(("moving", "undone"), [(0.4, True), (2, False)])
def test_live_a_bias_is_applied_backwards_only_if_it_is_known_within_two_seconds(moving, undone):
    samples = piecewise((moving, MOVING), (8, BIAS), rate=50)
    factors = removed(samples, live(samples))[:, 0] / BIAS[0]
    assert set(factors.round(6)) == ({0, 1, 2} if undone else {0, 1})
    assert_allclose(factors[samples.t > 5], 1)


def test_live_the_bias_of_the_last_rest_holds_through_the_motion():
    pieces = [piece for k in range(20) for piece in [(2, BIAS + 0.02 * k), (1, MOVING)]]
    samples = piecewise(*pieces, rate=20)
    found = removed(samples, live(samples))[59::60]
    assert_allclose(found[1:], BIAS + 0.02 * np.arange(1, 20)[:, None], atol=1e-6)


def test_live_a_drifting_bias_is_followed_through_a_long_rest():
    samples = piecewise((90, BIAS), rate=10)
    true = BIAS + 0.005 * samples.t[:, None]
    samples = replace(samples, gyro=np.radians(true))
    assert np.abs(removed(samples, live(samples)) - true)[samples.t > 5].max() < 0.05


def test_live_the_bias_of_a_rest_is_dropped_once_it_is_detected_as_a_slow_tilt():
    """At first the tilt is within the accelerometer's noise."""
    samples, integrator = (
        piecewise((11, (0.3, 0, 0)), rate=20),
        Integrator(bias="auto", method="exp"),
    )
    tilt = np.radians(0.3) * samples.t
    accel = 9.8 * np.column_stack([0 * tilt, np.sin(tilt), np.cos(tilt)])
    accel += np.random.default_rng(0).normal(0, 0.05, accel.shape)
    found = removed(samples, integrator.update(samples.t, samples.gyro, accel))[:, 0]
    assert found.max() >= 0.3
    assert_allclose(found[samples.t > 9], 0, atol=1e-9)


def test_live_a_stream_with_no_rest_gets_a_warning_that_suggests_no_time_range():
    with pytest.warns(ImuqWarning, match=r"no rest.* still for 3 s or more\. With --fuse"):
        live(piecewise((3, MOVING)))


@pytest.mark.filterwarnings("error")
def test_live_a_rest_in_the_last_moments_is_still_found():
    assert len(live(piecewise((2, MOVING), (1.2, BIAS)))) == 320
