"""Allan deviation against allantools, and its figures against noise of known size."""

import allantools
import numpy as np
import pytest

from imuq.analysis.allan import Noise, allan_curve, read_noise

STEP = 0.05


def curve_of(seconds, density=1.0, instability=0.0, walk=0.0):
    random, count = np.random.default_rng(0), round(seconds / STEP)
    white, strides, pink = random.normal(size=(3, count))
    frequencies = np.maximum(np.fft.rfftfreq(count), 1 / count)
    flicker = np.fft.irfft(np.fft.rfft(pink) / np.sqrt(2 * np.pi * frequencies))
    rates = (
        density * white / STEP**0.5 + instability * flicker + walk * strides.cumsum() * STEP**0.5
    )
    return rates, allan_curve(np.append(0, rates.cumsum()), STEP)


def test_equals_allantools():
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


def test_too_short_and_noiseless():
    assert read_noise(curve_of(0.5)[1]) == Noise()
    assert read_noise(curve_of(60, density=0)[1]).density == 0
