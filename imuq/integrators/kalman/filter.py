"""The multiplicative extended Kalman filter: one prediction and one update for each interval."""

import math
from collections import deque

import numpy as np

from imuq.consistency.stationary import PART_WINDOWS, Windows, is_still
from imuq.consistency.statistics import MAX_BIAS
from imuq.integrators.kalman import strapdown
from imuq.integrators.kalman.compass import Compass
from imuq.integrators.kalman.model import (
    HEADING,
    MOVING,
    Estimate,
    Prediction,
    ProcessNoise,
    Quaternion,
    add_noise,
    aligned_covariance,
    allow_for_sampling,
    at_rest,
    first_estimate,
    matrix,
    on_course,
    predict,
    product,
    update,
    uprighting,
)
from imuq.integrators.kalman.noise import ForceNoise, Levels
from imuq.integrators.kalman.settings import ALIGNMENT, INTERVAL_SECONDS, MOTION, REST, VEHICLE
from imuq.integrators.kalman.strapdown import Interval, Vector

UNKNOWN_ANGLE = math.pi**2 / 3
"""The variance of an angle about which nothing is known."""
UNKNOWN_MOTION = 1e3
"""Likewise of a speed or a position, in SI units."""
_ALIGNED = np.delete(np.r_[MOVING], HEADING)
"""The states that an alignment starts afresh."""
_NO_HINDSIGHT = Levels()


class Filter:
    """Follows the strapdown frame in a world whose z is up.

    `start` is the first attitude. Unless it is `given`, it stands only until the first readings,
    which give the tilt, and yaw 0. An `earlier` filter has been through the same stream.
    """

    def __init__(
        self, start: Quaternion, given: bool, with_mag: bool, earlier: "Filter | None" = None
    ) -> None:
        self.estimate = first_estimate(start, with_mag)
        self._aligned = aligned_covariance(MOTION.cruise if earlier else 0.0)
        self.estimate.covariance[MOVING, MOVING] = self._aligned
        self.compass = Compass() if with_mag else None
        if self.compass and earlier and earlier.compass:
            self.compass.start_from(earlier.compass, earlier.estimate, self.estimate)
        self._force_noise = ForceNoise(0.0 if earlier else VEHICLE.start)
        self._rest_watch = RestWatch()
        self._alignment = None if given else Alignment()
        if not given:
            self.estimate.variances[:2] = UNKNOWN_ANGLE
        self._needs_yaw = not given
        self.resting = self._knows_step = False

    @property
    def levels(self) -> Levels:
        """What the last interval showed."""
        force, disturbance = self._force_noise, self.compass.noise.present if self.compass else 0.0
        return Levels(
            force.doubt, force.swing, force.acceleration, force.speed, force.climb, disturbance
        )

    @property
    def north_variance(self) -> float:
        """What the compass adds to the variance of a heading from north."""
        return self.compass.north_variance(self.estimate) if self.compass else 0.0

    def step(
        self, interval: Interval, still: bool | None = None, ahead: Levels = _NO_HINDSIGHT
    ) -> Prediction:
        """Move `estimate` to the interval's end, and return the prediction that it came from.

        Only a smoother knows whether the body is `still`, and the levels `ahead`.
        """
        if interval.seconds and not self._knows_step:
            allow_for_sampling(self.estimate, interval.seconds / interval.rows)
            self._knows_step = True
        prediction = predict(self.estimate, interval)
        prior, watch = prediction.estimate, self._rest_watch
        watch.observe(interval, still)
        noise = self._force_noise.noise(
            prediction, interval, not self._alignment, watch.still, ahead
        )
        self.resting = watch.reads_bias(prediction, interval, noise)
        if interval.gap:
            noise.tilt = noise.heading = UNKNOWN_ANGLE
        if not self._alignment and _tilt_variance(prediction, interval, noise) > ALIGNMENT.limit**2:
            self._alignment = Alignment()
            noise.tilt += ALIGNMENT.aligned**2

        # What is set from the readings is part of the update, so the prior keeps its own values.
        estimate = self.estimate = Estimate(prior.frame, prior.values.copy(), prior.covariance)
        if self._alignment:
            noise.velocity = noise.climb = noise.position = noise.course = UNKNOWN_MOTION
            add_noise(prediction, interval, noise)
            # A gap's readings are from before it, and the estimate from after.
            if interval.accel_seconds and not interval.gap:
                self._align(self._alignment, prediction, interval)
            return prediction

        measurements = []
        if interval.seconds and interval.accel_seconds:
            climb_square = self._force_noise.climb_square
            measurements.append(on_course(estimate, climb_square, interval.accel_seconds))
        if interval.seconds and interval.mag_seconds and self.compass:
            measurements += self.compass.measure(estimate, prediction, interval, noise, ahead)
        if self.resting:
            measurements.append(at_rest(estimate, interval, watch.rate_change))
        add_noise(prediction, interval, noise)
        if measurements:
            error, covariance = update(estimate, measurements)
            self.estimate = estimate.corrected(error, covariance)
            self._force_noise.follow(prior, error, self.estimate, interval.seconds)
        else:
            estimate.covariance = prior.covariance.copy()
        return prediction

    def _align(self, alignment: "Alignment", prediction: Prediction, interval: Interval) -> None:
        """Set the tilt from the mean force, and start the motion afresh."""
        if not (correction := alignment.correction(prediction.impulse, interval.accel_seconds)):
            return
        estimate = self.estimate
        estimate.frame = product(correction, estimate.frame)
        covariance = estimate.covariance = estimate.covariance.copy()
        estimate.values[_ALIGNED] = covariance[_ALIGNED] = covariance[:, _ALIGNED] = 0.0
        covariance[MOVING, MOVING] += self._aligned
        if alignment.settled:
            self._alignment = None
            self._force_noise.restart()

        sums = matrix(correction).dot(prediction.sums)
        if self._needs_yaw:
            x, y, _ = sums[:, strapdown.AXES][:, 0].tolist()
            estimate.values[HEADING], self._needs_yaw = -math.atan2(y, x), False
        if interval.mag_seconds and self.compass:
            self.compass.glance(estimate, sums, alignment.settled)


def _tilt_variance(prediction: Prediction, interval: Interval, noise: ProcessNoise) -> float:
    """What it will be with the noise, but for the gyro's steady errors."""
    missed = interval.clipped and interval.clipped - prediction.sums.item(2, strapdown.MISSED) ** 2
    return prediction.estimate.tilt_variance + 2 * (noise.tilt + noise.lost_tilt) + missed


class Alignment:
    """Takes the mean force since it began for gravity, where a linear update would not do."""

    def __init__(self) -> None:
        self._impulse: Vector = (0.0, 0.0, 0.0)
        self._seconds = 0.0
        self.settled = False
        """Whether the last correction was a small one, of an earlier one."""

    def correction(self, impulse: Vector, seconds: float) -> Quaternion | None:
        """The turn that the level frame must now make, or None while the force has no direction."""
        self._impulse = x, y, z = [a + b for a, b in zip(self._impulse, impulse, strict=True)]
        self._seconds += seconds
        size = math.hypot(x, y, z)
        if size < ALIGNMENT.least_force * self._seconds:
            return None
        calm = math.atan2(math.hypot(x, y), z) < ALIGNMENT.settled
        self.settled = calm and self._seconds > INTERVAL_SECONDS / 4
        self._impulse = 0.0, 0.0, size
        return uprighting(x, y, z)


class RestWatch:
    """Whether the gyro is reading its bias alone.

    `conditioning.rest` says whether the latest steady intervals are still. A steady turn about the
    vertical can pass that test, so the rate must also fit what the filter knows of the bias.
    """

    def __init__(self) -> None:
        self.still = False
        self.rate_change = 0.0
        """rad/s, since the interval before."""
        self._rate: Vector = (0.0, 0.0, 0.0)
        self._run: deque[Vector] = deque(maxlen=PART_WINDOWS)
        self._count, self._due, self._clock = 0, REST.intervals, 0.0
        self._believed = self._refuted = False

    def observe(self, interval: Interval, still: bool | None) -> None:
        """Take in an interval, of which it may be known whether it is `still`."""
        rate, self._refuted = interval.gyro, False
        self.rate_change, self._rate = math.dist(rate, self._rate), rate
        if still is not None or not interval.seconds:
            self.still = bool(still and interval.seconds)
            return
        if self.rate_change > REST.rate_change or interval.gap:
            self._run.clear()
            self._count, self._due, self.still, self._believed = 0, REST.intervals, False, False
        if max(map(abs, rate)) > MAX_BIAS or interval.gap:
            self.still = False
            return
        self._clock += interval.seconds
        self._run.append((self._clock, *rate, *interval.accel, *interval.mag))
        self._count += 1
        if self._count == self._due:
            self._due += min(self._count // 2, PART_WINDOWS // 2)
            self.still = is_still(self._windows())
            self._refuted = self._believed and not self.still
            self._believed &= self.still

    def _windows(self) -> Windows:
        t, gyro, *readings = np.hsplit(np.array(self._run), [1, 4, 7])
        accel, mag = (np.where(each.any(axis=1, keepdims=True), each, np.nan) for each in readings)
        count = np.ones(len(t), np.int64)
        return Windows(
            t[:, 0], end=t[:, 0], count=count, quiet=count > 0,
            gyro=gyro, variance=0 * gyro, accel=accel, mag=mag,
        )  # fmt: skip

    def reads_bias(self, prediction: Prediction, interval: Interval, noise: ProcessNoise) -> bool:
        """The verdict. Adds to the bias's noise if the rest shows the estimate to be wrong."""
        if self._refuted:
            noise.bias += math.hypot(*interval.gyro) ** 2
        if not self.still:
            return False
        roll, pitch, yaw = (angle / interval.seconds for angle in prediction.turn)
        surprise = math.hypot(roll, pitch, yaw)
        allowed = REST.gate**2 * prediction.estimate.bias_variance + (REST.rate_change / 2) ** 2
        if surprise**2 > allowed:
            # It is a turn, unless gravity would show that, or a turn was taken for the bias before.
            if math.hypot(roll, pitch) < surprise / 2 < math.hypot(*interval.gyro):
                return False
            noise.bias += surprise**2
        self._believed = True
        return True
