"""The multiplicative extended Kalman filter: one prediction and one update for each interval.

An interval is up to INTERVAL_SECONDS of pre-integrated samples. The strapdown frame is that of the
gyro-only attitude. The smoother runs the filter twice, and supplies what lies ahead."""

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
    tilt and yaw 0. `earlier` is the smoother's first pass, which supplies the iron."""

    def __init__(
        self, start: Quaternion, given: bool, with_mag: bool, earlier: "Filter | None" = None
    ) -> None:
        self.estimate = model.first_estimate(start, with_mag)
        self._aligned_cov = model.aligned_covariance(MOTION.start_cruise if earlier else 0.0)
        self.estimate.covariance[model.DYNAMIC, model.DYNAMIC] = self._aligned_cov
        self.compass = Compass() if with_mag else None
        if self.compass and earlier and earlier.compass:
            self.compass.start_from(earlier.compass, earlier.estimate, self.estimate)
        self._force_noise = ForceNoise(0.0 if earlier else VEHICLE.start)  # Adaptive Q.
        self._rest = RestDetector()
        self._alignment = None if given else Alignment()  # None unless levelling is under way.
        if not given:
            self.estimate.variances[:2] = UNKNOWN_ANGLE
        self._needs_yaw = not given  # Whether the first alignment is still to set yaw to 0.
        self.resting = False  # Whether the last interval qualified for a zero-rate update.
        self._delay_prior_set = False  # It needs the sample interval, so `step` sets it once.

    @property
    def levels(self) -> NoiseLevels:
        """The squared quantities that set the last interval's adaptive noise, for the smoother."""
        force, disturbance = self._force_noise, self.compass.noise.present if self.compass else 0.0
        motion = force.acceleration_square, force.speed_square, force.climb_square
        return NoiseLevels(force.tilt_noise, force.tilt_rate_square, *motion, disturbance)

    @property
    def north_variance(self) -> float:
        """The variance, in rad², that field disturbances add to a heading from north; 0 in 6d."""
        return self.compass.north_variance(self.estimate) if self.compass else 0.0

    def step(
        self, interval: Interval, still: bool | None = None, ahead: NoiseLevels = _NO_FUTURE
    ) -> Prediction:
        """Advance `estimate` by one interval: predict, add process noise, then update, or level
        anew if the tilt is too uncertain. Returns the prediction. Only the smoother can supply
        `still`, whether the body rests, and `ahead`, the noise levels of later intervals."""
        if interval.seconds and not self._delay_prior_set:
            model.allow_for_sampling(self.estimate, interval.seconds / interval.rows)
            self._delay_prior_set = True
        prediction = model.predict(self.estimate, interval)
        prior, rest = prediction.estimate, self._rest
        rest.observe(interval, still)
        tilt_aligned = not self._alignment
        noise = self._force_noise.noise(prediction, interval, tilt_aligned, rest.still, ahead)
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
            noise.velocity = noise.climb = noise.position = noise.cruise = UNKNOWN_MOTION
            model.add_noise(prediction, interval, noise)
            # A gap's readings are from before it, and the estimate from after.
            if interval.accel_seconds and not interval.gap:
                self._align(self._alignment, prediction, interval)
            return prediction
        measurements = []
        if interval.seconds and (seconds := interval.accel_seconds):
            climb_square = self._force_noise.expected_climb_square
            measurements.append(model.cruise_measurement(estimate, climb_square, seconds))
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
        """Set the tilt from the mean specific force, and reset velocity, position and cruise; set
        the heading if needed. Ends the alignment once it has settled. Does nothing in free fall."""
        if not (correction := alignment.correction(prediction.impulse, interval.accel_seconds)):
            return
        estimate = self.estimate
        estimate.frame = model.product(correction, estimate.frame)
        covariance = estimate.covariance = estimate.covariance.copy()
        estimate.values[_ALIGNED] = covariance[_ALIGNED] = covariance[:, _ALIGNED] = 0.0
        covariance[model.DYNAMIC, model.DYNAMIC] += self._aligned_cov
        if alignment.settled:
            self._alignment = None
            self._force_noise.restart()
        sums = model.matrix(correction).dot(prediction.sums)
        if self._needs_yaw:
            x, y, _ = sums[:, strapdown.AXES][:, 0].tolist()  # The body's x axis, levelled.
            estimate.values[model.HEADING], self._needs_yaw = -math.atan2(y, x), False
        if interval.mag_seconds and self.compass:
            self.compass.align_heading(estimate, sums, alignment.settled)


def _tilt_variance(prediction: Prediction, interval: Interval, noise: ProcessNoise) -> float:
    """The tilt's variance, in rad², once the adaptive and the clipping noise are added."""
    missed = interval.clipped  # rad²: the squared angle that the gyro lost by clipping.
    if missed:  # Its part about the vertical is a heading error, not a tilt.
        missed -= prediction.sums.item(2, strapdown.CLIPPED_ANGLE) ** 2
    return prediction.estimate.tilt_variance + 2 * (noise.tilt + noise.past_tilt) + missed


class Alignment:
    """Coarse levelling: treats the mean specific force since its creation as the vertical."""

    def __init__(self) -> None:
        self._impulse: Vector = (0.0, 0.0, 0.0)  # ∫ specific force dt, m/s, in the level frame.
        self._seconds = 0.0  # The duration of that integral.
        self.settled = False  # Whether the last correction was small and followed an earlier one.

    def correction(self, impulse: Vector, seconds: float) -> Quaternion | None:
        """Add ∫ specific force dt over `seconds`, in m/s, and update `settled`. Returns the
        rotation that turns the sum upwards, which the caller must apply; None in free fall."""
        self._impulse = x, y, z = [a + b for a, b in zip(self._impulse, impulse, strict=True)]
        self._seconds += seconds
        size = math.hypot(x, y, z)
        if size < ALIGNMENT.min_force * self._seconds:
            return None
        small = math.atan2(math.hypot(x, y), z) < ALIGNMENT.settled
        self.settled = small and self._seconds > INTERVAL_SECONDS / 4
        self._impulse = 0.0, 0.0, size
        return model.rotation_to_vertical(x, y, z)


class RestDetector:
    """Decides when the gyro reads only its bias, for a zero-rate update.

    `stationary.is_still` tests the latest steady intervals. A steady turn about the vertical can
    pass that test, so the rate must also agree with the filter's estimate of the bias.
    """

    def __init__(self) -> None:
        self.still = False  # The result of the latest stillness test.
        self.rate_change = 0.0  # rad/s, since the interval before.
        self._last_rate: Vector = (0.0, 0.0, 0.0)  # rad/s: the last interval's mean.
        self._run: deque[Vector] = deque(maxlen=PART_WINDOWS)  # Steady (t, *gyro, *accel, *mag).
        self._count, self._test_at = 0, REST.intervals  # Steady intervals so far; when to retest.
        self._t = 0.0  # s: the total duration of the steady intervals.
        self._accepted = False  # Whether this rest has been used for a zero-rate update.
        self._retracted = False  # Whether such a rest has just failed the test.

    def observe(self, interval: Interval, still: bool | None) -> None:
        """Add an interval, and retest `self.still` when due. A `still` that is not None sets it."""
        rate, self._retracted = interval.gyro, False
        self.rate_change, self._last_rate = math.dist(rate, self._last_rate), rate
        if still is not None or not interval.seconds:
            self.still = bool(still and interval.seconds)
            return
        if self.rate_change > REST.rate_change or interval.gap:
            self._run.clear()
            self._count, self._test_at, self.still, self._accepted = 0, REST.intervals, False, False
        if max(map(abs, rate)) > MAX_BIAS or interval.gap:
            self.still = False
            return
        self._t += interval.seconds
        self._run.append((self._t, *rate, *interval.accel, *interval.mag))
        self._count += 1
        if self._count == self._test_at:
            self._test_at += min(self._count // 2, PART_WINDOWS // 2)
            self.still = is_still(self._windows())
            self._retracted = self._accepted and not self.still
            self._accepted &= self.still

    def _windows(self) -> WindowMeans:
        """The steady intervals as windows for `is_still`; an all-zero accel or mag becomes NaN."""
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
            # A turn if mainly about the vertical and present in the raw rate; else a wrong bias.
            if math.hypot(roll, pitch) < innovation / 2 < math.hypot(*interval.gyro):
                return False
            noise.bias += innovation**2
        self._accepted = True
        return True
