"""What a log's spans show, and how much that speaks against each unit of its gyro."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from imuq.consistency.gravity import AS_READ, CONVINCING, Witness
from imuq.consistency.windows import PROBES, Spans, sway
from imuq.rotation.algebra import length
from imuq.stream import Floats, Mask
from imuq.units import DEGREE, GRAVITY

BRISK_RATE = 12.0
"""Few things turn faster than this, rad/s."""
COMMON_LIMIT = 2100 * DEGREE
"""Just above what all but a few gyros can measure, rad/s."""
RARE_LIMIT = 4700 * DEGREE
"""Just above what any consumer gyro can measure, rad/s."""
HARD_LIMIT = 25_000 * DEGREE
"""Beyond any gyro, even when the user vouches for the unit, rad/s."""
MAX_BIAS = 7 * DEGREE
"""rad/s on any axis. A faster steady rate is a spin, unless another sensor says that it is not."""
MAX_NOISE = 2.5 * DEGREE
"""Standard deviation of a sample at rest, rad/s."""
USUAL_NOISE = (0.003 * DEGREE, 1.5 * DEGREE)
"""RMS at rest of the gyros that people log, rad/s."""
WILD_NOISE = 15 * DEGREE
"""More is no gyro's noise in deg/s either."""
COUNT_SIZES = DEGREE * np.array([*(125 * 2**k / 32768 for k in range(6)), 0.035, 0.07, 1 / 16])
"""The steps of common gyros, rad/s: 16 bits over each range, ST's, and the BNO055's."""
FEWEST_STEPS = 6

STEADY_RATE = 0.3 * DEGREE
STILL_FORCE, QUIET_FORCE = 0.006, 0.03
"""At rest, the sway of an accelerometer's means and the shake of its rows, over its size."""
GRAVITIES = (GRAVITY, 1.0, GRAVITY**2)
"""As read rightly, with g taken for m/s², and the reverse."""
LASTING = 0.45
"""Of gravity, at least this share outlasts a span's mean."""
UPRIGHT = 0.93
"""In a steady turn, the force along the axis is at least this share of gravity."""
HARD_PUSH = 0.05
"""Sway of the force, in g."""
LEAST_TURN_PER_G = 13 * DEGREE
"""Whatever is pushed about also turns: by tens of deg/s for each g, even a car."""

CLEAR = 3.0
"""The lead by which a unit wins, where none is stated."""
CHANCE = 2.5
"""The gain that a wrong unit may get from a car's springs, or by luck."""
MOST = 12.0
"""No one kind of evidence counts for more."""


class Evidence:
    """Spans in any unit, and what follows from them whatever the gyro's unit is."""

    def __init__(self, spans: Spans) -> None:
        self.spans = spans
        self.sizes = length(spans.force)[:, 0]
        self.felt: Mask = np.isfinite(self.sizes)
        """Where the accelerometer read."""
        self._sway = sway(spans.gyro)
        self._spread = length(spans.spread)[:, 0] / math.sqrt(3)

    def scaled(self, matrix: Floats) -> "Evidence":
        """The same with the gyro read otherwise."""
        if np.array_equal(matrix, AS_READ):
            return self
        other = Evidence(self.spans.scaled(matrix))
        other.gravity = self.gravity
        return other

    @cached_property
    def steady(self) -> Mask:
        """Where the gyro shows nothing but a constant and noise."""
        white = self._spread * min(2.5 * math.sqrt(PROBES / self.spans.rows), 0.7)
        return self._sway <= np.maximum(white, STEADY_RATE)

    @cached_property
    def still(self) -> Mask:
        """Where no sensor changes: a rest, or a steady turn."""
        white = self.spans.shake * 1.5 * math.sqrt(PROBES / self.spans.rows)
        allowed = np.clip(white, STILL_FORCE / 3 * self.sizes, STILL_FORCE * self.sizes)
        return self.steady & ~(sway(self.spans.accel) > allowed)

    @cached_property
    def gravity(self) -> float:
        """Gravity's size as the accelerometer gives it; 0 if that shows no steady force."""
        if (rests := self.still & self.felt).any():
            slowest = length(self.spans.rate[rests])[:, 0]
            return float(np.median(self.sizes[rests][slowest <= slowest.min() + MAX_BIAS]))
        sizes = length(self.spans.accel[self.felt]).mean(axis=(1, 2))
        size = float(np.percentile(sizes, 25)) if len(sizes) else 0.0
        # Motion adds to the size, so this may well be gravity, in the right unit or another.
        size = next((g for g in GRAVITIES if 0.9 < size / g < 2), size)
        lasts = size and np.percentile(self.sizes[self.felt] / (sizes + 1e-300), 75) > LASTING
        return size if lasts or size == GRAVITY else 0.0

    @property
    def force_lasts(self) -> bool:
        """Whether the force has a mean, in the body or turned back, as a mere shaking has not."""
        if self.witness is None:
            return True
        unturned = self.sizes[self.witness.rows] / self.gravity
        return bool(np.percentile(np.maximum(self.witness.kept, unturned), 75) > LASTING)

    @cached_property
    def witness(self) -> Witness | None:
        """Gravity, with the gyro less what it reads at rest."""
        found = Witness.of(self.spans, self.spans.accel, self.gravity)
        if found is None or self.rest_rate is None:
            return found
        plain = np.abs(self.rest_rate).max() < MAX_BIAS
        return found.less(self.rest_rate) if plain or self.rest_is_no_turn else found

    @cached_property
    def field(self) -> Witness | None:
        """The magnetic field. With hard iron it supports no reading, and that does no harm."""
        sizes = length(self.spans.mag[:, 0])
        sizes = sizes[np.isfinite(sizes)]
        return Witness.of(self.spans, self.spans.mag, np.median(sizes)) if len(sizes) else None

    @cached_property
    def rests(self) -> Mask:
        """The still spans whose rate is about that of the slowest."""
        if not self.still.any():
            return self.still
        rates = self.spans.rate
        slowest = rates[self.still][length(rates[self.still]).argmin()]
        allowed = 0.2 * math.hypot(*slowest) + 4 * STEADY_RATE
        return self.still & (length(rates - slowest)[:, 0] < allowed)

    @cached_property
    def rest_rate(self) -> Floats | None:
        return np.median(self.spans.rate[self.rests], axis=0) if self.rests.any() else None

    @cached_property
    def rest_is_no_turn(self) -> bool:
        """Whether gravity would have moved, had the rate at the rests been a turn."""
        forces = self.spans.force[self.rests & self.felt]
        if self.rest_rate is None:
            return False
        return not all(self.may_turn(self.rest_rate, force) for force in forces)

    @property
    def rests_are_calm(self) -> bool:
        """Whether they are free of a quick wobble, whose mean rate need not be zero."""
        return bool(self.rests.any() and np.median(self._spread[self.rests]) < MAX_NOISE)

    @property
    def rest_doubt(self) -> float:
        """Four standard errors of the rate at the rests."""
        sways = self._sway[self.rests]
        return 4 * float(sways.mean()) / math.sqrt(PROBES * len(sways) / 2) if len(sways) else 0.0

    @property
    def rest_recurs(self) -> bool:
        """Whether a noisy gyro tumbles, and comes back to the same slow rate on all axes."""
        rows = np.flatnonzero(self.rests)
        if (
            self.rest_rate is None
            or not (self.noise and self.rests_are_calm)
            or np.abs(self.rest_rate).max() > 6 * MAX_BIAS
        ):
            return False
        between = self.spans.gyro[rows[0] : rows[-1]].reshape(-1, 3)
        across = length(np.cross(between, self.rest_rate)) / (self.rest_rate @ self.rest_rate)
        return bool(across.max(initial=0) > 1)

    @property
    def turns_steadily(self) -> bool:
        """Whether the mean rate may be a turn that goes on and on, as in an orbit."""
        spans = self.spans.take(self.felt)
        rate = spans.rate.mean(axis=0)
        return math.hypot(*rate) > MAX_BIAS and self.may_turn(rate, spans.force.mean(axis=0))

    @property
    def mean_gravity(self) -> float:
        """The nearest to 1 g that its size can be, with no rest to show it.

        Motion makes the mean size larger, and a wrong gyro makes the turned-back mean smaller.
        """
        if self.witness is None:
            return self.gravity
        least, most = np.median(self.witness.kept), length(self.witness.vectors).mean()
        if self.turns_steadily:  # Only the force along the axis is sure to be gravity.
            axis = self.witness.gyro.mean(axis=(0, 1))
            least = abs(self.witness.vectors.mean(axis=(0, 1)) @ axis) / (math.hypot(*axis) or 1)
        return min(max(GRAVITY, float(least) * self.gravity), float(most) * self.gravity)

    def may_turn(self, rate: Floats, force: Floats) -> bool:
        """Whether a body can turn steadily like that under that force, as in a banked turn."""
        return bool(abs(rate @ force) >= UPRIGHT * math.hypot(*rate) * min(self.gravity, GRAVITY))

    @cached_property
    def noise(self) -> float:
        """RMS on the gyro's quietest axis, where nothing moves or vibrates; 0 if nowhere."""
        quiet = (self._sway < 0.7 * self._spread) & (self._spread < 3 * self._spread.min())
        quiet &= ~(self.spans.shake > QUIET_FORCE * self.sizes)
        return float(np.median(self.spans.spread[quiet].min(axis=1))) if quiet.any() else 0.0

    @property
    def is_mostly_noise(self) -> bool:
        """Whether most spans show white noise of one size about one mean.

        A wobble or a gait outlasts a mean of rows, and vibration cancels in it sooner than noise.
        """
        rates, usual = self.spans.rate, np.median(self._spread)
        error = usual / math.sqrt(self.spans.rows)
        alike = length(rates - np.median(rates, axis=0))[:, 0] < 6 * error
        alike &= np.abs(self._spread - usual) < usual / 4
        white = np.median(self._sway) / math.sqrt(PROBES)
        return bool(alike.mean() > 0.5 and 0.5 * error < white < 1.7 * error)

    @cached_property
    def turn_per_g(self) -> float:
        """How much the gyro sways for each g that the force does; infinite if that hardly does."""
        if not self.witness:
            return math.inf
        push = sway(self.spans.accel) / self.gravity
        if np.count_nonzero(pushed := push > HARD_PUSH) < CONVINCING:
            return math.inf
        return float(np.percentile(self._sway[pushed] / push[pushed], 75))


@dataclass(frozen=True)
class Score:
    """What speaks against a unit, by kind of evidence. What speaks for it is negative."""

    against: dict[str, float]

    @property
    def total(self) -> float:
        return sum(self.against.values())

    def reason_over(self, rival: "Score") -> str:
        """The evidence that does most for this unit. Of several that suffice, the most direct."""
        leads = {kind: rival.against[kind] - own for kind, own in self.against.items()}
        return max(reversed(leads), key=lambda kind: min(leads[kind], CONVINCING))


def weigh(
    evidence: Evidence | None, peak: float, step: float, sizes: Sequence[float]
) -> list[Score]:
    """Score each size that the gyro's unit might have. `peak` and `step` are of its values."""
    scales = np.array(sizes)
    fastest = peak * np.abs(scales)
    limits = np.array([BRISK_RATE, COMMON_LIMIT, RARE_LIMIT])
    against = {
        "the size of its rates": np.array([0, 2, MOST / 2, 3 * MOST])[limits.searchsorted(fastest)],
        "the step between its values": -CONVINCING
        * (np.abs(step * np.abs(scales[:, None]) / COUNT_SIZES - 1) < 0.02).any(axis=1),
    }
    if evidence:
        against |= _weigh_rests(evidence, np.abs(scales), fastest) | _weigh_motion(evidence, scales)
    return [
        Score({kind: float(points[k]) for kind, points in against.items()})
        for k in range(len(scales))
    ]


def _weigh_rests(evidence: Evidence, scales: Floats, fastest: Floats) -> dict[str, Floats]:
    noise = evidence.noise * scales
    # Only an accelerometer can rule out that the body trembles, or that the rates are made up.
    alone = (noise < WILD_NOISE) * CONVINCING / 2
    points = CONVINCING if evidence.felt.any() else alone
    loud = ((noise > USUAL_NOISE[1]) & evidence.is_mostly_noise) * points
    # A fine gyro may be that quiet, but not also move a hundred times more, and yet only crawl.
    quiet = (noise > 0) & (noise < USUAL_NOISE[0]) & (100 * noise < fastest) & (fastest < 0.3)
    against = {"its noise at rest": loud + quiet * CONVINCING}
    if evidence.rest_rate is not None and evidence.rest_is_no_turn:
        bias = np.abs(evidence.rest_rate).max() * scales / MAX_BIAS
        against["gravity, which stays put at rest"] = 2 * np.log2(np.clip(bias, 1, 6))
    return against


def _weigh_motion(evidence: Evidence, scales: Floats) -> dict[str, Floats]:
    against = {}
    if evidence.field:
        gains = evidence.field.support(scales)[0]
        against["agreement with the magnetic field"] = -(gains - CHANCE).clip(0, MOST)
    if evidence.witness:
        gains, lost = evidence.witness.support(scales)
        points = CONVINCING * np.digitize(lost, [0.05, 0.3]) - (gains - CHANCE).clip(0, MOST)
        against["agreement with gravity"] = points
        crawls = (evidence.turn_per_g * np.abs(scales) < LEAST_TURN_PER_G) & (gains < CONVINCING)
        against = {"how much it turns when pushed": crawls * (CONVINCING - 0.25)} | against
    return against


def resolution(values: Floats) -> float:
    """The step between a gyro's (n, 3) values, though they were rounded; 0 if they have none."""
    steps = np.concatenate([np.diff(np.unique(axis)) for axis in values.T])
    repeat = len(steps) < 2 * len(values)  # If they do not, a few may be even by chance.
    if len(steps) < FEWEST_STEPS * (1 if repeat else 4):
        return 0.0
    rough = np.percentile(steps, 20)
    single = steps[np.abs(steps / rough - 1) < 0.35]
    if len(single) < max(FEWEST_STEPS, len(steps) / 3):
        return 0.0
    multiples = steps / single.mean()
    regular = np.abs(multiples - np.rint(multiples).clip(1))[multiples < 4] < 0.2
    return float(single.mean()) if regular.mean() > 0.95 else 0.0
