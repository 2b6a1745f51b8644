"""Whether the gyro is reading its bias alone."""

import math

from imuq.integrators.fusion.intervals import Interval
from imuq.integrators.fusion.model import ATTITUDE, GYRO_BIAS, Estimate
from imuq.integrators.fusion.scalars import Vector, blend, share
from imuq.integrators.fusion.settings import REST


class RestWatch:
    """A rest is a steady rate that could be the bias, while gravity and the field stay put."""

    def __init__(self) -> None:
        self._rate: Vector = ()
        self.wavering = 0.0
        self._opening = True
        self._begin()

    def _begin(self) -> None:
        self._seconds = 0.0
        self._believed = False
        self._gravity, self._field = _Landmark(REST.gravity_change), _Landmark(REST.field_change)

    def is_resting(self, estimate: Estimate, interval: Interval) -> bool:
        """Take in an interval. Widens the bias's spread if the rest shows it to be too narrow."""
        rate = self._rate or interval.gyro
        self.wavering = math.dist(rate, interval.gyro)
        if self.wavering > REST.rate_change or interval.gap:
            self._rate, self._opening = interval.gyro, False
            self._begin()
            return False
        self._rate = rate = blend(rate, interval.gyro, share(interval.seconds, REST.memory))
        turn = (rate - estimate.values[GYRO_BIAS]).tolist()
        self._seconds += interval.seconds
        if self._gravity.has_moved(interval.accel, interval.accel_seconds, rate, turn):
            self._seconds = 0.0
        self._field.has_moved(interval.mag, interval.mag_seconds, rate, turn)

        if self._gravity.turning or self._field.turning:
            if self._believed:
                estimate.variances[GYRO_BIAS] += math.hypot(*rate) ** 2
            self._believed = self._opening = False
            return False
        if self._seconds <= REST.seconds or max(map(abs, rate)) > REST.largest_bias:
            return False
        resting = self._could_be_bias(turn, estimate)
        self._believed |= resting
        self._opening = False
        return resting

    def _could_be_bias(self, turn: Vector, estimate: Estimate) -> bool:
        """`turn` is the steady rate less the estimated bias."""
        surprise, variances = math.hypot(*turn), estimate.variances[GYRO_BIAS]
        if surprise < math.hypot(REST.gate * math.sqrt(variances.sum()), REST.gate_margin):
            return True
        # A rate far nearer to zero than the estimate shows that a turn was taken for the bias.
        stopped = math.hypot(*self._rate) < surprise / 2
        shifted = surprise < REST.largest_shift and (
            self._gravity.denies_turn() or self._field.denies_turn()
        )
        if shifted:
            estimate.variances[ATTITUDE] += (surprise * REST.shift_seconds) ** 2
        if self._opening or stopped or shifted:
            variances += surprise**2
            return True
        return False


class _Landmark:
    """A vector fixed in the world, as the body sees it. It tells a slow turn from a bias."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._mean: Vector = ()
        self._turning_seconds = 0.0
        self._drop_anchor()

    def _drop_anchor(self) -> None:
        self._anchor, self._seconds = self._mean, 0.0
        self._mean_rate: Vector = (0.0, 0.0, 0.0)
        self._mean_turn: Vector = (0.0, 0.0, 0.0)

    @property
    def turning(self) -> bool:
        """Whether it has lately moved as the gyro says that it should."""
        return self._turning_seconds > 0

    def has_moved(self, reading: Vector, seconds: float, rate: Vector, turn: Vector) -> bool:
        """Whether it has left its anchor. The rate, with or without the bias, may explain it."""
        if not seconds:
            return False
        self._mean = blend(self._mean or reading, reading, share(seconds, REST.memory))
        if not self._anchor or self._seconds > REST.anchor_seconds:
            self._drop_anchor()
        self._seconds += seconds
        self._turning_seconds -= seconds
        self._mean_rate = blend(self._mean_rate, rate, seconds / self._seconds)
        self._mean_turn = blend(self._mean_turn, turn, seconds / self._seconds)
        moved = math.dist(self._mean, self._anchor)
        if moved <= self._tolerance * math.hypot(*self._anchor):
            return False
        expected = map(self._expected, (self._mean_rate, self._mean_turn))
        explained = any(math.dist(self._mean, each) < REST.unexplained * moved for each in expected)
        self._turning_seconds = REST.turn_validity * self._seconds if explained else 0.0
        self._drop_anchor()
        return True

    def denies_turn(self) -> bool:
        """Whether it has stayed put, though the gyro shows a turn that would have moved it."""
        if not self._anchor:
            return False
        due = math.dist(self._anchor, self._expected(self._mean_turn))
        angle = math.hypot(*self._mean_turn) * self._seconds
        least = max(REST.overdue * self._tolerance, REST.leverage * angle)
        return due > least * math.hypot(*self._anchor)

    def _expected(self, rate: Vector) -> Vector:
        """v − ω t × v, from the anchor."""
        (x, y, z), (p, q, r) = self._anchor, (part * self._seconds for part in rate)
        return x + y * r - z * q, y + z * p - x * r, z + x * q - y * p
