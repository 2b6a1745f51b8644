"""Whether the gyro is reading its bias alone."""

import math

from imuq.integrators.fusion.intervals import Interval
from imuq.integrators.fusion.model import GYRO_BIAS, Estimate
from imuq.integrators.fusion.scalars import Vector, blend, share
from imuq.integrators.fusion.settings import REST


class RestWatch:
    """A rest is a steady rate that could be the bias, while gravity and the field stay put."""

    def __init__(self) -> None:
        self._rate: Vector | None = None
        self._from_start = True
        self._begin()

    def _begin(self) -> None:
        self._seconds = 0.0
        self._believed = False
        self._gravity, self._field = _Landmark(REST.gravity_change), _Landmark(REST.field_change)

    def is_resting(self, estimate: Estimate, interval: Interval) -> bool:
        """Take in an interval. Widens the bias's spread if the rest shows it to be too narrow."""
        rate = self._rate or interval.gyro
        if math.dist(rate, interval.gyro) > REST.rate_change or interval.gap:
            self._rate, self._from_start = interval.gyro, False
            self._begin()
            return False
        self._rate = rate = blend(rate, interval.gyro, share(interval.seconds, REST.memory))
        self._seconds += interval.seconds
        if self._gravity.has_moved(interval.accel, rate, interval.accel_seconds):
            self._seconds = 0.0
        self._field.has_moved(interval.mag, rate, interval.mag_seconds)

        if self._gravity.turning or self._field.turning:
            if self._believed:
                estimate.variances[GYRO_BIAS] += math.hypot(*rate) ** 2
            self._believed = self._from_start = False
            return False
        resting = self._seconds > REST.seconds and self._could_be_bias(rate, estimate)
        self._believed |= resting
        return resting

    def _could_be_bias(self, rate: Vector, estimate: Estimate) -> bool:
        if math.hypot(*rate) > REST.largest_bias:
            return False
        bias, variances = estimate.values[GYRO_BIAS].tolist(), estimate.variances[GYRO_BIAS]
        surprise = math.dist(rate, bias) ** 2
        if surprise < REST.gate**2 * sum(variances.tolist()) + REST.gate_margin**2:
            return True
        # A rate nearer to zero than the estimate suggests that a turn was taken for the bias.
        if self._from_start or math.hypot(*rate) < math.hypot(*bias):
            variances += surprise
            return True
        return False


class _Landmark:
    """A vector fixed in the world, as the body sees it. It tells a slow turn from a bias."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._mean: Vector = ()
        self._anchor: Vector = ()
        self._seconds = 0.0
        self._turning_for = 0.0

    @property
    def turning(self) -> bool:
        """Whether it has lately moved as the gyro says that it should."""
        return self._seconds < self._turning_for

    def has_moved(self, reading: Vector, rate: Vector, seconds: float) -> bool:
        """Whether it has moved by more than the tolerance, since it last did."""
        if not seconds:
            return False
        if not self._anchor:
            self._mean = self._anchor = reading
        self._mean = blend(self._mean, reading, share(seconds, REST.memory))
        self._seconds += seconds
        moved = math.dist(self._mean, self._anchor)
        if moved <= self._tolerance * math.hypot(*self._anchor):
            return False
        (x, y, z), (p, q, r) = self._anchor, (part * self._seconds for part in rate)
        expected = x + y * r - z * q, y + z * p - x * r, z + x * q - y * p  # v − ω t × v
        explained = math.dist(self._mean, expected) < REST.unexplained * moved
        self._turning_for = REST.turn_validity * self._seconds * explained
        self._anchor, self._seconds = self._mean, 0.0
        return True
