"""Allan deviation against allantools, and its figures against noise of known size."""

import allantools
import numpy as np
import pytest
from scipy import optimize, stats

from imuq.analysis.allan import AllanCurve, Noise, allan_curve, read_noise

STEP = 0.05


def curve_of(seconds, density=1.0, instability=0.0, walk=0.0, seed=0):
    random, count = np.random.default_rng(seed), round(seconds / STEP)
    white, increments, pink = random.normal(size=(3, count))
    frequencies = np.maximum(np.fft.rfftfreq(count), 1 / count)
    flicker = np.fft.irfft(np.fft.rfft(pink) / np.sqrt(2 * np.pi * frequencies))
    rates = (
        density * white / STEP**0.5 + instability * flicker + walk * increments.cumsum() * STEP**0.5
    )
    return rates, allan_curve(np.append(0, rates.cumsum()), STEP)


def variance_of(tau, density, instability, walk):
    """IEEE Std 952, annex C."""
    return density**2 / tau + (0.6643 * instability) ** 2 + walk**2 * tau / 3


def exact_curve(seconds, density, instability, walk):
    tau = np.geomspace(0.1, seconds / 4, 200)
    return AllanCurve(tau, np.sqrt(variance_of(tau, density, instability, walk)), seconds)


def test_the_curve_equals_that_of_allantools():
    rates, curve = curve_of(2000, walk=0.1)
    tau, deviation, *_ = allantools.oadev(rates, 1 / STEP, "freq", curve.tau)
    assert curve.tau == pytest.approx(tau)
    assert curve.deviation == pytest.approx(deviation, rel=1e-9)


def test_white_noise_gives_only_its_density():
    noise = read_noise(curve_of(3600, density=2)[1])
    assert noise.density == pytest.approx(2, rel=0.03)
    assert noise.instability is noise.walk is None


def test_flicker_gives_bias_instability():
    noise = read_noise(curve_of(3600, instability=0.5)[1])
    assert (noise.density, noise.instability) == pytest.approx((1, 0.5), rel=0.12)
    assert noise.walk is None


def test_a_walk_is_given_only_by_a_log_long_enough_to_show_it():
    assert read_noise(curve_of(7200, walk=0.05)[1]).walk == pytest.approx(0.05, rel=0.2)
    short = read_noise(curve_of(60, walk=0.05)[1])
    assert short.walk is None
    assert short.walk_bound > 0.05


def test_a_very_short_log_gives_no_figures_and_a_noiseless_one_a_density_of_zero():
    assert read_noise(curve_of(0.5)[1]) == Noise()
    assert read_noise(curve_of(60, density=0)[1]).density == 0


def test_a_rate_ramp_gives_its_closed_form_at_eight_times_a_decade_up_to_a_quarter_of_the_log():
    slope, t = 0.3, np.arange(4000) * STEP
    curve = allan_curve(np.append(0, np.cumsum(slope * t)), STEP)
    assert curve.duration == pytest.approx(200)
    assert curve.tau[:3] == pytest.approx([STEP, 2 * STEP, 3 * STEP])
    assert curve.tau[-9:] == pytest.approx(np.geomspace(5, 50, 9), abs=STEP / 2)
    assert curve.deviation == pytest.approx(slope * curve.tau / np.sqrt(2))


def test_a_constant_rate_has_no_noise_despite_rounding():
    curve = allan_curve(np.append(0, np.cumsum(np.full(1000, 0.1))), STEP)
    assert not curve.deviation.any()
    assert read_noise(curve) == Noise(density=0, walk_bound=0)


@pytest.mark.parametrize(
    ("white", "flicker", "walk", "given"),
    [
        (0.35, 0.65, 0, set()),
        (0.25, 0.75, 0, {"instability"}),
        (0.7, 0, 0.3, set()),
        (0.6, 0, 0.4, {"instability"}),
        (0.02, 0.33, 0.65, {"instability"}),
        (0.02, 0.23, 0.75, {"instability", "walk"}),
    ],
)
def test_a_figure_is_given_if_its_term_is_large_at_a_tenth_of_the_logs_duration(
    white, flicker, walk, given
):
    """The three terms are given as shares of the variance at that time, which is (1 mrad/s)²."""
    seconds, tenth = 3000, 300
    n, b, k = 1e-3 * np.sqrt([white * tenth, flicker / 0.6643**2, 3 * walk / tenth])
    least = variance_of(np.geomspace(0.1, tenth, 5000), n, b, k).min()
    noise = read_noise(exact_curve(seconds, n, b, k))
    assert noise.density == pytest.approx(n)
    assert noise.instability == (
        pytest.approx(least**0.5 / 0.6643, rel=1e-3) if "instability" in given else None
    )
    assert noise.walk == (pytest.approx(k) if "walk" in given else None)
    assert variance_of(tenth, 0, 0, noise.walk_bound) == pytest.approx(1e-6)


def test_the_sensors_low_pass_filter_does_not_lower_the_density():
    tau = np.geomspace(0.001, 100, 41)
    deviation = 2e-4 / np.sqrt(np.maximum(tau, 0.08))
    assert read_noise(AllanCurve(tau, deviation, 400)).density == pytest.approx(2e-4)


def test_the_fit_maximises_the_likelihood_of_chi_squared_variances():
    seconds = 400
    tau = np.geomspace(0.5, seconds / 4, 40)
    freedom, truth = seconds / tau, np.array([3e-3, 8e-3, 4e-3])
    variance = variance_of(tau, *truth) * np.random.default_rng(3).chisquare(freedom) / freedom

    def cost(logs):
        scale = variance_of(tau, *truth * np.exp(logs)) / freedom
        return -stats.chi2.logpdf(variance, freedom, scale=scale).sum()

    density, _, walk = truth * np.exp(optimize.minimize(cost, np.zeros(3)).x)
    noise = read_noise(AllanCurve(tau, np.sqrt(variance), seconds))
    assert (noise.density, noise.walk) == pytest.approx((density, walk), rel=1e-4)


def test_chance_bends_in_the_curve_of_white_noise_are_not_fitted():
    figures = [read_noise(curve_of(30, density=1e-3, seed=seed)[1]) for seed in range(40)]
    assert {(noise.instability, noise.walk) for noise in figures} == {(None, None)}
    assert np.mean([noise.density for noise in figures]) == pytest.approx(1e-3, rel=0.02)
    ends = [variance_of(3, 0, 0, noise.walk_bound) / (noise.density**2 / 3) for noise in figures]
    assert np.isclose(ends, 1).mean() > 0.9  # The fitted curve is that of white noise alone.
