"""Scores for the candidate units of a gyro, from six tests on its values.

Each test adds a penalty, like a negative log-likelihood, so the lowest total is the likeliest unit
(naive Bayes). Penalties are on the scale of the gravity residual's scores, where MIN_SCORE is
decisive. A size or scale is the rad/s that a value of 1 stands for in a candidate unit.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from imuq.consistency.gravity import MIN_SCORE, PENALTY
from imuq.consistency.stationary import MAX_BIAS
from imuq.consistency.statistics import WindowStatistics
from imuq.stream import Floats
from imuq.units import DEGREE

MIN_UNIT_LEAD = 3.0  # The difference in total by which one unit is preferred to another.
MAX_PENALTY = 12.0  # For any one test but an impossible rate.

# The peak rate, in rad/s.
FAST_RATE = 12.0  # Few bodies rotate faster.
COMMON_LIMIT = 2100 * DEGREE  # Just above the range of most gyros.
CONSUMER_LIMIT = 4700 * DEGREE  # Just above the range of any consumer gyro.
HARD_LIMIT = 25_000 * DEGREE  # Above the range of any gyro, even if the user gives the unit.
RATE_PENALTIES = np.array([0, 2, MAX_PENALTY / 2, 3 * MAX_PENALTY])  # Between the first three.

# The quantisation step of common gyros, in rad/s: 16 bits over each range, ST's, and the BNO055's.
COUNT_SIZES = DEGREE * np.array([*(125 * 2**k / 32768 for k in range(6)), 0.035, 0.07, 1 / 16])
COUNT_TOLERANCE = 0.02  # Of the step.
MIN_STEPS, MIN_UNREPEATED_STEPS = 6, 24  # Distinct differences, if values repeat and if not.
STEP_PERCENTILE, STEP_TOLERANCE = 20, 0.35  # Single steps are within 35 % of that percentile,
MIN_SINGLE_STEPS = 1 / 3  # and are at least this fraction of the differences.
MAX_MULTIPLE, MULTIPLE_TOLERANCE, MIN_REGULAR = 4, 0.2, 0.95  # 95 % under 4 steps are whole ±0.2.

# The noise at rest, in rad/s RMS.
MIN_USUAL_NOISE, MAX_USUAL_NOISE = 0.003 * DEGREE, 1.5 * DEGREE
MAX_ANY_NOISE = 15 * DEGREE  # More is not noise in either unit.
SLOW_RATE, MOTION_TO_NOISE = 0.3, 100  # A peak under 0.3 rad/s yet 100 × the noise is implausible.
BIAS_PENALTY, MAX_BIAS_RATIO = 2, 6  # Per doubling of a bias beyond MAX_BIAS, up to 6 times that.

# Agreement with a reference vector.
CHANCE_SCORE = 2.5  # What a wrong unit can score by chance, or from a car's suspension.
SHRUNK_FRACTIONS = 0.05, 0.3  # Each that is exceeded costs MIN_SCORE; see `score_scales`.
MIN_RATE_PER_G = 13 * DEGREE  # rad/s per g. Whatever accelerates also rotates, even a car.


@dataclass(frozen=True)
class UnitScore:
    """One candidate unit's penalty from each test, keyed by its description. Lower is better."""

    penalties: dict[str, float]

    @property
    def total(self) -> float:
        """The sum of the penalties."""
        return sum(self.penalties.values())

    def reason_over(self, other: "UnitScore") -> str:
        """The test that most favours this unit over `other`; of leads ≥ MIN_SCORE, the last."""
        leads = {test: other.penalties[test] - own for test, own in self.penalties.items()}
        return max(reversed(leads), key=lambda test: min(leads[test], MIN_SCORE))


def rank_units(scores: Sequence[UnitScore], priors: Iterable[float]) -> list[tuple[float, int]]:
    """(total + prior penalty, index) for each score, the likeliest unit first."""
    totals = (score.total + prior for score, prior in zip(scores, priors, strict=False))
    return sorted((total, index) for index, total in enumerate(totals))


def score_units(
    statistics: WindowStatistics | None, peak: float, resolution: float, sizes: Sequence[float]
) -> list[UnitScore]:
    """A score for each candidate unit in `sizes`. `peak` and `resolution` are the gyro's largest
    value and quantisation step, before scaling. With no `statistics`, only those two are tested."""
    scales = np.array(sizes)
    peaks = peak * np.abs(scales)
    bands = np.searchsorted([FAST_RATE, COMMON_LIMIT, CONSUMER_LIMIT], peaks)
    known_step = np.abs(resolution * np.abs(scales[:, None]) / COUNT_SIZES - 1) < COUNT_TOLERANCE
    penalties = {  # A limit check on the peak, and a match of the step to those of common gyros.
        "the size of its rates": RATE_PENALTIES[bands],
        "the step between its values": -MIN_SCORE * known_step.any(axis=1),
    }
    if statistics:
        penalties |= _rest_penalties(statistics, np.abs(scales), peaks)
        penalties |= _motion_penalties(statistics, scales)
    return [UnitScore({k: float(v[i]) for k, v in penalties.items()}) for i in range(len(scales))]


def _rest_penalties(
    statistics: WindowStatistics, scales: Floats, peaks: Floats
) -> dict[str, Floats]:
    """By test, each scale's penalty for implausible noise or bias at rest (limit checks).
    `peaks` are the peak rates, in rad/s. A bias costs BIAS_PENALTY × log₂(bias / MAX_BIAS)."""
    noise = statistics.noise * scales
    # Only an accelerometer can rule out that the body vibrates, or that the rates are simulated.
    weight = MIN_SCORE if statistics.has_accel.any() else (noise < MAX_ANY_NOISE) * MIN_SCORE / 2
    too_high = (noise > MAX_USUAL_NOISE) & statistics.is_mostly_noise
    too_low = (noise > 0) & (noise < MIN_USUAL_NOISE)
    too_low &= (MOTION_TO_NOISE * noise < peaks) & (peaks < SLOW_RATE)
    penalties = {"its noise at rest": too_high * weight + too_low * MIN_SCORE}
    if statistics.rest_rate is not None and statistics.gravity_excludes_turn:
        ratios = np.clip(np.abs(statistics.rest_rate).max() * scales / MAX_BIAS, 1, MAX_BIAS_RATIO)
        penalties["gravity, which is constant at rest"] = BIAS_PENALTY * np.log2(ratios)
    return penalties


def _motion_penalties(statistics: WindowStatistics, scales: Floats) -> dict[str, Floats]:
    """By test, each scale's penalty from the motion: CHANCE_SCORE − score, if negative, for the
    log-likelihood ratio that the scaled gyro explains how the field or gravity moves. More is added
    if gravity's mean shrinks when rotated by the gyro, or for acceleration with no rotation."""
    penalties = {}
    if statistics.field:
        support = (statistics.field.score_scales(scales)[0] - CHANCE_SCORE).clip(0, MAX_PENALTY)
        penalties["agreement with the magnetic field"] = -support
    if statistics.gravity:
        scores, shrunk = statistics.gravity.score_scales(scales)  # `shrunk`: a fraction of windows.
        support = (scores - CHANCE_SCORE).clip(0, MAX_PENALTY)
        shrinkage = MIN_SCORE * np.digitize(shrunk, SHRUNK_FRACTIONS)
        penalties["agreement with gravity"] = shrinkage - support
        slow = (statistics.rate_per_g * np.abs(scales) < MIN_RATE_PER_G) & (scores < MIN_SCORE)
        penalties = {"its rotation under acceleration": slow * (MIN_SCORE - PENALTY)} | penalties
    return penalties


def resolution(values: Floats) -> float:
    """The quantisation step of (n, 3) values, which may have been rounded; 0 if they have none. It
    is the usual small difference between sorted values, if other differences are its multiples."""
    steps = np.concatenate([np.diff(np.unique(axis)) for axis in values.T])
    values_repeat = len(steps) < 2 * len(values)  # Under about ⅔ of the 3n values are distinct.
    if len(steps) < (MIN_STEPS if values_repeat else MIN_UNREPEATED_STEPS):
        return 0.0
    single = steps[np.abs(steps / np.percentile(steps, STEP_PERCENTILE) - 1) < STEP_TOLERANCE]
    if len(single) < max(MIN_STEPS, MIN_SINGLE_STEPS * len(steps)):
        return 0.0
    multiples = steps / single.mean()
    errors = np.abs(multiples - np.rint(multiples).clip(1))[multiples < MAX_MULTIPLE]
    return float(single.mean()) if (errors < MULTIPLE_TOLERANCE).mean() > MIN_REGULAR else 0.0
