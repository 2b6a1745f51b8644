"""Overlapping Allan deviation, and the noise figures read from it (IEEE Std 952, annex C).

Units are a gyro's. For an accelerometer, read m/s² for rad/s.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from imuq.stream import BLOCK_ROWS, Floats

POINTS_PER_DECADE = 8
MIN_CLUSTERS = 4  # The curve ends at the averaging time that fits into the log this often.
FIGURE_CLUSTERS = 10  # Figures are read at averaging times that fit into the log this often.
SHORTEST_FITTED_SECONDS = 0.1  # Below this, the sensor's own low-pass filter bends the curve.
MIN_FITTED_POINTS = 6
# No sensor follows the model to better than 5 %, which so many degrees of freedom would claim.
MAX_FREEDOM = 800
TERM_COST = 16.0  # By how much a further term must lower the deviance, to be more than chance.
DOMINANT = 0.7  # Of the variance at the longest time. A term with more is taken as measured.
FLICKER_FLOOR = math.sqrt(2 * math.log(2) / math.pi)  # 0.664: least deviation / bias instability.
RESOLUTION = 1e-12  # A smaller deviation is rounding.


@dataclass(frozen=True, eq=False)
class AllanCurve:
    """One axis's deviation, rad/s, at each averaging time, s."""

    tau: Floats
    deviation: Floats
    duration: float  # Of the readings, s.


@dataclass(frozen=True)
class Noise:
    """One axis's noise coefficients. A field is None if the log is too short to determine it."""

    density: float | None = None  # Angle random walk N, rad/s/√Hz: σ = N / √τ.
    instability: float | None = None  # Bias instability B, rad/s: the least σ is 0.664 B.
    walk: float | None = None  # Rate random walk K, rad/s/√s: σ = K √(τ / 3).
    walk_bound: float | None = None  # The K that would account for all of the curve's end.


def allan_curve(sums: Floats, step: float) -> AllanCurve:
    """The Allan curve, from the running sums x[0] = 0, x[1], … of readings `step` seconds apart.
    σ²(m step) is the mean over k of (x[k + 2m] − 2 x[k + m] + x[k])² / 2m²."""
    count = len(sums) - 1
    longest = max(count // MIN_CLUSTERS, 1)
    exponents = np.arange(int(POINTS_PER_DECADE * math.log10(longest)) + 1) / POINTS_PER_DECADE
    sizes = np.unique(np.rint(10**exponents).astype(int))
    deviation = np.sqrt([_variance(sums, size) for size in sizes.tolist()])
    return AllanCurve(sizes * step, np.where(deviation < RESOLUTION, 0, deviation), count * step)


def _variance(sums: Floats, size: int) -> float:
    """The overlapping Allan variance for clusters of `size` readings, from their running sums."""
    total, terms = 0.0, len(sums) - 2 * size
    for start in range(0, terms, BLOCK_ROWS):
        stop = min(start + BLOCK_ROWS, terms)
        early, middle, late = (sums[start + lag : stop + lag] for lag in (0, size, 2 * size))
        change = late - middle - middle + early
        total += np.einsum("n,n->", change, change)
    return total / (2 * size**2 * terms)


def read_noise(curve: AllanCurve) -> Noise:
    """Fit σ² = N² / τ + (0.664 B)² + K² τ / 3. B is given only if the fit levels off by the longest
    reliable τ, and K only if its term dominates there. With too few points, all are None."""
    fitted = curve.tau >= SHORTEST_FITTED_SECONDS
    if fitted.sum() < MIN_FITTED_POINTS:
        return Noise()
    if not curve.deviation[fitted].all():
        return Noise(density=0.0, walk_bound=0.0)
    tau, variance = curve.tau[fitted], curve.deviation[fitted] ** 2
    weights = _fit(_basis(tau), variance, np.minimum(curve.duration / tau, MAX_FREEDOM))
    tau_grid = np.geomspace(tau[0], curve.duration / FIGURE_CLUSTERS, 100)
    parts = _basis(tau_grid) * weights  # The weights are N², (0.664 B)² and K².
    white_share, _, walk_share = parts[-1] / parts[-1].sum()
    levels_off = white_share - walk_share < 1 - DOMINANT  # The log-log slope of σ² is above −0.3.
    return Noise(
        density=math.sqrt(weights[0]),
        instability=math.sqrt(parts.sum(axis=1).min()) / FLICKER_FLOOR if levels_off else None,
        walk=math.sqrt(weights[2]) if walk_share > DOMINANT else None,
        walk_bound=math.sqrt(3 * parts[-1].sum() / tau_grid[-1]),
    )


def _basis(tau: Floats) -> Floats:
    """The (n, 3) variances of unit white noise, flicker noise and random walk at the times τ."""
    return np.stack([1 / tau, np.ones_like(tau), tau / 3], axis=1)


def _fit(basis: Floats, variance: Floats, freedom: Floats) -> Floats:
    """The three weights w ≥ 0 of variance ≈ basis @ w, where each variance is χ²-distributed with
    `freedom` degrees of freedom. White noise is fitted with and without each of the other terms;
    the fit with the least deviance + TERM_COST per term is returned, with 0 for unused terms."""
    candidates = []
    for extras in itertools.product([False, True], repeat=2):
        used = np.array([True, *extras])
        weights, model = np.zeros(3), variance
        for _ in range(5):  # Iteratively reweighted least squares, for the maximum likelihood.
            scale = np.sqrt(freedom) / model
            solution = np.linalg.lstsq(basis[:, used] * scale[:, None], variance * scale, None)[0]
            if (solution <= 0).any():
                break
            weights[used], model = solution, basis[:, used] @ solution
        else:
            deviance = freedom @ (variance / model - 1 - np.log(variance / model))
            candidates.append((deviance + TERM_COST * used.sum(), weights))
    return min(candidates, key=lambda candidate: candidate[0])[1]
