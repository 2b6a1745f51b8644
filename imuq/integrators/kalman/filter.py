"""The multiplicative extended Kalman filter: one prediction and one update for each interval."""

import math
from collections import deque

import numpy as np

from imuq.consistency.stationary import MAX_BIAS, PART_WINDOWS, WindowMeans, is_still
from imuq.integrators.kalman import model, strapdown
from imuq.integrators.kalman.compass import Compass
from imuq.integrators.kalman.model import Prediction, ProcessNoise, Quaternion
from imuq.integrators.kalman.noise import ForceNoise, NoiseLevels
from imuq.integrators.kalman.settings import ALIGNMENT, INTERVAL_SECONDS, MOTION, REST, VEHICLE
from imuq.integrators.kalman.strapdown import Interval, Vector

UNKNOWN_ANGLE = math.pi**2 / 3  # The variance of an angle about which nothing is known.
UNKNOWN_MOTION = 1e3  # Likewise of a speed or a position, in SI units.
_ALIGNED = np.delete(np.r_[model.DYNAMIC], model.HEADING)  # The states that an alignment resets.
_NO_FUTURE = NoiseLevels()


class Filter:
    """Estimates the rotation from the strapdown frame to a z-up world, and the sensors' errors.

    `start` is the first attitude. Unless it is `given`, the first readings replace it, with their
    tilt and yaw 0. An `earlier` filter has been through the same stream, and supplies the iron.
    """

    def __init__(
        self, start: Quaternion, given: bool, with_mag: bool, earlier: "Filter | None" = None
    ) -> None:
        self.estimate = model.first_estimate(start, with_mag)
        self._aligned = model.aligned_covariance(MOTION.start_course if earlier else 0.0)
        self.estimate.covariance[model.DYNAMIC, model.DYNAMIC] = self._aligned
        self.compass = Compass() if with_mag else None
        if self.compass and earlier and earlier.compass:
            self.compass.start_from(earlier.compass, earlier.estimate, self.estimate)
        self._force_noise = ForceNoise(0.0 if earlier else VEHICLE.start)
        self._rest = RestDetector()
        self._alignment = None if given else Alignment()
        if not given:
            self.estimate.variances[:2] = UNKNOWN_ANGLE
        self._needs_yaw = not given
        self.resting = self._knows_step = False

    @property
    def levels(self) -> NoiseLevels:
        """The NoiseLevels of the last interval."""
        force, disturbance = self._force_noise, self.compass.noise.present if self.compass else 0.0
        motion = force.acceleration, force.speed, force.climb
        return NoiseLevels(force.tilt_noise, force.tilt_rate_square, *motion, disturbance)

    @property
    def north_variance(self) -> float:
        """The variance, in rad², that field disturbances add to a heading from north; 0 in 6d."""
        return self.compass.north_variance(self.estimate) if self.compass else 0.0

    def step(
        self, interval: Interval, still: bool | None = None, ahead: NoiseLevels = _NO_FUTURE
    ) -> Prediction:
        """Predict over an interval, add noise and update. Returns the prediction.
        Only the smoother can supply `still`, whether the body rests, and the levels `ahead`."""
        if interval.seconds and not self._knows_step:
            model.allow_for_sampling(self.estimate, interval.seconds / interval.rows)
            self._knows_step = True
        prediction = model.predict(self.estimate, interval)
        prior, rest = prediction.estimate, self._rest
        rest.observe(interval, still)
        levelled = not self._alignment
        noise = self._force_noise.noise(prediction, interval, levelled, rest.still, ahead)
        self.resting = rest.measures_bias(prediction, interval, noise)
        if interval.gap:
            noise.tilt = noise.heading = UNKNOWN_ANGLE
        if not self._alignment and _tilt_variance(prediction, interval, noise) > ALIGNMENT.limit**2:
            self._alignment = Alignment()
            noise.tilt += ALIGNMENT.aligned**2

        # What is set from the readings is part of the update, so the prior keeps its own values.
        estimate = model.Estimate(prior.frame, prior.values.copy(), prior.covariance)
        self.estimate = estimate
        if self._alignment:
            noise.velocity = noise.climb = noise.position = noise.course = UNKNOWN_MOTION
            model.add_noise(prediction, interval, noise)
            # A gap's readings are from before it, and the estimate from after.
            if interval.accel_seconds and not interval.gap:
                self._align(self._alignment, prediction, interval)
            return prediction

        measurements = []
        if interval.seconds and (seconds := interval.accel_seconds):
            climb_square = self._force_noise.climb_square
            measurements.append(model.course_measurement(estimate, climb_square, seconds))
        if interval.seconds and interval.mag_seconds and self.compass:
            measurements += self.compass.measure(estimate, prediction, interval, noise, ahead)
        if self.resting:
            measurements.append(model.zero_rate_measurement(estimate, interval, rest.rate_change))
        model.add_noise(prediction, interval, noise)
        if measurements:
            error, covariance = model.update(estimate, measurements)
            self.estimate = estimate.corrected(error, covariance)
            self._force_noise.after_update(prior, error, self.estimate, interval.seconds)
        else:
            estimate.covariance = prior.covariance.copy()
        return prediction

    def _align(self, alignment: "Alignment", prediction: Prediction, interval: Interval) -> None:
        """Set the tilt from the mean specific force, and reset velocity, position and course."""
        if not (correction := alignment.correction(prediction.impulse, interval.accel_seconds)):
            return
        estimate = self.estimate
        estimate.frame = model.product(correction, estimate.frame)
        covariance = estimate.covariance = estimate.covariance.copy()
        estimate.values[_ALIGNED] = covariance[_ALIGNED] = covariance[:, _ALIGNED] = 0.0
        covariance[model.DYNAMIC, model.DYNAMIC] += self._aligned
        if alignment.settled:
            self._alignment = None
            self._force_noise.restart()

        sums = model.matrix(correction).dot(prediction.sums)
        if self._needs_yaw:
            x, y, _ = sums[:, strapdown.AXES][:, 0].tolist()
            estimate.values[model.HEADING], self._needs_yaw = -math.atan2(y, x), False
        if interval.mag_seconds and self.compass:
            self.compass.align_heading(estimate, sums, alignment.settled)


def _tilt_variance(prediction: Prediction, interval: Interval, noise: ProcessNoise) -> float:
    """The tilt's variance, in rad², once the adaptive and the clipping noise are added."""
    missed = interval.clipped
    if missed:  # The vertical part of the angle that was missed is no tilt.
        missed -= prediction.sums.item(2, strapdown.CLIPPED_ANGLE) ** 2
    return prediction.estimate.tilt_variance + 2 * (noise.tilt + noise.past_tilt) + missed


class Alignment:
    """Coarse levelling: takes the mean specific force since it began for gravity."""

    def __init__(self) -> None:
        self._impulse: Vector = (0.0, 0.0, 0.0)
        self._seconds = 0.0
        self.settled = False  # Whether the last correction was small and followed an earlier one.

    def correction(self, impulse: Vector, seconds: float) -> Quaternion | None:
        """Add an impulse in m/s. Returns the rotation that levels their sum, or None in a fall."""
        self._impulse = x, y, z = [a + b for a, b in zip(self._impulse, impulse, strict=True)]
        self._seconds += seconds
        size = math.hypot(x, y, z)
        if size < ALIGNMENT.min_force * self._seconds:
            return None
        calm = math.atan2(math.hypot(x, y), z) < ALIGNMENT.settled
        self.settled = calm and self._seconds > INTERVAL_SECONDS / 4
        self._impulse = 0.0, 0.0, size
        return model.rotation_to_vertical(x, y, z)


class RestDetector:
    """Decides when the gyro reads only its bias, for a zero-rate update.

    `stationary.is_still` tests the latest steady intervals. A steady turn about the vertical can
    pass that test, so the rate must also agree with the filter's estimate of the bias.
    """

    def __init__(self) -> None:
        self.still = False
        self.rate_change = 0.0  # rad/s, since the interval before.
        self._rate: Vector = (0.0, 0.0, 0.0)
        self._run: deque[Vector] = deque(maxlen=PART_WINDOWS)
        self._count, self._due, self._clock = 0, REST.intervals, 0.0
        self._accepted = self._retracted = False

    def observe(self, interval: Interval, still: bool | None) -> None:
        """Add an interval and update `self.still`; or set it to `still`, if that is known."""
        rate, self._retracted = interval.gyro, False
        self.rate_change, self._rate = math.dist(rate, self._rate), rate
        if still is not None or not interval.seconds:
            self.still = bool(still and interval.seconds)
            return
        if self.rate_change > REST.rate_change or interval.gap:
            self._run.clear()
            self._count, self._due, self.still, self._accepted = 0, REST.intervals, False, False
        if max(map(abs, rate)) > MAX_BIAS or interval.gap:
            self.still = False
            return
        self._clock += interval.seconds
        self._run.append((self._clock, *rate, *interval.accel, *interval.mag))
        self._count += 1
        if self._count == self._due:
            self._due += min(self._count // 2, PART_WINDOWS // 2)
            self.still = is_still(self._windows())
            self._retracted = self._accepted and not self.still
            self._accepted &= self.still

    def _windows(self) -> WindowMeans:
        """The current run of steady intervals, in the form that `is_still` takes."""
        t, gyro, *readings = np.hsplit(np.array(self._run), [1, 4, 7])
        accel, mag = (np.where(each.any(axis=1, keepdims=True), each, np.nan) for each in readings)
        count = np.ones(len(t), np.int64)
        return WindowMeans(
            t[:, 0], end=t[:, 0], count=count, quiet=count > 0,
            gyro=gyro, variance=0 * gyro, accel=accel, mag=mag,
        )  # fmt: skip

    def measures_bias(
        self, prediction: Prediction, interval: Interval, noise: ProcessNoise
    ) -> bool:
        """Whether to make a zero-rate update: the body is still and its rate passes a χ² gate.
        If a rest contradicts the estimated bias, or proves to be a turn, `noise.bias` is raised."""
        if self._retracted:
            noise.bias += math.hypot(*interval.gyro) ** 2
        if not self.still:
            return False
        roll, pitch, yaw = (angle / interval.seconds for angle in prediction.angle)
        innovation = math.hypot(roll, pitch, yaw)
        allowed = REST.gate**2 * prediction.estimate.bias_variance + (REST.rate_change / 2) ** 2
        if innovation**2 > allowed:
            # It is a turn, unless gravity would show that, or a turn was taken for the bias before.
            if math.hypot(roll, pitch) < innovation / 2 < math.hypot(*interval.gyro):
                return False
            noise.bias += innovation**2
        self._accepted = True
        return True
